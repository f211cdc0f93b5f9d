"""The normal distribution's functions, in forms whose derivatives are cheap and accurate."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from qcjax.families.elementwise import elementwise

#: An end of an interval that stands for infinity. A true infinity would spoil derivatives.
OPEN = 1e9
# The normal distribution has no mass, to machine precision, this far beyond a point in its tail.
_BEYOND = 40
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
barrier = jax.lax.optimization_barrier


def density(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(-z * z / 2) / _ROOT_TWO_PI


# These functions are computed by long polynomials. Each has its derivative declared, so that
# autodiff does not go through the polynomials, and a barrier, so that XLA does not copy them into
# every loop that uses the result.


@jax.custom_jvp
def cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The distribution function. It keeps its relative accuracy in the lower tail."""
    return barrier(jax.lax.erfc(-barrier(z) * math.sqrt(0.5)) / 2)


@cdf.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return cdf(*primals), tangents[0] * barrier(density(*primals))


def _log_cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of `cdf`, by the series for Mills's ratio where that would be too small."""
    limit = -15.0 if z.dtype == jnp.float64 else -7.0
    near, far = jnp.where(z < limit, limit, z), jnp.where(z < limit, z, limit)
    s = 1 / (far * far)
    series = 1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))
    tail = jnp.log(series / (-far * _ROOT_TWO_PI)) - far * far / 2
    return barrier(jnp.where(z < limit, tail, jnp.log(cdf(near))))


@jax.custom_jvp
def inverse_cdf(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return barrier(ndtri(barrier(p)))


@inverse_cdf.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = inverse_cdf(*primals)
    return z, tangents[0] * barrier(_ROOT_TWO_PI * jnp.exp(z * z / 2))


def in_lower_half(
    lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> tuple[Array, Array, Array]:
    """An interval, reflected if most of it is above 0, since `cdf` keeps its digits below.

    Returns the two ends, with any that is `OPEN` brought near, and whether they were reflected.
    """
    reflected = lower + upper > 0
    lower, upper = jnp.where(reflected, -upper, lower), jnp.where(reflected, -lower, upper)
    least = jnp.where(upper < 0, upper, 0) - _BEYOND
    return jnp.maximum(lower, least), jnp.minimum(upper, _BEYOND), reflected


@elementwise
def log_interval(
    lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The log probability of an interval, however far out it lies."""
    below, above = _log_cdf(jnp.stack(in_lower_half(lower, upper)[:2]))
    return above + jnp.log(-jnp.expm1(below - above))
