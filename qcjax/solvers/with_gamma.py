"""The starts for a model with a Gamma: the paper's quasi-copula, or its Markov form.

The first start is the paper's: the GLM estimate, with the scale of Gamma found by MM. Under weak
dependence that is enough. Under strong dependence the likelihood can have several maxima, so
further starts follow in stages, each tried only if the results so far call for it.

The functions that take either kind of array also serve `fit_arrays`, under `jit`.
"""

import dataclasses
import enum
import itertools

import numpy as np
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.covariance.base import Extent
from qcjax.likelihood.model import Model
from qcjax.schedules import START_SUBSAMPLE_GROUPS, START_SUBSAMPLE_ROWS
from qcjax.solvers.mm import MM_STEPS, mm_step
from qcjax.solvers.newton import EitherPoint, Point, Solution, decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import (
    IndependenceFit,
    Multistart,
    Optimum,
    Problem,
    multistart_of,
    trial_search,
)
from qcjax.solvers.start import reshaped, with_gamma_coordinates

# The range of the first start's `Model.strength`. It stays short of 1, which is c = 0, because
# there a group whose quadratic form vanishes would have no density.
_WEAKEST, _STRONGEST = 1e-3, 0.95


# The first start


def mm_start(
    model: Model,
    x: EitherPoint,
    b: Float[EitherArray, "groups components"],
    c: Float[EitherArray, "groups components"],
    groups: int | EitherArray,
) -> tuple[Model, EitherPoint]:
    """Give `x`, which has Gamma = 0, the scale parameters that a few MM updates find.

    `b` and `c` are as in `mm_update`. The updates begin with every component adding equally to the
    trace of Gamma. Returns the model, whose `weights` are now known, and the new point.
    """
    xp = namespace(x, b)
    weights = c.sum(axis=0) / groups
    weights = xp.where(weights > 0, weights, 1)
    theta = 0.5 / (weights * weights.size)
    for _ in range(MM_STEPS):
        theta = mm_step(theta, b, c)
    theta = xp.where(xp.isfinite(theta) & (theta > 0), theta, _WEAKEST / weights)
    model = dataclasses.replace(model, weights=weights)
    # NumPy and JAX have no item assignment in common, so a product puts theta in its places.
    x = x + theta @ xp.eye(model.size, dtype=x.dtype)[model.indices("scale")]
    size = theta @ weights
    return model, model.with_strength(x, xp.clip(size / (1 + size), _WEAKEST, _STRONGEST))


def given_start(model: Model, x: EitherPoint) -> EitherPoint:
    """`x` with the covariance's own values, for a Gamma that has no scale for MM to find."""
    x = with_gamma_coordinates(model, x, model.covariance.coordinates()).astype(x.dtype)
    return model.with_strength(x, model.strength(x)) if model.indices("root").size else x


def with_better_sign(objective: Objective, x: Point) -> Point:
    """Give `x`, which has Gamma = 0, the sign under which the likelihood rises faster with Gamma.

    The Markov form's sign is discrete, so no gradient would lead a search to the better one.
    """
    model = objective.model
    parameters = model.at(x)
    choices = parameters.covariance.with_each_sign()
    if len(choices) == 1:
        return x
    scale = model.indices("scale")[0]
    points = [model.point(parameters._replace(covariance=choice)) for choice in choices]
    x = max(points, key=lambda point: objective(point).gradient[scale])
    # `first_start` reads its terms from the latest evaluation, which must have this sign.
    objective(x)
    return x


def first_start(objective: Objective, x: Point) -> tuple[Objective, Point]:
    """The start for the whole model, and the objective with that model's `weights` set.

    `x` has Gamma = 0, and must be near the point that the objective evaluated last.
    """
    model = objective.model
    if not model.indices("scale").size:
        return objective, given_start(model, x)
    with np.errstate(all="ignore"):
        model, x = mm_start(model, x, *objective.components(), objective.groups)
    return objective.with_model(model), x


# Further starts


class Stage(enum.IntEnum):
    """The stages in which starts are tried. `stages_due` says when each is."""

    USUAL = 0
    IF_STRONG = 1
    IF_IN_DOUBT = 2
    OTHER_SHAPES = 3


def stages_due(
    model: Model,
    strength: float | EitherArray,
    unconverged: bool | EitherArray,
    several_maxima: bool | EitherArray,
) -> Bool[EitherArray, "stages"]:
    """For each `Stage`, whether its starts are worth trying, given the searches so far.

    `strength` is the `Model.strength` at the best maximum.
    """
    strong, very_strong = (0.3, 0.5) if model.family.is_per_response else (0.6, 0.9)
    in_doubt = several_maxima | unconverged | (strength > very_strong)
    due = {
        Stage.USUAL: True,
        Stage.IF_STRONG: in_doubt | (strength > strong),
        Stage.IF_IN_DOUBT: in_doubt,
        # At Gamma = 0 the shape has no gradient, yet with another shape a larger Gamma may pay.
        Stage.OTHER_SHAPES: in_doubt | (strength == 0),
    }
    return namespace(strength, unconverged, several_maxima).stack([due[stage] for stage in Stage])


def _dispersions(model: Model) -> Bool[np.ndarray, "coordinates"]:
    """Which coordinates of a point hold a negative binomial's 1 / r."""
    kinds = [domain.kind == "reciprocal" for domain in model.family.domains()]
    return np.pad(np.array(kinds, bool), (model.family_index, model.size - model.c_index))


def _without_overdispersion(model: Model, x: EitherPoint) -> list[EitherPoint]:
    """A start that leaves all overdispersion to Gamma; none if the family cannot explain any."""
    if not _dispersions(model).any():
        return []
    return [model.with_strength(namespace(x).where(_dispersions(model), 0, x), 0.5)]


def further_starts(
    model: Model, start: EitherPoint, shifts: Float[EitherArray, "traits terms"], extent: Extent
) -> list[list[EitherPoint]]:
    """The starts of each `Stage` after the usual one, made from the first `start`.

    `shifts` raise each response's means by one residual. No start depends on the order of the rows
    or on the units of the covariates.
    """
    changes = namespace(shifts).pad(shifts, [(0, 0), (0, start.size - shifts.shape[1])])

    # A large Gamma makes the density bimodal, and the base mean can sit on either side of the data.
    def shifted(*sizes: float) -> list[EitherPoint]:
        return [start + sign * size * row for size in sizes for row in changes for sign in (1, -1)]

    def at_strength(strength: float, points: list[EitherPoint]) -> list[EitherPoint]:
        return [model.with_strength(point, strength) for point in points]

    shapes = reshaped(model, start, extent)
    if model.family.is_per_response:
        # With several traits a second maximum mostly lies at infinite Gamma, so look there first.
        return [at_strength(0.98, shapes or [start]), at_strength(0.8, shifted(1 / 2, 1))]
    return [
        at_strength(0.8, shifted(1 / 2)),
        at_strength(0.8, shifted(1, 1 / 4)),
        at_strength(0.8, shapes + _without_overdispersion(model, start)),
    ]


# The search on the host


def _dispersion_in_doubt(model: Model, best: Solution) -> bool:
    """Whether Gamma might explain better what a negative binomial's dispersion now does.

    It might if the dispersion is within 10 standard errors of 0, or if Gamma is 0.
    """
    places = _dispersions(model) & (best.x > 0)
    squared_z = (best.x**2 * np.abs(np.diag(best.evaluation.hessian)))[places]
    return bool(np.any((squared_z < 100) | (model.strength(best.x) == 0)))


def try_further_starts(search: Multistart, problem: Problem, start: Point) -> None:
    """Look for maxima besides the one that `search` has found from the first `start`.

    The stages follow `stages_due`, as in `traced.best_of`. But the host can branch, and saves work
    in two ways. It has cheap, direct tests for the starts of `Stage.OTHER_SHAPES`, and otherwise
    takes those together with `Stage.IF_IN_DOUBT`. And it decides once for a whole stage, whereas
    the traced loop decides again before each start.
    """
    objective, model = problem.objective, problem.objective.model
    if model.strength(search.best.x) == 0:
        # Only a shape under which the likelihood rises with Gamma can lead away from Gamma = 0.
        for other in reshaped(model, search.best.x, problem.extent):
            if np.any(objective(other).gradient[model.indices("scale")] > 0):
                search.search_from(other)
    if _dispersion_in_doubt(model, search.best):
        search.search_from(_without_overdispersion(model, start)[0])

    # Any other maxima so far came from the starts above or from random effects. They do not call
    # for this stage, which is meant for a large Gamma.
    best = search.best
    due = stages_due(model, model.strength(best.x), not best.converged, several_maxima=False)
    if not due[Stage.IF_STRONG]:
        return
    first, *later = further_starts(model, start, problem.data.residual_shifts(), problem.extent)
    groups = START_SUBSAMPLE_ROWS * objective.groups // objective.rows
    with trial_search(search, problem, int(np.clip(groups, *START_SUBSAMPLE_GROUPS))) as trial:
        for x in first:
            trial.search_from(x)
        best, several = trial.best, len(trial.other_maxima()) > 0
        if stages_due(model, model.strength(best.x), not best.converged, several)[
            Stage.IF_IN_DOUBT
        ]:
            for x in itertools.chain(*later):
                trial.search_from(x)
            trial.search_more_widely(itertools.chain([start], first, *later))


def maximize_with_gamma(problem: Problem, glm: IndependenceFit) -> Optimum:
    """The best maximum of a model that has a Gamma and no random effects."""
    objective, start = first_start(problem.objective, with_better_sign(problem.objective, glm.x))
    problem, model = problem._replace(objective=objective), objective.model
    threshold = decrement_threshold(objective.rows)
    information = glm.initial_information
    search = multistart_of(objective, objective, problem.bounds, information, threshold, model)
    search.search_from(problem.before_newton(start))
    if model.indices("scale", "root").size and not glm.is_separated:
        try_further_starts(search, problem, start)
    return search.finish(objective)._replace(glm=glm.evaluation)
