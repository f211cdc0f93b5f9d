"""The score test's chi-square statistics, for all traits together and for each alone.

They are the usual quadratic forms, except in the tail, where a saddlepoint statistic replaces them.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.moments import Moments
from qcjax.gwas.association.variants.saddlepoint import WeightedPoints, saddlepoint_statistic

# Between these p-values of the usual statistic, the result passes from it to the saddlepoint's.
_BLEND = np.array([0.05, 0.02])
# Once the covariates explain this share of a genotype's variance, beyond what chance would give,
# the saddlepoint may lower its statistic but not raise it.
_STRATIFIED = 0.01


def calibrated(
    points: Callable[[], WeightedPoints],
    score: Float[np.ndarray, "variants traits"],
    covariance: Float[np.ndarray, "variants traits traits"],
    moments: Moments,
    null: Null,
) -> Float[np.ndarray, "variants"]:
    """The statistic of each score. `points` is called only if some variant is in the tail."""
    chisq = np.vecdot(score, np.linalg.solve(covariance, score[..., None])[..., 0])
    blend = np.interp(chisq, special.chdtri(score.shape[1], _BLEND), [0, 1])
    if (far := np.flatnonzero(blend > 0)).size:
        of_minor_allele = np.where(moments.mean[far, None] > 1, -score[far], score[far])
        # At the edge of the score's support, as when no carrier is a case, the saddlepoint
        # statistic is twice the usual one. But where that edge lies is known only if everyone has
        # the same allele frequency.
        explained = moments.explained[far] - 2 * len(null.covariates) / moments.size[far]
        ceiling = np.interp(explained, [0, _STRATIFIED], [2, 1]) * chisq[far]
        saddlepoint = saddlepoint_statistic(
            points(), of_minor_allele, covariance[far], moments.frequencies[far], ceiling
        )
        chisq[far] += blend[far] * (saddlepoint - chisq[far])
    return chisq


def _level_and_slope(null: Null, moments: Moments) -> Float[np.ndarray, "variants traits"]:
    """Test each by its efficient score, whose mean an effect on the other does not move."""
    contrasts, typical = np.linalg.inv(moments.joint_information), np.linalg.inv(null.information)
    if moments.related is not None:
        contrasts = contrasts / moments.related.information_share[:, None]
    contrasts = contrasts / np.einsum("vjj->vj", contrasts)[..., None]
    score = np.matvec(contrasts, moments.score)
    covariance = contrasts @ moments.covariance @ contrasts.mT
    statistics = np.empty_like(score)
    for j in range(len(typical)):
        one = slice(j, j + 1)
        # The shape of the tail comes from a typical variant's contrast, so that all can share it.
        points = functools.partial(null.score_points.mapped, typical[one] / typical[j, j])
        statistics[:, j] = calibrated(points, score[:, one], covariance[:, one, one], moments, null)
    return statistics


def trait_statistics(
    null: Null, traits: list[int], moments: Moments, joint: Float[np.ndarray, "variants"]
) -> Float[np.ndarray, "variants traits"]:
    """A statistic with one degree of freedom for each of the `traits`, which `moments` holds."""
    if len(traits) == 1 and not null.tests_glms:
        return joint[:, None]
    if null.repeated:
        return _level_and_slope(null, moments)
    statistics = np.empty_like(moments.trait_score)
    for j, trait in enumerate(traits):
        score = moments.trait_score[:, j, None]
        variance = moments.trait_variance[:, j, None, None]
        points = functools.partial(null.trait_points, trait)
        statistics[:, j] = calibrated(points, score, variance, moments, null)
    return statistics
