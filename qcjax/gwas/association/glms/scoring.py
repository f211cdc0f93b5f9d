"""Fisher scoring for a pool of small GLMs, with the bias reduction of Firth (1993) if asked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.families.base import Family
from qcjax.gwas.association.glms.derivatives import RowDerivatives, row_kernel
from qcjax.gwas.association.glms.pool import Pool, cross_products
from qcjax.matrices import applied, inverse
from qcjax.schedules import GLM_UNROLLED_ROWS, GLM_UNROLLED_TERMS

_MOST_STEPS = 60
# Added to the diagonal of the information, so that it can always be inverted. The second is
# relative, because weights can grow until the first is lost in rounding.
_RIDGE, _RELATIVE_RIDGE = 1e-10, 1e-13

_Vectors = Float[Array, "fits terms"]
_Matrices = Float[Array, "fits terms terms"]
_Rows = Float[Array, "runs length"]
_Step = tuple[_Vectors, _Vectors, _Matrices]


class Maximum(NamedTuple):
    """Where each fit ended."""

    coefficients: Float[EitherArray, "fits terms"]
    inverse_information: Float[EitherArray, "fits terms terms"]
    converged: Bool[EitherArray, "fits"]
    #: The rows' scores and weights, for the fits that converged.
    score: Float[EitherArray, "runs length"]
    weight: Float[EitherArray, "runs length"]


class _State(NamedTuple):
    #: At the last point that was accepted.
    point: _Vectors
    covariance: _Matrices
    #: The step to try from there, and the squared length of the whole step in standard errors.
    step: _Vectors
    decrement: Float[Array, "fits"]
    #: At the last point that was tried.
    score: _Rows
    weight: _Rows
    tried_covariance: _Matrices
    #: Each point takes one pass over the rows, or two with Firth's adjustment.
    passes: Int[Array, "fits"]


def _scoring_step(pool: Pool, rows: RowDerivatives, point: _Vectors, leverage: _Rows) -> _Step:
    """The gradient at this `point`, the step from it, and the inverse of the information.

    Firth's adjustment is made wherever the `leverage` is not 0.
    """
    fits, terms = point.shape
    score = rows.score + jnp.nan_to_num(leverage * rows.link_curvature) / 2
    # The adjustment adds curvature of its own. If the step ignored that, the fit of a variant with
    # a single carrier would oscillate.
    weight, eye = rows.weight * (1 + leverage), np.eye(terms)
    (gradient,), information = cross_products(pool.design, [score], weight, pool.owner, fits)
    gradient += pool.other_gradient - applied(pool.other_information, point)
    information += pool.other_information + _RIDGE * eye
    unroll = fits > 1 and pool.y.size >= GLM_UNROLLED_ROWS and terms <= GLM_UNROLLED_TERMS
    step_matrix = inverse(information * (1 + _RELATIVE_RIDGE * eye), unroll)
    return gradient, applied(step_matrix, gradient), step_matrix


def fisher_scoring(
    family: Family, quasi_factor: Array | None, pool: Pool, tolerance: Float[Array, ""]
) -> Maximum:
    """Fit each GLM of the pool, halving any step that overshoots.

    A fit has converged, and stays where it is, once the squared length of its step in standard
    errors is below the `tolerance`.
    """
    fits, x = pool.used.size, pool.design

    def shortened(step: _Vectors) -> _Vectors:
        """On a scale like the log's, no step should move any eta by more than 2."""
        by_run = jnp.abs(pool.predictor(step)).max(axis=1)
        largest = jnp.where(pool.owner == jnp.arange(fits)[:, None], by_run, 0).max(axis=1)
        return step / jnp.maximum(largest / 2, 1)[:, None]

    def is_moving(state: _State) -> Bool[Array, "fits"]:
        return (state.decrement >= tolerance) & (state.passes < _MOST_STEPS * (1 + pool.firth))

    def iterate(state: _State) -> _State:
        # Firth's adjustment needs the leverages, and so takes a second pass at the same point.
        moving = is_moving(state)
        second = moving & pool.firth & (state.passes % 2 == 1)
        moving, second, any_second = jax.lax.optimization_barrier((moving, second, second.any()))
        trial = state.point + jnp.where(moving[:, None], state.step, 0)
        eta = pool.offset + pool.predictor(trial)
        rows = RowDerivatives(*row_kernel(family, quasi_factor, pool.y, eta, pool.trials))

        def leverages() -> _Rows:
            squares = jnp.sum((state.tried_covariance[pool.owner] @ x) * x, axis=1)
            return jnp.where(second[pool.owner, None], rows.weight * squares, 0)

        leverage = jax.lax.cond(any_second, leverages, lambda: jnp.zeros_like(eta))
        gradient, step, step_matrix = _scoring_step(pool, rows, trial, leverage)
        covariance = jnp.where(second[:, None, None], state.tried_covariance, step_matrix)
        # This is NaN if any of the fit's means has left its range.
        decrement = jnp.sum(step * gradient, axis=1)
        # Firth's adjusted score need not be the gradient of anything, so no values are compared.
        # A trial is accepted if it is nearer a root, or if the last step still points uphill.
        better = (decrement < state.decrement) | (jnp.sum(gradient * state.step, axis=1) > 0)
        judged = moving & (second | ~pool.firth)
        accepted = judged & jnp.isfinite(decrement) & better
        step = step if family.transform.has_units else shortened(step)
        return _State(
            point=jnp.where(accepted[:, None], trial, state.point),
            covariance=jnp.where(accepted[:, None, None], covariance, state.covariance),
            step=jnp.where(accepted[:, None], step, state.step / (1 + judged[:, None])),
            decrement=jnp.where(accepted, decrement, state.decrement),
            score=rows.score,
            weight=rows.weight,
            tried_covariance=covariance,
            passes=state.passes + 1,
        )

    zeros, no_rows = jnp.zeros_like(pool.other_gradient), jnp.zeros_like(pool.offset)
    unknown = jnp.full_like(pool.other_information, jnp.nan)
    decrement, passes = jnp.where(pool.used, jnp.inf, 0.0), jnp.zeros(fits, jnp.int32)
    start = _State(zeros, unknown, zeros, decrement, no_rows, no_rows, unknown, passes)
    last = jax.lax.while_loop(lambda state: is_moving(state).any(), iterate, start)
    converged = last.decrement < tolerance
    point = last.point + jnp.where(converged[:, None], last.step, 0)
    return Maximum(point, last.covariance, converged, last.score, last.weight)
