"""Starts for a mixed model, from a scan of the size of its random effects.

The likelihood of a mixed model can have several maxima, at different sizes of the effects. Large
effects leave the coefficients to comparisons within groups. Small ones let comparisons between
groups count too, and the two can disagree. Likewise, one group with a steep slope can be explained
by a large SD of the slopes or by a large residual SD.

So we follow the profile likelihood down from very large effects to negligible ones, on a coarse
geometric grid, and take a start at each peak. With several effects, we do so for every subset of
them, since one can be large while another is small.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.likelihood.model import Bounds
from qcjax.solvers.newton import NewtonState, Point, newton
from qcjax.solvers.objective import Objective
from qcjax.solvers.start import effect_entries

# From one point of the grid to the next, a variance falls to between these shares of itself.
_LONGEST_STEP, _SHORTEST_STEP = 1 / 10**2, 1 / 2.5**2
_MOST_EVALUATIONS = 12


class _GridPoint(NamedTuple):
    value: float
    #: Whether the profile rises towards larger effects.
    rising: bool
    #: The point after one EM update of the effects' covariance.
    start: Point


def _profiled(objective: Objective, x: Point, bounds: Bounds) -> tuple[Point, float, Point]:
    """Roughly the best point within the bounds, with the value and the gradient there."""
    evaluated = x

    def stop_early(at: Point, state: NewtonState) -> bool:
        nonlocal evaluated
        evaluated = at
        return state.decrement < 1 + objective.groups / 50

    best, found, _ = newton(objective, x, bounds, 0, _MOST_EVALUATIONS, stop_early, slack=1.0)
    # The last step is not evaluated, so a quadratic approximation carries the results over it.
    gradient = found.gradient + found.hessian @ (best - evaluated)
    return best, found.value + (found.gradient + gradient) @ (best - evaluated) / 2, gradient


def _grid(
    objective: Objective,
    x: Point,
    bounds: Bounds,
    present: Bool[np.ndarray, "effects"],
    sds: tuple[float, float],
) -> Iterator[_GridPoint]:
    """The profile from the larger of the `sds` down to the smaller, for the effects `present`."""
    model = objective.model
    smallest, largest = sds
    assert model.random is not None
    places, count = model.random.places(), present.sum()
    entries = effect_entries(model)

    def with_factor(
        x: Point, factor: Float[np.ndarray, "present present"], absent_sd: float
    ) -> Point:
        """`x` with this Cholesky factor for the effects present, and one SD for the others."""
        x = x.copy()
        whole = absent_sd * np.eye(present.size)
        whole[np.ix_(present, present)] = factor
        x[entries] = whole[places]
        return x

    factor = largest * np.eye(count)
    while np.prod(np.diag(factor)) > smallest**count:
        trial = with_factor(x, factor, 0)
        best, value, gradient = _profiled(objective, trial, bounds.holding(entries, trial))
        update = _SHORTEST_STEP * np.eye(count)
        if np.isfinite(value):
            # By Fisher's identity, the score in the factor L gives the groups' mean of E[v v' | y]
            # for the standardized effects v. EM's next covariance is L times that times L'.
            x = best
            score = np.zeros((present.size, present.size))
            score[places] = gradient[entries]
            lower = np.tril(factor.T @ score[np.ix_(present, present)]) / objective.groups
            values, vectors = np.linalg.eigh(np.eye(count) + lower + np.tril(lower, -1).T)
            values = np.clip(values, _LONGEST_STEP, 1 / _LONGEST_STEP)
            update = (vectors * values) @ vectors.T
            # An SD of exactly 0 has no gradient, so the absent effects start just above it.
            start = with_factor(x, factor @ np.linalg.cholesky(update), smallest)
            yield _GridPoint(value, bool(np.trace(lower) > 0), start)
            # EM alone would come to rest at the first peak, so force the variances to fall.
            update *= min(1, _SHORTEST_STEP / np.prod(values) ** (1 / count))
        factor = factor @ np.linalg.cholesky(update)


def _peaks(grid: list[_GridPoint]) -> Iterator[Point]:
    """For each peak, the start at the higher of the grid points beside it. An end can be one."""
    above, below = (_GridPoint(-np.inf, rising, np.zeros(0)) for rising in (False, True))
    for larger, smaller in itertools.pairwise([above, *grid, below] if grid else []):
        if smaller.rising and not larger.rising:
            yield (larger if larger.value > smaller.value else smaller).start


def scale_starts(
    objective: Objective, glm: Point, bounds: Bounds, sds: tuple[float, float]
) -> Iterator[Point]:
    """A start at each peak of the profiles, for SDs within the range `sds`.

    Each profile begins with the coefficients and the family's parameters of the point `glm`.
    """
    assert objective.model.random is not None
    for present in itertools.product([True, False], repeat=len(objective.model.random.names)):
        if any(present):
            yield from _peaks(list(_grid(objective, glm, bounds, np.array(present), sds)))
