"""The paper's start: the GLM estimate, then MM for the scale of Gamma."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcjax.arrays import AnyArray, namespace
from qcjax.covariance.base import Extent
from qcjax.families.base import Average, Family, response_strips
from qcjax.likelihood.model import Bounds, Model, Parameters
from qcjax.solvers.mm import mm_step
from qcjax.solvers.newton import NewtonState, Solution, decrement_threshold, newton
from qcjax.solvers.objective import Objective

# MM slows down near the maximum, where Newton is at its best.
MM_STEPS = 8
# Start inside the bounds: the quadratic form may vanish for some group at c = 0.
_WEAKEST, _STRONGEST = 1e-3, 0.95


class Rough(NamedTuple):
    coefficients: np.ndarray
    family: Family


def rough_fit(
    family: Family, y: np.ndarray, basis: np.ndarray, offset: np.ndarray | None, orthonormal: bool
) -> Rough:
    """Coefficients near the GLM's, from two least-squares fits.

    `basis` is (coefficients, rows), and `orthonormal` up to sqrt(rows) or nearly so. Smoothing
    `y` before taking the link is exact for a factor and nearly so for small effects.
    """
    if family.is_ordered or family.has_excess_zeros:
        # Their means depend on their own parameters.
        family = family.started(y, np.mean(y, keepdims=True), np.mean)
    lowest, highest = family.mean_range()
    if family.link != "identity" and lowest == -np.inf:
        lowest = 0.0
    unit = highest if np.ndim(highest) else 1.0
    exposure = np.exp(offset - offset.max()) if offset is not None and family.link == "log" else 1.0
    size = unit * exposure
    # On long tables, each copy of a column costs more than its arithmetic.
    rate = y / size if np.ndim(size) else y
    inverse = np.eye(len(basis)) / y.size if orthonormal else np.linalg.pinv(basis @ basis.T)

    def inside(mu: np.ndarray, centre: np.ndarray) -> np.ndarray:
        if lowest == -np.inf:
            return mu
        return np.clip(mu, lowest + (centre - lowest) / 8, 7 / 8 * highest + centre / 8)

    def project(mean: Callable[..., np.ndarray]) -> np.ndarray:
        """The coefficients nearest to `mean(basis, size, centre)`, taken strip by strip."""
        total = np.zeros(len(basis))
        for run in response_strips(family, y.size):
            parts: list[AnyArray] = [basis, size, centre]
            eta = family.predictor(mean(*(v[..., run] if np.ndim(v) else v for v in parts)))
            total += basis[:, run] @ (eta if offset is None else eta - offset[run])
        return inverse @ total

    with np.errstate(all="ignore"):
        centre = y.mean() / np.mean(size) * size
        if lowest == 0:
            centre = np.clip(np.abs(centre) + 1e-8 * (centre == 0), 0, highest * (1 - 1e-8))
        linear = inverse @ (basis @ rate)
        coefficients = project(lambda x, size, centre: inside(linear @ x * size, centre))
        if family.link == "log" and np.all(highest == np.inf) and not family.domains():
            return Rough(coefficients, family)
        # A link such as the identity can leave the range; a flat fit rarely does.
        for flat in (False, True):
            coefficients = project(lambda x, _, centre: centre + 0 * x[0]) if flat else coefficients
            mu = np.asarray(family.mean(coefficients @ basis + (0 if offset is None else offset)))
            if np.all((mu > family.mean_range()[0]) & (mu < highest)):
                return Rough(coefficients, family.started(y, mu, np.mean))
    return Rough(coefficients, family)


def residual_shift(
    family: Family, y: AnyArray, eta: AnyArray, average: Average = np.mean
) -> AnyArray:
    """The change in eta that raises the means by about one typical residual."""
    xp, (lowest, highest) = namespace(y, eta), family.mean_range()
    with np.errstate(all="ignore"):
        mu = family.mean(eta)
        size = xp.sqrt(average((y - mu) ** 2))
        step = 1e-3 * xp.minimum(size, xp.minimum(mu - lowest, highest - mu))
        slope = average(xp.nan_to_num(step / (family.predictor(mu + step) - eta)))
        shift = xp.nan_to_num(size / slope, nan=1.0, posinf=1.0, neginf=1.0)
    return shift if family.link in ("identity", "inverse") else xp.minimum(shift, 2.0)


def independent_point(model: Model, coefficients: AnyArray) -> AnyArray:
    """The point with these coefficients, the model's own nuisance and shape, and Gamma = 0."""
    x = model.point(Parameters(coefficients, model.family, 1.0, model.covariance, model.random))
    return namespace(x).where(model.marks("scale", "root"), 0, x)


def without_dependence(model: Model, bounds: Bounds, x: AnyArray) -> Bounds:
    return bounds.holding(np.arange(model.size) >= model.c_index, x)


def fit_glm(
    objective: Objective, bounds: Bounds, x: np.ndarray, reach: Callable[[np.ndarray], float]
) -> Solution:
    """The independence fit, as far as a start needs it.

    `reach` gives the most that a step moves any row's eta. Under separation that never gets
    small, so the fit goes on until it shows.
    """
    p = objective.model.n_coefficients

    def enough(x: np.ndarray, state: NewtonState) -> bool:
        return state.decrement < 1e-2 * objective.groups and reach((state.target - x)[:p]) < 0.1

    held = without_dependence(objective.model, bounds, x)
    held = held.holding(np.isin(np.arange(x.size), range(p, objective.model.family_index)), x)
    return newton(objective, x, held, decrement_threshold(objective.rows), enough=enough)


def mm_start(
    model: Model, x: AnyArray, b: AnyArray, c: AnyArray, groups: AnyArray
) -> tuple[Model, AnyArray]:
    """Run MM from equal shares. Returns the model with its weights set, and the point."""
    xp = namespace(x, b)
    weights = c.sum(axis=0) / groups
    weights = xp.where(weights > 0, weights, 1)
    theta = 0.5 / (weights * weights.size)
    for _ in range(MM_STEPS):
        theta = mm_step(theta, b, c)
    theta = xp.where(xp.isfinite(theta) & (theta > 0), theta, _WEAKEST / weights)
    model, size = dataclasses.replace(model, weights=weights), theta @ weights
    x = x + theta @ xp.eye(model.size, dtype=x.dtype)[model.indices("scale")]
    return model, model.with_strength(x, xp.clip(size / (1 + size), _WEAKEST, _STRONGEST))


def with_sign(objective: Objective, x: np.ndarray) -> np.ndarray:
    """At Gamma = 0, take the Markov form's better sign. No gradient would lead there."""
    model, now = objective.model, objective.model.at(x)
    if len(choices := now.covariance.with_each_sign()) == 1:
        return x
    scale = model.indices("scale")[0]
    points = [model.point(now._replace(covariance=choice)) for choice in choices]
    x = max(points, key=lambda point: objective(point).gradient[scale])
    # MM works on the terms of the latest evaluation.
    objective(x)
    return x


def dependent_start(objective: Objective, x: np.ndarray) -> tuple[Objective, np.ndarray]:
    """From a point with Gamma = 0, near the latest evaluated, to a start for the whole model."""
    model = objective.model
    if model.indices("scale").size:
        with np.errstate(all="ignore"):
            model, x = mm_start(model, x, *objective.components(), objective.groups)
        return objective.with_model(model), x
    return objective, given_start(model, x)


def _with_gamma(model: Model, x: AnyArray, coordinates: AnyArray) -> AnyArray:
    return namespace(x, coordinates).concatenate([x[: model.c_index + 1], coordinates])


def given_start(model: Model, x: AnyArray) -> AnyArray:
    """`x` with the covariance's own values, for a Gamma that MM cannot scale."""
    x = _with_gamma(model, x, model.covariance.coordinates()).astype(x.dtype)
    return model.with_strength(x, model.strength(x)) if model.indices("root").size else x


def reshaped(model: Model, x: AnyArray, extent: Extent) -> list[AnyArray]:
    """`x` with each of the covariance's starting shapes, and its scale parameters as they are."""
    shapes, xp = model.covariance.starts(extent), namespace(x)
    points = [_with_gamma(model, x, shape.coordinates()) for shape in shapes]
    return [xp.where(model.marks("scale"), x, point) for point in points if len(points) > 1]


def dispersions(model: Model) -> np.ndarray:
    """Where a point holds a negative binomial's 1 / r."""
    kinds = [domain.kind == "reciprocal" for domain in model.family.domains()]
    return np.pad(np.array(kinds, bool), (model.family_index, model.size - model.c_index))


def undispersed(model: Model, x: AnyArray) -> list[AnyArray]:
    """A start that leaves overdispersion to Gamma, if the family could claim it too."""
    if not dispersions(model).any():
        return []
    return [model.with_strength(namespace(x).where(dispersions(model), 0, x), 0.5)]


def with_some_excess(model: Model, x: np.ndarray) -> np.ndarray:
    """Where excess zeros have faded away, no gradient would bring them back."""
    for places in model.zero_places():
        if x[places[0]] < -6:
            x = model.without_excess(x, places)
            x[places[0]] = -4
    return x


def mostly_gamma(model: Model, glm: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A start between the GLM and `x`, with small random effects and a large Gamma."""
    means = np.arange(x.size) < model.c_index
    x = np.where(means, 0.6 * glm + 0.4 * x, x)
    return model.with_strength(np.where(model.marks("scale") & (x == 0), 1e-2, x), 0.6)


def further_starts(
    model: Model, start: AnyArray, shifts: AnyArray, extent: Extent
) -> list[list[AnyArray]]:
    """Waves of starts. None depends on the order of rows or the covariates' units."""
    changes = namespace(shifts).pad(shifts, [(0, 0), (0, start.size - shifts.shape[1])])

    def moved(*sizes: float) -> list[AnyArray]:
        return [start + sign * size * row for size in sizes for row in changes for sign in (1, -1)]

    # A large Gamma splits the density in two, and the base mean can sit on either side.
    shapes = reshaped(model, start, extent)
    if model.family.is_per_response:
        # Among traits, the rival maximum mostly lies at infinite Gamma.
        waves = [(shapes or [start], 0.98), (moved(1 / 2, 1), 0.8)]
    else:
        waves = [
            (moved(1 / 2), 0.8),
            (moved(1, 1 / 4), 0.8),
            (shapes + undispersed(model, start), 0.8),
        ]
    return [[model.with_strength(point, strength) for point in wave] for wave, strength in waves]


def strengths(model: Model) -> tuple[float, float]:
    """The dependence past which the first wave is tried, and past which the others are."""
    return (0.3, 0.5) if model.family.is_per_response else (0.6, 0.9)
