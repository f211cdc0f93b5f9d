"""A fitted model, apart from its data, and how to run it over a sample."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from qcjax.covariance.base import Covariance
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.design.reading import Needs, read_again
from qcjax.design.sample import LongSample, Recipe, Sample
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quadrature import MOST_NODES
from qcjax.errors import FitWarning, InputError, InputWarning
from qcjax.estimation.linear_terms import Layout, layout_of
from qcjax.likelihood.model import Bounds, Chunk, Model, Parameters
from qcjax.runtime.compiled import fetch, pack
from qcjax.runtime.padding import Block
from qcjax.runtime.threads import in_parallel

# In SDs of the effects. The outermost of nine nodes lies at 4.5.
_CLEAR_OF_POLE = 5


def mixture_of(model: Model, x: Array, chunk: Chunk) -> Mixture:
    """The distribution of a chunk's responses at the point `x`."""
    at = model.at(x)
    bases = Bases(chunk.bind(at.family), chunk.predictor(at.beta), chunk.slots, at.c, chunk.effects)
    return model.dependence(at).distribution(bases)


@dataclasses.dataclass(frozen=True)
class FittedModel:
    recipe: Recipe
    model: Model
    #: The covariance as the user gave it, with any matrices of theirs.
    source: Covariance
    x: np.ndarray
    bounds: Bounds
    #: The covariance of `x` under the fit's `cov_type`; 0 for coordinates on a bound.
    uncertainty: np.ndarray
    #: The other maxima that the search found, (maxima, coordinates).
    rivals: np.ndarray
    typical_size: int

    @property
    def parameters(self) -> Parameters:
        """The estimates, by name."""
        return self.model.at(self.x)

    @property
    def dependence(self) -> Dependence:
        return self.model.dependence(self.parameters)

    def with_parameters(self, **changes: Any) -> "FittedModel":
        """A copy at other values of some `parameters`, for computing what they would imply."""
        return dataclasses.replace(self, x=self.model.point(self.parameters._replace(**changes)))

    def without_effects(self) -> "FittedModel":
        """The model given the random effects, which a sample must then hold in its offset."""
        entries = np.arange(self.model.n_coefficients, self.model.family_index)
        return dataclasses.replace(
            self,
            model=dataclasses.replace(self.model, random=None, rule=None),
            x=np.delete(self.x, entries),
            bounds=Bounds(*(np.delete(side, entries) for side in self.bounds)),
        )

    @property
    def layout(self) -> Layout:
        return layout_of(self.model, self.recipe)

    @property
    def covariance_name(self) -> str:
        return self.model.covariance.name or type(self.model.covariance).__name__

    @property
    def is_closed_form(self) -> bool:
        """Whether it is the paper's model, whose moments and conditionals need no integral."""
        return self.dependence.points_per_row() == 1

    def with_nodes(self, count: int) -> "FittedModel":
        if self.model.random is None:
            return self
        count = min(count, MOST_NODES[len(self.model.random.names)])
        return dataclasses.replace(self, model=self.model.with_nodes(count))

    def for_averages(self) -> "FittedModel":
        """With enough nodes for a mean over the effects, which no data narrow down."""
        if self.model.random is None or self.model.family.link in ("identity", "inverse"):
            return self.with_nodes(9)
        effects = self.model.effects_at(self.x)
        # On the orthonormal basis, few rows have a covariate beyond 2.
        variance = np.sum(effects.entries**2) * (1 if len(effects.names) == 1 else 2)
        return self.with_nodes(int(10 + 3 * variance))

    def warn_of_pole(self, sample: Sample) -> None:
        """The mean of 1 / eta does not exist. Its average over nodes is sound only far from 0."""
        model = self.model
        if model.random is None or model.family.link != "inverse":
            return
        rows = cast(LongSample, self.folded(sample)[1])
        spread = np.linalg.norm(model.effects_at(self.x).factor.T @ rows.effects, axis=0)
        if (near := np.abs(rows.basis[0]) < _CLEAR_OF_POLE * spread).any():
            message = (
                f"In {near.sum()} of {near.size} rows the random effects can take the linear "
                "predictor to 0, where the inverse link's mean is infinite. Their predicted means, "
                "marginal effects and implied moments are unreliable, though the estimates are "
                "not affected. Fit with link='log' for those."
            )
            warnings.warn(message, FitWarning, stacklevel=5)

    def read(self, data: Any, needs: Needs, **roles: Any) -> Sample:
        return read_again(data, self.recipe, self.model.family, self.source, needs, **roles)

    def check_admits(self, sample: Sample) -> None:
        """New groups can be larger, or differently spaced, than the estimates allow."""
        covariance = self.parameters.covariance
        if covariance.uses_gaps and self.recipe.roles.time:
            gaps = cast(LongSample, sample).grouping.gaps()
            if message := covariance.doubt_about_gaps(gaps):
                warnings.warn(message, InputWarning, stacklevel=4)
        values = covariance.report()
        for name, (lower, upper) in covariance.limits_for_new_rows(sample.extent()).items():
            if self.model.strength(self.x) > 0 and not lower - 1e-12 <= values[name] <= upper:
                raise InputError(
                    f"The fit has cov.{name} = {values[name]:.4g}, but these rows need it from "
                    f"{lower:.4g} to {upper:.4g}. Give groups no larger than the fitted ones, "
                    "with whole gaps in time."
                )

    def folded(self, sample: Sample) -> tuple["FittedModel", Sample]:
        """With the linear predictor as the one term, so that a kernel serves every formula."""
        if not isinstance(sample, LongSample):
            return self, sample
        eta = self.parameters.beta[None] @ sample.basis
        eta = eta if sample.offset is None else eta + sample.offset
        model = dataclasses.replace(self.model, n_coefficients=1)
        folded = dataclasses.replace(self.with_parameters(beta=np.ones(1)), model=model)
        return folded, dataclasses.replace(sample, basis=eta, offset=None)

    def each_chunk(
        self,
        kernel: Callable[..., Any],
        sample: Sample,
        *extras: Any,
        chosen: np.ndarray | None = None,
        own: Callable[[int, Block], Any] = lambda number, _: np.uint32(number),
    ) -> list[tuple[Block, Any]]:
        """`kernel(model, x, chunk, own, *extras)` for every chunk. `own` is usually its number."""
        model, family = pack(self.model), self.model.family

        def run(number: int, block: Block) -> tuple[Block, Any]:
            chunk = sample.chunk(block, family)
            return block, fetch(kernel, model, self.x, chunk, own(number, block), *extras)

        blocks = list(enumerate(sample.blocks(jax.default_backend(), chosen=chosen)))
        return in_parallel(lambda share: [run(*each) for each in share], blocks)

    def cells(
        self,
        kernel: Callable[..., Any],
        sample: Sample,
        *extras: Any,
        chosen: np.ndarray | None = None,
        fold: bool = True,
    ) -> np.ndarray:
        """A kernel's results, (..., slots, groups), gathered as (..., cells).

        Groups outside the mask `chosen` get NaN. A kernel that differentiates in the coefficients
        must not `fold` them.
        """
        fitted, rows = self.folded(sample) if fold else (self, sample)
        results = fitted.each_chunk(kernel, rows, *extras, chosen=chosen)
        values = np.full((*results[0][1].shape[:-2], sample.y.size), np.nan)
        for block, result in results:
            values[..., block.rows[block.mask]] = result[..., block.mask]
        return values
