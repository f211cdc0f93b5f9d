"""Families with a second linear predictor."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, as_leaf
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.parameters import parameter


class TwoPredictors(Family):
    """A family with a second linear predictor, which its methods read as `second`.

    A fit estimates its coefficients, and names them with the class's `prefix`, as in `zero:age`.

    Args:
        formula: for a fit, the second predictor's terms, such as `"~ age"`.
        coefficients: one for each covariate.
        covariates: for arrays, one for each coefficient, shaped like `eta`. By default, ones.
    """

    formula: str = eqx.field(static=True, default="~ 1", kw_only=True)
    coefficients: tuple[AnyArray, ...] = parameter(vector=True, default=(0.0,), kw_only=True)
    covariates: tuple[AnyArray, ...] = eqx.field(
        converter=lambda given: tuple(map(as_leaf, given)), default=(), kw_only=True
    )

    prefix: ClassVar[str] = "second"

    def __check_init__(self) -> None:
        if len(self.coefficients) != (len(self.covariates) or 1):
            raise InputError(
                f"{type(self).__name__} has {len(self.coefficients)} coefficients and "
                f"{len(self.covariates)} covariates. Give as many of each."
            )

    @property
    def second(self) -> AnyArray:
        terms = [b * x for b, x in zip(self.coefficients, self.covariates or [1], strict=False)]
        return sum(terms[1:], terms[0])

    def second_formula(self) -> str:
        return self.formula

    def second_prefix(self) -> str:
        return self.prefix

    def with_second_terms(self, count: int) -> Self:
        return self.replace(coefficients=tuple(np.zeros(()) for _ in range(count)), covariates=())

    def linear_parameters(self) -> list[bool]:
        # The coefficients are declared here, and so come before any parameter of a subclass.
        return [k < len(self.coefficients) for k in range(len(self.domains()))]

    def with_covariates(self, covariates: Sequence[AnyArray]) -> Self:
        return self if covariates[0] is None else self.replace(covariates=tuple(covariates[0]))

    def stand_in(self, keep: Array, y: Array, eta: Array) -> tuple[Self, Array, Array]:
        family, y, eta = super().stand_in(keep, y, eta)
        return (
            family.replace(covariates=tuple(jnp.where(keep, x, 0) for x in self.covariates)),
            y,
            eta,
        )
