"""Structures that treat all slots of a group alike."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, as_leaf, namespace
from qcjax.covariance.base import Extent, Slots, Structured
from qcjax.parameters import parameter


class Exchangeable(Structured):
    """A Gamma with one value off its diagonal."""

    @abc.abstractmethod
    def shared(self) -> Float[EitherArray, ""]:
        """The value of every entry off the diagonal."""

    def memory(self, zeros: Float[Array, "slots"], slots: Slots) -> Any:
        return zeros[0]

    def recall(
        self, memory: Any, previous: Float[Array, ""], slot: Int[Array, ""], slots: Slots
    ) -> tuple[Any, Float[Array, ""]]:
        return memory + previous, self.shared() * (memory + previous)

    def reads_times(self, unit_gaps: bool) -> bool:
        return False


class Independent(Exchangeable):
    """No dependence: Gamma = 0, which is the ordinary generalized linear model.

    A fit's sandwich standard errors still allow for any correlation within groups, as in GEE with
    an independence working correlation.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> float(qc.Independent().quadratic(jnp.ones(3), slots))
        0.0
    """

    name: ClassVar[str] = "independent"
    is_independent: ClassVar[bool] = True

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.zeros((), r.dtype)

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        return jnp.asarray(0.0)

    def shared(self) -> Float[EitherArray, ""]:
        return 0.0


class RandomIntercept(Exchangeable):
    """The paper's model for responses that are all equally alike: Gamma = theta 1 1'.

    Despite the name, it is not the `(1 | id)` of a mixed model. Nothing is added to the linear
    predictor and nothing is integrated out, so fits are quicker. In return, the correlation in a
    group of d cannot pass about 2 / d, and theta is not the variance of an effect.

    Args:
        theta: every entry of Gamma, 0 or more. For weak dependence it is near the correlation of
            two responses.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> qc.RandomIntercept(theta=0.25).matrix(slots)[0].tolist()
        [0.25, 0.25, 0.25]
    """

    theta: Float[EitherArray, "*groups"] = parameter("scale", default=1.0)

    name: ClassVar[str] = "random_intercept"

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return self.theta * jnp.sum(r) ** 2

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        return self.theta

    def shared(self) -> Float[EitherArray, ""]:
        return self.theta

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"theta": 0}


class CompoundSymmetry(Exchangeable):
    """An exchangeable Gamma with a free diagonal: Gamma = sigma2 (rho 1 1' + (1 - rho) I).

    At rho = 1 it is `RandomIntercept`. A smaller rho adds variance without adding correlation, and
    a negative one makes a group's responses unlike.

    Args:
        sigma2: the scale of Gamma, 0 or more.
        rho: from -1 / (d - 1) to 1, where d is the size of the largest group.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> qc.CompoundSymmetry(sigma2=2.0, rho=0.25).matrix(slots)[0].tolist()
        [2.0, 0.5, 0.5]
    """

    sigma2: Float[EitherArray, "*groups"] = parameter("scale", default=1.0)
    rho: Float[EitherArray, "*groups"] = parameter(bounds=(-1, 1), default=0.0)

    name: ClassVar[str] = "cs"

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return self.sigma2 * (self.rho * jnp.sum(r) ** 2 + (1 - self.rho) * jnp.sum(r * r))

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        return self.sigma2

    def shared(self) -> Float[EitherArray, ""]:
        return self.sigma2 * self.rho

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        slack = 4 * jnp.finfo(jnp.result_type(self.rho)).eps
        return self.is_valid() & (self.rho * (jnp.sum(slots.mask) - 1) >= -1 - slack)

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        largest = extent.largest_group
        return {"rho": (-1 / namespace(largest).maximum(largest - 1, 1), 1.0)}

    def starts(self, extent: Extent) -> Sequence[Self]:
        return [self.replace(rho=as_leaf(rho)) for rho in (0.8, 0.0, *self.limits(extent)["rho"])]

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"sigma2": 0, "rho": 0}
