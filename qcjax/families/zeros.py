"""Excess zeros: a mixture of a point mass at 0 and another family (Lambert, 1992)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, as_leaf, namespace, special
from qcjax.errors import InputError
from qcjax.families.base import Average, Family
from qcjax.families.links import LINKS
from qcjax.families.moments import Tails
from qcjax.families.shared import SplitFamily
from qcjax.families.two_predictors import TwoPredictors
from qcjax.families.wrapping import Wrapping
from qcjax.parameters import Declared

if TYPE_CHECKING:
    from qcjax.families.dispersion import Dispersed

# A probability of 0 gets this logit, since a parameter must be finite.
_LOWEST_LOGIT = -700
# The logit is capped here, so that its exponential stays finite in float32.
_HIGHEST_LOGIT = 80


class ZeroInflated(Wrapping, SplitFamily):
    """A response that is 0 with some probability p, and otherwise a draw from the family `base`.

    With a family for counts this is a zero-inflated model, in which `base` gives zeros too. With a
    continuous family it is a two-part, or hurdle, model. The logit of p is a second linear
    predictor. In `fit`, the argument `zero="~ age"` builds this family, and its coefficients get
    names such as `zero:age`.

    The link is that of `base`, and applies to its mean m. The methods describe the whole mixture:
    its mean is (1 - p) m, and its variance is (1 - p) (v + p m^2), where v is the variance of
    `base`.

    Args:
        base: a family for counts, for positive numbers or for proportions.
        probability: the probability of an excess zero, if it is the same for all responses. It is
            ignored if `coefficients` are given.
        formula: for a fit to a table, the terms of the logit of p, such as `"~ age"`.
        coefficients: those of the logit of p, one for each covariate.
        covariates: for work on arrays, an array for each coefficient, shaped like `eta`. By default
            there is only an intercept.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.ZeroInflated(qc.Poisson(), probability=0.25)
        >>> round(float(family.mean(0.0)), 4), round(float(family.variance_at(0.0)), 4)
        (0.75, 0.9375)
    """

    prefix: ClassVar[str] = "zero"
    has_excess_zeros: ClassVar[bool] = True

    def __init__(
        self,
        base: Family,
        probability: Any = 0.5,
        *,
        formula: str = "~ 1",
        coefficients: Sequence[Any] | None = None,
        covariates: Sequence[Any] = (),
    ) -> None:
        plain = isinstance(base, Family) and not base.has_excess_zeros
        plain = plain and not isinstance(base.innermost(), TwoPredictors)
        if not plain or base.is_binary or base.is_ordered or base.support_range()[0] != 0:
            raise InputError(
                f"Excess zeros need a family for counts, the gamma or the beta, and not "
                f"{getattr(base, 'name', base)!r}. Choose one of those, or leave out `zero`."
            )
        self.base = base
        self.formula = formula
        self.covariates = tuple(covariates)
        if coefficients is None:
            share = as_leaf(probability)
            coefficients = [namespace(share).maximum(special(share).logit(share), _LOWEST_LOGIT)]
        self.coefficients = tuple(coefficients)

    @property
    def name(self) -> str:
        return f"zero-inflated {self.base.name or type(self.base).__name__}"

    @property
    def has_atom(self) -> bool:
        return not self.base.discrete

    @property
    def support(self) -> str:
        return self.base.support if self.discrete else f"0, and {self.base.support}"

    @property
    def probability(self) -> Float[EitherArray, "..."]:
        """The probability of an excess zero."""
        return LINKS["logit"].mean(self.second)

    @property
    def _base_share(self) -> Float[EitherArray, "..."]:
        """1 - `probability`, computed without cancellation."""
        return LINKS["logit"].mean(-self.second)

    def excess_probability(self) -> Float[EitherArray, "..."]:
        return self.probability

    def without_excess_zeros(self) -> Family:
        return self.base

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return (y == 0) | self.base.contains(y)

    def dispersion_predictor(self) -> "Dispersed | None":
        return self.base.dispersion_predictor()

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        lowest, highest = self.base.mean_range()
        endless = isinstance(highest, float) and highest == math.inf
        return lowest, highest if endless else self._base_share * highest

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._base_share * self.base.mean(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.base.predictor(mu / self._base_share)

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._variance(mu / self._base_share)

    def variance_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._variance(self.base.mean(eta))

    def _variance(self, base_mean: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._base_share * (self.base.variance(base_mean) + self.probability * base_mean**2)

    def _standardized(
        self, mu: Float[EitherArray, "..."]
    ) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        """The mixture's two components on the scale of its standardized residual.

        Returns the position of 0, and the mean d and standard deviation s of `base`. A draw from
        `base` whose own standardized residual is r has the residual d + s r in the mixture.
        """
        base_mean = mu / self._base_share
        sd = self.variance(mu) ** 0.5
        return (
            -mu / sd,
            self.probability * base_mean / sd,
            self.base.variance(base_mean) ** 0.5 / sd,
        )

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        zero, d, s = self._standardized(mu)
        third = self.base.skewness(mu / self._base_share)
        return self.probability * zero**3 + self._base_share * (d**3 + 3 * d * s**2 + third * s**3)

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        zero, d, s = self._standardized(mu)
        base_mean = mu / self._base_share
        higher = s**3 * (4 * d * self.base.skewness(base_mean) + s * self.base.kurtosis(base_mean))
        return self.probability * zero**4 + self._base_share * (d**4 + 6 * (d * s) ** 2 + higher)

    def _for_base(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """Responses that are safe to pass to `base`, which has no density at 0 if continuous."""
        return y if self.discrete else namespace(y).where(y == 0, self.typical, y)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        own = self.base.log_kernel(self._for_base(y), eta)
        zero = self.second
        if not self.discrete:
            return jnp.where(y == 0, zero, own) + LINKS["logit"].log_complement(zero)
        # The probability is (exp(zero) [y = 0] + exp(own)) / (1 + exp(zero)). The larger exponent
        # is factored out against overflow, and a single logarithm is taken, since that costs more
        # than all the rest. At y = 0 the base's constant cannot be split off the sum.
        own += jnp.where(y == 0, self.base.log_constant(jnp.zeros((), y.dtype)), 0)
        zero = jnp.minimum(zero, _HIGHEST_LOGIT)
        peak = jax.lax.stop_gradient(jnp.where(y == 0, jnp.maximum(zero, own), own))
        excess = (y == 0) * jnp.exp(jnp.where(y == 0, zero - peak, 0))
        return peak + jnp.log((excess + jnp.exp(own - peak)) / (1 + jnp.exp(zero)))

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        constant = self.base.log_constant(self._for_base(y))
        return namespace(constant).where(y == 0, 0, constant)

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        own = self.base.tails(self._for_base(y), eta)
        _, d, s = self._standardized(self.mean(eta))
        if self.has_atom:
            own = Tails(*(jnp.where(y == 0, a, b) for a, b in zip((0, 1, 0, 0), own, strict=True)))
        # Since r and r^2 - 1 have mean 0, each partial moment up to y is minus the one above y.
        # That one is simpler, since the point mass at 0 does not enter it.
        above = s * s * (own.upper - own.second) - 2 * d * s * own.first + (d * d - 1) * own.upper
        kept = self._base_share
        first = kept * (s * own.first - d * own.upper)
        return Tails(self.probability + kept * own.lower, kept * own.upper, first, -kept * above)

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        """Starting values, for a second predictor whose first covariate is the constant 1.

        The intercept matches the share of zeros beyond those that a Poisson would give. `base` is
        then started with each zero weighted by the chance that it came from `base`.
        """
        xp = namespace(y, mu)
        zeros = average(1.0 * (y == 0))
        expected = average(xp.exp(-mu)) if self.discrete else 0
        share = xp.clip((zeros - expected) / (1 - expected), 0.05, 0.9)
        weights = xp.where(y == 0, xp.clip(1 - share / (zeros + 1e-9), 0, 1) * self.discrete, 1)
        base_mean = xp.minimum(mu / (1 - share), 0.99 * self.base.mean_range()[1])
        base = self.base.started(
            y, base_mean, lambda values: average(weights * values) / average(weights)
        )
        logit = xp.log(share / (1 - share))
        others = (xp.zeros_like(logit) for _ in self.coefficients[1:])
        return self.replace(base=base, coefficients=(logit, *others))

    def declared(self) -> list[Declared]:
        return [*super().declared(), *self.base.declared()]

    def with_values(self, values: Sequence[Float[EitherArray, "..."]]) -> Self:
        own = len(self.coefficients)
        return self.replace(
            coefficients=tuple(values[:own]), base=self.base.with_values(values[own:])
        )
