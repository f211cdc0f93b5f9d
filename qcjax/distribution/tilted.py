"""One component of a quasi-copula: a base density times a quadratic in its residual.

Every univariate margin and conditional of the model has this form, which is called a polynomially
tilted density. Its moments follow from the base's first four, and its distribution function from
the base's partial moments. Everything here works elementwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Family


class Moments(NamedTuple):
    mean: Float[EitherArray, "*shape"]
    variance: Float[EitherArray, "*shape"]


class Tilt(NamedTuple):
    """The coefficients of the density f(y) (1 + linear r + square (r^2 - 1)).

    The standardized residual r has mean 0 and variance 1 under f, so the density sums to 1.
    """

    linear: Float[EitherArray, "*shape"]
    square: Float[EitherArray, "*shape"]

    @staticmethod
    def of(
        linear: Float[EitherArray, "*shape"],
        diagonal: Float[EitherArray, "*shape"],
        total: Float[EitherArray, "*shape"],
    ) -> "Tilt":
        """The tilt whose polynomial is (constant + linear r + diagonal r^2 / 2) / total."""
        total = jnp.where(total > 0, total, 1)
        return Tilt(linear / total, diagonal / (2 * total))

    def weight(self, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The ratio of the tilted density to the base density, at the residual `r`."""
        return 1 - self.square + r * (self.linear + self.square * r)

    def moments(
        self, skewness: Float[EitherArray, "*shape"], kurtosis: Float[EitherArray, "*shape"]
    ) -> Moments:
        """The mean and variance of the residual r, from the base's skewness and kurtosis."""
        # Without a square term the kurtosis plays no part, and may be infinite.
        xp = namespace(self.square, kurtosis)
        kurtosis = xp.where(xp.isinf(kurtosis) & (self.square == 0), 0, kurtosis)
        mean = self.linear + self.square * skewness
        return Moments(mean, 1 + self.linear * skewness + self.square * (kurtosis - 1) - mean**2)


def residual_moments(family: Family, eta: Float[EitherArray, "*shape"], tilt: Tilt) -> Moments:
    """The mean and variance of the standardized residual under the tilt."""
    return tilt.moments(family.skewness_at(eta), family.kurtosis_at(eta))


def response_moments(family: Family, eta: Float[EitherArray, "*shape"], tilt: Tilt) -> Moments:
    """The mean and variance of the response under the tilt."""
    mu = family.mean(eta)
    variance, residual = family.variance_at(eta), residual_moments(family, eta, tilt)
    return Moments(mu + jnp.sqrt(variance) * residual.mean, variance * residual.variance)


def standardized(
    family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    factor, exponent = family.residual(y, eta)
    return factor * jnp.exp(exponent)


def tails(
    family: Family, eta: Float[Array, "*shape"], tilt: Tilt, y: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """P(Y <= y) and P(Y > y) at any real `y`, each accurate when it is small."""
    y = jnp.floor(y) if family.discrete else y
    lowest, highest = family.support_range()
    below = (y < lowest) if family.discrete or family.has_atom else (y <= lowest)
    above, inner = y >= highest, lowest if family.discrete else family.typical
    base = family.tails(jnp.where(below | above, inner, y), eta)
    moved = jnp.where(base.first == 0, 0, tilt.linear * base.first + tilt.square * base.second)
    lower, upper = jnp.clip(base.lower + moved, 0, 1), jnp.clip(base.upper - moved, 0, 1)
    return jnp.where(below | above, above, lower), jnp.where(below | above, below, upper)
