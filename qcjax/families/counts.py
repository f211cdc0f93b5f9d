"""Bases for counts with no upper limit."""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.families.base import Average, Residual, SplitFamily, Tails, count_tails, is_count
from qcjax.families.incomplete import Side
from qcjax.families.series import log1p_ratio, log_factorial, log_rising
from qcjax.parameters import parameter, reciprocal


class CountFamily(SplitFamily):
    """A count with variance mu (1 + dispersion * mu)."""

    link: str = eqx.field(static=True, default="log", kw_only=True)

    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    support: ClassVar[str] = "the whole numbers from 0 up"
    discrete: ClassVar[bool] = True

    dispersion: eqx.AbstractVar[AnyArray]

    def contains(self, y: AnyArray) -> AnyArray:
        return is_count(y)

    def mean_range(self) -> tuple[AnyArray, AnyArray]:
        return 0.0, math.inf

    def variance(self, mu: AnyArray) -> AnyArray:
        return mu * (1 + self.dispersion * mu)

    def skewness(self, mu: AnyArray) -> AnyArray:
        return (1 + 2 * self.dispersion * mu) / self.variance(mu) ** 0.5

    def kurtosis(self, mu: AnyArray) -> AnyArray:
        return 3 + 6 * self.dispersion + 1 / self.variance(mu)

    def log_constant(self, y: AnyArray) -> AnyArray:
        return -log_factorial(y)

    def tails(self, y: Array, eta: Array) -> Tails:
        mu, alpha = self.mean(eta), self.dispersion
        p = 1 / (1 + alpha * mu)
        sides = Side(alpha, p, (y + 1) * p), Side(1 / (y + 1), alpha * mu * p, mu * p)
        return count_tails(y, mu, alpha, *sides)

    def residual(self, y: Array, eta: Array) -> Residual:
        factor, exponent = self._poisson_residual(y, eta)
        return Residual(factor * jax.lax.rsqrt(1 + self.dispersion * self.mean(eta)), exponent)

    def _poisson_residual(self, y: Array, eta: Array) -> Residual:
        half = self.transform.log_mean(eta) / 2
        return Residual(jnp.where(y > 0, y - self.mean(eta), -1), jnp.where(y > 0, -half, half))


class Poisson(CountFamily):
    """Counts whose variance equals their mean. Links: log, identity, inverse."""

    name: ClassVar[str] = "poisson"
    with_free_dispersion: ClassVar[str | None] = "negative_binomial"

    @property
    def dispersion(self) -> AnyArray:
        return 0.0

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return y * self.transform.log_mean(eta) - self.mean(eta)

    def residual(self, y: Array, eta: Array) -> Residual:
        return self._poisson_residual(y, eta)


class NegativeBinomial(CountFamily):
    """Counts with variance mu + mu^2 / r; an infinite `r` is the Poisson. Links as for it."""

    r: AnyArray = parameter("reciprocal", default=1.0)

    name: ClassVar[str] = "negative_binomial"

    @property
    def dispersion(self) -> AnyArray:
        return reciprocal(self.r)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        mu, alpha = self.mean(eta), self.dispersion
        return (
            y * (self.transform.log_mean(eta) - jnp.log1p(alpha * mu))
            - mu * log1p_ratio(alpha * mu)
            + log_rising(y, alpha)
        )

    def started(self, y: AnyArray, mu: AnyArray, average: Average) -> Self:
        alpha = average((y - mu) ** 2 - mu) / average(mu**2)
        return self.replace(r=1 / namespace(alpha).clip(alpha, 1e-8, 10.0))


class Geometric(CountFamily):
    """Failures before the first success: variance mu + mu^2. Links as for the Poisson."""

    name: ClassVar[str] = "geometric"

    @property
    def dispersion(self) -> AnyArray:
        return 1.0

    def log_kernel(self, y: Array, eta: Array) -> Array:
        log_mu = self.transform.log_mean(eta)
        return -y * jax.nn.softplus(-log_mu) - jax.nn.softplus(log_mu)

    def log_constant(self, y: AnyArray) -> AnyArray:
        return 0 * y
