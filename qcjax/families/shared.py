"""Building blocks that several of the built-in families use."""

import abc

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Family


class SplitFamily(Family):
    """A family whose log density is written as `log_kernel` plus `log_constant`.

    The constant holds no parameter, so a fit need not evaluate it at every step. The sum is minus
    infinity outside the support, and NaN for a missing response.
    """

    @abc.abstractmethod
    def log_kernel(
        self, y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> Float[Array, "..."]: ...

    def log_prob(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        y = jnp.asarray(y, jnp.result_type(eta, 0.0))
        inside = self.contains(y)
        safe = jnp.where(inside, y, self.typical)
        value = self.log_kernel(safe, eta) + self.log_constant(safe)
        return jnp.where(inside, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))


def is_count(y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
    """Whether each value is a finite whole number, 0 or more."""
    xp = namespace(y)
    return (y >= 0) & (y == xp.floor(y)) & xp.isfinite(y)
