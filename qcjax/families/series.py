"""Special functions, rewritten to stay smooth at their limits or to run faster on a CPU.

The longer ones are under `jit`, so that JAX traces each, and each of its derivatives, only once for
all the places in which kernels use it. That shortens a first fit.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, special

# The coefficients of 1 / a, 1 / a^3 and so on in Stirling's series for lgamma(a).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# The series is accurate to 1e-14 from this argument on, so terms below it are summed directly.
_DIRECT_TERMS = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def horner(coefficients: tuple[float, ...], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """A polynomial by Horner's rule. The coefficients begin with the constant term."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@horner.defjvp
def _horner_jvp(
    coefficients: tuple[float, ...],
    x: tuple[Float[Array, "..."]],
    change: tuple[Float[Array, "..."]],
) -> Any:
    """The derivative as another polynomial, to keep the compiled code small.

    Differentiating Horner's rule step by step would triple the operations with each order.
    """
    lower = tuple(k * value for k, value in enumerate(coefficients))[1:]
    slope = horner(lower, *x) if len(lower) > 1 else coefficients[1]
    return horner(coefficients, *x), slope * change[0]


def stirling_remainder(inverse: Float[Array, "..."]) -> Float[Array, "..."]:
    """lgamma(a) minus Stirling's approximation, where a = 1 / `inverse` is 8 or more."""
    return inverse * horner(_STIRLING, inverse * inverse)


@jax.custom_jvp
@jax.jit
def log1p_of_share(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + u) for u from 0 to 1, by the series of 2 artanh(u / (2 + u)).

    A CPU can vectorize this polynomial. XLA's own `log1p` takes five times as long there.
    """
    t = u / (2 + u)
    return 2 * t * horner(tuple(1 / k for k in range(1, 35, 2)), t * t)


log1p_of_share.defjvps(lambda change, _, u: change / (1 + u))


@jax.jit
def log1p_ratio(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + z) / z for z >= 0.

    Near 0 the derivatives of the quotient lose their digits, so its Taylor series is used there.
    """
    small = z < (0.004 if jnp.result_type(z) == jnp.float64 else 0.1)
    series = horner(tuple((-1) ** k / (k + 1) for k in range(8)), jnp.where(small, z, 0))
    return jnp.where(small, series, jnp.log1p(z) * (1 / jnp.where(small, 1, z)))


@jax.jit
def log_rising(y: Float[Array, "..."], alpha: Float[Array, "..."]) -> Float[Array, "..."]:
    """The sum of log(1 + k alpha) over k = 0, ..., y - 1: the log of a scaled rising factorial.

    It equals lgamma(y + r) - lgamma(r) - y log(r) with r = 1 / alpha, but that form is slow and
    loses its digits as r grows. Here the first terms are summed directly, and Stirling's series
    gives the rest.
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


def log_factorial(y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
    """log(y!). For a NumPy array with more entries than its largest count, a table is faster."""
    gammaln = special(y).gammaln
    if isinstance(y, np.ndarray) and y.size and (largest := y.max()) < y.size:
        return gammaln(np.arange(1, largest + 2))[y.astype(np.intp)]
    return gammaln(y + 1)
