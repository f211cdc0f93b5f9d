"""Intervals from the profile likelihood."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from qcjax.errors import ConvergenceWarning, InputError, unknown
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.standard_errors import coordinate_labels, parameter_values
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds
from qcjax.solvers.newton import newton
from qcjax.solvers.objective import Objective


class Slice(NamedTuple):
    """The points x = matrix @ z, for z within `bounds`, that share one value of a parameter."""

    matrix: np.ndarray
    bounds: Bounds


class Path(NamedTuple):
    """Slices along a number t, and how t gives the parameter."""

    slice: Callable[[float], Slice]
    value: Callable[[float], float]
    estimate: float
    step: float
    ends: tuple[float, float]


def _fixing(bounds: Bounds, index: int, t: float) -> Bounds:
    return bounds.holding(np.arange(bounds.lower.size) == index, np.full(bounds.lower.size, t))


def _coefficient_path(fitted: Fitted, index: int) -> Path:
    # Turn the basis so that the coefficient is a multiple of the first free coordinate.
    row, matrix = fitted.transform[index], np.eye(fitted.x.size)
    free = np.flatnonzero(~fitted.recipe.dropped())
    turn, scale = np.linalg.qr(row[free, None], mode="complete")
    matrix[np.ix_(free, free)] = turn
    direction = matrix[:, free[0]]
    held = row @ fitted.x[: row.size] - scale[0, 0] * direction @ fitted.x
    step = np.sqrt(direction @ fitted.uncertainty @ direction)
    return Path(
        lambda t: Slice(matrix, _fixing(fitted.bounds, free[0], t)),
        lambda t: t * scale[0, 0] + held,
        float(direction @ fitted.x),
        float(step) or 0.1,
        (-np.inf, np.inf),
    )


def _scale_path(fitted: Fitted, index: int) -> Path:
    """theta = x[index] / c is fixed on a ray. t is the ray's share: 1 for infinite theta."""
    model, x = fitted.model, fitted.x
    weight = model.weights[list(model.indices("scale")).index(index)]

    def ray(t: float) -> Slice:
        matrix = np.eye(x.size)
        matrix[np.ix_([model.c_index, index], [model.c_index, index])] = [
            [1 - t, 0],
            [t / weight, 0],
        ]
        return Slice(matrix, _fixing(fitted.bounds, index, 0))

    total = x[model.c_index] + weight * x[index]
    share = weight * x[index] / total if total else 0.5
    return Path(ray, lambda t: t / (weight * (1 - t)) if t < 1 else np.inf, share, 0.02, (0, 1))


def _plain_path(fitted: Fitted, index: int, place: int) -> Path:
    model, x = fitted.model, fitted.x

    def value(t: float) -> float:
        point = np.where(np.arange(x.size) == index, t, x)
        return parameter_values(model, point, blank_shape=False)[place]

    return Path(
        lambda t: Slice(np.eye(x.size), _fixing(fitted.bounds, index, t)),
        value,
        x[index],
        np.sqrt(fitted.uncertainty[index, index]) or 0.02,
        (fitted.bounds.lower[index], fitted.bounds.upper[index]),
    )


def _best_on(objective: Objective, fitted: Fitted, part: Slice) -> tuple[float, bool]:
    matrix, model = part.matrix, fitted.model

    def restricted(z: np.ndarray) -> Evaluation:
        value, loglik, gradient, *squares = objective(matrix @ z)
        return Evaluation(
            value, loglik, gradient @ matrix, *(matrix.T @ m @ matrix for m in squares)
        )

    found = []
    for x in (fitted.x, *fitted.rivals):
        # The size of Gamma does not matter, so a start on the ray need only be positive.
        z = np.linalg.lstsq(matrix, x)[0]
        z[model.c_index] = (
            z[model.c_index] if matrix.any(axis=0).all() else max(z[model.c_index], 0.05)
        )
        found.append(newton(restricted, np.clip(z, *part.bounds), part.bounds, 1e-9))
    best = max(found, key=lambda solution: solution.evaluation.value)
    return float(best.evaluation.value), best.converged or not np.isfinite(best.evaluation.value)


def _limit(objective: Objective, fitted: Fitted, path: Path, side: int, floor: float) -> float:
    settled = []

    def excess(t: float) -> float:
        value, converged = _best_on(objective, fitted, path.slice(t))
        settled.append(converged)
        return max(value - floor, -1e3)

    inner = path.estimate
    for doubling in range(1, 16):
        outer = float(np.clip(path.estimate + side * path.step * 2**doubling, *path.ends))
        if outer != inner and excess(outer) < 0:
            limit = optimize.brentq(excess, inner, outer, xtol=1e-7 * path.step)
            return path.value(limit) if settled[-1] else np.nan  # pyright: ignore
        if outer in path.ends:
            return path.value(outer)
        inner = outer
    return path.value(side * np.inf)


def profile_intervals(
    objective: Objective,
    fitted: Fitted,
    names: list[str],
    wanted: Sequence[str] | None,
    alpha: float,
) -> pd.DataFrame:
    model, p = fitted.model, fitted.model.n_coefficients
    labels = coordinate_labels(model, names[:p])
    floor = objective(fitted.x).value - special.chdtri(1, alpha) / 2
    rows = {}
    for name in (
        [wanted] if isinstance(wanted, str) else wanted or [n for n in names if n in labels]
    ):
        if name not in names:
            raise unknown("parameter", name, names)
        if name not in labels:
            raise InputError(
                f"{name!r} has no profile, since it mixes several coordinates. Use fit.bootstrap()."
            )
        index = labels.index(name)
        if index < p and not fitted.transform[index].any():
            rows[name] = [np.nan, np.nan]
            continue
        if index < p:
            path = _coefficient_path(fitted, index)
        elif index in model.indices("scale"):
            path = _scale_path(fitted, index)
        else:
            path = _plain_path(fitted, index, names.index(name) - p)
        ends = [_limit(objective, fitted, path, side, floor) for side in (-1, 1)]
        # Some parameters fall as their coordinate rises.
        rising = path.value(max(path.estimate - path.step, path.ends[0])) < path.value(
            min(path.estimate + path.step, path.ends[1])
        )
        rows[name] = ends if rising else ends[::-1]
        if np.isnan(ends).any():
            warnings.warn(
                f"The profile of {name!r} did not converge, so a limit is NaN.",
                ConvergenceWarning,
                stacklevel=3,
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])
