"""Functions of the negative binomial that stay smooth down to zero dispersion."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, special

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# From this argument on, the six terms above are right to 1e-14.
_DIRECT_TERMS = 8


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def stirling_remainder(inverse: Array) -> Array:
    """lgamma(a) less Stirling's formula, for a = 1 / inverse of 8 or more."""
    return inverse * horner(_STIRLING, inverse * inverse)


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
    head = sum(jnp.where(y > k, jnp.log1p(k * alpha), 0) for k in range(1, _DIRECT_TERMS))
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
