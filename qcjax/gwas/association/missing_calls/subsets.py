"""Choosing for each variant a null model that fits the people who have a call for it.

Most variants can use the cohort's. One whose called differ from the cohort, as when calls fail more
often in cases, gets a null that is fitted to those people. In a large cohort, variants with similar
missing calls share such a fit.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.genotypes.ploidy import are_hard_calls
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.missing_calls.patterns import (
    Patterns,
    clusters,
    count_bits,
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
from qcjax.schedules import PEOPLE_TO_SHARE_NULLS, VARIANTS_FOR_A_TILE

# Patterns may share an extrapolated null if their log odds of a missing call are this near.
_NEAR_LOG_ODDS = 0.25
# Such a null is fitted only if this many patterns of a tile could use it.
_LEAST_PATTERNS = 4
# A block keeps at most this many such nulls, since each is as large as the cohort's.
_MOST_EXTRAPOLATED = 6

_Tile = Float[np.ndarray, "variants padded_people"]


@dataclasses.dataclass(frozen=True, eq=False)
class Subset:
    """Some `members` of the cohort, and their null."""

    members: Bool[np.ndarray, "people"]
    null: Null
    site: Site
    dtype: type
    #: One row that marks the cohort's males, if their alleles are to be counted, and else no row.
    male: Float[np.ndarray, "rows people"]

    @functools.cached_property
    def tally(self) -> Tally:
        return Tally(self.null, self.members, self.dtype)

    @functools.cached_property
    def _columns(self) -> Packed:
        covariates, scores, weights = (widened(rows, self.members) for rows in self.null.columns())
        return self.site.place(
            Columns.of(covariates, np.vstack([scores, self.male]), weights, self.dtype)
        )

    def narrowed(
        self, genotypes: Float[np.ndarray, "variants people"]
    ) -> Float[np.ndarray, "variants members"]:
        return genotypes if self.members.all() else genotypes.compress(self.members, axis=1)

    def sums(self, tile: _Tile, rows: Int[np.ndarray, "chosen"], called: Called) -> Sums:
        """The products of some `rows` of the tile. That with `male` comes after the null's own."""
        few = rows.size < VARIANTS_FOR_A_TILE
        if few and not self.members.all() and (called.size == self.null.size).all():
            genotypes = self.narrowed(tile[rows, : self.members.size])
            covariates, scores, weights = self.null.columns()
            scores = np.vstack([scores, self.narrowed(self.male)])
            return host_products(genotypes, covariates, scores, weights)
        inverse = np.zeros((VARIANTS, *called.inverse.shape[1:]))
        inverse[rows] = called.inverse
        linear, squares = self.null.widths
        sums = fetch(products, tile, self._columns, inverse)
        return sums.take(rows, (linear + len(self.male), squares))


class Batch(NamedTuple):
    """The variants of a tile that use one subset's null, with their products."""

    subset: Subset
    rows: Int[np.ndarray, "variants"]
    sums: Sums
    called: Called
    #: How many males have a call, and the sum of their calls. Both are 0 if they are not counted.
    males: Float[np.ndarray, "variants 2"]
    #: Whether each variant has whole-number calls, and not dosages.
    hard_calls: Bool[np.ndarray, "variants"]

    @property
    def on_shared_null(self) -> Int[np.ndarray, "shared"]:
        """The rows whose null is neither the cohort's nor fitted to just their own called."""
        null = self.subset.null
        if self.subset.members.all() and null.fitted_people is None:
            return self.rows[:0]
        return self.rows[self.called.size < null.size]


#: A subset, the numbers of the patterns that use its null, and their sums under that null.
_Assignment = tuple[Subset, Int[np.ndarray, "assigned"], Called]


def _log_odds(missing: Int[np.ndarray, "*patterns"], size: int) -> Float[np.ndarray, "*patterns"]:
    return np.log((missing + 0.5) / (size - missing + 0.5))


def _those_that_fit(
    subset: Subset, patterns: Patterns, numbers: Int[np.ndarray, "candidates"]
) -> _Assignment:
    """Assign to the subset those of the patterns with these `numbers` that its null fits."""
    called = subset.tally.of(patterns[numbers])
    return subset, numbers[~called.needs_refit], called.take(~called.needs_refit)


class Subsets:
    """The cohort's null, and those that were lately fitted to parts of the cohort."""

    def __init__(
        self, null: Null, site: Site, dtype: type, male: Bool[np.ndarray, "people"] | None
    ) -> None:
        male_rows = np.zeros((0, null.size)) if male is None else 1.0 * male[None]
        self.cohort = Subset(np.ones(null.size, bool), null, site, dtype, male_rows)
        self._male = None if male is None else packed(male)

        # Neighbouring variants often lack the same calls, as on chrY or on one of two arrays.
        @functools.lru_cache(4)
        def without(pattern: bytes) -> Subset | None:
            members = ~unpacked(np.frombuffer(pattern, np.uint64), null.size)
            refitted = null.among(members)
            return refitted and Subset(members, refitted, site, dtype, male_rows)

        self._without = without

    def _by_cluster(
        self, patterns: Patterns, wanted: Bool[np.ndarray, "patterns"]
    ) -> Iterator[_Assignment]:
        """Give nearly equal patterns one null, without the people whom all of them lack."""
        for cluster in clusters(patterns):
            if (numbers := cluster[wanted[cluster]]).size < 2:
                continue
            common = np.bitwise_and.reduce(patterns[numbers])
            needs_refit = self.cohort.tally.of(common[None]).needs_refit[0]
            if needs_refit and (subset := self._without(common.tobytes())):
                yield _those_that_fit(subset, patterns, numbers)

    def _by_call_rate(
        self,
        patterns: Patterns,
        unassigned: Bool[np.ndarray, "patterns"],
        extrapolated: list[Subset],
    ) -> Iterator[_Assignment]:
        """Give one null to patterns that lack different people, but at the same rates.

        The nulls that are already `extrapolated` are tried first, and new ones are added to them.
        """
        cohort, size = self.cohort, self.cohort.null.size
        unassigned = unassigned.copy()
        odds = _log_odds(count_bits(patterns), size)

        def assign(subset: Subset) -> _Assignment:
            assert subset.null.fitted_people is not None
            gaps = np.abs(odds - _log_odds(np.sum(~subset.null.fitted_people), size))
            near = np.flatnonzero(unassigned & (gaps < _NEAR_LOG_ODDS))
            _, numbers, called = _those_that_fit(subset, patterns, near)
            unassigned[numbers] = False
            return subset, numbers, called

        yield from map(assign, extrapolated)
        # Bin what is left by call rate, and fit a null to the first pattern of each crowded bin.
        left = np.flatnonzero(unassigned)
        bins = odds[left] // _NEAR_LOG_ODDS
        _, first, counts = np.unique(bins, return_index=True, return_counts=True)
        seeds = left[first[counts >= _LEAST_PATTERNS]]
        for seed in seeds[cohort.tally.of(patterns[seeds]).needs_refit]:
            if not unassigned[seed] or len(extrapolated) == _MOST_EXTRAPOLATED:
                continue
            if null := cohort.null.extrapolated_from(~unpacked(patterns[seed], size)):
                subset = dataclasses.replace(cohort, null=null)
                if not subset.tally.of(patterns[seed, None]).needs_refit[0]:
                    extrapolated.append(subset)
                    yield assign(subset)

    def _assign(
        self,
        patterns: Patterns,
        wanted: Bool[np.ndarray, "patterns"],
        extrapolated: list[Subset] | None,
    ) -> Iterator[_Assignment]:
        """Assign each pattern to one subset. No null is fitted for those that are not `wanted`."""
        cohort = self.cohort
        unassigned = np.ones(len(patterns), bool)
        if extrapolated is not None and cohort.null.size >= PEOPLE_TO_SHARE_NULLS:
            # The first pattern is always the empty one.
            if len(patterns) > 2:
                for subset, numbers, called in self._by_cluster(patterns, wanted):
                    unassigned[numbers] = False
                    yield subset, numbers, called
            if len(patterns) > 1:
                candidates = unassigned & wanted & patterns.any(axis=1)
                for subset, numbers, called in self._by_call_rate(
                    patterns, candidates, extrapolated
                ):
                    unassigned[numbers] = False
                    yield subset, numbers, called
        left = np.flatnonzero(unassigned)
        called = cohort.tally.of(patterns[left])
        for number in left[called.needs_refit & wanted[left]]:
            if subset := self._without(patterns[number].tobytes()):
                unassigned[number] = False
                yield subset, np.array([number]), subset.tally.of(patterns[number, None])
        yield cohort, left[unassigned[left]], called.take(unassigned[left])

    def batches(
        self,
        tile: _Tile,
        least_calls: Float[np.ndarray, "variants"],
        extrapolated: list[Subset] | None,
    ) -> Iterator[Batch]:
        """Sort a tile's variants by the null that they use, and take their products.

        Args:
            least_calls: how many calls each variant needs to be tested. Any further rows of the
                tile are padding.
            extrapolated: gathers the shared nulls of one block. If they were kept for longer,
                results would depend on the order in which blocks ran. With None, no variant's null
                depends on its neighbours.
        """
        size = self.cohort.null.size
        genotypes = tile[: least_calls.size, :size]
        of_variant, patterns = patterns_of(genotypes)
        hard_calls = are_hard_calls(genotypes)
        wanted = np.zeros(len(patterns), bool)
        wanted[of_variant[(size - count_bits(patterns))[of_variant] >= least_calls]] = True
        for subset, numbers, called in self._assign(patterns, wanted, extrapolated):
            if (rows := np.flatnonzero(np.isin(of_variant, numbers))).size:
                places = np.searchsorted(numbers, of_variant[rows])
                called = called.take(places)
                sums = subset.sums(tile, rows, called)
                males = np.zeros((rows.size, 2))
                if self._male is not None:
                    males[:, 0] = count_bits(self._male & ~patterns[numbers])[places]
                    # The product is with the centred genotype, so the mean is added back.
                    total = sums.linear[:, -1] + sums.mean * males[:, 0]
                    males[:, 1] = total.round() if tile.dtype.kind == "i" else total
                    sums = sums._replace(linear=sums.linear[:, :-1])
                yield Batch(subset, rows, sums, called, males, hard_calls[rows])
