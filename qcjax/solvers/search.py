"""Finding the best maximum: the usual start, then others only where they can matter."""

import abc
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qcjax.covariance.base import Extent
from qcjax.errors import InputError
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.schedules import (
    EFFECTS_SUBSAMPLE_GROUPS,
    FEW_ROWS,
    START_SUBSAMPLE_GROUPS,
    START_SUBSAMPLE_ROWS,
)
from qcjax.solvers import start as starts
from qcjax.solvers.block import block_ascent
from qcjax.solvers.lbfgs import lbfgs
from qcjax.solvers.newton import NewtonState, Solution, decrement_threshold, newton, restricted
from qcjax.solvers.nodes import (
    Ladder,
    approach,
    enough_decrement,
    rough_mixed_fits,
    snapped,
)
from qcjax.solvers.objective import Objective

Climb = Callable[[Objective, np.ndarray, Bounds], np.ndarray]
#: What each solver does before the Newton finish, which also certifies the maximum.
SOLVERS: dict[str, Climb | None] = {"newton": None, "lbfgs": lbfgs, "block": block_ascent}
# Maxima closer than this in loglikelihood count as one.
SAME = 1e-6
_SCOUTS_FLOOR = 0.02


class Optimum(NamedTuple):
    model: Model
    x: np.ndarray
    bounds: Bounds
    evaluation: Evaluation
    converged: bool
    #: Directions in which the coefficients run off to infinity, (directions, coefficients).
    escapes: np.ndarray
    evaluations: int
    #: The other maxima that the search came across, (maxima, coordinates).
    rivals: np.ndarray
    #: The independence fit from which the search began, if it did.
    glm: Evaluation | None = None
    #: With random effects, how far the value may be from the exact one.
    error: float = 0.0


class Guide(abc.ABC):
    """What the search may ask about the data."""

    @abc.abstractmethod
    def reach(self, step: np.ndarray) -> float:
        """The most that a change in the coefficients moves any linear predictor."""

    @abc.abstractmethod
    def shifts(self) -> np.ndarray:
        """For each response, the change in coefficients that moves its means by one residual."""

    @abc.abstractmethod
    def subsample(self, model: Model, groups: int, outliers: bool = False) -> Objective | None:
        """The objective on about this many of the groups; None unless there are many more.

        With `outliers`, the groups that fit worst are sure to be among them.
        """


class _Search:
    """Local searches on one function, keeping the best."""

    def __init__(
        self,
        fun: Callable[[np.ndarray], Evaluation],
        bounds: Bounds,
        sizes: np.ndarray,
        threshold: float,
        model: Model,
    ) -> None:
        """`sizes` is the information in each coefficient at the start."""
        self.fun, self.bounds, self.sizes, self.threshold = fun, bounds, sizes, threshold
        self.model, self.slack, self.drained = model, model.slack, max(1e-11, 100 * threshold)
        self.found: list[Solution] = []

    def escapes(self, evaluation: Evaluation) -> np.ndarray:
        """Directions whose information has drained away since the start, as under separation."""
        p, scale = self.sizes.size, 1 / np.sqrt(np.where(self.sizes > 0, self.sizes, 1))
        information = self.model.coefficient_information(np.nan_to_num(evaluation.hessian))
        information = information * np.outer(scale, scale)
        free = (self.bounds.lower < self.bounds.upper)[:p]
        values, vectors = np.linalg.eigh(restricted(np.nan_to_num(information), free))
        return (vectors * scale[:, None]).T[np.abs(values) < self.drained]

    @property
    def best(self) -> Solution:
        best = self.found[0]
        for other in self.found[1:]:
            gain = other.evaluation.value - best.evaluation.value
            if gain > SAME or (gain > -SAME and other.converged and not best.converged):
                best = other
        return best

    def _known(self, state: NewtonState) -> bool:
        """Whether a search is about to reach a maximum that is already in hand."""
        for solution in self.found:
            gap, top = state.target - solution.x, solution.evaluation
            near = abs(gap @ top.hessian @ gap) + abs(top.gradient @ gap) < 0.05
            if solution.converged and near and state.evaluation.value <= top.value:
                return True
        return False

    def climb(self, x: np.ndarray, near_a_maximum: bool = False) -> None:
        def enough(_: np.ndarray, state: NewtonState) -> bool:
            # A rule that suits the best maximum may be too coarse to settle on a far worse one.
            late = self.slack and self.found and state.iter_num > 10
            if (near_a_maximum or late) and self.best.converged:
                return (
                    self._known(state)
                    or state.evaluation.value + 3 * state.decrement < self.best.evaluation.value
                )
            return self._known(state)

        x = np.clip(x, *self.bounds)
        solution = newton(self.fun, x, self.bounds, self.threshold, enough=enough, slack=self.slack)
        if self.escapes(solution.evaluation).size:
            solution = solution._replace(converged=False)
        # A further search that runs off or stalls is no rival to a maximum.
        if solution.converged or not self.found:
            self.found.append(solution)

    def again(self) -> None:
        """Find each maximum anew, after the function has changed a little."""
        points, self.found = [self.best.x, *self.rivals()], []
        for point in points:
            self.climb(point)

    def rivals(self) -> np.ndarray:
        """The other maxima, one point for each."""
        values, points = [self.best.evaluation.value], []
        for x, evaluation, converged in self.found:
            if converged and np.abs(evaluation.value - np.array(values)).min() > SAME:
                values.append(evaluation.value)
                points.append(x)
        return np.reshape(points, (len(points), self.best.x.size))

    def try_no_excess(self, model: Model) -> None:
        """A search only tends to that bound, so step onto it where it is within reach."""
        for places in model.zero_places():
            best, bounds = self.best, self.bounds
            if -best.evaluation.hessian[places[0], places[0]] < 0.05:
                x, others, self.found = model.without_excess(best.x, places), self.found, []
                self.bounds = bounds.holding(np.isin(np.arange(x.size), places), x)
                self.climb(x)
                if not self.best.evaluation.value > best.evaluation.value - SAME - self.slack / 200:
                    self.found, self.bounds = others, bounds

    def optimum(self, objective: Objective) -> Optimum:
        bounds = self.bounds
        self.try_no_excess(objective.model)
        self.bounds = bounds
        (_, evaluation, converged), model = self.best, objective.model
        x = snapped(model, self.best)
        # A factor of Gamma only tends to 0, since 0 is no bound for it.
        if model.indices("root").size and model.strength(x) < 1e-10:
            x = np.where(model.marks("root"), 0, x)
        escapes, count = self.escapes(evaluation), objective.evaluations
        return Optimum(model, x, self.bounds, evaluation, converged, escapes, count, self.rivals())


def _begin(objective: Objective, x: np.ndarray, bounds: Bounds, threshold: float) -> _Search:
    sizes = np.abs(np.diag(objective(x).hessian)[: objective.model.n_coefficients])
    return _Search(objective, bounds, sizes, threshold, objective.model)


def local_maximum(objective: Objective, x: np.ndarray, bounds: Bounds, threshold: float) -> Optimum:
    """The maximum near a good start."""
    search = _begin(objective, x, bounds, threshold)
    search.climb(x)
    return search.optimum(objective)


def _scouting(search: _Search, scout: Objective, share: float) -> _Search:
    """A search on part of the data. A slight pull settles levels that the part hardly holds."""
    anchor, sizes = search.best.x, search.sizes * share
    # Near c = 0 each group with small residuals is a pit, and Newton only creeps out. A rival
    # that lies there shows on this floor, and the search of the whole data follows it down.
    lower, c = search.bounds.lower.copy(), scout.model.c_index
    lower[c] = max(lower[c], min(_SCOUTS_FLOOR, anchor[c] / 2))
    pull = np.pad(1e-3 * sizes, (0, anchor.size - sizes.size))

    def pulled(x: np.ndarray) -> Evaluation:
        value, loglik, gradient, hessian, meat = scout(x)
        gap = x - anchor
        return Evaluation(
            value - pull @ gap**2 / 2, loglik, gradient - pull * gap, hessian - np.diag(pull), meat
        )

    part = _Search(pulled, search.bounds._replace(lower=lower), sizes, 1e-7, search.model)
    part.slack, part.threshold = search.slack, max(part.threshold, search.slack / 4)
    part.climb(anchor)
    return part


@contextlib.contextmanager
def _trials(search: _Search, objective: Objective, guide: Guide, groups: int) -> Iterator[_Search]:
    """A search in which to try starts: for a large table, on a subsample of this many groups.

    Afterwards, each new maximum of the subsample is followed up on the whole table.
    """
    part = guide.subsample(objective.model, groups)
    if part is None:
        yield search
        return
    yield (trial := _scouting(search, part, part.rows / objective.rows))
    for x in (trial.best.x, *trial.rivals()):
        if not np.array_equal(x, trial.found[0].x):
            search.climb(x, near_a_maximum=True)


def _search_further(
    search: _Search, objective: Objective, start: np.ndarray, extent: Extent, guide: Guide
) -> None:
    model, groups = objective.model, START_SUBSAMPLE_ROWS * objective.groups // objective.rows
    first, *later = starts.further_starts(model, start, guide.shifts(), extent)
    with _trials(search, objective, guide, int(np.clip(groups, *START_SUBSAMPLE_GROUPS))) as trial:
        for x in first:
            trial.climb(x)
        doubt = len(trial.rivals()) or not trial.best.converged
        if doubt or model.strength(trial.best.x) > starts.strengths(model)[1]:
            for x in itertools.chain(*later):
                trial.climb(x)


def _dispersion_in_doubt(model: Model, best: Solution) -> bool:
    """Whether Gamma might explain better what a negative binomial's dispersion does."""
    places = starts.dispersions(model) & (best.x > 0)
    evidence = (best.x**2 * np.abs(np.diag(best.evaluation.hessian)))[places]
    return bool(np.any((evidence < 100) | (model.strength(best.x) == 0)))


def _other_maxima(
    search: _Search, objective: Objective, start: np.ndarray, extent: Extent, guide: Guide
) -> None:
    model = objective.model
    # At Gamma = 0 the shape has no gradient, yet another shape may make leaving pay.
    if model.strength(search.best.x) == 0:
        for other in starts.reshaped(model, search.best.x, extent):
            if np.any(objective(other).gradient[model.indices("scale")] > 0):
                search.climb(other)
    if _dispersion_in_doubt(model, search.best):
        search.climb(starts.undispersed(model, start)[0])
    if model.strength(search.best.x) > starts.strengths(model)[0] or not search.best.converged:
        _search_further(search, objective, start, extent, guide)


def _climb_from(objective: Objective, x: np.ndarray, bounds: Bounds, solver: str) -> np.ndarray:
    climb = SOLVERS[solver]
    return x if climb is None else climb(objective, x, bounds)


def _with_effects(
    objective: Objective,
    glm: np.ndarray,
    bounds: Bounds,
    extent: Extent,
    guide: Guide,
    solver: str,
    nodes: int | None,
) -> Optimum:
    """From the GLM to the mixed model, and from there to any dependence on top."""
    mixed, *others = (
        starts.with_some_excess(objective.model, point)
        for point in rough_mixed_fits(objective, glm, bounds, nodes, guide.subsample)
    )
    x = start = mixed
    ladder = Ladder(objective, nodes)
    if objective.model.covariance.domains():
        x = mixed = starts.with_sign(objective, x)
        found, scales = objective(x), objective.model.indices("scale")
        faint = scales.size and np.all(
            found.gradient < 4 * np.sqrt(np.diag(found.meat)), where=objective.model.marks("scale")
        )
        objective, start = starts.dependent_start(objective, x)
        ladder.objective = objective
        # From afar, MM and Newton both creep towards a Gamma that is nearly 0.
        x = x if faint and objective.rows > FEW_ROWS else approach(objective, start, bounds)
    ladder.refine(x)
    model, threshold = objective.model, decrement_threshold(objective.rows)
    search = _begin(objective, x, bounds, threshold)
    search.slack, search.threshold = search.slack + ladder.change, enough_decrement(objective)
    search.climb(_climb_from(objective, x, bounds, solver))
    for other in others:
        # Larger effects need more nodes, and maxima can be compared only under one rule.
        if ladder.refine(other):
            search.again()
        search.climb(starts.with_sign(objective, other))
    if model.indices("scale", "root").size:
        best = search.best
        # The effects and Gamma can each explain the same dependence, so try each on its own.
        if (
            x is not mixed
            and model.strength(best.x) > 0
            and objective.value_with(ladder.count, mixed) > best.evaluation.value - 2
        ):
            search.climb(mixed)
        with _trials(search, objective, guide, EFFECTS_SUBSAMPLE_GROUPS) as trial:
            trial.climb(starts.mostly_gamma(model, glm, x))
        _other_maxima(search, objective, start, extent, guide)
    while ladder.refine(search.best.x, search.best.evaluation.value):
        search.again()
    found = search.optimum(objective)
    value, error = ladder.final(search.best.x, (top := found.evaluation).value)
    top = top._replace(value=value, loglik=top.loglik + value - top.value)
    return found._replace(evaluation=top, error=error)


def maximize(
    objective: Objective,
    extent: Extent,
    coefficients: np.ndarray,
    guide: Guide,
    solver: str,
    aliased: np.ndarray,
    nodes: int | None,
) -> Optimum:
    """Fit the objective's model from rough `coefficients`, of which the `aliased` stay put."""
    model = objective.model
    bounds, x = model.bounds(extent), starts.independent_point(model, coefficients)
    bounds = bounds.holding(np.pad(aliased, (0, x.size - aliased.size)), x)
    if not np.isfinite(objective(x).value):
        raise InputError(
            f"No start was found with every mean in range under the {model.family.link} link. "
            "Use the family's default link, add an intercept, or check the offset."
        )
    search = _begin(objective, x, bounds, decrement_threshold(objective.rows))
    if not model.covariance.domains() and model.random is None:
        search.climb(_climb_from(objective, x, bounds, solver))
        return search.optimum(objective)
    glm = starts.fit_glm(objective, bounds, x, guide.reach)
    # Dependence can hold a separated coefficient at a finite value, which is then an artefact.
    escapes = search.escapes(glm.evaluation)
    x = starts.with_some_excess(model, glm.x)
    if model.random is not None:
        found = _with_effects(objective, x, bounds, extent, guide, solver, nodes)
    else:
        objective, x = starts.dependent_start(objective, starts.with_sign(objective, x))
        search.fun = objective
        search.climb(_climb_from(objective, x, bounds, solver))
        if model.indices("scale", "root").size and not escapes.size:
            _other_maxima(search, objective, x, extent, guide)
        found = search.optimum(objective)._replace(glm=glm.evaluation)
    return found._replace(converged=False, escapes=escapes) if escapes.size else found
