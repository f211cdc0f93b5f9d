"""Packing groups of unequal sizes into arrays of a few fixed shapes.

JAX compiles a kernel anew for each shape. So groups are sorted into buckets by size, padded to
their bucket's width, and cut into chunks with a fixed number of groups. A chunk's shape then
depends on the sizes of the groups and hardly on their number, and one compiled kernel serves many
data sets.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qcjax.runtime.hardware import CPU, Hardware
from qcjax.schedules import (
    CELLS_PER_KERNEL,
    COPULA_CELL_COST,
    DEEP_CELL,
    FINE_WIDTHS_UP_TO,
    MOST_PADDED_TERMS,
    SHARED_WIDTHS,
    SHARED_WIDTHS_WITH_NODES,
    SMALL_CHUNK,
    SMALL_DATA,
    TERM_MULTIPLE,
)


class Block(NamedTuple):
    """Which rows of the table fill the cells of one chunk.

    A cell of padding repeats a real row, so that computing on it never gives NaN.
    """

    #: The row of the table in each cell.
    rows: Int[np.ndarray, "slots groups"]
    #: False in the cells that are padding.
    mask: Bool[np.ndarray, "slots groups"]
    #: The numbers of the real groups, which come first. Any further columns are all padding.
    groups: Int[np.ndarray, " real_groups"]
    #: The number of chunks in the whole bucket, even if only some of its groups were chosen.
    bucket_chunks: int = 1

    def group_numbers(self) -> Int[np.ndarray, " groups"]:
        """The number of the group in each column, with 0 in those that are padding."""
        numbers = np.zeros(self.mask.shape[1], np.uint32)
        numbers[: self.groups.size] = self.groups
        return numbers

    def shares(self, devices: int) -> list["Block"]:
        """Each device's equal part of the block, leaving out any that is all padding."""
        size = self.mask.shape[1] // devices
        parts = (slice(start, start + size) for start in range(0, self.groups.size, size))
        return [Block(self.rows[:, part], self.mask[:, part], self.groups[part]) for part in parts]


def chunk_cells(rows: int, terms: int, depth: int, hardware: Hardware) -> int:
    """The most cells in a chunk, for a table whose cells each carry `depth` numbers."""
    cells = hardware.chunk_cells if terms <= DEEP_CELL else hardware.chunk_cells // 4
    cells = SMALL_CHUNK if rows <= SMALL_DATA else cells
    # Halving keeps the shapes to a few.
    while cells > hardware.cells_in_a_launch(depth):
        cells //= 2
    return cells


def _padded_width(size: int, fine: bool) -> int:
    """The smallest allowed width that holds a group of this size.

    The allowed widths are the powers of two. With `fine`, which is for tables so large that padding
    costs time, there are three widths to each doubling, except for very long groups.
    """
    steps = 3 if fine and size <= FINE_WIDTHS_UP_TO else 1
    allowed = (round(2 ** (k / steps)) for k in range(steps, 64 * steps))
    return next(width for width in allowed if width >= size)


def bucket_widths(sizes: Int[np.ndarray, " groups"], cells: int, cell_cost: int = 1) -> list[int]:
    """The widths of the buckets, in rising order, for groups of these sizes.

    More widths mean less padding, but each needs its own kernel. This minimizes the number of cells
    plus a fixed cost for each width, by dynamic programming over the candidate widths.
    """
    tally = np.bincount(sizes)
    counts: dict[int, int] = {}
    for size in np.flatnonzero(tally):
        width = _padded_width(int(size), cells > SMALL_CHUNK)
        counts[width] = counts.get(width, 0) + int(tally[size])
    widths = list(counts)
    kernel_cost = CELLS_PER_KERNEL // cell_cost + int(sizes.sum()) // 5
    # best[k] is the least cost of the groups in the k narrowest candidates, and the widths for it.
    best: list[tuple[int, list[int]]] = [(0, [])]
    for last, width in enumerate(widths):
        options = []
        for first in range(last + 1):
            groups = sum(counts[narrower] for narrower in widths[first : last + 1])
            options.append(
                (best[first][0] + groups * width + kernel_cost, [*best[first][1], width])
            )
        best.append(min(options))
    return best[-1][1]


def shared_widths(
    sizes: Int[np.ndarray, " groups"], cells: int, integrated: bool = False
) -> list[int]:
    """Like `bucket_widths`, but a small table gets one standard width if that needs little padding.

    Its kernel then serves other small tables too. Less padding is allowed where random effects are
    `integrated` out, since every cell is then computed at each quadrature node.
    """
    for width, most in SHARED_WIDTHS_WITH_NODES if integrated else SHARED_WIDTHS:
        if cells == SMALL_CHUNK and sizes.max() <= width and sizes.size * width <= most:
            return [width]
    return bucket_widths(sizes, cells)


def tight_widths(sizes: Int[np.ndarray, " groups"], cells: int) -> list[int]:
    """Like `bucket_widths`, for the Gaussian copula, whose cost rises steeply with the width."""
    widths = bucket_widths(sizes, cells, COPULA_CELL_COST)
    return [int(sizes[sizes <= width].max()) for width in widths]


def spare_terms(rows: int, terms: int) -> int:
    """How many columns of zeros to add to a small table's design, so that models share kernels."""
    return -terms % TERM_MULTIPLE if rows <= SMALL_DATA and terms <= MOST_PADDED_TERMS else 0


def _even_share(groups: int, capacity: int, devices: int) -> int:
    """The groups in each device's chunk, if they are spread evenly over the fewest chunks.

    The number is rounded up by less than an eighth, so that similar tables share a kernel.
    """
    share = math.ceil(groups / (devices * math.ceil(groups / (capacity * devices))))
    step = 1 << max(share.bit_length() - 4, 0)
    return min(share + -share % step, capacity)


def blocks(
    sizes: Int[np.ndarray, " groups"],
    widths: list[int],
    cells: int,
    multiple: int = 1,
    chosen: Bool[np.ndarray, " groups"] | None = None,
    tight: bool = False,
) -> Iterator[Block]:
    """Assign each group to the narrowest width that holds it, and cut each bucket into chunks.

    Args:
        sizes: the number of rows in each group. The table's rows are sorted by group.
        widths: the buckets' widths, in rising order.
        cells: roughly the most cells that a chunk may have on each device.
        multiple: the number of devices, among which a chunk's groups must divide evenly.
        chosen: which groups to take. By default, all are taken.
        tight: whether padding costs so much that chunks should shrink to fit, even on one CPU.
    """
    starts = np.cumsum(sizes) - sizes
    bucket = np.searchsorted(widths, sizes)
    for index, width in enumerate(widths):
        members = np.flatnonzero(bucket == index)
        capacity = cells // width
        # Round to an odd multiple of 8 groups. A multiple of 8 fills whole SIMD vectors. An odd one
        # avoids a large power of two, at which all the slots of a group would compete for the same
        # lines of the processor's cache.
        capacity = (capacity // 8 | 1) * 8 if capacity >= 16 else max(capacity, 1)
        # On one CPU the chunks are small, and keep their shape so that all tables share a kernel.
        # Larger ones shrink to fit the whole bucket, so that a subsample shares at least its own.
        if members.size and (tight or multiple > 1 or cells > CPU.chunk_cells):
            capacity = _even_share(members.size, capacity, multiple)
        capacity *= multiple
        bucket_chunks = math.ceil(members.size / capacity)
        members = members if chosen is None else members[chosen[members]]
        slot = np.arange(width)[:, None]
        for part in range(math.ceil(members.size / capacity)):
            groups = members[part * capacity : (part + 1) * capacity]
            size = np.zeros(capacity, np.intp)
            start = np.full(capacity, starts[groups[0]])
            size[: groups.size], start[: groups.size] = sizes[groups], starts[groups]
            mask = slot < size
            yield Block(start + slot * mask, mask, groups, bucket_chunks)
