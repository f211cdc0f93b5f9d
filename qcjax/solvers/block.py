"""The paper's block coordinate ascent: Newton for the means, then MM for the variances, in turn.

This is `solver="block"`.
"""

import numpy as np

from qcjax.likelihood.model import Bounds, Model
from qcjax.solvers.mm import MM_STEPS, mm_step
from qcjax.solvers.newton import Point, newton
from qcjax.solvers.objective import Objective

_MOST_SWEEPS = 50


def _has_one_sigma(model: Model) -> bool:
    """Whether the base is normal with one SD for all rows, which MM can then update."""
    return model.family.is_normal and not model.family.second_predictors()


def variance_step(objective: Objective, x: Point) -> Point:
    """MM updates of the scale parameters and, for a Gaussian base, of its precision."""
    model = objective.model
    gradient = objective(x).gradient
    b, c = objective.components()
    scales = model.indices("scale")
    # MM works with the constant beside Gamma at 1.
    theta = x[scales] / x[model.c_index]
    x = x.copy()
    if _has_one_sigma(model):
        # MM's surrogate is highest at the precision (N + 2 sum q / (1 + q)) / RSS, for q = b theta.
        # The score in log(sigma) is the sum of the squared standardized residuals less that same
        # numerator, so it gives the factor by which the variance must grow.
        count = objective.rows + 2 * np.sum(1 - 1 / (1 + b @ theta))
        inflation = 1 + gradient[model.family_index] / count
        x[model.family_index] += np.log(inflation) / 2
        b = b / inflation
    if not scales.size:
        return x
    for _ in range(MM_STEPS):
        theta = mm_step(theta, b, c)
    x[scales] = theta
    x[model.c_index] = 1.0
    # Only the ratio of Gamma to c matters. Rescale both to where `Model.penalty` is 0.
    x[[model.c_index, *scales]] /= 1 + theta @ model.weights
    return x


def block_ascent(objective: Objective, x: Point, bounds: Bounds) -> Point:
    """Alternate the two blocks until they gain little. The caller finishes with Newton on all."""
    model = objective.model
    # The coordinates that `variance_step` updates, and that the Newton block therefore holds.
    by_mm = model.marks("scale")
    by_mm[model.c_index] = by_mm.any()
    by_mm[model.family_index] |= _has_one_sigma(model)
    for _ in range(_MOST_SWEEPS):
        before = objective(x).value
        x = newton(objective, x, bounds.holding(by_mm, x), 1e-9, maxiter=4, slack=model.slack).x
        between = objective(x).value
        with np.errstate(all="ignore"):
            proposal = variance_step(objective, x)
        # MM ignores a ridge penalty, so under one its step can lower the objective.
        if objective(proposal).value >= between:
            x = proposal
        if not objective(x).value - before > 1e-6 * objective.groups:
            break
    return x
