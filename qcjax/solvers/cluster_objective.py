"""The function that a fit with many effects maximizes, for a whole data set.

The data stay on the devices, in parts of whole clusters. So do the sites of expectation
propagation, which each evaluation refines from those of the one before.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from qcjax.distribution.quadrature import Rule
from qcjax.likelihood.clusters import kernels, points
from qcjax.likelihood.clusters.integral import Weights
from qcjax.likelihood.clusters.part import Part, is_linear
from qcjax.likelihood.clusters.points import Points, TwoStageRule
from qcjax.likelihood.clusters.sites import Sites, first_sites, refine_sites
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Model
from qcjax.runtime.compiled import Packed, call, fetch, pack
from qcjax.runtime.devices import Site
from qcjax.runtime.threads import in_parallel
from qcjax.runtime.transfers import to_host
from qcjax.solvers.newton import Point

# A site's moments take as many nodes as an inner level does, within these limits.
_SITE_NODES = 9, 45
# Second derivatives need far less accuracy than the gradient, so a stage gives them at most
# this many points.
_MOST_FOR_CURVATURE = 400


class Contents(NamedTuple):
    """The table's own numbers for a part's rows, inner levels and clusters, without padding."""

    rows: Int[np.ndarray, "rows"]
    #: Where those rows stand among the padded ones.
    places: Int[np.ndarray, "rows"]
    levels: Int[np.ndarray, "levels"]
    clusters: Int[np.ndarray, "clusters"]


class Sizes(NamedTuple):
    """The size of a `TwoStageRule`. A stage's is its nodes for each dimension, or its draws."""

    inner: int
    outer: int
    reweighted: bool


class FirstOrder(NamedTuple):
    """The objective and its gradient, with the `Weights` of every cluster."""

    value: float
    gradient: Point
    weights: Weights


class ClusterObjective:
    """A model with many effects, and its data. Calling it gives the `Evaluation` at a point.

    Args:
        model: its `points` give the sizes of the rule, and without them the coarsest is used.
        parts: the padded data.
        contents: what each part holds.
        width: the most outer effects that a cluster has.
        weights: each cluster's weight.
        site: the devices.
    """

    def __init__(
        self,
        model: Model,
        parts: Sequence[Part],
        contents: Sequence[Contents],
        width: int,
        weights: Float[np.ndarray, "clusters"],
        site: Site,
    ) -> None:
        self.site, self.contents, self.weights = site, contents, weights
        self.groups = weights.size
        #: The number of observed responses.
        self.rows = sum(int(part.chunk.observed.sum()) for part in parts)
        self.evaluations = 0
        #: Which of the model's effects are the inner ones, and the dimensions of the two stages.
        self.inner = slice(*parts[0].pattern.inner)
        self.dimensions = self.inner.stop - self.inner.start, width
        self._padded_clusters = parts[0].pattern.clusters
        count = len(site.devices)
        placed = [
            Site([device]).place_or_stream(parts[k::count], split=False)
            for k, device in enumerate(site.devices)
        ]
        self.parts: list[Packed] = [placed[k % count][k // count] for k in range(len(parts))]
        self._sites: list[Sites | None] = [None] * len(parts)
        self._sites_at: bytes | None = None
        #: Whether the sites stay as they are, which makes the objective one smooth function.
        self.holds_sites = False
        self._adopt(model)

    def _adopt(self, model: Model) -> None:
        self.model = model
        assert model.random is not None
        # Names are part of a kernel's identity, so without them other tables can share it.
        random = model.random.replace(names=("",) * len(model.random.names), factor_names=())
        self.packed_model = pack(dataclasses.replace(model, random=random, rule=None, points=None))
        self._latest: tuple[bytes, Evaluation, np.ndarray] | None = None

    def with_model(self, model: Model) -> Self:
        """Another model on the same data, which are not copied."""
        other = copy.copy(self)
        other._adopt(model)
        return other

    def with_weights(self, counts: Float[np.ndarray, "clusters"]) -> Self:
        """The same model, with each cluster taken so many times."""
        other = self.with_model(self.model)
        other.weights = self.weights * counts
        return other

    @property
    def sizes(self) -> Sizes:
        if self.model.points is not None:
            inner, outer, reweighted = self.model.points.tolist()
            return Sizes(inner, outer, bool(reweighted))
        inner, outer = map(points.choices, self.dimensions)
        # Far from the maximum, the weights of a few draws would make the objective rough.
        coarsest = self.dimensions[0] in (2, 3) and self.model.covariance.is_independent
        return Sizes(inner[0 if coarsest else 1], outer[0], not self.samples_outer_effects)

    @property
    def samples_outer_effects(self) -> bool:
        return points.is_sampled(self.dimensions[1])

    def use(self, sizes: Sizes) -> None:
        """Change to a rule of these sizes, in place."""
        self._adopt(dataclasses.replace(self.model, points=np.array(sizes, int)))

    def rule(self, sizes: Sizes, derived: bool = True) -> TwoStageRule:
        inner, outer = map(Points.of, self.dimensions, sizes[:2])
        return TwoStageRule(inner, outer, np.asarray(sizes.reweighted), np.asarray(1 * derived))

    def _for_curvature(self) -> Sizes:
        def fewer(dimensions: int, size: int) -> int:
            size = min(size, max(size // 4, 64)) if points.is_sampled(dimensions) else size
            allowed = (own for own in points.choices(dimensions) if own <= size)
            return max(k for k in allowed if Points.of(dimensions, k).count <= _MOST_FOR_CURVATURE)

        inner, outer = map(fewer, self.dimensions, self.sizes[:2])
        return Sizes(inner, outer, self.sizes.reweighted)

    def over_parts(self, work: Callable[[int], Any]) -> list[Any]:
        """`work` for the number of each part, on all the cores."""
        return in_parallel(lambda share: list(map(work, share)), range(len(self.parts)))

    def counts(self, number: int) -> Float[np.ndarray, "padded_clusters"]:
        """The weights of a part's clusters."""
        own = self.weights[self.contents[number].clusters]
        return np.pad(own, (0, self._padded_clusters - own.size))

    def _by_cluster(self, of_parts: Sequence[np.ndarray]) -> Float[np.ndarray, "... clusters"]:
        values = np.empty((*of_parts[0].shape[:-1], self.groups))
        for own, found in zip(self.contents, of_parts, strict=True):
            values[..., own.clusters] = found[..., : own.clusters.size]
        return values

    def sites(self, x: Point) -> list[Sites | None]:
        """Each part's sites for the point `x`. A linear model needs none."""
        is_held = self.holds_sites and self._sites_at is not None
        if is_linear(self.model) or is_held or self._sites_at == x.tobytes():
            return self._sites
        nodes = self.sizes.inner if self.dimensions[0] <= 3 else 0
        rule = pack(Rule.of(int(np.clip(nodes, *_SITE_NODES))))

        def of_part(number: int) -> Sites:
            def refined(sites: Sites, by_moments: bool) -> tuple[Sites, bool]:
                found, settled = call(refine_sites, *arguments, sites, rule, np.asarray(by_moments))
                return found, bool(to_host(settled))

            arguments = self.packed_model, x, self.parts[number]
            if (before := self._sites[number]) is not None and (warm := refined(before, True))[1]:
                return warm[0]
            at_mode, _ = refined(call(first_sites, *arguments), False)
            matched, settled = refined(at_mode, True)
            return matched if settled or np.isfinite(to_host(matched.slope)).all() else at_mode

        self._sites, self._sites_at = self.over_parts(of_part), x.tobytes()
        return self._sites

    def _run(self, kernel: Callable[..., Any], x: Point, rule: TwoStageRule) -> list[Any]:
        sites, packed = self.sites(x), pack(rule)

        def of_part(k: int) -> Any:
            data = self.parts[k], sites[k], packed, self.counts(k)
            return fetch(kernel, self.packed_model, x, *data)

        return self.over_parts(of_part)

    def _first_order(self, found: list[kernels.PartDerivatives]) -> FirstOrder:
        weights = Weights(*self._by_cluster([np.stack(part.weights) for part in found]))
        with np.errstate(all="ignore"):
            gradient = np.sum([part.gradient for part in found], axis=0)
            return FirstOrder(float(self.weights @ weights.value), gradient, weights)

    def first_order(self, x: Point, sizes: Sizes, derived: bool = True) -> FirstOrder:
        """The value under a rule of these sizes, and if `derived` its gradient."""
        return self._first_order(self._run(kernels.gradient, x, self.rule(sizes, derived)))

    def _evaluated(self, x: Point) -> tuple[bytes, Evaluation, np.ndarray]:
        if self._latest is not None and self._latest[0] == x.tobytes():
            return self._latest
        fewer = self._for_curvature()
        found = self._run(kernels.derivatives, x, self.rule(fewer))
        first = self._first_order(found) if fewer == self.sizes else self.first_order(x, self.sizes)
        self.evaluations += 1
        with np.errstate(all="ignore"):
            scores = self._by_cluster([part.scores for part in found]) * self.weights
            hessian = np.sum([part.hessian for part in found], axis=0)
            loglik = first.value - sum(part.penalty for part in found)
            totals = first.value, loglik, first.gradient, (hessian + hessian.T) / 2
            evaluation = Evaluation(*map(np.asarray, (*totals, scores @ scores.T)))
        self._latest = x.tobytes(), evaluation, scores
        return self._latest

    def __call__(self, x: Point) -> Evaluation:
        return self._evaluated(x)[1]

    def cluster_scores(self, x: Point) -> Float[np.ndarray, "coordinates clusters"]:
        """Each cluster's weighted score."""
        return self._evaluated(x)[2]

    def in_coefficients(self, x: Point) -> Float[np.ndarray, "1+coefficients coefficients"]:
        """The gradient above the Hessian in the coefficients, under the latest sites alone."""

        def of_part(k: int) -> np.ndarray:
            data = self.parts[k], self._sites[k], self.counts(k)
            return fetch(kernels.in_coefficients, self.packed_model, x, *data)

        return np.sum(self.over_parts(of_part), axis=0)

    def by_row(self, of_parts: Sequence[np.ndarray]) -> Float[np.ndarray, "... rows"]:
        """Values for the padded rows of each part, in the order of the sample's rows."""
        values = np.empty((*of_parts[0].shape[:-1], sum(own.rows.size for own in self.contents)))
        for own, found in zip(self.contents, of_parts, strict=True):
            values[..., own.rows] = found[..., own.places]
        return values

    def slopes_and_precisions(self, x: Point) -> Float[np.ndarray, "2 responses rows"]:
        """Each cell's score in eta at effects of 0, and its observed information."""
        found = self.over_parts(lambda k: fetch(first_sites, self.packed_model, x, self.parts[k]))
        return self.by_row([np.stack([sites.slope, sites.precision]) for sites in found])
