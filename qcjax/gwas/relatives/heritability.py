"""Heritability by restricted maximum likelihood (REML), with stochastic Lanczos quadrature.

The likelihood needs a quadratic form in inv(V), and the log determinant of V. Both are weighted
sums over the eigenvalues of the small tridiagonal matrices that the Lanczos method builds: the
first when it starts from the scores, and the second on average when it starts from *probes*, which
are vectors of random signs (Ubaru, Chen and Saad 2017). V only shifts and scales A K A, so one run
of the method gives the likelihood at every h2 (Border and Becker 2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import linalg

from qcjax.arrays import strips
from qcjax.gwas.relatives.system import System, Weighting, projected
from qcjax.gwas.relatives.vectors import dots
from qcjax.runtime.compiled import call
from qcjax.runtime.transfers import to_host
from qcjax.schedules import HERITABILITY_PROBE_CELLS

# The values of h2 that are tried. Nearer to 1, identical twins would make V so ill-conditioned that
# conjugate gradients would be very slow.
_GRID = np.linspace(0, 0.95, 951)
_MOST_PASSES = 200
# The iteration stops when h2 and the log of the quadratic form have both stayed within this range.
_SETTLED = 0.004


class _Lanczos(NamedTuple):
    """The last two vectors of each recurrence. The newer is not yet scaled to a length of 1."""

    vectors: Float[Array, "vectors people"]
    squares: Float[Array, "vectors"]
    previous: Float[Array, "vectors people"]


def _lanczos_step(
    weighting: Weighting, state: _Lanczos, genetic: Float[Array, "vectors people"]
) -> tuple[_Lanczos, Float[Array, "vectors 2"]]:
    """One step of the three-term recurrence, and the new diagonal and off-diagonal entries.

    `genetic` is A K A times the newer vectors.
    """
    length = jnp.sqrt(state.squares).astype(jnp.float32)[:, None]
    scale = 1 / jnp.maximum(length, 1e-12)
    vectors = scale * state.vectors
    image = scale * weighting.projected(genetic) - length * state.previous
    diagonal = dots(image, vectors)
    image -= diagonal.astype(jnp.float32)[:, None] * vectors
    squares = dots(image, image)
    return _Lanczos(image, squares, vectors), jnp.stack([diagonal, jnp.sqrt(squares)], axis=1)


def _maximum(
    diagonals: Float[np.ndarray, "vectors passes"],
    off_diagonals: Float[np.ndarray, "vectors passes"],
) -> tuple[float, float]:
    """The h2 of highest profile likelihood, and the log of the quadratic form there.

    The arguments hold the tridiagonal matrices: first that of the scores, then those of the probes.
    The quadratic form rises with each pass until it is right, so it shows whether the method has
    converged even while h2 stands still.
    """
    quadratic, logs = np.zeros(0), []
    for k, (diagonal, off_diagonal) in enumerate(zip(diagonals, off_diagonals, strict=True)):
        values, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal[:-1])
        variances = 1 + _GRID[:, None] * (np.maximum(values, 0) - 1)
        if k:
            logs.append(np.log(variances) @ vectors[0] ** 2)
        else:
            quadratic = 1 / variances @ vectors[0] ** 2
    best = np.argmin(np.log(quadratic) + np.mean(logs, axis=0))
    return _GRID[best], np.log(quadratic[best])


def heritabilities(
    system: System,
    scores: Float[np.ndarray, "rows people"],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Float[np.ndarray, "rows"]:
    """The heritability of each row of standardized scores.

    The probes' Monte Carlo error adds a share of about 1 / their number to the variance of the
    estimate. Small cohorts can afford more of them.
    """
    count, size = scores.shape
    # Each row has this many vectors: its scores, and then the probes.
    each = int(np.clip(HERITABILITY_PROBE_CELLS // size, 5, 32))
    rows = np.repeat(np.arange(count), each)
    probes = rng.choice([-1.0, 1.0], (each, size))
    vectors = np.vstack([np.vstack([own, probes[1:]], dtype=np.float32) for own in scores])
    height = system.kinship.stack_height(rows.size)
    parts = strips(rows.size, height)
    weightings = [system.weighting(rows[part], height) for part in parts]
    states = [
        _Lanczos(*projected(weighting, system.kinship.stack(vectors[part], height)))
        for weighting, part in zip(weightings, parts, strict=True)
    ]
    steps, estimates = [], []
    for _ in range(_MOST_PASSES):
        entries = []
        for k, weighting in enumerate(weightings):
            genetic = system.genetic(weighting, states[k].vectors)
            states[k], new = call(_lanczos_step, weighting, states[k], genetic)
            entries.append(to_host(new))
        steps.append(np.vstack(entries)[: rows.size].T)
        matrices = np.array(steps, float).T.reshape(count, each, 2, -1)
        estimates.append([_maximum(own[:, 0], own[:, 1]) for own in matrices])
        advance(1)
        # A few large eigenvalues, as of ancestry, can stall the estimate for some passes.
        recent = estimates[-2 - len(estimates) // 8 :]
        if len(estimates) > 3 and np.ptp(recent, axis=0).max() < _SETTLED:
            break
    return np.array(estimates[-1])[:, 0]
