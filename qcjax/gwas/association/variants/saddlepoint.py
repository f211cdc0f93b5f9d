"""The far tail of the joint score test, by a multivariate saddlepoint (Daniels 1954).

With the people's scores u fixed and their genotypes g drawn at random, U = sum g u has a known
cumulant generating function K. The saddlepoint statistic, 2 max_t (t'U - K(t)), is the usual
chi-square statistic if U is normal. It stays near its chi-square distribution when a rare variant
and rare cases make U skewed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_POINTS, _MOST_STEPS = 400, 100
# Each round of `compress` splits the cells whose scatter is within this factor of the largest. It
# is not a round number, so that ties do not fall on it.
_SPLIT_RATIO = 7.3
# Newton's method stops when the statistic is expected to rise by less than this.
_DECREMENT = 1e-5


class WeightedPoints(NamedTuple):
    """The people's scores, clustered so that K costs a few hundred terms for any cohort."""

    #: The mean of each cluster, and how many people it stands for.
    points: Float[np.ndarray, "points traits"]
    counts: Float[np.ndarray, "points"]
    #: The sums of squares and products within the clusters. That part of U is taken as normal.
    scatter: Float[np.ndarray, "traits traits"]

    def mapped(self, matrix: Float[np.ndarray, "combinations traits"]) -> "WeightedPoints":
        """The points of some linear combinations of the scores."""
        return WeightedPoints(self.points @ matrix.T, self.counts, matrix @ self.scatter @ matrix.T)


def compress(
    scores: Float[np.ndarray, "traits people"],
    weights: Float[np.ndarray, "people"] | None = None,
    most: int = _POINTS,
) -> WeightedPoints:
    """Cluster the scores into about `most` cells.

    The cells with the most scatter are split in turn, at their mean along their widest axis. So
    outliers, who decide the tail, get points of their own.
    """
    # Slightly unequal factors keep rounding from deciding between axes of equal scatter.
    tie_breaker = 1 + 0.01 * np.arange(len(scores))
    cell, people = np.zeros(scores.shape[1], np.intp), np.arange(scores.shape[1])
    while True:
        counts = np.bincount(cell)
        points = np.array([np.bincount(cell, row) for row in scores]) / np.maximum(counts, 1)
        gaps = scores - points[:, cell]
        scatter = np.array([np.bincount(cell, row**2) for row in gaps]).T * tie_breaker
        widest = scatter.max(axis=1)
        if counts.size >= most or widest.max() < 1e-6:
            used = counts > 0
            return WeightedPoints(points.T[used], np.bincount(cell, weights)[used], gaps @ gaps.T)
        split = widest > widest.max() / _SPLIT_RATIO
        moves = split[cell] & (gaps[scatter.argmax(axis=1)[cell], people] > 1e-9)
        cell = np.where(moves, (counts.size - 1 + np.cumsum(split))[cell], cell)


def covariance_root(
    covariance: Float[np.ndarray, "variants traits traits"],
) -> Float[np.ndarray, "variants traits traits"]:
    """R with R R' = covariance: the SDs times the symmetric root of the correlation matrix.

    Its inverse is ZCA-cor whitening (Kessy, Lewin and Strimmer 2018), which of all whitenings keeps
    each variable most correlated with the one that it came from.
    """
    sd = np.sqrt(np.einsum("vjj->vj", covariance))[..., None]
    values, vectors = np.linalg.eigh(covariance / (sd * sd.mT))
    return sd * (vectors * np.sqrt(np.maximum(values, 1e-12))[:, None]) @ vectors.mT


def saddlepoint_statistic(
    distribution: WeightedPoints,
    score: Float[np.ndarray, "variants traits"],
    covariance: Float[np.ndarray, "variants traits traits"],
    frequencies: Float[np.ndarray, "variants 3"],
    ceiling: Float[np.ndarray, "variants"],
) -> Float[np.ndarray, "variants"]:
    """Each variant's statistic, or its `ceiling` if that is less.

    `frequencies` are those of 0, 1 and 2 minor alleles, and `score` must count that allele.
    """
    (points, counts, scatter), traits = distribution, score.shape[1]
    mean = frequencies @ [0, 1, 2]
    variance = frequencies @ [0, 1, 4] - mean**2
    outer = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    # A variant's covariance may differ from that of carriers drawn at random, since its carriers
    # may be people in whom a trait varies more, or is missing. So each point is reweighted by the
    # ratios of the two variances, averaged over the traits in which the point is large.
    pooled = counts @ points**2 + np.diag(scatter)
    ratio = np.einsum("vjj->vj", covariance) / np.outer(variance, pooled)
    relevance = points**2 / pooled + 1e-300
    weights = counts * (ratio @ (relevance / relevance.sum(axis=1, keepdims=True)).T)
    normal_part = scatter * np.sqrt(ratio[:, :, None] * ratio[:, None]) * variance[:, None, None]
    normal_part += 1e-9 * covariance
    total = (variance[:, None] * weights @ outer).reshape(-1, traits, traits) + normal_part
    # A linear map of the score removes what is left of the difference between the covariances.
    whitened = np.linalg.solve(covariance_root(covariance), score[..., None])[..., 0]
    target = np.matvec(covariance_root(total), whitened)

    def evaluate(active: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t'U - K(t), the Newton step and its decrement, for the `active` variants."""
        s = t @ points.T
        # The terms of E[exp(s g)] are divided by max(1, exp(2 s)), so that none overflows.
        small, rising = np.exp(-np.abs(s)), s > 0
        none, one, two = (column[:, None] for column in np.maximum(frequencies[active], 1e-200).T)
        square = small * small
        one, two = one * small, two * np.where(rising, 1, square)
        whole = none * np.where(rising, square, 1) + one + two
        # The derivatives of K are sums of the genotype's moments under exponential tilting.
        tilted_mean = (one + 2 * two) / whole
        tilted_variance = np.maximum((one + 4 * two) / whole - tilted_mean**2, 0)
        w, centre = weights[active], mean[active, None]
        normal_slope = np.matvec(normal_part[active], t)
        cumulant = np.vecdot(w, np.log(whole) + s * (2 * rising - centre))
        cumulant += np.vecdot(t, normal_slope) / 2
        gradient = target[active] - (w * (tilted_mean - centre)) @ points - normal_slope
        hessian = ((w * tilted_variance) @ outer).reshape(-1, traits, traits) + normal_part[active]
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        return np.vecdot(t, target[active]) - cumulant, step, np.vecdot(step, gradient)

    t, best = np.zeros_like(target), np.zeros(len(target))
    step = np.linalg.solve(total, target[..., None])[..., 0]
    active = np.arange(len(target))
    for _ in range(_MOST_STEPS):
        value, next_step, decrement = evaluate(active, t[active] + step[active])
        better = value > best[active]
        t[active[better]] += step[active[better]]
        best[active] = np.where(better, value, best[active])
        step[active] = np.where(better[:, None], next_step, step[active] / 4)
        done = better & (decrement < _DECREMENT)
        best[active[done]] += decrement[done] / 2
        active = active[~done & (2 * best[active] < ceiling[active])]
        if not active.size:
            break
    return np.minimum(2 * best, ceiling)
