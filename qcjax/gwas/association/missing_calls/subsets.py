"""Giving each variant a null that suits its called subjects: the cohort's, or one of their own."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcjax.genotypes.ploidy import are_hard_calls
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.missing_calls.patterns import (
    families,
    ones,
    packed,
    patterns_of,
    unpacked,
    widened,
)
from qcjax.gwas.association.missing_calls.tally import Tally
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.products import (
    VARIANTS,
    Columns,
    Sums,
    host_products,
    products,
)
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site

# From this many variants, a whole tile's products cost less than their own.
_MANY = 24
# Patterns may share a null if their log odds of a missing call are this near. It takes this many in
# a tile to fit one, and a block keeps this many.
_NEAR, _PEERS, _KEPT = 0.25, 4, 6
# From this many subjects, a null for each pattern would take most of a scan's time. A shared one
# moves a z-score about as much as one subject does, and `Scanner` tests strong variants again.
_SHARING = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Subset:
    """Some `members` of the cohort, and their null."""

    members: np.ndarray
    null: Null
    site: Site
    dtype: type
    #: One row over the cohort if males' alleles are to be counted, and else none.
    male: np.ndarray

    @functools.cached_property
    def tally(self) -> Tally:
        return Tally(self.null, self.members, self.dtype)

    @functools.cached_property
    def _columns(self) -> Packed:
        covariates, scores, weights = (widened(rows, self.members) for rows in self.null.columns())
        return self.site.place(
            Columns.of(covariates, np.vstack([scores, self.male]), weights, self.dtype)
        )

    def narrowed(self, genotypes: np.ndarray) -> np.ndarray:
        return genotypes if self.members.all() else genotypes.compress(self.members, axis=1)

    def sums(self, tile: np.ndarray, rows: np.ndarray, called: Called) -> Sums:
        """The product with `male` follows the null's own."""
        if rows.size < _MANY and not self.members.all() and (called.size == self.null.size).all():
            genotypes = self.narrowed(tile[rows, : self.members.size])
            covariates, scores, weights = self.null.columns()
            scores = np.vstack([scores, self.narrowed(self.male)])
            return host_products(genotypes, covariates, scores, weights)
        inverse = np.zeros((VARIANTS, *called.inverse.shape[1:]))
        inverse[rows] = called.inverse
        linear, squares = self.null.widths
        sums = fetch(products, tile, self._columns, inverse)
        return sums.take(rows, (linear + len(self.male), squares))


class Share(NamedTuple):
    """The variants that one subset serves."""

    subset: Subset
    rows: np.ndarray
    sums: Sums
    called: Called
    #: How many males have a call, and the sum of their calls. Both are 0 if they are not counted.
    males: np.ndarray
    #: Whether they are calls, and not dosages.
    hard: np.ndarray

    @property
    def on_shared_null(self) -> np.ndarray:
        """The rows whose null was fitted to the called of other variants."""
        null = self.subset.null
        if self.subset.members.all() and null.lenders is None:
            return self.rows[:0]
        return self.rows[self.called.size < null.size]


def _log_odds(missing: np.ndarray, size: int) -> np.ndarray:
    return np.log((missing + 0.5) / (size - missing + 0.5))


class Subsets:
    def __init__(self, null: Null, site: Site, dtype: type, male: np.ndarray | None) -> None:
        rows = np.zeros((0, null.size)) if male is None else 1.0 * male[None]
        self.cohort = Subset(np.ones(null.size, bool), null, site, dtype, rows)
        self._male = None if male is None else packed(male)

        # Neighbours often lack the same calls, as on chrY or on one of two arrays.
        @functools.lru_cache(4)
        def without(pattern: bytes) -> Subset | None:
            members = ~unpacked(np.frombuffer(pattern, np.uint64), null.size)
            own = null.among(members)
            return own and Subset(members, own, site, dtype, rows)

        self._without = without

    def _borrow(
        self, patterns: np.ndarray, free: np.ndarray, borrowed: list[Subset]
    ) -> Iterator[tuple[Subset, np.ndarray, Called]]:
        """Serve `free` patterns that differ, but follow the same call rates, by one fit."""
        cohort, size, free = self.cohort, self.cohort.null.size, free.copy()
        odds = _log_odds(ones(patterns), size)

        def serve(subset: Subset) -> tuple[Subset, np.ndarray, Called]:
            assert subset.null.lenders is not None
            own = _log_odds(np.sum(~subset.null.lenders), size)
            kinds = np.flatnonzero(free & (np.abs(odds - own) < _NEAR))
            called = subset.tally.of(patterns[kinds])
            free[kinds[~called.unlike]] = False
            return subset, kinds[~called.unlike], called.take(~called.unlike)

        yield from map(serve, borrowed)
        kinds = np.flatnonzero(free)
        _, first, peers = np.unique(odds[kinds] // _NEAR, return_index=True, return_counts=True)
        seeds = kinds[first[peers >= _PEERS]]
        for seed in seeds[cohort.tally.of(patterns[seeds]).unlike]:
            if not free[seed] or len(borrowed) == _KEPT:
                continue
            if null := cohort.null.borrowing(~unpacked(patterns[seed], size)):
                subset = dataclasses.replace(cohort, null=null)
                if not subset.tally.of(patterns[seed, None]).unlike[0]:
                    borrowed.append(subset)
                    yield serve(subset)

    def _choose(
        self, patterns: np.ndarray, wanted: np.ndarray, borrowed: list[Subset] | None
    ) -> Iterator[tuple[Subset, np.ndarray, Called]]:
        """Subsets, and the numbers and sums of the patterns that each serves."""
        cohort, size = self.cohort, self.cohort.null.size
        left = np.ones(len(patterns), bool)
        sharing = borrowed is not None and size >= _SHARING
        for kinds in families(patterns) if sharing and len(patterns) > 2 else ():
            if (kinds := kinds[wanted[kinds]]).size < 2:
                continue
            core = np.bitwise_and.reduce(patterns[kinds])
            if cohort.tally.of(core[None]).unlike[0] and (subset := self._without(core.tobytes())):
                called = subset.tally.of(patterns[kinds])
                left[kinds[~called.unlike]] = False
                yield subset, kinds[~called.unlike], called.take(~called.unlike)
        if borrowed is not None and sharing and len(patterns) > 1:
            free = left & wanted & patterns.any(axis=1)
            for subset, kinds, called in self._borrow(patterns, free, borrowed):
                left[kinds] = False
                yield subset, kinds, called
        kinds = np.flatnonzero(left)
        called = cohort.tally.of(patterns[kinds])
        for kind in kinds[called.unlike & wanted[kinds]]:
            if subset := self._without(patterns[kind].tobytes()):
                left[kind] = False
                yield subset, np.array([kind]), subset.tally.of(patterns[kind, None])
        yield cohort, kinds[left[kinds]], called.take(left[kinds])

    def shares(
        self, tile: np.ndarray, least: np.ndarray, borrowed: list[Subset] | None
    ) -> Iterator[Share]:
        """Of a tile's first variants, which need at `least` so many calls each to be tested.

        `borrowed` gathers one block's shared nulls. Kept longer, they would tie results to the
        order in which blocks ran. If it is None, no variant's null depends on its neighbours.
        """
        size = self.cohort.null.size
        kinds, patterns = patterns_of(tile[: least.size, :size])
        hard = are_hard_calls(tile[: least.size, :size])
        wanted = np.zeros(len(patterns), bool)
        wanted[kinds[(size - ones(patterns))[kinds] >= least]] = True
        for subset, served, called in self._choose(patterns, wanted, borrowed):
            if (rows := np.flatnonzero(np.isin(kinds, served))).size:
                called = called.take(places := np.searchsorted(served, kinds[rows]))
                sums = subset.sums(tile, rows, called)
                males = np.zeros((rows.size, 2))
                if self._male is not None:
                    males[:, 0] = ones(self._male & ~patterns[served])[places]
                    total = sums.linear[:, -1] + sums.mean * males[:, 0]
                    males[:, 1] = total.round() if tile.dtype.kind == "i" else total
                    sums = sums._replace(linear=sums.linear[:, :-1])
                yield Share(subset, rows, sums, called, males, hard[rows])
