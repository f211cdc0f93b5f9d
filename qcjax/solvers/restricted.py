"""The restricted likelihood (REML) of Patterson and Thompson (1971), and its maximum.

It is the loglikelihood less half the log determinant of the coefficients' information I (Harville,
1974). That term does not hold the coefficients, so maximizing over them too gives their generalized
least squares estimates, and one wrapper makes a restricted likelihood of any linear model's
objective. docs/derivations.md has the algebra.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Chunk, Model
from qcjax.likelihood.restricted import CoefficientInformation, chunk_information, differentiated
from qcjax.matrices import restricted
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import fetch, pack
from qcjax.solvers.newton import Point, decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import Multistart, Optimum

_Square = Float[np.ndarray, "coefficients coefficients"]
# With a unit diagonal, an information matrix is singular if it has an eigenvalue below this.
_SINGULAR = 1e-14


def _batch_information(
    model: Model, rho: Float[Array, "rho"], weight: Array, batch: Batch
) -> Float[Array, "length"]:
    def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
        found = differentiated(lambda rho: chunk_information(model, rho, chunk), rho, weight)
        return found.flat(), jnp.zeros(())

    return sum_over_chunks(of_chunk, batch)[0]


def _information(objective: Objective, x: Point, weight: _Square) -> CoefficientInformation:
    """The information of all the objective's groups, without its spare columns."""
    p, wide = objective.model.n_coefficients, objective.wide_model.n_coefficients
    arguments = [
        pack(item) for item in (objective.wide_model, x[p:], np.pad(weight, (0, wide - p)))
    ]
    sums = objective.over_batches(lambda batch: fetch(_batch_information, *arguments, batch))
    total = objective.site.team.total(np.sum(sums, axis=0))
    matrix, slopes, curvature = CoefficientInformation.of(total, wide, x.size - p)
    return CoefficientInformation(matrix[:p, :p], slopes[:, :p, :p], curvature)


def _inverse(matrix: _Square, free: Bool[np.ndarray, "coefficients"]) -> tuple[_Square, float]:
    """The inverse on the `free` coefficients, and the log determinant. NaN if it is singular."""
    matrix = restricted(matrix, free)
    scale = 1 / np.sqrt(np.diag(matrix))
    units = np.outer(scale, scale)
    if np.isfinite(scaled := matrix * units).all():
        values, vectors = np.linalg.eigh(scaled)
        if values[0] > _SINGULAR:
            inverse = (vectors / values) @ vectors.T * units * np.outer(free, free)
            return inverse, np.sum(np.log(values / scale**2))
    return np.full_like(matrix, np.nan), np.nan


class RestrictedObjective:
    """The restricted loglikelihood of a linear model's `objective`, without its constant.

    The `aliased` coefficients are no part of the design. The `meat` of an evaluation is that of the
    plain likelihood, since the log determinant is no sum over the groups.
    """

    def __init__(self, objective: Objective, aliased: Bool[np.ndarray, "coefficients"]) -> None:
        self.objective, self.aliased = objective, aliased
        self.model, self.groups, self.rows = objective.model, objective.groups, objective.rows
        self._latest: tuple[bytes, Evaluation, CoefficientInformation] | None = None

    @property
    def evaluations(self) -> int:
        return self.objective.evaluations

    def with_model(self, model: Model) -> "RestrictedObjective":
        return RestrictedObjective(self.objective.with_model(model), self.aliased)

    def __call__(self, x: Point) -> Evaluation:
        return self.with_information(x)[0]

    def with_information(self, x: Point) -> tuple[Evaluation, CoefficientInformation]:
        """The evaluation at `x`, and the information that went into it."""
        if self._latest is None or self._latest[0] != x.tobytes():
            with np.errstate(all="ignore"):
                self._latest = x.tobytes(), *self._evaluate(x)
        return self._latest[1:]

    def _evaluate(self, x: Point) -> tuple[Evaluation, CoefficientInformation]:
        plain, p = self.objective(x), self.model.n_coefficients
        # The plain Hessian already holds I, so one more pass over the data gives all the rest.
        weight, _ = _inverse(-plain.hessian[:p, :p], ~self.aliased)
        information = _information(self.objective, x, weight)
        inverse, log_determinant = _inverse(information.matrix, ~self.aliased)
        relative = inverse @ information.slopes
        slope = np.trace(relative, axis1=1, axis2=2)
        curvature = information.curvature - np.tensordot(relative, relative, ([1, 2], [2, 1]))
        evaluation = Evaluation(
            value=plain.value - log_determinant / 2,
            loglik=plain.loglik - log_determinant / 2,
            gradient=plain.gradient - np.pad(slope, (p, 0)) / 2,
            hessian=plain.hessian - np.pad(curvature + curvature.T, (p, 0)) / 4,
            meat=plain.meat,
        )
        return evaluation, information


def maximize_restricted(
    objective: RestrictedObjective, plain: Optimum, further_starts: Sequence[Point]
) -> Optimum:
    """The best maximum near those of the `plain` likelihood, or near the further starts."""
    starts = [plain.x, *plain.other_maxima, *further_starts]
    # A plain search that failed may have ended where nothing is finite, so it is tried last.
    starts = starts if plain.converged else starts[::-1]
    before, p = objective.evaluations, objective.model.n_coefficients
    initial = np.abs(np.diag(objective(starts[0]).hessian)[:p])
    threshold = decrement_threshold(objective.rows)
    search = Multistart(objective, plain.bounds, initial, threshold, objective.model)
    # A linear model's integrals are exact, so a step that loses is a real loss.
    search.slack = 0
    for x in starts:
        search.search_from(x)
    found = search.finish(objective)  # pyright: ignore[reportArgumentType]
    return plain._replace(
        x=found.x,
        evaluation=found.evaluation,
        converged=found.converged,
        separating=found.separating,
        evaluations=plain.evaluations + found.evaluations - before,
        other_maxima=found.other_maxima,
    )
