"""The normal posterior of many random effects, by block elimination.

Let each cell's likelihood be normal in its linear predictor, with a given precision. The
standardized effects v then have the posterior precision I + Z'WZ, where Z holds their loadings.

The factor with the most effects is called *inner*, and the others *outer*. No row has two levels of
the inner factor, so its part of that matrix is block diagonal, and is eliminated first. What
remains, the Schur complement, is dense within each cluster. Small clusters share a matrix of the
stack, on its diagonal, so that all of them have one shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt32

from qcjax.arrays import EitherArray
from qcjax.distribution.quadrature import times
from qcjax.likelihood.clusters.stacks import factorize, solve, sums, take
from qcjax.matrices import Square, group_product

Cells = Float[Array, "responses rows"]


class Pattern(NamedTuple):
    """Which effects act on each row. Padding points at the first item, and adds nothing to it.

    An outer effect of one level has a *column* of the stack of dense matrices. A *link* is an inner
    level and a column that share a row, and so a place where the precision is not 0.
    """

    #: The start and the stop of the inner factor's effects, among the model's.
    inner: tuple[int, int]
    #: Each run's inner level. The rows are an array (slots, runs), flattened, in which a level has
    #: one or more whole runs. Summing over slots is much quicker than summing by an index.
    run_level: UInt32[EitherArray, "runs"]
    columns: UInt32[EitherArray, "outer rows"]
    links: UInt32[EitherArray, "outer rows"]
    link_level: UInt32[EitherArray, "links"]
    link_column: UInt32[EitherArray, "links"]
    #: If links are sparse: each pair of them that has the same inner level, once.
    pairs: UInt32[EitherArray, "2 pairs"] | None
    #: Otherwise: each link's place in a dense array of the shape (`depth`, size, stack).
    places: UInt32[EitherArray, "links"] | None
    depth: int
    level_cluster: UInt32[EitherArray, "levels"]
    column_cluster: UInt32[EitherArray, "size stack"]
    clusters: int

    @property
    def levels(self) -> int:
        return self.level_cluster.size

    def by_level(self, of_rows: Float[Array, "... rows"]) -> Float[Array, "... levels"]:
        """The sum over each inner level's rows."""
        runs = of_rows.reshape(*of_rows.shape[:-1], self._slots, self.run_level.size)
        return sums(jnp.sum(runs, axis=-2), self.run_level, self.levels)

    def by_row(self, of_levels: Float[Array, "... levels"]) -> Float[Array, "... rows"]:
        """The value of each row's inner level."""
        return jnp.tile(take(of_levels, self.run_level), self._slots)

    @property
    def _slots(self) -> int:
        return self.columns.shape[1] // self.run_level.size

    def by_cluster(
        self, of_levels: Float[Array, "levels"], of_columns: Float[Array, "size stack"]
    ) -> Float[Array, "clusters"]:
        total = sums(of_levels, self.level_cluster, self.clusters)
        return total + sums(of_columns, self.column_cluster, self.clusters)

    def place(self, first: UInt32[Array, "*shape"], second: UInt32[Array, "*shape"]) -> Array:
        """Where the flattened stack has the entry for two columns of the same matrix."""
        size, stack = self.column_cluster.shape
        return first // stack * (size * stack) + second

    def gram(self, coupling: Float[Array, "inner links"]) -> Square:
        """B'B, for the matrix B of inner effects by columns that has these entries."""
        size, stack = self.column_cluster.shape
        if self.pairs is None:
            assert self.places is not None
            dense = sums(coupling, self.places, self.depth * size * stack).reshape(-1, size, stack)
            return group_product(dense.swapaxes(0, 1), dense)
        first, second = self.pairs
        places = self.place(self.link_column[first], self.link_column[second])
        terms = jnp.sum(take(coupling, first) * take(coupling, second), axis=0)
        half = sums(terms, places, size * size * stack).reshape(size, size, stack)
        diagonal = sums(jnp.sum(coupling**2, axis=0), self.link_column, size * stack)
        return half + half.swapaxes(0, 1) + jnp.eye(size)[..., None] * diagonal.reshape(size, stack)


class Effects(NamedTuple):
    """Values of the standardized effects."""

    inner: Float[Array, "inner levels"]
    outer: Float[Array, "size stack"]


class Spread(NamedTuple):
    """How independent standard normal numbers make a draw from the posterior, about its mean.

    The inner effects are *whitened*: given the outer ones, their posterior covariance is I.
    """

    #: The loadings of the whitened inner effects, and those of the outer effects.
    inner: Float[Array, "inner responses rows"]
    outer: Float[Array, "outer responses rows"]
    #: The precision between the two.
    coupling: Float[Array, "inner links"]
    #: W, where W'W is the posterior covariance of the outer effects.
    root: Square

    def pull(self, pattern: Pattern, outer: Float[Array, "size stack"]) -> Array:
        """How far these outer effects move the posterior mean of the whitened inner ones."""
        terms = self.coupling * take(outer.ravel(), pattern.link_column)
        return -sums(terms, pattern.link_level, pattern.levels)

    def inner_shift(self, pattern: Pattern, whitened: Float[Array, "inner levels"]) -> Cells:
        return jnp.sum(self.inner * pattern.by_row(whitened)[:, None], axis=0)

    def shift(self, pattern: Pattern, whitened: Effects) -> Cells:
        """What these effects add to the linear predictors."""
        outer = self.outer * take(whitened.outer.ravel(), pattern.columns)[:, None]
        return self.inner_shift(pattern, whitened.inner) + jnp.sum(outer, axis=0)

    def outer_draw(self, pattern: Pattern, normal: Float[Array, "size stack"]) -> Effects:
        """A draw of the outer effects, with the whitened inner ones at their mean given those."""
        outer = times(self.root.swapaxes(0, 1), normal)
        return Effects(self.pull(pattern, outer), outer)


def _weighted_products(left: Array, right: Array, weights: Cells) -> Float[Array, "m n rows"]:
    return jnp.sum(left[:, None] * (right * weights)[None], axis=2)


class Elimination:
    """The posterior precision, factorized. `weights` are the precisions of the cells."""

    def __init__(
        self, pattern: Pattern, loadings: Float[Array, "effects responses rows"], weights: Cells
    ) -> None:
        start, stop = pattern.inner
        inner, outer = loadings[start:stop], jnp.concatenate([loadings[:start], loadings[stop:]])
        size, stack = pattern.column_cluster.shape
        self.pattern = pattern

        blocks = pattern.by_level(_weighted_products(inner, inner, weights))
        self.inner = factorize(jnp.eye(len(inner))[..., None] + blocks)
        whitened = jnp.sum(pattern.by_row(self.inner.root)[:, :, None] * inner[None], axis=1)
        between = _weighted_products(whitened, outer, weights)
        coupling = sums(between, pattern.links, pattern.link_level.size)

        self._places = pattern.place(pattern.columns[:, None], pattern.columns[None])
        own = sums(_weighted_products(outer, outer, weights), self._places, size * size * stack)
        own = jnp.eye(size)[..., None] + own.reshape(size, size, stack)
        self._schur = own - pattern.gram(coupling)
        self.outer = factorize(self._schur)
        self.spread = Spread(whitened, outer, coupling, self.outer.root)

    def log_determinants(self) -> Float[Array, "clusters"]:
        of_levels = jnp.sum(self.inner.log_pivots, axis=0)
        return self.pattern.by_cluster(of_levels, self.outer.log_pivots)

    def unwhitened(self, effects: Effects) -> Effects:
        return effects._replace(inner=times(self.inner.root.swapaxes(0, 1), effects.inner))

    def mean(self, slopes: Cells) -> tuple[Effects, Cells]:
        """The posterior mean, and what it adds to the linear predictors.

        `slopes` are the derivatives of the cells' loglikelihoods at effects of 0.
        """
        pattern, spread = self.pattern, self.spread
        shape, size = pattern.column_cluster.shape, pattern.column_cluster.size
        inner = pattern.by_level(jnp.sum(spread.inner * slopes, axis=1))
        passed_on = jnp.sum(spread.coupling * take(inner, pattern.link_level), axis=0)
        right = sums(jnp.sum(spread.outer * slopes, axis=1), pattern.columns, size)
        right = right - sums(passed_on, pattern.link_column, size)
        outer = solve(self._schur, self.outer.inverse, right.reshape(shape))
        whitened = Effects(inner + spread.pull(pattern, outer), outer)
        return self.unwhitened(whitened), spread.shift(pattern, whitened)

    def whitened_covariances(
        self,
    ) -> tuple[Float[Array, "inner inner levels"], Float[Array, "inner links"]]:
        """The posterior covariances of the whitened inner effects, and of those with the outer."""
        pattern, coupling = self.pattern, self.spread.coupling
        # The coupling times the outer covariance is needed at the links only. That is half the
        # gradient of this trace, which serves for both sparse and dense links.
        between = -jax.grad(lambda b: jnp.sum(pattern.gram(b) * self.outer.inverse))(coupling) / 2
        within = -sums(between[:, None] * coupling[None], pattern.link_level, pattern.levels)
        return jnp.eye(len(coupling))[..., None] + within, between

    def variances(self) -> Cells:
        """The posterior variance of each linear predictor."""
        pattern, (inner, outer, *_) = self.pattern, self.spread

        def form(left: Array, matrices: Float[Array, "m n rows"], right: Array) -> Cells:
            return jnp.sum(left[:, None] * matrices[:, :, None] * right[None], axis=(0, 1))

        within, between = self.whitened_covariances()
        return (
            form(inner, pattern.by_row(within), inner)
            + 2 * form(inner, take(between, pattern.links), outer)
            + form(outer, take(self.outer.inverse.ravel(), self._places), outer)
        )
