"""The products of genotypes with the null model's vectors: nearly all of a scan's arithmetic.

The people are cut into tiles, and each tile is converted to floating point and used while it is
still in the processor's cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from qcjax.arrays import EitherArray

#: The numbers of variants and of people in a tile, which fits in cache as float32.
VARIANTS, SAMPLES = 128, 512
_HIGHEST = jax.lax.Precision.HIGHEST
# Without these barriers, XLA fuses the steps into loops that it does not vectorize.
_barrier = jax.lax.optimization_barrier
# Up to this many covariates, it is quicker to add up the fitted values in the loop that squares the
# residuals than to make them by a matrix product.
_FUSED_TERMS = 16


class Columns(NamedTuple):
    """The vectors of `Null.columns`, cut into tiles of people."""

    #: What multiplies a genotype: the orthonormal covariates, and then the scores and the rest.
    linear: Float[EitherArray, "tiles people linear"]
    #: The covariates again, laid out for computing fitted values.
    covariates: Float[EitherArray, "tiles terms people"]
    #: What multiplies the square of a genotype's residual.
    weights: Float[EitherArray, "tiles people squares"]

    @staticmethod
    def of(
        covariates: Float[np.ndarray, "terms people"],
        scores: Float[np.ndarray, "scores people"],
        weights: Float[np.ndarray, "squares people"],
        dtype: type,
    ) -> "Columns":
        def tiled(rows: np.ndarray) -> np.ndarray:
            width = padded_width(rows.shape[1])
            padded = np.pad(rows, [(0, 0), (0, width - rows.shape[1])])
            return padded.reshape(len(rows), width // SAMPLES, SAMPLES).astype(dtype)

        def filled(rows: np.ndarray) -> np.ndarray:
            """Pad to whole SIMD vectors with zeros, since 16 columns take less time than 13."""
            spare = -len(rows) % (8 if len(rows) <= 8 else 16)
            return tiled(np.pad(rows, [(0, spare), (0, 0)])).transpose(1, 2, 0)

        linear, weights = filled(np.vstack([covariates, scores])), filled(weights)
        return Columns(
            *map(np.ascontiguousarray, (linear, tiled(covariates).swapaxes(0, 1), weights))
        )


def padded_width(samples: int) -> int:
    """The number of people, rounded up to whole tiles."""
    return -(-samples // SAMPLES) * SAMPLES


class Sums(NamedTuple):
    """Each variant's sums over the people who have a call."""

    #: The number of those people, and their mean genotype.
    called: Float[EitherArray, "variants"]
    mean: Float[EitherArray, "variants"]
    #: The centred genotype times `Columns.linear`.
    linear: Float[EitherArray, "variants linear"]
    #: The squared residual of the genotype's regression on the covariates, times `Columns.weights`.
    squares: Float[EitherArray, "variants squares"]

    def take(self, rows: Int[np.ndarray, "chosen"], widths: tuple[int, int]) -> "Sums":
        """The sums of some variants, in float64, and cut to `widths` to drop the padding."""
        linear, squares = self.linear[:, : widths[0]], self.squares[:, : widths[1]]
        return Sums(*(part[rows].astype(float) for part in (*self[:2], linear, squares)))


def products(
    genotypes: Real[Array, "variants padded_people"],
    columns: Columns,
    inverse: Float[Array, "variants terms+1 terms+1"] | None = None,
) -> Sums:
    """The sums of each variant. A genotype that is negative or NaN is missing.

    The covariates are not orthonormal among only some of the people. So if any call is missing,
    give `Called.inverse` as the `inverse`.
    """
    (tiles, terms, _), dtype = columns.covariates.shape, columns.linear.dtype
    genotypes = genotypes.reshape(len(genotypes), tiles, SAMPLES)
    known = genotypes >= 0
    # Sum within tiles first, and across them in float64, so that float32 loses no digits.
    by_tile = (
        jnp.sum(part.astype(dtype), axis=2) for part in (known, jnp.where(known, genotypes, 0))
    )
    called, total = (jnp.sum(part.astype(float), axis=1) for part in by_tile)
    mean = total / jnp.maximum(called, 1)

    def centred(tile: Array) -> Array:
        g = genotypes[:, tile].astype(dtype)
        return _barrier(jnp.where(g >= 0, g - mean.astype(dtype)[:, None], 0))

    def over_tiles(
        values: Callable[[Array], Array], right: Float[Array, "tiles people columns"]
    ) -> Float[Array, "variants columns"]:
        def step(tile: Array, total: Array) -> Array:
            return total + jnp.dot(values(tile), right[tile], precision=_HIGHEST)

        return jax.lax.fori_loop(0, tiles, step, jnp.zeros((len(genotypes), right.shape[2]), dtype))

    linear = over_tiles(centred, columns.linear)
    slopes = jnp.pad(linear[:, :terms], [(0, 0), (1, 0)])
    if inverse is not None:
        slopes = jnp.sum(inverse * slopes[:, None], axis=2)
    intercept, slopes = _barrier(((mean + slopes[:, 0]).astype(dtype), slopes[:, 1:].astype(dtype)))

    def squared_residual(tile: Array) -> Array:
        g, covariates = (
            _barrier(genotypes[:, tile]).astype(dtype),
            _barrier(columns.covariates[tile]),
        )
        if terms <= _FUSED_TERMS:
            fitted = sum(slopes[:, k, None] * covariates[k] for k in range(terms))
        else:
            fitted = jnp.dot(slopes, covariates, precision=_HIGHEST)
        return _barrier(jnp.where(g >= 0, g - intercept[:, None] - fitted, 0) ** 2)

    return Sums(called, mean, linear, over_tiles(squared_residual, columns.weights))


def host_products(
    genotypes: Real[np.ndarray, "variants people"],
    covariates: Float[np.ndarray, "terms people"],
    scores: Float[np.ndarray, "scores people"],
    weights: Float[np.ndarray, "squares people"],
) -> Sums:
    """`products` for a few variants with no missing call, which do not merit a whole tile."""
    mean = genotypes.mean(axis=1, dtype=float)
    g = genotypes - mean[:, None]
    slopes = g @ covariates.T
    squares = (g - slopes @ covariates) ** 2 @ weights.T
    return Sums(np.full(len(g), 1.0 * g.shape[1]), mean, np.hstack([slopes, g @ scores.T]), squares)
