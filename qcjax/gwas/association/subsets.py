"""Testing the variants whose called subjects are unlike the cohort, against a null of their own."""

import dataclasses
import functools

import numpy as np

from qcjax.gwas.association.missing_calls import Called, Tally
from qcjax.gwas.association.null_scores import Null
from qcjax.gwas.association.products import VARIANTS, Columns, Sums, host_products, products
from qcjax.gwas.association.score_test import Filters, Found, score_tests
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.devices import Site

# From this many variants, a whole tile's products cost less than their own.
_MANY = 24


@dataclasses.dataclass(frozen=True)
class Subset:
    called: np.ndarray
    null: Null
    site: Site
    dtype: type

    @staticmethod
    def of(null: Null, pattern: bytes, site: Site, dtype: type) -> "Subset | None":
        """`pattern` has a bit for each missing call."""
        called = np.unpackbits(np.frombuffer(pattern, np.uint8), count=null.size) == 0
        own = null.among(called)
        return own and Subset(called, own, site, dtype)

    @functools.cached_property
    def _everyone(self) -> Called:
        return Tally(self.null, self.dtype).everyone

    @functools.cached_property
    def _columns(self) -> Packed:
        def widened(rows: np.ndarray) -> np.ndarray:
            wide = np.zeros((len(rows), self.called.size))
            wide[:, self.called] = rows
            return wide

        covariates, scores, weights = map(widened, self.null.columns())
        return self.site.place(Columns.of(covariates, scores, weights, self.dtype))

    def tests(self, tile: np.ndarray, rows: np.ndarray, filters: Filters) -> Found:
        def genotypes(some: np.ndarray) -> np.ndarray:
            return tile[rows[some]].compress(self.called, axis=1)

        if rows.size < _MANY:
            sums = host_products(genotypes(np.arange(rows.size)), *self.null.columns())
        else:
            inverse = self._everyone.inverse.repeat(VARIANTS, axis=0)
            whole = fetch(products, tile, self._columns, inverse)
            sums = Sums(*(part[rows].astype(float) for part in whole))
        called = self._everyone.take(np.zeros(rows.size, int))
        return score_tests(sums, called, self.null, filters, genotypes)
