"""Special functions in forms that stay smooth at their limits, or that a CPU vectorizes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, special

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# From this argument on, the six terms above are right to 1e-14.
_DIRECT_TERMS = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@horner.defjvp
def _horner_jvp(coefficients: tuple[float, ...], x: tuple[Array], change: tuple[Array]) -> Any:
    """Another polynomial. Step by step, each order of derivative would triple the operations."""
    lower = tuple(k * value for k, value in enumerate(coefficients))[1:]
    slope = horner(lower, *x) if len(lower) > 1 else coefficients[1]
    return horner(coefficients, *x), slope * change[0]


def stirling_remainder(inverse: Array) -> Array:
    """lgamma(a) less Stirling's formula, for a = 1 / inverse of 8 or more."""
    return inverse * horner(_STIRLING, inverse * inverse)


@jax.custom_jvp
def log1p_of_share(u: Array) -> Array:
    """log(1 + u) for u from 0 to 1. XLA's own takes a CPU five times as long, one at a time."""
    t = u / (2 + u)
    return 2 * t * horner(tuple(1 / k for k in range(1, 35, 2)), t * t)


log1p_of_share.defjvps(lambda change, _, u: change / (1 + u))


def log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z for z >= 0. Near 0 the quotient's derivatives cancel, so use its series."""
    small = z < (0.004 if jnp.result_type(z) == jnp.float64 else 0.1)
    series = horner(tuple((-1) ** k / (k + 1) for k in range(8)), jnp.where(small, z, 0))
    return jnp.where(small, series, jnp.log1p(z) * (1 / jnp.where(small, 1, z)))


def log_rising(y: Array, alpha: Array) -> Array:
    """The sum of log(1 + k alpha) over k < y.

    It equals lgamma(y + r) - lgamma(r) - y log(r) with r = 1 / alpha, a form that is slow and
    loses its digits as r grows. Here the first terms are summed and Stirling gives the rest.
    """
    k = jnp.arange(1, _DIRECT_TERMS, dtype=jnp.result_type(y, alpha))
    k = k.reshape(-1, *[1] * max(jnp.ndim(y), jnp.ndim(alpha)))
    y_row, alpha_row = (jnp.expand_dims(v, range(k.ndim - jnp.ndim(v))) for v in (y, alpha))
    head = jnp.sum(jnp.where(y_row > k, jnp.log1p(k * alpha_row), 0), axis=0)
    rest = jnp.maximum(y - _DIRECT_TERMS, 0)
    step = alpha / (1 + _DIRECT_TERMS * alpha)
    z = rest * step
    end = step * (1 / (1 + z))
    correction = stirling_remainder(end) - stirling_remainder(step)
    tail = (rest - 0.5) * jnp.log1p(z) + rest * (log1p_ratio(z) - 1) + correction
    return head + rest * jnp.log1p(_DIRECT_TERMS * alpha) + tail


def log_factorial(y: AnyArray) -> AnyArray:
    """log(y!), looked up on the host when counts repeat."""
    gammaln = special(y).gammaln
    if isinstance(y, np.ndarray) and y.size and (largest := y.max()) < y.size:
        return gammaln(np.arange(1, largest + 2))[y.astype(np.intp)]
    return gammaln(y + 1)
