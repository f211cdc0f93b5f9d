"""Building blocks that several of the built-in families use."""

import abc

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Family
from qcjax.families.incomplete import Side, incomplete_beta
from qcjax.families.moments import Tails


class SplitFamily(Family):
    """A family whose log density is written as `log_kernel` plus `log_constant`.

    The constant holds no parameter, so a fit need not evaluate it at every step. The sum is minus
    infinity outside the support, and NaN for a missing response.
    """

    @abc.abstractmethod
    def log_kernel(
        self, y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> Float[Array, "..."]: ...

    def log_prob(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        y = jnp.asarray(y, jnp.result_type(eta, 0.0))
        inside = self.contains(y)
        safe = jnp.where(inside, y, self.typical)
        value = self.log_kernel(safe, eta) + self.log_constant(safe)
        return jnp.where(inside, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))


def count_tails(
    y: Float[Array, "..."],
    mu: Float[Array, "..."],
    dispersion: Float[EitherArray, "..."],
    one: Side,
    other: Side,
) -> Tails:
    """The `Tails` of a count with variance mu (1 + dispersion * mu).

    The dispersion is 0 for the Poisson, 1 / r for the negative binomial and -1 / trials for the
    binomial. Each has an incomplete beta function, or a limit of one, as its distribution function;
    `one` and `other` are its arguments, as in `incomplete_beta`.
    """
    lower, upper, prefactor = incomplete_beta(one, other)
    inflation = 1 + dispersion * mu
    variance = mu * inflation
    # The sum of (k - mu) f(k) over k <= y telescopes to a multiple of the incomplete beta
    # function's prefactor. Summation by parts then gives the second partial moment.
    prefactor = prefactor * jnp.where(dispersion >= 0, inflation, 1)
    return Tails(
        lower, upper, -prefactor / jnp.sqrt(variance), -prefactor * (y - mu + inflation) / variance
    )


def is_count(y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
    """Whether each value is a finite whole number, 0 or more."""
    xp = namespace(y)
    return (y >= 0) & (y == xp.floor(y)) & xp.isfinite(y)
