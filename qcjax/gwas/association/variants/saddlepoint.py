"""The far tail of the joint score, by a multivariate saddlepoint.

With the subjects' scores u fixed and genotypes drawn at random, sum g u has a known cumulant
generating function K. Twice its rate, 2 max(t'U - K(t)), is the usual chi-square statistic when
the sum is normal, and stays near chi-square when rare variants and rare cases make it skewed.
"""

from typing import NamedTuple

import numpy as np

_POINTS, _MOST_STEPS = 400, 100


class Cloud(NamedTuple):
    """The subjects' scores as a few weighted points, and the scatter that those leave out."""

    points: np.ndarray
    counts: np.ndarray
    scatter: np.ndarray

    def mapped(self, matrix: np.ndarray) -> "Cloud":
        """The cloud of the combinations of scores that the rows of the `matrix` give."""
        return Cloud(self.points @ matrix.T, self.counts, matrix @ self.scatter @ matrix.T)


def compress(scores: np.ndarray, weights: np.ndarray | None = None, most: int = _POINTS) -> Cloud:
    """Halve the cells with the most scatter, so that outlying subjects get points of their own."""
    # Distinct sizes keep rounding from deciding between axes of equal scatter.
    nudge = 1 + 0.01 * np.arange(len(scores))
    cell, subjects = np.zeros(scores.shape[1], np.intp), np.arange(scores.shape[1])
    while True:
        counts = np.bincount(cell)
        points = np.array([np.bincount(cell, row) for row in scores]) / np.maximum(counts, 1)
        gaps = scores - points[:, cell]
        scatter = np.array([np.bincount(cell, row**2) for row in gaps]).T * nudge
        worst = scatter.max(axis=1)
        if counts.size >= most or worst.max() < 1e-6:
            held = counts > 0
            return Cloud(points.T[held], np.bincount(cell, weights)[held], gaps @ gaps.T)
        halved = worst > worst.max() / 7.3
        moves = halved[cell] & (gaps[scatter.argmax(axis=1)[cell], subjects] > 1e-9)
        cell = np.where(moves, (counts.size - 1 + np.cumsum(halved))[cell], cell)


def gentle_root(covariance: np.ndarray) -> np.ndarray:
    """A root that mixes the traits as little as it can."""
    sizes = np.sqrt(np.einsum("vjj->vj", covariance))[..., None]
    values, vectors = np.linalg.eigh(covariance / (sizes * sizes.mT))
    return sizes * (vectors * np.sqrt(np.maximum(values, 1e-12))[:, None]) @ vectors.mT


def twice_rate(
    cloud: Cloud, score: np.ndarray, covariance: np.ndarray, shares: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """For each variant, from its score, that score's covariance and its genotypes' `shares`.

    The first axis of each runs over variants. The search stops at the `ceiling`.
    """
    points, traits = cloud.points, score.shape[1]
    mean = shares @ [0, 1, 2]
    variance = shares @ [0, 1, 4] - mean**2
    outer = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    # Carriers may gather where a trait varies more, or is missing. Give each point the intensity
    # of the traits that it moves, and let a linear map settle what is left.
    pooled = cloud.counts @ points**2 + np.diag(cloud.scatter)
    ratio = np.einsum("vjj->vj", covariance) / np.outer(variance, pooled)
    pull = points**2 / pooled + 1e-300
    weights = cloud.counts * (ratio @ (pull / pull.sum(axis=1, keepdims=True)).T)
    smooth = cloud.scatter * np.sqrt(ratio[:, :, None] * ratio[:, None]) * variance[:, None, None]
    smooth += 1e-9 * covariance
    total = (variance[:, None] * weights @ outer).reshape(-1, traits, traits) + smooth
    target = np.matvec(
        gentle_root(total), np.linalg.solve(gentle_root(covariance), score[..., None])[..., 0]
    )

    def evaluate(at: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        s = t @ points.T
        # Scaled by the larger of 1 and exp(2 s), so that nothing overflows.
        small, rising = np.exp(-np.abs(s)), s > 0
        none, one, two = (column[:, None] for column in np.maximum(shares[at], 1e-200).T)
        square = small * small
        one, two = one * small, two * np.where(rising, 1, square)
        whole = none * np.where(rising, square, 1) + one + two
        first, w, centre = (one + 2 * two) / whole, weights[at], mean[at, None]
        pushed = np.matvec(smooth[at], t)
        cumulant = (
            np.vecdot(w, np.log(whole) + s * (2 * rising - centre)) + np.vecdot(t, pushed) / 2
        )
        gradient = target[at] - (w * (first - centre)) @ points - pushed
        curvature = (w * np.maximum((one + 4 * two) / whole - first**2, 0)) @ outer
        step = np.linalg.solve(
            curvature.reshape(-1, traits, traits) + smooth[at], gradient[..., None]
        )[..., 0]
        return np.vecdot(t, target[at]) - cumulant, step, np.vecdot(step, gradient)

    t, rate = np.zeros_like(target), np.zeros(len(target))
    step, at = np.linalg.solve(total, target[..., None])[..., 0], np.arange(len(target))
    for _ in range(_MOST_STEPS):
        value, onward, promise = evaluate(at, t[at] + step[at])
        better = value > rate[at]
        t[at[better]] += step[at[better]]
        rate[at] = np.where(better, value, rate[at])
        step[at] = np.where(better[:, None], onward, step[at] / 4)
        done = better & (promise < 1e-5)
        rate[at[done]] += promise[done] / 2
        at = at[~done & (2 * rate[at] < ceiling[at])]
        if not at.size:
            break
    return np.minimum(2 * rate, ceiling)
