"""The null model's sums over the subjects who have a call, so that a test holds those alone.

They are the cohort's sums less those of the uncalled, which are usually few.
"""

import functools
from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.null_scores import Null, per_weight

# The called are like the cohort while their scores' variance is within this factor of its own,
# and their mean within this many standard deviations;
_VARIANCE, _MEAN = 1.2, 0.1
# and while a GLM's intercept and its slopes would move by no more than these, times its bend.
_LEVEL, _TILT = 0.15, 0.075


class Called(NamedTuple):
    """The first axis runs over sets of subjects. Covariates start with a constant here."""

    size: np.ndarray
    #: The inverse of the covariates' products, and the same for the plain ones.
    inverse: np.ndarray
    plain_inverse: np.ndarray
    #: The covariates times the scores, and times the GLMs' scores.
    scores: np.ndarray
    own: np.ndarray
    #: Times a variant's weighted squares, these give the covariance of its scores, and the variance
    #: of its GLM scores.
    covariance: np.ndarray
    own_variance: np.ndarray
    #: The share of the GLM scores' squares that refitting would leave.
    unexplained: np.ndarray
    #: How far refitting would move each GLM's eta, and the factor that it would put on the weights.
    moved: np.ndarray
    growth: np.ndarray
    #: How many have each of the partial traits.
    present: np.ndarray
    #: Whether they differ so much from the cohort that they need a null of their own.
    unlike: np.ndarray

    def take(self, rows: np.ndarray) -> "Called":
        return Called(*(part[rows] for part in self))


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("vjj->vj", matrices)


class Tally:
    def __init__(self, null: Null, dtype: type) -> None:
        self._null, self._dtype = null, dtype
        rows = [np.ones((1, null.size)), null.covariates, null.scores, null.own, null.spread]
        rows += [null.own_weights, null.present]
        edges = np.cumsum([0, *map(len, rows)])
        self._parts = list(map(slice, [0, *edges[2:-1]], edges[2:]))
        self._rows = np.vstack(rows)
        self._total = self._rows @ self._rows.T
        self.everyone = self._summary(self._total[None], None)

    @functools.cached_property
    def _by_subject(self) -> np.ndarray:
        return np.ascontiguousarray(self._rows.T, self._dtype)

    def _products(self, missing: np.ndarray) -> np.ndarray:
        most = np.count_nonzero(missing) > missing.size / 2
        rows = self._by_subject.take(np.flatnonzero(~missing if most else missing), axis=0)
        return rows.T @ rows if most else self._total - rows.T @ rows

    def of(self, genotypes: np.ndarray) -> tuple[np.ndarray, list[bytes], Called]:
        """Each variant's pattern of missing calls, by number; the patterns as bits; their sums."""
        kinds, numbers, products = np.zeros(len(genotypes), int), {b"": 0}, [self._total]
        for row in np.flatnonzero(~(genotypes.min(axis=1) >= 0)).tolist():
            g = genotypes[row]
            missing = g < 0 if g.dtype.kind == "i" else ~(g >= 0)
            kinds[row] = numbers.setdefault(np.packbits(missing).tobytes(), len(numbers))
            if len(numbers) > len(products):
                products.append(self._products(missing))
        if len(products) == 1:
            return kinds, [b""], self.everyone
        return kinds, list(numbers), self._summary(np.array(products), self.everyone)

    def _summary(self, products: np.ndarray, everyone: Called | None) -> Called:
        null, (z, u, e, spread, weights, present) = self._null, self._parts
        size, counts = products[:, 0, 0], products[:, 0, present]
        gram, share = products[:, z, z], size / null.size
        inverse = np.linalg.inv(gram + 1e-9 * np.eye(z.stop))
        # A covariate is nearly constant among them, or nobody has some trait.
        thin = np.abs(_diagonal(inverse)[:, 1:]).max(axis=1, initial=0) * share > 20
        thin |= (size < z.stop + len(null.glms) + 2) | (counts < 1).any(axis=1)
        thin |= ~(products[:, 0, weights] > 0).all(axis=1)
        if everyone is None:
            thin[:] = False
        elif thin.any():
            products = np.where(thin[:, None, None], self._total, products)
            gram, inverse[thin] = products[:, z, z], everyone.inverse

        plain = slice(null.plain + 1)
        plain_inverse = np.linalg.inv(gram[:, plain, plain])
        scores, own, spreads = products[:, z, u], products[:, z, e], products[:, spread, spread]
        covariance = per_weight(products[:, u, u] - scores.mT @ inverse @ scores, spreads)
        squares = np.maximum(_diagonal(products[:, e, e]), 1e-100)
        explained = np.sum(own[:, plain] * (plain_inverse @ own[:, plain]), axis=1)
        left = np.maximum(squares - explained, 0)

        weight, count = products[:, 0, weights], products[:, :1, 0]
        level = own[:, 0] / weight / null.scale
        moved = np.sqrt(np.abs(explained) * count) / weight / null.scale
        _, growth, bend, _ = np.array([glm.shape for glm in null.glms]).T
        strain = (level / _LEVEL) ** 2 + (moved**2 - level**2) / _TILT**2
        strained = (strain * bend**2 > 1) | (explained > _MEAN**2 * squares)
        ratio = _diagonal(covariance) / _diagonal(everyone.covariance if everyone else covariance)
        strained |= ~((ratio < _VARIANCE) & (ratio > 1 / _VARIANCE))
        return Called(
            size=size,
            inverse=inverse,
            plain_inverse=plain_inverse,
            scores=scores,
            own=own,
            covariance=covariance,
            own_variance=left / np.maximum(_diagonal(spreads), 1e-100),
            unexplained=left / squares,
            moved=moved,
            growth=np.exp(np.clip(growth * level, -1, 1)),
            present=counts,
            unlike=(thin | strained.any(axis=1)) & (size < null.size),
        )
