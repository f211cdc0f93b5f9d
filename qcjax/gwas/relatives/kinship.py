"""Products with the kinship matrix K = X'X / variants, where X holds standardized genotypes.

K has a row and a column for each person, so it is never formed. The genotypes are kept at two bits
each, and a compiled kernel unpacks a small piece at a time and multiplies it by many vectors at
once. For this the variants are cut into *tiles*, the people into *strips*, and the tiles are
gathered into *slabs*. A vector's *loadings* are its products with the standardized genotypes of the
variants.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt8

from qcjax.arrays import EitherArray
from qcjax.genotypes.reader import Reader
from qcjax.gwas.relatives.choosing import Choice
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.threads import in_parallel

# One tile of variants by one strip of people is small enough to stay in the CPU's cache as float32.
_TILE_VARIANTS, _STRIP_PEOPLE = 256, 512
# One launch of a kernel takes this many tiles, which spreads the launch's fixed cost.
_SLAB_TILES = 8
# The positions in a byte of its four calls. A call is 0, 1 or 2, or the code for missing.
_SHIFTS, _MISSING = (0, 2, 4, 6), 3
# The number of vectors is padded to a multiple of this, so that few kernels are compiled.
_WIDTH_STEP = 16


class Slab(NamedTuple):
    """The packed genotypes that one launch of a kernel works on."""

    #: A byte holds the calls of four people who are a quarter of a strip apart, so that a strip
    #: unpacks into four contiguous runs.
    calls: UInt8[EitherArray, "tiles strips variants bytes"]
    #: Each variant's mean and inverse standard deviation. The latter is 0 for padding and for a
    #: variant that does not vary.
    mean: Float[EitherArray, "tiles variants"]
    scale: Float[EitherArray, "tiles variants"]
    loco_groups: Int[EitherArray, "tiles variants"]
    #: How many tiles are in use.
    used: Int[EitherArray, ""]


def _centred(
    slab: Slab, tile: Int[Array, ""], strip: Int[Array, ""]
) -> Float[Array, "variants people"]:
    """Unpack one tile and strip, and subtract the variants' means. A missing call becomes 0."""
    calls = slab.calls[tile, strip]
    g = jnp.concatenate([calls >> shift & 3 for shift in _SHIFTS], axis=1).astype(jnp.float32)
    return jax.lax.optimization_barrier(jnp.where(g == _MISSING, 0, g - slab.mean[tile][:, None]))


def _loadings(
    slab: Slab, tile: Int[Array, ""], columns: Float[Array, "strips people vectors"]
) -> Float[Array, "variants vectors"]:
    """The standardized genotypes of one tile times the vectors."""

    def add(
        strip: Int[Array, ""], total: Float[Array, "variants vectors"]
    ) -> Float[Array, "variants vectors"]:
        return total + _centred(slab, tile, strip) @ columns[strip]

    zeros = jnp.zeros((_TILE_VARIANTS, columns.shape[2]), columns.dtype)
    return jax.lax.fori_loop(0, len(columns), add, zeros) * slab.scale[tile][:, None]


def _slab_loadings(
    slab: Slab, columns: Float[Array, "strips people vectors"]
) -> Float[Array, "tiles variants vectors"]:
    return jax.lax.map(lambda tile: _loadings(slab, tile, columns), jnp.arange(_SLAB_TILES))


def _slab_times(
    slab: Slab, columns: Float[Array, "strips people vectors"], left_out: Int[Array, "vectors"]
) -> Float[Array, "strips vectors people"]:
    """One slab's share of X'X times each vector, omitting that vector's LOCO group."""

    def add_tile(tile: Array, total: Array) -> Array:
        weights = jnp.where(
            slab.loco_groups[tile][:, None] == left_out, 0, slab.scale[tile][:, None]
        )
        # Transposing these is far cheaper than transposing the genotypes.
        loadings = jax.lax.optimization_barrier((_loadings(slab, tile, columns) * weights).T)

        def add(strip: Array, total: Array) -> Array:
            return total.at[strip].add(loadings @ _centred(slab, tile, strip))

        return jax.lax.fori_loop(0, len(columns), add, total)

    return jax.lax.fori_loop(0, slab.used, add_tile, jnp.zeros_like(columns.mT))


def _pack_tile(
    reader: Reader, variants: Int[np.ndarray, "variants"], slab: Slab, place: tuple[int, slice]
) -> None:
    """Read the variants into the slab, at the tile and the rows that `place` gives.

    Dosages are rounded to whole calls.
    """
    size, (tile, rows) = reader.columns.size, place
    reader.read(variants, g := np.empty((variants.size, size), reader.dtype))
    codes = np.full((variants.size, slab.calls.shape[1] * _STRIP_PEOPLE), _MISSING, np.uint8)
    g = g if g.dtype.kind == "i" else np.where(g >= 0, np.rint(g), -1).astype(np.int8)
    # Seen as unsigned bytes, the negative codes for missing calls are all above 3.
    np.minimum(g.view(np.uint8), _MISSING, out=codes[:, :size])
    counts = np.array([[np.count_nonzero(row == k) for k in range(3)] for row in codes])
    mean = counts @ [0, 1, 2] / np.maximum(counts.sum(axis=1), 1)
    variance = np.vecdot(counts, (np.arange(3) - mean[:, None]) ** 2) / size
    slab.mean[tile, rows] = mean
    slab.scale[tile, rows] = (variance > 0) / np.sqrt(variance + 1e-30)
    quarters = codes.reshape(variants.size, -1, 4, _STRIP_PEOPLE // 4).transpose(2, 1, 0, 3)
    slab.calls[tile, :, rows] = sum(
        part << shift for part, shift in zip(quarters, _SHIFTS, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Kinship:
    """The kinship matrix as a linear operator. Vectors over people are the rows of an array."""

    #: The genotypes in the host's memory.
    slabs: list[Slab]
    #: The same slabs, ready for the device that does the products.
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
        size, total = readers[0].columns.size, sum(map(len, choice.variants))
        each = (_SLAB_TILES, _TILE_VARIANTS)
        slabs, work, start = [], [], 0
        for first in range(0, total, _SLAB_TILES * _TILE_VARIANTS):
            shape = (_SLAB_TILES, -(-size // _STRIP_PEOPLE), _TILE_VARIANTS, _STRIP_PEOPLE // 4)
            mean, scale = np.zeros((2, *each), np.float32)
            used = np.asarray(min(-((first - total) // _TILE_VARIANTS), _SLAB_TILES))
            calls = aligned_zeros(shape, np.dtype(np.uint8))
            slabs.append(Slab(calls, mean, scale, np.full(each, -1, np.int32), used))
        for reader, variants, loco_groups in zip(
            readers, choice.variants, choice.loco_groups, strict=True
        ):
            # Cut at each quarter of a tile, so that the unpacked calls take little memory.
            cuts = np.arange(-start % (_TILE_VARIANTS // 4), variants.size, _TILE_VARIANTS // 4)
            for part in filter(len, np.split(np.arange(variants.size), cuts)):
                number, tile, row = map(int, np.unravel_index(start + part[0], (len(slabs), *each)))
                place = tile, slice(row, row + part.size)
                slabs[number].loco_groups[place] = loco_groups[part]
                work.append((reader, variants[part], slabs[number], place))
            start += variants.size

        def pack(share: Sequence[tuple[Reader, np.ndarray, Slab, tuple[int, slice]]]) -> list[None]:
            for reader, variants, slab, place in share:
                _pack_tile(reader, variants, slab, place)
                advance(variants.size)
            return [None] * len(share)

        in_parallel(pack, work)
        loco_groups = np.concatenate(
            [np.where(slab.scale > 0, slab.loco_groups, -1).ravel() for slab in slabs]
        )
        own = np.bincount(
            loco_groups[loco_groups >= 0], minlength=max(choice.chromosomes.values()) + 2
        )
        placed = [site.place(slab, aligned=True) for slab in slabs]
        return Kinship(slabs, placed, size, loco_groups, np.maximum(own.sum() - own, 1))

    @property
    def whole(self) -> int:
        """The number of the LOCO group that omits nothing."""
        return len(self.counts) - 1

    def _columns(
        self, vectors: Float[np.ndarray, "vectors people"]
    ) -> Float[np.ndarray, "strips strip_people padded_vectors"]:
        """The vectors as the kernels take them: as columns, in strips, and padded with zeros."""
        width = len(vectors) + -len(vectors) % _WIDTH_STEP
        shape = (self.slabs[0].calls.shape[1], _STRIP_PEOPLE, width)
        columns = aligned_zeros(shape, np.dtype(np.float32))
        columns.reshape(-1, shape[2])[: self.size, : len(vectors)] = vectors.T
        return columns

    def times(
        self, vectors: Float[np.ndarray, "vectors people"], loco_groups: Int[np.ndarray, "vectors"]
    ) -> Float[np.ndarray, "vectors people"]:
        """K times each vector, where K omits that vector's LOCO group."""
        columns = self._columns(vectors)
        left_out = np.resize(loco_groups, columns.shape[2]).astype(np.int32)

        def work(share: Sequence[Packed]) -> list[np.ndarray]:
            total = np.zeros(columns.mT.shape, np.float32)
            for slab in share:
                total += fetch(_slab_times, slab, columns, left_out)
            return [total]

        total = np.hstack(np.sum(in_parallel(work, self.placed), axis=0))
        return total[: len(vectors), : self.size] / self.counts[loco_groups, None].astype(
            np.float32
        )

    def grams(
        self, vectors: Float[np.ndarray, "vectors people"]
    ) -> Float[np.ndarray, "loco vectors vectors"]:
        """The Gram matrix U K U' of the vectors U, with each LOCO group omitted from K in turn."""
        columns, count = self._columns(vectors), len(vectors)

        def work(share: Sequence[int]) -> list[np.ndarray]:
            sums = np.zeros((len(self.counts), count, count), np.float32)
            for k in share:
                loadings = fetch(_slab_loadings, self.placed[k], columns)[..., :count]
                for loco_group in np.unique(loco_groups := self.slabs[k].loco_groups):
                    own = loadings[loco_groups == loco_group]
                    sums[loco_group] += own.T @ own
            return [sums]

        own = np.sum(in_parallel(work, range(len(self.slabs))), axis=0)
        return (own.sum(axis=0) - own) / self.counts[:, None, None].astype(np.float32)

    def spaced(self, count: int) -> Int[np.ndarray, "variants"]:
        """The numbers of up to `count` usable variants, evenly spaced over the genome."""
        usable = np.flatnonzero(self.loco_groups >= 0)
        count = min(count, usable.size)
        return usable[((np.arange(count) + 0.5) * usable.size / count).astype(int)]

    def standardized(
        self, variants: Int[np.ndarray, "variants"]
    ) -> Float[np.ndarray, "variants people"]:
        """The rows of X with these numbers. A missing call is 0, which is the mean."""
        rows = np.empty((variants.size, self.size), np.float32)
        places = np.unravel_index(variants, (len(self.slabs), _SLAB_TILES, _TILE_VARIANTS))
        for out, number, tile, row in zip(rows, *places, strict=True):
            slab = self.slabs[number]
            values = np.append((np.arange(3) - slab.mean[tile, row]) * slab.scale[tile, row], 0)
            codes = np.hstack([slab.calls[tile, :, row] >> shift & 3 for shift in _SHIFTS])
            out[:] = values.take(codes.ravel()[: self.size])
        return rows
