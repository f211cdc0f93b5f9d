"""The null model as the subjects who have a call see it, so that a test holds those alone."""

from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.null.spreads import per_weight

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
    #: Likewise for the GLM scores after every adjustment, if `Null.tests_glms`.
    alone_variance: np.ndarray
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

    def put(self, rows: np.ndarray, other: "Called") -> None:
        for part, values in zip(self, other, strict=True):
            part[rows] = values


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("vjj->vj", matrices)


def tallied(null: Null) -> np.ndarray:
    rows = [np.ones(null.size), null.covariates, null.scores, null.glm_scores, null.score_sd]
    return np.vstack([*rows, null.own_weights, null.present, null.own_spread])


def summary(null: Null, products: np.ndarray, cohort: tuple[np.ndarray, Called] | None) -> Called:
    """From the products of `tallied` rows. `cohort` has everyone's, and their summary."""
    counts = [*4 * [len(null.glms)], null.partial.size, len(null.own_spread)]
    edges = np.cumsum([len(null.covariates) + 1, *counts])
    z, u, e, spread, weights, present, own_spread = map(slice, [0, *edges], edges)
    size, counts = products[:, 0, 0], products[:, 0, present]
    gram, share = products[:, z, z], size / null.size
    inverse = np.linalg.inv(gram + 1e-9 * np.eye(z.stop))
    # A covariate is nearly constant among them, or nobody has some trait.
    thin = np.abs(_diagonal(inverse)[:, 1:]).max(axis=1, initial=0) * share > 20
    thin |= (size < z.stop + len(null.glms) + 2) | (counts < 1).any(axis=1)
    thin |= ~(products[:, 0, weights] > 0).all(axis=1)
    if cohort is None:
        thin[:] = False
    elif thin.any():
        products = np.where(thin[:, None, None], cohort[0], products)
        gram, inverse[thin] = products[:, z, z], cohort[1].inverse

    plain = slice(null.n_fixed + 1)
    plain_inverse = np.linalg.inv(gram[:, plain, plain])
    scores, own, spreads = products[:, z, u], products[:, z, e], products[:, spread, spread]
    covariance = per_weight(products[:, u, u] - scores.mT @ inverse @ scores, spreads)
    squares = np.maximum(_diagonal(products[:, e, e]), 1e-100)
    explained = np.sum(own[:, plain] * (plain_inverse @ own[:, plain]), axis=1)
    left = np.maximum(squares - explained, 0)
    alone_variance = _diagonal(products[:, own_spread, own_spread])
    if null.tests_glms:
        adjusted = np.maximum(squares - np.sum(own * (inverse @ own), axis=1), 0)
        alone_variance = adjusted / np.maximum(alone_variance, 1e-100)

    weight, count = products[:, 0, weights], products[:, :1, 0]
    level = own[:, 0] / weight / null.scale
    moved = np.sqrt(np.abs(explained) * count) / weight / null.scale
    _, growth, bend, _ = np.array([glm.shape for glm in null.glms]).T
    strain = (level / _LEVEL) ** 2 + (moved**2 - level**2) / _TILT**2
    strained = (strain * bend**2 > 1) | (explained > _MEAN**2 * squares)
    ratio = _diagonal(covariance) / _diagonal(cohort[1].covariance if cohort else covariance)
    strained |= ~((ratio < _VARIANCE) & (ratio > 1 / _VARIANCE))
    return Called(
        size=size,
        inverse=inverse,
        plain_inverse=plain_inverse,
        scores=scores,
        own=own,
        covariance=covariance,
        own_variance=left / np.maximum(_diagonal(spreads), 1e-100),
        alone_variance=alone_variance,
        unexplained=left / squares,
        moved=moved,
        growth=np.exp(np.clip(growth * level, -1, 1)),
        present=counts,
        unlike=(thin | strained.any(axis=1)) & (size < null.size - 0.5),
    )
