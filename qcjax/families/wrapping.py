"""What the families share that give another family a further linear predictor."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.families.base import Family
from qcjax.families.links import Link
from qcjax.families.two_predictors import TwoPredictors


class Wrapping(TwoPredictors):
    """A family made of a linear predictor and the family `base`, which may have its own.

    Its own coefficients and covariates come first, and those of `base` follow. So however deep the
    nesting, a response's covariates stack in the same order as its first parameters.
    """

    base: Family = eqx.field(kw_only=True)

    @property
    def inner(self) -> Family:
        """`base`, ready to be evaluated."""
        return self.base

    @property
    def link(self) -> str | Link:
        return self.base.link

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def typical(self) -> float:
        return self.base.typical

    def innermost(self) -> Family:
        return self.inner.innermost()

    def support_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return self.inner.support_range()

    def support_remedy(self, value: float) -> str:
        return self.inner.support_remedy(value)

    def default_trials(self) -> Float[EitherArray, "..."] | None:
        return self.base.default_trials()

    def with_trials(self, trials: Float[EitherArray, "..."]) -> Self:
        return self.replace(base=self.base.with_trials(trials))

    def second_predictors(self) -> tuple[TwoPredictors, ...]:
        return self, *self.base.second_predictors()

    def with_second_terms(self, counts: Sequence[int]) -> Self:
        own = super().with_second_terms(counts)
        return own.replace(base=self.base.with_second_terms(counts[1:]))

    def with_covariates(self, covariates: Sequence[Float[EitherArray, "terms ..."] | None]) -> Self:
        if (stack := covariates[0]) is None:
            return self
        own = len(self.coefficients) if self.base.second_predictors() else len(stack)
        base = self.base.with_covariates([stack[own:]])
        return self.replace(covariates=tuple(stack[:own]), base=base)

    def stand_in(
        self, keep: Bool[Array, "..."], y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Self, Float[Array, "..."], Float[Array, "..."]]:
        family, y, eta = super().stand_in(keep, y, eta)
        return family.replace(base=self.base.stand_in(keep, y, eta)[0]), y, eta
