"""Intervals from the profile likelihood."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import optimize, special

from qcjax.distribution.quadrature import MOST_NODES
from qcjax.errors import ConvergenceWarning, InputError, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.standard_errors import coordinate_labels, parameter_values, user_values
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import NO_EXCESS, Bounds, Model
from qcjax.runtime.compiled import fetch
from qcjax.solvers.newton import newton
from qcjax.solvers.nodes import ACCURACY
from qcjax.solvers.objective import Objective


class Slice(NamedTuple):
    """The points x = matrix @ z, for z within `bounds`, that share one value of a parameter."""

    matrix: np.ndarray
    bounds: Bounds
    #: A further term of the objective, with its gradient and Hessian.
    pull: Callable[[np.ndarray], tuple[Any, ...]] | None = None


class Path(NamedTuple):
    """Slices along a number t, and how t gives the parameter."""

    slice: Callable[[float], Slice]
    value: Callable[[float], float]
    estimate: float
    step: float
    ends: tuple[float, float]
    #: The parameter at a slice's best point, where t only pulls it.
    reached: Callable[[np.ndarray], float] | None = None


def _fixing(bounds: Bounds, index: int, t: float) -> Bounds:
    return bounds.holding(np.arange(bounds.lower.size) == index, np.full(bounds.lower.size, t))


def _linear_path(fitted: FittedModel, row: np.ndarray) -> Path:
    """The parameter takes the place of a free coordinate that it depends on."""
    (lower, upper), matrix = fitted.bounds, np.eye(row.size)
    endless = np.isinf(upper) & (lower <= NO_EXCESS)
    pivot = int(np.argmax(np.abs(row) * endless))
    matrix[pivot] = -row / row[pivot]
    matrix[pivot, pivot] = 1
    unit = row[pivot]
    step = np.sqrt(row @ fitted.uncertainty @ row) / abs(unit)
    return Path(
        lambda t: Slice(matrix, _fixing(fitted.bounds, pivot, t)),
        lambda t: t * unit,
        float(row @ fitted.x / unit),
        float(step) or 0.1,
        (-np.inf, np.inf),
    )


def _scale_path(fitted: FittedModel, index: int) -> Path:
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


def _plain_path(fitted: FittedModel, index: int, place: int) -> Path:
    model, x = fitted.model, fitted.x

    def value(t: float) -> float:
        point = np.where(np.arange(x.size) == index, t, x)
        return parameter_values(model, point, fitted.layout, blank_shape=False)[place]

    return Path(
        lambda t: Slice(np.eye(x.size), _fixing(fitted.bounds, index, t)),
        value,
        x[index],
        np.sqrt(fitted.uncertainty[index, index]) or 0.02,
        (fitted.bounds.lower[index], fitted.bounds.upper[index]),
    )


def _curved(model: Model, x: Array, j: Array, k: Array) -> tuple[Array, Array, Array]:
    """A variance of the random effects, or a correlation, with its derivatives."""

    def value(x: Array) -> Array:
        factor = model.effects_at(x).user_factor()
        matrix = factor @ factor.T
        return matrix[j, k] * jax.lax.rsqrt(jnp.where(j == k, 1, matrix[j, j] * matrix[k, k]))

    return value(x), jax.grad(value)(x), jax.hessian(value)(x)


def _effects_path(objective: Objective, fitted: FittedModel, pair: tuple[int, int]) -> Path:
    """No coordinate is an SD or a correlation, so a spring pulls it towards t. Wherever it comes
    to rest, the other parameters are at their best for that value."""
    model, is_sd = fitted.model, pair[0] == pair[1]

    def curved(x: np.ndarray) -> tuple[Any, ...]:
        return fetch(_curved, model, x, *map(np.asarray, pair))

    estimate, slope, curve = curved(fitted.x)
    spreads = 1 / np.maximum(np.abs(np.diag(objective(fitted.x).hessian)), 1e-300)
    step = float(np.sqrt(slope**2 @ spreads) + np.abs(np.diag(curve)) @ spreads / 2)
    step = step if is_sd else min(step, 0.2)

    def towards(t: float) -> Slice:
        def pull(x: np.ndarray) -> tuple[Any, ...]:
            (value, slope, curve), stiffness = curved(x), 25 / step**2
            gap = stiffness * (t - value)
            return (
                -gap * (t - value) / 2,
                gap * slope,
                gap * curve - stiffness * np.outer(slope, slope),
            )

        return Slice(np.eye(fitted.x.size), fitted.bounds, pull)

    def reached(x: np.ndarray) -> float:
        value = float(curved(x)[0])
        return math.sqrt(value) * (value > 1e-9 * step) if is_sd else round(value, 9)

    ends = (-4 * step, np.inf) if is_sd else (-1 - 4 * step, 1 + 4 * step)
    return Path(towards, lambda t: t, float(estimate), step, ends, reached)


class _Visit(NamedTuple):
    """The best point of a slice."""

    value: float
    converged: bool
    x: np.ndarray


def _best_on(objective: Objective, fitted: FittedModel, part: Slice) -> _Visit:
    matrix, model = part.matrix, fitted.model

    def restricted(z: np.ndarray) -> Evaluation:
        value, _, gradient, hessian, meat = objective(matrix @ z)
        more = (0, 0, 0) if part.pull is None else part.pull(z)
        hessian, meat = (matrix.T @ square @ matrix for square in (hessian, meat))
        return Evaluation(
            value + more[0], value, gradient @ matrix + more[1], hessian + more[2], meat
        )

    found = []
    for x in (fitted.x, *fitted.rivals):
        # The size of Gamma does not matter, so a start on the ray need only be positive.
        z = np.linalg.lstsq(matrix, x)[0]
        z[model.c_index] = (
            z[model.c_index] if matrix.any(axis=0).all() else max(z[model.c_index], 0.05)
        )
        z = np.clip(z, *part.bounds)
        found.append(newton(restricted, z, part.bounds, 1e-9, slack=model.slack))
    z, best, converged = max(found, key=lambda solution: solution.evaluation.value)
    return _Visit(float(best.loglik), converged or not np.isfinite(best.value), matrix @ z)


def _limit(
    objective: Objective,
    fitted: FittedModel,
    path: Path,
    side: int,
    floor: float,
    visited: dict[float, _Visit],
) -> float:
    """One end of an interval. The slices tried on the way are added to `visited`."""

    def excess(t: float) -> float:
        visited[t] = _best_on(objective, fitted, path.slice(t))
        return max(visited[t].value - floor, -1e3)

    def value(t: float) -> float:
        if path.reached is None:
            return path.value(t)
        return path.reached((visited.get(t) or _best_on(objective, fitted, path.slice(t))).x)

    inner = path.estimate
    for doubling in range(1, 16):
        outer = float(np.clip(path.estimate + side * path.step * 2**doubling, *path.ends))
        if outer != inner and excess(outer) < 0:
            limit: Any = optimize.brentq(excess, inner, outer, xtol=1e-7 * path.step)
            return value(limit) if visited[limit].converged else np.nan
        if outer in path.ends:
            return value(outer)
        inner = outer
    return path.value(side * np.inf)


def _warn_if_better(objective: Objective, fitted: FittedModel, name: str, x: np.ndarray) -> None:
    """Say so if the point `x`, from the profile of `name`, fits better than the fit itself."""
    if not objective(x).value - objective(fitted.x).value > ACCURACY:
        return
    # The fit's own nodes suit its own point, and could flatter another.
    fine = objective.with_model(fitted.with_nodes(MOST_NODES[1]).model)
    if (gain := fine(x).value - fine(fitted.x).value) > ACCURACY:
        values = user_values(fitted.model, x, fitted.layout)
        shown = ", ".join(
            f"{a} = {b:.4g}" for a, b in zip(fitted.layout.names, values, strict=False)
        )
        warnings.warn(
            f"The profile of {name!r} met a point whose loglikelihood is {gain:.3g} above the "
            f"fit's, with {shown}. So the fit is at a local maximum, and neither its estimates nor "
            "this interval can be trusted. Fit again, or try a ridge or a simpler covariance.",
            ConvergenceWarning,
            stacklevel=4,
        )


def profile_intervals(
    objective: Objective,
    fitted: FittedModel,
    names: list[str],
    wanted: Sequence[str] | None,
    alpha: float,
) -> pd.DataFrame:
    model, layout = fitted.model, fitted.layout
    labels, p = coordinate_labels(model), len(layout.names)
    estimates = dict(zip(names, user_values(model, fitted.x, layout), strict=True))
    pairs = {} if model.random is None else model.random.pairs()
    pairs = {f"random.{name}": pair for name, pair in pairs.items()}
    labels += [*pairs, *layout.names]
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
        if name in layout.names and np.isnan(estimates[name]):
            rows[name] = [np.nan, np.nan]
            continue
        if name in pairs:
            if np.isnan(estimates[name]):
                rows[name] = [-1.0, 1.0]
                continue
            path = _effects_path(objective, fitted, pairs[name])
        elif name in layout.names:
            path = _linear_path(fitted, layout.matrix[names.index(name)])
        elif index in model.indices("scale"):
            path = _scale_path(fitted, index)
        else:
            path = _plain_path(fitted, index, names.index(name) - p)
        visited: dict[float, _Visit] = {}
        ends = [_limit(objective, fitted, path, side, floor, visited) for side in (-1, 1)]
        if visited:
            best = max(visited.values(), key=lambda visit: visit.value)
            _warn_if_better(objective, fitted, name, best.x)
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
