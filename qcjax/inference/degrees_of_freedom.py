"""Degrees of freedom for tests and intervals with the sandwich (Satterthwaite, 1946).

A parameter's sandwich variance V is itself an estimate. It is noisy when a few groups hold much of
the scores or, as under strong dependence, much of the curvature. Its degrees of freedom are 2 V^2 /
Var(V), and Var(V) is the sum of the squares of each group's centred influence on V.

Take the gradient of the parameter in the solver's coordinates. Let a be that gradient times the
inverse information, and b that gradient times the sandwich. A group with the score s and the
Hessian H then has the influence (a's)^2 + 2 a'H b. Both terms are directional derivatives, so no
group's Hessian is ever formed.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.design.sample import Sample
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import Options
from qcjax.estimation.objectives import objective_of
from qcjax.inference.shared_effects import cluster_freedom
from qcjax.likelihood.directional import directional_derivatives
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import Packed, fetch
from qcjax.runtime.options import seldom
from qcjax.schedules import DIRECTIONS
from qcjax.solvers.objective import Objective, batch_sums


def _directional(
    model: Model,
    x: Float[Array, "coordinates"],
    a: Float[Array, "directions coordinates"],
    b: Float[Array, "directions coordinates"],
    batch: Batch,
) -> Float[Array, "chunks 2 directions groups"]:
    """Each group's a's and a'H b, for each pair of directions a and b."""

    def in_chunk(chunk: Chunk) -> tuple[Array, Array]:
        return jnp.zeros(()), directional_derivatives(model, x, chunk, a, b)

    return sum_over_chunks(in_chunk, batch)[1]


@seldom
def _directional_once(model: Model, x: Array, a: Array, b: Array, batch: Batch) -> Array:
    """The same, compiled more quickly. With no integral it runs too briefly to repay more."""
    return _directional(model, x, a, b, batch)


def _sums(
    objective: Objective,
    x: Float[np.ndarray, "coordinates"],
    directions: Float[np.ndarray, "2 directions coordinates"],
    others: int,
) -> list:
    """Six sums over all groups, from which the degrees of freedom follow.

    `directions` holds a and b for each parameter, and then for `others` coordinate axes. The sums
    are of: each parameter's squared scores; its squared influences; each axis's second derivative;
    and the products of the axes' scores with each other, with the parameters' curvatures a'H b, and
    with their influences.
    """
    count = directions.shape[1]
    # Pad to the kernel's shapes, in both the number of directions and that of coordinates.
    wide = np.zeros((2, count + -count % DIRECTIONS, objective.wide_model.size))
    wide[:, :count, objective.places] = directions
    model, point = objective.wide_model, objective.widened(x)
    integrates = model.rule is not None or model.covariance.integrated_slots(model.family, 1)
    kernel = _directional if integrates else _directional_once

    def along(pairs: np.ndarray, batch: Packed) -> Float[np.ndarray, "chunks 2 directions groups"]:
        if objective.takes_directions:
            return fetch(batch_sums, model, point, batch, pairs)[1]
        return fetch(kernel, model, point, *pairs, batch)

    def of_batch(batch: Packed) -> list[np.ndarray]:
        runs = np.split(wide, wide.shape[1] // DIRECTIONS, axis=1)
        found = np.concatenate([along(pairs, batch) for pairs in runs], 2)
        found = np.concatenate(found[:, :, :count], axis=-1)
        (scores, curvatures), (axes, diagonal) = np.split(found, [count - others], axis=1)
        axes = np.nan_to_num(axes)
        influence = scores**2 + 2 * curvatures
        products = [axes @ rows.T for rows in (axes, curvatures, influence)]
        return [
            np.vecdot(scores, scores),
            np.vecdot(influence, influence),
            diagonal.sum(1),
            *products,
        ]

    def quietly(batch: Packed) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return of_batch(batch)

    parts = zip(*objective.over_batches(quietly), strict=True)
    return [objective.site.team.total(np.sum(part, axis=0)) for part in parts]


def degrees_of_freedom(
    record: FitStatistics, fitted: FittedModel, sample: Sample
) -> Float[np.ndarray, "parameters"]:
    """Each parameter's degrees of freedom, from 1 to one less than the number of groups.

    They are infinite without the sandwich. In a distributed fit, all processes must call this
    together.
    """
    # Degrees of freedom need only a digit or two.
    model = dataclasses.replace(fitted.model, covariance=fitted.model.covariance.coarse())
    groups = record.n_groups
    directions = record.estimates.directions
    if record.cov_type != "robust":
        return np.full(len(record.estimates.names), np.inf)
    assert directions is not None
    if sample.factors is not None:
        return cluster_freedom(fitted, sample, directions[0])
    free = np.flatnonzero(~model.held(fitted.x, fitted.bounds))
    axes = np.eye(fitted.x.size)[free[free >= model.n_coefficients]]
    objective = objective_of(model, sample, Options(distributed=record.processes > 1).site())
    variance, squares, diagonal, gram, with_curvature, with_influence = _sums(
        objective, fitted.x, np.concatenate([directions, [axes, axes]], axis=1), len(axes)
    )
    # Curvature depends on the choice of coordinates. Changing from a variance to an SD, say, adds a
    # multiple of that coordinate's scores to the curvatures, and the multiple grows without bound
    # as the SD nears 0. That part says nothing about the data, so the curvatures are regressed on
    # the scores of the axes and only the residuals are kept. Scores below 1e-5, in units of the
    # information, count as 0.
    units = 1 / np.sqrt(np.where(np.abs(diagonal) > 0, np.abs(diagonal), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(units, units))
    whitening = (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T * units
    with np.errstate(all="ignore"):
        removed, shared = 2 * whitening @ with_curvature, whitening @ with_influence
        squares = squares + np.sum(removed * (removed - 2 * shared), axis=0)
        df = 2 * variance**2 / np.maximum(squares - variance**2 / groups, 0)
    return np.clip(np.nan_to_num(df, nan=groups), 1, groups - 1)
