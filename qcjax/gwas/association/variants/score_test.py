"""From a block's products to its tests, effects and notes."""

import dataclasses
import enum
from collections.abc import Callable

import numpy as np
from scipy import special

from qcjax.genotypes.ploidy import Alleles
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.effects import Moments, effects
from qcjax.gwas.association.variants.products import Sums
from qcjax.gwas.association.variants.saddlepoint import twice_rate

#: Results by name. The first axis of each runs over variants.
Found = dict[str, np.ndarray]
# Between these normal p-values, the statistic passes from the normal to the saddlepoint.
_BLEND = np.array([0.05, 0.02])
# Past this share of a genotype that the covariates explain, a saddlepoint only lowers a statistic.
_STRATIFIED = 0.01


class Note(enum.IntEnum):
    """Checkpoints store the numbers, and results show the names."""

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
    min_mac: float
    min_carriers: float
    max_missing: float
    min_info: float = 0.0

    def least_calls(self, eligible: np.ndarray) -> np.ndarray:
        return np.maximum(eligible * (1 - self.max_missing) - 1e-6, 1)


def untested(count: int, traits: int, note: Note) -> Found:
    found = {"n": np.zeros(count), "note": np.full(count, note, np.int8)}
    found |= {name: np.full(count, np.nan) for name in ("eaf", "info", "chisq", "lrt", "gradient")}
    each = ("beta", "se", "glm_beta", "glm_se", "trait_n", "trait_eaf")
    return found | {name: np.full((count, traits), np.nan) for name in each}


def _notes(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    null: Null,
    filters: Filters,
    variation: np.ndarray,
    info: np.ndarray,
) -> np.ndarray:
    minor = np.minimum(sums.mean, 2 - sums.mean)
    excess = sums.linear[:, sums.linear.shape[1] - null.partial.size :]
    with_trait = minor[:, None] * called.present + np.where(sums.mean[:, None] > 1, -excess, excess)
    with_trait = with_trait / (1 + alleles.haploid[:, None])
    faults = {
        Note.HIGH_MISSINGNESS: sums.called < filters.least_calls(alleles.eligible),
        Note.MONOMORPHIC: variation < 1e-9 * null.size,
        Note.LOW_INFO: info < filters.min_info,
        Note.LOW_MAC: alleles.minor < filters.min_mac - 1e-3,
        Note.FEW_CARRIERS_WITH_TRAIT: (with_trait < max(filters.min_carriers, 1) - 0.05).any(
            axis=1
        ),
        Note.CONSTANT_TRAIT: called.unlike,
        Note.COLLINEAR: sums.squares[:, 0] < 1e-4 * variation,
    }
    return np.select(list(faults.values()), list(faults), Note.NONE).astype(np.int8)


def _shares(mean: np.ndarray, variation: np.ndarray, called: np.ndarray) -> np.ndarray:
    """The shares of 0, 1 and 2 minor alleles. Dosages get the nearest that fit their moments."""
    minor = np.minimum(mean, 2 - mean)
    two = np.clip((variation / called + minor**2 - minor) / 2, 0, minor / 2)
    return np.stack([1 - minor + two, minor - 2 * two, two], axis=1)


def _statistics(null: Null, moments: Moments) -> np.ndarray:
    score, covariance = moments.score, moments.covariance
    chisq = np.vecdot(score, np.linalg.solve(covariance, score[..., None])[..., 0])
    blend = np.interp(chisq, special.chdtri(score.shape[1], _BLEND), [0, 1])
    if (far := np.flatnonzero(blend)).size:
        oriented = np.where(moments.mean[far, None] > 1, -score[far], score[far])
        # At the edge of its support, where no carrier is a case, a rate doubles the statistic.
        # That edge is known only if all subjects share one allele frequency.
        explained = moments.explained[far] - 2 * len(null.covariates) / moments.size[far]
        ceiling = np.interp(explained, [0, _STRATIFIED], [2, 1]) * chisq[far]
        rate = twice_rate(null.cloud, oriented, covariance[far], moments.shares[far], ceiling)
        chisq[far] += blend[far] * (rate - chisq[far])
    return chisq


def _moments(sums: Sums, called: Called, null: Null, variation: np.ndarray) -> Moments:
    traits, terms, plain = len(null.scores), len(null.covariates), null.plain + 1
    cuts = [terms, terms + traits, terms + 2 * traits, null.widths[0] - null.partial.size]
    loadings, score, own, further, excess = np.split(sums.linear, cuts, axis=1)
    edges = np.cumsum([1, traits, traits, traits * (traits + 1) // 2])
    left, weights, sandwich, pairs, shortfalls = np.split(sums.squares, edges, axis=1)
    observed = weights.copy()
    observed[:, null.noncanonical] -= shortfalls
    place = np.zeros((traits, traits), int)
    place[np.triu_indices(traits)] = place.T[np.triu_indices(traits)] = range(pairs.shape[1])
    loadings = np.pad(loadings, [(0, 0), (1, 0)])
    # The GLMs hold the user's covariates only, so more of the genotype is left to them.
    slopes = np.matvec(called.plain_inverse, loadings[:, :plain])
    more = (variation - np.vecdot(slopes, loadings[:, :plain]))[:, None] / left
    # Fitting the covariates has used up some of the genotypes' variation.
    freedom = (sums.called / (sums.called - terms - 1))[:, None]
    offset = np.zeros_like(score)
    offset[:, null.partial] = excess / called.present
    score = score - np.vecmat(np.matvec(called.inverse, loadings), called.scores)
    covariance, related = called.covariance * pairs[:, place] * freedom[..., None], None
    if null.kin is not None:
        squares = pairs[:, np.diag(place)]
        covariance, related = null.kin.adjust(score, covariance, further, squares, sums.called)
    return Moments(
        size=sums.called,
        mean=sums.mean,
        shares=_shares(sums.mean, variation, sums.called),
        explained=1 - left[:, 0] / variation,
        score=score,
        covariance=covariance,
        own=own - np.vecmat(slopes, called.own[:, :plain]),
        information=weights * more * called.growth,
        observed=observed * more * called.growth,
        smooth=called.own_variance * pairs[:, np.diag(place)] * more * freedom,
        sandwich=sandwich * called.unexplained * more * freedom,
        surplus=more[:, 0] - 1,
        offset=offset**2 * sums.called[:, None] / left,
        moved=called.moved,
        related=related,
    )


def score_tests(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    hard: np.ndarray,
    null: Null,
    filters: Filters,
    genotypes: Callable[[np.ndarray], np.ndarray],
) -> Found:
    """`genotypes` fetches some rows' calls, for the effects that need iterating."""
    traits, terms = len(null.scores), len(null.covariates)
    loadings = sums.linear[:, :terms]
    variation = sums.squares[:, 0] + np.vecdot(
        loadings, np.matvec(called.inverse[:, 1:, 1:], loadings)
    )
    with np.errstate(all="ignore"):
        info = np.where(hard, 1, np.minimum(variation / sums.called / alleles.variance, 1))
    note = _notes(sums, called, alleles, null, filters, variation, info)
    tested = np.flatnonzero(note == Note.NONE)
    moments = _moments(sums.take(tested, null.widths), called.take(tested), null, variation[tested])
    gradient = sums.linear[:, terms : terms + traits]
    gradient = gradient + np.column_stack([sums.mean, loadings]) @ null.raw_loadings
    found = untested(note.size, traits, Note.NONE)
    found.update(
        n=sums.called,
        eaf=alleles.frequency,
        info=np.where(sums.called > 0, info, np.nan),
        note=note,
    )
    found["trait_n"][:], found["trait_eaf"][:] = sums.called[:, None], alleles.frequency[:, None]
    excess = sums.linear[:, sums.linear.shape[1] - null.partial.size :]
    found["trait_n"][:, null.partial] = called.present
    found["trait_eaf"][:, null.partial] += excess / (2 * np.maximum(called.present, 1))
    found["chisq"][tested] = _statistics(null, moments)
    found["gradient"][tested] = np.abs(gradient[tested]) @ null.scale
    for name, values in effects(null, moments, lambda rows: genotypes(tested[rows])).items():
        found[name][tested] = values
    return found
