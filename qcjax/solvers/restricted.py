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

from qcjax.likelihood.clusters.kernels import coefficient_information
from qcjax.likelihood.clusters.part import Part
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.likelihood.restricted import CoefficientInformation, chunk_information, differentiated
from qcjax.matrices import restricted
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import fetch, pack
from qcjax.schedules import FEW_ROWS
from qcjax.solvers.cluster_objective import ClusterObjective
from qcjax.solvers.newton import Point, decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import Multistart, Optimum
from qcjax.solvers.with_many_effects import linear_threshold

AnyObjective = Objective | ClusterObjective
_Square = Float[np.ndarray, "coefficients coefficients"]
# With a unit diagonal, an information matrix is singular if it has an eigenvalue below this.
_SINGULAR = 1e-14
# REML gains more than this over the plain maximum if p coefficients compare under 12 p^2 groups.
_NOTABLE_GAIN = 0.02


def _batch_information(
    model: Model, rho: Float[Array, "rho"], weight: Array, batch: Batch
) -> Float[Array, "length"]:
    def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
        found = differentiated(lambda rho: chunk_information(model, rho, chunk), rho, weight)
        return found.flat(), jnp.zeros(())

    return sum_over_chunks(of_chunk, batch)[0]


def _part_information(
    model: Model, x: Float[Array, "coordinates"], weight: Array, part: Part, counts: Array
) -> Float[Array, "length"]:
    # Coordinates from c on are held in a linear model, and each direction is costly here.
    beta, rho, held = jnp.split(x, [model.n_coefficients, model.c_index])

    def information(rho: Float[Array, "rho"]) -> Array:
        return coefficient_information(model, jnp.concatenate([beta, rho, held]), part, counts)

    matrix, slopes, curvature = differentiated(information, rho, weight)
    slopes = jnp.pad(slopes, [(0, held.size), (0, 0), (0, 0)])
    return CoefficientInformation(matrix, slopes, jnp.pad(curvature, (0, held.size))).flat()


def _information(objective: AnyObjective, x: Point, weight: _Square) -> CoefficientInformation:
    """The information of all the objective's data, without any spare columns of its design."""
    p = wide = objective.model.n_coefficients
    if isinstance(objective, ClusterObjective):
        shared = objective.packed_model, x, weight
        sums = objective.over_parts(
            lambda k: fetch(_part_information, *shared, objective.parts[k], objective.counts(k))
        )
    else:
        wide = objective.wide_model.n_coefficients
        shared = pack(objective.wide_model), x[p:], np.pad(weight, (0, wide - p))
        sums = objective.over_batches(lambda batch: fetch(_batch_information, *shared, batch))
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

    def __init__(self, objective: AnyObjective, aliased: Bool[np.ndarray, "coefficients"]) -> None:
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

    @property
    def latest_point(self) -> Point:
        assert self._latest is not None
        return np.frombuffer(self._latest[0]).copy()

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


def _search(objective: RestrictedObjective, bounds: Bounds) -> Multistart:
    """A linear model has no separation, and its integrals are exact, so no step may lose."""
    is_costly = isinstance(objective.objective, ClusterObjective)
    threshold = (linear_threshold if is_costly else decrement_threshold)(objective.rows)
    search = Multistart(objective, bounds, None, threshold, objective.model)
    search.slack = 0.0
    return search


def _is_on_boundary(optimum: Optimum) -> bool:
    model, (lower, upper) = optimum.model, optimum.bounds
    if (model.held(optimum.x, optimum.bounds) & (lower < upper)).any():
        return True
    return model.random is not None and not np.diag(model.effects_at(optimum.x).factor).all()


def _without_last_step(objective: RestrictedObjective, found: Optimum) -> Point:
    """The point that was evaluated last, if that is the maximum to within 1e-4 standard errors.

    A fit needs the information at the very point that it reports, and this saves a pass for it.
    """
    step = found.x - (latest := objective.latest_point)
    reaches_boundary = step[found.model.held(found.x, found.bounds) | (found.x == 0)].any()
    is_tiny = abs(step @ found.evaluation.hessian @ step) < 1e-8
    return latest if is_tiny and not reaches_boundary else found.x


def maximize_restricted(
    objective: RestrictedObjective, plain: Optimum, interior_starts: Sequence[Point]
) -> Optimum:
    """The best maximum near those of the `plain` likelihood, or near the interior starts."""
    search, before = _search(objective, plain.bounds), objective.evaluations
    at_plain = objective(plain.x).value
    # Where nothing is finite, as after a plain search that failed, no search can begin.
    for x in [plain.x, *plain.other_maxima] if np.isfinite(at_plain) or not interior_starts else []:
        search.search_from(x)
    # REML can leave a boundary on which the plain maximum lies. It can have a maximum elsewhere
    # too, but only if the coefficients take up much of the data, as they may in a small table.
    is_sure = search.found and search.best.converged and not _is_on_boundary(plain)
    if not is_sure or (
        objective.rows <= FEW_ROWS and search.best.evaluation.value > at_plain + _NOTABLE_GAIN
    ):
        for x in interior_starts:
            search.search_from(x)
    found = search.finish(objective)
    return plain._replace(
        x=_without_last_step(objective, found) if objective.rows > FEW_ROWS else found.x,
        evaluation=found.evaluation,
        converged=found.converged,
        separating=found.separating,
        evaluations=plain.evaluations + found.evaluations - before,
        other_maxima=found.other_maxima,
    )
