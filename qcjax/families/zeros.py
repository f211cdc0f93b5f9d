"""Excess zeros: a point mass at 0, mixed with another base."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray, as_leaf, namespace, special
from qcjax.errors import InputError
from qcjax.families.base import Average, Family, SplitFamily, Tails
from qcjax.families.links import LINKS
from qcjax.families.two_predictors import TwoPredictors
from qcjax.parameters import Declared


class ZeroInflated(TwoPredictors, SplitFamily):
    """0 with the probability logistic(second predictor), and otherwise a draw from `base`.

    The link is on the mean of `base`. The base mean and the residuals are the mixture's.

    Args:
        base: a family for counts, for positive numbers or for proportions.
        probability: that of an excess zero, if it is the same for all.

    The other arguments are those of `TwoPredictors`.
    """

    base: Family = eqx.field(kw_only=True)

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
        plain = isinstance(base, Family) and not isinstance(base, TwoPredictors)
        if not plain or base.is_binary or base.is_ordered or base.support_range()[0] != 0:
            raise InputError(
                f"Excess zeros need a family for counts, the gamma or the beta, and not "
                f"{getattr(base, 'name', base)!r}. Choose one of those, or leave out `zero`."
            )
        self.base, self.formula, self.covariates = base, formula, tuple(covariates)
        if coefficients is None:
            share = as_leaf(probability)
            coefficients = [namespace(share).maximum(special(share).logit(share), -700)]
        self.coefficients = tuple(coefficients)

    @property
    def link(self) -> str:
        return self.base.link

    @property
    def name(self) -> str:
        return f"zero-inflated {self.base.name or type(self.base).__name__}"

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def has_atom(self) -> bool:
        return not self.base.discrete

    @property
    def typical(self) -> float:
        return self.base.typical

    @property
    def support(self) -> str:
        return self.base.support if self.discrete else f"0, and {self.base.support}"

    @property
    def probability(self) -> AnyArray:
        return LINKS["logit"].mean(self.second)

    @property
    def _kept(self) -> AnyArray:
        return LINKS["logit"].mean(-self.second)

    def excess_probability(self) -> AnyArray:
        return self.probability

    def without_excess_zeros(self) -> Family:
        return self.base

    def contains(self, y: AnyArray) -> AnyArray:
        return (y == 0) | self.base.contains(y)

    def support_remedy(self, value: float) -> str:
        return self.base.support_remedy(value)

    def default_trials(self) -> AnyArray | None:
        return self.base.default_trials()

    def support_range(self) -> tuple[AnyArray, AnyArray]:
        return self.base.support_range()

    def mean_range(self) -> tuple[AnyArray, AnyArray]:
        lowest, highest = self.base.mean_range()
        endless = isinstance(highest, float) and highest == math.inf
        return lowest, highest if endless else self._kept * highest

    def mean(self, eta: AnyArray) -> AnyArray:
        return self._kept * self.base.mean(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        return self.base.predictor(mu / self._kept)

    def variance(self, mu: AnyArray) -> AnyArray:
        return self._variance(mu / self._kept)

    def variance_at(self, eta: AnyArray) -> AnyArray:
        return self._variance(self.base.mean(eta))

    def _variance(self, own: AnyArray) -> AnyArray:
        return self._kept * (self.base.variance(own) + self.probability * own**2)

    def _standardized(self, mu: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """In the mixture's units: where 0 lies, and the base's mean and standard deviation."""
        own, size = mu / self._kept, self.variance(mu) ** 0.5
        return -mu / size, self.probability * own / size, self.base.variance(own) ** 0.5 / size

    def skewness(self, mu: AnyArray) -> AnyArray:
        (zero, d, s), third = self._standardized(mu), self.base.skewness(mu / self._kept)
        return self.probability * zero**3 + self._kept * (d**3 + 3 * d * s**2 + third * s**3)

    def kurtosis(self, mu: AnyArray) -> AnyArray:
        (zero, d, s), own = self._standardized(mu), mu / self._kept
        higher = s**3 * (4 * d * self.base.skewness(own) + s * self.base.kurtosis(own))
        return self.probability * zero**4 + self._kept * (d**4 + 6 * (d * s) ** 2 + higher)

    def _inner(self, y: AnyArray) -> AnyArray:
        return y if self.discrete else namespace(y).where(y == 0, self.typical, y)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        own, zero = self.base.log_kernel(self._inner(y), eta), self.second
        if not self.discrete:
            return jnp.where(y == 0, zero, own) + LINKS["logit"].log_complement(zero)
        # One logarithm for the whole, since it costs more than all the rest.
        own += jnp.where(y == 0, self.base.log_constant(jnp.zeros((), y.dtype)), 0)
        zero = jnp.minimum(zero, 80)
        peak = jax.lax.stop_gradient(jnp.where(y == 0, jnp.maximum(zero, own), own))
        excess = (y == 0) * jnp.exp(jnp.where(y == 0, zero - peak, 0))
        return peak + jnp.log((excess + jnp.exp(own - peak)) / (1 + jnp.exp(zero)))

    def log_constant(self, y: AnyArray) -> AnyArray:
        constant = self.base.log_constant(self._inner(y))
        return namespace(constant).where(y == 0, 0, constant)

    def tails(self, y: Array, eta: Array) -> Tails:
        own, (_, d, s) = self.base.tails(self._inner(y), eta), self._standardized(self.mean(eta))
        if self.has_atom:
            own = Tails(*(jnp.where(y == 0, a, b) for a, b in zip((0, 1, 0, 0), own, strict=True)))
        # Both partial moments are minus those above y, where the point mass has no part.
        above = s * s * (own.upper - own.second) - 2 * d * s * own.first + (d * d - 1) * own.upper
        kept = self._kept
        first = kept * (s * own.first - d * own.upper)
        return Tails(self.probability + kept * own.lower, kept * own.upper, first, -kept * above)

    def started(self, y: AnyArray, mu: AnyArray, average: Average) -> Self:
        """For a predictor whose first covariate is a constant of 1."""
        xp, zeros = namespace(y, mu), average(1.0 * (y == 0))
        usual = average(xp.exp(-mu)) if self.discrete else 0
        share = xp.clip((zeros - usual) / (1 - usual), 0.05, 0.9)
        counts = xp.where(y == 0, xp.clip(1 - share / (zeros + 1e-9), 0, 1) * self.discrete, 1)
        own = xp.minimum(mu / (1 - share), 0.99 * self.base.mean_range()[1])
        base = self.base.started(y, own, lambda values: average(counts * values) / average(counts))
        logit = xp.log(share / (1 - share))
        others = (xp.zeros_like(logit) for _ in self.coefficients[1:])
        return self.replace(base=base, coefficients=(logit, *others))

    def stand_in(self, keep: Array, y: Array, eta: Array) -> tuple[Self, Array, Array]:
        family, y, eta = super().stand_in(keep, y, eta)
        return family.replace(base=self.base.stand_in(keep, y, eta)[0]), y, eta

    def with_trials(self, trials: AnyArray) -> Self:
        return self.replace(base=self.base.with_trials(trials))

    def declared(self) -> list[Declared]:
        return [*super().declared(), *self.base.declared()]

    def with_values(self, values: Sequence[AnyArray]) -> Self:
        own = len(self.coefficients)
        return self.replace(
            coefficients=tuple(values[:own]), base=self.base.with_values(values[own:])
        )


def base_of(family: Family) -> Family:
    """The family without any excess zeros."""
    return family.without_excess_zeros()
