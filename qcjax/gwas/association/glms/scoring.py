"""Fisher scoring for a pool of small GLMs, with the bias reduction of Firth (1993) if asked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.families.base import Family
from qcjax.gwas.association.glms.derivatives import RowDerivatives, row_kernel
from qcjax.gwas.association.glms.pool import Pool, gradient_and_information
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
    best: Maximum
    #: The step to try from there, and the squared length of the whole step in standard errors.
    step: _Vectors
    decrement: Float[Array, "fits"]
    steps_tried: Int[Array, ""]


def _scoring_step(pool: Pool, rows: RowDerivatives, point: _Vectors) -> _Step:
    """The gradient at this `point`, the step from it, and the inverse of the information."""
    fits, terms = point.shape
    x, eye = pool.design, jnp.eye(terms)
    unroll = pool.y.size >= GLM_UNROLLED_ROWS and terms <= GLM_UNROLLED_TERMS

    def leverages(covariance: _Matrices) -> _Rows:
        leverage = rows.weight * jnp.sum((covariance[pool.owner] @ x) * x, axis=1)
        return jnp.where(pool.firth[pool.owner, None], leverage, 0)

    # Firth's adjustment needs the leverages, and so takes a second pass over the rows.
    def one_pass(number: Array, last: _Step) -> _Step:
        first, covariance = number == 0, last[2]
        leverage = jax.lax.cond(first, lambda _: jnp.zeros_like(rows.weight), leverages, covariance)
        score = rows.score + jnp.nan_to_num(leverage * rows.link_curvature) / 2
        # The adjustment adds curvature of its own. If the step ignored that, the fit of a variant
        # with a single carrier would oscillate.
        weight = rows.weight * (1 + leverage)
        gradient, information = gradient_and_information(x, score, weight, pool.owner, fits)
        gradient += pool.other_gradient - applied(pool.other_information, point)
        information += pool.other_information + _RIDGE * eye
        step_matrix = inverse(information * (1 + _RELATIVE_RIDGE * eye), unroll)
        return gradient, applied(step_matrix, gradient), jnp.where(first, step_matrix, covariance)

    start = jnp.zeros_like(point), jnp.zeros_like(point), jnp.zeros_like(pool.other_information)
    return jax.lax.fori_loop(0, 1 + pool.firth.any(), one_pass, start)


def fisher_scoring(
    family: Family, quasi_factor: Array | None, pool: Pool, tolerance: Float[Array, ""]
) -> Maximum:
    """Fit each GLM of the pool, halving any step that overshoots.

    A fit has converged, and stays where it is, once the squared length of its step in standard
    errors is below the `tolerance`.
    """
    fits = pool.used.size

    def shortened(step: _Vectors) -> _Vectors:
        """On a scale like the log's, no step should move any eta by more than 2."""
        by_run = jnp.abs(pool.predictor(step)).max(axis=1)
        largest = jnp.where(pool.owner == jnp.arange(fits)[:, None], by_run, 0).max(axis=1)
        return step / jnp.maximum(largest / 2, 1)[:, None]

    def iterate(state: _State) -> _State:
        best, moving = state.best, ~state.best.converged
        trial = best.coefficients + jnp.where(moving[:, None], state.step, 0)
        eta = pool.offset + pool.predictor(trial)
        rows = RowDerivatives(*row_kernel(family, quasi_factor, pool.y, eta, pool.trials))
        gradient, step, covariance = _scoring_step(pool, rows, trial)
        # This is NaN if any of the fit's means has left its range.
        decrement = jnp.sum(step * gradient, axis=1)
        # Firth's adjusted score need not be the gradient of anything, so no values are compared.
        # A trial is accepted if it is nearer a root, or if the last step still points uphill.
        better = (decrement < state.decrement) | (jnp.sum(gradient * state.step, axis=1) > 0)
        accepted = moving & jnp.isfinite(decrement) & better
        step = step if family.transform.has_units else shortened(step)
        best = Maximum(
            jnp.where(accepted[:, None], trial, best.coefficients),
            jnp.where(accepted[:, None, None], covariance, best.inverse_information),
            best.converged | (accepted & (decrement < tolerance)),
            rows.score,
            rows.weight,
        )
        return _State(
            best,
            jnp.where(accepted[:, None], step, state.step / (1 + moving[:, None])),
            jnp.where(accepted, decrement, state.decrement),
            state.steps_tried + 1,
        )

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.steps_tried < _MOST_STEPS) & ~state.best.converged.all()

    zeros, no_rows = jnp.zeros_like(pool.other_gradient), jnp.zeros_like(pool.offset)
    unknown = jnp.full_like(pool.other_information, jnp.nan)
    start = Maximum(zeros, unknown, ~pool.used, no_rows, no_rows)
    best, step, _, _ = jax.lax.while_loop(
        unfinished, iterate, _State(start, zeros, jnp.full(fits, jnp.inf, float), jnp.int32(0))
    )
    last_step = jnp.where(best.converged[:, None], step, 0)
    return best._replace(coefficients=best.coefficients + last_step)
