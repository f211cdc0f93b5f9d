"""What random effects add to a search: a start for their size, and the choice of nodes."""

import dataclasses

import numpy as np

from qcjax.covariance.exchangeable import Independent
from qcjax.families.continuous import Gaussian
from qcjax.likelihood.model import Bounds, Model
from qcjax.likelihood.quadrature import MOST_NODES
from qcjax.solvers.newton import Solution, newton
from qcjax.solvers.objective import Objective
from qcjax.solvers.start import without_dependence

#: The loglikelihood is promised to within this.
ACCURACY = 0.01
#: With fewer, the nodes cannot give the spread of a group's score, and so no Hessian.
FEWEST_NODES = 3
_LADDER = (3, 5, 7, 9, 11, 15, 21, 31, 45, 65, 101, 141, 201)
# Up to this many rows, more nodes cost less than choosing among them would.
FEW_ROWS = 20_000


def enough_decrement(objective: Objective) -> float:
    """The last step is taken unseen, so it need only be too short to change the Hessian."""
    return min(1e-9 * objective.groups**1.5, 1e-2)


def _effects_start(objective: Objective, x: np.ndarray) -> np.ndarray:
    """From the GLM at `x`. A group's squared score exceeds its information I by (I sd)^2."""
    model = objective.model
    assert model.random is not None
    p, (rows, columns) = model.n_coefficients, model.random.places()
    curvatures = np.diag(objective.with_model(model.with_nodes(2))(x).hessian) / objective.groups
    information = np.abs(curvatures[:p]).mean()
    variances = np.maximum(curvatures[p : model.family_index] / information, 0.2) / information
    if model.family.link not in ("identity", "inverse"):
        variances = np.log1p(variances) if model.family.link == "log" else np.minimum(variances, 4)
    x = x.copy()
    x[p : model.family_index] = np.where(rows == columns, np.sqrt(variances), 0)
    return x


def _first_nodes(objective: Objective, fixed: int | None, rough: bool = False) -> int:
    model = objective.model
    assert model.random is not None
    plain = not model.covariance.domains()
    # The effects of a linear model have a normal posterior, for which the fewest nodes are exact.
    linear = plain and type(model.family) is Gaussian and model.family.link == "identity"
    counts = (7, 5, 5) if rough and plain else (15, 7, 5)
    usual = 0 if linear or objective.rows > FEW_ROWS else counts[len(model.random.names) - 1]
    return max(fixed or usual, FEWEST_NODES)


def approach(objective: Objective, x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Climb as near to the maximum as a rough rule can tell, which is less near in more groups."""
    near = 2 + objective.groups / 500
    return newton(objective, x, bounds, 0, 12, lambda _, now: now.decrement < near, slack=1.0).x


def rough_mixed_fit(
    objective: Objective, glm: np.ndarray, bounds: Bounds, nodes: int | None
) -> np.ndarray:
    """From the GLM to near the best point with Gamma = 0."""
    model = objective.model.with_nodes(_first_nodes(objective, nodes, rough=True))
    if objective.rows > FEW_ROWS:
        # A second kernel is worth compiling, as it runs several times as fast.
        model = dataclasses.replace(model, covariance=Independent(), weights=np.ones(0), ridge=None)
    plain, own = objective.with_model(model), slice(model.size)
    x = _effects_start(plain, glm[own])
    x = approach(plain, x, without_dependence(model, Bounds(*(side[own] for side in bounds)), x))
    objective.evaluations = plain.evaluations
    return np.r_[x, glm[model.size :]]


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
