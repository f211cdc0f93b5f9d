"""What every search begins with: rough coefficients, and the GLM that ignores dependence.

It also has the changes to a point that the starts of several models share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.covariance.base import Extent
from qcjax.families.base import Average, Family, response_strips
from qcjax.likelihood.model import Bounds, Model, Parameters
from qcjax.solvers.newton import (
    EitherPoint,
    NewtonState,
    Point,
    Solution,
    decrement_threshold,
    newton,
)
from qcjax.solvers.objective import Objective

# A logit of excess zeros below the first of these is so flat that a search cannot leave it, so a
# start takes the second in its place.
_VANISHED_EXCESS, _SMALL_EXCESS = -6, -4


class RoughFit(NamedTuple):
    coefficients: Float[np.ndarray, "terms"]
    #: The family, with rough values of its own parameters.
    family: Family


def rough_fit(
    family: Family,
    y: Float[np.ndarray, "rows"],
    basis: Float[np.ndarray, "terms rows"],
    offset: Float[np.ndarray, "rows"] | None,
    orthonormal: bool,
) -> RoughFit:
    """Coefficients near the GLM's, from two least-squares fits.

    The first fit smooths `y`, and the second regresses the link of those fitted means on the
    basis. That is exact for a single factor, and nearly so for small effects. `orthonormal` says
    that `basis @ basis.T` is the identity times the number of rows, or nearly so.
    """
    if family.is_ordered or family.has_excess_zeros:
        # The means of these families depend on their own parameters, which must come first.
        family = family.started(y, np.mean(y, keepdims=True), np.mean)
    lowest, highest = family.mean_range()
    link = family.transform
    if lowest == -np.inf:
        lowest = link.mean_range[0]
    # What is smoothed is a rate: the response for each trial and each unit of exposure.
    trials = highest if np.ndim(highest) else 1.0
    exposure = np.exp(offset - offset.max()) if offset is not None and link.is_log else 1.0
    size = trials * exposure
    # On long tables a copy of a column costs more than its arithmetic, so none is made needlessly.
    rate = y / size if np.ndim(size) else y
    inverse = np.eye(len(basis)) / y.size if orthonormal else np.linalg.pinv(basis @ basis.T)

    def inside_range(mu: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """`mu`, kept within 7/8 of the way from the overall mean to either end of its range."""
        if lowest == -np.inf:
            return mu
        return np.clip(mu, lowest + (centre - lowest) / 8, 7 / 8 * highest + centre / 8)

    def regress_link_of(mean: Callable[..., np.ndarray]) -> Float[np.ndarray, "terms"]:
        """Regress the link of `mean(basis, size, centre)` on the basis, some rows at a time."""
        total = np.zeros(len(basis))
        for run in response_strips(family, y.size):
            parts: list[Any] = [basis, size, centre]
            eta = family.predictor(mean(*(v[..., run] if np.ndim(v) else v for v in parts)))
            total += basis[:, run] @ (eta if offset is None else eta - offset[run])
        return inverse @ total

    with np.errstate(all="ignore"):
        # Each row's mean if all had the same rate.
        centre = y.mean() / np.mean(size) * size
        if lowest == 0:
            centre = np.clip(np.abs(centre) + 1e-8 * (centre == 0), 0, highest * (1 - 1e-8))
        linear = inverse @ (basis @ rate)
        coefficients = regress_link_of(
            lambda x, size, centre: inside_range(linear @ x * size, centre)
        )
        if link.is_log and np.all(highest == np.inf) and not family.domains():
            # Every mean is in range and the family has nothing to estimate, as for the Poisson.
            return RoughFit(coefficients, family)
        # Under a link such as the identity, some means may be out of range. Then fall back on a
        # constant rate, for which that is rare.
        for constant in (False, True):
            if constant:
                coefficients = regress_link_of(lambda x, _, centre: centre + 0 * x[0])
            mu = np.asarray(family.mean(coefficients @ basis + (0 if offset is None else offset)))
            if np.all((mu > family.mean_range()[0]) & (mu < highest)):
                return RoughFit(coefficients, family.started(y, mu, np.mean))
    return RoughFit(coefficients, family)


def residual_shift(
    family: Family,
    y: Float[EitherArray, "*rows"],
    eta: Float[EitherArray, "*rows"],
    average: Average = np.mean,
) -> Float[EitherArray, ""]:
    """The change in eta that raises the means by about one root-mean-square residual.

    It only sets how far apart the further starts lie, and enters no estimate. So a secant of the
    link is enough to convert from the scale of the mean to that of eta. Autodiff would compile a
    kernel on the host, which takes far longer than this does.
    """
    xp = namespace(y, eta)
    lowest, highest = family.mean_range()
    with np.errstate(all="ignore"):
        mu = family.mean(eta)
        residual = xp.sqrt(average((y - mu) ** 2))
        # The secant is short, so that it stays well inside the range of the mean.
        rise = 1e-3 * xp.minimum(residual, xp.minimum(mu - lowest, highest - mu))
        run = family.predictor(mu + rise) - eta
        mean_per_eta = average(xp.nan_to_num(rise / run))
        shift = xp.nan_to_num(residual / mean_per_eta, nan=1.0, posinf=1.0, neginf=1.0)
    # Where eta has no units, a shift of 2 is already a very large one.
    return shift if family.transform.has_units else xp.minimum(shift, 2.0)


def independent_point(model: Model, coefficients: Float[EitherArray, "terms"]) -> EitherPoint:
    """The point with these coefficients and Gamma = 0. Other values are the model's own."""
    covariance = model.covariance.at_independence()
    x = model.point(Parameters(coefficients, model.family, 1.0, covariance, model.random))
    return namespace(x).where(model.marks("scale", "root"), 0, x)


def effect_entries(model: Model) -> Bool[np.ndarray, "coordinates"]:
    """Which coordinates of a point hold the Cholesky factor of the random effects."""
    place = np.arange(model.size)
    return (place >= model.n_coefficients) & (place < model.family_index)


def without_dependence(model: Model, bounds: Bounds, x: EitherPoint) -> Bounds:
    """The bounds that hold c and Gamma at their values in `x`."""
    return bounds.holding(np.arange(model.size) >= model.c_index, x)


def fit_glm(
    objective: Objective,
    bounds: Bounds,
    x: Point,
    largest_move: Callable[[Float[np.ndarray, "terms"]], float],
) -> Solution:
    """The fit without Gamma or random effects, only as exact as a start needs to be.

    `largest_move` gives the most that a step moves any row's eta. Under separation that never
    gets small, so the fit then goes on until the separation shows in the information.
    """
    model = objective.model

    def stop_early(x: Point, state: NewtonState) -> bool:
        step = (state.target - x)[: model.n_coefficients]
        return state.decrement < 1e-2 * objective.groups and largest_move(step) < 0.1

    held = without_dependence(model, bounds, x).holding(effect_entries(model), x)
    return newton(objective, x, held, decrement_threshold(objective.rows), stop_early=stop_early)


def with_gamma_coordinates(
    model: Model, x: EitherPoint, coordinates: Float[EitherArray, "gamma"]
) -> EitherPoint:
    """`x` with other coordinates for Gamma. The rest, c included, is copied exactly."""
    return namespace(x, coordinates).concatenate([x[: model.c_index + 1], coordinates])


def reshaped(model: Model, x: EitherPoint, extent: Extent) -> list[EitherPoint]:
    """`x` with each of the covariance's starting shapes, such as several values of rho.

    The scale parameters stay as they are. The list is empty if there is only one shape.
    """
    shapes = model.covariance.starts(extent)
    if len(shapes) < 2:
        return []
    points = [with_gamma_coordinates(model, x, shape.coordinates()) for shape in shapes]
    return [namespace(x).where(model.marks("scale"), x, point) for point in points]


def with_some_excess(model: Model, x: Point) -> Point:
    """`x` with a small probability of excess zeros, wherever that has all but vanished.

    The likelihood is flat there, so no gradient would bring the excess zeros back.
    """
    for places in model.zero_places():
        intercept = places[0]
        if x[intercept] < _VANISHED_EXCESS:
            x = model.without_excess(x, places)
            x[intercept] = _SMALL_EXCESS
    return x
