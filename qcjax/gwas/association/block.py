"""The work on one block of variants: reading them, their score tests, and any refits.

A `Scanner` holds all that this needs, so a cluster sends it to each worker once, and then only the
small `Job` of each block.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real
from scipy import special

from qcjax.design.sample import Sample
from qcjax.errors import check_share, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import FitContents
from qcjax.genotypes.on_device import flags_of, padded_width
from qcjax.genotypes.ploidy import Ploidy
from qcjax.genotypes.reader import Reader
from qcjax.genotypes.sending import send
from qcjax.gwas.association.missing_calls.called import tallied_count
from qcjax.gwas.association.missing_calls.patterns import Patterns
from qcjax.gwas.association.missing_calls.subsets import Subset, Subsets
from qcjax.gwas.association.null.adjustments import orthonormal, residuals
from qcjax.gwas.association.null.construction import make_null
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.tiling import Tiling, batch_size
from qcjax.gwas.association.variants.case_counts import Statuses, count_calls_and_cases
from qcjax.gwas.association.variants.effects import ramp
from qcjax.gwas.association.variants.refit import Refit, refit
from qcjax.gwas.association.variants.score_test import (
    Filters,
    Found,
    Note,
    OfBatch,
    fill_in,
    score_tests,
    tests_and_effects,
    untested,
)
from qcjax.gwas.relatives.polygenic import Polygenic
from qcjax.runtime.compiled import call
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working
from qcjax.runtime.transfers import to_host

REFITS = ("hits", "all", "none", "algorithm1")
# A refit gives missing calls the mean if the called are like the rest. Between these values of
# `_imputed_share`, it passes to a fit of the called alone.
_IMPUTED = 0.04, 0.05
# A variant with a smaller p-value than this is tested again if it shared a null with others, so
# that no strong result depends on which variants are its neighbours.
_STRONG = 1e-4
_MAKING = threading.Lock()


def _critical(df: Int[np.ndarray, "variants"], p: float) -> Float[np.ndarray, "variants"]:
    """The chi-square statistics that have this p-value. Each distinct one is computed once."""
    return special.chdtri(np.arange(np.max(df) + 1), p)[df]


def _imputed_share(
    genotype: Real[np.ndarray, "people"], covariates: Float[np.ndarray, "terms people"]
) -> float:
    """The share of calls that are missing, times the genotype's variance inflation factor.

    It measures the harm of imputing the mean, which is a poor stand-in for a genotype that the
    covariates predict well, as they may under `condition`.
    """
    known = genotype >= 0
    if known.all():
        return 0.0
    g = genotype[known] - genotype[known].mean(dtype=float)
    left = residuals(g[None], orthonormal(covariates[:, known]))[0]
    return float(np.mean(~known) * (g @ g) / (left @ left))


@dataclasses.dataclass(frozen=True)
class Testing:
    """Which variants are tested and refitted, and how."""

    filters: Filters
    refit: str
    refit_threshold: float
    precision: str

    def __post_init__(self) -> None:
        if self.refit not in REFITS:
            raise unknown("kind of refit", self.refit, REFITS)
        if self.precision not in ("float32", "float64"):
            raise unknown("precision", self.precision, ["float32", "float64"])
        check_share("refit_threshold", self.refit_threshold)
        if self.filters.max_missing != 0:
            check_share("max_missing", self.filters.max_missing)
        if self.filters.min_info != 0:
            check_share("min_info", self.filters.min_info)

    def critical(self, df: Int[np.ndarray, "variants"]) -> Float[np.ndarray, "variants"]:
        """The statistics that `refit_threshold` stands for, with these degrees of freedom."""
        return _critical(df, self.refit_threshold)


class Job(NamedTuple):
    """One block of variants."""

    #: The number of the genotype file, and those of the variants in it.
    source: int
    variants: Int[np.ndarray, "variants"]
    multiallelic: Bool[np.ndarray, "variants"]
    #: The block's results in an older format, whose refits may still serve.
    older: Found | None = None
    #: For each variant, which chromosomes the polygenic model leaves out.
    loco_groups: Int[np.ndarray, "variants"] | None = None


@dataclasses.dataclass(frozen=True)
class Scanner:
    """The null model and the genotype files. Calling it on a `Job` gives that block's results."""

    fitted: FittedModel
    sample: Sample
    null: Null
    readers: list[Reader]
    testing: Testing
    device: Any
    #: If slopes are tested, each row's time less the mean time.
    trend: Float[np.ndarray, "rows"] | None = None
    polygenic: Polygenic | None = None

    @staticmethod
    def of(
        analysis: FitContents,
        readers: list[Reader],
        testing: Testing,
        device: Any,
        time: str | None,
    ) -> "Scanner":
        """With the name of a column of `time`, effects on the slope are tested too."""
        _, fitted, sample = analysis
        assert sample is not None
        trend = None if time is None else sample.table[time].to_numpy(float)[sample.rows]
        with working():
            null = make_null(fitted, sample, trend)
        if trend is not None:
            # Centre the times as the slope's GLM did. Its first row is the first person's first.
            first = np.argmin(sample.group_numbers())
            trend = trend - trend[first] + cast(np.ndarray, null.glms[-1].trend)[0]
        # The workers have no use for the table, which would be slow to send.
        bare = dataclasses.replace(sample, table=pd.DataFrame())
        return Scanner(fitted, bare, null, readers, testing, device, trend)

    @functools.cached_property
    def _site(self) -> Site:
        return Site(find_devices(self.device)[:1])

    @functools.cached_property
    def statuses(self) -> Statuses | None:
        """The cases and the controls, if they are counted."""
        return Statuses.of(self.fitted, self.sample, self.null.size)

    @functools.cached_property
    def _cached_subsets(self) -> Callable[[int], Subsets]:
        # Few are kept, since each is as large as the null and chromosomes mostly come in order.
        @functools.lru_cache(3)
        def subsets(loco_group: int) -> Subsets:
            null = (
                self.null
                if self.polygenic is None
                else self.null.with_polygenic(self.polygenic, loco_group)
            )
            return Subsets(null, self._site, np.dtype(self.testing.precision).type)

        return subsets

    def _subsets(self, loco_group: int = 0) -> Subsets:
        """The nulls for this LOCO group."""
        # It is quicker for a second thread to wait for the first than to do the same work.
        with _MAKING:
            return self._cached_subsets(loco_group)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone, since the caches hold devices and their arrays."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _test_batch(
        self,
        reader: Reader,
        variants: Int[np.ndarray, "variants"],
        subsets: Subsets,
        extrapolated: list[Subset] | None,
        tiling: Tiling,
        filters: Filters,
        of_batch: OfBatch,
    ) -> Iterator[tuple[Int[np.ndarray, "assigned"], Found, Bool[np.ndarray, "assigned"]]]:
        """Test a batch of variants on the device.

        For each null that is used, it yields the places of its variants, their results, and whether
        the null is shared: neither the cohort's, nor fitted to just the variant's own called.
        """
        people = self.null.size
        genotypes = send(reader, variants, tiling.variants, self._site, tiling.together)
        ploidy = Ploidy.of(reader, np.resize(variants, tiling.variants))
        everyone, male = flags_of(np.ones(people, bool), genotypes.width), None
        if reader.sexes is not None and ploidy.males_haploid.any():
            male = flags_of(reader.sexes.male, genotypes.width)
        calls, by_status = call(
            count_calls_and_cases, genotypes, ploidy, everyone, male, self.statuses
        )
        size, by_status = to_host((calls.size, by_status))
        size, missing = size[: variants.size], np.zeros(tiling.variants, int)
        missing[: size.size] = people - size
        wanted = size >= filters.least_calls(ploidy.eligible[: size.size])
        patterns = Patterns.of(genotypes, missing, everyone, people)
        for assignment in subsets.assignments(patterns, wanted, extrapolated, tiling):
            subset, rows, _ = assignment
            found = score_tests(assignment, genotypes, calls, wanted, filters, tiling, of_batch)
            if by_status is not None:
                found["by_status"] = by_status[rows]
            yield rows, found, (size[rows] < subset.null.size) & (not subset.is_cohort)

    @property
    def counts_cases(self) -> bool:
        return self.statuses is not None

    def untested(self, count: int, note: Note = Note.NONE) -> Found:
        """Empty results for `count` variants, with room for any counts of cases and controls."""
        found = untested(count, len(self.null.scores), note)
        if self.statuses is not None:
            found["by_status"] = np.tile([0, np.nan], (count, len(self.statuses.signs), 1))
        return found

    def tests_of(
        self,
        reader: Reader,
        variants: Int[np.ndarray, "variants"],
        loco_group: int,
        filters: Filters,
        of_batch: OfBatch = tests_and_effects,
        sharing: bool = True,
    ) -> Found:
        """The score tests of these variants, from any reader of the null model's people.

        With `sharing`, variants whose missing calls are similar may use one null.
        """
        subsets, hardware, people = self._subsets(loco_group), self._site.hardware, self.null.size
        each = reader.stored_bytes + 8 * tallied_count(self.null) ** 2
        tiling = Tiling.of(hardware, people, batch_size(hardware, people, variants.size, each))
        extrapolated = [] if sharing else None
        found = self.untested(variants.size)
        shared = np.zeros(variants.size, bool)
        for start in range(0, variants.size, tiling.variants):
            batch = variants[start : start + tiling.variants]
            for places, part, on_shared_null in self._test_batch(
                reader, batch, subsets, extrapolated, tiling, filters, of_batch
            ):
                shared[start + places] = on_shared_null
                fill_in(found, start + places, part)
        if sharing and shared.any():
            strong = found["chisq"] > _critical(found["df"], _STRONG)
            strong |= (found["trait_chisq"] > special.chdtri(1, _STRONG)).any(axis=1)
            rows = np.flatnonzero(shared & strong)
            again = self.tests_of(reader, variants[rows], loco_group, filters, of_batch, False)
            fill_in(found, rows, again)
        return found

    def scanner_for(self, source: int, variant: int) -> "Scanner":
        """The scanner whose null model tests this variant."""
        return self

    def _keep_refit(self, found: Found, row: int, result: Refit) -> None:
        found["lrt"][row] = result.statistic
        # Without dependence the joint effects are the GLMs', which have converged already.
        if not self.null.independent:
            found["beta"][row], found["se"][row] = result.beta, result.se
            if self.null.repeated:
                found["trait_beta"][row], found["trait_se"][row] = result.beta, result.se

    def refit_into(self, found: Found, row: int, source: int, variant: int) -> None:
        """Put a refit's statistic and effects in a row of the results, or note its failure."""
        with working(self._site):
            reader, people = self.readers[source], self.null.size
            reader.read(np.array([variant]), genotype := np.empty((1, people), reader.dtype))
            pattern = flags_of(~(genotype[0] >= 0), padded_width(people)).tobytes()
            share = _imputed_share(genotype[0], self.null.covariates)
            differs = self._subsets().needs_refit(pattern)
            weight = 1.0 if differs else float(ramp(np.asarray(share), *_IMPUTED))
            tested = ~np.isnan(found["trait_chisq"][row])
            results = [
                refit(self.fitted, self.sample, genotype[0], self._site, tested, impute, self.trend)
                for impute, needed in [(True, weight < 1), (False, weight > 0)]
                if needed
            ]
        if (first := results[0]) is None or (last := results[-1]) is None:
            found["note"][row] = Note.REFIT_FAILED
        else:
            self._keep_refit(found, row, first.towards(last, weight))

    def _older_refit(self, job: Job, row: int, found: Found) -> Refit | None:
        """The refit that an older checkpoint holds, unless a new one might differ."""
        old, sexes = job.older, self.readers[job.source].sexes
        if not (old and old["lrt"][row] >= 0 and old["n"][row] == self.null.size):
            return None
        if found["n"][row] != self.null.size or found["df"][row] != len(self.null.scores):
            return None
        # Older releases could stop at a lower maximum, and took no account of sex on X.
        if self.fitted.model.random is not None or (sexes and job.variants[row] in sexes.x):
            return None
        # Checkpoints that hold "info", from format 2 on, have a comparable score test. If that has
        # changed, so has the null model.
        if "info" in old and not np.isclose(old["chisq"][row], found["chisq"][row], 1e-4, 1e-4):
            return None
        return Refit(*(old[key][row] for key in ("lrt", "beta", "se")))

    def __call__(self, job: Job) -> Found:
        found = self.untested(job.variants.size, Note.MULTIALLELIC)
        loco_groups = (
            np.zeros(job.variants.size, int) if job.loco_groups is None else job.loco_groups
        )
        with working(self._site):
            for loco_group in np.unique(loco_groups).tolist():
                rows = np.flatnonzero((loco_groups == loco_group) & ~job.multiallelic)
                reader, filters = self.readers[job.source], self.testing.filters
                fill_in(found, rows, self.tests_of(reader, job.variants[rows], loco_group, filters))
        critical = self.testing.critical(found["df"])
        least = {"hits": critical, "all": 0.0}.get(self.testing.refit, np.inf)
        for row in np.flatnonzero(found["chisq"] >= least).tolist():
            if kept := self._older_refit(job, row, found):
                self._keep_refit(found, row, kept)
            else:
                self.refit_into(found, row, job.source, job.variants[row])
        return found
