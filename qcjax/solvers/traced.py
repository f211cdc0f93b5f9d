"""The search for a maximum, wholly inside jit and vmap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.marginal import marginal_derivatives
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.solvers.newton import BoundedNewton, NewtonState, Solution, decrement_threshold
from qcjax.solvers.search import SAME
from qcjax.solvers.start import strengths


def evaluate(model: Model, chunks: list[Chunk], x: Array) -> Evaluation:
    parts = [marginal_derivatives(model, x, chunk).totals.flat() for chunk in chunks]
    return Evaluation.of(sum(parts[1:], parts[0]), model.size)


def climb(
    model: Model, chunks: list[Chunk], x: Array, bounds: Bounds, threshold: Array, steps: Array
) -> Solution:
    """Newton from `x`, for at most `steps` evaluations. With none, it costs nothing."""
    solver = BoundedNewton(lambda x: evaluate(model, chunks, x), bounds, threshold, model.slack)

    def going(now: tuple[Array, NewtonState]) -> Array:
        return (now[1].error > 0) & (now[1].iter_num < steps)

    # A loop of our own, since `run` would compile the kernel three times.
    x, state = jax.lax.while_loop(
        going, lambda now: tuple(solver.update(*now)), (x, solver.init_state(x))
    )
    return Solution(jnp.where(state.converged, state.target, x), state.evaluation, state.converged)


def drained(information: Array, size: Array) -> Array:
    """Whether some direction has lost its information, as under separation."""
    return jnp.abs(jnp.linalg.eigvalsh(information)[0]) <= size * jnp.finfo(size.dtype).eps ** 0.7


class Candidates(NamedTuple):
    points: AnyArray
    #: 0: always tried. 1: if dependence is strong. 2: if it is very strong or maxima differ.
    #: 3: as 2, or if Gamma = 0.
    waves: AnyArray


def best_of(
    model: Model, chunks: list[Chunk], candidates: Candidates, bounds: Bounds, steps: int
) -> Solution:
    """The best maximum from the candidates that are needed, by the rules of `maximize`."""
    rows = sum(jnp.sum(chunk.observed) for chunk in chunks)
    dtype, scalable = candidates.points.dtype, bool(model.indices("scale", "root").size)
    threshold = decrement_threshold(rows, dtype)

    def attempt(state: tuple[Solution, Array], item: Candidates) -> tuple[tuple, None]:
        best, several = state
        strength = model.strength(best.x) if scalable else jnp.nan
        doubt = ~best.converged & jnp.isfinite(best.evaluation.value)
        again = several | doubt | (strength > strengths(model)[1])
        rules = [True, (strength > strengths(model)[0]) | again, again, again | (strength == 0)]
        allowed = jnp.where(jnp.stack(rules)[item.waves], steps, 0)
        found = climb(model, chunks, item.points, bounds, threshold, allowed)
        gain = found.evaluation.value - best.evaluation.value
        same = jnp.maximum(SAME, 64 * jnp.finfo(dtype).eps * jnp.abs(found.evaluation.value))
        better = (gain == jnp.inf) | (found.converged & (gain > jnp.where(doubt, -same, same)))
        several |= found.converged & best.converged & (jnp.abs(gain) > same)
        return (jax.tree.map(lambda *pair: jnp.where(better, *pair), found, best), several), None

    first = candidates.points[0]
    nothing = Solution(first, Evaluation.of_nothing(first), jnp.asarray(False))
    return jax.lax.scan(attempt, (nothing, jnp.asarray(False)), candidates)[0][0]
