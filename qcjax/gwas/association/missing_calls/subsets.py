"""Choosing for each variant a null model that fits the people who have a call for it.

Most variants can use the cohort's. One whose called differ from the cohort, as when calls fail more
often in cases, gets a null that is fitted to those people. In a large cohort, variants with similar
missing calls share such a fit. The host makes these choices, from a few numbers for each variant.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.genotypes.on_device import Genotypes, flags_of, members_of, padded_width
from qcjax.genotypes.sending import padded_columns
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.missing_calls.patterns import Patterns, count_bits, widened
from qcjax.gwas.association.missing_calls.tally import Tally
from qcjax.gwas.association.null.constants import Constants
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.tiling import VARIANTS, Tiling
from qcjax.gwas.association.variants.products import Columns
from qcjax.gwas.association.variants.saddlepoint import stacked
from qcjax.gwas.association.variants.statistics import trait_points
from qcjax.runtime.compiled import Packed, call
from qcjax.runtime.devices import Site
from qcjax.runtime.transfers import to_host
from qcjax.schedules import PEOPLE_TO_SHARE_NULLS

# Patterns may share an extrapolated null if their log odds of a missing call are this near.
_NEAR_LOG_ODDS = 0.25
# Such a null is fitted only if this many patterns among some neighbours could use it.
_LEAST_PATTERNS = 4
# A block keeps at most this many such nulls, since each is as large as the cohort's.
_MOST_EXTRAPOLATED = 6

_Rows = Int[np.ndarray, "rows"]


@dataclasses.dataclass(frozen=True, eq=False)
class Subset:
    """Some `members` of the cohort, and their null. Its arrays go to the device on first use."""

    members: Bool[np.ndarray, "people"]
    null: Null
    site: Site
    dtype: type

    @functools.cached_property
    def constants(self) -> Packed:
        return self.site.place(Constants.of(self.null))

    @functools.cached_property
    def tally(self) -> Tally:
        return Tally(self.null, self.constants, self.members, self.site, self.dtype)

    @functools.cached_property
    def columns(self) -> Packed:
        vectors = self.null.covariates, *self.null.columns()
        wide = (widened(rows, self.members) for rows in vectors)
        return self.site.place(Columns.of(*wide, dtype=self.dtype))

    @functools.cached_property
    def joint_points(self) -> Packed:
        """The distribution of the scores, for the saddlepoint of the joint test."""
        return self.site.place(stacked([self.null.score_points]))

    @functools.cached_property
    def trait_points(self) -> Packed:
        """Likewise for the test of each trait."""
        return self.site.place(stacked(trait_points(self.null)))

    @functools.cached_property
    def all_points(self) -> Packed:
        """Likewise for the joint test and then each trait's."""
        return self.site.place(stacked([self.null.score_points, *trait_points(self.null)]))

    @property
    def is_cohort(self) -> bool:
        return self.null.size == self.members.size and self.null.fitted_people is None

    def narrowed(self, genotypes: Genotypes, tiling: Tiling) -> Genotypes:
        """The genotypes of the members, moved to the front and padded to the same width."""
        if self.null.size == self.members.size:
            return genotypes
        columns = padded_columns(np.flatnonzero(self.members), genotypes.width)
        return call(Genotypes.of_people, genotypes, columns, tiling.together)


class Assignment(NamedTuple):
    """The variants of a batch that use one subset's null."""

    subset: Subset
    rows: _Rows
    #: Their sums under that null, in those rows. None if they have a call for every member.
    called: Called | None


def _log_odds(missing: Int[np.ndarray, "*patterns"], size: int) -> Float[np.ndarray, "*patterns"]:
    return np.log((missing + 0.5) / (size - missing + 0.5))


class Subsets:
    """The cohort's null, and those that were lately fitted to parts of the cohort."""

    def __init__(self, null: Null, site: Site, dtype: type) -> None:
        self.cohort = cohort = Subset(np.ones(null.size, bool), null, site, dtype)

        # Neighbouring variants often lack the same calls, as on chrY or on one of two arrays.
        @functools.lru_cache(4)
        def without(pattern: bytes) -> Subset | None:
            members = ~members_of(np.frombuffer(pattern, np.uint32), null.size)
            refitted = null.among(members)
            return refitted and Subset(members, refitted, site, dtype)

        @functools.lru_cache(4)
        def needs_refit(pattern: bytes) -> bool:
            tiling = Tiling.of(site.hardware, null.size)
            flags = np.zeros((tiling.variants, len(pattern) // 4), np.uint32)
            flags[0], missing = np.frombuffer(pattern, np.uint32), np.zeros(len(flags), int)
            missing[0], rows = count_bits(flags[0]), np.arange(len(flags))
            everyone = flags_of(cohort.members, padded_width(null.size))
            patterns = Patterns(Genotypes(3 * flags), everyone, missing, rows, flags[:, :0])
            called = cohort.tally.of(patterns, rows[:1], tiling)
            return bool(to_host(called.needs_refit)[0])

        #: The null of the people whom a pattern does not flag, if any trait has a test among them.
        self.without = without
        #: Whether those people need such a null.
        self.needs_refit = needs_refit

    def assignments(
        self,
        patterns: Patterns,
        wanted: Bool[np.ndarray, "variants"],
        extrapolated: list[Subset] | None,
        tiling: Tiling,
    ) -> Iterator[Assignment]:
        """Sort a batch's variants by the null that they use.

        Args:
            wanted: whether each variant has enough calls to be tested. No null is fitted for the
                others. Any further rows of the batch are padding.
            extrapolated: gathers the shared nulls of one block. If they were kept for longer,
                results would depend on the order in which blocks ran. With None, no variant's null
                depends on its neighbours.
        """
        for subset, rows, called in _Choice(self, patterns, wanted, tiling).of_all(extrapolated):
            if rows.size:
                variants = np.flatnonzero(np.isin(patterns.first[: wanted.size], rows))
                yield Assignment(subset, variants, called)


class _Choice:
    """The choice of a null for each pattern of one batch. A pattern goes by its first row."""

    def __init__(
        self,
        subsets: Subsets,
        patterns: Patterns,
        wanted: Bool[np.ndarray, "variants"],
        tiling: Tiling,
    ) -> None:
        self._subsets, self._patterns, self._tiling = subsets, patterns, tiling
        first = patterns.first[: wanted.size]
        self._unassigned, self._wanted = np.zeros((2, tiling.variants), bool)
        self._unassigned[first], self._wanted[first[wanted]] = True, True

    def _tally(self, subset: Subset, rows: _Rows) -> tuple[Called, Bool[np.ndarray, "variants"]]:
        """The sums of these patterns, and whether each needs another null than the subset's."""
        called = subset.tally.of(self._patterns, rows, self._tiling)
        return called, to_host(called.needs_refit)

    @functools.cached_property
    def _in_cohort(self) -> tuple[Called, Bool[np.ndarray, "variants"]]:
        """The `_tally` under the cohort's null, of all that are unassigned at its first use."""
        return self._tally(self._subsets.cohort, np.flatnonzero(self._unassigned))

    def _those_that_fit(self, subset: Subset, rows: _Rows) -> Assignment:
        """Assign to the subset those of these patterns that its null fits."""
        called, needs_refit = self._tally(subset, rows)
        rows = rows[~needs_refit[rows]]
        self._unassigned[rows] = False
        return Assignment(subset, rows, called)

    def _by_cluster(self, runs: list[_Rows]) -> Iterator[Assignment]:
        """Give nearly equal patterns one null, without the people whom all of them lack.

        Each of the `runs` holds neighbours. Their clusters are joined if they have the same null.
        """
        subsets, by_common = self._subsets, collections.defaultdict(list)
        for neighbours in runs:
            for cluster in self._patterns.clusters(neighbours):
                if (rows := cluster[self._wanted[cluster]]).size > 1:
                    by_common[self._patterns.common(rows)].append(rows)
        for common, parts in by_common.items():
            if subsets.needs_refit(common) and (subset := subsets.without(common)):
                yield self._those_that_fit(subset, np.concatenate(parts))

    def _by_call_rate(self, runs: list[_Rows], extrapolated: list[Subset]) -> Iterator[Assignment]:
        """Give one null to patterns that lack different people, but at the same rates.

        The nulls that are already `extrapolated` are tried first, and new ones are added to them. A
        new one serves the run of neighbours that it came from, and those that follow.
        """
        cohort, missing = self._subsets.cohort, self._patterns.missing
        size = cohort.null.size
        odds, candidates = _log_odds(missing, size), self._wanted & (missing > 0)

        def assign(subset: Subset) -> Assignment:
            assert subset.null.fitted_people is not None
            gaps = np.abs(odds - _log_odds(np.sum(~subset.null.fitted_people), size))
            near = candidates & self._unassigned & (gaps < _NEAR_LOG_ODDS)
            return self._those_that_fit(subset, np.flatnonzero(near))

        yield from map(assign, extrapolated)
        if not self._in_cohort[1].any():
            return
        for neighbours in runs:
            # Bin what is left by call rate, and fit a null to the first pattern of a crowded bin.
            left = neighbours[(candidates & self._unassigned)[neighbours]]
            bins = odds[left] // _NEAR_LOG_ODDS
            _, first, counts = np.unique(bins, return_index=True, return_counts=True)
            for seed in left[first[counts >= _LEAST_PATTERNS]]:
                if not self._unassigned[seed] or len(extrapolated) == _MOST_EXTRAPOLATED:
                    continue
                if self._in_cohort[1][seed] and (subset := self._extrapolated_from(seed)):
                    extrapolated.append(subset)
                    yield assign(subset)
            candidates[neighbours] = False

    def _extrapolated_from(self, seed: int) -> Subset | None:
        """Everyone, at the estimates from one pattern's called, if that null fits those people."""
        cohort, rows = self._subsets.cohort, np.array([seed])
        flags = np.frombuffer(self._patterns.common(rows), np.uint32)
        if (null := cohort.null.extrapolated_from(~members_of(flags, cohort.null.size))) is None:
            return None
        subset = dataclasses.replace(cohort, null=null)
        return None if self._tally(subset, rows)[1][seed] else subset

    def of_all(self, extrapolated: list[Subset] | None) -> Iterator[Assignment]:
        """Assign each pattern to one subset."""
        cohort, patterns = self._subsets.cohort, self._patterns
        lacking = np.flatnonzero(self._unassigned & (patterns.missing > 0))
        if extrapolated is not None and cohort.null.size >= PEOPLE_TO_SHARE_NULLS and lacking.size:
            runs = np.split(lacking, np.flatnonzero(np.diff(lacking // VARIANTS)) + 1)
            yield from self._by_cluster(runs)
            yield from self._by_call_rate(runs, extrapolated)
        called, needs_refit = self._in_cohort
        for row in np.argwhere(self._unassigned & self._wanted & needs_refit):
            if subset := self._subsets.without(patterns.common(row)):
                self._unassigned[row] = False
                yield Assignment(subset, row, None)
        yield Assignment(cohort, np.flatnonzero(self._unassigned), called)
