"""The paper's block ascent: Newton for the means, MM for the variances."""

import numpy as np

from qcjax.likelihood.model import Bounds
from qcjax.solvers.mm import mm_step
from qcjax.solvers.newton import newton
from qcjax.solvers.objective import Objective
from qcjax.solvers.start import MM_STEPS

_SWEEPS = 50


def variance_step(objective: Objective, x: np.ndarray) -> np.ndarray:
    """MM updates of the scale parameters and, for a Gaussian base, of its precision."""
    model, gradient = objective.model, objective(x).gradient
    (b, c), scales = objective.components(), model.indices("scale")
    theta, x = x[scales] / x[model.c_index], x.copy()
    if model.family.is_normal:
        # The surrogate peaks at precision (N + 2 sum q / (1 + q)) / RSS. The score in log(sigma)
        # is the sum of squared standardized residuals less that same numerator.
        count = objective.rows + 2 * np.sum(1 - 1 / (1 + b @ theta))
        inflation = 1 + gradient[model.family_index] / count
        x[model.family_index] += np.log(inflation) / 2
        b = b / inflation
    if not scales.size:
        return x
    for _ in range(MM_STEPS):
        theta = mm_step(theta, b, c)
    x[scales], x[model.c_index] = theta, 1.0
    return x / np.where(
        np.isin(np.arange(x.size), [model.c_index, *scales]), 1 + theta @ model.weights, 1
    )


def block_ascent(objective: Objective, x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Alternate the blocks until they slow down. A joint finish is left to the caller."""
    model = objective.model
    by_mm = model.marks("scale")
    by_mm[model.c_index] = by_mm.any()
    by_mm[model.family_index] |= model.family.is_normal
    for _ in range(_SWEEPS):
        before = objective(x).value
        x = newton(objective, x, bounds.holding(by_mm, x), 1e-9, maxiter=4, slack=model.slack).x
        between = objective(x).value
        with np.errstate(all="ignore"):
            proposal = variance_step(objective, x)
        # MM does not see the ridge, so with one its step can be a loss.
        if objective(proposal).value >= between:
            x = proposal
        if not objective(x).value - before > 1e-6 * objective.groups:
            break
    return x
