"""The `Tails` of the families whose distribution function is an incomplete beta or gamma function.

In each family, the first partial moment is a multiple of that function's prefactor, and summation
or integration by parts gives the second. All have derivatives of any order, in either mode.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.families.elementwise import elementwise
from qcjax.families.incomplete import Side, incomplete_beta
from qcjax.families.moments import Tails


def _partial_moments(
    prefactor: Float[Array, "..."], first: Float[Array, "..."], second: Float[Array, "..."]
) -> list[Float[Array, "..."]]:
    """Minus the prefactor times each multiplier, which may be infinite where the prefactor is 0."""
    return [jnp.where(prefactor == 0, 0, -prefactor * factor) for factor in (first, second)]


@elementwise
def negative_binomial_tails(
    y: Float[Array, "..."], mu: Float[Array, "..."], alpha: Float[Array, "..."]
) -> Tails:
    """For a count with variance mu (1 + alpha mu). It is a Poisson count if alpha is 0."""
    inflation = 1 + alpha * mu
    p = 1 / inflation
    # P(Y <= y) is the incomplete beta function I_p(1 / alpha, y + 1), or its limit at alpha = 0.
    sides = Side(alpha, p, (y + 1) * p), Side(1 / (y + 1), alpha * mu * p, mu * p)
    lower, upper, prefactor = incomplete_beta(*sides, whole=(True, False))
    moments = _partial_moments(prefactor, jnp.sqrt(inflation / mu), (y - mu + inflation) / mu)
    return Tails(lower, upper, *moments)


@elementwise
def binomial_tails(
    y: Float[Array, "..."],
    trials: Float[Array, "..."],
    p: Float[Array, "..."],
    q: Float[Array, "..."],
) -> Tails:
    """For the successes in trials that succeed with probability p and fail with q = 1 - p."""
    # P(Y <= y) is the incomplete beta function I_q(failures, y + 1).
    failures, variance = trials - y, trials * p * q
    sides = Side(1 / failures, q, (y + 1) * q), Side(1 / (y + 1), p, failures * p)
    lower, upper, prefactor = incomplete_beta(*sides, whole=(True, True))
    second = ((y + 1) * q - failures * p) / variance
    return Tails(lower, upper, *_partial_moments(prefactor, 1 / jnp.sqrt(variance), second))


@elementwise
def gamma_tails(ratio: Float[Array, "..."], shape: Float[Array, "..."]) -> Tails:
    """For a gamma response, at `ratio` times its mean."""
    # The incomplete gamma function is the limit of I_x(shape, b) as b grows, with b x fixed.
    lower, upper, prefactor = incomplete_beta(Side(1 / shape, 0, shape * ratio), Side(0, 1, shape))
    moments = _partial_moments(prefactor, 1 / jnp.sqrt(shape), ratio - 1 + 1 / shape)
    return Tails(lower, upper, *moments)


@elementwise
def exponential_tails(ratio: Float[Array, "..."]) -> Tails:
    """For an exponential response, at `ratio` times its mean. It is smooth at 0 too."""
    upper = jnp.exp(-ratio)
    first, second = (jnp.where(upper == 0, 0, -upper * power) for power in (ratio, ratio * ratio))
    return Tails(-jnp.expm1(-ratio), upper, first, second)


@elementwise
def beta_tails(
    y: Float[Array, "..."], p: Float[Array, "..."], q: Float[Array, "..."], phi: Float[Array, "..."]
) -> Tails:
    """For a beta response with mean p = 1 - q and precision phi."""
    lower, upper, prefactor = incomplete_beta(
        Side(1 / (phi * p), y, phi * q * y), Side(1 / (phi * q), 1 - y, phi * p * (1 - y))
    )
    first, second = jnp.sqrt((1 + phi) / (p * q)) / phi, (y - p + (q - p) / phi) / (p * q)
    return Tails(lower, upper, *_partial_moments(prefactor, first, second))
