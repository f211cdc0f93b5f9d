"""Sex and ploidy on X, Y and MT, with alleles counted as plink2 counts them.

Males are haploid on X and Y, and everyone is haploid on MT. Readers give a haploid call as 0 or 2,
so frequencies, allele counts and effects have to allow for that.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int, Num

from qcjax.arrays import EitherArray
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.reader import FEMALE, MALE, Reader, Sexes, Source
from qcjax.genotypes.sampling import centred_calls, evenly_spaced

_HAPLOID = ["Y", "MT"]
# A person's unknown sex is inferred from their heterozygous calls at up to this many variants on X.
_SEXING_VARIANTS = 512
# Nothing is inferred unless a female would be expected to have this many such calls. A person is
# taken as male if they have less than this share of the expected number.
_LEAST_EXPECTED, _MALE_SHARE = 10, 0.2


class Ploidy(NamedTuple):
    """Who is haploid at each variant, and who can have a call."""

    #: Whether everyone is haploid, and whether only the known males are.
    haploid: Bool[EitherArray, "variants"]
    males_haploid: Bool[EitherArray, "variants"]
    #: How many subjects could have a call.
    eligible: Int[EitherArray, "variants"]

    @staticmethod
    def of(reader: Reader, variants: Int[np.ndarray, "variants"]) -> "Ploidy":
        return Ploidy(*reader.ploidies(variants), reader.eligible(variants))


class Alleles(NamedTuple):
    """Summaries of each variant's alleles, in which a haploid call counts as one allele."""

    #: The frequency of the effect allele, and the count of the minor allele.
    frequency: Float[Array, "variants"]
    minor: Float[Array, "variants"]
    #: Whether every call is haploid.
    haploid: Bool[Array, "variants"]
    #: The variance that hard calls would have under Hardy-Weinberg equilibrium.
    variance: Float[Array, "variants"]


def count_alleles(
    ploidy: Ploidy,
    called: Num[Array, "variants"],
    mean: Float[Array, "variants"],
    called_males: Num[Array, "variants"],
    total_of_males: Num[Array, "variants"],
) -> Alleles:
    """Summarize variants from their numbers of calls and their mean calls, within a kernel."""
    haploid, mixed, _ = ploidy
    copies = (2 * called - mixed * called_males) / (1 + haploid)
    on_x = jnp.clip((mean * called - total_of_males / 2) / copies, 0, 1)
    frequency = jnp.where(called > 0, jnp.where(mixed, on_x, mean / 2), jnp.nan)
    minor = copies * jnp.minimum(frequency, 1 - frequency)
    doubled = haploid + mixed * called_males / jnp.maximum(called, 1)
    return Alleles(frequency, minor, haploid, 2 * frequency * (1 - frequency) * (1 + doubled))


def _stated_sexes(reader: Reader, source: Source) -> Int[np.ndarray, "people"]:
    """Each subject's sex according to the source's sample file: MALE, FEMALE, or 0 for unknown."""
    if source.samples is None or "SEX" not in source.samples:
        return np.zeros(reader.columns.size, int)
    return np.where(reader.columns >= 0, source.samples["SEX"].to_numpy()[reader.columns], 0)


def haploid_on_x(
    reader: Reader, source: Source, genome: Genome, log: Callable[[str], None]
) -> Bool[np.ndarray, "people"]:
    """Who has one X: the known males, and those of unknown sex with almost no heterozygous calls.

    The `reader` must come from `with_sexes`. The evidence is drawn from all of the file's X, so the
    answer does not depend on which variants are tested.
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
    """The reader, told which `chosen` variants are on X, Y and MT, and if need be who is male.

    Sexes come from the sample file. If that gives none, they come from the ploidy that the genotype
    file records on X, as a BGEN or a VCF may.
    """
    codes = genome.codes(chosen["CHROM"])
    if (single := chosen.index[codes.isin(_HAPLOID)]).size:
        reader = dataclasses.replace(reader, single=np.sort(single))
    x, y = (chosen.index[codes == name].to_numpy() for name in "XY")
    if not x.size and not y.size:
        return reader
    sex, told_by = _stated_sexes(reader, source), "the sample file"
    # Use a variant from the middle, since the ends of X are pseudoautosomal, and so diploid in all.
    if not sex.any() and x.size and (haploid := reader.haploid(int(x[x.size // 2]))).any():
        sex, told_by = np.where(haploid, MALE, FEMALE), "their ploidy on X"
    if not sex.any():
        effects = []
        if x.size:
            effects.append("EAF on X counts everyone as diploid")
        if y.size:
            effects.append("Y is tested in everyone who has a call, even if female")
        log(
            f"{source.name} gives no sample's sex, so {', and '.join(effects)}. "
            "Put the sexes in its .fam, .psam or .sample file, or give a VCF's with --sample."
        )
        return reader
    male = sex == MALE
    effects = []
    if x.size:
        effects.append("count once in EAF on X")
    if y.size:
        effects.append("alone are tested on Y")
    log(
        f"{source.name}: by {told_by}, {male.sum()} samples are male, {np.sum(sex == FEMALE)} "
        f"female and {np.sum(sex == 0)} unknown. Males {' and '.join(effects)}."
    )
    return dataclasses.replace(reader, sexes=Sexes(male, np.sort(x), np.sort(y)))


def per_allele(results: pd.DataFrame, genome: Genome) -> pd.DataFrame:
    """The results with the effects on Y and MT, and their standard errors, doubled.

    The tests give an effect for each unit of the call. On these chromosomes nobody has two copies,
    so the step from 0 to 2 is one allele.
    """
    single = genome.codes(results["CHROM"]).isin(_HAPLOID).to_numpy()
    if not single.any():
        return results
    effects = results.filter(regex="^(GLM_)?(BETA|SE)_")
    return results.assign(**{str(name): each * (1 + single) for name, each in effects.items()})
