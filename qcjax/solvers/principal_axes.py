"""Newton's method for an unstructured Gamma, with each step taken in Gamma's principal axes.

The maximum for several traits mostly has a singular Gamma. A Cholesky factor is then a poor set of
coordinates: after a pivot near 0, its columns can rotate into each other with hardly any change in
Gamma, and Newton's method creeps along that curved valley for hundreds of steps. In the principal
axes the factor is diagonal, with its largest entries first, and there is no such valley.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.matrices import restricted
from qcjax.solvers.newton import (
    MAX_EVALUATIONS,
    BoundedNewton,
    NewtonState,
    Point,
    Solution,
    curvature_scale,
    ending,
    newton_target,
)

Axes = Float[np.ndarray, "traits traits"]
# The trust region: a step's squared length in standard errors is at most this for each group.
_REACH = 0.5


class RotatedPoint(NamedTuple):
    """A point whose last coordinates are a lower triangular L, for Gamma = A L L' A'."""

    x: Point
    #: The orthogonal matrix A.
    axes: Axes

    @staticmethod
    def of(model: Model, x: Point) -> "RotatedPoint":
        return RotatedPoint(x, np.eye(len(model.family.per_response())))

    def _factor(self, model: Model) -> Float[np.ndarray, "traits rank"]:
        size, entries = len(self.axes), self.x[model.c_index + 1 :]
        factor = np.zeros((size, model.covariance.rank))  # pyright: ignore
        factor[np.tri(*factor.shape, dtype=bool)] = entries
        return self.axes @ factor

    def _with(self, model: Model, factor: Float[np.ndarray, "traits rank"]) -> Point:
        entries = factor[np.tri(*factor.shape, dtype=bool)]
        return np.concatenate([self.x[: model.c_index + 1], entries])

    def principal(self, model: Model) -> "RotatedPoint":
        """The same model in the principal axes of its Gamma."""
        factor = self._factor(model)
        if not np.isfinite(factor).all():
            return self
        axes, sizes, _ = np.linalg.svd(factor)
        return RotatedPoint(self._with(model, np.eye(*factor.shape) * sizes), axes)

    def in_axes(self, model: Model, axes: Axes) -> Point:
        """The same model's coordinates in other axes, with no negative pivot."""
        factor = np.linalg.qr((axes.T @ self._factor(model)).T).R.T
        return self._with(model, factor * np.where(np.diag(factor) < 0, -1, 1))

    def usual(self, model: Model) -> Point:
        """The ordinary point, which holds Gamma's Cholesky factor."""
        return self.in_axes(model, np.eye(len(self.axes)))


def _within_reach(x: Point, state: NewtonState, bounds: Bounds, reach: float) -> NewtonState:
    """The state with its step damped, if need be, to a squared length of about `reach`.

    Far from a maximum the Hessian is indefinite, and a plain step goes much too far along whichever
    direction happens to have no curvature. Damping (Levenberg, 1944) shortens that part the most.
    """
    found, scale = state.evaluation, curvature_scale(state.evaluation)
    if np.sum(((state.target - x) / scale) ** 2) <= reach:
        return state
    slope, units = found.gradient * scale, np.outer(scale, scale)
    free = (bounds.lower < bounds.upper) & ~((x <= bounds.lower) & (slope <= 0))
    values, vectors = np.linalg.eigh(restricted(-found.hessian * units, free))
    damped = np.abs(values) + np.geomspace(1e-4, 1e4, 81)[:, None]
    too_long = np.sum((np.where(free, slope, 0) @ vectors / damped) ** 2, axis=1) > reach
    curvature = vectors * damped[min(too_long.sum(), len(damped) - 1)] @ vectors.T
    target, decrement = newton_target(x, found._replace(hessian=-curvature / units), bounds)
    # At a saddle point there is no slope to follow, and only the plain step leads away.
    return state._replace(target=target, decrement=decrement) if too_long.any() else state


def newton_in_axes(
    fun: Callable[[Point, Axes], Evaluation],
    model: Model,
    x: Point,
    bounds: Bounds,
    threshold: float,
    groups: int,
    stop_early: Callable[[RotatedPoint, NewtonState], bool],
) -> tuple[Solution, Axes]:
    """`newton` from the ordinary point `x`. Its solution is in the axes that come with it.

    `stop_early` is given the point to which the next step would lead.
    """
    here = tried = RotatedPoint.of(model, x)

    def evaluate(trial: Point) -> Evaluation:
        nonlocal tried
        tried = RotatedPoint(trial, here.axes).principal(model)
        return fun(*tried)

    solver = BoundedNewton(evaluate, bounds, threshold)
    with np.errstate(all="ignore"):
        state = solver.init_state(x)
        while state.error > 0 and state.iter_num < MAX_EVALUATIONS:
            if state.iter_num and stop_early(RotatedPoint(state.target, here.axes), state):
                break
            moved, after = solver.update(here.x, state)
            if not state.iter_num or (moved != here.x).any():
                # The step was found from derivatives in the new axes, and so belongs to those.
                target = np.where(model.marks("root"), after.target - moved + tried.x, after.target)
                here, after = tried, after._replace(target=target)
            state = after
            if state.error > 0:
                state = _within_reach(here.x, state, bounds, _REACH * groups)
    return ending(here.x, state), here.axes
