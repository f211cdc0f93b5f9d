"""Sums over a few listed people, such as a rare variant's carriers, within kernels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.genotypes.on_device import flagged, running_counts
from qcjax.gwas.association.tiling import Tiling, for_each


def sums_over(
    flags: UInt32[Array, "rows words"],
    needed: Bool[Array, "rows"],
    terms: Callable[[Int[Array, ""], Int[Array, "listed"], Bool[Array, "listed"]], Array],
    length: int,
    tiling: Tiling,
) -> Float[Array, "rows length"]:
    """For each `needed` row, a sum over the people whom it flags. The other rows get zeros.

    `terms` takes the row's number, a run of those people, and which of the run are not padding. It
    gives their sum. The work grows with the number who are flagged, and not with the cohort.
    """

    def of_row(row: Array, own: UInt32[Array, "words"], needed: Array) -> Array:
        counts = running_counts(own)
        total = jnp.where(needed, counts[-1], 0)

        def add_run(run: Array, sums: Array) -> Array:
            ranks = run * tiling.listed + jnp.arange(tiling.listed, dtype=jnp.int32)
            people = jax.lax.optimization_barrier(flagged(own, counts, ranks))
            return sums + terms(row, people, ranks < total)

        runs = -(-total // tiling.listed)
        return jax.lax.fori_loop(jnp.zeros_like(runs), runs, add_run, jnp.zeros(length))

    def if_needed(row: Array, own: Array, needed: Array) -> Array:
        return jax.lax.cond(needed, of_row, lambda *_: jnp.zeros(length), row, own, needed)

    each = of_row if tiling.together else if_needed
    return for_each(each, tiling.together, jnp.arange(len(flags)), flags, needed)
