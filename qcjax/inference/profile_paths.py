"""How each kind of parameter is held fixed while its profile likelihood is taken.

A reported parameter is seldom one of the solver's coordinates, so each kind has its own way of
being held fixed. A `Slice` is the set of points that share one value, and a `Path` is the slices
for all values. `profiles.py` searches along the paths.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.standard_errors import parameter_values
from qcjax.likelihood.model import NO_EXCESS, Bounds, Model
from qcjax.runtime.compiled import fetch
from qcjax.runtime.options import seldom
from qcjax.solvers.objective import Objective


class Slice(NamedTuple):
    """The points x = matrix @ z, for z within `bounds`, that share one value of a parameter."""

    matrix: Float[np.ndarray, "coordinates coordinates"]
    bounds: Bounds
    #: A penalty that is added to the objective. It returns its value, gradient and Hessian.
    penalty: Callable[[np.ndarray], tuple[Any, ...]] | None = None


class Path(NamedTuple):
    """The slices of one parameter, indexed by a number t."""

    slice: Callable[[float], Slice]
    #: The parameter's value at t.
    value: Callable[[float], float]
    #: The t of the fit, a step in t of about one standard error, and the range of t.
    estimate: float
    step: float
    ends: tuple[float, float]
    #: If a penalty only draws the parameter towards t, this gives its value at a slice's maximum.
    reached: Callable[[np.ndarray], float] | None = None
    #: For a profile that may level off: the reported estimate, which may be infinite.
    reported: float | None = None


def _fixing(bounds: Bounds, index: int, t: float) -> Bounds:
    """These bounds, with one coordinate held at t."""
    return bounds.holding(np.arange(bounds.lower.size) == index, np.full(bounds.lower.size, t))


def linear_path(fitted: FittedModel, row: Float[np.ndarray, "coordinates"]) -> Path:
    """For a coefficient or a cut, which is `row @ x`.

    A linear change of coordinates puts the parameter in the place of an unbounded coordinate that
    it depends on, where a bound can hold it.
    """
    lower, upper = fitted.bounds
    matrix = np.eye(row.size)
    unbounded = np.isinf(upper) & (lower <= NO_EXCESS)
    pivot = int(np.argmax(np.abs(row) * unbounded))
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


def scale_path(fitted: FittedModel, index: int) -> Path:
    """For a scale of Gamma, theta = x[index] / c, which is constant on a ray from the origin.

    t is the scale's share of the sum of the two. It runs from 0 to 1, where theta is infinite.
    """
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


def coordinate_path(fitted: FittedModel, index: int, place: int) -> Path:
    """For a parameter that is a function of one coordinate, such as rho or a dispersion.

    `place` is its position among the reported parameters that follow the coefficients.
    """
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


def _variance_or_correlation(
    model: Model, x: Float[Array, "coordinates"], j: Int[Array, ""], k: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "coordinates"], Float[Array, "coordinates coordinates"]]:
    """The variance of effect j if k is j, or else their correlation; with gradient and Hessian."""

    def value(x: Array) -> Array:
        factor = model.effects_at(x).user_factor()
        matrix = factor @ factor.T
        return matrix[j, k] * jax.lax.rsqrt(jnp.where(j == k, 1, matrix[j, j] * matrix[k, k]))

    return value(x), jax.grad(value)(x), jax.hessian(value)(x)


@seldom
def _copula_parameter(
    model: Model, x: Float[Array, "coordinates"], place: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "coordinates"], Float[Array, "coordinates coordinates"]]:
    """One of the parameters that a Gaussian copula reports, with its gradient and Hessian."""

    def value(x: Array) -> Array:
        return jnp.stack([*model.at(x).covariance.report().values()])[place]

    return value(x), jax.grad(value)(x), jax.hessian(value)(x)


def effects_path(objective: Objective, fitted: FittedModel, pair: tuple[int, int]) -> Path:
    """For an SD or a correlation of the random effects."""

    def derivatives(x: np.ndarray) -> tuple[Any, ...]:
        return fetch(_variance_or_correlation, fitted.model, x, *map(np.asarray, pair))

    return _penalized_path(objective, fitted, derivatives, is_sd=pair[0] == pair[1])


def copula_path(objective: Objective, fitted: FittedModel, place: int) -> Path:
    """For the parameter of a Gaussian copula that has this place among those that it reports."""
    model = fitted.model

    def derivatives(x: np.ndarray) -> tuple[Any, ...]:
        return fetch(_copula_parameter, model, x, np.asarray(place))

    # At the estimates a slope could be 0 by chance, so the slopes are taken at a generic point.
    generic = np.where(model.marks(*model.kinds), np.linspace(0.5, 0.9, model.size), fitted.x)
    if (moving := np.flatnonzero(derivatives(generic)[1])).size == 1:
        return coordinate_path(fitted, int(moving[0]), place)
    return _penalized_path(objective, fitted, derivatives, is_sd=False)


def _penalized_path(
    objective: Objective,
    fitted: FittedModel,
    derivatives: Callable[[np.ndarray], tuple[Any, ...]],
    is_sd: bool,
) -> Path:
    """For an SD or a correlation, by a quadratic penalty. An SD's `derivatives` are its square's.

    These are nonlinear in several coordinates, so no bound can hold them. A penalty draws the
    variance or the correlation towards t instead. Wherever it ends up, the other parameters are at
    their best for that value, so the point lies on the profile. t may pass the ends of the
    parameter's range, so that the parameter can reach them.
    """
    estimate, slope, curve = derivatives(fitted.x)
    spreads = 1 / np.maximum(np.abs(np.diag(objective(fitted.x).hessian)), 1e-300)
    step = float(np.sqrt(slope**2 @ spreads) + np.abs(np.diag(curve)) @ spreads / 2)
    step = step if is_sd else min(step, 0.2)

    def towards(t: float) -> Slice:
        def penalty(x: np.ndarray) -> tuple[Any, ...]:
            value, slope, curve = derivatives(x)
            # The penalty is that of a normal prior whose SD is a fifth of a step.
            stiffness = 25 / step**2
            gap = stiffness * (t - value)
            return (
                -gap * (t - value) / 2,
                gap * slope,
                gap * curve - stiffness * np.outer(slope, slope),
            )

        return Slice(np.eye(fitted.x.size), fitted.bounds, penalty)

    def reached(x: np.ndarray) -> float:
        value = float(derivatives(x)[0])
        if not is_sd:
            return round(value, 9)
        return math.sqrt(value) if value > 1e-9 * step else 0.0

    ends = (-4 * step, np.inf) if is_sd else (-1 - 4 * step, 1 + 4 * step)
    return Path(towards, lambda t: t, float(estimate), step, ends, reached)
