"""The null model's sums over the subjects who have a call.

They are the cohort's sums less those of the uncalled, which are usually few.
"""

import functools

import numpy as np

from qcjax.gwas.association.missing_calls.called import Called, summary, tallied
from qcjax.gwas.association.missing_calls.patterns import ones, packed, unpacked, widened
from qcjax.gwas.association.null.scores import Null


class Tally:
    """Sums the null's rows, and their products, over the called.

    Patterns run over the whole cohort, of which the null holds the `members`.
    """

    def __init__(self, null: Null, members: np.ndarray, dtype: type) -> None:
        self._null, self._members, self._dtype = null, members, dtype
        self._rows, self._bits = tallied(null), packed(members)
        self._total = self._rows @ self._rows.T
        # The products of those whom the null was fitted to, and their summary.
        self._products_of_fit = self._total
        if null.lenders is not None:
            self._products_of_fit = self._products(packed(~null.lenders)).astype(float)
        self._usual = summary(null, self._products_of_fit[None], None)

    @functools.cached_property
    def _by_subject(self) -> np.ndarray:
        return np.ascontiguousarray(widened(self._rows, self._members).T, self._dtype)

    def _products(self, bits: np.ndarray) -> np.ndarray:
        most = ones(bits) > self._null.size / 2
        flags = unpacked(bits ^ self._bits if most else bits, self._members.size)
        rows = self._by_subject.take(np.flatnonzero(flags), axis=0)
        return rows.T @ rows if most else self._total - rows.T @ rows

    def of(self, patterns: np.ndarray) -> Called:
        patterns, usual = patterns & self._bits, self._usual
        called = usual.take(np.zeros(len(patterns), int))
        if (lacking := np.flatnonzero(patterns.any(axis=1))).size:
            products = np.array([self._products(bits) for bits in patterns[lacking]], float)
            called.put(lacking, summary(self._null, products, (self._products_of_fit, usual)))
        return called
