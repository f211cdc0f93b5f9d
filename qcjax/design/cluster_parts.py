"""Dividing a sample with many effects into parts of whole clusters, all of one padded shape.

`likelihood/clusters/elimination.py` says what inner levels, columns and links are.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qcjax.covariance.many_effects import ManyEffects
from qcjax.design.factors import Factors
from qcjax.design.sample import Sample
from qcjax.errors import InputError, listing
from qcjax.likelihood.clusters.elimination import Pattern
from qcjax.likelihood.clusters.part import Labels, Part
from qcjax.likelihood.model import Model
from qcjax.runtime.hardware import Hardware
from qcjax.runtime.padding import Block
from qcjax.schedules import FEWEST_CELLS_IN_A_PART, LONGEST_RUN, PAIR_COST
from qcjax.solvers.cluster_objective import Contents

Numbers = Int[np.ndarray, "items"]
# The limits on a part, which keep a fit within about 8 GB. The first is on the entries of its dense
# matrices, times their derivatives; the second on the pairs of its links, or their dense array; and
# the third on its cells, times their derivatives.
_MOST_DENSE, _MOST_LINKED, _MOST_CELLS = 1e8, 6e7, 1.5e8


class _Columns(NamedTuple):
    """The outer effects of all levels, numbered through the whole table."""

    of_rows: Int[np.ndarray, "outer rows"]
    cluster: Numbers
    #: Each column's place among its cluster's, and each cluster's number of columns.
    rank: Numbers
    widths: Numbers


def _ranks(groups: Numbers) -> Numbers:
    """How many earlier items are in each item's group."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(groups.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def _columns(factors: Factors, counts: Numbers, inner: int) -> _Columns:
    of_rows, total = [np.zeros((0, factors.clusters.size), np.intp)], 0
    for k, (codes, count) in enumerate(zip(factors.codes, counts, strict=True)):
        if k != inner:
            of_rows.append(total + codes * count + np.arange(count)[:, None])
            total += len(factors.labels[k]) * count
    columns, cluster = np.concatenate(of_rows), np.zeros(total, np.intp)
    cluster[columns] = factors.clusters
    widths = np.bincount(cluster, minlength=factors.clusters.max() + 1)
    return _Columns(columns, cluster, _ranks(cluster), widths)


def _rows_of_parts(clusters: Numbers, levels: Numbers, wanted: int) -> list[Numbers]:
    """The rows of about `wanted` parts of like size, sorted by cluster and by inner level."""
    sizes = np.bincount(clusters)
    count = max(min(wanted, clusters.size // sizes.max()), 1)
    part = (np.cumsum(sizes) - sizes / 2) * count // clusters.size
    ends = np.cumsum(sizes)[np.flatnonzero(np.diff(part))]
    return np.split(np.lexsort((levels, clusters)), ends)


def _run_length(levels: Numbers, responses: int) -> int:
    """The slots in a run of rows that cost least, between padding and sums by an index."""
    sizes, counts = np.unique(np.bincount(levels), return_counts=True)
    lengths = np.arange(1, LONGEST_RUN + 1)
    runs = -(-sizes // lengths[:, None]) @ counts
    return int(lengths[np.argmin(runs * (lengths * responses + 1))])


def _packed(widths: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """For each cluster in turn, a matrix of this size that has room, and its first place there."""
    matrices, starts, matrix, used = [], [], 0, 0
    for width in widths.tolist():
        if used + width > size:
            matrix, used = matrix + 1, 0
        matrices.append(matrix)
        starts.append(used)
        used += width
    return np.array(matrices), np.array(starts)


class _Piece:
    """The numbering within one part, before it is padded."""

    def __init__(
        self, rows: Numbers, levels: Numbers, clusters: Numbers, columns: _Columns, slots: int
    ) -> None:
        self.rows = rows
        self.clusters, cluster = np.unique(clusters[rows], return_inverse=True)
        is_first = np.diff(levels[rows], prepend=-1) != 0
        self.level, self.levels = np.cumsum(is_first) - 1, levels[rows][is_first]
        self.level_cluster = cluster[is_first]
        self.slot = (np.arange(rows.size) - np.flatnonzero(is_first)[self.level]) % slots
        self.run, self.run_level = np.cumsum(self.slot == 0) - 1, self.level[self.slot == 0]

        self.columns, of_rows = np.unique(columns.of_rows[:, rows], return_inverse=True)
        self.of_rows = of_rows.reshape(-1, rows.size)
        self.column_cluster = np.searchsorted(self.clusters, columns.cluster[self.columns])
        matrices, starts = _packed(columns.widths[self.clusters], columns.widths.max())
        self.column_matrix = matrices[self.column_cluster]
        self.column_place = starts[self.column_cluster] + columns.rank[self.columns]
        self.stack = int(matrices[-1]) + 1

        count = max(self.columns.size, 1)
        keys, links = np.unique(self.level * count + self.of_rows, return_inverse=True)
        self.links = links.reshape(self.of_rows.shape)
        self.link_level, self.link_column = np.divmod(keys, count)
        #: For each link, how many later ones have its level.
        self.later = np.bincount(self.link_level)[self.link_level] - 1 - _ranks(self.link_level)
        self.pair_count = int(self.later.sum())
        self.level_rank = _ranks(matrices[self.level_cluster])

    def pairs(self) -> Int[np.ndarray, "2 pairs"]:
        first = np.repeat(np.arange(self.later.size), self.later)
        starts = np.cumsum(self.later) - self.later
        return np.stack([first, first + 1 + np.arange(first.size) - starts[first]])


def _rounded(count: int) -> int:
    """The count rounded up by less than an eighth, so that similar tables share their kernels."""
    return count + -count % (1 << max(int(count).bit_length() - 4, 0))


def _padded(values: Int[np.ndarray, "... items"], size: int, fill: int = 0) -> np.ndarray:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, padding, constant_values=fill).astype(np.uint32)


class _Shape(NamedTuple):
    """The sizes to which every part is padded."""

    runs: int
    levels: int
    clusters: int
    stack: int
    links: int
    pairs: int
    depth: int

    @staticmethod
    def of(pieces: list[_Piece]) -> "_Shape":
        # There is always a spare link, at which the padding of the pairs can point.
        own = [
            (
                *map(len, (p.run_level, p.levels, p.clusters)),
                p.stack,
                p.later.size + 1,
                p.pair_count,
            )
            for p in pieces
        ]
        depth = max(piece.level_rank.max() + 1 for piece in pieces)
        shape = _Shape(*(_rounded(int(size)) for size in (*np.max(own, axis=0), depth)))
        # On a CPU, XLA fails to compile the optimization barriers in a loop over very few rows.
        return shape._replace(runs=max(shape.runs, 16))


def _check_size(model: Model, effects: ManyEffects, inner: int, sizes: tuple[int, ...]) -> None:
    """Refuse a model whose kernels would need too much memory, before any is compiled."""
    width, dense, linked, cells = sizes
    names = [name for k, name in enumerate(effects.factor_names) if k != inner]
    if dense * (effects.entries.size + 2) > _MOST_DENSE or linked > _MOST_LINKED:
        raise InputError(
            f"One cluster of linked rows has {width} effects of {listing(names)}, besides those of "
            f"{effects.factor_names[inner]!r}. They need a dense matrix, which is too large. With "
            "two crossed intercepts, the limit is 5,000 levels of the smaller factor. Drop a "
            "factor or some slopes, enter an outermost factor as a fixed term, or fit a subset."
        )
    if cells * (model.size + effects.entries.size * len(effects.names)) > _MOST_CELLS:
        raise InputError(
            f"One cluster of linked rows has about {cells} responses, which is too many for a "
            f"model with {model.size - 1} parameters and {len(effects.names)} effects. Drop some "
            "terms or slopes, enter an outermost factor as a fixed term, or fit a subset."
        )


def cluster_parts(
    model: Model, sample: Sample, hardware: Hardware, lanes: int
) -> tuple[list[Part], list[Contents], int]:
    """The parts for `lanes` threads or devices; their contents; and a cluster's most columns."""
    factors, effects = sample.factors, model.random
    assert factors is not None and isinstance(effects, ManyEffects)
    counts = np.bincount(effects.factors)
    inner = int(np.argmax(counts * [len(labels) for labels in factors.labels]))
    start, count = effects.factors.index(inner), int(counts[inner])
    columns, levels = _columns(factors, counts, inner), factors.codes[inner]

    responses, length = sample.y.shape
    wanted = math.ceil(sample.y.size / min(hardware.chunk_cells, hardware.cells_in_a_launch(64)))
    wanted = min(wanted + -wanted % lanes, sample.y.size // FEWEST_CELLS_IN_A_PART)
    slots = _run_length(levels, responses)
    pieces = [
        _Piece(rows, levels, factors.clusters, columns, slots)
        for rows in _rows_of_parts(factors.clusters, levels, wanted)
    ]
    shape, width = _Shape.of(pieces), int(columns.widths.max())
    size, stack = max(width, 1), shape.stack
    array = count * shape.depth * size * stack
    is_dense = array * (size + 20) < PAIR_COST * count * shape.pairs
    linked = array if is_dense else shape.pairs
    padded_rows = slots * shape.runs
    _check_size(
        model, effects, inner, (width, size * size * stack, linked, responses * padded_rows)
    )
    contents = [Contents(p.rows, p.slot * shape.runs + p.run, p.levels, p.clusters) for p in pieces]

    def part_of(piece: _Piece, own: Contents) -> Part:
        # Padding repeats the part's first row.
        source, is_real = np.zeros(padded_rows, np.intp), np.zeros(padded_rows, bool)
        source[own.places], is_real[own.places] = np.arange(piece.rows.size), True
        column = piece.column_place * stack + piece.column_matrix
        link_column = column[piece.link_column]
        places = piece.level_rank[piece.link_level] * (size * stack) + link_column

        def by_column(values: Numbers) -> Int[np.ndarray, "size stack"]:
            spread = np.zeros(size * stack, np.uint32)
            spread[column] = values
            return spread.reshape(size, stack)

        pattern = Pattern(
            inner=(start, start + count),
            run_level=_padded(piece.run_level, shape.runs),
            columns=column[piece.of_rows[:, source]].astype(np.uint32),
            links=piece.links[:, source].astype(np.uint32),
            link_level=_padded(piece.link_level, shape.links),
            link_column=_padded(link_column, shape.links),
            pairs=None if is_dense else _padded(piece.pairs(), shape.pairs, shape.links - 1),
            places=_padded(places, shape.links) if is_dense else None,
            depth=shape.depth if is_dense else 0,
            level_cluster=_padded(piece.level_cluster, shape.levels),
            column_cluster=by_column(piece.column_cluster),
            clusters=shape.clusters,
        )
        labels = Labels(
            _padded(piece.levels, shape.levels),
            by_column(columns.cluster[piece.columns]),
            by_column(columns.rank[piece.columns]),
        )
        cells = piece.rows[source] + length * np.arange(responses)[:, None]
        block = Block(cells, np.tile(is_real, (responses, 1)), cells[0])
        chunk = sample.chunk(block, model.family)
        # A cluster's weight multiplies its whole loglikelihood, outside the integral.
        return Part(chunk._replace(weights=None, row_weights=None), pattern, labels)

    return list(map(part_of, pieces, contents)), contents, width
