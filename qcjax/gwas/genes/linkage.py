"""The covariances of a gene's variants, which is their linkage disequilibrium.

A product of two genotypes needs only the carriers of one of them, so the work grows with the number
of carriers, and not with the cohort.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.genotypes.on_device import PER_WORD, Genotypes, flags_of, padded_width, rows_at
from qcjax.gwas.association.tiling import VARIANTS, Tiling
from qcjax.gwas.genes.masks import SetReader
from qcjax.gwas.genes.sparse_sums import sums_over
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site

_barrier = jax.lax.optimization_barrier


def cross_products(
    left: Genotypes,
    right: Genotypes,
    covariates: Float[Array, "padded_people terms"],
    everyone: UInt32[Array, "words"],
    needed: Bool[Array, "rows"],
    tiling: Tiling,
) -> Float[Array, "rows rows+terms"]:
    """The products of the `needed` left rows with the right rows, and then with the covariates.

    Genotypes are centred, and a missing call takes the mean. The right rows and the covariates sum
    to zero, so the left rows can do without centring, and stay sparse.
    """
    dtype = covariates.dtype
    left_mean, right_mean = (
        (total / jnp.maximum(size, 1)).astype(dtype)
        for size, total in (left.totals(everyone), right.totals(everyone))
    )
    # With the rows on the last axis, one person's calls lie side by side.
    by_person = _barrier(right.values.T)

    def centred(people: Int[Array, "listed"]) -> Float[Array, "listed rows"]:
        if not right.is_packed:
            g = rows_at(by_person, people).astype(dtype)
            return jnp.where(g >= 0, g - right_mean, 0)
        shifts = 2 * (people % PER_WORD).astype(jnp.uint32)
        words = _barrier(rows_at(by_person, people // PER_WORD))
        codes = (words >> shifts[:, None] & 3).astype(jnp.int32)
        return jnp.where(codes < 3, codes.astype(dtype) - right_mean, 0)

    def terms(row: Array, people: Array, real: Array) -> Array:
        g = left.at(row, people, dtype)
        g = _barrier(jnp.where(real, jnp.where(jnp.isnan(g), left_mean[row], g), 0))
        return jnp.concatenate([g @ _barrier(centred(people)), g @ rows_at(covariates, people)])

    flags = left.carriers(jnp.zeros(len(needed), int)) | left.missing() & everyone
    return sums_over(flags, needed, terms, len(right.values) + covariates.shape[1], tiling)


class Linkage:
    """The covariances among runs of a reader's rows. `edges` divide those into genes."""

    def __init__(
        self, rows: SetReader, edges: Int[np.ndarray, "genes+1"], covariates: Packed, site: Site
    ) -> None:
        people, count = rows.columns.size, len(rows.values)
        everyone = flags_of(np.ones(people, bool), padded_width(people))
        tiling = Tiling.of(site.hardware, people)
        # The end of each row's gene. A row needs the panels from its own up to that.
        ends = np.pad(np.repeat(edges[1:], np.diff(edges)), (0, VARIANTS))

        @functools.lru_cache(2)
        def panel(start: int) -> Packed:
            stored = rows.stored(np.arange(start, min(start + VARIANTS, count)), VARIANTS)
            return site.place(Genotypes(stored.values), aligned=True)

        # Genes come in order, so only the last block can serve the next one.
        @functools.lru_cache(1)
        def block(left: int, right: int) -> Float[np.ndarray, "rows rows+terms"]:
            needed = ends[left : left + VARIANTS] > right
            pair = panel(left), panel(right)
            return fetch(cross_products, *pair, covariates, everyone, needed, tiling)

        self._block, self._edges, self._terms = block, edges, covariates.arrays[0].shape[1]

    def of_gene(self, gene: int) -> Float[np.ndarray, "columns columns"]:
        """The sums of squares and products of one gene's rows, adjusted for the covariates."""
        first, end = self._edges[gene : gene + 2].tolist()
        products, loadings = np.empty((end - first,) * 2), np.empty((end - first, self._terms))

        def overlap(start: int) -> tuple[slice, slice]:
            """Where a panel and the gene overlap, as rows of each."""
            low, high = max(start, first), min(start + VARIANTS, end)
            return slice(low - start, high - start), slice(low - first, high - first)

        for left in range(first - first % VARIANTS, end, VARIANTS):
            rows, own_rows = overlap(left)
            for right in range(left, end, VARIANTS):
                (columns, own_columns), block = overlap(right), self._block(left, right)
                products[own_columns, own_rows] = block[rows, columns].T
                products[own_rows, own_columns] = block[rows, columns]
                loadings[own_rows] = block[rows, VARIANTS:]
        products -= loadings @ loadings.T
        return products
