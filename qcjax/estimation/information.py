"""The observed information at a maximum, and the directions that the data do not determine.

A *ridge* here is a curve along which the likelihood is constant, so that some parameters are not
identified. It has nothing to do with the ridge penalty.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.solvers.cluster_objective import ClusterObjective
from qcjax.solvers.newton import Point, curvature_scale, newton
from qcjax.solvers.nodes import ACCURACY
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import Optimum


class Information(NamedTuple):
    #: The inverse of the observed information, with zeros for coordinates that are held.
    inverse: Float[np.ndarray, "coordinates coordinates"]
    #: Directions in which the likelihood is flat, as columns, in units of `scale`.
    flat: Float[np.ndarray, "coordinates directions"]
    #: 1 / sqrt of the information's diagonal, and 0 for coordinates that are held.
    scale: Float[np.ndarray, "coordinates"]


def _ridges(
    observed: Float[np.ndarray, "coordinates coordinates"],
    meat: Float[np.ndarray, "coordinates coordinates"],
    dispersion: Bool[np.ndarray, "coordinates"],
) -> Float[np.ndarray, "coordinates directions"]:
    """Directions in which no group's loglikelihood changes, as orthonormal columns.

    On a curved ridge the information is singular only at the exact maximum, which no solver
    reaches. But every group's score along the ridge is 0 at any point, so the sum of their outer
    products, the `meat`, shows it. Scores also vanish for a coefficient that one group decides, and
    when groups are fewer than parameters. So a ridge must also have hardly any information:
    under 0.2% of what the `dispersion` parameters that it moves would each have alone.
    """
    values, vectors = np.linalg.eigh(meat)
    no_score = vectors[:, values < 1e-8]
    values, vectors = np.linalg.eigh(
        no_score.T @ (observed - np.diag(2e-3 * dispersion)) @ no_score
    )
    return no_score @ vectors[:, values < 0]


def information(optimum: Optimum) -> Information:
    """The generalized inverse of the observed information, with parameters on a bound held."""
    model, evaluation = optimum.model, optimum.evaluation
    free = ~model.held(optimum.x, optimum.bounds)
    size = np.abs(np.nan_to_num(np.diag(evaluation.hessian)))
    scale = free / np.sqrt(np.where(size > 0, size, 1))
    observed, meat = (
        np.nan_to_num(matrix) * np.outer(free, free) * np.outer(scale, scale) + np.diag(~free)
        for matrix in (-evaluation.hessian, evaluation.meat)
    )
    ridges = _ridges(observed, meat, np.arange(free.size) >= model.n_coefficients)
    # An entry of Gamma's factor that tends to 0 lets others rotate, which changes no parameter.
    degenerate = np.any(model.marks("root") & (np.abs(optimum.x) < scale / 10))
    if ridges.size and not degenerate:
        # Project the ridges out, so that the information along them is exactly 0.
        across = np.eye(free.size) - ridges @ ridges.T
        observed = across @ observed @ across
    values, vectors = np.linalg.eigh(observed)
    determined = values > 1e-9
    root = vectors[:, determined] * scale[:, None] / np.sqrt(values[determined])
    return Information(root @ root.T, vectors[:, ~determined], scale)


def _just_inside(optimum: Optimum) -> Point:
    """The maximum, with each coordinate moved a little off its boundary if its score there is 0."""
    model, x, found = optimum.model, optimum.x, optimum.evaluation
    lower, upper = optimum.bounds
    scale = curvature_scale(found)
    curvature = np.abs(np.diag(found.hessian))
    no_score = (np.abs(found.gradient) * scale < 1e-2) & (curvature > 1e-12)
    step = np.where(no_score, np.minimum(scale, (upper - lower) / 10), 0)
    inwards = (x <= lower).astype(int) - (x >= upper)
    inside = x + step * inwards
    if model.random is not None:
        # The effects' covariance is singular where its factor has a 0 on the diagonal.
        entries = model.effects_at(x).entries
        diagonal = np.equal(*model.random.places())
        places = model.n_coefficients + np.flatnonzero(diagonal & (entries == 0))
        size = np.abs(entries).max() / 4
        inside[places] = np.where(curvature[places] * size**2 < ACCURACY, size, 0)
    return inside


def along_any_ridge(objective: Objective | ClusterObjective, optimum: Optimum) -> Optimum:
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
    shows_a_ridge = information(inner).flat.shape[1] > information(optimum).flat.shape[1]
    return inner if shows_a_ridge else optimum
