"""Some whole clusters, as a kernel takes them, and the densities of their rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, UInt32

from qcjax.arrays import EitherArray
from qcjax.covariance.dependence import Bases
from qcjax.distribution.quadrature import in_range, loadings_of
from qcjax.distribution.tilted import standardized
from qcjax.likelihood.clusters.elimination import Cells, Pattern
from qcjax.likelihood.derivatives import Stages, group_values
from qcjax.likelihood.model import Chunk, Model

Point = Float[Array, "coordinates"]


class Labels(NamedTuple):
    """Numbers that belong to the table and not to its layout, and so can seed random points."""

    #: Each inner level's number.
    level: UInt32[EitherArray, "levels"]
    #: The number of each column's cluster, and the column's rank in that.
    cluster: UInt32[EitherArray, "size stack"]
    rank: UInt32[EitherArray, "size stack"]


class Part(NamedTuple):
    """Each group of the `chunk` is one row of the table, and its slots are the responses."""

    chunk: Chunk
    pattern: Pattern
    labels: Labels


def is_linear(model: Model) -> bool:
    """Whether the effects' posterior is normal, so that the likelihood has a closed form."""
    members = model.family.per_response()
    return model.covariance.is_independent and all(m.has_normal_posterior() for m in members)


class Rows:
    """The rows' distribution given the effects, at the point `x`."""

    def __init__(self, model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> None:
        self.model, self.x, self.chunk = model, x, chunk
        # The effects' factor is counted among the coefficients, which a given eta makes idle.
        self._given = dataclasses.replace(
            model, n_coefficients=model.family_index, random=None, rule=None
        )

    def fixed(self) -> Cells:
        """The linear predictors at effects of 0."""
        return self.chunk.predictor(self.x[: self.model.n_coefficients])

    def loadings(self) -> Float[Array, "effects responses rows"]:
        z = jnp.where(self.chunk.slots.mask, self.chunk.effects, 0)
        return loadings_of(self.model.effects_at(self.x).factor, z)

    def log_bases(self, eta: Cells) -> Cells:
        """Each cell's log base density, and 0 for one that is missing."""
        stages = Stages(self._given, self.x, self.chunk, eta)
        return stages.rows(eta, stages.nuisance).log_f

    def log_margins(self, eta: Cells) -> Cells:
        """Roughly each cell's own log density, with the row's other responses integrated out."""
        at, chunk = self.model.at(self.x), self.chunk
        if at.covariance.is_independent:
            return self.log_bases(eta)
        family = chunk.bind(at.family)
        tilt = at.covariance.distribution(Bases(family, eta, chunk.slots, at.c)).given.marginal()
        # A tilt that comes near 0 would put a dip in the density, which no site could follow.
        tilt = tilt._replace(square=jnp.minimum(tilt.square, 1 / 3))
        weights = tilt.weight(standardized(family, chunk.y, eta))
        return self.log_bases(eta) + jnp.where(chunk.observed, jnp.log(weights), 0)

    def derivatives(self, eta: Cells) -> tuple[Cells, Cells]:
        """The slopes of `log_bases`, and minus their second derivatives."""
        ones = (jnp.ones_like(eta),)
        slopes, second = jax.jvp(lambda at: jax.jvp(self.log_bases, (at,), ones)[1], (eta,), ones)
        return slopes, -second

    def log_joint(self, eta: Cells) -> Float[Array, "rows"]:
        """Each row's part of the objective, with any Gamma among its responses."""
        return group_values(self._given, self.x, self.chunk, eta)

    def in_range(self, eta: Cells) -> Bool[Array, "responses rows"]:
        family = self.chunk.bind(self.model.at(self.x).family)
        return in_range(family, eta) | ~self.chunk.observed
