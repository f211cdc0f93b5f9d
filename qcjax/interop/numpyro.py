"""The quasi-copula as a NumPyro distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from qcjax.covariance.base import Covariance
from qcjax.families.base import Family
from qcjax.interop.batched import Batched
from qcjax.interop.extras import needs_extra

with needs_extra("NumPyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints

__all__ = ["QuasiCopula"]


class _Responses(constraints.ParameterFreeConstraint):
    """Any vector: padding may hold NaN, and `log_prob` is -inf outside the true support."""

    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return jnp.ones(jnp.shape(x)[:-1], bool)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.ones_like(prototype)


class QuasiCopula(Distribution):
    """Groups of responses: an event is one group.

    The arguments are those of `qc.group_log_prob`, with any batch axes in place of the groups'.
    These broadcast to the batch shape. Use it for observed or predicted sites.
    """

    arg_constraints = {}  # noqa: RUF012
    support: Any = _Responses()  # pyright: ignore[reportIncompatibleMethodOverride]
    pytree_data_fields = ("groups",)

    def __init__(
        self,
        family: Family | Sequence[Family],
        covariance: Covariance,
        eta: Any,
        mask: Any = None,
        *,
        time: Any = None,
        columns: Mapping[str, Any] | None = None,
        c: Any = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self.groups = Batched.of(family, covariance, eta, mask, time, columns, c)
        shape = self.groups.eta.shape
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.groups.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.groups.log_prob(value)

    @property
    def mean(self) -> Array:
        return self.groups.moments().mean

    @property
    def variance(self) -> Array:
        return self.groups.moments().variance
