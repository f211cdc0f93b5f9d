"""The work on one block of genes: choosing each mask's variants, and its two tests."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.genotypes.on_device import padded_width
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.variants.score_test import (
    Filters,
    Found,
    Note,
    OfBatch,
    fill_in,
    tests_and_effects,
)
from qcjax.gwas.genes.linkage import Linkage
from qcjax.gwas.genes.masks import Panels, SetReader, Sets, Summary
from qcjax.gwas.genes.skat import beta_weights, joint_statistics, quadratic_form
from qcjax.gwas.genes.tails import quadratic_log10p
from qcjax.runtime.compiled import Packed
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working

#: The columns of a block's "labels". The domain is -1 for the whole gene.
LABELS = ["part", "domain", "mask", "cutoff", "variants", "collapsed"]
# These margins keep rounding from deciding whether a frequency or a count is at its limit.
_FREQUENCY_MARGIN, _COUNT_MARGIN = 1 + 1e-9, 1e-3


class GeneJob(NamedTuple):
    """One block of genes, with a row for each variant of each. See `matching.Genes`."""

    parts: Int[np.ndarray, "members"]
    sources: Int[np.ndarray, "members"]
    variants: Int[np.ndarray, "members"]
    weights: Float[np.ndarray, "members"]
    domains: Int[np.ndarray, "members"]
    in_mask: Bool[np.ndarray, "members masks"]
    loco_group: int


class _Test(NamedTuple):
    """A set of variants to test. Masks of one gene that have the same variants share it."""

    #: The gene's place in the job, and the set's variants as places in the job's `Panels`.
    gene: int
    places: Int[np.ndarray, "members"]
    #: SKAT's columns, counted from the gene's first.
    columns: Int[np.ndarray, "columns"]
    #: The count of minor alleles.
    alleles: float


class _Plan:
    """The rows of a job's results, and the distinct tests and columns that they need."""

    def __init__(self, summary: Summary, cutoffs: tuple[float, ...], collapse_mac: float) -> None:
        self._summary, self._limits = summary, _FREQUENCY_MARGIN * np.array(cutoffs)[:, None]
        self._collapse_mac = collapse_mac + _COUNT_MARGIN
        #: The `LABELS` of each row, and then the number of its test, or -1.
        self.rows: list[tuple[int, ...]] = []
        self.tests: list[_Test] = []
        #: SKAT's columns, gene by gene, with the user's weights or NaN; and where each gene starts.
        self.columns: list[Int[np.ndarray, "members"]] = []
        self.weights: list[float] = []
        self.edges = [0]

    def add_gene(self, job: GeneJob, own: slice, places: Int[np.ndarray, "members"]) -> None:
        summary, weights, domains = self._summary, job.weights[own], job.domains[own]
        rare_enough = (summary.frequency[places] <= self._limits) & (summary.note[places] == 0)
        counts = summary.alleles[places]
        alone = rare_enough[-1] & (counts > self._collapse_mac)
        self.columns += list(places[alone, None])
        self.weights += weights[alone].tolist()
        column_of, collapsed, tests = np.cumsum(alone) - 1, {}, {}

        def test_of(chosen: Bool[np.ndarray, "members"]) -> int:
            columns, very_rare = column_of[chosen & alone], chosen & ~alone
            if very_rare.any():
                if (key := very_rare.tobytes()) not in collapsed:
                    collapsed[key] = len(self.columns) - self.edges[-1]
                    self.columns.append(places[very_rare])
                    shares = counts[very_rare] / counts[very_rare].sum()
                    self.weights.append(weights[very_rare] @ shares)
                columns = np.append(columns, collapsed[key])
            gene = len(self.edges) - 1
            self.tests.append(_Test(gene, places[chosen], columns, counts[chosen].sum()))
            return len(self.tests) - 1

        for domain in [*sorted(set(domains.tolist()) - {-1}), -1]:
            in_domain = rare_enough & ((domains == domain) | (domain < 0))
            for mask, in_mask in enumerate(job.in_mask[own].T):
                for cutoff, chosen in enumerate(in_domain & in_mask):
                    if (key := chosen.tobytes()) not in tests:
                        sizes = np.count_nonzero(chosen), np.count_nonzero(chosen & ~alone)
                        tests[key] = *sizes, test_of(chosen) if sizes[0] else -1
                    self.rows.append((int(job.parts[own][0]), domain, mask, cutoff, *tests[key]))
        self.edges.append(len(self.columns))


class Masks(NamedTuple):
    """All of a job that depends on the genotypes and the covariates, and not on the traits."""

    panels: Panels
    summary: Summary
    plan: _Plan
    #: The genotypes of the plan's tests, and of its columns.
    burdens: SetReader
    columns: SetReader
    #: See `Linkage.of_gene`.
    linkage: Callable[[int], Float[np.ndarray, "columns columns"]]


class _Null(NamedTuple):
    """A scanner, with its null model's scores and covariates on its device, a row to a person."""

    scanner: Scanner
    scores: Packed
    covariates: Packed

    @staticmethod
    def of(scanner: Scanner, site: Site) -> "_Null":
        null, dtype = scanner.null, np.dtype(scanner.testing.precision)
        spare = [(0, padded_width(null.size) - null.size), (0, 0)]
        rows = (np.pad(each.T, spare) for each in (null.scores, null.padded_covariates))
        return _Null(scanner, *(site.place(np.ascontiguousarray(each, dtype)) for each in rows))


@dataclasses.dataclass(frozen=True)
class GeneScanner:
    """The scanner of variants, and the genes' settings. Calling it on a job gives its results."""

    #: This has no device of its own, since a device could not be sent to a worker.
    scanner: Scanner
    #: The limits on a variant's minor allele frequency, in rising order.
    cutoffs: tuple[float, ...]
    collapse_mac: float
    device: Any

    @functools.cached_property
    def _site(self) -> Site:
        return Site(find_devices(self.device)[:1])

    @functools.cached_property
    def _placed(self) -> tuple[Scanner, dict[int, _Null]]:
        return dataclasses.replace(self.scanner, device=self.device), {}

    @property
    def counts_cases(self) -> bool:
        return self.scanner.counts_cases

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone, since the caches hold devices and their arrays."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _null(self, job: GeneJob) -> _Null:
        main, nulls = self._placed
        scanner = main.scanner_for(job.sources[0], job.variants[0])
        if (key := id(scanner)) not in nulls:
            nulls[key] = _Null.of(scanner, self._site)
        return nulls[key]

    def masks_of(self, job: GeneJob) -> Masks:
        """Read the job's variants, and build all that its tests need of the genotypes."""
        null = self._null(job)
        panels = Panels(null.scanner.readers, job.sources, job.variants, self._site)
        summary = panels.summarize(self.scanner.testing.filters)
        plan = _Plan(summary, self.cutoffs, self.collapse_mac)
        edges = np.flatnonzero(np.diff(job.parts, prepend=-1, append=-1))
        for own in map(slice, edges[:-1], edges[1:]):
            plan.add_gene(job, own, panels.places[own])
        burdens = panels.genotypes_of([test.places for test in plan.tests], summary)
        columns = panels.genotypes_of(plan.columns, summary)
        linkage = Linkage(columns, np.array(plan.edges), null.covariates, self._site)
        return Masks(panels, summary, plan, burdens, columns, linkage.of_gene)

    def _skat(self, masks: Masks, found: Found) -> Float[np.ndarray, "tests"]:
        """-log10 p for each test, from the results of the columns."""
        plan, tested, chisq = masks.plan, ~np.isnan(found["trait_chisq"]), found["chisq"]
        weights = np.where(np.isnan(plan.weights), beta_weights(found["eaf"]), plan.weights)
        usable, forms = (found["df"] > 0) & (weights > 0), {}
        least, linkage = self.scanner.testing.filters.min_mac, functools.lru_cache(1)(masks.linkage)
        for k, test in enumerate(plan.tests):
            own = test.columns[usable[plan.edges[test.gene] + test.columns]]
            if own.size and test.alleles >= least - _COUNT_MARGIN:
                products, rows = linkage(test.gene)[own[:, None], own], plan.edges[test.gene] + own
                forms[k] = quadratic_form(products, weights[rows], chisq[rows], tested[rows])
        log10p = np.full(len(plan.tests), np.nan)
        log10p[list(forms)] = quadratic_log10p(list(forms.values()))
        return log10p

    def _tests(self, job: GeneJob, masks: Masks) -> Found:
        """The results of the plan's distinct tests."""
        (scanner, scores, _), given, plan = (
            self._null(job),
            self.scanner.testing.filters,
            masks.plan,
        )
        uncalled = masks.panels.uncalled(masks.summary, scores)

        def tests_of(sets: Sets, built: SetReader, min_mac: float, of_batch: OfBatch) -> Found:
            # The filters on missing calls and on INFO were for the variants, and not their sets.
            arguments = job.loco_group, Filters(min_mac, given.min_carriers, 1.0), of_batch
            found, left = scanner.untested(len(sets)), np.ones(len(sets), bool)
            for rows, reader in masks.panels.imputed(sets, built, masks.summary, uncalled):
                fill_in(found, rows, scanner.tests_of(reader, np.arange(rows.size), *arguments))
                left[rows] = False
            rows = np.flatnonzero(left)
            fill_in(found, rows, scanner.tests_of(built, rows, *arguments))
            return found

        sets, alleles = ([getattr(t, name) for t in plan.tests] for name in ("places", "alleles"))
        burden = tests_of(sets, masks.burdens, given.min_mac, tests_and_effects)
        columns = tests_of(plan.columns, masks.columns, 0.5, joint_statistics)
        return burden | {"skat": self._skat(masks, columns), "alleles": np.array(alleles)}

    def __call__(self, job: GeneJob) -> Found:
        with working(self._site):
            masks = self.masks_of(job)
            rows = np.array(masks.plan.rows)
            found = self._null(job).scanner.untested(len(rows))
            found |= {"skat": np.full(len(rows), np.nan), "alleles": np.zeros(len(rows))}
            if (filled := np.flatnonzero(rows[:, -1] >= 0)).size:
                tests, own = self._tests(job, masks), rows[filled, -1]
                fill_in(found, filled, {name: values[own] for name, values in tests.items()})
        notes = masks.summary.note[np.unique(masks.panels.places)]
        counts = np.bincount(notes, minlength=len(Note))
        return found | {"labels": rows[:, :-1], "variant_notes": counts[None]}
