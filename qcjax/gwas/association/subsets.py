"""Giving each variant a null that suits its called subjects: the cohort's, or one of their own."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.called import Called
from qcjax.gwas.association.missing_calls import LARGE, Tally
from qcjax.gwas.association.null_scores import Null
from qcjax.gwas.association.patterns import families, ones, patterns_of, unpacked, widened
from qcjax.gwas.association.products import VARIANTS, Columns, Sums, host_products, products
from qcjax.gwas.association.score_test import Filters
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site

# From this many variants, a whole tile's products cost less than their own.
_MANY = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Subset:
    """Some `members` of the cohort, and their null."""

    members: np.ndarray
    null: Null
    site: Site
    dtype: type

    @functools.cached_property
    def tally(self) -> Tally:
        return Tally(self.null, self.members, self.dtype)

    @functools.cached_property
    def _columns(self) -> Packed:
        covariates, scores, weights = (widened(rows, self.members) for rows in self.null.columns())
        return self.site.place(Columns.of(covariates, scores, weights, self.dtype))

    def narrowed(self, genotypes: np.ndarray) -> np.ndarray:
        return genotypes if self.members.all() else genotypes.compress(self.members, axis=1)

    def sums(self, tile: np.ndarray, rows: np.ndarray, called: Called) -> Sums:
        if rows.size < _MANY and not self.members.all() and (called.size == self.null.size).all():
            genotypes = self.narrowed(tile[rows, : self.members.size])
            return host_products(genotypes, *self.null.columns())
        inverse = np.zeros((VARIANTS, *called.inverse.shape[1:]))
        inverse[rows] = called.inverse
        return fetch(products, tile, self._columns, inverse).take(rows, self.null.widths)


class Share(NamedTuple):
    """The variants that one subset serves."""

    subset: Subset
    rows: np.ndarray
    sums: Sums
    called: Called


class Subsets:
    def __init__(self, null: Null, filters: Filters, site: Site, dtype: type) -> None:
        self.cohort, self._filters = Subset(np.ones(null.size, bool), null, site, dtype), filters

        # Neighbours often lack the same calls, as on chrY or on one of two arrays.
        @functools.lru_cache(4)
        def without(pattern: bytes) -> Subset | None:
            members = ~unpacked(np.frombuffer(pattern, np.uint64), null.size)
            own = null.among(members)
            return own and Subset(members, own, site, dtype)

        self._without = without

    def _choose(self, patterns: np.ndarray) -> Iterator[tuple[Subset, np.ndarray, Called]]:
        """Subsets, and the numbers and sums of the patterns that each serves."""
        cohort, size = self.cohort, self.cohort.null.size
        wanted = ~self._filters.too_sparse(size - ones(patterns), size)
        left = np.ones(len(patterns), bool)
        for kinds in families(patterns) if size >= LARGE and len(patterns) > 2 else ():
            if (kinds := kinds[wanted[kinds]]).size < 2:
                continue
            core = np.bitwise_and.reduce(patterns[kinds])
            if cohort.tally.of(core[None]).unlike[0] and (subset := self._without(core.tobytes())):
                called = subset.tally.of(patterns[kinds])
                left[kinds[~called.unlike]] = False
                yield subset, kinds[~called.unlike], called.take(~called.unlike)
        kinds = np.flatnonzero(left)
        called = cohort.tally.of(patterns[kinds])
        for kind in kinds[called.unlike & wanted[kinds]]:
            if subset := self._without(patterns[kind].tobytes()):
                left[kind] = False
                yield subset, np.array([kind]), subset.tally.of(patterns[kind, None])
        yield cohort, kinds[left[kinds]], called.take(left[kinds])

    def shares(self, tile: np.ndarray, count: int) -> Iterator[Share]:
        """Of the first `count` variants of a tile."""
        kinds, patterns = patterns_of(tile[:count, : self.cohort.null.size])
        for subset, served, called in self._choose(patterns):
            if (rows := np.flatnonzero(np.isin(kinds, served))).size:
                called = called.take(np.searchsorted(served, kinds[rows]))
                sums = subset.sums(tile, rows, called)
                called = subset.tally.refined(called, sums, kinds[rows], patterns)
                yield Share(subset, rows, sums, called)
