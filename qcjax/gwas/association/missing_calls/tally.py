"""The null model's sums over the subjects who have a call.

They are the cohort's sums less those of the uncalled, which are usually few.
"""

import functools

import numpy as np

from qcjax.gwas.association.glms.iteration import TOLERANCE
from qcjax.gwas.association.missing_calls.called import Called, summary, tallied
from qcjax.gwas.association.missing_calls.patterns import ones, packed, unpacked, widened
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.products import Sums

#: Below this many subjects, exact sums cost little.
LARGE = 10_000
# Up to this share, missing calls that follow a covariate matter only to variants that do too.
_FEW = 0.03


class Tally:
    """Sums the null's rows, and their products, over the called.

    Patterns run over the whole cohort, of which the null holds the `members`.
    """

    def __init__(self, null: Null, members: np.ndarray, dtype: type) -> None:
        self._null, self._members, self._dtype = null, members, dtype
        self._rows, self._bits = tallied(null), packed(members)
        self._total = self._rows @ self._rows.T
        # The pattern that the null was fitted to, with its products and their summary.
        self._lacking, self._products_of_fit = packed(np.zeros_like(members)), self._total
        if null.lenders is not None:
            self._lacking = packed(~null.lenders)
            self._products_of_fit = self._products(self._lacking).astype(float)
        self._usual = summary(null, self._products_of_fit[None], None)

    @functools.cached_property
    def _by_subject(self) -> np.ndarray:
        return np.ascontiguousarray(widened(self._rows, self._members).T, self._dtype)

    @functools.cached_property
    def _groups(self) -> list[np.ndarray]:
        """Groups that missing calls might favour: by the traits, and by the covariates."""
        null = self._null
        by_trait = np.vstack([null.own > 0, np.abs(null.own) > 2, null.present > 0])
        return [
            np.array([packed(row) for row in widened(groups, self._members)], np.uint64)
            for groups in (by_trait, null.covariates > 0)
        ]

    @functools.cached_property
    def _present(self) -> list[np.ndarray]:
        return [packed(row) for row in widened(self._null.present > 0, self._members)]

    def _by_chance(self, patterns: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Whether these shares of the calls are missing evenly, and too thinly to matter.

        Under a borrowed null, evenly means as in the lenders' pattern, which is a draw too.
        """
        null, draws = self._null, 1 if self._null.lenders is None else 2
        # Beyond this share, chance alone would move some score's variance by 1%.
        even = shares < 1 / (1 + draws * 1e4 * np.max(null.kurtosis / null.observed[0]))
        for groups, least in zip(self._groups, (0, _FEW), strict=True):
            if groups.size and (rows := np.flatnonzero(even & (shares > least))).size:
                counts = np.array([ones(groups & patterns[row]) for row in rows])
                sizes = ones(groups)
                expected = (
                    shares[rows, None] * sizes if draws == 1 else ones(groups & self._lacking)
                )
                variance = draws * expected * (1 - expected / np.maximum(sizes, 1))
                even[rows] = ((counts - expected) ** 2 <= 16 * variance).all(axis=1)
        return even

    def _products(self, bits: np.ndarray) -> np.ndarray:
        most = ones(bits) > self._null.size / 2
        flags = unpacked(bits ^ self._bits if most else bits, self._members.size)
        rows = self._by_subject.take(np.flatnonzero(flags), axis=0)
        return rows.T @ rows if most else self._total - rows.T @ rows

    def of(self, patterns: np.ndarray, exact: bool = False) -> Called:
        """Unless `exact`, calls that a large cohort lacks by chance get the expected sums."""
        patterns = patterns & self._bits
        missing, usual = ones(patterns), self._usual
        shares, called = missing / self._null.size, usual.take(np.zeros(len(patterns), int))
        called.size[:] = self._null.size - missing
        ratio = called.size / usual.size
        for j, has in enumerate(self._present):
            called.present[:, j] = ones(has & ~patterns)
        for inverse in (called.inverse, called.plain_inverse):
            inverse /= np.maximum(ratio, 1e-9)[:, None, None]
        uneven = shares > 0
        if uneven.any() and not exact and self._null.size >= LARGE:
            uneven &= ~self._by_chance(patterns, shares)
        if uneven.any():
            products = np.array([self._products(bits) for bits in patterns[uneven]], float)
            called.put(uneven, summary(self._null, products, (self._products_of_fit, usual)))
        return called

    def refined(
        self, called: Called, sums: Sums, kinds: np.ndarray, patterns: np.ndarray
    ) -> Called:
        """With exact sums for the variants that the covariates predict well enough to need them."""
        null, loadings = self._null, sums.linear[:, : len(self._null.covariates)]
        spill = (null.size - called.size) * np.vecdot(loadings, loadings)
        rows = np.flatnonzero(spill > TOLERANCE**2 * called.size * sums.squares[:, 0])
        if null.size >= LARGE and (rows := rows[~called.unlike[rows]]).size:
            distinct, places = np.unique(kinds[rows], return_inverse=True)
            exact = self.of(patterns[distinct], exact=True).take(places)
            called.put(rows[~exact.unlike], exact.take(~exact.unlike))
        return called
