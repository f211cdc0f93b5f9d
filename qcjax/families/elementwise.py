"""Derivatives of any order, in forward or reverse mode, for elementwise functions with loops."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

_Result = TypeVar("_Result")


def elementwise(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Give reverse derivatives to a function that works on each element of its arguments alone.

    JAX can differentiate a loop of unknown length in forward mode only. For an elementwise function
    that is enough, since one forward pass for each argument finds all the partial derivatives, and
    reverse mode then only multiplies by them. Forward mode also ignores a NaN in the branch that a
    `where` does not take, which reverse mode does not.

    The function receives its arguments broadcast to one shape and type. It must take every traced
    value as an argument, and return arrays of that shape.
    """
    differentiable = _with_rule(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> _Result:
        dtype = jnp.result_type(*arguments, 0.0)
        return differentiable(*jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in arguments)))

    return call


def _with_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with a rule that is linear in the tangents, and has such a rule in its turn."""

    @functools.cache
    def with_partials(moving: tuple[int, ...]) -> Callable[..., Any]:
        return _with_rule(functools.partial(_value_and_partials, function, moving))

    def rule(arguments: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = tuple(k for k, c in enumerate(changes) if not isinstance(c, SymbolicZero))
        # Without a barrier, XLA would compute the partials again for each direction of change.
        value, partials = jax.lax.optimization_barrier(with_partials(moving)(*arguments))

        def total(*slopes: Array) -> Any:
            return sum(slope * changes[k] for slope, k in zip(slopes, moving, strict=True))

        return value, jax.tree.map(total, *partials)

    ruled = jax.custom_jvp(jax.jit(function))
    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


def _value_and_partials(
    function: Callable[..., Any], moving: tuple[int, ...], *arguments: Array
) -> tuple[Any, list[Any]]:
    """The value, and its partial derivative in each argument whose position is in `moving`."""
    point = tuple(arguments[k] for k in moving)

    def restricted(*moved: Array) -> Any:
        given = dict(zip(moving, moved, strict=True))
        return function(*(given.get(k, argument) for k, argument in enumerate(arguments)))

    def along(direction: Array) -> Any:
        steps = tuple(jnp.zeros_like(x) + step for x, step in zip(point, direction, strict=True))
        return jax.jvp(restricted, point, steps)

    # The directions share one loop, so that the compiled code does not grow with their number.
    directions = jnp.eye(len(moving), dtype=arguments[0].dtype)
    value, stacked = jax.vmap(along, out_axes=(None, 0))(directions)
    return value, [jax.tree.map(lambda leaf, k=k: leaf[k], stacked) for k in range(len(moving))]
