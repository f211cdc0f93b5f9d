"""Local searches from several starts, of which the best maximum is kept (multistart).

Nothing here knows which starts a model needs. `with_gamma.py` and `with_effects.py` supply those.
"""

import abc
import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from jaxtyping import Float

from qcjax.covariance.base import Extent
from qcjax.covariance.unstructured import Unstructured
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.matrices import restricted
from qcjax.solvers.block import block_ascent
from qcjax.solvers.lbfgs import lbfgs
from qcjax.solvers.newton import NewtonState, Point, Solution, newton
from qcjax.solvers.objective import Objective
from qcjax.solvers.principal_axes import Axes, RotatedPoint, newton_in_axes
from qcjax.solvers.start import effect_entries

Ascent = Callable[[Objective, Point, Bounds], Point]
#: What each solver does first. Newton's method always finishes, and so confirms the maximum.
SOLVERS: dict[str, Ascent | None] = {"newton": None, "lbfgs": lbfgs, "block": block_ascent}
#: Maxima whose loglikelihoods differ by less than this count as one.
SAME_MAXIMUM = 1e-6
# A search on a subsample keeps c above this, unless the best maximum so far has a smaller c.
_LEAST_C_ON_SUBSAMPLE = 0.02


class Optimum(NamedTuple):
    """The best maximum that a search found."""

    model: Model
    x: Point
    bounds: Bounds
    evaluation: Evaluation
    converged: bool
    #: Directions in which the coefficients run off to infinity. There are none without separation.
    separating: Float[np.ndarray, "directions terms"]
    evaluations: int
    #: The lower maxima that the search came across.
    other_maxima: Float[np.ndarray, "maxima coordinates"]
    #: The independence fit from which the search began, for a model with Gamma and no effects.
    glm: Evaluation | None = None
    #: With random effects, how far quadrature may have put the value from the exact one.
    error: float = 0.0
    #: The nodes for each effect that gave the value. They may be more than the search used.
    nodes: int | None = None
    #: With many effects, whether the importance weights degenerated, and so were not used.
    approximate: bool = False


class Counted(Protocol):
    """An objective of any kind, as the result of a search describes it."""

    @property
    def model(self) -> Model: ...

    @property
    def evaluations(self) -> int: ...


class SearchData(abc.ABC):
    """What a search may ask about the data, besides the value of the objective."""

    @abc.abstractmethod
    def largest_move(self, step: Float[np.ndarray, "coefficients"]) -> float:
        """The most that this change in the coefficients moves any row's linear predictor."""

    @abc.abstractmethod
    def residual_shifts(self) -> Float[np.ndarray, "traits coefficients"]:
        """For each response, the change in coefficients that raises its means by one residual."""

    @abc.abstractmethod
    def subsample(self, model: Model, groups: int, outliers: bool = False) -> Objective | None:
        """The objective on about this many of the groups; None unless there are many more.

        With `outliers`, the groups that fit worst are sure to be among them.
        """


class Problem(NamedTuple):
    """What is to be maximized, and how the user asked for it to be done."""

    objective: Objective
    bounds: Bounds
    extent: Extent
    data: SearchData
    #: A key of `SOLVERS`.
    solver: str
    #: The user's number of quadrature nodes, or None to choose it.
    nodes: int | None

    def before_newton(self, x: Point) -> Point:
        """The point at which the chosen solver, started at `x`, hands over to Newton's method."""
        ascent = SOLVERS[self.solver]
        return x if ascent is None else ascent(self.objective, x, self.bounds)


class IndependenceFit(NamedTuple):
    """The GLM, from which the search for any model of dependence begins."""

    x: Point
    evaluation: Evaluation
    is_separated: bool
    #: Each coefficient's information before the GLM was fitted; see `Multistart`.
    initial_information: Float[np.ndarray, "terms"] | None


class Multistart:
    """Newton searches of one function from several starts, and the maxima that they found.

    `initial_information` is each coefficient's information at the first start. Separation shows
    as the loss of nearly all of it. With None there is no such test, for a model in which large
    random effects could take as much. `threshold` and `slack` are as in `BoundedNewton`.
    """

    def __init__(
        self,
        fun: Callable[..., Evaluation],
        bounds: Bounds,
        initial_information: Float[np.ndarray, "terms"] | None,
        threshold: float,
        model: Model,
    ) -> None:
        self.fun = fun
        self.bounds = bounds
        self.initial_information = initial_information
        self.threshold = threshold
        self.model = model
        self.slack = model.slack
        # Under separation the information falls with the Newton decrement, so a search that stops
        # sooner leaves more of it.
        self._negligible_information = max(1e-11, 100 * threshold)
        self.found: list[Solution] = []

    @staticmethod
    def at(objective: Objective, x: Point, bounds: Bounds, threshold: float) -> "Multistart":
        """One that measures the initial information at `x`. It has not yet searched."""
        information = np.abs(np.diag(objective(x).hessian)[: objective.model.n_coefficients])
        return Multistart(objective, bounds, information, threshold, objective.model)

    def separating(self, evaluation: Evaluation) -> Float[np.ndarray, "directions terms"]:
        """The directions of the coefficients that have lost their information since the start."""
        if (initial := self.initial_information) is None:
            return np.zeros((0, self.model.n_coefficients))
        scale = 1 / np.sqrt(np.where(initial > 0, initial, 1))
        information = self.model.coefficient_information(np.nan_to_num(evaluation.hessian))
        information = information * np.outer(scale, scale)
        free = (self.bounds.lower < self.bounds.upper)[: initial.size]
        values, vectors = np.linalg.eigh(restricted(np.nan_to_num(information), free))
        return (vectors * scale[:, None]).T[np.abs(values) < self._negligible_information]

    @property
    def best(self) -> Solution:
        """The highest maximum so far. Of equal ones, it is the first that converged."""
        best = self.found[0]
        for other in self.found[1:]:
            gain = other.evaluation.value - best.evaluation.value
            wins_a_tie = gain > -SAME_MAXIMUM and other.converged and not best.converged
            if gain > SAME_MAXIMUM or wins_a_tie:
                best = other
        return best

    def other_maxima(self) -> Float[np.ndarray, "maxima coordinates"]:
        """One point for each distinct maximum besides the best."""
        values, points = [self.best.evaluation.value], []
        for x, evaluation, converged in self.found:
            if converged and np.abs(evaluation.value - np.array(values)).min() > SAME_MAXIMUM:
                values.append(evaluation.value)
                points.append(x)
        return np.reshape(points, (len(points), self.best.x.size))

    def _nears_known_maximum(self, state: NewtonState) -> bool:
        """Whether the next step would land well within a standard error of a known maximum."""
        for solution in self.found:
            gap, top = state.target - solution.x, solution.evaluation
            near = abs(gap @ top.hessian @ gap) + abs(top.gradient @ gap) < 0.05
            if solution.converged and near and state.evaluation.value <= top.value:
                return True
        return False

    def search_from(self, x: Point, near_a_maximum: bool = False) -> None:
        """Run Newton's method from `x`, and record the maximum if it is a new one.

        If `x` is known to be `near_a_maximum`, the Newton decrement predicts the remaining gain
        well, and the search is abandoned as soon as that is far too little to beat the best.
        """

        def stop_early(_: Point, state: NewtonState) -> bool:
            # A long search under quadrature is judged in the same way. A rule that suits the best
            # maximum may be too coarse for the search ever to converge on a far worse one.
            drags_on = self.slack and self.found and state.iter_num > 10
            if (near_a_maximum or drags_on) and self.best.converged:
                highest_hope = state.evaluation.value + 3 * state.decrement
                if highest_hope < self.best.evaluation.value:
                    return True
            return self._nears_known_maximum(state)

        x = np.clip(x, *self.bounds)
        solution = newton(
            self.fun, x, self.bounds, self.threshold, stop_early=stop_early, slack=self.slack
        )
        self._record(solution)

    def _record(self, solution: Solution) -> None:
        if self.separating(solution.evaluation).size:
            solution = solution._replace(converged=False)
        # The first result is kept in any case, so that there is something to report. A later
        # search that diverged or stalled must not displace a true maximum.
        if solution.converged or not self.found:
            self.found.append(solution)

    def search_more_widely(self, starts: Iterable[Point]) -> None:
        """Try the starts again by another method, if there is one. Here there is none."""

    def repeat(self) -> None:
        """Find each maximum again, after a change of quadrature rule has moved it a little."""
        points = [self.best.x, *self.other_maxima()]
        self.found = []
        for point in points:
            self.search_from(point)

    def _try_no_excess_zeros(self, model: Model) -> None:
        """Fit without excess zeros where they hardly matter, and keep that fit if it is as good.

        A probability of 0 is a logit of minus infinity, which a search approaches and never
        reaches.
        """
        original_bounds = self.bounds
        for places in model.zero_places():
            best, intercept = self.best, places[0]
            if -best.evaluation.hessian[intercept, intercept] < 0.05:
                found_before, bounds_before = self.found, self.bounds
                x = model.without_excess(best.x, places)
                self.found = []
                self.bounds = self.bounds.holding(np.isin(np.arange(x.size), places), x)
                self.search_from(x)
                as_good = best.evaluation.value - SAME_MAXIMUM - self.slack / 200
                if not self.best.evaluation.value > as_good:
                    self.found, self.bounds = found_before, bounds_before
        self.bounds = original_bounds

    def finish(self, objective: Counted) -> Optimum:
        """The best maximum, with parameters that only tend to a boundary put exactly on it."""
        model = objective.model
        self._try_no_excess_zeros(model)
        x, evaluation, converged = self.best
        # The Cholesky factors of the effects and of Gamma have no bound at 0 for a step to land on.
        negligible = x * x * np.abs(np.diag(evaluation.hessian)) < 1e-7
        x = np.where(effect_entries(model) & negligible, 0, x)
        if model.indices("root").size and model.strength(x) < 1e-10:
            x = np.where(model.marks("root"), 0, x)
        return Optimum(
            model=model,
            x=x,
            bounds=self.bounds,
            evaluation=evaluation,
            converged=converged,
            separating=self.separating(evaluation),
            evaluations=objective.evaluations,
            other_maxima=self.other_maxima(),
        )


class RotatingMultistart(Multistart):
    """A `Multistart` for an objective that `rotates`, whose searches run in Gamma's principal axes.

    What it has `found` is in the ordinary coordinates all the same. `groups` is the number of
    groups in the objective, and the other arguments are those of `Multistart`.
    """

    def __init__(self, groups: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.groups = groups
        self._rotated: list[tuple[Solution, Axes]] = []

    def _leads_to_known_maximum(self, target: RotatedPoint, state: NewtonState) -> bool:
        """Whether the next step would land within a standard error of a known maximum.

        Each is compared in its own axes, since many factors give nearly the same singular Gamma.
        """
        for (x, top, _), axes in self._rotated:
            gap = target.in_axes(self.model, axes) - x
            near = abs(gap @ top.hessian @ gap) + abs(top.gradient @ gap) < 1
            if near and state.evaluation.value <= top.value:
                return True
        return False

    def search_from(self, x: Point, near_a_maximum: bool = False) -> None:
        def stop_early(target: RotatedPoint, state: NewtonState) -> bool:
            if not self.found:
                return False
            highest_hope = state.evaluation.value + 3 * state.decrement
            if near_a_maximum and self.best.converged and highest_hope < self.best.evaluation.value:
                return True
            return self._leads_to_known_maximum(target, state)

        if not self.found:
            self._rotated = []
        x, model = np.clip(x, *self.bounds), self.model
        solution, axes = newton_in_axes(
            self.fun, model, x, self.bounds, self.threshold, self.groups, stop_early
        )
        if self.found and not solution.converged:
            return
        x = RotatedPoint(solution.x, axes).usual(model)
        self._record(Solution(x, self.fun(x), solution.converged))
        if self.found[-1].x is x and self.found[-1].converged:
            self._rotated.append((solution, axes))

    def _nears_known_maximum(self, state: NewtonState) -> bool:
        target = RotatedPoint.of(self.model, state.target)
        return super()._nears_known_maximum(state) or self._leads_to_known_maximum(target, state)

    def search_more_widely(self, starts: Iterable[Point]) -> None:
        """Try the starts again with undamped steps in the Cholesky factor, if maxima may abound.

        They may if several were met. They also may if Gamma has rank 1 and c is within five
        standard errors of 0. At c = 0 each subject's density is then 0 on a surface, and every cell
        between those has its own maximum. Long steps in other coordinates cross into other cells.
        """
        (x, top, converged), c = self.best, self.model.c_index
        sizes = np.linalg.eigvalsh(cast(Unstructured, self.model.at(x).covariance).gamma)
        near_cells = sizes[-1] > 0.95 * sizes.sum() and x[c] ** 2 * abs(top.hessian[c, c]) < 25
        if near_cells or len(self.other_maxima()) or not converged:
            for start in starts:
                super().search_from(start)


def multistart_of(objective: Objective, *arguments: Any) -> Multistart:
    """The kind of `Multistart` that suits this objective, made from these arguments."""
    if objective.rotates:
        return RotatingMultistart(objective.groups, *arguments)
    return Multistart(*arguments)


def local_maximum(objective: Objective, x: Point, bounds: Bounds, threshold: float) -> Optimum:
    """The maximum that Newton's method reaches from the good start `x`. No other is tried."""
    search = Multistart.at(objective, x, bounds, threshold)
    search.search_from(x)
    return search.finish(objective)


def _on_subsample(search: Multistart, subsample: Objective, share: float) -> Multistart:
    """A search of a subsample with this `share` of the rows, begun at the best maximum so far."""
    anchor = search.best.x
    assert search.initial_information is not None
    information = search.initial_information * share
    # Near c = 0 the loglikelihood of each group with small residuals has a deep valley, which
    # Newton's method leaves only slowly. So c is kept away from 0. A maximum beyond that bound
    # shows as one on the bound, and the search of the whole table then follows it further.
    lower, c = search.bounds.lower.copy(), subsample.model.c_index
    lower[c] = max(lower[c], min(_LEAST_C_ON_SUBSAMPLE, anchor[c] / 2))
    # The subsample may hardly hold some level of a factor. A weak ridge penalty towards the whole
    # table's estimate keeps such a coefficient finite.
    ridge = np.pad(1e-3 * information, (0, anchor.size - information.size))

    def penalized(x: Point, axes: Axes | None = None) -> Evaluation:
        found, gap = subsample(x, axes), x - anchor
        return found._replace(
            value=found.value - ridge @ gap**2 / 2,
            gradient=found.gradient - ridge * gap,
            hessian=found.hessian - np.diag(ridge),
        )

    bounds = search.bounds._replace(lower=lower)
    trial = multistart_of(subsample, penalized, bounds, information, 1e-7, search.model)
    trial.slack = search.slack
    trial.threshold = max(trial.threshold, search.slack / 4)
    trial.search_from(anchor)
    return trial


@contextlib.contextmanager
def trial_search(search: Multistart, problem: Problem, groups: int) -> Iterator[Multistart]:
    """A search in which to try further starts cheaply.

    For a small table it is `search` itself. For a large one it runs on a subsample of this many
    groups, and on leaving the block, `search` follows up each new maximum on the whole table.
    """
    objective = problem.objective
    subsample = problem.data.subsample(objective.model, groups)
    if subsample is None:
        yield search
        return
    trial = _on_subsample(search, subsample, subsample.rows / objective.rows)
    yield trial
    already_known = trial.found[0].x
    for x in (trial.best.x, *trial.other_maxima()):
        if not np.array_equal(x, already_known):
            search.search_from(x, near_a_maximum=True)
