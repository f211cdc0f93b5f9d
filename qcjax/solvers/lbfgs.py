"""jaxopt's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), compiled together with the objective.

This is `solver="lbfgs"`. It needs only gradients.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.likelihood.marginal import value_and_gradient
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import fetch
from qcjax.solvers.library import LBFGSB
from qcjax.solvers.newton import Point, curvature_scale
from qcjax.solvers.objective import Objective

# The loss at a point outside the domain. The line search backs away from a large loss, but it
# would not from a NaN.
_OUTSIDE_DOMAIN = 1e30


def _search(
    model: Model,
    x: Float[Array, "coordinates"],
    scale: Float[Array, "coordinates"],
    bounds: Bounds,
    *batches: Batch,
) -> Float[Array, "coordinates"]:
    """The whole search as one kernel. Its unknown is the step from `x`, in units of `scale`."""
    # Batches of one shape are stacked and looped over, so that each shape is compiled only once.
    buckets: dict[tuple[int, ...], list[Batch]] = {}
    for batch in batches:
        buckets.setdefault(batch.chunks.y.shape, []).append(batch)
    stacks = [jax.tree.map(lambda *parts: jnp.stack(parts), *same) for same in buckets.values()]

    def point(step: Array) -> Array:
        return jnp.clip(x + scale * step, *bounds)

    def loss(step: Array) -> tuple[Array, Array]:
        def one(chunk: Chunk) -> tuple[Array, Array]:
            return value_and_gradient(model, point(step), chunk)

        parts = [jax.lax.map(functools.partial(sum_over_chunks, one), stack) for stack in stacks]
        value = sum(values.sum() for values, _ in parts)
        gradient = sum(gradients.sum(axis=(0, 1)) for _, gradients in parts)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return jnp.where(finite, -value, _OUTSIDE_DOMAIN), jnp.where(finite, -scale * gradient, 0)

    solver = LBFGSB(
        loss,
        value_and_grad=True,
        maxiter=500,
        tol=1e-5,
        implicit_diff=False,
        linesearch="backtracking",
        stop_if_linesearch_fails=True,
    )
    box = ((bounds.lower - x) / scale, (bounds.upper - x) / scale)
    start = jnp.zeros_like(x)
    # jaxopt's own `run` would compile the update twice.
    step, _ = jax.lax.while_loop(
        lambda now: (
            (now[1].error > solver.tol)
            & (now[1].iter_num < solver.maxiter)
            & ~now[1].failed_linesearch
        ),
        lambda now: tuple(solver.update(*now, bounds=box)),
        (start, solver.init_state(start, bounds=box)),
    )
    return point(step)


def lbfgs(objective: Objective, x: Point, bounds: Bounds) -> Point:
    """A point near a maximum, or `x` if none is better. The caller finishes with Newton."""
    start = objective(x)
    point = objective.widened(x)
    wide_bounds = Bounds(*map(objective.widened, bounds))
    scale = np.ones(point.size)
    scale[objective.places] = curvature_scale(start)
    found = fetch(_search, objective.wide_model, point, scale, wide_bounds, *objective.batches)
    found = found[objective.places]
    return found if objective(found).value >= start.value else x
