"""Satterthwaite's degrees of freedom for a REML fit's own standard errors, as in lmerTest.

A contrast's variance v depends on the estimated parameters of the covariance, and so has a variance
of its own, which the delta method gives. The degrees of freedom are 2 v^2 / Var(v) (Giesbrecht and
Burns, 1985). In a balanced design they are those of the analysis of variance.

The degrees of freedom of the sandwich are another matter, and are in `degrees_of_freedom.py`.
"""

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel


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


def parameter_freedom(fitted: FittedModel, count: int) -> Float[np.ndarray, "parameters"]:
    """For each of the `count` reported parameters. Only the coefficients' are finite."""
    p = fitted.model.n_coefficients
    weights = fitted.layout.matrix[:p, :p]
    variances = np.vecdot(weights @ fitted.uncertainty[:p, :p], weights)
    return np.r_[_freedom(_changes(fitted), weights, variances), np.full(count - p, np.inf)]


def cell_freedom(fitted: FittedModel, sample: Sample) -> Float[np.ndarray, "cells"]:
    """The degrees of freedom of each cell's predicted mean."""
    rows, p, found = sample.basis.T, len(sample.basis), []
    for j in range(len(sample.y)):
        own = slice(j * p, (j + 1) * p)
        variances = np.vecdot(rows @ fitted.uncertainty[own, own], rows)
        found.append(_freedom(_changes(fitted)[:, own, own], rows, variances))
    return np.concatenate(found)


def effect_freedom(
    fitted: FittedModel,
    root: Float[np.ndarray, "errors coordinates"],
    slopes: Float[np.ndarray, "effects errors"],
) -> Float[np.ndarray, "effects"]:
    """For functions of the coefficients that have these `slopes` along the rows of `root`."""
    root = root[:, : fitted.model.n_coefficients]
    sizes = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1)
    weights = slopes @ np.linalg.pinv(root / sizes).T / sizes
    return _freedom(_changes(fitted), weights, np.vecdot(slopes, slopes))


def contrast_freedom(
    fitted: FittedModel,
    matrix: Float[np.ndarray, "contrasts parameters"],
    covariance: Float[np.ndarray, "parameters parameters"],
) -> float:
    """For one contrast of the reported parameters; or for F, the joint test of several.

    Several are rotated to be uncorrelated, so that F is a mean of squared t statistics. The result
    gives the F distribution the same expectation (Fai and Cornelius, 1996). As in lmerTest, it can
    change if the same hypothesis is written with other contrasts. They must be independent.
    """
    p = fitted.model.n_coefficients
    weights, others = matrix[:, :p] @ fitted.layout.matrix[:p, :p], matrix[:, p:]
    spread = weights @ fitted.uncertainty[:p, :p] @ weights.T
    spread += others @ np.nan_to_num(covariance[p:, p:]) @ others.T
    axes = np.linalg.eigh(np.nan_to_num(spread)).eigenvectors.T
    each = _freedom(_changes(fitted), axes @ weights, np.vecdot(axes @ spread, axes))
    if np.allclose(each, each[0], rtol=1e-6):
        return float(each.mean())
    # With 2 degrees of freedom or fewer, the square of t has no expectation.
    return 2.0 if each.min() <= 2 else float(2 + 1 / np.mean(1 / (each - 2)))
