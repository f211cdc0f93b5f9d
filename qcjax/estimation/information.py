"""The observed information at a maximum, and the directions that the data do not determine."""

from typing import NamedTuple

import numpy as np

from qcjax.solvers.newton import curvature_scale, newton
from qcjax.solvers.nodes import ACCURACY
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import Optimum


class Information(NamedTuple):
    #: The inverse of the observed information, with zeros for coordinates that are held.
    inverse: np.ndarray
    #: Directions in which the likelihood is flat, as columns, in units of `scale`.
    flat: np.ndarray
    scale: np.ndarray


def _ridges(observed: np.ndarray, meat: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Directions in which no group's loglikelihood changes, as orthonormal columns.

    On a curved ridge the information is singular only at the exact maximum, which no solver
    reaches. But every group's score along the ridge is 0 at any point, so the sum of their outer
    products, the `meat`, shows it. Scores also vanish for a coefficient that one group decides, and
    when groups are fewer than parameters. So a ridge must also have hardly any information, beside
    that in the `dispersion` parameters which it moves.
    """
    values, vectors = np.linalg.eigh(meat)
    idle = vectors[:, values < 1e-8]
    values, vectors = np.linalg.eigh(idle.T @ (observed - np.diag(2e-3 * dispersion)) @ idle)
    return idle @ vectors[:, values < 0]


def information(optimum: Optimum) -> Information:
    model, evaluation = optimum.model, optimum.evaluation
    free = ~model.held(optimum.x, optimum.bounds)
    size = np.abs(np.nan_to_num(np.diag(evaluation.hessian)))
    scale = free / np.sqrt(np.where(size > 0, size, 1))
    observed, meat = (
        np.nan_to_num(matrix) * np.outer(free, free) * np.outer(scale, scale) + np.diag(~free)
        for matrix in (-evaluation.hessian, evaluation.meat)
    )
    ridges = _ridges(observed, meat, np.arange(free.size) >= model.n_coefficients)
    if ridges.size:
        across = np.eye(free.size) - ridges @ ridges.T
        observed = across @ observed @ across
    values, vectors = np.linalg.eigh(observed)
    firm = values > 1e-9
    root = vectors[:, firm] * scale[:, None] / np.sqrt(values[firm])
    return Information(root @ root.T, vectors[:, ~firm], scale)


def _just_inside(optimum: Optimum) -> np.ndarray:
    """The maximum, with each coordinate moved off a boundary that the likelihood does not press."""
    model, x, (lower, upper), found = optimum.model, optimum.x, optimum.bounds, optimum.evaluation
    scale, curvature = curvature_scale(found), np.abs(np.diag(found.hessian))
    loose = (np.abs(found.gradient) * scale < 1e-2) & (curvature > 1e-12)
    step = np.where(loose, np.minimum(scale, (upper - lower) / 10), 0)
    inside = x + step * (1 * (x <= lower) - (x >= upper))
    if model.random is not None:
        # The effects' covariance is singular where its factor has a 0 on the diagonal.
        entries, diagonal = model.effects_at(x).entries, np.equal(*model.random.places())
        places = model.n_coefficients + np.flatnonzero(diagonal & (entries == 0))
        size = np.abs(entries).max() / 4
        inside[places] = np.where(curvature[places] * size**2 < ACCURACY, size, 0)
    return inside


def along_any_ridge(objective: Objective, optimum: Optimum) -> Optimum:
    """The maximum; or, if it is only the end of a flat ridge, an equally good point inside.

    Standard errors hold a parameter on its boundary fixed, and so would hide the ridge.
    """
    x = _just_inside(optimum) if optimum.converged else optimum.x
    if not (moved := x != optimum.x).any():
        return optimum
    objective = objective.with_model(optimum.model)
    best = objective(optimum.x).value
    found = newton(objective, x, optimum.bounds.holding(moved, x), 1e-9, slack=optimum.model.slack)
    if not (found.converged and found.evaluation.value > best - ACCURACY):
        return optimum
    # The reported loglikelihood may come from more nodes than the search used.
    top = optimum.evaluation
    inner = optimum._replace(
        x=found.x, evaluation=found.evaluation._replace(value=top.value, loglik=top.loglik)
    )
    return (
        inner if information(inner).flat.shape[1] > information(optimum).flat.shape[1] else optimum
    )
