"""Products with the kinship K = X'X / variants, from genotypes that take two bits each."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.genotypes.reader import Reader
from qcjax.gwas.relatives.choosing import Choice
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.threads import in_parallel

# A tile of variants by samples stays in cache as float32, and one launch takes a slab of tiles.
_VARIANTS, _SAMPLES, _TILES = 256, 512, 8
_SHIFTS, _MISSING = (0, 2, 4, 6), 3


class Slab(NamedTuple):
    #: (tiles, strips, variants, bytes). A byte holds four samples, a quarter of a strip apart.
    calls: AnyArray
    #: Each variant's mean, inverse standard deviation and loco_group, as (tiles, variants).
    mean: AnyArray
    scale: AnyArray
    loco_groups: AnyArray
    #: How many tiles are in use.
    used: AnyArray


def _centred(slab: Slab, tile: Array, strip: Array) -> Array:
    calls = slab.calls[tile, strip]
    g = jnp.concatenate([calls >> shift & 3 for shift in _SHIFTS], axis=1).astype(jnp.float32)
    return jax.lax.optimization_barrier(jnp.where(g == _MISSING, 0, g - slab.mean[tile][:, None]))


def _loadings(slab: Slab, tile: Array, columns: Array) -> Array:
    def add(strip: Array, total: Array) -> Array:
        return total + _centred(slab, tile, strip) @ columns[strip]

    zeros = jnp.zeros((_VARIANTS, columns.shape[2]), columns.dtype)
    return jax.lax.fori_loop(0, len(columns), add, zeros) * slab.scale[tile][:, None]


def _slab_loadings(slab: Slab, columns: Array) -> Array:
    return jax.lax.map(lambda tile: _loadings(slab, tile, columns), jnp.arange(_TILES))


def _slab_times(slab: Slab, columns: Array, left_out: Array) -> Array:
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


def _pack_tile(reader: Reader, variants: np.ndarray, slab: Slab, place: tuple[int, slice]) -> None:
    size, (tile, rows) = reader.columns.size, place
    reader.read(variants, g := np.empty((variants.size, size), reader.dtype))
    codes = np.full((variants.size, slab.calls.shape[1] * _SAMPLES), _MISSING, np.uint8)
    g = g if g.dtype.kind == "i" else np.where(g >= 0, np.rint(g), -1).astype(np.int8)
    np.minimum(g.view(np.uint8), _MISSING, out=codes[:, :size])
    counts = np.array([[np.count_nonzero(row == k) for k in range(3)] for row in codes])
    mean = counts @ [0, 1, 2] / np.maximum(counts.sum(axis=1), 1)
    variance = np.vecdot(counts, (np.arange(3) - mean[:, None]) ** 2) / size
    slab.mean[tile, rows] = mean
    slab.scale[tile, rows] = (variance > 0) / np.sqrt(variance + 1e-30)
    quarters = codes.reshape(variants.size, -1, 4, _SAMPLES // 4).transpose(2, 1, 0, 3)
    slab.calls[tile, :, rows] = sum(
        part << shift for part, shift in zip(quarters, _SHIFTS, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Kinship:
    """Vectors over samples are the rows of an array. The last loco_group leaves nothing out."""

    slabs: list[Slab]
    placed: list[Packed]
    size: int
    #: For each variant, in the order of the slabs; -1 for padding, and where nobody differs.
    loco_groups: np.ndarray
    #: How many variants remain without each loco_group.
    counts: np.ndarray

    @staticmethod
    def read(
        choice: Choice, readers: list[Reader], site: Site, advance: Callable[[int], None]
    ) -> "Kinship":
        size, slabs, work, start = readers[0].columns.size, [], [], 0
        total, each = sum(map(len, choice.variants)), (_TILES, _VARIANTS)
        for first in range(0, total, _TILES * _VARIANTS):
            shape = (_TILES, -(-size // _SAMPLES), _VARIANTS, _SAMPLES // 4)
            mean, scale = np.zeros((2, *each), np.float32)
            used = np.asarray(min(-((first - total) // _VARIANTS), _TILES))
            calls = aligned_zeros(shape, np.dtype(np.uint8))
            slabs.append(Slab(calls, mean, scale, np.full(each, -1, np.int32), used))
        for reader, variants, loco_groups in zip(
            readers, choice.variants, choice.loco_groups, strict=True
        ):
            # Cut at each quarter of a tile, so that the unpacked calls take little memory.
            cuts = np.arange(-start % (_VARIANTS // 4), variants.size, _VARIANTS // 4)
            for part in filter(len, np.split(np.arange(variants.size), cuts)):
                number, tile, row = map(int, np.unravel_index(start + part[0], (len(slabs), *each)))
                place = tile, slice(row, row + part.size)
                slabs[number].loco_groups[place] = loco_groups[part]
                work.append((reader, variants[part], slabs[number], place))
            start += variants.size

        def pack(share: Sequence[tuple[Reader, np.ndarray, Slab, tuple[int, slice]]]) -> list[None]:
            return [_pack_tile(*item) or advance(item[1].size) for item in share]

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
        return len(self.counts) - 1

    def _columns(self, vectors: np.ndarray) -> np.ndarray:
        """Widths come in steps, so that few kernels are compiled."""
        shape = (self.slabs[0].calls.shape[1], _SAMPLES, len(vectors) + -len(vectors) % 16)
        columns = aligned_zeros(shape, np.dtype(np.float32))
        columns.reshape(-1, shape[2])[: self.size, : len(vectors)] = vectors.T
        return columns

    def times(self, vectors: np.ndarray, loco_groups: np.ndarray) -> np.ndarray:
        """Each vector times the kinship without its loco_group."""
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

    def grams(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors' products through the kinship, without each loco_group in turn."""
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

    def spaced(self, count: int) -> np.ndarray:
        """The numbers of up to so many variants, evenly over the genome."""
        usable = np.flatnonzero(self.loco_groups >= 0)
        count = min(count, usable.size)
        return usable[((np.arange(count) + 0.5) * usable.size / count).astype(int)]

    def standardized(self, variants: np.ndarray) -> np.ndarray:
        rows = np.empty((variants.size, self.size), np.float32)
        places = np.unravel_index(variants, (len(self.slabs), _TILES, _VARIANTS))
        for out, number, tile, row in zip(rows, *places, strict=True):
            slab = self.slabs[number]
            values = np.append((np.arange(3) - slab.mean[tile, row]) * slab.scale[tile, row], 0)
            codes = np.hstack([slab.calls[tile, :, row] >> shift & 3 for shift in _SHIFTS])
            out[:] = values.take(codes.ravel()[: self.size])
        return rows
