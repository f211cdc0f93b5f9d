"""The far tail of the joint score test, by a multivariate saddlepoint (Daniels 1954).

With the people's scores u fixed and their genotypes g drawn at random, U = sum g u has a known
cumulant generating function K. The saddlepoint statistic, 2 max_t (t'U - K(t)), is the usual
chi-square statistic if U is normal. It stays near its chi-square distribution when a rare variant
and rare cases make U skewed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.matrices import (
    applied,
    diagonal,
    eigh,
    from_eigenvalues,
    inverse,
    restricted,
)
from qcjax.schedules import SADDLEPOINT_MULTIPLE

_POINTS, _MOST_STEPS = 400, 100
# Each round of `compress` splits the cells whose scatter is within this factor of the largest. It
# is not a round number, so that ties do not fall on it.
_SPLIT_RATIO = 7.3
# Newton's method stops when the statistic is expected to rise by less than this.
_DECREMENT = 1e-5


class WeightedPoints(NamedTuple):
    """The people's scores, clustered so that K costs a few hundred terms for any cohort."""

    #: The mean of each cluster, and how many people it stands for.
    points: Float[EitherArray, "points traits"]
    counts: Float[EitherArray, "points"]
    #: The sums of squares and products within the clusters. That part of U is taken as normal.
    scatter: Float[EitherArray, "traits traits"]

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


def stacked(distributions: list[WeightedPoints]) -> WeightedPoints:
    """Several distributions along a new first axis, padded with points that stand for nobody.

    Any that have fewer traits than the others get further ones, whose scores are all 0.
    """
    most, traits = np.max([each.points.shape for each in distributions], axis=0)
    length = -(-most // SADDLEPOINT_MULTIPLE) * SADDLEPOINT_MULTIPLE

    def padded(arrays: tuple[np.ndarray, ...], *shape: int) -> np.ndarray:
        whole = np.zeros((len(arrays), *shape))
        for place, array in zip(whole, arrays, strict=True):
            place[tuple(map(slice, array.shape))] = array
        return whole

    points, counts, scatter = zip(*distributions, strict=True)
    return WeightedPoints(
        padded(points, length, traits), padded(counts, length), padded(scatter, traits, traits)
    )


def covariance_root(
    covariance: Float[EitherArray, "*batch traits traits"],
) -> Float[EitherArray, "*batch traits traits"]:
    """R with R R' = covariance: the SDs times the symmetric root of the correlation matrix.

    Its inverse is ZCA-cor whitening (Kessy, Lewin and Strimmer 2018), which of all whitenings keeps
    each variable most correlated with the one that it came from.
    """
    sd, roots = _correlation_powers(covariance, np.array(0.5))
    return sd[..., None] * roots


def _correlation_powers(
    covariance: Float[EitherArray, "*batch traits traits"], powers: Float[np.ndarray, "*#more"]
) -> tuple[Float[EitherArray, "*batch traits"], Float[EitherArray, "*more traits traits"]]:
    """The SDs, and the symmetric roots of the correlation matrices or the inverses of those."""
    xp = namespace(covariance)
    sd = xp.sqrt(diagonal(covariance))
    values, vectors = eigh(covariance / (sd[..., None] * sd[..., None, :]))
    roots = xp.sqrt(xp.maximum(values, 1e-12))
    return sd, from_eigenvalues(xp.where(powers[..., None] > 0, roots, 1 / roots), vectors)


class _Search(NamedTuple):
    """The state of Newton's method."""

    t: Float[Array, "traits"]
    step: Float[Array, "traits"]
    #: The largest value of t'U - K(t) so far.
    best: Float[Array, ""]
    #: How many more steps may be taken.
    left: Array


def saddlepoint_statistic(
    distribution: WeightedPoints,
    score: Float[Array, "traits"],
    covariance: Float[Array, "traits traits"],
    kept: Bool[Array, "traits"],
    frequencies: Float[Array, "3"],
    ceiling: Float[Array, ""],
) -> Float[Array, ""]:
    """One variant's statistic, or its `ceiling` if that is less.

    `frequencies` are those of 0, 1 and 2 minor alleles, and `score` must count that allele. A trait
    that is not `kept` must have a score of 0, and no covariance with the others.
    """
    points, counts = distribution.points.T * kept[:, None], distribution.counts
    scatter = restricted(distribution.scatter, kept)
    mean = frequencies[1] + 2 * frequencies[2]
    variance = frequencies[1] + 4 * frequencies[2] - mean**2

    def second_moments(weights: Float[Array, "points"]) -> Float[Array, "traits traits"]:
        return jnp.sum((points * weights)[:, None] * points, axis=-1)

    # A variant's covariance may differ from that of carriers drawn at random, since its carriers
    # may be people in whom a trait varies more, or is missing. So each point is reweighted by the
    # ratios of the two variances, averaged over the traits in which the point is large.
    pooled = applied(points**2, counts) + diagonal(scatter)
    ratio = diagonal(covariance) / (variance * pooled)
    relevance = points**2 / pooled[:, None] + 1e-300 * kept[:, None]
    weights = counts * jnp.sum(ratio[:, None] * relevance, axis=0) / relevance.sum(axis=0)
    normal_part = scatter * jnp.sqrt(ratio[:, None] * ratio) * variance + 1e-9 * covariance
    total = second_moments(variance * weights) + normal_part
    # A linear map of the score removes what is left of the difference between the covariances.
    # It is whitened with the inverse of one `covariance_root`, and then multiplied by the other.
    sd, roots = _correlation_powers(jnp.stack([covariance, total]), np.array([[0.5], [-0.5]]))
    by_root, by_inverse = applied(roots[:, 1], applied(roots[1, 0], score / sd[0]))
    target, step = by_root * sd[1], by_inverse / sd[1]
    none, single, double = jnp.maximum(frequencies, 1e-200)

    def advance(search: _Search) -> _Search:
        t = search.t + search.step
        s = jnp.sum(t[:, None] * points, axis=0)
        # The terms of E[exp(s g)] are divided by max(1, exp(2 s)), so that none overflows.
        small, rising = jnp.exp(-jnp.abs(s)), s > 0
        square = small * small
        one, two = single * small, double * jnp.where(rising, 1, square)
        whole = none * jnp.where(rising, square, 1) + one + two
        # The derivatives of K are sums of the genotype's moments under exponential tilting.
        tilted_mean = (one + 2 * two) / whole
        tilted_variance = jnp.maximum((one + 4 * two) / whole - tilted_mean**2, 0)
        normal_slope = applied(normal_part, t)
        cumulant = jnp.sum(weights * (jnp.log(whole) + s * (2 * rising - mean)))
        value = jnp.sum(t * (target - normal_slope / 2)) - cumulant
        gradient = target - applied(points, weights * (tilted_mean - mean)) - normal_slope
        step = applied(inverse(second_moments(weights * tilted_variance) + normal_part), gradient)
        decrement, better = jnp.sum(step * gradient), value > search.best
        done = better & (decrement < _DECREMENT)
        return _Search(
            jnp.where(better, t, search.t),
            jnp.where(better, step, search.step / 4),
            jnp.where(better, value + jnp.where(done, decrement / 2, 0), search.best),
            jnp.where(done, 0, search.left - 1),
        )

    left = jnp.where(ceiling > 0, _MOST_STEPS, 0)
    start = _Search(jnp.zeros_like(step), step, jnp.zeros(()), left)
    last = jax.lax.while_loop(lambda s: (s.left > 0) & (2 * s.best < ceiling), advance, start)
    return jnp.minimum(2 * last.best, ceiling)
