"""Newton's method for a maximum within bounds, with a backtracking line search.

Where the Hessian is not negative definite its eigenvalues are modified, and bounds are met by an
active-set method (Nocedal and Wright, 2006). Convergence is judged by the *Newton decrement*,
here g' (-H)^-1 g: twice the gain that the next step promises, or that step's squared length in
standard errors.

One update is one evaluation of the objective, with no branch on its result. So the same code runs
on the host in NumPy, which compiles nothing, and under jit and vmap.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds
from qcjax.matrices import restricted
from qcjax.solvers.library import IterativeSolver, OptStep

#: All of a model's parameters as one vector; `Model.at` gives them their names.
Point = Float[np.ndarray, "coordinates"]
EitherPoint = Float[EitherArray, "coordinates"]

#: The most evaluations of the objective from one start.
MAX_EVALUATIONS = 300
# Armijo's condition: a step must gain at least this share of what its slope promises.
_SUFFICIENT_GAIN = 1e-4
# A rejected step is shortened by this factor, and the step after an accepted one is lengthened.
_BACKTRACK = 4
# `slack` lets steps lose a little for this many evaluations only, since losses could form a cycle.
_LENIENT_EVALUATIONS = 30


class NewtonState(NamedTuple):
    """The state between two updates. `iter_num` and `error` are the names that jaxopt reads."""

    iter_num: Int[EitherArray, ""]
    #: The decrement while the search goes on, and 0 once it has stopped, for whatever reason.
    error: Float[EitherArray, ""]
    #: The objective at the latest point that was accepted.
    evaluation: Evaluation
    #: Where the full Newton step from that point leads.
    target: EitherPoint
    decrement: Float[EitherArray, ""]
    #: The share of the full step that the next update tries.
    fraction: Float[EitherArray, ""]
    converged: Bool[EitherArray, ""]


def decrement_threshold(rows: int | EitherArray, dtype: Any = float) -> Float[EitherArray, ""]:
    """The decrement that leaves an error of about 1e-8 in a well-scaled parameter.

    It is larger if `dtype` cannot resolve so little.
    """
    xp = namespace(rows)
    return max(1e-16, 100 * float(np.finfo(dtype).eps) ** 2) * xp.maximum(rows, 1_000)


def curvature_scale(evaluation: Evaluation) -> EitherPoint:
    """A rough standard error for each coordinate. In these units, no step depends on the user's."""
    xp = namespace(evaluation.hessian)
    size = xp.maximum(xp.abs(xp.diagonal(evaluation.hessian)), xp.diagonal(evaluation.meat))
    return 1 / xp.sqrt(xp.where((size > 0) & xp.isfinite(size), size, 1))


def _is_finite(evaluation: Evaluation, bounds: Bounds) -> Bool[EitherArray, ""]:
    """Whether the value is finite, and so are the derivatives in every coordinate that can move."""
    xp = namespace(evaluation.hessian)
    free = bounds.lower < bounds.upper
    return (
        xp.isfinite(evaluation.value)
        & xp.isfinite(xp.where(free, evaluation.gradient, 0)).all()
        & xp.isfinite(restricted(evaluation.hessian, free)).all()
    )


class _Walk(NamedTuple):
    """Progress towards the maximum of a quadratic within bounds."""

    point: EitherPoint
    free: Bool[EitherArray, "coordinates"]
    #: Whether the latest move ended on a bound, so that the free coordinates must move again.
    blocked: Bool[EitherArray, ""]


def newton_target(
    x: EitherPoint, evaluation: Evaluation, bounds: Bounds
) -> tuple[EitherPoint, Float[EitherArray, ""]]:
    """Where a concave quadratic approximation leads within the bounds, and the decrement."""
    xp = namespace(x, evaluation.hessian)
    eps = xp.finfo(x.dtype).eps
    lower, upper = bounds
    gradient = evaluation.gradient
    held = (lower >= upper) | ((x <= lower) & (gradient <= 0)) | ((x >= upper) & (gradient >= 0))
    free = ~held & _is_finite(evaluation, bounds)
    scale = curvature_scale(evaluation)
    slope = xp.where(free, gradient * scale, 0)
    values, vectors = xp.linalg.eigh(
        restricted(-evaluation.hessian * scale[:, None] * scale[None, :], free)
    )
    if xp is np and values[0] > 1e-6:
        # Usually the objective is concave and no bound is in the way. The host can branch on that.
        step = np.where(free, vectors @ (slope @ vectors / values), 0)
        target = x + scale * step
        if (np.clip(target, lower, upper) == target).all():
            return target, slope @ step
    # Make the approximation concave: take each eigenvalue's absolute value, and keep it from 0.
    curvature = (vectors * xp.maximum(xp.abs(values), eps**0.75)[None, :]) @ vectors.T
    # At a saddle point the gradient shows no way out. So add to it a step of about one standard
    # error along the direction in which the objective curves upwards most.
    rising = vectors[:, 0]
    along = rising @ slope
    at_saddle = (values[0] < -(eps**0.4)) & (slope @ slope < -1e-4 * values[0])
    push = xp.where(at_saddle, xp.where(along < 0, -1, 1) * xp.sqrt(xp.abs(values[0])), 0)
    slope = slope + push * rising

    def advance(walk: _Walk) -> _Walk:
        """Move towards the maximum, and hold the first coordinate that meets a bound."""
        point, free, _ = walk
        remaining = xp.where(free, slope - curvature @ ((point - x) / scale), 0)
        step = xp.where(free, scale * xp.linalg.solve(restricted(curvature, free), remaining), 0)
        bound = xp.where(step > 0, upper, lower)
        room = xp.where(step == 0, xp.inf, (bound - point) / xp.where(step == 0, 1, step))
        length = xp.minimum(room.min(), 1)
        hit = room <= length
        return _Walk(xp.where(hit, bound, point + length * step), free & ~hit, hit.any())

    walk = _Walk(x, free, xp.asarray(True))
    if xp is np:
        while walk.blocked:
            walk = advance(walk)
    else:
        walk = jax.lax.while_loop(lambda walk: walk.blocked, advance, walk)
    target = xp.clip(walk.point, lower, upper)
    return target, xp.abs(slope @ ((target - x) / scale))


@dataclasses.dataclass(eq=False)
class BoundedNewton(IterativeSolver):
    """Maximizes `fun`. It has converged when the Newton decrement is below `threshold`."""

    fun: Callable[[EitherPoint], Evaluation]
    bounds: Bounds
    threshold: float | EitherArray
    #: How much a step of one standard error may lower the value and still be accepted. Under
    #: quadrature the gradient is not exactly that of the value, so a good step can seem a loss.
    slack: float = 0.0
    # The rest are the settings that jaxopt expects of a solver.
    maxiter: int = MAX_EVALUATIONS
    tol: float = 0.0
    implicit_diff: bool = False
    jit: bool = False
    unroll: bool = False

    def __post_init__(self) -> None:
        """Keep jaxopt from compiling `update`. The host must not, and traced callers need not."""

    def init_state(self, init_params: EitherPoint) -> NewtonState:
        """A state whose first update evaluates the start, so a traced loop holds `fun` once."""
        xp = namespace(init_params)
        one = xp.full((), 1, init_params.dtype)
        return NewtonState(
            iter_num=xp.asarray(0),
            error=one,
            evaluation=Evaluation.of_nothing(init_params),
            target=init_params,
            decrement=xp.full((), xp.inf, init_params.dtype),
            fraction=one,
            converged=xp.asarray(False),
        )

    def update(self, params: EitherPoint, state: NewtonState) -> OptStep:
        """Evaluate one trial point. Move there if it gains enough, or else shorten the step."""
        xp = namespace(params)
        first = state.iter_num == 0
        partway = xp.clip(params + state.fraction * (state.target - params), *self.bounds)
        trial = xp.where(state.fraction == 1, state.target, partway)
        found = self.fun(trial)

        before = state.evaluation.value
        rounding = 64 * xp.finfo(params.dtype).eps * (1 + xp.abs(before))
        slack = self.slack * (state.iter_num < _LENIENT_EVALUATIONS) if self.slack else 0
        wanted = _SUFFICIENT_GAIN * state.fraction * state.decrement - rounding
        wanted -= slack * state.fraction * xp.sqrt(xp.minimum(state.decrement, 1))
        accept = _is_finite(found, self.bounds) & (first | (found.value - before >= wanted))

        def if_accepted(new: Any, old: Any) -> Any:
            return xp.where(accept, new, old)

        params = if_accepted(trial, params)
        evaluation = Evaluation(*map(if_accepted, found, state.evaluation))
        target, decrement = newton_target(params, evaluation, self.bounds)
        longer = xp.minimum(_BACKTRACK * state.fraction, 1)
        fraction = if_accepted(longer, state.fraction / _BACKTRACK)

        # Rounding can put a floor under the decrement, so a tiny one that no longer falls will do.
        tiny = decrement <= xp.maximum(1e-7, rounding / 16)
        at_floor = tiny & (decrement > state.decrement / 2)
        # Once convergence is quadratic, the next step will square the decrement. If that is sure
        # to pass the threshold, no evaluation is spent on showing it.
        nearly = decrement <= xp.minimum(1e3 * self.threshold, 1e-7)
        quadratic = nearly & (decrement < 1e-4 * state.decrement) & ~first
        invalid_start = first & ~accept
        converged = ((decrement <= self.threshold) | at_floor | quadratic) & ~invalid_start
        # Under too coarse a quadrature the gradient disagrees with the value, and only minute
        # steps are accepted. Such a search is given up sooner.
        gives_up_sooner = (self.slack > 0) & (state.iter_num > _LENIENT_EVALUATIONS)
        stalled = fraction < xp.where(gives_up_sooner, 1e-4, 1e-12)
        error = xp.where(converged | invalid_start | stalled, 0, decrement)
        state = NewtonState(
            state.iter_num + 1, error, evaluation, target, decrement, fraction, converged
        )
        return OptStep(params, state)


class Solution(NamedTuple):
    """Where one search ended. The derivatives may be those of the point one step before `x`."""

    x: EitherPoint
    evaluation: Evaluation
    converged: bool | EitherArray


def ending(x: Point, state: NewtonState) -> Solution:
    """The result of a search on the host that has stopped at `x`."""
    if not state.converged:
        return Solution(x, state.evaluation, False)
    # The last step is too small to be worth evaluating, so its predicted gain is added. It is
    # still taken, because it lands exactly on any bound.
    found, gain = state.evaluation, state.decrement / 2
    return Solution(
        state.target, found._replace(value=found.value + gain, loglik=found.loglik + gain), True
    )


def newton(
    fun: Callable[[Point], Evaluation],
    x: Point,
    bounds: Bounds,
    threshold: float,
    maxiter: int = MAX_EVALUATIONS,
    stop_early: Callable[[Point, NewtonState], bool] = lambda x, state: False,
    slack: float = 0.0,
) -> Solution:
    """Run `BoundedNewton` on the host. jaxopt's `run` would go through `jnp`, and so compile.

    If `stop_early` ends the search, the result is where the next step would have led, and it does
    not count as converged.
    """
    solver = BoundedNewton(fun, bounds, threshold, slack)
    with np.errstate(all="ignore"):
        state = solver.init_state(x)
        while state.error > 0 and state.iter_num < maxiter:
            if state.iter_num and stop_early(x, state):
                return Solution(state.target, state.evaluation, False)
            x, state = solver.update(x, state)
    return ending(x, state)
