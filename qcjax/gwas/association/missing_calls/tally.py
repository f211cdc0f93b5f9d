"""Summing the null model's vectors, and their products, over the people who have a call.

Few calls are missing as a rule, so a sum is found as the cohort's less that of the uncalled.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float

from qcjax.gwas.association.missing_calls.called import Called, summary, tallied
from qcjax.gwas.association.missing_calls.patterns import (
    Pattern,
    Patterns,
    count_bits,
    packed,
    unpacked,
    widened,
)
from qcjax.gwas.association.null.scores import Null


class Tally:
    """Gives one null's `Called` for any pattern of missing calls.

    The patterns run over the whole cohort, of which the null may hold only some `members`.
    """

    def __init__(self, null: Null, members: Bool[np.ndarray, "people"], dtype: type) -> None:
        self._null, self._members, self._dtype = null, members, dtype
        self._member_bits = packed(members)
        self._vectors = tallied(null)
        self._total = self._vectors @ self._vectors.T
        # Each pattern is compared with the people whom the null was fitted to.
        self._fitted_products = self._total
        if null.fitted_people is not None:
            self._fitted_products = self._products(packed(~null.fitted_people)).astype(float)
        self._fitted_summary = summary(null, self._fitted_products[None], None)

    @functools.cached_property
    def _by_person(self) -> Float[np.ndarray, "people vectors"]:
        return np.ascontiguousarray(widened(self._vectors, self._members).T, self._dtype)

    def _products(self, missing: Pattern) -> Float[np.ndarray, "vectors vectors"]:
        """The Gram matrix over the called, from them or from the uncalled, whichever are fewer."""
        mostly_missing = count_bits(missing) > self._null.size / 2
        fewer = missing ^ self._member_bits if mostly_missing else missing
        rows = self._by_person.take(np.flatnonzero(unpacked(fewer, self._members.size)), axis=0)
        return rows.T @ rows if mostly_missing else self._total - rows.T @ rows

    def of(self, patterns: Patterns) -> Called:
        patterns = patterns & self._member_bits
        called = self._fitted_summary.take(np.zeros(len(patterns), int))
        if (lacking := np.flatnonzero(patterns.any(axis=1))).size:
            products = np.array([self._products(bits) for bits in patterns[lacking]], float)
            cohort = self._fitted_products, self._fitted_summary
            called.put(lacking, summary(self._null, products, cohort))
        return called
