"""The search for a maximum from several starts, wholly inside jit and vmap.

It serves `fit_arrays` and the bootstrap. Traced code cannot skip a start, so one that is not needed
is given no evaluations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.marginal import marginal_derivatives
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.solvers.newton import BoundedNewton, NewtonState, Solution, decrement_threshold
from qcjax.solvers.search import SAME_MAXIMUM
from qcjax.solvers.with_gamma import stages_due


def _evaluate(model: Model, chunks: list[Chunk], x: Float[Array, "coordinates"]) -> Evaluation:
    def totals(chunk: Chunk) -> Float[Array, "sums"]:
        return marginal_derivatives(model, x, chunk).totals.flat()

    # A third axis makes a stack of chunks, which are taken in turn to bound the memory.
    parts = [jax.lax.map(totals, c).sum(axis=0) if c.y.ndim == 3 else totals(c) for c in chunks]
    return Evaluation.of(sum(parts[1:], parts[0]), model.size)


def traced_newton(
    model: Model,
    chunks: list[Chunk],
    x: Float[Array, "coordinates"],
    bounds: Bounds,
    threshold: Float[Array, ""],
    steps: Int[Array, ""],
) -> Solution:
    """Newton's method from `x`, for at most `steps` evaluations. With none, it costs nothing."""
    solver = BoundedNewton(lambda x: _evaluate(model, chunks, x), bounds, threshold, model.slack)

    def unfinished(now: tuple[Array, NewtonState]) -> Bool[Array, ""]:
        _, state = now
        return (state.error > 0) & (state.iter_num < steps)

    # jaxopt's own `run` would compile the kernel three times.
    x, state = jax.lax.while_loop(
        unfinished, lambda now: tuple(solver.update(*now)), (x, solver.init_state(x))
    )
    return Solution(jnp.where(state.converged, state.target, x), state.evaluation, state.converged)


def drained(information: Float[Array, "terms terms"], size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the information is singular, as it becomes under separation.

    Its least eigenvalue is judged against `size`, the trace of an information that is not.
    """
    return jnp.abs(jnp.linalg.eigvalsh(information)[0]) <= size * jnp.finfo(size.dtype).eps ** 0.7


class Candidates(NamedTuple):
    """Starting points, in the order in which they are to be tried."""

    points: Float[EitherArray, "starts coordinates"]
    #: The `with_gamma.Stage` of each, which decides whether it is tried. Stage 0 always is.
    stages: Int[EitherArray, "starts"]

    @staticmethod
    def of(by_stage: list[list[Any]], dtype: Any) -> "Candidates":
        """From a list of points for each stage."""
        return Candidates(
            points=jnp.stack([point for points in by_stage for point in points]).astype(dtype),
            stages=jnp.asarray([stage for stage, points in enumerate(by_stage) for _ in points]),
        )


def best_of(
    model: Model, chunks: list[Chunk], candidates: Candidates, bounds: Bounds, steps: int
) -> Solution:
    """The best maximum from those candidates whose stage is due when their turn comes.

    `steps` limits the evaluations from each. `with_gamma.try_further_starts` is the counterpart on
    the host, and says how the two differ.
    """
    rows = sum(jnp.sum(chunk.observed) for chunk in chunks)
    dtype = candidates.points.dtype
    threshold = decrement_threshold(rows, dtype)
    has_strength = bool(model.indices("scale", "root").size)

    def attempt(state: tuple[Solution, Array], candidate: Candidates) -> tuple[tuple, None]:
        best, several_maxima = state
        strength = model.strength(best.x) if has_strength else jnp.nan
        # Before the first search the value is -inf, which is no failure to converge.
        unconverged = ~best.converged & jnp.isfinite(best.evaluation.value)
        due = stages_due(model, strength, unconverged, several_maxima)[candidate.stages]
        allowed = jnp.where(due, steps, 0)
        found = traced_newton(model, chunks, candidate.points, bounds, threshold, allowed)

        gain = found.evaluation.value - best.evaluation.value
        rounding = 64 * jnp.finfo(dtype).eps * jnp.abs(found.evaluation.value)
        tie = jnp.maximum(SAME_MAXIMUM, rounding)
        # As on the host, the first result is always kept, and one that converged wins a tie.
        is_first = gain == jnp.inf
        better = is_first | (found.converged & (gain > jnp.where(unconverged, -tie, tie)))
        several_maxima |= found.converged & best.converged & (jnp.abs(gain) > tie)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return (best, several_maxima), None

    first = candidates.points[0]
    nothing = Solution(first, Evaluation.of_nothing(first), jnp.asarray(False))
    (best, _), _ = jax.lax.scan(attempt, (nothing, jnp.asarray(False)), candidates)
    return best
