"""Fisher scoring for many small GLMs at once, with the bias reduction of Firth (1993) if asked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.gwas.association.glms.derivatives import RowDerivatives

_MOST_STEPS = 60
# A fit has converged when the squared length of its step, in standard errors, is below this.
_DECREMENT = 1e-8
# Added to the diagonal of the information, so that it can always be inverted.
_RIDGE = 1e-10


class Quadratic(NamedTuple):
    """A quadratic approximation to some rows' loglikelihood, around coefficients of 0."""

    gradient: Float[np.ndarray, "*fits terms"]
    information: Float[np.ndarray, "*fits terms terms"]


class Maximum(NamedTuple):
    """Where each fit ended."""

    coefficients: Float[np.ndarray, "fits terms"]
    inverse_information: Float[np.ndarray, "fits terms terms"]
    converged: Bool[np.ndarray, "fits"]


def fisher_scoring(
    derivatives: Callable[[np.ndarray, np.ndarray], RowDerivatives],
    design: Float[np.ndarray, "fits terms rows"],
    log_scale: bool,
    other_rows: Quadratic | None = None,
    firth: bool = False,
    decrement: float = _DECREMENT,
) -> Maximum:
    """Fit each GLM from coefficients of 0, halving any step that overshoots.

    Args:
        derivatives: takes the numbers of some fits and their rows' changes in eta.
        design: scaled so that each term has an information of about 1.
        log_scale: whether eta is on a scale like the log's, where no step should move it by more
            than 2.
        other_rows: stands in for rows that the `design` leaves out.
    """
    count, terms, _ = design.shape
    others = other_rows or Quadratic(np.zeros((count, terms)), np.zeros((count, terms, terms)))
    point, step = np.zeros((2, count, terms))
    inverses = np.full((count, terms, terms), np.nan)
    last_decrement = np.full(count, np.inf)
    converged = np.zeros(count, bool)
    # The fits that have yet to converge, and their designs.
    active, x = np.arange(count), design
    for _ in range(_MOST_STEPS):
        trial = point[active] + step[active]
        score, weight, _, link_curvature = derivatives(active, (trial[:, None] @ x)[:, 0])
        valid = np.isfinite(weight.sum(axis=1) + score.sum(axis=1))
        if not valid.all():
            score, weight = (np.where(valid[:, None], part, 0) for part in (score, weight))
        fixed = others.information[active] + _RIDGE * np.eye(terms)
        inverse = step_matrix = _inverse((x * weight[:, None]) @ x.mT + fixed)
        if firth:
            leverage = weight * np.einsum("vkr,vkr->vr", inverse @ x, x)
            score = score + np.nan_to_num(leverage * link_curvature) / 2
            # The adjustment adds curvature of its own. If the step ignored that, the fit of a
            # variant with a single carrier would oscillate.
            step_matrix = _inverse((x * (weight * (1 + leverage))[:, None]) @ x.mT + fixed)
        gradient = (x @ score[..., None])[..., 0] + others.gradient[active]
        gradient -= np.matvec(others.information[active], trial)
        next_step = np.matvec(step_matrix, gradient)
        new_decrement = np.vecdot(next_step, gradient)
        # Firth's adjusted score need not be the gradient of anything, so no values are compared.
        # A trial is accepted if it is nearer a root, or if the last step still points uphill.
        nearer = new_decrement < last_decrement[active]
        accepted = valid & (nearer | (np.vecdot(gradient, step[active]) > 0))
        if log_scale:
            largest_change = np.abs(next_step[:, None] @ x).max(axis=(1, 2))
            next_step /= np.maximum(largest_change / 2, 1)[:, None]
        moved = active[accepted]
        point[moved] = trial[accepted]
        inverses[moved] = inverse[accepted]
        last_decrement[moved] = new_decrement[accepted]
        step[active] = np.where(accepted[:, None], next_step, step[active] / 2)
        if (done := accepted & (new_decrement < decrement)).any():
            converged[active[done]] = True
            active, x = active[~done], x[~done]
            if not active.size:
                break
    return Maximum(point + step * converged[:, None], inverses, converged)


def _inverse(
    information: Float[np.ndarray, "fits terms terms"],
) -> Float[np.ndarray, "fits terms terms"]:
    # This ridge is relative, because weights can grow until `_RIDGE` is lost in rounding.
    return np.linalg.inv(information * (1 + 1e-13 * np.eye(information.shape[-1])))
