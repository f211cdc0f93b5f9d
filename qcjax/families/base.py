"""What every base distribution provides.

Throughout, `eta` is the linear predictor and `mu` the base mean. Methods work elementwise.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, namespace, strips
from qcjax.errors import unknown
from qcjax.families.incomplete import Side, incomplete_beta
from qcjax.families.links import LINKS, Link
from qcjax.parameters import Parametric

#: Takes the mean of an array over the real rows.
Average = Callable[[AnyArray], AnyArray]


class Residual(NamedTuple):
    """A standardized residual as `factor * exp(exponent)`, since in the tails it overflows."""

    factor: Array
    exponent: Array | float = 0.0


class Tails(NamedTuple):
    """P(Y <= y), P(Y > y), and the means of r and of r^2 - 1 times the indicator of Y <= y."""

    lower: Array
    upper: Array
    first: Array
    second: Array


class Family(Parametric):
    """A base distribution with a link.

    A subclass sets `link` and writes `log_prob` and `variance`. Fields made with `parameter` are
    estimated. `skewness` and `kurtosis` serve the moments of the responses, and with `tails`,
    quantiles and draws.
    """

    link: eqx.AbstractVar[str]

    name: ClassVar[str] = ""
    links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    support: ClassVar[str] = "the family's support"
    #: A response inside the support. It stands in for padding.
    typical: ClassVar[float] = 1.0
    discrete: ClassVar[bool] = False
    #: Whether a continuous family also has a point mass at 0.
    has_atom: ClassVar[bool] = False
    #: Whether the family's parameters affect the maximum likelihood estimates of the regression
    #: coefficients. They do not if they only multiply every row's score by one factor.
    parameters_move_slopes: ClassVar[bool] = True
    #: Whether a response is a single yes or no, which leaves no room for overdispersion.
    is_binary: ClassVar[bool] = False
    #: Whether the responses are ordered categories, with cuts in place of an intercept.
    is_ordered: ClassVar[bool] = False
    #: Whether the density is normal, with the SD as its one parameter.
    is_normal: ClassVar[bool] = False
    #: Whether it holds a different family for each response.
    is_per_response: ClassVar[bool] = False
    #: Whether a table can give each response its own number of trials.
    takes_trials: ClassVar[bool] = False
    #: Whether it mixes a point mass at 0 into another family.
    has_excess_zeros: ClassVar[bool] = False
    #: The name of a like family with a free dispersion, if this one's variance is fixed.
    with_free_dispersion: ClassVar[str | None] = None

    def __check_init__(self) -> None:
        if self.link not in self.links:
            raise unknown(f"link for {type(self).__name__}", self.link, self.links)

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """The log density or mass of `y`."""

    @abc.abstractmethod
    def variance(self, mu: AnyArray) -> AnyArray:
        """The variance at the base mean `mu`."""

    def skewness(self, mu: AnyArray) -> AnyArray:
        """The third standardized moment."""
        raise NotImplementedError(f"Give {type(self).__name__} a method skewness(mu).")

    def kurtosis(self, mu: AnyArray) -> AnyArray:
        """The fourth standardized moment: 3 for a Gaussian."""
        raise NotImplementedError(f"Give {type(self).__name__} a method kurtosis(mu).")

    def variance_at(self, eta: AnyArray) -> AnyArray:
        """Write this and the next two if the moments are hard to get from the mean."""
        return self.variance(self.mean(eta))

    def skewness_at(self, eta: AnyArray) -> AnyArray:
        return self.skewness(self.mean(eta))

    def kurtosis_at(self, eta: AnyArray) -> AnyArray:
        return self.kurtosis(self.mean(eta))

    def tails(self, y: Array, eta: Array) -> Tails:
        """The partial moments up to a `y` that is inside the support and below its top."""
        raise NotImplementedError(f"Give {type(self).__name__} a method tails(y, eta).")

    def mean(self, eta: AnyArray) -> AnyArray:
        """The base mean at `eta`."""
        return self.transform.mean(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        """The `eta` that gives the base mean `mu`."""
        return self.transform.predictor(mu)

    def contains(self, y: AnyArray) -> AnyArray:
        """Whether `y` lies in the support."""
        return namespace(y).isfinite(y)

    @property
    def transform(self) -> Link:
        return LINKS[self.link]

    def mean_range(self) -> tuple[AnyArray, AnyArray]:
        """The open interval that holds the base mean."""
        if self.link in ("logit", "probit", "cloglog"):
            return 0.0, 1.0
        return (-math.inf if self.link == "identity" else 0.0), math.inf

    def support_range(self) -> tuple[AnyArray, AnyArray]:
        """The ends of the support."""
        return self.mean_range()

    def finite_support(self) -> tuple[int, ...] | None:
        """The responses, in rising order, if every row has the same few. Otherwise None."""
        return None

    def per_response(self) -> tuple["Family", ...]:
        """The family of each response: this one alone, unless it holds several."""
        return (self,)

    def with_per_response(self, families: Sequence["Family"]) -> "Family":
        """The inverse of `per_response`: a family made of these, one for each response."""
        return families[0]

    def support_remedy(self, value: float) -> str:
        """Advice, as a sentence with no full stop, about a response outside the support."""
        return "Correct the value, make it missing, or choose another family"

    def default_trials(self) -> AnyArray | None:
        """The number of trials to use if the table gives none; None if the family takes none."""
        return None

    def category_labels(self) -> tuple[Any, ...] | None:
        """The labels of ordered categories from the lowest up, if the user has listed them."""
        return None

    def with_categories(self, scores: Sequence[int]) -> "Family":
        """For ordered categories, a family with these scores and with cuts yet to be estimated."""
        return self

    def second_prefix(self) -> str | None:
        """The name of the second linear predictor, such as `zero`, if the family has one."""
        return None

    def with_second_terms(self, count: int) -> Self:
        """A copy whose second linear predictor, if any, has `count` coefficients, all 0."""
        return self

    def without_excess_zeros(self) -> "Family":
        """The family of the responses that are not excess zeros."""
        return self

    def excess_probability(self) -> AnyArray:
        """The probability of an excess zero."""
        return 0.0

    def second_formula(self) -> str | None:
        """The terms of a second linear predictor, if the family has one."""
        return None

    def linear_parameters(self) -> list[bool]:
        """Which parameters act like coefficients, as cuts and a second predictor's do.

        Unlike a dispersion, these help to set the mean, and so move with the coefficients.
        """
        return [False] * len(self.domains())

    def has_normal_posterior(self) -> bool:
        """Whether normal random effects stay normal given the responses, as in a linear model."""
        return False

    def residual(self, y: Array, eta: Array) -> Residual:
        return Residual((y - self.mean(eta)) / jnp.sqrt(self.variance_at(eta)))

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """`log_prob` less `log_constant`: the part that a fit must evaluate again and again."""
        return self.log_prob(y, eta)

    def log_constant(self, y: AnyArray) -> AnyArray:
        """The part of `log_prob` that holds no parameter."""
        return namespace(y).zeros_like(y)

    def stand_in(self, keep: Array, y: Array, eta: Array) -> tuple[Self, Array, Array]:
        """Put harmless values where `keep` is false: a masked NaN would still spoil gradients."""
        harmless = float(self.transform.predictor(np.float64(0.5)))
        return self, jnp.where(keep, y, self.typical), jnp.where(keep, eta, harmless)

    def started(self, y: AnyArray, mu: AnyArray, average: Average) -> Self:
        """A copy with rough nuisance parameters for the responses `y` and rough means `mu`."""
        return self

    def with_trials(self, trials: AnyArray) -> Self:
        """A copy with a number of trials for each response, if the family has trials."""
        return self

    def with_covariates(self, covariates: Sequence[AnyArray]) -> Self:
        """A copy with those of its second predictor: (terms, ...) for each response."""
        return self

    def in_slot(self, slot: AnyArray, work: Callable[["Family"], Any]) -> Any:
        """Apply `work` to the family of one slot. Arrays here run over the slots first."""
        return work(jax.tree.map(lambda leaf: leaf[slot] if np.ndim(leaf) else leaf, self))

    def among(self, slots: Sequence[int]) -> Self:
        """The family of some slots."""
        return self.in_slot(np.array(slots), lambda family: family)


class SplitFamily(Family):
    """A family written as a kernel plus a constant."""

    @abc.abstractmethod
    def log_kernel(self, y: Array, eta: Array) -> Array: ...

    def log_prob(self, y: Array, eta: Array) -> Array:
        y = jnp.asarray(y, jnp.result_type(eta, 0.0))
        inside = self.contains(y)
        safe = jnp.where(inside, y, self.typical)
        value = self.log_kernel(safe, eta) + self.log_constant(safe)
        return jnp.where(inside, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))


def count_tails(y: Array, mu: Array, dispersion: AnyArray, one: Side, other: Side) -> Tails:
    """Tails of a count with variance mu (1 + dispersion mu), whose CDF is an incomplete beta."""
    lower, upper, front = incomplete_beta(one, other)
    inflation = 1 + dispersion * mu
    variance = mu * inflation
    # Both partial moments follow by summing (k - mu) f(k), which telescopes.
    front = front * jnp.maximum(inflation, 1)
    return Tails(
        lower, upper, -front / jnp.sqrt(variance), -front * (y - mu + inflation) / variance
    )


def is_count(y: AnyArray) -> AnyArray:
    xp = namespace(y)
    return (y >= 0) & (y == xp.floor(y)) & xp.isfinite(y)


def response_strips(family: Family, rows: int) -> list[slice]:
    """`strips`, unless the family holds values for each row and so needs all rows at once."""
    return [slice(None)] if any(map(np.ndim, jax.tree.leaves(family))) else strips(rows)
