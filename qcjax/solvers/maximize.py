"""The search for the highest maximum of a model's likelihood, on the host.

Every model begins with the GLM that ignores dependence. From there, each kind of dependence has
its own module, which supplies its starts and tries them in a `Multistart`. To add a kind, write
such a module and name its function in `_search_for`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from qcjax.covariance.base import Extent
from qcjax.errors import InputError
from qcjax.likelihood.model import Model
from qcjax.solvers.newton import decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import IndependenceFit, Multistart, Optimum, Problem, SearchData
from qcjax.solvers.start import fit_glm, independent_point, with_some_excess
from qcjax.solvers.with_effects import maximize_with_effects
from qcjax.solvers.with_gamma import maximize_with_gamma
from qcjax.solvers.with_points import FIRST_POINTS, maximize_with_points


def _search_for(model: Model) -> Callable[[Problem, IndependenceFit], Optimum] | None:
    """The search that leads from the GLM to this model; None if the model is itself the GLM."""
    if model.random is not None:
        return maximize_with_effects
    if model.covariance.has_exact_margins:
        return maximize_with_points
    if model.covariance.domains():
        return maximize_with_gamma
    return None


def maximize(
    objective: Objective,
    extent: Extent,
    coefficients: Float[np.ndarray, "terms"],
    data: SearchData,
    solver: str,
    aliased: Bool[np.ndarray, "terms"],
    nodes: int | None,
) -> Optimum:
    """Fit the objective's model from rough `coefficients`, of which the `aliased` stay fixed."""
    # The GLM runs on the model's own kernel, so it too takes the fewest points.
    covariance = objective.model.covariance.with_points(FIRST_POINTS, FIRST_POINTS // 2)
    model = dataclasses.replace(objective.model, covariance=covariance)
    objective = objective.with_model(model)
    x = independent_point(model, coefficients)
    bounds = model.bounds(extent).holding(np.pad(aliased, (0, x.size - aliased.size)), x)
    if not np.isfinite(objective(x).value):
        raise InputError(
            f"No start was found with every mean in range under the {model.family.link} link. "
            "Use the family's default link, add an intercept, or check the offset."
        )
    problem = Problem(objective, bounds, extent, data, solver, nodes)
    search = Multistart.at(objective, x, bounds, decrement_threshold(objective.rows))
    maximize_from_glm = _search_for(model)
    if maximize_from_glm is None:
        search.search_from(problem.before_newton(x))
        return search.finish(objective)

    glm = fit_glm(objective, bounds, x, data.largest_move)
    # Separation is judged in the GLM. Dependence can hold a separated coefficient at a finite
    # value, but that value is an artefact.
    separating = search.separating(glm.evaluation)
    start = IndependenceFit(
        x=with_some_excess(model, glm.x),
        evaluation=glm.evaluation,
        is_separated=bool(separating.size),
        initial_information=search.initial_information,
    )
    found = maximize_from_glm(problem, start)
    return found._replace(converged=False, separating=separating) if separating.size else found
