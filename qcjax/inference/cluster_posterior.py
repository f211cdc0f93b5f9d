"""The posterior of many effects, gathered from the parts of a table for each factor or row."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, UInt32

from qcjax.covariance.many_effects import ManyEffects
from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.objectives import cluster_objective
from qcjax.likelihood.clusters import points, posterior
from qcjax.runtime.compiled import fetch
from qcjax.runtime.devices import Site, find_devices


def _suitable(dimensions: int, size: int, finer: int) -> int:
    """The size of a stage's rule: the fit's `size`, or one so many steps `finer`.

    Moments need more points than a likelihood does. And another table may give the stage other
    dimensions than the fit had, for which its size means nothing. A middling one then serves.
    """
    offered = points.choices(dimensions)
    place = offered.index(size) + finer if size in offered else (len(offered) - 1) // 2
    return offered[min(place, len(offered) - 1)]


class ClusterPosterior:
    """The standardized effects of a sample's levels, given its responses, at a fit's estimates."""

    def __init__(self, fitted: FittedModel, sample: Sample) -> None:
        assert sample.factors is not None and isinstance(fitted.model.random, ManyEffects)
        self._x, self._factors = fitted.x, sample.factors
        self._own_effects = fitted.model.random.of_factors()
        self._objective = cluster_objective(fitted.model, sample, Site(find_devices(None)))
        if fitted.model.points is not None:
            sizes = self._objective.sizes
            inner, outer = map(_suitable, self._objective.dimensions, sizes[:2], (1, 0))
            self._objective.use(sizes._replace(inner=inner, outer=outer))
        self._rule = self._objective.rule(self._objective.sizes)

    def _run(self, kernel: Callable[..., Any], *more: Any) -> list[Any]:
        objective, x = self._objective, self._x
        sites = objective.sites(x)
        return objective.over_parts(
            lambda k: fetch(kernel, objective.packed_model, x, objective.parts[k], sites[k], *more)
        )

    def _by_factor(self, inner: tuple[np.ndarray, ...], outer: tuple[np.ndarray, ...]) -> list[Any]:
        """Each factor's values by level, from each part's for its inner levels and for its rows."""
        objective, found = self._objective, []
        by_row, start, stop = objective.by_row(outer), objective.inner.start, objective.inner.stop
        for own, codes in zip(self._own_effects, self._factors.codes, strict=True):
            values = np.empty((*[own.size] * (by_row.ndim - 1), codes.max() + 1))
            if own[0] == start:
                for contents, part in zip(objective.contents, inner, strict=True):
                    values[..., contents.levels] = part[..., : contents.levels.size]
            else:
                among_outer = own - (own[0] > start) * (stop - start)
                values[..., codes] = by_row[np.ix_(*[among_outer] * (by_row.ndim - 1))]
            found.append(values)
        return found

    def moments(
        self,
    ) -> list[tuple[Float[np.ndarray, "own levels"], Float[np.ndarray, "own own levels"]]]:
        """For each factor, its levels' means and covariances."""
        found = posterior.Moments(*zip(*self._run(posterior.moments, self._rule), strict=True))
        means = self._by_factor(found.inner_means, found.outer_means)
        covariances = self._by_factor(found.inner_covariances, found.outer_covariances)
        return list(zip(means, covariances, strict=True))

    def draw(self, seed: UInt32[np.ndarray, "2"]) -> list[Float[np.ndarray, "own levels"]]:
        """One joint draw of all factors' effects."""
        return self._by_factor(*zip(*self._run(posterior.draw, self._rule, seed), strict=True))

    def rows_given_others(self) -> Float[np.ndarray, "2 responses rows"]:
        """The mean and SD of each cell's linear predictor, given the other cells' responses."""
        return self._objective.by_row([np.stack(part) for part in self._run(posterior.cavities)])
