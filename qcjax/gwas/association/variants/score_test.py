"""From the products of some variants to their results: tests, effects, or the reason for none."""

import dataclasses
import enum

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from qcjax.genotypes.ploidy import Alleles
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.effects import GenotypeReader, effects
from qcjax.gwas.association.variants.moments import Moments, moments_of
from qcjax.gwas.association.variants.products import Sums
from qcjax.gwas.association.variants.statistics import calibrated, trait_statistics

#: The results of some variants, by name. `untested` lists the names, which checkpoints store.
Found = dict[str, Shaped[np.ndarray, "variants ..."]]

# A genotype is collinear with the covariates if they leave less than this share of its variance.
_COLLINEAR = 1e-4


class Note(enum.IntEnum):
    """Why a variant lacks some result. Checkpoints store the numbers, and tables show the names."""

    NONE = 0
    MULTIALLELIC = 1
    HIGH_MISSINGNESS = 2
    MONOMORPHIC = 3
    LOW_MAC = 4
    FEW_CARRIERS_WITH_TRAIT = 5
    COLLINEAR = 6
    REFIT_FAILED = 7
    CONSTANT_TRAIT = 8
    LOW_INFO = 9


@dataclasses.dataclass(frozen=True)
class Filters:
    """The arguments of `scan` that decide whether a variant is tested."""

    min_mac: float
    min_carriers: float
    max_missing: float
    min_info: float = 0.0

    def least_calls(self, eligible: Float[np.ndarray, "variants"]) -> Float[np.ndarray, "variants"]:
        """How many calls each variant needs, from the number of people who could have one."""
        return np.maximum(eligible * (1 - self.max_missing) - 1e-6, 1)


def untested(count: int, traits: int, note: Note) -> Found:
    """Empty results for `count` variants, to be filled in."""
    by_variant = ("eaf", "info", "chisq", "lrt", "gradient")
    by_trait = ("beta", "se", "glm_beta", "glm_se", "trait_n", "trait_eaf")
    by_trait += ("trait_chisq", "trait_beta", "trait_se")
    return {
        "n": np.zeros(count),
        "note": np.full(count, note, np.int8),
        "df": np.zeros(count, np.int16),
        **{name: np.full(count, np.nan) for name in by_variant},
        **{name: np.full((count, traits), np.nan) for name in by_trait},
    }


def _excess_alleles(sums: Sums, null: Null) -> Float[np.ndarray, "variants incomplete"]:
    """The centred genotypes' sum over those who have each trait that some people lack."""
    return sums.linear[:, sums.linear.shape[1] - len(null.has_trait) :]


def _enough_carriers(
    sums: Sums, called: Called, alleles: Alleles, null: Null, filters: Filters
) -> Bool[np.ndarray, "variants traits"]:
    """Whether the people who have each trait carry enough copies of both alleles."""
    counted = sums.mean[:, None] * called.trait_counts + _excess_alleles(sums, null)
    # A haploid call is coded as 0 or 2, but is one allele.
    minor = np.minimum(counted, 2 * called.trait_counts - counted) / (1 + alleles.haploid[:, None])
    enough = np.ones((len(minor), len(null.scores)), bool)
    # The margin allows for the rounding of float32.
    enough[:, null.incomplete_traits] = minor >= max(filters.min_carriers, 1) - 0.05
    return enough


def _notes(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    null: Null,
    filters: Filters,
    variation: Float[np.ndarray, "variants"],
    info: Float[np.ndarray, "variants"],
    enough: Bool[np.ndarray, "variants traits"],
) -> Int[np.ndarray, "variants"]:
    """The first reason for which each variant has no test at all, or `Note.NONE`."""
    faults = {
        Note.HIGH_MISSINGNESS: sums.called < filters.least_calls(alleles.eligible),
        Note.MONOMORPHIC: variation < 1e-9 * null.size,
        Note.LOW_INFO: info < filters.min_info,
        Note.LOW_MAC: alleles.minor < filters.min_mac - 1e-3,
        Note.FEW_CARRIERS_WITH_TRAIT: ~enough.any(axis=1),
        # Such a variant would have been given a null of its own, if any trait varied in it.
        Note.CONSTANT_TRAIT: called.needs_refit,
        Note.COLLINEAR: sums.squares[:, 0] < _COLLINEAR * variation,
    }
    return np.select(list(faults.values()), list(faults), Note.NONE).astype(np.int8)


def _test_traits(
    null: Null, traits: list[int], moments: Moments, genotypes: GenotypeReader
) -> Found:
    """Tests and effects for some of the null's `traits`, which are those of the `moments`."""
    selection = np.eye(len(null.scores))[traits]
    chisq = calibrated(
        lambda: null.score_points.mapped(selection),
        moments.score,
        moments.covariance,
        moments,
        null,
    )
    found = effects(null.only(traits), moments, genotypes)
    # A trait's own effect is its GLM's, except for repeated measures. There the GLM takes a
    # person's visits as independent, which biases it when people drop out.
    prefix = "" if null.repeated else "glm_"
    return found | {
        "chisq": chisq,
        "trait_chisq": trait_statistics(null, traits, moments, chisq),
        "trait_beta": found[f"{prefix}beta"],
        "trait_se": found[f"{prefix}se"],
    }


def score_tests(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    hard_calls: Bool[np.ndarray, "variants"],
    null: Null,
    filters: Filters,
    genotypes: GenotypeReader,
) -> Found:
    """The results of variants that share a null. Only iterated effects read the `genotypes`."""
    traits, terms = len(null.scores), len(null.covariates)
    loadings = sums.linear[:, :terms]
    # A genotype's sum of squares is that of its residual plus that of its fitted values.
    explained = np.vecdot(loadings, np.matvec(called.inverse[:, 1:, 1:], loadings))
    variation = sums.squares[:, 0] + explained
    with np.errstate(all="ignore"):
        # The imputation quality: the dosages' variance over that of true genotypes.
        info = np.where(hard_calls, 1, np.minimum(variation / sums.called / alleles.variance, 1))
    enough = _enough_carriers(sums, called, alleles, null, filters)
    note = _notes(sums, called, alleles, null, filters, variation, info, enough)
    tested = np.flatnonzero(note == Note.NONE)
    with np.errstate(divide="ignore", invalid="ignore"):
        moments = moments_of(
            sums.take(tested, null.widths), called.take(tested), null, variation[tested]
        )

    found = untested(note.size, null.held.size, Note.NONE)
    found.update(
        n=sums.called,
        eaf=alleles.frequency,
        info=np.where(sums.called > 0, info, np.nan),
        note=note,
    )
    columns = np.flatnonzero(null.held)
    found["trait_n"][:, columns] = sums.called[:, None]
    found["trait_eaf"][:, columns] = alleles.frequency[:, None]
    incomplete, counts = columns[null.incomplete_traits], called.trait_counts
    found["trait_n"][:, incomplete] = counts
    found["trait_eaf"][:, incomplete] += _excess_alleles(sums, null) / (2 * np.maximum(counts, 1))
    # The loglikelihood's gradient in the effects of the genotype, neither centred nor adjusted.
    gradient = sums.linear[:, terms : terms + traits]
    gradient = gradient + np.column_stack([sums.mean, loadings]) @ null.raw_loadings
    found["gradient"][tested] = (np.abs(gradient) * enough)[tested] @ null.scale

    # Variants are tested together if they have enough carriers for the same set of traits.
    sets, set_of_variant = np.unique(enough[tested], axis=0, return_inverse=True)
    for number, chosen in enumerate(sets):
        places, kept = np.flatnonzero(set_of_variant == number), np.flatnonzero(chosen).tolist()
        rows = tested[places]
        part = _test_traits(
            null, kept, moments.take(places, kept), lambda some, rows=rows: genotypes(rows[some])
        )
        found["chisq"][rows] = part.pop("chisq")
        found["df"][rows] = len(kept)
        for name, values in part.items():
            found[name][np.ix_(rows, columns[kept])] = values
        if null.lacks_trait or not chosen.all():
            note[rows] = Note.FEW_CARRIERS_WITH_TRAIT
        elif not null.held.all():
            note[rows] = Note.CONSTANT_TRAIT
    return found
