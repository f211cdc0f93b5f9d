"""Many random effects: of nested or crossed factors, of several responses, or more than three."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.covariance.dependence import Bases
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.with_effects import WithEffects
from qcjax.distribution.quadrature import loadings_of


class ManyEffects(RandomEffects):
    """The normal effects of several grouping factors, with every SD at 0 until a fit sets them.

    A factor's effects are consecutive, and independent of every other factor's. So L is block
    diagonal.

    Args:
        names: each effect's name within its factor, such as `Intercept` or `weight:age`.
        blocks: a number for each effect. Those with the same number are correlated.
        units: the matrix that takes effects on the fit's orthonormal basis to the user's.
        factors: for each effect, the index of its factor in `factor_names`.
        responses: for each effect, the index of the response that it moves.
        factor_names: the names of the grouping factors.
    """

    is_many: ClassVar[bool] = True

    factors: tuple[int, ...] = eqx.field(static=True, default=())
    responses: tuple[int, ...] = eqx.field(static=True, default=())
    factor_names: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        names: Sequence[str],
        blocks: Sequence[int],
        units: Float[np.ndarray, "effects effects"],
        factors: Sequence[int],
        responses: Sequence[int],
        factor_names: Sequence[str],
    ) -> None:
        self.names, self.blocks, self._units = tuple(names), tuple(blocks), units
        self.factors, self.responses = tuple(factors), tuple(responses)
        self.factor_names = tuple(factor_names)
        self.entries = np.zeros(len(self.places()[0]))

    @property
    def dimension(self) -> int:
        # A response's margin depends on the effects only through their sum, which is one normal.
        return 1

    def of_factors(self) -> list[Int[np.ndarray, "own"]]:
        return [np.flatnonzero(np.equal(self.factors, k)) for k in range(len(self.factor_names))]

    def pairs(self) -> dict[str, tuple[int, int]]:
        found = {}
        for name, own in zip(self.factor_names, self.of_factors(), strict=True):
            found |= {f"sd[{self.names[k]}|{name}]": (int(k), int(k)) for k in own}
            for k, j in zip(*self.places(), strict=True):
                if j < k and k in own:
                    found[f"corr[{self.names[j]},{self.names[k]}|{name}]"] = int(j), int(k)
        return found


class WithManyEffects(WithEffects):
    """Many effects, as one row sees them. A group here is a row, and its slots are the responses.

    The `distribution` has each response's own margin, which is all that means and probabilities
    need. It is not the joint law: correlations, draws and conditionals must not use it.
    """

    def _loadings(self, bases: Bases) -> Float[Array, "1 slots groups"]:
        assert bases.z is not None
        variance = jnp.sum(loadings_of(self.random.factor, bases.z) ** 2, axis=0, keepdims=True)
        # The square root has no derivative at 0, where that of any average over the effects is 0.
        return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)

    def log_density(self, bases: Bases, y: Float[Array, "slots groups"]) -> Float[Array, "groups"]:
        raise TypeError("Rows that share effects have no density of their own; their cluster has.")
