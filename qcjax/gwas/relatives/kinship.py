"""Products with the kinship matrix K = X'X / variants, where X holds standardized genotypes.

K has a row and a column for each person, so it is never formed. A product takes one pass over the
slabs of genotypes, which are dealt out among the devices. Each device keeps as many of its slabs as
it has room for, and is sent the others at every pass. The vectors live on the first device.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.genotypes.reader import Reader
from qcjax.gwas.relatives.choosing import Choice
from qcjax.gwas.relatives.slabs import (
    SLAB_TILES,
    STRIP_PEOPLE,
    TILE_VARIANTS,
    Slab,
    as_columns,
    in_cohort_order,
    read_slabs,
    slab_loadings,
    slab_times,
    summed_residuals,
)
from qcjax.gwas.relatives.vectors import on_all_devices, on_device, padded, rounded_up
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, call, fetch
from qcjax.runtime.devices import Site
from qcjax.schedules import NARROWER_KINSHIP_CELLS, POLYGENIC_SOLVER_CELLS, TERM_MULTIPLE

#: `Kinship.residuals` decodes this many variants at once.
DECODED_VARIANTS = 128


def _chosen_columns(
    vectors: Float[Array, "vectors people"],
    weights: Float[Array, "vectors people"] | None,
    chosen: Int[Array, "chosen"],
    strips: tuple[int, int],
) -> tuple[
    Float[Array, "batches strips strip_people chosen"],
    Float[Array, "batches strips chosen strip_people"],
]:
    """Some of the weighted vectors as the slabs' kernels take them, and a total of zeros."""
    vectors = vectors[chosen] if weights is None else vectors[chosen] * weights[chosen]
    columns = as_columns(vectors, strips)
    return columns, jnp.zeros_like(columns.mT)


def _as_rows(
    totals: list[Float[Array, "batches strips chosen strip_people"]],
    weights: Float[Array, "vectors people"] | None,
    places: Int[Array, "vectors"],
    factors: Float[Array, "vectors"],
) -> Float[Array, "vectors people"]:
    """Add up the totals, and put each product back in the row that its vector came from."""
    total = in_cohort_order(sum(totals[1:], totals[0]))
    rows = jnp.moveaxis(total, 2, 0).reshape(total.shape[2], -1)[places]
    return rows * factors[:, None] * (1 if weights is None else weights)


@dataclasses.dataclass(frozen=True)
class Kinship:
    """The kinship matrix as a linear operator. Vectors over people are the rows of an array."""

    site: Site
    #: The genotypes in the host's memory.
    slabs: list[Slab]
    #: The same slabs, each ready for the device that does its products.
    placed: list[Packed]
    #: The number of people.
    size: int
    #: Each variant's LOCO group, in the order of the slabs. It is -1 for padding, and for a variant
    #: that does not vary.
    loco_groups: Int[np.ndarray, "variants"]
    #: How many variants remain when each LOCO group is omitted.
    counts: Int[np.ndarray, "loco"]

    @staticmethod
    def read(
        choice: Choice, readers: list[Reader], site: Site, advance: Callable[[int], None]
    ) -> "Kinship":
        """Read and pack the chosen variants. `advance` is told how many more are done."""
        slabs = read_slabs(choice, readers, site.hardware, advance)
        loco_groups = np.concatenate(
            [np.where(slab.scale > 0, slab.loco_groups, -1).ravel() for slab in slabs]
        )
        own = np.bincount(
            loco_groups[loco_groups >= 0], minlength=max(choice.chromosomes.values()) + 2
        )
        placed: list[Any] = [None] * len(slabs)
        for k, device in enumerate(site.devices):
            share = slice(k, None, len(site.devices))
            placed[share] = Site([device]).place_or_stream(slabs[share], aligned=True)
        size = readers[0].columns.size
        return Kinship(site, slabs, placed, size, loco_groups, np.maximum(own.sum() - own, 1))

    @property
    def whole(self) -> int:
        """The number of the LOCO group that omits nothing."""
        return len(self.counts) - 1

    @property
    def padded_size(self) -> int:
        return math.prod(self.slabs[0].strips) * STRIP_PEOPLE

    def stack(
        self, vectors: Float[np.ndarray, "vectors people"], count: int | None = None
    ) -> Float[Array, "padded_vectors padded_people"]:
        """The vectors on the first device, padded to `count` or else to the next usual number."""
        shape = count or rounded_up(len(vectors)), self.padded_size
        return on_device(self.site.devices[0], padded(vectors, shape))

    def terms(
        self, covariates: Float[np.ndarray, "terms people"], dtype: Any = np.float32
    ) -> Float[Array, "padded_terms padded_people"]:
        """The covariates on the first device, padded so that models share their kernels."""
        shape = rounded_up(max(len(covariates), 1), TERM_MULTIPLE), self.padded_size
        return on_device(self.site.devices[0], padded(covariates, shape, dtype))

    def stack_height(self, count: int) -> int:
        """The height of the equal stacks into which an iteration divides this many vectors."""
        # An iteration holds up to 16 stacks, and has about as much room as the genotypes do.
        cells = min(POLYGENIC_SOLVER_CELLS, self.site.hardware.resident_bytes // (16 * 4))
        stacks = -(-count * self.size // max(cells, 1))
        return rounded_up(-(-count // stacks))

    def times(
        self,
        vectors: Float[Array, "vectors padded_people"],
        loco_groups: Int[np.ndarray, "vectors"],
        weights: Float[Array, "vectors padded_people"] | None = None,
        wanted: Int[np.ndarray, "wanted"] | None = None,
    ) -> Float[Array, "vectors padded_people"]:
        """W K W times each vector, where K omits that vector's LOCO group.

        W is the diagonal matrix of the vector's `weights`, if there are any. If only the vectors
        with some numbers are `wanted`, the others give 0, and cost nothing in a large cohort.
        """
        wanted = np.arange(len(vectors)) if wanted is None else wanted
        narrow = self.size * self.counts[-1] >= NARROWER_KINSHIP_CELLS
        chosen = np.resize(wanted, rounded_up(wanted.size) if narrow else len(vectors))
        columns, zeros = call(_chosen_columns, vectors, weights, chosen, self.slabs[0].strips)
        left_out = loco_groups[chosen].astype(np.int32)

        def work(device: Any, share: Sequence[Packed]) -> Array:
            *arguments, total = on_device(device, (columns, left_out, zeros))
            for slab in share:
                # Waiting keeps the totals of many launches from taking memory at once.
                total = jax.block_until_ready(call(slab_times, slab, *arguments, total))
            return on_device(self.site.devices[0], total)

        totals = on_all_devices(self.site, work, self.placed)
        places, factors = np.zeros(len(vectors), int), np.zeros(len(vectors), np.float32)
        places[wanted] = np.arange(wanted.size)
        factors[wanted] = 1 / self.counts[loco_groups[wanted]]
        return call(_as_rows, totals, weights, places, factors)

    def grams(
        self, vectors: Float[np.ndarray, "vectors people"]
    ) -> Float[np.ndarray, "loco vectors vectors"]:
        """The Gram matrix U K U' of the vectors U, with each LOCO group omitted from K in turn."""
        stack, count = self.stack(vectors), len(vectors)
        columns, _ = call(_chosen_columns, stack, None, np.arange(len(stack)), self.slabs[0].strips)

        def work(device: Any, share: Sequence[int]) -> np.ndarray:
            sums, there = np.zeros((len(self.counts), count, count)), on_device(device, columns)
            for k in share:
                loadings = fetch(slab_loadings, self.placed[k], there)[..., :count]
                for loco_group in np.unique(loco_groups := self.slabs[k].loco_groups):
                    own = loadings[loco_groups == loco_group]
                    sums[loco_group] += own.T @ own
            return sums

        own = np.sum(on_all_devices(self.site, work, range(len(self.slabs))), axis=0)
        return ((own.sum(axis=0) - own) / self.counts[:, None, None]).astype(np.float32)

    def spaced(self, count: int) -> Int[np.ndarray, "variants"]:
        """The numbers of up to `count` usable variants, evenly spaced over the genome."""
        usable = np.flatnonzero(self.loco_groups >= 0)
        count = min(count, usable.size)
        return usable[((np.arange(count) + 0.5) * usable.size / count).astype(int)]

    def residuals(
        self,
        variants: Int[np.ndarray, "summed variants"],
        factors: Float[np.ndarray, "summed variants"],
        covariates: Float[Array, "terms padded_people"],
    ) -> Float[Array, "padded_people decoded_variants"]:
        """Sums of the rows of X with these numbers, times the factors, less the covariates' part.

        There may be up to `DECODED_VARIANTS` sums. The covariates must be orthonormal, and the work
        is done on the device that holds them.
        """
        shape, first = (len(variants), DECODED_VARIANTS), self.slabs[0].calls
        calls = aligned_zeros((shape[0], *first.shape[1:3], shape[1], first.shape[4]), first.dtype)
        mean, scale = np.zeros((2, *shape), np.float32)
        for k, place in zip(*np.nonzero(factors), strict=True):
            number, within = divmod(variants[k, place], SLAB_TILES * TILE_VARIANTS)
            slab, (tile, row) = self.slabs[number], divmod(within, TILE_VARIANTS)
            calls[k, :, :, place], mean[k, place] = (
                slab.calls[tile, :, :, row],
                slab.mean[tile, row],
            )
            scale[k, place] = slab.scale[tile, row] * factors[k, place]
        return call(summed_residuals, covariates, calls, mean, scale)
