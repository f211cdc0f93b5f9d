"""Families for continuous responses.

A term such as `0 * mu` gives a constant the shape of `mu`, whether that is NumPy's or JAX's.
"""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Average
from qcjax.families.links import Link
from qcjax.families.moments import Residual, Tails
from qcjax.families.shared import SplitFamily
from qcjax.families.tails import beta_tails, exponential_tails, gamma_tails
from qcjax.parameters import parameter

_REMEDY_FOR_ZERO = "Give zero='~ 1' for a point mass at 0, or move exact 0s inwards"


class Gaussian(SplitFamily):
    """Normally distributed responses, with mean mu and variance sigma^2.

    Its name in `fit` is `"gaussian"`.

    Args:
        sigma: the standard deviation, a positive number. A fit estimates it.
        link: `"identity"` (the default), `"log"`, `"inverse"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Gaussian(sigma=2.0)
        >>> float(family.variance(0.0)), round(float(family.log_prob(1.0, 0.0)), 3)
        (4.0, -1.737)
    """

    sigma: Float[EitherArray, "..."] = parameter("positive", default=1.0)
    link: str | Link = eqx.field(static=True, default="identity", kw_only=True)

    name: ClassVar[str] = "gaussian"
    spread_meaning: ClassVar[str] = "the family's standard deviation is sigma"
    parameters_move_slopes: ClassVar[bool] = False
    is_normal: ClassVar[bool] = True
    links: ClassVar[tuple[str, ...]] = ("identity", "log", "inverse")
    support: ClassVar[str] = "the real numbers"

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.sigma**2 + 0 * mu

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 0 * mu

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 3 + 0 * mu

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        return Residual((y - self.mean(eta)) * (1 / self.sigma))

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return -(self.residual(y, eta).factor ** 2) / 2 - jnp.log(self.sigma)

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 0 * y - math.log(2 * math.pi) / 2

    def support_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return -math.inf, math.inf

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        r = self.residual(y, eta).factor
        first = -jnp.exp(-r * r / 2) / math.sqrt(2 * math.pi)
        return Tails(ndtr(r), ndtr(-r), first, first * r)

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        return self.replace(sigma=average((y - mu) ** 2) ** 0.5)

    def has_normal_posterior(self) -> bool:
        # A user's subclass may have changed the density.
        return self.transform.is_linear and type(self) is Gaussian


class PositiveFamily(SplitFamily):
    """What the gamma and the exponential share: a variance of mu^2 / shape."""

    link: str | Link = eqx.field(static=True, default="log", kw_only=True)

    links: ClassVar[tuple[str, ...]] = ("log", "inverse", "identity")

    shape: eqx.AbstractVar[Float[EitherArray, "..."]]

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return 0.0, math.inf

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu**2 / self.shape

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 2 / self.shape**0.5 + 0 * mu

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 3 + 6 / self.shape + 0 * mu

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        ratio = y * jnp.exp(-self.transform.log_mean(eta))
        # A large y / mu moves to the exponent. It cancels in the product, so needs no derivative.
        size = jax.lax.stop_gradient(jnp.maximum(ratio, 1))
        return Residual(self.shape**0.5 * (ratio - 1) / size, jnp.log(size))

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        return gamma_tails(y / self.mean(eta), self.shape)


class Gamma(PositiveFamily):
    """Positive responses with a gamma distribution, of mean mu and variance mu^2 / shape.

    The coefficient of variation is the same at every mean, which suits skewed amounts such as
    costs. Its name in `fit` is `"gamma"`. If some responses are exactly 0, see `ZeroInflated`.

    Args:
        shape: a positive number, the reciprocal of the GLM's dispersion. A fit estimates it.
        link: `"log"` (the default), `"inverse"`, `"identity"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Gamma(shape=4.0)
        >>> float(family.variance(6.0)), float(family.skewness(6.0))
        (9.0, 1.0)
    """

    shape: Float[EitherArray, "..."] = parameter("positive", default=1.0)

    name: ClassVar[str] = "gamma"
    spread_meaning: ClassVar[str] = "the family's variance is mu^2 / shape"
    parameters_move_slopes: ClassVar[bool] = False
    support: ClassVar[str] = "the numbers above 0"

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return (y > 0) & namespace(y).isfinite(y)

    def support_remedy(self, value: float) -> str:
        return _REMEDY_FOR_ZERO if value == 0 else super().support_remedy(value)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        log_mu, shape = self.transform.log_mean(eta), self.shape
        deviance = jnp.log(y) - log_mu - y * jnp.exp(-log_mu)
        return shape * deviance + (shape * jnp.log(shape) - gammaln(shape))

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return -namespace(y).log(y)

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        return self.replace(shape=namespace(y, mu).maximum(1 / average((y / mu - 1) ** 2), 0.1))


class Exponential(PositiveFamily):
    """Waiting times with an exponential distribution, of mean mu and variance mu^2.

    It is the gamma family with its shape fixed at 1, except that a response may be 0. Its name in
    `fit` is `"exponential"`.

    Args:
        link: `"log"` (the default), `"inverse"`, `"identity"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Exponential()
        >>> float(family.variance(3.0)), float(family.log_prob(2.0, 0.0))
        (9.0, -2.0)
    """

    name: ClassVar[str] = "exponential"
    support: ClassVar[str] = "the numbers from 0 up"

    @property
    def shape(self) -> Float[EitherArray, "..."]:
        return 1.0

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return (y >= 0) & namespace(y).isfinite(y)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        log_mu = self.transform.log_mean(eta)
        return -log_mu - y * jnp.exp(-log_mu)

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        return exponential_tails(y / self.mean(eta))


class Beta(SplitFamily):
    """Proportions strictly between 0 and 1, with a beta distribution.

    The mean is mu and the variance is mu (1 - mu) / (1 + precision), as in the beta regression of
    Ferrari and Cribari-Neto (2004). The usual shape parameters are `mu * precision` and `(1 - mu) *
    precision`. Its name in `fit` is `"beta"`. If some responses are exactly 0, see `ZeroInflated`.

    Args:
        precision: a positive number. A fit estimates it.
        link: `"logit"` (the default), `"probit"`, `"cloglog"`, `"log"`, `"identity"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Beta(precision=4.0)
        >>> float(family.mean(0.0)), float(family.variance(0.5))
        (0.5, 0.05)
    """

    precision: Float[EitherArray, "..."] = parameter("positive", default=1.0)
    link: str | Link = eqx.field(static=True, default="logit", kw_only=True)

    name: ClassVar[str] = "beta"
    spread_meaning: ClassVar[str] = "the family's variance is mu (1 - mu) / (1 + precision)"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "log", "identity")
    support: ClassVar[str] = "the numbers strictly between 0 and 1"
    typical: ClassVar[float] = 0.5

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return (y > 0) & (y < 1)

    def support_remedy(self, value: float) -> str:
        if value == 1:
            return "Move exact 0s and 1s inwards, or use the binomial family on the counts"
        return _REMEDY_FOR_ZERO if value == 0 else super().support_remedy(value)

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return 0.0, 1.0

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu * (1 - mu) / (1 + self.precision)

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 2 * (1 - 2 * mu) / ((2 + self.precision) * self.variance(mu) ** 0.5)

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        phi = self.precision
        excess = (1 - 2 * mu) ** 2 / self.variance(mu) - (phi + 2)
        return 3 + 6 * excess / ((phi + 2) * (phi + 3))

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        log_p, log_q = self.transform.log_mean(eta), self.transform.log_complement(eta)
        return Residual((y - self.mean(eta)) * jnp.sqrt(1 + self.precision), -(log_p + log_q) / 2)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        log_p, log_q = self.transform.log_mean(eta), self.transform.log_complement(eta)
        phi = self.precision
        a, b = phi * jnp.exp(log_p), phi * jnp.exp(log_q)
        # Writing lgamma(a) as lgamma(a + 1) - log(a) keeps it finite when the mean underflows.
        log_beta = gammaln(a + 1) + gammaln(b + 1) - log_p - log_q - 2 * jnp.log(phi) - gammaln(phi)
        return a * jnp.log(y) + b * jnp.log1p(-y) - log_beta

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        xp = namespace(y)
        return -xp.log(y) - xp.log1p(-y)

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        p, q = map(jnp.exp, (self.transform.log_mean(eta), self.transform.log_complement(eta)))
        return beta_tails(y, p, q, self.precision)

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        precision = average(mu * (1 - mu)) / average((y - mu) ** 2) - 1
        return self.replace(precision=namespace(precision).maximum(precision, 0.1))
