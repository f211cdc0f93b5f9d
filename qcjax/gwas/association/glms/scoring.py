"""Fisher scoring for many small GLMs at once, with Firth's adjustment if asked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _DECREMENT, _RIDGE = 60, 1e-8, 1e-10


class Working(NamedTuple):
    """For each row. The weight is NaN where the mean has left its range."""

    score: np.ndarray
    weight: np.ndarray
    #: mu'' / mu'
    curve: np.ndarray


class Parabola(NamedTuple):
    """Stands in for the rows that are left out, by their gradient and information at 0."""

    gradient: np.ndarray
    information: np.ndarray


class Summit(NamedTuple):
    point: np.ndarray
    #: The inverse information.
    inverse: np.ndarray
    converged: np.ndarray


def climb(
    working: Callable[[np.ndarray, np.ndarray], Working],
    design: np.ndarray,
    log_scale: bool,
    rest: Parabola | None = None,
    firth: bool = False,
    decrement: float = _DECREMENT,
) -> Summit:
    """From 0. `design` is (problems, terms, rows), scaled to an information of about 1.

    `working` takes some problems' numbers and their shifts in eta.
    """
    count, terms, _ = design.shape
    rest = rest or Parabola(np.zeros((count, terms)), np.zeros((count, terms, terms)))
    point, step = np.zeros((2, count, terms))
    inverses, promise = np.full((count, terms, terms), np.nan), np.full(count, np.inf)
    at, converged, x = np.arange(count), np.zeros(count, bool), design
    for _ in range(_MOST_STEPS):
        trial = point[at] + step[at]
        score, weight, curve = working(at, (trial[:, None] @ x)[:, 0])
        valid = np.isfinite(weight.sum(axis=1) + score.sum(axis=1))
        if not valid.all():
            score, weight = (np.where(valid[:, None], part, 0) for part in (score, weight))
        fixed = rest.information[at] + _RIDGE * np.eye(terms)
        onward = inverse = _inverse((x * weight[:, None]) @ x.mT + fixed)
        if firth:
            leverage = weight * np.einsum("vkr,vkr->vr", inverse @ x, x)
            score = score + np.nan_to_num(leverage * curve) / 2
            # The adjustment has a curvature too. Without it, a lone carrier's steps would swing.
            onward = _inverse((x * (weight * (1 + leverage))[:, None]) @ x.mT + fixed)
        gradient = (x @ score[..., None])[..., 0] + rest.gradient[at]
        gradient -= np.matvec(rest.information[at], trial)
        onward = np.matvec(onward, gradient)
        gain = np.vecdot(onward, gradient)
        better = valid & ((gain < promise[at]) | (np.vecdot(gradient, step[at]) > 0))
        if log_scale:
            reach = np.abs(onward[:, None] @ x).max(axis=(1, 2))
            onward /= np.maximum(reach / 2, 1)[:, None]
        moved = at[better]
        point[moved], inverses[moved], promise[moved] = trial[better], inverse[better], gain[better]
        step[at] = np.where(better[:, None], onward, step[at] / 2)
        if (done := better & (gain < decrement)).any():
            converged[at[done]] = True
            at, x = at[~done], x[~done]
            if not at.size:
                break
    return Summit(point + step * converged[:, None], inverses, converged)


def _inverse(information: np.ndarray) -> np.ndarray:
    # A ridge in proportion, since weights can grow until the fixed one is lost in rounding.
    return np.linalg.inv(information * (1 + 1e-13 * np.eye(information.shape[-1])))
