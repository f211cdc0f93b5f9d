"""A safeguarded Newton ascent within bounds.

One update is one evaluation, with no branch on its result. So the same code steps on the host in
NumPy, which compiles nothing, and runs under jit and vmap.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.arrays import AnyArray, namespace
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds
from qcjax.solvers.library import IterativeSolver, OptStep

MAX_EVALUATIONS = 300


class NewtonState(NamedTuple):
    iter_num: AnyArray
    #: The decrement while the search goes on, and 0 once it has stopped, for whatever reason.
    error: AnyArray
    evaluation: Evaluation
    #: Where the full step leads, twice the gain it promises, and how much of it to try.
    target: AnyArray
    decrement: AnyArray
    fraction: AnyArray
    converged: AnyArray


def decrement_threshold(rows: AnyArray, dtype: Any = float) -> AnyArray:
    """The Newton decrement that leaves about 1e-8 in a well-scaled parameter, if `dtype` can."""
    xp = namespace(rows)
    return max(1e-16, 100 * float(np.finfo(dtype).eps) ** 2) * xp.maximum(rows, 1_000)


def curvature_scale(evaluation: Evaluation) -> AnyArray:
    """Units for each coordinate that make the search blind to how it is measured."""
    xp = namespace(evaluation.hessian)
    size = xp.maximum(xp.abs(xp.diagonal(evaluation.hessian)), xp.diagonal(evaluation.meat))
    return 1 / xp.sqrt(xp.where((size > 0) & xp.isfinite(size), size, 1))


def restricted(matrix: AnyArray, free: AnyArray) -> AnyArray:
    """The matrix on the free coordinates, and the identity on the others."""
    xp = namespace(matrix, free)
    return xp.where(free[:, None] & free[None, :], matrix, xp.eye(free.size, dtype=matrix.dtype))


def _usable(evaluation: Evaluation, bounds: Bounds) -> AnyArray:
    xp, free = namespace(evaluation.hessian), bounds.lower < bounds.upper
    return (
        xp.isfinite(evaluation.value)
        & xp.isfinite(xp.where(free, evaluation.gradient, 0)).all()
        & xp.isfinite(restricted(evaluation.hessian, free)).all()
    )


def newton_target(x: AnyArray, evaluation: Evaluation, bounds: Bounds) -> tuple[AnyArray, AnyArray]:
    """The point that a concave quadratic model leads to within the bounds, and the decrement."""
    xp, (lower, upper), slope = namespace(x, evaluation.hessian), bounds, evaluation.gradient
    eps = xp.finfo(x.dtype).eps
    held = (lower >= upper) | ((x <= lower) & (slope <= 0)) | ((x >= upper) & (slope >= 0))
    free = ~held & _usable(evaluation, bounds)
    scale = curvature_scale(evaluation)
    slope = xp.where(free, slope * scale, 0)
    values, vectors = xp.linalg.eigh(
        restricted(-evaluation.hessian * scale[:, None] * scale[None, :], free)
    )
    if xp is np and values[0] > 1e-6:
        # The usual case, which on the host is worth a branch: concave, and no bound in the way.
        step = np.where(free, vectors @ (slope @ vectors / values), 0)
        if (np.clip(target := x + scale * step, lower, upper) == target).all():
            return target, slope @ step
    # Mirror the curvature that points the wrong way, and floor what is flat.
    curvature = (vectors * xp.maximum(xp.abs(values), eps**0.75)[None, :]) @ vectors.T
    # At a saddle the gradient shows no way out, so lean along the rising direction.
    rising = vectors[:, 0]
    along = rising @ slope
    at_saddle = (values[0] < -(eps**0.4)) & (slope @ slope < -1e-4 * values[0])
    push = xp.where(at_saddle, xp.where(along < 0, -1, 1) * xp.sqrt(xp.abs(values[0])), 0)
    slope = slope + push * rising

    def advance(walk: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Walk towards the model's maximum, and fix the first coordinate that meets a bound."""
        point, free, _ = walk
        remaining = xp.where(free, slope - curvature @ ((point - x) / scale), 0)
        step = xp.where(free, scale * xp.linalg.solve(restricted(curvature, free), remaining), 0)
        wall = xp.where(step > 0, upper, lower)
        room = xp.where(step == 0, xp.inf, (wall - point) / xp.where(step == 0, 1, step))
        length = xp.minimum(room.min(), 1)
        hit = room <= length
        return xp.where(hit, wall, point + length * step), free & ~hit, hit.any()

    walk = (x, free, xp.asarray(True))
    if xp is np:
        while walk[2]:
            walk = advance(walk)
    else:
        walk = jax.lax.while_loop(lambda walk: walk[2], advance, walk)
    target = xp.clip(walk[0], lower, upper)
    return target, xp.abs(slope @ ((target - x) / scale))


@dataclasses.dataclass(eq=False)
class BoundedNewton(IterativeSolver):
    """Maximizes `fun`. It has converged when the Newton decrement is below `threshold`."""

    fun: Callable[[AnyArray], Evaluation]
    bounds: Bounds
    threshold: AnyArray
    #: A step of one standard error may lose this much, as the gradient is not quite the value's.
    slack: float = 0.0
    maxiter: int = MAX_EVALUATIONS
    tol: float = 0.0
    implicit_diff: bool = False
    jit: bool = False
    unroll: bool = False

    def __post_init__(self) -> None:
        """jaxopt would jit `update`, which the host path must not and the traced one need not."""

    def init_state(self, init_params: AnyArray) -> NewtonState:
        """The first update evaluates the start, so a traced loop holds the kernel only once."""
        xp, nothing = namespace(init_params), Evaluation.of_nothing(init_params)
        one, unknown = (xp.full((), value, init_params.dtype) for value in (1, xp.inf))
        return NewtonState(
            xp.asarray(0), one, nothing, init_params, unknown, one, xp.asarray(False)
        )

    def update(self, params: AnyArray, state: NewtonState) -> OptStep:
        xp = namespace(params)
        eps = xp.finfo(params.dtype).eps
        partway = xp.clip(params + state.fraction * (state.target - params), *self.bounds)
        trial = xp.where(state.fraction == 1, state.target, partway)
        found, before = self.fun(trial), state.evaluation.value
        first = state.iter_num == 0
        noise = 64 * eps * (1 + xp.abs(before))
        wanted = 1e-4 * state.fraction * state.decrement - noise
        # Losses could add up to a cycle, so they are allowed only for a while.
        slack = self.slack * (state.iter_num < 30) if self.slack else 0
        wanted -= slack * state.fraction * xp.sqrt(xp.minimum(state.decrement, 1))
        accept = _usable(found, self.bounds) & (first | (found.value - before >= wanted))

        def choose(new: Any, old: Any) -> Any:
            return xp.where(accept, new, old)

        params = choose(trial, params)
        evaluation = Evaluation(*map(choose, found, state.evaluation))
        target, decrement = newton_target(params, evaluation, self.bounds)
        fraction = choose(xp.minimum(4 * state.fraction, 1), state.fraction / 4)
        # Rounding can put a floor under the decrement; a tiny one that no longer falls will do.
        at_floor = (decrement <= xp.maximum(1e-7, noise / 16)) & (decrement > state.decrement / 2)
        # Once the decrement plunges, the next step squares it, and needs no evaluation to show so.
        small = decrement <= xp.minimum(1e3 * self.threshold, 1e-7)
        plunging = small & (decrement < 1e-4 * state.decrement) & ~first
        stillborn = first & ~accept
        converged = ((decrement <= self.threshold) | at_floor | plunging) & ~stillborn
        # Under too coarse a quadrature the gradient disagrees with the value, and steps only creep.
        shortest = xp.where((self.slack > 0) & (state.iter_num > 30), 1e-4, 1e-12)
        error = xp.where(converged | stillborn | (fraction < shortest), 0, decrement)
        state = NewtonState(
            state.iter_num + 1, error, evaluation, target, decrement, fraction, converged
        )
        return OptStep(params, state)


class Solution(NamedTuple):
    x: AnyArray
    evaluation: Evaluation
    converged: AnyArray


def newton(
    fun: Callable[[np.ndarray], Evaluation],
    x: np.ndarray,
    bounds: Bounds,
    threshold: float,
    maxiter: int = MAX_EVALUATIONS,
    enough: Callable[[np.ndarray, NewtonState], bool] = lambda x, state: False,
    slack: float = 0.0,
) -> Solution:
    """Step the solver on the host. jaxopt's `run` would go through `jnp` and so compile.

    If `enough` stops it early, the result is the next step's target, and has not converged.
    """
    solver = BoundedNewton(fun, bounds, threshold, slack)
    with np.errstate(all="ignore"):
        state = solver.init_state(x)
        while state.error > 0 and state.iter_num < maxiter:
            if state.iter_num and enough(x, state):
                return Solution(state.target, state.evaluation, False)
            x, state = solver.update(x, state)
    # The last step is too small to be worth evaluating, but it lands exactly on any bound.
    if not state.converged:
        return Solution(x, state.evaluation, False)
    found, gain = state.evaluation, state.decrement / 2
    return Solution(
        state.target, found._replace(value=found.value + gain, loglik=found.loglik + gain), True
    )
