"""Approximating a variant's information, g' A inv(V) A g, at a cost that a scan can bear.

The exact value needs a linear solve for each variant g. Among many small families it is nearly a
fixed multiple of g' A A g, and the multiple can be estimated from a few variants, as in
GRAMMAR-Gamma (Svishcheva et al. 2012). That fails where a few directions dominate K, as in a
breeding colony. The part of g in those leading directions is then treated exactly, and a multiple
serves for the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qcjax.gwas.relatives.system import System, projected
from qcjax.gwas.relatives.vectors import combinations, inner_products
from qcjax.runtime.transfers import to_host
from qcjax.schedules import KINSHIP_DIRECTION_CELLS

#: The coefficient of variation of the approximation's error that is accepted. An error of this size
#: makes p-values below 5e-8 about a tenth too frequent.
TOLERANCE = 0.03
# The numbers of leading directions that are tried in turn. Each fills a stack without padding.
_RANKS = (16, 64, 256, 512)


class Information(NamedTuple):
    """The approximation. Model files store these fields by name.

    With the loadings u = directions @ g, the information is u' inner u + rest (g' A A g - u' u).
    """

    #: The leading directions of A K A, times A. The rank is 0 if a multiple alone is accurate.
    directions: Float[np.ndarray, "rows rank people"]
    #: The inverse of V within those directions.
    inner: Float[np.ndarray, "loco rows rank rank"]
    #: The multiple for the part of a genotype that lies outside them.
    rest: Float[np.ndarray, "rows"]
    #: The ratio of the information to g' A A g that is expected of a variant whose genotypes are
    #: correlated only between close relatives.
    typical: Float[np.ndarray, "rows"]
    #: The coefficient of variation, over variants, of the exact information divided by this one.
    error: Float[np.ndarray, "rows"]


class CalibrationVariants(NamedTuple):
    """The variants whose exact information was solved for, to fit and check the approximation."""

    #: Standardized, and adjusted for the covariates.
    genotypes: Float[np.ndarray, "variants people"]
    loco_groups: Int[np.ndarray, "variants"]
    exact: Float[np.ndarray, "rows variants"]


def _leading(
    system: System, rank: int, rng: np.random.Generator
) -> Float[np.ndarray, "rows rank people"]:
    """Roughly the leading eigenvectors of A K A, times A, by randomized subspace iteration.

    Two passes are enough (Halko, Martinsson and Tropp 2011). Any orthonormal basis gives a valid
    quadratic form, whose error is then measured, so the iteration need not converge.
    """
    count, size = system.score_sd.shape
    rows = np.repeat(np.arange(count), rank)
    weighting = system.weighting(rows, rows.size)
    vectors = system.kinship.stack(rng.standard_normal((rows.size, size), np.float32))
    vectors = projected(weighting, vectors)[0]
    for _ in range(2):
        image = projected(weighting, system.genetic(weighting, vectors))[0]
        # Make the images orthonormal. Directions beyond their numerical rank become zero.
        values, axes = np.linalg.eigh(inner_products(image, image, count))
        nonzero = values > 1e-10 * values[:, -1:]
        whitening = (axes * (nonzero / np.sqrt(np.where(nonzero, values, 1)))[:, None]).mT
        vectors = combinations(whitening, image)
    return to_host(vectors)[:, :size].reshape(count, rank, size) * system.score_sd[:, None]


def _fitted(
    system: System,
    h2: Float[np.ndarray, "rows"],
    directions: Float[np.ndarray, "rows rank people"],
    calibration: CalibrationVariants,
    typical: Float[np.ndarray, "rows"],
) -> Information:
    """The approximation with these directions, whose multiple is fitted to the exact values."""
    count, rank, _ = directions.shape
    inner = np.zeros((len(system.kinship.counts), count, rank, rank), np.float32)
    for row in range(count if rank else 0):
        grams = system.kinship.grams(directions[row])
        inner[:, row] = np.linalg.inv(h2[row] * grams + (1 - h2[row]) * np.eye(rank))
    loadings = calibration.genotypes @ directions.mT
    within = np.zeros_like(calibration.exact)
    for k, loco_group in enumerate(calibration.loco_groups):
        within[:, k] = np.vecdot(loadings[:, k], np.matvec(inner[loco_group], loadings[:, k]))
    squares = system.score_sd**2 @ calibration.genotypes.T**2
    outside = np.maximum(squares - np.vecdot(loadings, loadings), 1e-6 * squares)
    rest = np.clip(
        (calibration.exact - within).sum(axis=1) / outside.sum(axis=1), 1e-3, 1 / (1 - h2)
    )
    error = np.std(calibration.exact / (within + rest[:, None] * outside), axis=1)
    return Information(directions, inner, rest, typical, error)


def approximate(
    system: System,
    h2: Float[np.ndarray, "rows"],
    calibration: CalibrationVariants,
    typical: Float[np.ndarray, "rows"],
    rng: np.random.Generator,
) -> Information:
    """The approximation with the fewest directions that are accurate enough.

    More directions slow every test, so they are kept only if they cut the error by a tenth.
    """
    count, size = system.score_sd.shape
    best = _fitted(system, h2, np.zeros((count, 0, size), np.float32), calibration, typical)
    for rank in _RANKS:
        if best.error.max() < TOLERANCE or rank * count * size > KINSHIP_DIRECTION_CELLS:
            break
        found = _fitted(system, h2, _leading(system, rank, rng), calibration, typical)
        best = found if found.error.max() < 0.9 * best.error.max() else best
    return best
