"""A fitted model, apart from its data, and how to run it over a sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qcjax.covariance.base import Covariance
from qcjax.design.reading import Needs, read_again
from qcjax.design.sample import Recipe, Sample
from qcjax.distribution.groups import Groups
from qcjax.errors import InputError
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.runtime.compiled import fetch, pack
from qcjax.runtime.padding import Block
from qcjax.runtime.threads import in_parallel


def groups_of(model: Model, x: Array, chunk: Chunk) -> Groups:
    beta, family, c, covariance = model.at(x)
    return Groups(chunk.bind(family), covariance, c, chunk.predictor(beta), chunk.slots)


@dataclasses.dataclass(frozen=True)
class Fitted:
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
    def transform(self) -> np.ndarray:
        """From the solver's coefficients to the user's, for all responses."""
        return self.recipe.whole_transform()

    @property
    def covariance_name(self) -> str:
        return self.model.covariance.name or type(self.model.covariance).__name__

    def read(self, data: Any, needs: Needs, **roles: Any) -> Sample:
        return read_again(data, self.recipe, self.model.family, self.source, needs, **roles)

    def check_admits(self, sample: Sample) -> None:
        """New groups can be larger, or differently spaced, than the estimates allow."""
        covariance, extent = self.model.at(self.x)[3], sample.extent()
        limits, values = covariance.limits(extent), covariance.report()
        if covariance.name == "ar1" and extent.whole:
            return
        for name, (lower, upper) in limits.items():
            if self.model.strength(self.x) > 0 and not lower - 1e-12 <= values[name] <= upper:
                raise InputError(
                    f"The fit has cov.{name} = {values[name]:.4g}, but these rows need it from "
                    f"{lower:.4g} to {upper:.4g}. Give groups no larger than the fitted ones, "
                    "with whole gaps in time."
                )

    def each_chunk(
        self, kernel: Callable[..., Any], sample: Sample, *extras: Any
    ) -> list[tuple[Block, Any]]:
        """`kernel(model, x, chunk, number of the chunk, *extras)` for every chunk."""
        model, family = pack(self.model), self.model.family

        def work(share: Any) -> list[tuple[Block, Any]]:
            return [
                (block, fetch(kernel, model, self.x, sample.chunk(block, family), number, *extras))
                for number, block in share
            ]

        blocks = sample.blocks(jax.default_backend())
        return in_parallel(work, [(np.uint32(k), block) for k, block in enumerate(blocks)])

    def cells(self, kernel: Callable[..., Any], sample: Sample, *extras: Any) -> np.ndarray:
        """A kernel's results, (..., slots, groups), gathered as (..., cells)."""
        results = self.each_chunk(kernel, sample, *extras)
        values = np.empty((*results[0][1].shape[:-2], sample.y.size))
        for block, result in results:
            values[..., block.rows[block.mask]] = result[..., block.mask]
        return values
