"""P-values and confidence levels that hold for a whole family of contrasts.

Holm's (1979) method ignores how the contrasts are correlated. The simultaneous method refers each
statistic to the largest of them all under their joint t distribution (Hothorn, Bretz and Westfall,
2008). In a balanced design that is Tukey's method for all pairs, and Dunnett's against a reference.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from qcjax.errors import InputError

ADJUSTMENTS = ("simultaneous", "holm", "none")
# The simultaneous method takes time in proportion to the number of contrasts.
_MOST_SIMULTANEOUS = 2_000
# Its integral has 2 ** _LOG_POINTS points, among which the leading statistic takes _STRATA values.
_LOG_POINTS, _STRATA = 15, 512
# It is computed at the p-values that have these normal scores, and interpolated between them.
_SCORES = np.r_[np.arange(0, 4, 0.2), 4, 4.5, 5, 6, 7, 9, 12, 16]


def _inflation(
    root: Float[np.ndarray, "contrasts rank"], df: float
) -> Float[np.ndarray, " scores"]:
    """At each of `_SCORES`, the chance that any statistic exceeds it over the chance that one does.

    The statistics are `root`, whose rows have length 1, times a spherical t vector. The ratio is
    the number of contrasts times the mean of 1 / (how many exceed), given that one chosen at random
    does (Owen, Maximov and Chertkov, 2019). That form keeps its relative accuracy far into the
    tail. The mean is over a fixed Sobol' sequence, so that the result is always the same.
    """
    from scipy.stats import qmc

    count, rank = root.shape
    points = qmc.Sobol(rank + 3, scramble=False).random_base2(_LOG_POINTS)
    points += 0.5 ** (_LOG_POINTS + 1)
    tails = np.outer(special.ndtr(-_SCORES), (np.arange(_STRATA) + 0.5) / _STRATA)
    beyond, limits = -special.stdtrit(df, tails), -special.stdtrit(df, special.ndtr(-_SCORES))
    total = np.zeros(_SCORES.size)
    for some in np.split(points, 16):
        stratum, chosen = (some[:, 0] * _STRATA).astype(int), (some[:, 1] * count).astype(int)
        normal, correlations = special.ndtri(some[:, 3:]) @ root.T, root[chosen] @ root.T
        rest = normal - correlations * normal[np.arange(len(some)), chosen, None]
        squares = special.chdtri(df + 1, some[:, 2]) if np.isfinite(df) else None
        for k, limit in enumerate(limits):
            # Given one t statistic, what it leaves of the others is t on one more degree.
            lead = beyond[k, stratum]
            spread = np.ones_like(lead) if squares is None else np.sqrt((df + lead**2) / squares)
            statistics = correlations * lead[:, None] + rest * spread[:, None]
            total[k] += np.sum(1 / np.maximum(np.sum(np.abs(statistics) >= limit, axis=1), 1))
    return count * total / len(points)


def _simultaneous(slopes: Float[np.ndarray, "contrasts errors"], df: float) -> Callable:
    """The function that takes one contrast's own p-value to the family's."""
    from scipy.interpolate import CubicSpline

    if len(slopes) > _MOST_SIMULTANEOUS:
        raise InputError(
            f"There are {len(slopes)} contrasts, and the simultaneous adjustment takes up to "
            f"{_MOST_SIMULTANEOUS}. Give a reference level, or adjust='holm'."
        )
    unit = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    # Gram-Schmidt, in the contrasts' own order, gives a root that depends on their correlations
    # alone. One from eigenvectors would turn with rounding errors where eigenvalues are equal.
    axes = np.zeros((0, unit.shape[1]))
    for row in unit:
        rest = row - axes @ row @ axes
        if (size := np.linalg.norm(rest)) > 1e-5:
            axes = np.vstack([axes, rest / size])
    # Beyond 1e7 degrees, t is the normal distribution to more digits than the integral has.
    curve = CubicSpline(_SCORES, np.log(_inflation(unit @ axes.T, df if df < 1e7 else np.inf)))

    def adjusted(p: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        ratio = np.exp(curve(np.minimum(-special.ndtri(p / 2), _SCORES[-1])))
        return np.minimum(p * np.clip(ratio, 1, len(slopes)), 1)

    return adjusted


def adjust_family(
    method: str,
    p: Float[np.ndarray, " contrasts"],
    slopes: Float[np.ndarray, "contrasts errors"],
    df: Float[np.ndarray, " contrasts"],
    alpha: float,
) -> tuple[Float[np.ndarray, " contrasts"], float]:
    """The adjusted p-values, and the alpha that each interval needs for all to hold together.

    The contrasts' covariance is `slopes` times its transpose. Holm's steps give no intervals, so
    those are Bonferroni's.
    """
    if method == "none" or p.size < 2:
        return p, alpha
    if method == "holm":
        order, adjusted = np.argsort(p), np.empty_like(p)
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(p.size, 0, -1))
        return np.minimum(adjusted, 1), alpha / p.size
    with np.errstate(divide="ignore"):
        of_family = _simultaneous(slopes, float(1 / np.mean(1 / df)))
    candidates = np.geomspace(alpha / p.size, alpha, 2_000)
    return of_family(p), float(np.interp(alpha, of_family(candidates), candidates))
