"""What random effects add to a search: a start for their size, and the choice of nodes."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from qcjax.covariance.exchangeable import Independent
from qcjax.distribution.quadrature import MOST_NODES
from qcjax.likelihood.model import Bounds, Model
from qcjax.schedules import EFFECTS_SUBSAMPLE_GROUPS, EFFECTS_SUBSAMPLE_ROWS, FEW_ROWS
from qcjax.solvers.effect_scales import scale_starts
from qcjax.solvers.newton import NewtonState, Solution, newton
from qcjax.solvers.objective import Objective
from qcjax.solvers.start import with_some_excess, without_dependence

#: The loglikelihood is promised to within this.
ACCURACY = 0.01
#: With fewer, the nodes cannot give the spread of a group's score, and so no Hessian.
FEWEST_NODES = 3
_LADDER = (3, 5, 7, 9, 11, 15, 21, 31, 45, 65, 101, 141, 201)


def enough_decrement(objective: Objective) -> float:
    """The last step is taken unseen, so it need only be too short to change the Hessian."""
    return min(1e-9 * objective.groups**1.5, 1e-2)


def _effects_start(objective: Objective, x: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """From the GLM at `x`, a start for the effects, and the range in which their SDs could lie.

    A group's squared score exceeds its information I by (I sd)^2, which gives the start.
    """
    model = objective.model
    assert model.random is not None
    p, (rows, columns) = model.n_coefficients, model.random.places()
    curvatures = np.diag(objective.with_model(model.with_nodes(2))(x).hessian) / objective.groups
    information = np.abs(curvatures[:p]).mean()
    variances = np.maximum(curvatures[p : model.family_index] / information, 0.2) / information
    # An SD far exceeds the residuals' if it must undo a covariate that hardly varies in a group.
    largest = 1_000 * np.sqrt(objective.rows / objective.groups / information)
    if model.family.link not in ("identity", "inverse"):
        largest = 20
        variances = np.log1p(variances) if model.family.link == "log" else np.minimum(variances, 4)
    x = x.copy()
    x[p : model.family_index] = np.where(rows == columns, np.sqrt(variances), 0)
    return x, (min(0.3 / np.sqrt(information), largest / 50), largest)


def _is_linear(model: Model) -> bool:
    """The effects of a linear model have a normal posterior, for which any rule is exact."""
    plain = not model.covariance.domains()
    return plain and model.family.has_normal_posterior()


def _usual_nodes(model: Model, rough: bool = False) -> int:
    assert model.random is not None
    counts = (7, 5, 5) if rough and not model.covariance.domains() else (15, 7, 5)
    return FEWEST_NODES if _is_linear(model) else counts[len(model.random.names) - 1]


def _first_nodes(objective: Objective, fixed: int | None, rough: bool = False) -> int:
    usual = FEWEST_NODES if objective.rows > FEW_ROWS else _usual_nodes(objective.model, rough)
    return max(fixed or usual, FEWEST_NODES)


def approach(objective: Objective, x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Climb as near to the maximum as a rough rule can tell, which is less near in more groups."""
    near = 2 + objective.groups / 500
    return newton(objective, x, bounds, 0, 12, lambda _, now: now.decrement < near, slack=1.0).x


def _distinct_maxima(
    objective: Objective, starts: Iterable[np.ndarray], bounds: Bounds
) -> list[Solution]:
    """The rough maximum near each start, unless an earlier start led there too."""
    found: list[Solution] = []
    # In squared standard errors. A rough rule places a maximum less well among more groups.
    near = 0.5 + objective.groups / 150

    def known(x: np.ndarray) -> bool:
        gaps = [(_signed_like(objective.model, x, one.x) - one.x, one) for one in found]
        return any(abs(gap @ one.evaluation.hessian @ gap) < near for gap, one in gaps)

    def enough(_: np.ndarray, state: NewtonState) -> bool:
        return state.decrement < near / 8 or known(state.target)

    for start in starts:
        solution = newton(objective, start, bounds, 0, 20, enough, slack=1.0)
        if np.isfinite(solution.evaluation.value) and not known(solution.x):
            found.append(solution)
    return found


def _signed_like(model: Model, x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The same model as `x`, nearest to `other`. A column of the effects' factor has no sign."""
    effects, x = model.effects_at(x), x.copy()
    signs = np.where(np.sum(effects.factor * model.effects_at(other).factor, axis=0) < 0, -1, 1)
    x[model.n_coefficients : model.family_index] *= signs[effects.places()[1]]
    return x


def _rivals(
    objective: Objective,
    x: np.ndarray,
    glm: np.ndarray,
    bounds: Bounds,
    sds: tuple[float, float],
    margin: float,
) -> list[np.ndarray]:
    """The maxima besides the one near `x`, except those more than `margin` below it."""
    model = objective.model
    coarse = objective.with_model(model.with_nodes(FEWEST_NODES))
    starts = [with_some_excess(model, start) for start in scale_starts(coarse, glm, bounds, sds)]
    found = _distinct_maxima(coarse, [x, *starts], bounds)
    if len(found) > 1:
        # The error of so few nodes can itself make a peak.
        finer = objective.with_model(model.with_nodes(_usual_nodes(model)))
        found = _distinct_maxima(finer, [one.x for one in found], bounds)
    return [one.x for one in found[1:] if one.evaluation.value > found[0].evaluation.value - margin]


def rough_mixed_fits(
    objective: Objective,
    glm: np.ndarray,
    bounds: Bounds,
    nodes: int | None,
    subsample: Callable[[Model, int, bool], Objective | None],
) -> list[np.ndarray]:
    """From the GLM to near each maximum with Gamma = 0 that could be the best, the best first."""
    model = objective.model.with_nodes(_first_nodes(objective, nodes, rough=True))
    if objective.rows > FEW_ROWS:
        # A second kernel is worth compiling, as it runs several times as fast.
        model = dataclasses.replace(model, covariance=Independent(), weights=np.ones(0), ridge=None)
    plain, own = objective.with_model(model), slice(model.size)
    x, sds = _effects_start(plain, glm[own])
    bounds = without_dependence(model, Bounds(*(side[own] for side in bounds)), x)
    points = [approach(plain, x, bounds)]

    groups = max(EFFECTS_SUBSAMPLE_GROUPS, EFFECTS_SUBSAMPLE_ROWS * plain.groups // plain.rows)
    part = subsample(model, groups, True)
    # A rival is followed up unless it is further behind than the rule's or the sample's error.
    margin = 5 + (plain.groups / 50 if part is None else 3 * np.sqrt(part.groups))
    rivals = _rivals(part or plain, points[0], glm[own], bounds, sds, margin)
    points += [approach(plain, rival, bounds) for rival in rivals]
    if len(points) > 1:
        points.sort(key=lambda point: -np.nan_to_num(plain(point).value, nan=-np.inf))
    objective.evaluations = plain.evaluations
    return [np.r_[point, glm[model.size :]] for point in points]


def snapped(model: Model, solution: Solution) -> np.ndarray:
    """The solution, with 0 for each entry of the effects' factor that only tends to it."""
    x, place = solution.x, np.arange(solution.x.size)
    entries = (place >= model.n_coefficients) & (place < model.family_index)
    return np.where(entries & (x * x * np.abs(np.diag(solution.evaluation.hessian)) < 1e-7), 0, x)


@dataclasses.dataclass
class Ladder:
    """Moves an objective to more nodes, until more change little."""

    objective: Objective
    #: The user's count, which is kept.
    fixed: int | None
    #: The present rule's error, at the latest check.
    change: float = 0.0

    def __post_init__(self) -> None:
        assert self.objective.model.random is not None
        self._values: dict[bytes, dict[int, float]] = {}
        self.effects = len(self.objective.model.random.names)
        self.rungs = [count for count in _LADDER if count <= MOST_NODES[self.effects]]
        self._use(_first_nodes(self.objective, self.fixed))

    def _use(self, count: int) -> None:
        self.count = count
        self.objective.use_nodes(self.count)

    def _other(self, count: int) -> int:
        """The next rule; at the top, the one before."""
        return next((more for more in self.rungs if more > count + 1), self.rungs[-2])

    def _settled(self, x: np.ndarray, count: int, tolerance: float) -> tuple[int, float, float]:
        """The first rule from `count` that the next confirms; that one's value; and the change."""
        values = self._values.setdefault(x.tobytes(), {})
        if _is_linear(self.objective.model):
            if count not in values:
                values[count] = self.objective.value_with(count, x)
            return count, values[count], 0.0
        while True:
            for nodes in (count, more := self._other(count)):
                if nodes not in values:
                    values[nodes] = self.objective.value_with(nodes, x)
            change = abs(values[more] - values[count])
            if not (change > tolerance and more > count and np.isfinite(change)):
                return count, values[max(more, count)], change
            count = more

    def refine(self, x: np.ndarray, value: float | None = None) -> bool:
        """Take a rule that places the maximum well, and say whether it is a new one.

        `value` is the present rule's at `x`, if it is known.
        """
        if value is not None:
            self._values.setdefault(x.tobytes(), {})[self.count] = value
        # The error grows with the groups, but its slope, in standard errors, only as their root.
        tolerance = max(ACCURACY / 2, np.sqrt(self.objective.groups) / 2_000)
        first, (count, _, self.change) = (
            self.count,
            self._settled(x, self.count if self.fixed else max(self.count, 5), tolerance),
        )
        if self.fixed is not None:
            self.change = abs(
                self._settled(x, first, tolerance)[1] - self._values[x.tobytes()][first]
            )
        elif count != first:
            self._use(count)
        return self.count != first

    def final(self, x: np.ndarray, value: float) -> tuple[float, float]:
        """The value to report at the maximum, and how far it may be off."""
        count, finest, change = self._settled(x, self.count, ACCURACY / 2)
        # Where convergence is slow, two rules can agree by chance.
        if count >= 15 and self._other(count) > count:
            _, finest, change = self._settled(x, self._other(count), ACCURACY / 2)
        return (finest, change) if self.fixed is None else (value, max(abs(finest - value), change))
