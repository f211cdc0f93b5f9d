"""The work on one block of variants. A cluster sends one `Scanner` to each worker."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from qcjax.design.sample import Sample
from qcjax.errors import check_share, unknown
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.fitting import Analysis
from qcjax.genotypes.reader import MISSING, Reader
from qcjax.gwas.association.missing_calls import Called, Tally
from qcjax.gwas.association.null_scores import Null, make_null
from qcjax.gwas.association.products import VARIANTS, Columns, Sums, padded_width, products
from qcjax.gwas.association.refit import Refit, refit
from qcjax.gwas.association.score_test import Filters, Found, Note, score_tests, untested
from qcjax.gwas.association.subsets import Subset
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working

REFITS = ("hits", "all", "none", "algorithm1")
# A refit gives missing calls the mean up to this share of them, if the called are like the rest.
_IMPUTED = 0.05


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

    def critical(self, traits: int) -> float:
        """The statistic that `refit_threshold` stands for."""
        return float(special.chdtri(traits, self.refit_threshold))


class Job(NamedTuple):
    source: int
    variants: np.ndarray
    multiallelic: np.ndarray
    #: The block's results in an older format, whose refits may still serve.
    older: Found | None = None


@dataclasses.dataclass(frozen=True)
class Scanner:
    fitted: Fitted
    sample: Sample
    null: Null
    readers: list[Reader]
    testing: Testing
    device: Any

    @staticmethod
    def of(analysis: Analysis, readers: list[Reader], testing: Testing, device: Any) -> "Scanner":
        _, fitted, sample = analysis
        assert sample is not None
        with working():
            null = make_null(fitted, sample)
        bare = dataclasses.replace(sample, table=pd.DataFrame())
        return Scanner(fitted, bare, null, readers, testing, device)

    @property
    def critical(self) -> float:
        return self.testing.critical(len(self.null.scores))

    @functools.cached_property
    def _site(self) -> Site:
        return Site(find_devices(self.device)[:1])

    @functools.cached_property
    def _dtype(self) -> type:
        return np.dtype(self.testing.precision).type

    @functools.cached_property
    def _columns(self) -> Packed:
        return self._site.place(Columns.of(*self.null.columns(), self._dtype))

    @functools.cached_property
    def _tally(self) -> Tally:
        return Tally(self.null, self._dtype)

    @functools.cached_property
    def _subsets(self) -> Callable[[bytes], Subset | None]:
        """Neighbours often lack the same calls, as on chrY or on one of two arrays."""
        null, site, dtype = self.null, self._site, self._dtype
        return functools.lru_cache(4)(lambda pattern: Subset.of(null, pattern, site, dtype))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _tiles(self) -> dict[tuple[int, type], np.ndarray]:
        return {}

    def _tile(self, dtype: type) -> np.ndarray:
        """This thread's buffer. Fresh pages for each block would cost a third of the products."""
        if (key := (threading.get_ident(), dtype)) not in self._tiles:
            tile = aligned_zeros((VARIANTS, padded_width(self.null.size)), np.dtype(dtype))
            tile[:, self.null.size :] = MISSING
            return self._tiles.setdefault(key, tile)
        return self._tiles[key]

    def _read(self, reader: Reader, variants: np.ndarray) -> np.ndarray:
        tile = self._tile(reader.dtype)
        reader.read(variants, tile)
        return tile[: variants.size, : self.null.size]

    def _run_tile(
        self, reader: Reader, variants: np.ndarray
    ) -> tuple[np.ndarray, Sums | None, Called, list[tuple[np.ndarray, Found]]]:
        """The rows that the cohort's null serves, with their sums; and the others' results."""
        filters, tile = self.testing.filters, self._tile(reader.dtype)
        kinds, patterns, called = self._tally.of(self._read(reader, variants))
        apart, usual = [], np.ones(variants.size, bool)
        for kind in np.flatnonzero(
            called.unlike & ~filters.too_sparse(called.size, self.null.size)
        ):
            if subset := self._subsets(patterns[kind]):
                rows = np.flatnonzero(kinds == kind)
                apart.append((rows, subset.tests(tile, rows, filters)))
                usual[rows] = False
        rows = np.flatnonzero(usual)
        if not rows.size:
            return rows, None, called, apart
        inverse = called.inverse[np.pad(kinds, (0, VARIANTS - kinds.size))]
        sums = fetch(products, tile, self._columns, inverse)
        return rows, Sums(*(part[rows] for part in sums)), called.take(kinds[rows]), apart

    def _tests(self, reader: Reader, variants: np.ndarray) -> list[tuple[np.ndarray, Found]]:
        """Some of the rows, and their results, until all are covered."""
        results, usual = [], []
        for start in range(0, variants.size, VARIANTS):
            rows, sums, called, apart = self._run_tile(reader, variants[start : start + VARIANTS])
            results += [(start + some, found) for some, found in apart]
            if sums is not None:
                usual.append((start + rows, sums, called))
        if usual:
            rows, sums, called = zip(*usual, strict=True)
            rows = np.concatenate(rows)
            found = score_tests(
                Sums(*(np.concatenate(part, dtype=float) for part in zip(*sums, strict=True))),
                Called(*map(np.concatenate, zip(*called, strict=True))),
                self.null,
                self.testing.filters,
                lambda some: self._read(reader, variants[rows[some]]),
            )
            results.append((rows, found))
        return results

    def _keep_refit(self, found: Found, row: int, result: Refit) -> None:
        found["lrt"][row] = result.statistic
        if not self.null.independent:
            found["beta"][row], found["se"][row] = result.beta, result.se

    def refit_into(self, found: Found, row: int, source: int, variant: int) -> None:
        """Put a refit's statistic and effects in a row of the results, or note its failure."""
        with working(self._site):
            genotype = self._read(self.readers[source], np.array([variant]))
            kinds, _, called = self._tally.of(genotype)
            few = called.size[kinds[0]] >= (1 - _IMPUTED) * self.null.size
            impute = bool(few and not called.unlike[kinds[0]])
            result = refit(self.fitted, self.sample, genotype[0], self._site, impute)
        if result is None:
            found["note"][row] = Note.REFIT_FAILED
        else:
            self._keep_refit(found, row, result)

    def __call__(self, job: Job) -> Found:
        found = untested(job.variants.size, len(self.null.scores), Note.MULTIALLELIC)
        biallelic = np.flatnonzero(~job.multiallelic)
        with working(self._site):
            for rows, part in self._tests(self.readers[job.source], job.variants[biallelic]):
                for name, values in part.items():
                    found[name][biallelic[rows]] = values
        least = {"hits": self.critical, "all": 0.0}.get(self.testing.refit, np.inf)
        for row in np.flatnonzero(found["chisq"] >= least).tolist():
            old = job.older
            if old and old["lrt"][row] >= 0 and old["n"][row] == found["n"][row] == self.null.size:
                self._keep_refit(
                    found, row, Refit(*(old[key][row] for key in ("lrt", "beta", "se")))
                )
            else:
                self.refit_into(found, row, job.source, job.variants[row])
        return found
