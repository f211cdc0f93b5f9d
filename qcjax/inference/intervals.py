"""Wald intervals, each made on a scale on which its estimate is nearly normal."""

import numpy as np
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import typical_gaps
from qcjax.estimation.standard_errors import Estimates


def _on_fishers_scale(
    value: float, steps: Float[np.ndarray, "2"], gap: float
) -> Float[np.ndarray, "2"]:
    """The interval for a correlation, made for its power `gap`.

    A decay is reported for one unit of time. Its interval is made for the correlation over a
    typical gap between rows, so that it does not depend on that unit.
    """
    over_gap = value**gap
    steps = steps if gap == 1 else steps * gap * over_gap / value
    ends = np.tanh(np.arctanh(over_gap) + steps / (1 - over_gap**2))
    return ends if gap == 1 else np.maximum(ends, 0) ** (1 / gap)


def wald_limits(
    estimates: Estimates, margins: Float[np.ndarray, "parameters"], covariance: Covariance
) -> Float[np.ndarray, "2 parameters"]:
    """The lower and the upper limits, for these margins of error on the parameters' own scales."""
    (lowest, highest), values = estimates.ranges, estimates.values
    steps = np.outer([-1, 1], margins)
    with np.errstate(all="ignore"):
        positive = (lowest == 0) & (highest == np.inf)
        ends = np.where(positive, values * np.exp(steps / values), values + steps)
        for name, gap in typical_gaps(covariance).items():
            k = estimates.names.index(name)
            ends[:, k] = _on_fishers_scale(values[k], steps[:, k], gap)
    return np.clip(ends, lowest, highest)
