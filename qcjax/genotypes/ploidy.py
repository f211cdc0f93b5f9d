"""X, Y and MT, counted as plink2 counts them. Readers give a haploid call as 0 or 2."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.reader import FEMALE, MALE, Reader, Sexes, Source


def with_sexes(
    reader: Reader, source: Source, chosen: pd.DataFrame, genome: Genome, log: Callable[[str], None]
) -> Reader:
    """The reader, told who is male if any of the `chosen` variants is on X or Y."""
    codes = genome.codes(chosen["CHROM"])
    x, y = (chosen.index[codes == name].to_numpy() for name in "XY")
    if not x.size and not y.size:
        return reader
    sex, told_by = np.zeros(reader.columns.size, int), "the sample file"
    if source.samples is not None and "SEX" in source.samples:
        sex = source.samples["SEX"].to_numpy()[reader.columns]
    # The ends of X may be pseudoautosomal.
    if not sex.any() and x.size and (haploid := reader.haploid(int(x[x.size // 2]))).any():
        sex, told_by = np.where(haploid, MALE, FEMALE), "their ploidy on X"
    if not sex.any():
        effects = ["EAF on X counts everyone as diploid"] * bool(x.size)
        effects += ["Y is tested in everyone who has a call, even if female"] * bool(y.size)
        log(
            f"{source.name} gives no sample's sex, so {', and '.join(effects)}. "
            "Put the sexes in its .fam, .psam or .sample file."
        )
        return reader
    male = sex == MALE
    effects = ["count once in EAF on X"] * bool(x.size) + ["alone are tested on Y"] * bool(y.size)
    log(
        f"{source.name}: by {told_by}, {male.sum()} samples are male, {np.sum(sex == FEMALE)} "
        f"female and {np.sum(sex == 0)} unknown. Males {' and '.join(effects)}."
    )
    return dataclasses.replace(reader, sexes=Sexes(male, np.sort(x), np.sort(y)))


def per_allele(results: pd.DataFrame, genome: Genome) -> pd.DataFrame:
    """Double the effects on Y and MT. Nobody has two copies, so from 0 to 2 is one allele."""
    single = genome.codes(results["CHROM"]).isin(["Y", "MT"]).to_numpy()
    if not single.any():
        return results
    effects = results.filter(regex="^(GLM_)?(BETA|SE)_")
    return results.assign(**{str(name): each * (1 + single) for name, each in effects.items()})
