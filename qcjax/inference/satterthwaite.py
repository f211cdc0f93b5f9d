"""Satterthwaite's degrees of freedom for a REML fit's own standard errors, as in lmerTest.

A contrast's variance v depends on the estimated parameters of the covariance, and so has a variance
of its own, which the delta method gives. The degrees of freedom are 2 v^2 / Var(v) (Giesbrecht and
Burns, 1985). In a balanced design they are those of the analysis of variance.

A contrast is given by its gradient in the solver's coordinates. The degrees of freedom of the
sandwich are another matter, and are in `degrees_of_freedom.py`.
"""

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel

#: How a test names its reference distribution's origin.
NAME = "Satterthwaite's degrees of freedom"


def has_satterthwaite(fitted: FittedModel) -> bool:
    """Whether it is a REML fit whose standard errors are the model's."""
    return fitted.reml is not None and fitted.reml.covariance_changes is not None


def _changes(fitted: FittedModel) -> Float[np.ndarray, "errors coefficients coefficients"]:
    assert fitted.reml is not None and fitted.reml.covariance_changes is not None
    return fitted.reml.covariance_changes


def _freedom(
    changes: Float[np.ndarray, "errors terms terms"],
    weights: Float[np.ndarray, "contrasts terms"],
    variances: Float[np.ndarray, "contrasts"],
) -> Float[np.ndarray, "contrasts"]:
    """Infinite for a contrast that holds no coefficient, or whose variance is 0 or NaN."""
    with np.errstate(all="ignore"):
        relative = (np.vecdot(weights @ change, weights) / variances for change in changes)
        spread = sum((each**2 for each in relative), np.zeros(len(weights)))
        return np.where(spread > 0, 2 / spread, np.inf)


def contrast_freedom(
    fitted: FittedModel, gradients: Float[np.ndarray, "contrasts coordinates"]
) -> Float[np.ndarray, "contrasts"]:
    """Each contrast's own degrees of freedom."""
    variances = np.vecdot(gradients @ fitted.uncertainty, gradients)
    return _freedom(_changes(fitted), gradients[:, : fitted.model.n_coefficients], variances)


def parameter_gradients(
    fitted: FittedModel, count: int
) -> Float[np.ndarray, "parameters coordinates"]:
    """The gradients of the `count` reported parameters, with 0 for those that are not linear."""
    matrix = fitted.layout.matrix
    return np.pad(matrix, [(0, count - len(matrix)), (0, 0)])


def cell_freedom(fitted: FittedModel, sample: Sample) -> Float[np.ndarray, "cells"]:
    """The degrees of freedom of each cell's predicted mean."""
    rows, p, found = sample.basis.T, len(sample.basis), []
    for j in range(len(sample.y)):
        own = slice(j * p, (j + 1) * p)
        variances = np.vecdot(rows @ fitted.uncertainty[own, own], rows)
        found.append(_freedom(_changes(fitted)[:, own, own], rows, variances))
    return np.concatenate(found)


def joint_freedom(
    fitted: FittedModel,
    gradients: Float[np.ndarray, "contrasts coordinates"],
    covariance: Float[np.ndarray, "contrasts contrasts"],
) -> float:
    """The denominator's degrees of freedom for F, the Wald statistic over the number of contrasts.

    The contrasts are rotated to be uncorrelated, so that F is a mean of squared t statistics. The
    result gives the F distribution the same expectation (Fai and Cornelius, 1996). As in lmerTest,
    it changes a little if the same hypothesis is written with other contrasts.
    """
    axes = np.linalg.eigh(covariance).eigenvectors.T
    weights = axes @ gradients[:, : fitted.model.n_coefficients]
    each = _freedom(_changes(fitted), weights, np.vecdot(axes @ covariance, axes))
    if np.allclose(each, each[0], rtol=1e-6):
        return float(each.mean())
    # With 2 degrees of freedom or fewer, the square of t has no expectation.
    return 2.0 if each.min() <= 2 else float(2 + 1 / np.mean(1 / (each - 2)))
