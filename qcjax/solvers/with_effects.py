"""The starts for a model with random effects, and any Gamma on top of them.

The search has two parts. First, rough fits with few quadrature nodes and Gamma = 0 locate each
maximum of the plain mixed model. Then the whole model is fitted from each of those, with as many
nodes as `nodes.py` finds that it needs.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from qcjax.covariance.exchangeable import Independent
from qcjax.likelihood.model import Bounds, Model
from qcjax.schedules import EFFECTS_SUBSAMPLE_GROUPS, EFFECTS_SUBSAMPLE_ROWS, FEW_ROWS
from qcjax.solvers.effect_scales import scale_starts
from qcjax.solvers.newton import NewtonState, Point, Solution, decrement_threshold, newton
from qcjax.solvers.nodes import FEWEST_NODES, NodeChoice, first_nodes, usual_nodes
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import IndependenceFit, Multistart, Optimum, Problem, trial_search
from qcjax.solvers.start import effect_entries, with_some_excess, without_dependence
from qcjax.solvers.with_gamma import first_start, try_further_starts, with_better_sign

# Rough fits, with Gamma = 0


def _effects_start(objective: Objective, glm: Point) -> tuple[Point, tuple[float, float]]:
    """A moment estimate of the effects' SDs, and the range in which those could plausibly lie.

    At the GLM, a group's squared score exceeds its information I by (I sd)^2 on average. That
    excess is also the second derivative of the loglikelihood in the SD, at an SD of 0.
    """
    model = objective.model
    assert model.random is not None
    entries = effect_entries(model)
    curvatures = np.diag(objective.with_model(model.with_nodes(2))(glm).hessian) / objective.groups
    information = np.abs(curvatures[: model.n_coefficients]).mean()
    variances = np.maximum(curvatures[entries] / information, 0.2) / information
    if (link := model.family.transform).has_units:
        # An SD can far exceed that of the residuals, if the effects must undo a covariate that
        # hardly varies within groups.
        largest = 1_000 * np.sqrt(objective.rows / objective.groups / information)
    else:
        # The moment estimate takes the link to be linear, and so overstates large effects.
        largest = 20
        variances = np.log1p(variances) if link.is_log else np.minimum(variances, 4)
    smallest = min(0.3 / np.sqrt(information), largest / 50)
    rows, columns = model.random.places()
    x = glm.copy()
    x[entries] = np.where(rows == columns, np.sqrt(variances), 0)
    return x, (smallest, largest)


def _rough_maximum(objective: Objective, x: Point, bounds: Bounds) -> Point:
    """Go as near the maximum as a coarse rule can place it, which is less near in more groups."""
    near = 2 + objective.groups / 500
    return newton(objective, x, bounds, 0, 12, lambda _, now: now.decrement < near, slack=1.0).x


def _with_signs_of(model: Model, x: Point, other: Point) -> Point:
    """The same model as `x`, written as near to `other` as it can be.

    Negating a column of the effects' Cholesky factor leaves their covariance as it is.
    """
    effects = model.effects_at(x)
    signs = np.where(np.sum(effects.factor * model.effects_at(other).factor, axis=0) < 0, -1, 1)
    _, columns = effects.places()
    x = x.copy()
    x[effect_entries(model)] *= signs[columns]
    return x


def _distinct_maxima(
    objective: Objective, starts: Iterable[Point], bounds: Bounds
) -> list[Solution]:
    """The rough maximum near each start, unless an earlier start led there too."""
    found: list[Solution] = []
    # In squared standard errors. A coarse rule places a maximum less well among more groups.
    near = 0.5 + objective.groups / 150

    def is_known(x: Point) -> bool:
        gaps = [(_with_signs_of(objective.model, x, one.x) - one.x, one) for one in found]
        return any(abs(gap @ one.evaluation.hessian @ gap) < near for gap, one in gaps)

    def stop_early(_: Point, state: NewtonState) -> bool:
        return state.decrement < near / 8 or is_known(state.target)

    for start in starts:
        # The starts lie near their peaks, so a longer search has only stalled on the rule's error.
        solution = newton(objective, start, bounds, 0, 10, stop_early, slack=1.0)
        if np.isfinite(solution.evaluation.value) and not is_known(solution.x):
            found.append(solution)
    return found


def _other_rough_maxima(
    objective: Objective,
    x: Point,
    glm: Point,
    bounds: Bounds,
    sds: tuple[float, float],
    margin: float,
) -> list[Point]:
    """The maxima besides the one near `x`, except those more than `margin` below it."""
    model = objective.model
    coarse = objective.with_model(model.with_nodes(FEWEST_NODES))
    starts = [with_some_excess(model, start) for start in scale_starts(coarse, glm, bounds, sds)]
    found = _distinct_maxima(coarse, [x, *starts], bounds)
    if len(found) > 1:
        # The error of so few nodes can itself make a peak, so see which remain with more.
        finer = objective.with_model(model.with_nodes(usual_nodes(model)))
        found = _distinct_maxima(finer, [one.x for one in found], bounds)
    return [one.x for one in found[1:] if one.evaluation.value > found[0].evaluation.value - margin]


def _rough_mixed_fits(problem: Problem, glm: Point) -> list[Point]:
    """A point near each maximum with Gamma = 0 that could be the highest, the best first."""
    objective = problem.objective
    model = objective.model.with_nodes(first_nodes(objective, problem.nodes, rough=True))
    if objective.rows > FEW_ROWS:
        # A kernel without Gamma runs several times as fast, which here repays compiling it.
        model = dataclasses.replace(model, covariance=Independent(), weights=np.ones(0), ridge=None)
    plain = objective.with_model(model)
    # Gamma's coordinates come last in a point. If the model has just lost them, they are set aside
    # here and put back at the end.
    glm, gamma = np.split(glm, [model.size])
    bounds = Bounds(*(side[: model.size] for side in problem.bounds))

    x, sds = _effects_start(plain, glm)
    bounds = without_dependence(model, bounds, x)
    points = [_rough_maximum(plain, x, bounds)]

    groups = max(EFFECTS_SUBSAMPLE_GROUPS, EFFECTS_SUBSAMPLE_ROWS * plain.groups // plain.rows)
    subsample = problem.data.subsample(model, groups, outliers=True)
    # Another maximum is followed up unless it is further behind than the error of the quadrature
    # or of the subsampling could explain.
    margin = 5 + (plain.groups / 50 if subsample is None else 3 * np.sqrt(subsample.groups))
    others = _other_rough_maxima(subsample or plain, points[0], glm, bounds, sds, margin)
    points += [_rough_maximum(plain, other, bounds) for other in others]
    if len(points) > 1:
        points.sort(key=lambda point: -np.nan_to_num(plain(point).value, nan=-np.inf))
    objective.evaluations = plain.evaluations
    return [np.concatenate([point, gamma]) for point in points]


# The whole model


def _gamma_is_weak(objective: Objective, x: Point) -> bool:
    """Whether, at Gamma = 0, the score of every scale parameter is below 4 standard errors."""
    found, scales = objective(x), objective.model.marks("scale")
    small = found.gradient < 4 * np.sqrt(np.diag(found.meat))
    return bool(scales.any() and np.all(small, where=scales))


def _mostly_gamma(model: Model, glm: Point, x: Point) -> Point:
    """A start between the GLM and `x`, with small random effects and a large Gamma."""
    before_gamma = np.arange(x.size) < model.c_index
    x = np.where(before_gamma, 0.6 * glm + 0.4 * x, x)
    return model.with_strength(np.where(model.marks("scale") & (x == 0), 1e-2, x), 0.6)


def _last_decrement(objective: Objective) -> float:
    """The Newton decrement at which a search under quadrature has converged.

    One more step is then taken without being evaluated. So the decrement need only be small enough
    that this step would not change the Hessian.
    """
    return min(1e-9 * objective.groups**1.5, 1e-2)


def _finish(search: Multistart, objective: Objective, nodes: NodeChoice) -> Optimum:
    """Add nodes until they suffice at the best maximum, and give it an accurate loglikelihood."""
    while nodes.refine(search.best.x, search.best.evaluation.value):
        search.repeat()
    found = search.finish(objective)
    top = found.evaluation
    value, error, count = nodes.reported_value(search.best.x, top.value)
    top = top._replace(value=value, loglik=top.loglik + value - top.value)
    return found._replace(evaluation=top, error=error, nodes=count)


def maximize_with_effects(problem: Problem, glm: IndependenceFit) -> Optimum:
    """The best maximum of a model with random effects."""
    objective, bounds = problem.objective, problem.bounds
    effects_only, *others = (
        with_some_excess(objective.model, point) for point in _rough_mixed_fits(problem, glm.x)
    )
    nodes = NodeChoice(objective, problem.nodes)

    # The search begins at `x`. Further starts for any Gamma are made from `gamma_start`.
    x = gamma_start = effects_only
    if objective.model.covariance.domains():
        x = effects_only = with_better_sign(objective, effects_only)
        is_weak = _gamma_is_weak(objective, x)
        objective, gamma_start = first_start(objective, x)
        nodes.objective = objective
        problem = problem._replace(objective=objective)
        # From afar, MM and Newton's method both approach a Gamma near 0 only slowly. In a large
        # table that is costly, so a weak Gamma is searched for from 0.
        if not (is_weak and objective.rows > FEW_ROWS):
            x = _rough_maximum(objective, gamma_start, bounds)

    nodes.refine(x)
    model = objective.model
    search = Multistart.at(objective, x, bounds, decrement_threshold(objective.rows))
    search.slack += nodes.error
    search.threshold = _last_decrement(objective)
    search.search_from(problem.before_newton(x))
    for other in others:
        # Larger effects need more nodes, and maxima can be compared only under one rule.
        if nodes.refine(other):
            search.repeat()
        search.search_from(with_better_sign(objective, other))

    if model.indices("scale", "root").size:
        # The effects and Gamma can explain the same dependence, so let each try to do so alone.
        best = search.best
        if (
            x is not effects_only
            and model.strength(best.x) > 0
            and objective.value_with(nodes.count, effects_only) > best.evaluation.value - 2
        ):
            search.search_from(effects_only)
        with trial_search(search, problem, EFFECTS_SUBSAMPLE_GROUPS) as trial:
            trial.search_from(_mostly_gamma(model, glm.x, x))
        try_further_starts(search, problem, gamma_start)
    return _finish(search, objective, nodes)
