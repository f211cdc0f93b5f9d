"""Finding the best maximum: the usual start, then others only where they can matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qcjax.covariance.base import Extent
from qcjax.errors import InputError
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.likelihood.objective import Objective
from qcjax.solvers.block import block_ascent
from qcjax.solvers.lbfgs import lbfgs
from qcjax.solvers.newton import NewtonState, Solution, curvature_scale, newton
from qcjax.solvers.start import dependent_start, fit_glm, independent_point

Climb = Callable[[Objective, np.ndarray, Bounds], np.ndarray]
#: What each solver does before the Newton finish, which also certifies the maximum.
SOLVERS: dict[str, Climb | None] = {"newton": None, "lbfgs": lbfgs, "block": block_ascent}

# Past this share of dependence, tr(Gamma) = 3, the likelihood can have several maxima.
STRONG = 0.6
# Maxima closer than this in loglikelihood count as one.
_SAME = 1e-6


class Optimum(NamedTuple):
    model: Model
    x: np.ndarray
    bounds: Bounds
    evaluation: Evaluation
    converged: bool
    #: Directions in which the coefficients run off to infinity, (directions, coefficients).
    escapes: np.ndarray
    evaluations: int
    #: How many distinct maxima the search came across.
    maxima: int


def threshold(objective: Objective) -> float:
    """The Newton decrement that leaves about 1e-8 in a well-scaled parameter."""
    return 1e-16 * max(objective.rows, 1_000)


class _Search:
    """Local searches on one objective, keeping the best."""

    def __init__(self, objective: Objective, bounds: Bounds, rough: Evaluation) -> None:
        self.objective, self.bounds = objective, bounds
        self.found: list[Solution] = []
        self._scale = curvature_scale(rough)[: objective.model.n_coefficients]

    def escapes(self, evaluation: Evaluation) -> np.ndarray:
        """Directions whose information has drained away since the start, as under separation."""
        p, scale = self._scale.size, self._scale
        information = -evaluation.hessian[:p, :p] * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return (vectors * scale[:, None]).T[np.abs(values) < 1e-11]

    @property
    def best(self) -> Solution:
        best = self.found[0]
        for other in self.found[1:]:
            gain = other.evaluation.value - best.evaluation.value
            if gain > _SAME or (gain > -_SAME and other.converged and not best.converged):
                best = other
        return best

    def _known(self, x: np.ndarray, state: NewtonState) -> bool:
        """Whether a search is about to reach a maximum that is already in hand."""
        for solution in self.found:
            gap, top = state.target - solution.x, solution.evaluation
            near = abs(gap @ top.hessian @ gap) + abs(top.gradient @ gap) < 0.05
            if solution.converged and near and state.evaluation.value <= top.value:
                return True
        return False

    def climb(self, x: np.ndarray) -> None:
        first = not self.found
        solution = newton(
            self.objective, x, self.bounds, threshold(self.objective), abandon=self._known
        )
        if self.escapes(solution.evaluation).size:
            solution = solution._replace(converged=False)
        # A further search that runs off or stalls is no rival to a maximum.
        if first or solution.converged:
            self.found.append(solution)

    def maxima(self) -> int:
        values = np.sort([item.evaluation.value for item in self.found if item.converged])
        return 1 + int(np.sum(np.diff(values) > _SAME))


def _reshaped(model: Model, x: np.ndarray, extent: Extent) -> Iterator[np.ndarray]:
    """`x` with each of the covariance's starting shapes, at the same scale."""
    starts, scales = model.covariance.starts(extent), model.indices("scale")
    for covariance in starts if len(starts) > 1 else []:
        other = np.concatenate([x[: model.c_index + 1], covariance.coordinates()])
        other[scales] = x[scales]
        yield other


def _leave_zero(search: _Search, extent: Extent) -> None:
    """At Gamma = 0 the shape has no gradient, yet another shape may make leaving pay."""
    objective = search.objective
    scales = objective.model.indices("scale")
    for x in _reshaped(objective.model, search.best.x, extent):
        if np.any(objective(x).gradient[scales] > 0):
            search.climb(x)


def _other_starts(
    search: _Search, start: np.ndarray, shifts: np.ndarray, extent: Extent
) -> Iterator[np.ndarray]:
    """Starts for strong dependence. None depends on the order of rows or the covariates' units."""
    model = search.objective.model

    def moved(x: np.ndarray, changes: np.ndarray) -> Iterator[np.ndarray]:
        for change in np.pad(changes, [(0, 0), (0, x.size - changes.shape[1])]):
            yield model.with_strength(x + change, 0.8)
            yield model.with_strength(x - change, 0.8)

    # A large Gamma splits the density in two, and the base mean can sit on either side.
    yield from moved(start, shifts / 2)
    if search.maxima() > 1 or not search.best.converged:
        yield from moved(start, shifts)
        yield from moved(start, shifts / 6)
        yield from _reshaped(model, model.with_strength(start, 0.8), extent)


def maximize(
    objective: Objective,
    extent: Extent,
    coefficients: np.ndarray,
    shifts: Callable[[], np.ndarray],
    solver: str = "newton",
) -> Optimum:
    """Fit the objective's model from rough `coefficients`.

    `shifts` gives changes in the coefficients that move the means by about one residual.
    """
    model = objective.model
    bounds, x = model.bounds(extent), independent_point(model, coefficients)
    rough = objective(x)
    if not np.isfinite(rough.value):
        raise InputError(
            f"No start was found with every mean in range under the {model.family.link} link. "
            "Use the family's default link, add an intercept, or check the offset."
        )
    if model.covariance.domains():
        objective, x = dependent_start(objective, fit_glm(objective, bounds, x))
    search, climb = _Search(objective, bounds, rough), SOLVERS[solver]
    model = objective.model
    search.climb(x if climb is None else climb(objective, x, bounds))
    if model.indices("scale", "root").size:
        if model.strength(search.best.x) == 0:
            _leave_zero(search, extent)
        if model.strength(search.best.x) > STRONG or not search.best.converged:
            for other in _other_starts(search, x, shifts(), extent):
                search.climb(other)
    x, evaluation, converged = search.best
    escapes, count = search.escapes(evaluation), objective.evaluations
    return Optimum(model, x, bounds, evaluation, converged, escapes, count, search.maxima())
