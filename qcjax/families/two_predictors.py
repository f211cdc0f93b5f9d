"""Families with a second linear predictor, for a parameter other than the mean."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, as_leaf
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.parameters import parameter


class TwoPredictors(Family):
    """The class to extend for a family in which a second parameter depends on covariates.

    A subclass is written like any `Family`. Its methods read the second linear predictor as
    `self.second`, and apply their own link to it. A fit estimates that predictor's coefficients,
    and names them with the class's `prefix`, as in `zero:age`.

    Args:
        formula: for a fit to a table, the second predictor's terms, such as `"~ age"`. A dot stands
            for the fixed terms of the mean.
        coefficients: one number for each covariate.
        covariates: for work on arrays, an array for each coefficient, shaped like `eta`. By default
            there is only an intercept.

    Examples:
        A normal response whose log standard deviation is linear in a covariate:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> class Heteroscedastic(qc.TwoPredictors):
        ...     link: str = "identity"
        ...     prefix = "log_sd"
        ...
        ...     def log_prob(self, y, eta):
        ...         return jax.scipy.stats.norm.logpdf(y, eta, jnp.exp(self.second))
        ...
        ...     def variance(self, mu):
        ...         return jnp.exp(2 * self.second)
        >>> family = Heteroscedastic(coefficients=[0.0, 0.5], covariates=[[1, 1], [0, 1]])
        >>> [round(float(v), 3) for v in family.variance(jnp.zeros(2))]
        [1.0, 2.718]
    """

    formula: str = eqx.field(static=True, default="~ 1", kw_only=True)
    coefficients: tuple[Float[EitherArray, ""], ...] = parameter(
        vector=True, default=(0.0,), kw_only=True
    )
    covariates: tuple[Float[EitherArray, "..."], ...] = eqx.field(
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
    def second(self) -> Float[EitherArray, "..."]:
        """The second linear predictor: shaped like the covariates, or one number if none."""
        terms = [b * x for b, x in zip(self.coefficients, self.covariates or [1], strict=False)]
        return sum(terms[1:], terms[0])

    def second_predictors(self) -> tuple["TwoPredictors", ...]:
        return (self,)

    def with_second_terms(self, counts: Sequence[int]) -> Self:
        zeros = tuple(np.zeros(()) for _ in range(counts[0]))
        return self.replace(coefficients=zeros, covariates=())

    def linear_parameters(self) -> list[bool]:
        # The coefficients are declared here, and so come before any parameter of a subclass.
        count = sum(len(own.coefficients) for own in self.second_predictors())
        return [k < count for k in range(len(self.domains()))]

    def with_covariates(self, covariates: Sequence[Float[EitherArray, "terms ..."] | None]) -> Self:
        return self if covariates[0] is None else self.replace(covariates=tuple(covariates[0]))

    def stand_in(
        self, keep: Bool[Array, "..."], y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Self, Float[Array, "..."], Float[Array, "..."]]:
        family, y, eta = super().stand_in(keep, y, eta)
        covariates = tuple(jnp.where(keep, x, 0) for x in self.covariates)
        return family.replace(covariates=covariates), y, eta
