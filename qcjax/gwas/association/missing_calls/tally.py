"""Summing the null model's vectors, and their products, over the people who have a call.

Few calls are missing as a rule, so a sum is found as the cohort's less that of the uncalled.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.genotypes.on_device import (
    Genotypes,
    flagged,
    flags_of,
    padded_width,
    rows_at,
    running_counts,
)
from qcjax.gwas.association.missing_calls.called import Called, paired_count, summary, tallied
from qcjax.gwas.association.missing_calls.patterns import Patterns
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.tiling import Tiling, for_each
from qcjax.runtime.compiled import Packed, call
from qcjax.runtime.devices import Site


def gram_matrices(
    by_person: Float[Array, "padded_people vectors"],
    members: UInt32[Array, "words"],
    total: Float[Array, "paired vectors"],
    calls: Genotypes,
    lacking: Int[Array, "variants"],
    first: Int[Array, "variants"],
    tiling: Tiling,
) -> Float[Array, "variants paired vectors"]:
    """Each variant's Gram matrix of the vectors, over the `members` who have a call.

    It has only the first rows, which are those that `summary` needs.

    Args:
        total: the matrix of all the members.
        lacking: how many members lack each variant's call. A row with 0 costs nothing.
        first: the row whose matrix each variant takes.
    """
    # The sum runs over the called or over the uncalled, whichever are fewer.
    called = jnp.rint(total[0, 0]).astype(jnp.int32) - lacking
    listed = jnp.minimum(called, lacking).astype(jnp.uint32)

    def listed_sum(calls: Genotypes, of_called: Array, count: Array) -> Array:
        flags = jnp.where(of_called, ~calls.missing(), calls.missing()) & members
        counts = running_counts(flags)

        def add_run(state: tuple[Array, Array]) -> tuple[Array, Array]:
            ranks, sums = state
            # Any ranks past the last person point at the row of zeros that ends `by_person`.
            people = jnp.where(ranks < count, flagged(flags, counts, ranks), len(by_person) - 1)
            rows = rows_at(by_person, jax.lax.optimization_barrier(people))
            # Leaving out the later rows saves a CPU arithmetic, but would cost a GPU a copy.
            left = rows if tiling.together else rows[:, : len(total)]
            products = jnp.einsum("pj,pk->jk", left, rows, precision="highest")
            return ranks + tiling.listed, sums + products[: len(total)]

        # Variants that are taken together share one loop, which runs until the last has finished.
        end = listed.max() if tiling.together else count
        start = jnp.arange(tiling.listed, dtype=jnp.uint32), jnp.zeros_like(total)
        return jax.lax.while_loop(lambda state: state[0][0] < end, add_run, start)[1]

    def if_needed(calls: Genotypes, of_called: Array, count: Array) -> Array:
        return jax.lax.cond(
            count > 0, listed_sum, lambda *_: jnp.zeros_like(total), calls, of_called, count
        )

    of_called, each = called < lacking, listed_sum if tiling.together else if_needed
    sums = for_each(each, tiling.together, calls, of_called, listed)
    return rows_at(jnp.where(of_called[:, None, None], sums, total - sums), first)


class Tally:
    """Gives one null's `Called` for any patterns of missing calls.

    The patterns run over the whole cohort, of which the null may hold only some `members`. Each
    pattern must flag all the other people.
    """

    def __init__(
        self,
        null: Null,
        constants: Packed,
        members: Bool[np.ndarray, "people"],
        site: Site,
        dtype: type,
    ) -> None:
        self._null, self._constants, self._members = null, constants, members
        self._site, self._dtype = site, dtype
        vectors = tallied(null)
        paired = paired_count(null)
        self._total = fitted = vectors[:paired] @ vectors.T
        # Each pattern is compared with the people whom the null was fitted to.
        if null.fitted_people is not None:
            vectors = vectors.compress(null.fitted_people, axis=1)
            fitted = vectors[:paired] @ vectors.T
        self._fitted = site.place(fitted)
        self._complete: dict[Tiling, Called] = {}

    @functools.cached_property
    def _placed(self) -> list[Packed]:
        """The first three arguments of `gram_matrices`."""
        width = padded_width(self._members.size)
        by_person = np.zeros((width + 1, self._total.shape[1]), self._dtype)
        by_person[np.flatnonzero(self._members)] = tallied(self._null).T
        return list(map(self._site.place, (by_person, flags_of(self._members, width), self._total)))

    def of(self, patterns: Patterns, rows: Int[np.ndarray, "chosen"], tiling: Tiling) -> Called:
        """The sums, on the device. They hold for the variants with the patterns in these rows."""
        lacking = np.zeros(patterns.missing.size, np.int32)
        lacking[rows] = np.maximum(
            patterns.missing[rows] - (self._members.size - self._null.size), 0
        )
        if lacking.any():
            grams = call(
                gram_matrices, *self._placed, patterns.calls, lacking, patterns.first, tiling
            )
            return call(summary, self._constants, grams, self._fitted, tiling.together)
        return self.complete(tiling)

    def complete(self, tiling: Tiling) -> Called:
        """The sums of a batch of variants that have a call for every member."""
        if tiling not in self._complete:
            grams = np.tile(self._total, (tiling.variants, 1, 1))
            called = call(summary, self._constants, grams, self._fitted, tiling.together)
            self._complete[tiling] = called
        return self._complete[tiling]
