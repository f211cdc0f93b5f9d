"""The null model's sums over the people who have a call, and whether it still fits those people."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.null.variances import per_weight

# The null is fitted again if the variance of the scores among the called differs from the cohort's
# by this factor, or if their mean given the covariates is this many standard deviations from 0.
_VARIANCE_RATIO, _MEAN_SCORE = 1.2, 0.1
# It is also fitted again if that would move a GLM's eta by this much through its intercept, or
# through its slopes. Both are in units of 1 / `Nonlinearity.rate`.
_INTERCEPT_SHIFT, _SLOPES_SHIFT = 0.15, 0.075
# A covariate is nearly constant among the called from this variance inflation factor.
_MOST_INFLATION = 20

_ByTrait = Float[np.ndarray, "patterns traits"]


class Called(NamedTuple):
    """For each pattern of missing calls. Here the covariates, "terms", start with a constant."""

    #: The number of people who have a call.
    size: Float[np.ndarray, "patterns"]
    #: The inverse of the covariates' Gram matrix, and likewise for the user's fixed covariates.
    inverse: Float[np.ndarray, "patterns terms terms"]
    fixed_inverse: Float[np.ndarray, "patterns fixed fixed"]
    #: The products of the covariates with the joint scores, and with the GLMs' scores.
    scores: Float[np.ndarray, "patterns terms traits"]
    glm_scores: Float[np.ndarray, "patterns terms traits"]
    #: The covariance of the joint scores, and the variance of the GLMs' scores, as multiples of
    #: what `Null.score_sd` implies. Times a genotype's weighted squares, they give the variant's.
    covariance: Float[np.ndarray, "patterns traits traits"]
    glm_variance: _ByTrait
    #: Likewise for the GLMs' scores after all adjustments, if `Null.tests_glms`.
    trait_variance: _ByTrait
    #: The share of the GLM scores' sum of squares that fitting the GLM again would leave.
    unexplained: _ByTrait
    #: The root mean square by which that fit would move eta, and its factor on the weights.
    eta_shift: _ByTrait
    weight_ratio: _ByTrait
    #: How many have each of `Null.incomplete_traits`.
    trait_counts: Float[np.ndarray, "patterns incomplete"]
    #: Whether the called differ so much from the cohort that they need a null of their own.
    needs_refit: Bool[np.ndarray, "patterns"]

    def take(self, rows: Int[np.ndarray, "chosen"] | Bool[np.ndarray, "patterns"]) -> "Called":
        return Called(*(part[rows] for part in self))

    def put(self, rows: Int[np.ndarray, "chosen"], other: "Called") -> None:
        for part, values in zip(self, other, strict=True):
            part[rows] = values


def _diagonal(matrices: Float[np.ndarray, "patterns n n"]) -> Float[np.ndarray, "patterns n"]:
    return np.einsum("vjj->vj", matrices)


def tallied(null: Null) -> Float[np.ndarray, "vectors people"]:
    """The vectors whose Gram matrix over the called is all that `summary` needs."""
    rows = [np.ones(null.size), null.covariates, null.scores, null.glm_scores, null.score_sd]
    return np.vstack([*rows, null.glm_weights, null.has_trait, null.glm_score_sd])


def summary(
    null: Null,
    products: Float[np.ndarray, "patterns vectors vectors"],
    cohort: tuple[Float[np.ndarray, "vectors vectors"], Called] | None,
) -> Called:
    """Summarize the Gram matrices of the `tallied` vectors.

    `cohort` holds the matrix and the summary of the people whom the null was fitted to. It is None
    when that summary itself is being made.
    """
    # Where each kind of vector lies: z for the covariates, u for the joint scores, e for the GLMs'.
    counts = [*4 * [len(null.glms)], len(null.has_trait), len(null.glm_score_sd)]
    edges = np.cumsum([len(null.covariates) + 1, *counts])
    z, u, e, sd, weights, has_trait, glm_sd = map(slice, [0, *edges], edges)
    size, trait_counts = products[:, 0, 0], products[:, 0, has_trait]
    gram = products[:, z, z]
    inverse = np.linalg.inv(gram + 1e-9 * np.eye(z.stop))
    # A pattern is degenerate if a covariate is nearly constant among the called, if they are too
    # few, or if none of them has some trait.
    inflation = np.abs(_diagonal(inverse)[:, 1:]).max(axis=1, initial=0) * (size / null.size)
    degenerate = inflation > _MOST_INFLATION
    degenerate |= (size < z.stop + len(null.glms) + 2) | (trait_counts < 1).any(axis=1)
    degenerate |= ~(products[:, 0, weights] > 0).all(axis=1)
    if cohort is None:
        degenerate[:] = False
    elif degenerate.any():
        # These will get another null. The cohort's sums keep the arithmetic finite until then.
        products = np.where(degenerate[:, None, None], cohort[0], products)
        gram = products[:, z, z]
        inverse[degenerate] = cohort[1].inverse

    fixed = slice(null.n_fixed + 1)
    fixed_inverse = np.linalg.inv(gram[:, fixed, fixed])
    scores, glm_scores, sd_products = products[:, z, u], products[:, z, e], products[:, sd, sd]
    covariance = per_weight(products[:, u, u] - scores.mT @ inverse @ scores, sd_products)
    squares = np.maximum(_diagonal(products[:, e, e]), 1e-100)
    explained = np.sum(glm_scores[:, fixed] * (fixed_inverse @ glm_scores[:, fixed]), axis=1)
    residual = np.maximum(squares - explained, 0)
    trait_variance = _diagonal(products[:, glm_sd, glm_sd])
    if null.tests_glms:
        adjusted = np.maximum(squares - np.sum(glm_scores * (inverse @ glm_scores), axis=1), 0)
        trait_variance = adjusted / np.maximum(trait_variance, 1e-100)

    # One step of Fisher scoring, with equal weights, tells how far a new fit would move each GLM.
    weight, count = products[:, 0, weights], products[:, :1, 0]
    intercept_shift = glm_scores[:, 0] / weight / null.scale
    eta_shift = np.sqrt(np.abs(explained) * count) / weight / null.scale
    _, weight_slope, rate, _ = np.array([glm.nonlinearity for glm in null.glms]).T
    distance = (intercept_shift / _INTERCEPT_SHIFT) ** 2
    distance += (eta_shift**2 - intercept_shift**2) / _SLOPES_SHIFT**2
    differs = (distance * rate**2 > 1) | (explained > _MEAN_SCORE**2 * squares)
    if null.n_missingness:
        # If an adjustment for missing traits predicts a trait among the called, it would remove
        # that trait's signal. A new null makes the two orthogonal again.
        rest = slice(z.stop - null.n_missingness)
        slopes = np.linalg.solve(
            gram[:, rest, rest] + 1e-9 * np.eye(rest.stop), glm_scores[:, rest]
        )
        by_all = np.sum(glm_scores * (inverse @ glm_scores), axis=1)
        by_rest = np.sum(glm_scores[:, rest] * slopes, axis=1)
        differs |= by_all - by_rest > _MEAN_SCORE**2 / 4 * squares
    ratio = _diagonal(covariance) / _diagonal(cohort[1].covariance if cohort else covariance)
    differs |= ~((ratio < _VARIANCE_RATIO) & (ratio > 1 / _VARIANCE_RATIO))
    return Called(
        size=size,
        inverse=inverse,
        fixed_inverse=fixed_inverse,
        scores=scores,
        glm_scores=glm_scores,
        covariance=covariance,
        glm_variance=residual / np.maximum(_diagonal(sd_products), 1e-100),
        trait_variance=trait_variance,
        unexplained=residual / squares,
        eta_shift=eta_shift,
        weight_ratio=np.exp(np.clip(weight_slope * intercept_shift, -1, 1)),
        trait_counts=trait_counts,
        needs_refit=(degenerate | differs.any(axis=1)) & (size < null.size - 0.5),
    )
