"""X, Y and MT, counted as plink2 counts them. Readers give a haploid call as 0 or 2."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.reader import FEMALE, MALE, Reader, Sexes, Source
from qcjax.genotypes.sampling import centred_calls, evenly_spaced

_HAPLOID = ["Y", "MT"]
# An unknown sex is judged on up to this many variants. A female must be expected to have this many
# heterozygous calls among them, and a male has under this share of those.
_SEXING_VARIANTS, _LEAST_EXPECTED, _MALE_SHARE = 512, 10, 0.2


class Alleles(NamedTuple):
    """For each variant, with a haploid call as one allele."""

    frequency: np.ndarray
    minor: np.ndarray
    #: Whether every call is haploid, and how many subjects could have one.
    haploid: np.ndarray
    eligible: np.ndarray
    #: The variance of calls that are certain, under random mating.
    variance: np.ndarray


def count_alleles(
    reader: Reader, variants: np.ndarray, called: np.ndarray, mean: np.ndarray, males: np.ndarray
) -> Alleles:
    """`males` has two columns: how many have a call, and the sum of their calls."""
    haploid, mixed = reader.ploidies(variants)
    copies = (2 * called - mixed * males[:, 0]) / (1 + haploid)
    with np.errstate(all="ignore"):
        on_x = np.clip((mean * called - males[:, 1] / 2) / copies, 0, 1)
    frequency = np.where(called > 0, np.where(mixed, on_x, mean / 2), np.nan)
    minor = copies * np.minimum(frequency, 1 - frequency)
    doubled = haploid + mixed * males[:, 0] / np.maximum(called, 1)
    variance = 2 * frequency * (1 - frequency) * (1 + doubled)
    return Alleles(frequency, minor, haploid, reader.eligible(variants), variance)


def are_hard_calls(genotypes: np.ndarray) -> np.ndarray:
    """For each row. Dosages mostly give themselves away in the first few samples."""

    def whole(values: np.ndarray) -> Any:
        return ~(np.abs(values - np.rint(values)) > 1e-4).any(axis=-1)

    if genotypes.dtype.kind == "i":
        return np.ones(len(genotypes), bool)
    hard = whole(genotypes[:, :256])
    for row in np.flatnonzero(hard):
        hard[row] = whole(genotypes[row])
    return hard


def _stated_sexes(reader: Reader, source: Source) -> np.ndarray:
    if source.samples is None or "SEX" not in source.samples:
        return np.zeros(reader.columns.size, int)
    return np.where(reader.columns >= 0, source.samples["SEX"].to_numpy()[reader.columns], 0)


def haploid_on_x(
    reader: Reader, source: Source, genome: Genome, log: Callable[[str], None]
) -> np.ndarray:
    """Who has one X: the known males, and those of unknown sex with almost no heterozygous calls.

    The `reader` comes from `with_sexes`. All of the file's X is evidence, whatever is tested.
    """
    male = np.zeros(reader.columns.size, bool) if reader.sexes is None else reader.sexes.male
    if not (unknown := ~male & (_stated_sexes(reader, source) == 0)).any():
        return male
    table = source.variants[genome.codes(source.variants["CHROM"]) == "X"]
    numbers = table.index[~table["EFFECT_ALLELE"].str.contains(",")].to_numpy()
    seen, expected = np.zeros((2, male.size))
    for _, calls in centred_calls(reader, evenly_spaced(numbers, _SEXING_VARIANTS)):
        mean = np.nanmean(calls, axis=1)
        seen += np.sum(np.abs(calls - 1) < 0.25, axis=0)
        expected += mean * (1 - mean / 2) @ ~np.isnan(calls)
    found = unknown & (expected >= _LEAST_EXPECTED) & (seen < _MALE_SHARE * expected)
    if found.any():
        log(
            f"{source.name}: {found.sum()} samples of unknown sex have almost no heterozygous "
            "calls on X, so its test adjusts for them as males."
        )
    return male | found


def with_sexes(
    reader: Reader, source: Source, chosen: pd.DataFrame, genome: Genome, log: Callable[[str], None]
) -> Reader:
    """The reader, told who is male if any of the `chosen` variants is on X or Y."""
    codes = genome.codes(chosen["CHROM"])
    if (single := chosen.index[codes.isin(_HAPLOID)]).size:
        reader = dataclasses.replace(reader, single=np.sort(single))
    x, y = (chosen.index[codes == name].to_numpy() for name in "XY")
    if not x.size and not y.size:
        return reader
    sex, told_by = _stated_sexes(reader, source), "the sample file"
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
    single = genome.codes(results["CHROM"]).isin(_HAPLOID).to_numpy()
    if not single.any():
        return results
    effects = results.filter(regex="^(GLM_)?(BETA|SE)_")
    return results.assign(**{str(name): each * (1 + single) for name, each in effects.items()})
