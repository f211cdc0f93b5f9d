"""Each group's own first and second derivatives of the objective, along given directions."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.distribution.quadrature import loadings_of, moved
from qcjax.likelihood.derivatives import group_values
from qcjax.likelihood.marginal import Nodes, keeps_groups_apart, marginal_derivatives
from qcjax.likelihood.model import Chunk, Model

Point = Float[Array, "coordinates"]
Directions = Float[Array, "directions coordinates"]


def _along(
    function: Callable[[Point], Float[Array, "groups"]], x: Point, a: Directions, b: Directions
) -> Float[Array, "3 directions groups"]:
    """A function's derivative along each a; that along each b; and the second along both."""
    # Under `jit` the model's Python code is traced only once, for all of these derivatives.
    function = jax.jit(function)

    def one(a: Point, b: Point) -> Array:
        (_, by_a), (by_b, by_both) = jax.jvp(lambda x: jax.jvp(function, (x,), (a,)), (x,), (b,))
        return jnp.stack([by_a, by_b, by_both])

    return jax.vmap(one, out_axes=1)(a, b)


def _over_effects(
    model: Model, x: Point, chunk: Chunk, a: Directions, b: Directions
) -> Float[Array, "2 directions groups"]:
    """By Louis's identities, as in `marginal.py`.

    Differentiating the whole integral would give the same, but takes several times as long to
    trace, since it goes through the search for the mode.
    """
    nodes = Nodes(model, x, chunk)
    values, (mode, _, drift) = nodes.values(), nodes.integral.placement
    unweighted, at_mode = chunk._replace(weights=None), nodes.eta(mode)

    def add(number: Array, sums: Array) -> Array:
        node, log_weight = nodes.integral.node(number)

        def log_joint(x: Point) -> Float[Array, "groups"]:
            eta = chunk.predictor(model.split(x)[0])
            loadings = loadings_of(model.effects_at(x).factor, chunk.effects)
            change = jnp.where(chunk.observed, moved(eta, loadings, mode) - at_mode, 0)
            v = node + jnp.sum(drift * change[None], axis=1)
            given = group_values(nodes.model, x, unweighted, moved(eta, loadings, v))
            return given - jnp.sum(v * v, axis=0) / 2

        by_a, by_b, by_both = _along(log_joint, x, a, b)
        probability = jnp.exp(nodes.log_density(node) + log_weight - values)
        return sums + probability * jnp.stack([by_a, by_b, by_both + by_a * by_b])

    zeros = jnp.zeros((3, len(a), values.size))
    by_a, by_b, second = jax.lax.fori_loop(0, nodes.integral.size, add, zeros)
    found = jnp.stack([by_a, second - by_a * by_b])
    return found if chunk.weights is None else found * chunk.weights


def directional_derivatives(
    model: Model, x: Point, chunk: Chunk, a: Directions, b: Directions
) -> Float[Array, "2 directions groups"]:
    """Each group's a's and a'H b, for its score s and Hessian H, and each pair of directions."""
    if keeps_groups_apart(model):
        return cast(Array, marginal_derivatives(model, x, chunk, jnp.stack([a, b])).directional)
    if model.random is not None:
        return _over_effects(model, x, chunk, a, b)
    return _along(lambda x: group_values(model, x, chunk), x, a, b)[::2]
