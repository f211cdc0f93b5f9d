"""The genotypes of the polygenic model, at two bits each, and the kernels that multiply by them.

The variants are cut into *tiles*, the people into *strips*, and the tiles are gathered into
*slabs*. One launch of a kernel works through a slab. At each step it decodes one tile for a *batch*
of strips, and multiplies that by many vectors at once. On a CPU a batch is a single strip, which
stays in the cache, and on a GPU it is usually the whole cohort.

A vector's *loadings* are its products with the standardized genotypes of the variants.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from qcjax.arrays import EitherArray
from qcjax.genotypes.on_device import LOWER_BITS, PER_WORD, count_flags, packed
from qcjax.genotypes.reader import Reader
from qcjax.gwas.relatives.choosing import Choice
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import fetch
from qcjax.runtime.hardware import Hardware
from qcjax.runtime.options import multiplying
from qcjax.runtime.threads import in_parallel

TILE_VARIANTS, STRIP_PEOPLE = 256, 512
#: One launch of a kernel takes this many tiles, which spreads the launch's fixed cost.
SLAB_TILES = 8
#: The people are padded to at least a multiple of this.
PEOPLE_MULTIPLE = 2 * STRIP_PEOPLE
# Variants are read this many at a time, so that the unpacked calls take little memory.
_READ_AT_ONCE = 64
_NO_CALL = 3


class Slab(NamedTuple):
    """The packed genotypes that one launch of a kernel works on."""

    calls: UInt32[EitherArray, "tiles batches strips variants words"]
    #: Each variant's mean and inverse standard deviation. The latter is 0 for padding and for a
    #: variant that does not vary.
    mean: Float[EitherArray, "tiles variants"]
    scale: Float[EitherArray, "tiles variants"]
    loco_groups: Int[EitherArray, "tiles variants"]
    #: How many tiles are in use.
    used: Int[EitherArray, ""]

    @staticmethod
    def empty(variants: int, people: int, hardware: Hardware) -> "Slab":
        """A slab to be filled with up to this many variants, in batches that suit the device."""
        strips = -(-people // PEOPLE_MULTIPLE) * PEOPLE_MULTIPLE // STRIP_PEOPLE
        # Decoded calls are float32, so twice as many fit in a working array.
        batches = -(-strips // max(2 * hardware.tile_cells // (TILE_VARIANTS * STRIP_PEOPLE), 1))
        shape = SLAB_TILES, batches, -(-strips // batches), TILE_VARIANTS, STRIP_PEOPLE // PER_WORD
        each = SLAB_TILES, TILE_VARIANTS
        mean, scale = np.zeros((2, *each), np.float32)
        used = np.asarray(min(-(-variants // TILE_VARIANTS), SLAB_TILES), np.int32)
        calls = aligned_zeros(shape, np.dtype(np.uint32))
        return Slab(calls, mean, scale, np.full(each, -1, np.int32), used)

    @property
    def strips(self) -> tuple[int, int]:
        """The number of batches, and of strips in each."""
        return self.calls.shape[1:3]


def _centred(
    calls: UInt32[Array, "strips variants words"], mean: Float[Array, "variants"]
) -> Float[Array, "strips variants people"]:
    """Decode the calls, and subtract the variants' means. A missing call becomes 0.

    A strip's people come out in another order: the first of every word, then the second, and so
    on. A CPU decodes several times faster that way, and the vectors are reordered to match.
    """
    shifts = 2 * jnp.arange(PER_WORD, dtype=jnp.uint32)[:, None]
    codes = (calls[..., None, :] >> shifts & 3).astype(jnp.int32)
    g = jnp.where(codes == _NO_CALL, 0, codes.astype(jnp.float32) - mean[:, None, None])
    return jax.lax.optimization_barrier(g).reshape(*calls.shape[:-1], STRIP_PEOPLE)


def as_columns(
    vectors: Float[Array, "vectors padded_people"], strips: tuple[int, int]
) -> Float[Array, "batches strips people vectors"]:
    """The vectors as the kernels take them, with each strip's people in their order as decoded."""
    by_word = vectors.reshape(len(vectors), *strips, -1, PER_WORD)
    return by_word.transpose(1, 2, 4, 3, 0).reshape(*strips, STRIP_PEOPLE, len(vectors))


def in_cohort_order(
    values: Float[Array, "*strips rows people"],
) -> Float[Array, "*strips rows people"]:
    """Undo the order in which a strip's people are decoded."""
    return values.reshape(*values.shape[:-1], PER_WORD, -1).mT.reshape(values.shape)


def _loadings(
    slab: Slab, tile: Int[Array, ""], columns: Float[Array, "batches strips people vectors"]
) -> Float[Array, "variants vectors"]:
    """The standardized genotypes of one tile times the vectors."""

    def add(batch: Array, total: Array) -> Array:
        g = _centred(slab.calls[tile, batch], slab.mean[tile])
        return total + jnp.sum(g @ columns[batch], axis=0)

    zeros = jnp.zeros((TILE_VARIANTS, columns.shape[-1]), columns.dtype)
    return jax.lax.fori_loop(0, len(columns), add, zeros) * slab.scale[tile][:, None]


@multiplying
def slab_loadings(
    slab: Slab, columns: Float[Array, "batches strips people vectors"]
) -> Float[Array, "tiles variants vectors"]:
    def fill(tile: Array, loadings: Array) -> Array:
        return loadings.at[tile].set(_loadings(slab, tile, columns))

    zeros = jnp.zeros((*slab.mean.shape, columns.shape[-1]), columns.dtype)
    return jax.lax.fori_loop(0, slab.used, fill, zeros)


@multiplying
def slab_times(
    slab: Slab,
    columns: Float[Array, "batches strips people vectors"],
    left_out: Int[Array, "vectors"],
    total: Float[Array, "batches strips vectors people"],
) -> Float[Array, "batches strips vectors people"]:
    """Add to `total` one slab's share of X'X times each vector, less that vector's LOCO group."""

    def add_tile(tile: Array, total: Array) -> Array:
        weights = jnp.where(
            slab.loco_groups[tile][:, None] == left_out, 0, slab.scale[tile][:, None]
        )
        # Transposing these is far cheaper than transposing the genotypes.
        loadings = (_loadings(slab, tile, columns) * weights).T
        loadings = jnp.broadcast_to(loadings, (columns.shape[1], *loadings.shape))
        loadings = jax.lax.optimization_barrier(loadings)

        def add(batch: Array, total: Array) -> Array:
            part = loadings @ _centred(slab.calls[tile, batch], slab.mean[tile])
            return jax.lax.dynamic_update_index_in_dim(total, total[batch] + part, batch, 0)

        return jax.lax.fori_loop(0, len(columns), add, total)

    return jax.lax.fori_loop(0, slab.used, add_tile, total)


def summed_residuals(
    covariates: Float[Array, "terms padded_people"],
    calls: UInt32[Array, "summed batches strips variants words"],
    mean: Float[Array, "summed variants"],
    scale: Float[Array, "summed variants"],
) -> Float[Array, "padded_people variants"]:
    """The residuals on the orthonormal covariates of some sums of scaled, centred genotypes."""
    batches, strips, variants = calls.shape[1:4]
    columns = as_columns(covariates, (batches, strips))

    def sums(batch: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            return total + _centred(calls[k, batch], mean[k]) * scale[k][:, None]

        zeros = jnp.zeros((strips, variants, STRIP_PEOPLE), jnp.float32)
        return jax.lax.fori_loop(0, len(calls), add, zeros)

    def regress(batch: Array, total: Array) -> Array:
        return total + jnp.sum(sums(batch) @ columns[batch], axis=0)

    def residuals(batch: Array) -> Array:
        fitted = jnp.broadcast_to(slopes, (strips, *slopes.shape)) @ columns[batch].mT
        return in_cohort_order(jax.lax.optimization_barrier(sums(batch) - fitted)).mT

    zeros = jnp.zeros((variants, len(covariates)), jnp.float32)
    slopes = jax.lax.fori_loop(0, batches, regress, zeros)
    return jax.lax.map(residuals, jnp.arange(batches)).reshape(-1, variants)


def _count_calls(
    calls: UInt32[Array, "tiles batches strips variants words"],
) -> Int[Array, "tiles variants 3"]:
    """How many people have 0, 1 and 2 copies of each variant's allele."""
    # For each of the three codes, a bit is set where it agrees with that code's.
    same = calls ^ ~(jnp.arange(3, dtype=jnp.uint32) * LOWER_BITS).reshape(3, 1, 1, 1, 1, 1)
    counts = count_flags(same & same >> 1 & LOWER_BITS)
    return jnp.moveaxis(counts.sum(axis=(2, 3)), 0, -1)


def _standardize(slab: Slab, people: int) -> None:
    """Fill in the means and scales of a slab whose calls have been read."""
    counts = fetch(_count_calls, slab.calls)
    mean = counts @ [0, 1, 2] / np.maximum(counts.sum(axis=-1), 1)
    variance = np.vecdot(counts, (np.arange(3) - mean[..., None]) ** 2) / people
    slab.mean[:] = mean
    slab.scale[:] = (variance > 0) / np.sqrt(variance + 1e-30)


def _read_rows(
    reader: Reader, variants: Int[np.ndarray, "variants"], slab: Slab, place: tuple[int, slice]
) -> None:
    """Read the variants into the slab, at the tile and the rows that `place` gives.

    Dosages are rounded to whole calls.
    """
    size, (tile, rows) = reader.columns.size, place
    reader.read(variants, g := np.empty((variants.size, size), reader.dtype))
    codes = np.full((variants.size, np.prod(slab.strips) * STRIP_PEOPLE), _NO_CALL, np.uint8)
    g = g if g.dtype.kind == "i" else np.where(g >= 0, np.rint(g), -1).astype(np.int8)
    # Seen as unsigned bytes, the negative codes for missing calls are all above 3.
    np.minimum(g.view(np.uint8), _NO_CALL, out=codes[:, :size])
    words = packed(codes).reshape(variants.size, *slab.strips, -1)
    slab.calls[tile, :, :, rows] = np.moveaxis(words, 0, 2)


def read_slabs(
    choice: Choice, readers: list[Reader], hardware: Hardware, advance: Callable[[int], None]
) -> list[Slab]:
    """Read the chosen variants into the host's memory. `advance` is told how many more are done."""
    size, total = readers[0].columns.size, sum(map(len, choice.variants))
    each = SLAB_TILES, TILE_VARIANTS
    slabs = [Slab.empty(total - first, size, hardware) for first in range(0, total, np.prod(each))]
    work, start = [], 0
    for reader, variants, loco_groups in zip(
        readers, choice.variants, choice.loco_groups, strict=True
    ):
        cuts = np.arange(-start % _READ_AT_ONCE, variants.size, _READ_AT_ONCE)
        for part in filter(len, np.split(np.arange(variants.size), cuts)):
            number, tile, row = map(int, np.unravel_index(start + part[0], (len(slabs), *each)))
            place = tile, slice(row, row + part.size)
            slabs[number].loco_groups[place] = loco_groups[part]
            work.append((reader, variants[part], slabs[number], place))
        start += variants.size

    def read(share: Sequence[tuple[Reader, np.ndarray, Slab, tuple[int, slice]]]) -> list[None]:
        for reader, variants, slab, place in share:
            _read_rows(reader, variants, slab, place)
            advance(variants.size)
        return [None] * len(share)

    in_parallel(read, work)
    for slab in slabs:
        _standardize(slab, size)
    return slabs
