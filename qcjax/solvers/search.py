"""Finding the best maximum: the usual start, then others only where they can matter."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcjax.covariance.base import Extent
from qcjax.errors import InputError
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.likelihood.objective import Objective
from qcjax.solvers.block import block_ascent
from qcjax.solvers.lbfgs import lbfgs
from qcjax.solvers.newton import NewtonState, Solution, decrement_threshold, newton
from qcjax.solvers.start import (
    dependent_start,
    fit_glm,
    further_starts,
    independent_point,
    reshaped,
)

Climb = Callable[[Objective, np.ndarray, Bounds], np.ndarray]
#: What each solver does before the Newton finish, which also certifies the maximum.
SOLVERS: dict[str, Climb | None] = {"newton": None, "lbfgs": lbfgs, "block": block_ascent}

# Past this share of dependence, tr(Gamma) = 3, the likelihood can have several maxima.
STRONG = 0.6
# Maxima closer than this in loglikelihood count as one.
SAME = 1e-6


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


class _Search:
    """Local searches on one objective, keeping the best."""

    def __init__(
        self, objective: Objective, bounds: Bounds, rough: Evaluation, threshold: float
    ) -> None:
        self.objective, self.bounds, self.threshold = objective, bounds, threshold
        self.found: list[Solution] = []
        sizes = np.abs(np.diag(rough.hessian)[: objective.model.n_coefficients])
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))

    def escapes(self, evaluation: Evaluation) -> np.ndarray:
        """Directions whose information has drained away since the start, as under separation."""
        p, scale = self._scale.size, self._scale
        information = -evaluation.hessian[:p, :p] * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return (vectors * scale[:, None]).T[np.abs(values) < max(1e-11, 100 * self.threshold)]

    @property
    def best(self) -> Solution:
        best = self.found[0]
        for other in self.found[1:]:
            gain = other.evaluation.value - best.evaluation.value
            if gain > SAME or (gain > -SAME and other.converged and not best.converged):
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
        solution = newton(self.objective, x, self.bounds, self.threshold, enough=self._known)
        if self.escapes(solution.evaluation).size:
            solution = solution._replace(converged=False)
        # A further search that runs off or stalls is no rival to a maximum.
        if first or solution.converged:
            self.found.append(solution)

    def rivals(self) -> np.ndarray:
        """The other maxima, one point for each."""
        values, points = [self.best.evaluation.value], []
        for x, evaluation, converged in self.found:
            if converged and np.abs(evaluation.value - np.array(values)).min() > SAME:
                values.append(evaluation.value)
                points.append(x)
        return np.reshape(points, (len(points), self.objective.model.size))

    def optimum(self) -> Optimum:
        (x, evaluation, converged), model = self.best, self.objective.model
        # A factor of Gamma only tends to 0, since 0 is no bound for it.
        if model.indices("root").size and model.strength(x) < 1e-10:
            x = np.where(model.marks("root"), 0, x)
        escapes, count = self.escapes(evaluation), self.objective.evaluations
        return Optimum(model, x, self.bounds, evaluation, converged, escapes, count, self.rivals())


def _leave_zero(search: _Search, extent: Extent) -> None:
    """At Gamma = 0 the shape has no gradient, yet another shape may make leaving pay."""
    objective = search.objective
    scales = objective.model.indices("scale")
    for x in reshaped(objective.model, search.best.x, extent):
        if np.any(objective(x).gradient[scales] > 0):
            search.climb(x)


def local_maximum(objective: Objective, x: np.ndarray, bounds: Bounds, threshold: float) -> Optimum:
    """The maximum near a good start."""
    search = _Search(objective, bounds, objective(x), threshold)
    search.climb(x)
    return search.optimum()


def maximize(
    objective: Objective,
    extent: Extent,
    coefficients: np.ndarray,
    shifts: Callable[[], np.ndarray],
    reach: Callable[[np.ndarray], float],
    solver: str = "newton",
) -> Optimum:
    """Fit the objective's model from rough `coefficients`.

    `shifts` gives changes in the coefficients that move the means by about one residual, and
    `reach` the most that a change moves any linear predictor.
    """
    model = objective.model
    bounds, x = model.bounds(extent), independent_point(model, coefficients)
    rough = objective(x)
    if not np.isfinite(rough.value):
        raise InputError(
            f"No start was found with every mean in range under the {model.family.link} link. "
            "Use the family's default link, add an intercept, or check the offset."
        )
    glm = None
    if model.covariance.domains():
        glm = fit_glm(objective, bounds, x, reach)
        objective, x = dependent_start(objective, glm)
    search = _Search(objective, bounds, rough, decrement_threshold(objective.rows))
    model, climb = objective.model, SOLVERS[solver]
    search.climb(x if climb is None else climb(objective, x, bounds))
    # Dependence can hold a separated coefficient at a finite value, which is then an artefact.
    if glm is not None and (escapes := search.escapes(glm.evaluation)).size:
        return search.optimum()._replace(converged=False, escapes=escapes)
    if model.indices("scale", "root").size:
        if model.strength(search.best.x) == 0:
            _leave_zero(search, extent)
        if model.strength(search.best.x) > STRONG or not search.best.converged:
            first, *later = further_starts(model, x, shifts(), extent)
            for other in first:
                search.climb(other)
            if len(search.rivals()) or not search.best.converged:
                for other in itertools.chain(*later):
                    search.climb(other)
    return search.optimum()
