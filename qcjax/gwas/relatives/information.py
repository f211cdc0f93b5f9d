"""A variant's information, g' A inv(V) A g, at a cost that a scan can bear.

Among many small families it is a fixed multiple of g' A A g. Where it is not, as in a breeding
colony, the leading directions of K are taken exactly, and the multiple serves for the rest.
"""

from typing import NamedTuple

import numpy as np

from qcjax.gwas.relatives.system import System

#: An error of this coefficient of variation makes p = 5e-8 a tenth too frequent.
TOLERANCE = 0.03
_RANKS, _MOST_CELLS = (16, 64, 256, 512), 2e7


class Information(NamedTuple):
    #: (rows, rank, samples), which multiply a genotype; and (LOCO, rows, rank, rank), the matrix
    #: of the quadratic form in those products.
    directions: np.ndarray
    inner: np.ndarray
    #: For each row, the multiple for what they leave.
    rest: np.ndarray
    #: The whole multiple that close relatives alone would give.
    typical: np.ndarray
    #: The coefficient of variation of the exact information over this one.
    error: np.ndarray


class Trials(NamedTuple):
    """Variants whose information was solved for."""

    #: Adjusted for the covariates, (variants, samples).
    genotypes: np.ndarray
    loco_groups: np.ndarray
    #: (rows, variants)
    exact: np.ndarray


def _leading(system: System, rank: int, rng: np.random.Generator) -> np.ndarray:
    """By subspace iteration. Any basis gives a valid form, so it need not converge."""
    count, size = system.spreads.shape
    rows, loco_groups = (
        np.repeat(np.arange(count), rank),
        np.full(count * rank, system.kinship.whole),
    )
    vectors = system.projected(rng.standard_normal((rows.size, size), np.float32), rows)
    for _ in range(2):
        image = system.genetic(vectors, rows, loco_groups).reshape(count, rank, size).astype(float)
        values, axes = np.linalg.eigh(image @ image.mT)
        firm = values > 1e-10 * values[:, -1:]
        whitened = (axes * (firm / np.sqrt(np.where(firm, values, 1)))[:, None]).mT @ image
        vectors = whitened.reshape(rows.size, size).astype(np.float32)
    return vectors.reshape(count, rank, size) * system.spreads[:, None]


def _fitted(
    system: System, h2: np.ndarray, directions: np.ndarray, trials: Trials, typical: np.ndarray
) -> Information:
    count, rank, _ = directions.shape
    inner = np.zeros((len(system.kinship.counts), count, rank, rank), np.float32)
    for row in range(count if rank else 0):
        grams = system.kinship.grams(directions[row])
        inner[:, row] = np.linalg.inv(h2[row] * grams + (1 - h2[row]) * np.eye(rank))
    loadings = trials.genotypes @ directions.mT
    led = np.zeros_like(trials.exact)
    for k, loco_group in enumerate(trials.loco_groups):
        led[:, k] = np.vecdot(loadings[:, k], np.matvec(inner[loco_group], loadings[:, k]))
    squares = system.spreads**2 @ trials.genotypes.T**2
    left = np.maximum(squares - np.vecdot(loadings, loadings), 1e-6 * squares)
    rest = np.clip((trials.exact - led).sum(axis=1) / left.sum(axis=1), 1e-3, 1 / (1 - h2))
    error = np.std(trials.exact / (led + rest[:, None] * left), axis=1)
    return Information(directions, inner, rest, typical, error)


def approximate(
    system: System, h2: np.ndarray, trials: Trials, typical: np.ndarray, rng: np.random.Generator
) -> Information:
    """With the fewest directions that are accurate enough."""
    count, size = system.spreads.shape
    best = _fitted(system, h2, np.zeros((count, 0, size), np.float32), trials, typical)
    for rank in _RANKS:
        if best.error.max() < TOLERANCE or rank * count * size > _MOST_CELLS:
            break
        found = _fitted(system, h2, _leading(system, rank, rng), trials, typical)
        best = found if found.error.max() < 0.9 * best.error.max() else best
    return best
