"""From a block's products to its tests, effects and notes."""

import dataclasses
import enum

import numpy as np
from scipy import special

from qcjax.gwas.association.null_scores import Null
from qcjax.gwas.association.products import Sums
from qcjax.gwas.association.saddlepoint import twice_rate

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


@dataclasses.dataclass(frozen=True)
class Filters:
    min_mac: float
    min_carriers: float
    max_missing: float


def _notes(sums: Sums, null: Null, filters: Filters, loadings: np.ndarray) -> np.ndarray:
    variation = sums.squares[:, 0] + np.sum(loadings[:, 1:] ** 2, axis=1)
    minor = np.minimum(sums.mean, 2 - sums.mean)
    alleles = loadings @ null.observed
    alleles = np.where(sums.mean[:, None] > 1, 2 * null.observed[0] - alleles, alleles)
    faults = {
        Note.HIGH_MISSINGNESS: (sums.called == 0)
        | (null.size - sums.called > filters.max_missing * null.size + 1e-9),
        Note.MONOMORPHIC: variation < 1e-9 * null.size,
        Note.LOW_MAC: minor * sums.called < filters.min_mac - 1e-3,
        Note.FEW_CARRIERS_WITH_TRAIT: (null.observed[0] < null.size)
        @ (alleles < max(filters.min_carriers, 1) - 0.05).T,
        Note.COLLINEAR: sums.squares[:, 0] < 1e-4 * variation,
    }
    return np.select(list(faults.values()), list(faults), Note.NONE).astype(np.int8)


def _shares(mean: np.ndarray, variation: np.ndarray, called: np.ndarray) -> np.ndarray:
    """The shares of 0, 1 and 2 minor alleles. Dosages get the nearest that fit their moments."""
    minor = np.minimum(mean, 2 - mean)
    two = np.clip((variation / called + minor**2 - minor) / 2, 0, minor / 2)
    return np.stack([1 - minor + two, minor - 2 * two, two], axis=1)


def score_tests(sums: Sums, null: Null, filters: Filters) -> Found:
    traits, terms = len(null.scores), len(null.covariates)
    loadings = np.column_stack([sums.mean, sums.linear[:, :terms]])
    note = _notes(sums, null, filters, loadings)
    tested = np.flatnonzero(note == Note.NONE)
    score, place = sums.linear[tested, terms:], np.zeros((traits, traits), int)
    place[np.triu_indices(traits)] = place.T[np.triu_indices(traits)] = range(1, len(null.weights))
    # Fitting the covariates has used up some of the genotypes' variation.
    squares = sums.squares[tested][:, place]
    covariance = null.covariance * squares * null.size / (null.size - terms - 1)
    chisq = np.vecdot(score, np.linalg.solve(covariance, score[..., None])[..., 0])

    blend = np.interp(chisq, special.chdtri(traits, _BLEND), [0, 1])
    if (far := np.flatnonzero(blend)).size:
        rows = tested[far]
        variation = sums.squares[rows, 0] + np.sum(loadings[rows, 1:] ** 2, axis=1)
        shares = _shares(sums.mean[rows], variation, sums.called[rows])
        oriented = np.where(sums.mean[rows, None] > 1, -score[far], score[far])
        # At the edge of its support, where no carrier is a case, a rate doubles the statistic.
        # That edge is known only if all subjects share one allele frequency.
        explained = 1 - sums.squares[rows, 0] / variation - 2 * terms / null.size
        ceiling = np.interp(explained, [0, _STRATIFIED], [2, 1]) * chisq[far]
        rate = twice_rate(null.cloud, oriented, covariance[far], shares, ceiling)
        chisq[far] += blend[far] * (rate - chisq[far])

    inverse = np.linalg.inv(null.information * squares) / null.scale[:, None]
    errors = np.sqrt(np.einsum("vjk,vkl,vjl->vj", inverse, covariance, inverse))
    gradient = np.abs(score * null.scale + loadings[tested] @ null.raw_scores).sum(axis=1)
    found = {
        "n": sums.called,
        "eaf": np.where(sums.called > 0, sums.mean / 2, np.nan),
        "note": note,
    }
    computed = {
        "chisq": chisq,
        "lrt": np.nan * chisq,
        "gradient": gradient,
        "beta": np.matvec(inverse, score),
        "se": errors,
    }
    for name, values in computed.items():
        found[name] = np.full((len(note), *values.shape[1:]), np.nan)
        found[name][tested] = values
    return found
