"""The search for a copula whose discrete responses are integrated on fixed points.

For a given number of points the objective is a smooth function, which Newton's method maximizes.
The search begins with few, and takes more until they no longer move the maximum. The value needs
more points than the maximum does, so it is found last, without derivatives.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.distribution.rectangles import MOST_POINTS
from qcjax.likelihood.derivatives import group_values
from qcjax.likelihood.model import Model
from qcjax.matrices import restricted
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import fetch, pack
from qcjax.solvers.newton import Point, Solution, curvature_scale, decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import SAME_MAXIMUM, IndependenceFit, Multistart, Optimum, Problem
from qcjax.solvers.start import with_gamma_coordinates

#: A search begins with this many points, and takes second derivatives on half of them.
FIRST_POINTS = 32
# Four times the points leave about a quarter of the error. So if they move no estimate by more than
# this many standard errors, the estimates are within about 0.02 of the exact ones.
_SETTLED = 0.08
# The decrement at which a search has converged. Its last step is then under 0.01 standard errors,
# and is taken without being evaluated.
_LAST_DECREMENT = 1e-4
# The error that is sought in the loglikelihood of 5,000 groups. It grows as the root of their
# number, so each group is integrated as accurately in a table of any size.
_ERROR, _AT_GROUPS = 0.05, 5_000
# A maximum that is this far below the best is no rival to it, and is not followed with more points.
_FAR_BELOW = 20


def allowed_error(groups: int) -> float:
    """The error in the loglikelihood past which a fit warns."""
    return 2 * _ERROR * max(groups / _AT_GROUPS, 1) ** 0.5


def running_off(
    model: Model, x: Point, hessian: Float[np.ndarray, "coordinates coordinates"]
) -> Bool[np.ndarray, "coordinates"]:
    """The correlations that have moved out to where the likelihood is nearly flat.

    They have no maximum for more points to settle on, and the fit warns of them.
    """
    size, information = np.abs(x), np.abs(np.diag(hessian))
    # One subject in a cell gives information of 10 or more. An empty cell leaves almost none, but
    # few points can put it at 2 or so. A pair that was never observed together has exactly none.
    flat = ((size > 0.5) & (information < 2)) | ((size > 2) & (information < 3))
    return model.marks(*model.kinds) & flat & (information > 0)


def _with_points(objective: Objective, count: int, for_curvature: int | None = None) -> Objective:
    covariance = objective.model.covariance.with_points(count, for_curvature)
    return objective.with_model(dataclasses.replace(objective.model, covariance=covariance))


def _largest_move(before: Point, after: Solution, problem: Problem) -> float:
    """The most that any coordinate has moved, in standard errors."""
    free = ~problem.objective.model.held(after.x, problem.bounds)
    scale = curvature_scale(after.evaluation)
    information = restricted(
        -np.nan_to_num(after.evaluation.hessian) * np.outer(scale, scale), free
    )
    # The small ridge gives a direction with no information a large error, and not a negative one.
    values, vectors = np.linalg.eigh(information)
    errors = scale * np.sqrt(vectors**2 @ (1 / (np.abs(values) + 1e-10)))
    return float(np.max(np.abs(after.x - before) / errors))


def _each_value(
    model: Model, x: Float[Array, "coordinates"], batch: Batch
) -> Float[Array, "chunks groups"]:
    return sum_over_chunks(lambda chunk: (jnp.zeros(()), group_values(model, x, chunk)), batch)[1]


def _values(objective: Objective, x: Point, count: int) -> Float[np.ndarray, "padded_groups"]:
    """Each of this process's groups' loglikelihoods, with `count` points."""
    objective = _with_points(objective, count)
    model, point = pack(objective.wide_model), objective.widened(x)
    found = objective.over_batches(lambda batch: fetch(_each_value, model, point, batch).ravel())
    return np.concatenate(found)


def _accurate_value(objective: Objective, x: Point, count: int) -> tuple[int, float, float]:
    """The points that the loglikelihood at `x` needs, from `count` up; its value; and its error.

    The groups' errors are independent, so their changes from half as many points estimate the
    variance of the total, generously. Taking logs adds a bias of half that variance.
    """
    team, wanted = objective.site.team, _ERROR * np.sqrt(objective.groups / _AT_GROUPS)
    before = _values(objective, x, count // 2)
    while True:
        now = _values(objective, x, count)
        value, variance = team.total([now.sum(), np.sum((now - before) ** 2)])
        error = np.sqrt(variance) + variance / 2
        if not error > wanted or count >= MOST_POINTS:
            return count, value, error
        count, before = 2 * count, now


def _try_starts(search: Multistart, problem: Problem, glm: IndependenceFit) -> None:
    """Search from each of the copula's starts, and keep the maxima that matter."""
    model, floor = problem.objective.model, glm.evaluation.value + SAME_MAXIMUM
    for start in model.covariance.starts(problem.extent):
        x = with_gamma_coordinates(model, glm.x, start.coordinates())
        search.search_from(problem.before_newton(x))
        # The likelihood can level off as a decay nears 0. A search stops anywhere on that plateau,
        # with a tiny standard error, so such a point is not taken for a maximum.
        search.found = [s for s in search.found if not s.converged or s.evaluation.value > floor]
    if not search.found:
        independent = model.covariance.at_independence().coordinates()
        search.search_from(with_gamma_coordinates(model, glm.x, independent))
    lowest = search.best.evaluation.value - _FAR_BELOW
    search.found = [s for s in search.found if not s.evaluation.value < lowest]


def maximize_with_points(problem: Problem, glm: IndependenceFit) -> Optimum:
    """The best maximum of a copula that keeps the bases as its margins."""
    objective, model = problem.objective, problem.objective.model
    is_exact = not model.covariance.integrated_slots(model.family, problem.extent.largest_group)
    count = FIRST_POINTS
    threshold = decrement_threshold(objective.rows) if is_exact else _LAST_DECREMENT
    search = Multistart(objective, problem.bounds, glm.initial_information, threshold, model)
    _try_starts(search, problem, glm)
    if is_exact:
        return search.finish(objective)

    moved = np.inf
    while moved > _SETTLED and count < MOST_POINTS and search.best.converged:
        count, before = min(4 * count, MOST_POINTS), search.best.x
        search.fun = objective = _with_points(objective, count, max(FIRST_POINTS, count // 16))
        search.repeat()
        moved = _largest_move(before, search.best, problem)
        if running_off(model, search.best.x, search.best.evaluation.hessian).any():
            break
    found = search.finish(objective)
    if not found.converged:
        return found._replace(error=np.nan)
    count, value, error = _accurate_value(objective, found.x, count)
    return found._replace(
        model=_with_points(objective, count).model,
        evaluation=found.evaluation._replace(value=value, loglik=value),
        error=error,
    )
