"""Families for counts with no upper limit."""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Average
from qcjax.families.links import Link
from qcjax.families.moments import Residual, Tails
from qcjax.families.series import log1p_ratio, log_factorial, log_rising
from qcjax.families.shared import SplitFamily, is_count
from qcjax.families.tails import negative_binomial_tails
from qcjax.parameters import parameter, reciprocal


class CountFamily(SplitFamily):
    """What the count families share: a variance of mu (1 + dispersion * mu).

    The dispersion, alpha in the code, is 0 for the Poisson and 1 for the geometric.
    """

    link: str | Link = eqx.field(static=True, default="log", kw_only=True)

    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    support: ClassVar[str] = "the whole numbers from 0 up"
    discrete: ClassVar[bool] = True

    dispersion: eqx.AbstractVar[Float[EitherArray, "..."]]

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return is_count(y)

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return 0.0, math.inf

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu * (1 + self.dispersion * mu)

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return (1 + 2 * self.dispersion * mu) / self.variance(mu) ** 0.5

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 3 + 6 * self.dispersion + 1 / self.variance(mu)

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return -log_factorial(y)

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        return negative_binomial_tails(y, self.mean(eta), self.dispersion)

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        factor, exponent = self._poisson_residual(y, eta)
        return Residual(factor * jax.lax.rsqrt(1 + self.dispersion * self.mean(eta)), exponent)

    def _poisson_residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        """(y - mu) / sqrt(mu). For y = 0 it is written as -sqrt(mu), which avoids 0 / 0."""
        half = self.transform.log_mean(eta) / 2
        return Residual(jnp.where(y > 0, y - self.mean(eta), -1), jnp.where(y > 0, -half, half))


class Poisson(CountFamily):
    """Counts with a Poisson distribution, whose variance equals their mean mu.

    It has no parameter of its own. Its name in `fit` is `"poisson"`. For counts that vary more than
    this, see `NegativeBinomial`.

    Args:
        link: `"log"` (the default), `"identity"`, `"inverse"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Poisson()
        >>> float(family.mean(0.0)), round(float(family.log_prob(2.0, 0.0)), 3)
        (1.0, -1.693)
    """

    name: ClassVar[str] = "poisson"
    with_free_dispersion: ClassVar[str | None] = "negative_binomial"

    @property
    def dispersion(self) -> Float[EitherArray, "..."]:
        return 0.0

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return y * self.transform.log_mean(eta) - self.mean(eta)

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        return self._poisson_residual(y, eta)


class NegativeBinomial(CountFamily):
    """Overdispersed counts with a negative binomial distribution, of variance mu + mu^2 / r.

    This is the form known as NB2. Its name in `fit` is `"negative_binomial"`.

    Args:
        r: the size, a positive number. A fit estimates it, and may reach infinity, which is the
            Poisson.
        link: `"log"` (the default), `"identity"`, `"inverse"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> float(qc.NegativeBinomial(r=2.0).variance(4.0))
        12.0
    """

    r: Float[EitherArray, "..."] = parameter("reciprocal", default=1.0)

    name: ClassVar[str] = "negative_binomial"
    spread_meaning: ClassVar[str] = "the family's variance is mu + mu^2 / r"

    @property
    def dispersion(self) -> Float[EitherArray, "..."]:
        return reciprocal(self.r)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        mu, alpha = self.mean(eta), self.dispersion
        # In terms of alpha = 1 / r, each term is smooth at the Poisson limit, alpha = 0.
        return (
            y * (self.transform.log_mean(eta) - jnp.log1p(alpha * mu))
            - mu * log1p_ratio(alpha * mu)
            + log_rising(y, alpha)
        )

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        # The method of moments, kept within limits from which a search can recover.
        alpha = average((y - mu) ** 2 - mu) / average(mu**2)
        return self.replace(r=1 / namespace(alpha).clip(alpha, 1e-8, 10.0))


class Geometric(CountFamily):
    """The number of failures before the first success, with mean mu and variance mu + mu^2.

    It is the negative binomial with `r` fixed at 1. Its name in `fit` is `"geometric"`.

    Args:
        link: `"log"` (the default), `"identity"`, `"inverse"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Geometric()
        >>> float(family.variance(2.0)), round(float(family.log_prob(0.0, 0.0)), 3)
        (6.0, -0.693)
    """

    name: ClassVar[str] = "geometric"

    @property
    def dispersion(self) -> Float[EitherArray, "..."]:
        return 1.0

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        log_mu = self.transform.log_mean(eta)
        return -y * jax.nn.softplus(-log_mu) - jax.nn.softplus(log_mu)

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 0 * y
