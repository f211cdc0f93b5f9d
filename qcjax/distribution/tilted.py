"""One component of a quasi-copula: a base density times a quadratic in its residual.

Every univariate marginal and conditional has this form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.families.base import Family


class Moments(NamedTuple):
    mean: AnyArray
    variance: AnyArray


class Tilt(NamedTuple):
    """The density is f(y) (1 + linear r + square (r^2 - 1))."""

    linear: AnyArray
    square: AnyArray

    @staticmethod
    def of(linear: AnyArray, diagonal: AnyArray, total: AnyArray) -> "Tilt":
        """From the terms b r + gamma r^2 / 2 and the normalizing constant."""
        total = jnp.where(total > 0, total, 1)
        return Tilt(linear / total, diagonal / (2 * total))

    def weight(self, r: Array) -> Array:
        return 1 - self.square + r * (self.linear + self.square * r)

    def moments(self, skewness: AnyArray, kurtosis: AnyArray) -> Moments:
        """Those of r, from those of the base."""
        mean = self.linear + self.square * skewness
        return Moments(mean, 1 + self.linear * skewness + self.square * (kurtosis - 1) - mean**2)


def residual_moments(family: Family, eta: AnyArray, tilt: Tilt) -> Moments:
    return tilt.moments(family.skewness_at(eta), family.kurtosis_at(eta))


def response_moments(family: Family, eta: AnyArray, tilt: Tilt) -> Moments:
    mu = family.mean(eta)
    variance, residual = family.variance_at(eta), residual_moments(family, eta, tilt)
    return Moments(mu + jnp.sqrt(variance) * residual.mean, variance * residual.variance)


def standardized(family: Family, y: Array, eta: Array) -> Array:
    factor, exponent = family.residual(y, eta)
    return factor * jnp.exp(exponent)


def tails(family: Family, eta: Array, tilt: Tilt, y: Array) -> tuple[Array, Array]:
    """P(Y <= y) and P(Y > y) at any real `y`, each accurate when it is small."""
    y = jnp.floor(y) if family.discrete else y
    lowest, highest = family.support_range()
    below = (y < lowest) if family.discrete or family.has_atom else (y <= lowest)
    above, inner = y >= highest, lowest if family.discrete else family.typical
    base = family.tails(jnp.where(below | above, inner, y), eta)
    moved = jnp.where(base.first == 0, 0, tilt.linear * base.first + tilt.square * base.second)
    lower, upper = jnp.clip(base.lower + moved, 0, 1), jnp.clip(base.upper - moved, 0, 1)
    return jnp.where(below | above, above, lower), jnp.where(below | above, below, upper)
