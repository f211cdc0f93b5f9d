"""The standardized effects, and the linear predictors, given a part's responses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt32

from qcjax.arrays import EitherArray
from qcjax.likelihood.clusters.elimination import Cells, Effects, Elimination
from qcjax.likelihood.clusters.integral import Integral, Proposal, total_over
from qcjax.likelihood.clusters.part import Part, Point, Rows
from qcjax.likelihood.clusters.points import TwoStageRule
from qcjax.likelihood.clusters.sites import Sites, taylor_sites
from qcjax.likelihood.clusters.stacks import take
from qcjax.likelihood.model import Model

_PROPOSALS = 100


class _Normal:
    """The normal posterior under the `sites`. A linear model has none, and this is exact."""

    def __init__(self, model: Model, x: Point, part: Part, sites: Sites | None) -> None:
        self.rows, self.part = Rows(model, x, part.chunk), part
        fixed = self.rows.fixed()
        self.sites = taylor_sites(self.rows, fixed) if sites is None else sites
        self.precision = Elimination(part.pattern, self.rows.loadings(), self.sites.precision)
        self.effects, shift = self.precision.mean(self.sites.slope_at(fixed))
        self.proposal = Proposal(fixed + shift, self.precision.spread)

    def integral(self, rule: TwoStageRule) -> Integral:
        return Integral(self.rows, self.part, self.sites, self.proposal, rule)


class Moments(NamedTuple):
    """Means and covariances: of each inner level's effects, and of each row's outer effects."""

    inner_means: Float[EitherArray, "inner levels"]
    inner_covariances: Float[EitherArray, "inner inner levels"]
    outer_means: Float[EitherArray, "outer rows"]
    outer_covariances: Float[EitherArray, "outer outer rows"]


def _squares(values: Float[Array, "size items"]) -> Float[Array, "size size items"]:
    return values[:, None] * values[None]


def _corrections(normal: _Normal, rule: TwoStageRule) -> Moments:
    """How the importance weights change the first two moments about the normal's mean.

    The normal's own moments are known, so the points serve only for the difference. That has far
    less error than either has.
    """
    integral, pattern = normal.integral(rule), normal.part.pattern
    value = integral.weights().value

    def at_outer(number: Array) -> Moments:
        point, outer_weight = integral.outer_point(number)
        centre = integral.centre(normal.proposal, point)
        totals = integral.level_totals(centre)
        shares = take(integral.outer_shares(totals, outer_weight, value), pattern.level_cluster)
        draw = normal.proposal.spread.outer_draw(pattern, point)

        def at_inner(number: Array) -> tuple[Array, Array]:
            z, log_weight = integral.inner_point(number)
            ratio = shares * jnp.exp(integral.log_weights(centre, z) - totals)
            excess = jnp.exp(log_weight) * (ratio - jnp.exp(outer_weight))
            inner = normal.precision.unwhitened(draw._replace(inner=draw.inner + z)).inner
            return excess * inner, excess * _squares(inner)

        excess = pattern.by_row(shares) - jnp.exp(outer_weight)
        outer = take(draw.outer.ravel(), pattern.columns)
        means, squares = total_over(rule.inner.count, at_inner)
        return Moments(means, squares, excess * outer, excess * _squares(outer))

    return total_over(rule.outer.count, at_outer)


def moments(model: Model, x: Point, part: Part, sites: Any, rule: TwoStageRule) -> Moments:
    normal, pattern = _Normal(model, x, part, sites), part.pattern
    root, whitened = normal.precision.inner.root, normal.precision.whitened_covariances()[0]
    places = pattern.place(pattern.columns[:, None], pattern.columns[None])
    found = Moments(
        normal.effects.inner,
        jnp.einsum("ajl,abl,bkl->jkl", root, whitened, root),
        take(normal.effects.outer.ravel(), pattern.columns),
        take(normal.precision.outer.inverse.ravel(), places),
    )
    if sites is None:
        return found
    change = _corrections(normal, rule)
    change = change._replace(
        inner_covariances=change.inner_covariances - _squares(change.inner_means),
        outer_covariances=change.outer_covariances - _squares(change.outer_means),
    )
    return jax.tree.map(jnp.add, found, change)


def _normals(key: Array, shape: tuple[int, ...], *labels: UInt32[Array, "*items"]) -> Array:
    """Standard normal numbers (*shape, *items), from a stream that each item's labels choose."""

    def of_item(*own: Array) -> Array:
        stream = key
        for label in own:
            stream = jax.random.fold_in(stream, label)
        return jax.random.normal(stream, shape)

    drawn = jax.vmap(of_item, out_axes=-1)(*(label.ravel() for label in labels))
    return drawn.reshape(*shape, *labels[0].shape)


def draw(
    model: Model, x: Point, part: Part, sites: Any, rule: TwoStageRule, seed: UInt32[Array, "2"]
) -> tuple[Float[Array, "inner levels"], Float[Array, "outer rows"]]:
    """One draw of the effects.

    The outer ones come from the normal approximation. Given those, each inner level's are chosen
    among proposals, by sampling importance resampling.
    """
    normal, pattern, labels = _Normal(model, x, part, sites), part.pattern, part.labels
    for_outer, for_inner = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    point = _normals(for_outer, (), labels.cluster, labels.rank)
    integral, outer = normal.integral(rule), normal.proposal.spread.outer_draw(pattern, point)
    centre = integral.centre(normal.proposal, point)

    def race(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        key = jax.random.fold_in(for_inner, number)
        drawn = _normals(key, (len(outer.inner) + 2,), labels.level)
        z, noise = drawn[:-2], drawn[-2:]
        # Half the sum of two squared normals is exponential, and minus its log is Gumbel's noise.
        score = integral.log_weights(centre, z) - jnp.log(jnp.sum(noise**2, axis=0))
        return jnp.where(score > best[1], z, best[0]), jnp.maximum(score, best[1])

    start = jnp.zeros_like(outer.inner), jnp.full(pattern.levels, -jnp.inf)
    z, _ = jax.lax.fori_loop(0, 1 if sites is None else _PROPOSALS, race, start)
    gap = normal.precision.unwhitened(Effects(outer.inner + z, outer.outer))
    inner, outer = jax.tree.map(jnp.add, normal.effects, gap)
    return inner, take(outer.ravel(), pattern.columns)


def cavities(model: Model, x: Point, part: Part, sites: Any) -> tuple[Cells, Cells]:
    """The mean and SD of each linear predictor, with its own cell's site taken out."""
    normal = _Normal(model, x, part, sites)
    mean, variance = normal.proposal.mean, jnp.maximum(normal.precision.variances(), 0)
    variance = variance / (1 - normal.sites.precision * variance)
    return mean - variance * normal.sites.slope_at(mean), jnp.sqrt(variance)
