"""A mixed model: random effects in the linear predictor, on top of another dependence."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray
from qcjax.covariance.base import Covariance
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quadrature import Rule, integral, loadings_of, moved
from qcjax.distribution.slots import Extent


class WithEffects(Dependence):
    """Given a group's `random` effects, its responses have the dependence `given`.

    The effects are integrated out by adaptive Gauss-Hermite quadrature with the `rule`.
    """

    random: RandomEffects
    given: Covariance
    #: Draws need no rule.
    rule: Rule | None = None

    def _loadings(self, bases: Bases) -> Float[Array, "effects slots groups"]:
        assert bases.z is not None
        return loadings_of(self.random.factor, bases.z)

    def log_density(self, bases: Bases, y: Float[Array, "slots groups"]) -> Float[Array, "groups"]:
        assert self.rule is not None
        usable = bases.slots.mask & bases.family.contains(y)
        family, safe_y, eta = bases.family.stand_in(usable, y, bases.eta)
        loadings = jnp.where(usable[None], self._loadings(bases), 0)

        def given_effects(v: Float[Array, "effects groups"]) -> Float[Array, "groups"]:
            return self.given.log_density(bases._replace(eta=moved(eta, loadings, v)), y)

        wide = given_effects if self.given.is_sequential else None
        nodes = integral(family, safe_y, usable, eta, loadings, self.rule, wide)
        return nodes.log_total(given_effects)

    def distribution(self, bases: Bases) -> Mixture:
        return Mixture(self.given.distribution(bases).given, self._loadings(bases), self.rule)

    def points_per_row(self) -> int:
        assert self.rule is not None
        return int(self.rule.count) ** self.random.dimension * self.given.points_per_row()

    def estimates(self, c: Float[EitherArray, ""]) -> dict[str, Float[EitherArray, ""]]:
        own = {f"random.{name}": value for name, value in self.random.report().items()}
        return own | self.given.estimates(c)

    def ranges(self, extent: Extent) -> dict[str, tuple[float, float]]:
        # An entry on the diagonal of the effects' covariance is an SD, and any other a correlation.
        own = {
            f"random.{name}": (0.0, math.inf) if row == column else (-1.0, 1.0)
            for name, (row, column) in self.random.pairs().items()
        }
        return own | self.given.ranges(extent)

    def on_boundary(self, c: float) -> set[str]:
        return {f"random.{name}" for name in self.random.edge_labels()} | self.given.on_boundary(c)
