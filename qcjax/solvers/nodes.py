"""Choosing the number of nodes for the adaptive Gauss-Hermite quadrature of random effects.

A *rule* is a number of nodes for each effect. Its error is estimated by how much the loglikelihood
changes under the next finer rule.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from qcjax.distribution.quadrature import MOST_NODES
from qcjax.likelihood.model import Model
from qcjax.schedules import FEW_ROWS
from qcjax.solvers.newton import Point
from qcjax.solvers.objective import Objective

#: A fit warns unless its loglikelihood is accurate to within this.
ACCURACY = 0.01
#: With fewer nodes, a rule cannot give the posterior variance of a group's score, which the
#: Hessian needs.
FEWEST_NODES = 3
_NODE_COUNTS = (3, 5, 7, 9, 11, 15, 21, 31, 45, 65, 101, 141, 201)


def _is_linear(model: Model) -> bool:
    """Whether it is a linear mixed model. Its posterior is normal, so every rule is exact."""
    return not model.covariance.domains() and model.family.has_normal_posterior()


def usual_nodes(model: Model, rough: bool = False) -> int:
    """The rule that suffices for most data; or, if `rough`, for most starting values."""
    assert model.random is not None
    if _is_linear(model):
        return FEWEST_NODES
    for_one_two_or_three = (7, 5, 5) if rough and not model.covariance.domains() else (15, 7, 5)
    return for_one_two_or_three[len(model.random.names) - 1]


def first_nodes(objective: Objective, fixed: int | None, rough: bool = False) -> int:
    """The rule with which a search begins. `fixed` is the user's choice, if they made one."""
    usual = FEWEST_NODES if objective.rows > FEW_ROWS else usual_nodes(objective.model, rough)
    return max(fixed or usual, FEWEST_NODES)


class _Checked(NamedTuple):
    """A rule that has been compared with another at one point."""

    nodes: int
    #: The objective under the finer of the two.
    value: float
    #: How far the two differ.
    error: float


@dataclasses.dataclass
class NodeChoice:
    """Gives an objective more nodes, in place, until still more would change it little."""

    objective: Objective
    #: The user's number of nodes. It is never changed, but its error is still estimated.
    fixed: int | None
    #: The present rule's error, at the point where it was last checked.
    error: float = 0.0

    def __post_init__(self) -> None:
        assert self.objective.model.random is not None
        most = MOST_NODES[len(self.objective.model.random.names)]
        self._counts = [count for count in _NODE_COUNTS if count <= most]
        # The values computed so far, by point and rule.
        self._values: dict[tuple[bytes, int], float] = {}
        self._use(first_nodes(self.objective, self.fixed))

    def _use(self, count: int) -> None:
        self.count = count
        self.objective.use_nodes(count)

    def _value(self, x: Point, count: int) -> float:
        key = x.tobytes(), count
        if key not in self._values:
            self._values[key] = self.objective.value_with(count, x)
        return self._values[key]

    def _compared_with(self, count: int) -> int:
        """The next finer rule. The finest has none, and is compared with the one before it."""
        return next((more for more in self._counts if more > count + 1), self._counts[-2])

    def _first_sufficient(self, x: Point, count: int, tolerance: float) -> _Checked:
        """The first rule from `count` on whose error is within `tolerance`, or else the finest."""
        if _is_linear(self.objective.model):
            return _Checked(count, self._value(x, count), 0.0)
        while True:
            other = self._compared_with(count)
            error = abs(self._value(x, count) - self._value(x, other))
            if not (error > tolerance and other > count and np.isfinite(error)):
                return _Checked(count, self._value(x, max(other, count)), error)
            count = other

    def refine(self, x: Point, value: float | None = None) -> bool:
        """Move to a rule that places a maximum near `x` well, and say whether it is a new one.

        `value` is the objective at `x` under the present rule, if the caller knows it.
        """
        before = self.count
        if value is not None:
            self._values[x.tobytes(), before] = value
        # The error in the value grows with the number of groups. But what moves the estimates is
        # the error's slope, and in standard errors that grows only with the square root.
        tolerance = max(ACCURACY / 2, np.sqrt(self.objective.groups) / 2_000)
        checked = self._first_sufficient(x, before if self.fixed else max(before, 5), tolerance)
        if self.fixed is not None:
            self.error = abs(checked.value - self._value(x, before))
            return False
        self.error = checked.error
        if checked.nodes != before:
            self._use(checked.nodes)
        return checked.nodes != before

    def reported_value(self, x: Point, value: float) -> tuple[float, float, int]:
        """The value to report at the maximum `x`, its likely error, and the nodes that gave it.

        `value` is that of the present rule. A finer rule's replaces it, unless the user chose.
        """
        count, finest, error = self._first_sufficient(x, self.count, ACCURACY / 2)
        # Where the rules converge slowly, two can agree by chance, so a third is asked.
        if count >= 15 and self._compared_with(count) > count:
            count, finest, error = self._first_sufficient(
                x, self._compared_with(count), ACCURACY / 2
            )
        if self.fixed is not None:
            return value, max(abs(finest - value), error), self.count
        finer = count if _is_linear(self.objective.model) else self._compared_with(count)
        return finest, error, max(finer, count)
