"""The incomplete beta function with its gamma limits, which gives the tails of eight bases.

JAX's own functions stop after a fixed number of terms, and in float32 they lose every digit by
a mean of 1e5. This one holds its relative accuracy in both tails at any size.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from qcjax.arrays import AnyArray
from qcjax.families.series import horner, stirling_remainder

_MOST_TERMS = 100_000


class Side(NamedTuple):
    """One side of I_x(a, b), in terms that stay finite as a or b grows without limit."""

    #: 1 / a
    inverse: AnyArray
    x: AnyArray
    #: b x
    product: AnyArray


def _stirling_error(inverse: Array) -> Array:
    """lgamma(a) less Stirling's formula, at a = 1 / inverse."""
    large = inverse < 1 / 8
    a = 1 / jnp.where(large, 1, inverse)
    direct = gammaln(a) - (a - 0.5) * jnp.log(a) + a - math.log(2 * math.pi) / 2
    return jnp.where(large, stirling_remainder(inverse), direct)


def _deviance(side: Side, gap: Array) -> Array:
    """a log(a / m) + m - a, where m = a - gap, without cancellation."""
    u = gap * side.inverse
    near = jnp.abs(u) < 0.1
    series = gap * u * horner(tuple(1 / k for k in range(2, 18)), u)
    direct = -(jnp.log(side.x + side.inverse * side.product) + u) / jnp.where(near, 1, side.inverse)
    return jnp.where(near, series, direct)


def _fraction(side: Side, gap: Array) -> Array:
    """The even continued fraction of x^a (1 - x)^b / (B(a, b) I_x(a, b)), by Lentz's method."""
    (alpha, x, bx), precision = side, jnp.finfo(gap.dtype)

    def term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, value, above, below, going = state
        fall, back = bx - m * x, 1 / (1 + (2 * m - 1) * alpha)
        top = m * (1 + (m - 1) * alpha) * back * (x + alpha * (bx + (m - 1) * x)) * back * fall
        rise = (1 + m * alpha) / (1 + (2 * m + 1) * alpha) * (gap + 1 + m * (2 - x))
        bottom = m + m * alpha * fall * back + rise
        above, below = bottom + top / above, 1 / (bottom + top * below)
        value = jnp.where(going, value * above * below, value)
        return m + 1, value, above, below, going & (jnp.abs(above * below - 1) > 2 * precision.eps)

    first = jnp.maximum((gap + 1) / (1 + alpha), precision.eps**2)
    start = (jnp.ones((), gap.dtype), first, first, jnp.zeros_like(first), jnp.isfinite(first))
    *_, value, _, _, going = jax.lax.while_loop(
        lambda state: state[-1].any() & (state[0] < _MOST_TERMS), term, start
    )
    return jnp.where(going, jnp.nan, value)


def incomplete_beta(one: Side, other: Side) -> tuple[Array, Array, Array]:
    """I_x(a, b), its complement, and x^a (1 - x)^b / B(a, b). `other` describes I_(1-x)(b, a)."""
    dtype = jnp.result_type(*one, *other)
    parts = jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in (*one, *other)))
    one, other = Side(*parts[:3]), Side(*parts[3:])
    gap, both = other.product - one.product, one.inverse + other.inverse
    front = jnp.exp(
        _stirling_error(one.inverse * other.inverse / both)
        - _stirling_error(one.inverse)
        - _stirling_error(other.inverse)
        - _deviance(one, gap)
        - _deviance(other, -gap)
    ) / jnp.sqrt(2 * math.pi * both)
    below = gap + other.x - one.x > 0
    side = Side(*(jnp.where(below, *pair) for pair in zip(one, other, strict=True)))
    tail = jnp.where(front == 0, 0, front / _fraction(side, jnp.where(below, gap, -gap)))
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail), front
