"""Building the score test's `Null` from the fit of the model with no variant."""

import dataclasses

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import LongSample, Sample
from qcjax.errors import InputError, listing
from qcjax.estimation.fitted_model import FittedModel
from qcjax.gwas.association.glms.glm import Glm, trait_glms
from qcjax.gwas.association.null.adjustments import adjustments, residuals
from qcjax.gwas.association.null.scores import Null, glm_scores_and_weights, has_joint_test
from qcjax.gwas.association.null.shifts import Scores, shift_scores, visit_scores
from qcjax.gwas.association.null.variances import per_weight, smoothed_sd


def _scores_and_glms(
    fitted: FittedModel, sample: Sample, trend: Float[np.ndarray, "rows"] | None
) -> tuple[Scores, list[Glm]]:
    """The joint model's scores and the traits' GLMs. A `trend` adds one of each, for the slope."""
    glms = list(trait_glms(fitted, sample))
    if not isinstance(sample, LongSample) or (trend is None and fitted.model.random is None):
        return shift_scores(fitted, sample), glms
    # The GLM holds its rows sorted by person, and the sample need not.
    order = np.argsort(sample.group_numbers(), kind="stable")
    weights = np.empty(sample.y.size)
    weights[order] = glms[0].null.weight
    terms = np.ones((1, sample.y.size))
    if trend is not None:
        centred: np.ndarray = trend - float(np.average(trend, weights=weights))
        glms.append(dataclasses.replace(glms[0], trend=centred[order]))
        terms = np.vstack([terms, centred])
    return visit_scores(fitted, sample, terms, weights), glms


def make_null(
    fitted: FittedModel, sample: Sample, trend: Float[np.ndarray, "rows"] | None = None
) -> Null:
    """The cohort's null. With each row's time as the `trend`, the slope is a second trait."""
    (raw, expected, information, by_person), glms = _scores_and_glms(fitted, sample, trend)
    glm_scores, weights = glm_scores_and_weights(glms, raw.shape[1])
    # In a mixed model, the adjustment for the number of visits must leave the joint scores' signal
    # alone as well as that of the GLM's.
    protected = glm_scores if fitted.model.random is None else np.vstack([glm_scores, raw])
    covariates, n_fixed, n_missingness, protected_scores = adjustments(sample, raw, protected)
    scores = residuals(raw, covariates)
    if not has_joint_test(scores):
        raise InputError(
            f"The traits {listing(sample.recipe.responses)} repeat one another or follow from the "
            "covariates, so they have no joint test. Remove one."
        )
    scale = np.sqrt(np.sum(scores**2, axis=1) / np.sum(expected > 0, axis=1))
    raw, scores, glm_scores = (rows / scale[:, None] for rows in (raw, scores, glm_scores))
    weights /= scale[:, None] ** 2
    scales, totals = np.outer(scale, scale), weights.sum(axis=1)
    incomplete = np.flatnonzero((expected == 0).any(axis=1))
    independent = not fitted.model.kinds and bool(np.mean((raw - glm_scores) ** 2) < 1e-4)
    repeated = isinstance(sample, LongSample)
    score_sd = [smoothed_sd(*pair, covariates) for pair in zip(scores, expected, strict=True)]
    glm_score_sd = np.zeros((0 if independent or repeated else len(glms), raw.shape[1]))
    for j, row in enumerate(glm_score_sd):
        row[:] = smoothed_sd(residuals(glm_scores[[j]], covariates)[0], weights[j], covariates)
    return Null(
        covariates=covariates,
        n_fixed=n_fixed,
        n_missingness=n_missingness,
        protected_scores=protected_scores,
        raw_scores=raw,
        scores=scores,
        scale=scale,
        score_sd=np.array(score_sd),
        information=per_weight(information / scales, np.sqrt(np.outer(totals, totals))),
        glms=glms,
        glm_scores=glm_scores,
        glm_weights=weights,
        regression_on_glms=np.linalg.lstsq(glm_scores @ glm_scores.T, glm_scores @ raw.T)[0].T,
        independent=independent,
        incomplete_traits=incomplete,
        has_trait=1.0 * (expected[incomplete] > 0),
        repeated=repeated,
        glm_score_sd=glm_score_sd,
        held=np.ones(len(scores), bool),
        person_information=None if by_person is None else by_person / scales[..., None],
    )
