"""Heritability by restricted maximum likelihood.

V only shifts and scales A K A, so one run of Lanczos's method gives the likelihood at every h2:
its quadratic form from the scores, and its determinant from a few random vectors.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from qcjax.gwas.relatives.system import System

# Nearer to 1, twins make V so ill-conditioned that solving would crawl.
_GRID = np.linspace(0, 0.95, 951)
_MOST_PASSES = 200


def _maximum(diagonals: np.ndarray, sides: np.ndarray) -> tuple[float, float]:
    """From the tridiagonal matrices of the scores and then of the probes, as their rows.

    Also gives the log of the quadratic form there, which goes on rising until it is right.
    """
    quadratic, logs = np.zeros(0), []
    for k, (diagonal, side) in enumerate(zip(diagonals, sides, strict=True)):
        values, vectors = linalg.eigh_tridiagonal(diagonal, side[:-1])
        variances = 1 + _GRID[:, None] * (np.maximum(values, 0) - 1)
        if k:
            logs.append(np.log(variances) @ vectors[0] ** 2)
        else:
            quadratic = 1 / variances @ vectors[0] ** 2
    best = np.argmin(np.log(quadratic) + np.mean(logs, axis=0))
    return _GRID[best], np.log(quadratic[best])


def heritabilities(
    system: System, scores: np.ndarray, rng: np.random.Generator, advance: Callable[[int], None]
) -> np.ndarray:
    """For each row of standardized scores. The probes add 1 / their count to its variance."""
    count, size = scores.shape
    each = int(np.clip(100_000 // size, 5, 32))
    rows, probes = np.repeat(np.arange(count), each), rng.choice([-1.0, 1.0], (each, size))
    vectors = np.vstack([np.vstack([own, probes[1:]], dtype=np.float32) for own in scores])
    vectors, loco_groups = system.projected(vectors, rows), np.full(rows.size, system.kinship.whole)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    before, side = np.zeros_like(vectors), np.zeros(rows.size, np.float32)
    steps, estimates = [], []
    for _ in range(_MOST_PASSES):
        image = system.genetic(vectors, rows, loco_groups) - side[:, None] * before
        diagonal = np.vecdot(image, vectors)
        image -= diagonal[:, None] * vectors
        side = np.linalg.norm(image, axis=1)
        before, vectors = vectors, image / np.maximum(side, 1e-12)[:, None]
        steps.append((diagonal, side))
        matrices = np.array(steps, float).T.reshape(count, each, 2, -1)
        estimates.append([_maximum(own[:, 0], own[:, 1]) for own in matrices])
        advance(1)
        # A few large eigenvalues, as of ancestry, can stall the estimate for some passes.
        recent = estimates[-2 - len(estimates) // 8 :]
        if len(estimates) > 3 and np.ptp(recent, axis=0).max() < 0.004:
            break
    return np.array(estimates[-1])[:, 0]
