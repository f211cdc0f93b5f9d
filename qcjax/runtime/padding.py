"""Packing ragged groups into a few fixed shapes.

A chunk's shape depends on the sizes of the groups and hardly on their number, so one compiled
kernel serves many data sets.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcjax.runtime.options import SMALL_CHUNK

#: Up to this many rows, compiling takes longer than fitting.
SMALL_DATA = 12_000
# On a CPU the working arrays of a chunk should stay in cache. A GPU wants few, large launches.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8_192, 262_144
# Widths, in order of preference, and the most cells that a table may take up in each.
_SHARED = (32, 20_000), (4, 48_000), (8, 48_000)
_SHARED_FOR_NODES = (32, 2_500), (8, 13_000), (32, 13_000)


class Block(NamedTuple):
    """Where one chunk's cells come from. Padding repeats a real row, so it is always valid."""

    rows: np.ndarray
    mask: np.ndarray
    groups: np.ndarray


def chunk_cells(rows: int, depth: int, platform: str) -> int:
    """How many cells a chunk gets, when each carries `depth` numbers."""
    if rows <= SMALL_DATA:
        return SMALL_CHUNK
    cells = _CPU_CHUNK if platform == "cpu" else _ACCELERATOR_CHUNK
    return cells if depth <= 16 else cells // 4


def _rung(size: int, fine: bool) -> int:
    """Round a group's size up to a width: three rungs to a doubling where padding costs time."""
    steps = 3 if fine and size <= 256 else 1
    rungs = (round(2 ** (k / steps)) for k in range(steps, 64 * steps))
    return next(width for width in rungs if width >= size)


def bucket_widths(sizes: np.ndarray, cells: int) -> list[int]:
    """The widths that give the fewest cells, when each further width must pay for compiling."""
    tally = np.bincount(sizes)
    counts: dict[int, int] = {}
    for size in np.flatnonzero(tally):
        width = _rung(int(size), cells > SMALL_CHUNK)
        counts[width] = counts.get(width, 0) + int(tally[size])
    widths, toll = list(counts), 50_000 + int(sizes.sum()) // 5
    best: list[tuple[int, list[int]]] = [(0, [])]
    for last, width in enumerate(widths):
        options = []
        for first in range(last + 1):
            groups = sum(counts[narrower] for narrower in widths[first : last + 1])
            options.append((best[first][0] + groups * width + toll, [*best[first][1], width]))
        best.append(min(options))
    return best[-1][1]


def shared_widths(sizes: np.ndarray, cells: int, integrated: bool = False) -> list[int]:
    """For a small table, one of a few widths if that is cheap, so that its kernel serves others.

    Padding costs more where random effects are `integrated` out, at each of many nodes.
    """
    for width, most in _SHARED_FOR_NODES if integrated else _SHARED:
        if cells == SMALL_CHUNK and sizes.max() <= width and sizes.size * width <= most:
            return [width]
    return bucket_widths(sizes, cells)


def spare_terms(rows: int, terms: int) -> int:
    """How many terms of zeros a small table gets, to the same end."""
    return -terms % 8 if rows <= SMALL_DATA and terms <= 16 else 0


def blocks(
    sizes: np.ndarray,
    widths: list[int],
    cells: int,
    multiple: int = 1,
    chosen: np.ndarray | None = None,
) -> Iterator[Block]:
    """Cut groups that lie one after another into chunks, each with a `multiple` of groups.

    `chosen` is a mask of the groups to take. By default, all are taken.
    """
    starts = np.cumsum(sizes) - sizes
    bucket = np.searchsorted(widths, sizes)
    for index, width in enumerate(widths):
        members = np.flatnonzero(bucket == index if chosen is None else (bucket == index) & chosen)
        capacity = cells // width
        # Whole vectors of groups, and never a power of two, whose strides collide in the cache.
        capacity = (capacity // 8 | 1) * 8 if capacity >= 16 else max(capacity, 1)
        capacity *= multiple
        slot = np.arange(width)[:, None]
        for part in range(math.ceil(members.size / capacity)):
            groups = members[part * capacity : (part + 1) * capacity]
            size, start = np.zeros(capacity, np.intp), np.full(capacity, starts[groups[0]])
            size[: groups.size], start[: groups.size] = sizes[groups], starts[groups]
            mask = slot < size
            yield Block(start + slot * mask, mask, groups)
