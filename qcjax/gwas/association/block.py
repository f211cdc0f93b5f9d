"""The work on one block of variants. A cluster sends one `Scanner` to each worker."""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from qcjax.design.sample import Sample
from qcjax.errors import check_share, unknown
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.fitting import Analysis
from qcjax.genotypes.reader import MISSING, Reader
from qcjax.gwas.association.null_scores import Null, make_null
from qcjax.gwas.association.products import VARIANTS, Columns, Sums, padded_width, products
from qcjax.gwas.association.refit import refit
from qcjax.gwas.association.score_test import Filters, Found, Note, score_tests
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working

REFITS = ("hits", "all", "none", "algorithm1")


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
    def _columns(self) -> Packed:
        null = self.null
        return self._site.place(
            Columns.of(
                null.covariates, null.scores, null.weights, np.dtype(self.testing.precision).type
            )
        )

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

    def _sums(self, reader: Reader, job: Job) -> Sums:
        # Any biallelic variant stands in for the others, whose reading could fail.
        variants = np.where(
            job.multiallelic, job.variants[np.argmin(job.multiallelic)], job.variants
        )
        tile, parts = self._tile(reader.dtype), []
        for start in range(0, variants.size, VARIANTS):
            if not job.multiallelic.all():
                reader.read(variants[start : start + VARIANTS], tile)
            parts.append(fetch(products, tile, self._columns))
        return Sums(
            *(
                np.concatenate(part, dtype=float)[: variants.size]
                for part in zip(*parts, strict=True)
            )
        )

    def refit_into(self, found: Found, row: int, source: int, variant: int) -> None:
        """Put a refit's statistic and effects in a row of the results, or note its failure."""
        reader = self.readers[source]
        genotype = np.empty((1, self.null.size), reader.dtype)
        reader.read(np.array([variant]), genotype)
        with working(self._site):
            result = refit(self.fitted, self.sample, genotype[0], self._site)
        if result is None:
            found["note"][row] = Note.REFIT_FAILED
        else:
            found["lrt"][row], found["beta"][row], found["se"][row] = result

    def __call__(self, job: Job) -> Found:
        with working(self._site):
            sums = self._sums(self.readers[job.source], job)
            sums.called[job.multiallelic] = 0
            found = score_tests(sums, self.null, self.testing.filters)
        found["note"][job.multiallelic] = Note.MULTIALLELIC
        least = {"hits": self.critical, "all": 0.0}.get(self.testing.refit, np.inf)
        for row in np.flatnonzero(found["chisq"] >= least).tolist():
            self.refit_into(found, row, job.source, job.variants[row])
        return found
