"""The regularized incomplete beta function I_x(a, b), and its limit, the incomplete gamma.

These give the distribution functions of the binomial, count, gamma and beta families. JAX's own
versions stop after a fixed number of terms, and in float32 they lose every digit by a mean of 1e5.
This one keeps its relative accuracy in both tails at any size.

The function is a prefactor x^a (1 - x)^b / B(a, b), divided by a continued fraction (DiDonato and
Morris, 1992). The prefactor is computed from Stirling's errors and deviances, as Loader (2000) does
for binomial probabilities. Throughout, `gap` is a - (a + b) x.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.families.series import horner, stirling_remainder

_MOST_TERMS, _SWITCH = 100_000, math.pi / 1000


class Side(NamedTuple):
    """The arguments of I_x(a, b), in a form that stays finite as a or b grows without limit."""

    #: 1 / a
    inverse: Float[EitherArray, "..."]
    x: Float[EitherArray, "..."]
    #: b x
    product: Float[EitherArray, "..."]


def _stirling_error(inverse: Float[Array, "..."]) -> Float[Array, "..."]:
    """lgamma(a) minus Stirling's approximation, for any positive a = 1 / `inverse`."""
    large = inverse < 1 / 8
    a = 1 / jnp.where(large, 1, inverse)
    direct = gammaln(a) - (a - 0.5) * jnp.log(a) + a - math.log(2 * math.pi) / 2
    return jnp.where(large, stirling_remainder(inverse), direct)


def _deviance(side: Side, gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """a log(a / m) + m - a, where m = a - gap. Near m = a, a series avoids cancellation."""
    u = gap * side.inverse
    near = jnp.abs(u) < 0.1
    series = gap * u * horner(tuple(1 / k for k in range(2, 18)), u)
    direct = -(jnp.log(side.x + side.inverse * side.product) + u) / jnp.where(near, 1, side.inverse)
    return jnp.where(near, series, direct)


def _continued_fraction(
    side: Side, gap: Float[Array, "..."], whole: Bool[Array, "..."]
) -> Float[Array, "..."]:
    """The prefactor divided by I_x(a, b), as the even part of its continued fraction.

    It is evaluated by the method of Lentz (1976), and is NaN where that has not converged. `whole`
    is true where b is a whole number in which no derivative is taken.
    """
    alpha, x, bx = side
    # The margin below the precision is for the derivatives, which converge a little later.
    tolerance = jnp.finfo(gap.dtype).eps / 16

    def partials(m: Array) -> tuple[Array, Array, Array]:
        """The m'th partial numerator and denominator, and the size that the numerator counts as."""
        fall, back = bx - m * x, 1 / (1 + (2 * m - 1) * alpha)
        factor = m * (1 + (m - 1) * alpha) * back * (x + alpha * (bx + (m - 1) * x)) * back
        rise = (1 + m * alpha) / (1 + (2 * m + 1) * alpha) * (gap + 1 + m * (2 - x))
        # The fraction ends at m = b if b is a whole number, but its derivative in b does not. So
        # in judging convergence, b - m counts as at least 1 in size.
        size = factor * jnp.maximum(jnp.abs(fall), jnp.where(whole, 0, x))
        return factor * fall, m + m * alpha * fall * back + rise, size

    def term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `above` and `below` are Lentz's ratios of the successive convergents' numerators and
        # denominators, and `change` is the relative size of the last term's effect.
        m, value, above, below, change = state
        top, bottom, size = partials(m)
        below, unconverged = 1 / (bottom + top * below), change > tolerance
        change = jnp.where(unconverged, change * jnp.abs(size * below / above), 0)
        above = bottom + top / above
        value = jnp.where(unconverged, value * above * below, value)
        return m + 1, value, above, below, jax.lax.stop_gradient(change)

    # The leading term can be 0 where the two sides meet. Lentz's method would divide by it and
    # lose the derivatives, so the method starts at the next term.
    leading, one = (gap + 1) / (1 + alpha), jnp.ones((), gap.dtype)
    top, bottom, size = partials(one)
    change = jax.lax.stop_gradient(jnp.abs(size / (leading * bottom + top)))
    _, rest, _, _, change = jax.lax.while_loop(
        lambda state: (state[-1] > tolerance).any() & (state[0] < _MOST_TERMS),
        term,
        (2 * one, bottom, bottom, jnp.zeros_like(bottom), change),
    )
    return jnp.where(change > tolerance, jnp.nan, leading + top / rest)


def incomplete_beta(
    one: Side, other: Side, whole: tuple[bool, bool] = (False, False)
) -> tuple[Float[Array, "..."], Float[Array, "..."], Float[Array, "..."]]:
    """I_x(a, b), its complement 1 - I_x(a, b), and the prefactor x^a (1 - x)^b / B(a, b).

    `one` holds the arguments of I_x(a, b), and `other` those of the complement, I_(1-x)(b, a). The
    caller gives both, since it can compute each without cancellation. `whole` says of b and of a
    whether it is a count, in which no derivative is taken; that saves terms.

    It has forward derivatives only. `elementwise` makes reverse ones from those.
    """
    dtype = jnp.result_type(*one, *other)
    parts = jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in (*one, *other)))
    one, other = Side(*parts[:3]), Side(*parts[3:])
    gap, both = other.product - one.product, one.inverse + other.inverse
    prefactor = jnp.exp(
        _stirling_error(one.inverse * other.inverse / both)
        - _stirling_error(one.inverse)
        - _stirling_error(other.inverse)
        - _deviance(one, gap)
        - _deviance(other, -gap)
    ) / jnp.sqrt(2 * math.pi * both)
    # The fraction converges fast for x < (a + 1) / (a + b + 2). Elsewhere, the complement's does.
    # XLA may repeat this test in several places and round each differently, which would mix the two
    # sides. So the threshold is moved off 0, where round arguments land, and the result is held.
    below = jax.lax.optimization_barrier(gap + other.x - one.x > _SWITCH)
    side = Side(*(jnp.where(below, *pair) for pair in zip(one, other, strict=True)))
    fraction = _continued_fraction(side, jnp.where(below, gap, -gap), jnp.where(below, *whole))
    # Where the prefactor underflows, its derivatives could be 0 times infinity.
    tail, prefactor = (jnp.where(prefactor == 0, 0, v) for v in (prefactor / fraction, prefactor))
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail), prefactor
