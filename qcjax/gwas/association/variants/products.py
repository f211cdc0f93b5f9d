"""The products of genotypes with the null model: nearly all of a scan's arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray

#: A tile of variants by samples that stays in cache as float32.
VARIANTS, SAMPLES = 128, 512
_HIGHEST = jax.lax.Precision.HIGHEST
# Without these barriers, XLA fuses the steps into loops that it does not vectorize.
_apart = jax.lax.optimization_barrier
# Up to this many covariates, sums within the residual's own loop beat a matrix product.
_FUSED_TERMS = 16


class Columns(NamedTuple):
    """Values for each sample, as (tiles, samples, columns)."""

    #: The orthonormal covariates, then the scores and their like.
    linear: AnyArray
    #: The covariates again, as (tiles, columns, samples).
    covariates: AnyArray
    weights: AnyArray

    @staticmethod
    def of(
        covariates: np.ndarray, scores: np.ndarray, weights: np.ndarray, dtype: type
    ) -> "Columns":
        def tiled(rows: np.ndarray) -> np.ndarray:
            width = padded_width(rows.shape[1])
            padded = np.pad(rows, [(0, 0), (0, width - rows.shape[1])])
            return padded.reshape(len(rows), width // SAMPLES, SAMPLES).astype(dtype)

        def filled(rows: np.ndarray) -> np.ndarray:
            """Zeros fill out the CPU's vectors: 16 columns take less time than 13."""
            spare = -len(rows) % (8 if len(rows) <= 8 else 16)
            return tiled(np.pad(rows, [(0, spare), (0, 0)])).transpose(1, 2, 0)

        linear, weights = filled(np.vstack([covariates, scores])), filled(weights)
        return Columns(
            *map(np.ascontiguousarray, (linear, tiled(covariates).swapaxes(0, 1), weights))
        )


def padded_width(samples: int) -> int:
    return -(-samples // SAMPLES) * SAMPLES


class Sums(NamedTuple):
    """For each variant. g is centred, and 0 where it is missing."""

    called: AnyArray
    mean: AnyArray
    #: g times `Columns.linear`.
    linear: AnyArray
    #: The square of g's residual on the covariates among the called, times `Columns.weights`.
    squares: AnyArray

    def take(self, rows: np.ndarray, widths: tuple[int, int]) -> "Sums":
        """In float64, and without the columns that are only filling."""
        linear, squares = self.linear[:, : widths[0]], self.squares[:, : widths[1]]
        return Sums(*(part[rows].astype(float) for part in (*self[:2], linear, squares)))


def products(genotypes: Array, columns: Columns, inverse: Array | None = None) -> Sums:
    """`genotypes` is (variants, samples), with anything negative or NaN for missing.

    Where calls are missing, the covariates are not orthonormal: give `Called.inverse`.
    """
    (tiles, terms, _), dtype = columns.covariates.shape, columns.linear.dtype
    genotypes = genotypes.reshape(len(genotypes), tiles, SAMPLES)
    known = genotypes >= 0
    # Within tiles first, so that float32 keeps its digits.
    by_tile = (
        jnp.sum(part.astype(dtype), axis=2) for part in (known, jnp.where(known, genotypes, 0))
    )
    called, total = (jnp.sum(part.astype(float), axis=1) for part in by_tile)
    mean = total / jnp.maximum(called, 1)

    def centred(tile: Array) -> Array:
        g = genotypes[:, tile].astype(dtype)
        return _apart(jnp.where(g >= 0, g - mean.astype(dtype)[:, None], 0))

    def over_tiles(values: AnyArray, right: Array) -> Array:
        def step(tile: Array, total: Array) -> Array:
            return total + jnp.dot(values(tile), right[tile], precision=_HIGHEST)

        return jax.lax.fori_loop(0, tiles, step, jnp.zeros((len(genotypes), right.shape[2]), dtype))

    linear = over_tiles(centred, columns.linear)
    slopes = jnp.pad(linear[:, :terms], [(0, 0), (1, 0)])
    if inverse is not None:
        slopes = jnp.sum(inverse * slopes[:, None], axis=2)
    level, slopes = _apart(((mean + slopes[:, 0]).astype(dtype), slopes[:, 1:].astype(dtype)))

    def squared_residual(tile: Array) -> Array:
        g, covariates = _apart(genotypes[:, tile]).astype(dtype), _apart(columns.covariates[tile])
        if terms <= _FUSED_TERMS:
            fitted = sum(slopes[:, k, None] * covariates[k] for k in range(terms))
        else:
            fitted = jnp.dot(slopes, covariates, precision=_HIGHEST)
        return _apart(jnp.where(g >= 0, g - level[:, None] - fitted, 0) ** 2)

    return Sums(called, mean, linear, over_tiles(squared_residual, columns.weights))


def host_products(
    genotypes: np.ndarray, covariates: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> Sums:
    """`products` for a few variants with no missing call, which a whole tile would be wasted on."""
    mean = genotypes.mean(axis=1, dtype=float)
    g = genotypes - mean[:, None]
    slopes = g @ covariates.T
    squares = (g - slopes @ covariates) ** 2 @ weights.T
    return Sums(np.full(len(g), 1.0 * g.shape[1]), mean, np.hstack([slopes, g @ scores.T]), squares)
