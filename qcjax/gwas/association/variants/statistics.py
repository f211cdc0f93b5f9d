"""Chi-square statistics that hold in the tail: of all traits together, and of each alone."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.effects import Moments
from qcjax.gwas.association.variants.saddlepoint import Cloud, twice_rate

# Between these normal p-values, the statistic passes from the normal to the saddlepoint.
_BLEND = np.array([0.05, 0.02])
# Past this share of a genotype that the covariates explain, a saddlepoint only lowers a statistic.
_STRATIFIED = 0.01


def calibrated(
    cloud: Callable[[], Cloud],
    score: np.ndarray,
    covariance: np.ndarray,
    moments: Moments,
    null: Null,
) -> np.ndarray:
    """The score test's statistic. The `cloud` is asked for only if some variant is in the tail."""
    chisq = np.vecdot(score, np.linalg.solve(covariance, score[..., None])[..., 0])
    blend = np.interp(chisq, special.chdtri(score.shape[1], _BLEND), [0, 1])
    if (far := np.flatnonzero(blend > 0)).size:
        oriented = np.where(moments.mean[far, None] > 1, -score[far], score[far])
        # At the edge of its support, where no carrier is a case, a rate doubles the statistic.
        # That edge is known only if all subjects share one allele frequency.
        explained = moments.explained[far] - 2 * len(null.covariates) / moments.size[far]
        ceiling = np.interp(explained, [0, _STRATIFIED], [2, 1]) * chisq[far]
        rate = twice_rate(cloud(), oriented, covariance[far], moments.shares[far], ceiling)
        chisq[far] += blend[far] * (rate - chisq[far])
    return chisq


def _level_and_slope(null: Null, moments: Moments) -> np.ndarray:
    """Each is tested by its efficient score, which an effect on the other does not move."""
    contrasts, typical = np.linalg.inv(moments.joint_information), np.linalg.inv(null.information)
    if moments.related is not None:
        contrasts = contrasts / moments.related.share[:, None]
    contrasts = contrasts / np.einsum("vjj->vj", contrasts)[..., None]
    score = np.matvec(contrasts, moments.score)
    covariance = contrasts @ moments.covariance @ contrasts.mT
    statistics = np.empty_like(score)
    for j in range(len(typical)):
        one = slice(j, j + 1)
        cloud = functools.partial(null.cloud.mapped, typical[one] / typical[j, j])
        statistics[:, j] = calibrated(cloud, score[:, one], covariance[:, one, one], moments, null)
    return statistics


def trait_statistics(
    null: Null, traits: list[int], moments: Moments, joint: np.ndarray
) -> np.ndarray:
    """A statistic with one degree of freedom for each of the `traits`, which `moments` holds."""
    if len(traits) == 1 and not null.tests_glms:
        return joint[:, None]
    if null.repeated:
        return _level_and_slope(null, moments)
    statistics = np.empty_like(moments.alone)
    for j, trait in enumerate(traits):
        score, variance = moments.alone[:, j, None], moments.alone_variance[:, j, None, None]
        cloud = functools.partial(null.cloud_of, trait)
        statistics[:, j] = calibrated(cloud, score, variance, moments, null)
    return statistics
