"""Structures that treat all slots of a group alike."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray, as_leaf, namespace
from qcjax.covariance.base import Extent, Slots, Structured
from qcjax.parameters import parameter


class Exchangeable(Structured):
    """A Gamma with one value off its diagonal."""

    @abc.abstractmethod
    def shared(self) -> AnyArray: ...

    def memory(self, zeros: Array, slots: Slots) -> Any:
        return zeros[0]

    def recall(self, memory: Any, previous: Array, slot: Array, slots: Slots) -> tuple[Any, Array]:
        return memory + previous, self.shared() * (memory + previous)

    def reads_times(self, unit_gaps: bool) -> bool:
        return False


class Independent(Exchangeable):
    """Gamma = 0: the ordinary generalized linear model."""

    name: ClassVar[str] = "independent"
    is_independent: ClassVar[bool] = True

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.zeros((), r.dtype)

    def diagonal(self, slots: Slots) -> Array:
        return jnp.asarray(0.0)

    def shared(self) -> AnyArray:
        return 0.0


class RandomIntercept(Exchangeable):
    """Gamma = theta 1 1'."""

    theta: AnyArray = parameter("scale", default=1.0)

    name: ClassVar[str] = "random_intercept"

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return self.theta * jnp.sum(r) ** 2

    def diagonal(self, slots: Slots) -> Array:
        return self.theta

    def shared(self) -> AnyArray:
        return self.theta

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"theta": 0}


class CompoundSymmetry(Exchangeable):
    """Gamma = sigma2 (rho 1 1' + (1 - rho) I), with rho from -1 / (d - 1) to 1 in groups of d."""

    sigma2: AnyArray = parameter("scale", default=1.0)
    rho: AnyArray = parameter(bounds=(-1, 1), default=0.0)

    name: ClassVar[str] = "cs"

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return self.sigma2 * (self.rho * jnp.sum(r) ** 2 + (1 - self.rho) * jnp.sum(r * r))

    def diagonal(self, slots: Slots) -> Array:
        return self.sigma2

    def shared(self) -> AnyArray:
        return self.sigma2 * self.rho

    def admits(self, slots: Slots) -> AnyArray:
        slack = 4 * jnp.finfo(jnp.result_type(self.rho)).eps
        return self.is_valid() & (self.rho * (jnp.sum(slots.mask) - 1) >= -1 - slack)

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        largest = extent.largest_group
        return {"rho": (-1 / namespace(largest).maximum(largest - 1, 1), 1.0)}

    def starts(self, extent: Extent) -> Sequence[Self]:
        return [self.replace(rho=as_leaf(rho)) for rho in (0.8, 0.0, *self.limits(extent)["rho"])]

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"sigma2": 0, "rho": 0}
