"""The products of genotypes with the null model's vectors: nearly all of a scan's arithmetic.

The people are cut into tiles. On a CPU each tile is decoded and used while it is still in the
cache, and on a GPU many tiles are taken at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.genotypes.on_device import PER_WORD, Genotypes, padded_width, rows_at, unpacked
from qcjax.gwas.association.tiling import TILE, VARIANTS, Tiling
from qcjax.matrices import applied

# Without these barriers, XLA fuses the steps into loops that it does not vectorize.
_barrier = jax.lax.optimization_barrier
# Up to this many covariates, it is quicker to add up the fitted values in the loop that squares the
# residuals than to make them by a matrix product.
_FUSED_TERMS = 16


def _tiled(rows: Float[np.ndarray, "vectors people"], count: int, dtype: type) -> np.ndarray:
    """The rows as (count, tiles, people), padded with zeros."""
    padded = np.zeros((count, padded_width(rows.shape[1])), dtype)
    padded[: len(rows), : rows.shape[1]] = rows
    return padded.reshape(count, padded.shape[1] // TILE, TILE)


class Factors(NamedTuple):
    """Vectors to multiply by, cut into tiles of people. Those that are all zero are left out."""

    values: Float[EitherArray, "tiles people kept"]
    #: Each vector's place among those that are kept, or -1.
    places: Int[EitherArray, "vectors"]

    @staticmethod
    def of(rows: Float[np.ndarray, "vectors people"], dtype: type) -> "Factors":
        kept = rows.any(axis=1)
        # Zeros fill whole SIMD vectors, since 16 columns take less time than 13.
        count = 8 if kept.sum() <= 8 else -(-int(kept.sum()) // 16) * 16
        values = np.ascontiguousarray(_tiled(rows[kept], count, dtype).transpose(1, 2, 0))
        return Factors(values, np.where(kept, np.cumsum(kept) - 1, -1))


class Columns(NamedTuple):
    """The vectors of `Null.columns`, cut into tiles of people."""

    #: What multiplies a genotype. The orthonormal covariates come first.
    linear: Factors
    #: The covariates again, laid out for computing fitted values.
    covariates: Float[EitherArray, "tiles terms people"]
    #: What multiplies the square of a genotype's residual.
    weights: Factors

    @staticmethod
    def of(
        covariates: Float[np.ndarray, "terms people"],
        linear: Float[np.ndarray, "linear people"],
        weights: Float[np.ndarray, "squares people"],
        dtype: type,
    ) -> "Columns":
        by_tile = np.ascontiguousarray(_tiled(covariates, len(covariates), dtype).swapaxes(0, 1))
        return Columns(Factors.of(linear, dtype), by_tile, Factors.of(weights, dtype))


class Sums(NamedTuple):
    """Each variant's sums over the people who have a call."""

    #: The centred genotype times `Columns.linear`.
    linear: Float[Array, "variants linear"]
    #: The squared residual of the genotype's regression on the covariates, times `Columns.weights`.
    squares: Float[Array, "variants squares"]


def _group_products(
    genotypes: Genotypes,
    columns: Columns,
    mean: Float[Array, "variants"],
    inverse: Float[Array, "variants padded_terms padded_terms"],
    at_once: int,
) -> Sums:
    """The sums of variants that are taken together, with `at_once` tiles in each step."""
    (tiles, terms, _), dtype, count = columns.covariates.shape, columns.covariates.dtype, len(mean)
    # A tile's people take two axes, since a word keeps its own until it is decoded. Hard calls are
    # decoded twice as fast with the variants last, whereas dosages would be slow to turn round.
    if genotypes.is_packed:
        stored = _barrier(genotypes.values.T).reshape(tiles, TILE // PER_WORD, count)
        people, along = (at_once, TILE // PER_WORD, PER_WORD, 1), (count,)
    else:
        stored = genotypes.values.reshape(count, tiles, 1, TILE)
        people, along = (1, at_once, 1, TILE), (count, 1, 1, 1)

    def over_tiles(
        values: Callable[[Float[Array, "..."], Bool[Array, "..."], Array], Array], right: Factors
    ) -> Float[Array, "variants vectors"]:
        def step(number: Array, total: Array) -> Array:
            # The last step may overlap the one before, whose tiles must not count again.
            first = jnp.minimum(number * at_once, tiles - at_once)
            new = first + jnp.arange(at_once) >= number * at_once

            def part(array: Array, axis: int = 0) -> Array:
                return _barrier(jax.lax.dynamic_slice_in_dim(array, first, at_once, axis))

            covariates, factors = part(columns.covariates), part(right.values)
            if genotypes.is_packed:
                left = _barrier(values(*unpacked(part(stored), dtype), covariates))
                each = jnp.einsum(
                    "tpk,tpv->tkv", factors, left.reshape(at_once, TILE, count), precision="highest"
                )
            else:
                left = _barrier(values(*Genotypes(part(stored, 1)).decoded(dtype), covariates))
                each = jnp.einsum(
                    "vtp,tpk->tvk", left.reshape(count, at_once, TILE), factors, precision="highest"
                ).mT
            # Sums across the tiles are in float64, so that float32 loses no digits.
            return total + jnp.where(new[:, None, None], each, 0).astype(float).sum(axis=0)

        start = jnp.zeros((right.values.shape[2], count))
        total = jax.lax.fori_loop(0, -(-tiles // at_once), step, start)
        return jnp.where(right.places >= 0, rows_at(total, jnp.maximum(right.places, 0)).T, 0)

    centre = _barrier(mean.astype(dtype)).reshape(along)
    linear = over_tiles(lambda g, called, _: jnp.where(called, g - centre, 0), columns.linear)
    slopes = applied(inverse[:, : terms + 1, 1 : terms + 1], linear[:, :terms])
    # The first is the intercept, which is for the genotype before it was centred.
    slopes = _barrier((slopes + mean[:, None] * np.eye(1, terms + 1)).T.astype(dtype))

    def squared_residual(g: Array, called: Array, covariates: Array) -> Array:
        if terms <= _FUSED_TERMS:
            by_term = covariates.swapaxes(0, 1).reshape(terms, *people)
            fitted = sum(slopes[1 + k].reshape(along) * by_term[k] for k in range(terms))
        else:
            order = "tpv" if genotypes.is_packed else "vtp"
            fitted = jnp.einsum(f"kv,tkp->{order}", slopes[1:], covariates, precision="highest")
            fitted = fitted.reshape(g.shape)
        return jnp.where(called, g - slopes[0].reshape(along) - fitted, 0) ** 2

    return Sums(linear, over_tiles(squared_residual, columns.weights))


def products(
    genotypes: Genotypes,
    columns: Columns,
    mean: Float[Array, "variants"],
    inverse: Float[Array, "variants padded_terms padded_terms"],
    needed: Bool[Array, "variants"],
    tiling: Tiling,
) -> Sums:
    """The sums of each variant. Those that are not `needed` may be given zeros.

    `mean` is each variant's mean call. The covariates are not orthonormal among only the people who
    have a call, so the regression on them needs `Called.inverse`.
    """
    if tiling.together or len(mean) <= VARIANTS:
        return _group_products(genotypes, columns, mean, inverse, tiling.tiles)

    def of_group(group: tuple[Array, Genotypes, Array, Array]) -> Sums:
        needed, genotypes, mean, inverse = group
        sizes = columns.linear.places.size, columns.weights.places.size
        return jax.lax.cond(
            needed.any(),
            lambda: _group_products(genotypes, columns, mean, inverse, tiling.tiles),
            lambda: Sums(*(jnp.zeros((VARIANTS, size)) for size in sizes)),
        )

    groups = jax.tree.map(
        lambda array: array.reshape(-1, VARIANTS, *array.shape[1:]),
        (needed, genotypes, mean, inverse),
    )
    return Sums(*(part.reshape(len(mean), -1) for part in jax.lax.map(of_group, groups)))
