"""From the solver's coordinates to named parameters and their covariance.

There are two covariances: the inverse observed information ("model"), and the cluster sandwich of
Liang and Zeger (1986) ("robust"). The delta method carries both to the reported parameters. A
parameter on a boundary is treated as known, and has no standard error.
"""

import dataclasses
import itertools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.covariance.base import Extent
from qcjax.estimation.dispersion_limits import Limits
from qcjax.estimation.information import information
from qcjax.estimation.linear_terms import Layout
from qcjax.likelihood.model import Model
from qcjax.runtime.compiled import call
from qcjax.runtime.options import seldom
from qcjax.runtime.transfers import to_host
from qcjax.schedules import MANY_GROUPS
from qcjax.solvers.newton import EitherPoint, Point
from qcjax.solvers.search import Optimum

CovType = Literal["robust", "model"]
COV_TYPES = ("robust", "model")
# As `Model.strength` goes from the first of these to the second, the sandwich goes from not being
# raised at all to being raised fully; see `_shortfall`.
_VERY_STRONG = (0.75, 0.85)

_Square = Float[np.ndarray, "coordinates coordinates"]


@dataclasses.dataclass(frozen=True)
class Estimates:
    """The reported parameters. The names of the fields are stored in saved fits.

    The parameters of the `Layout` come first; then those of any random effects, of Gamma and of
    the family.
    """

    names: list[str]
    values: Float[np.ndarray, "parameters"]
    #: The lowest and the highest value that each parameter could take.
    ranges: Float[np.ndarray, "2 parameters"]
    #: One for each of `COV_TYPES`, with NaN for the parameters that have no standard error.
    covariances: dict[str, Float[np.ndarray, "parameters parameters"]]
    at_boundary: tuple[str, ...]
    #: Parameters that the data do not determine, since other values fit as well.
    unidentified: tuple[str, ...]
    #: Numbers that describe Gamma even if it is infinite, from `Covariance.shape_report`.
    shape: dict[str, float]
    #: Whether the sandwich was raised towards that of the independence fit.
    raised: bool
    #: Each parameter's gradient times the inverse information, and times the sandwich. Degrees of
    #: freedom are computed from these. They are not saved.
    directions: Float[np.ndarray, "2 parameters coordinates"] | None = None


def _further_estimates(
    model: Model, x: EitherPoint, taken: tuple[bool, ...]
) -> dict[str, Float[EitherArray, ""]]:
    """The parameters that are not in the `Layout`. `taken` marks those of the family that are."""
    at = model.at(x)
    pairs = zip(at.family.report().items(), taken, strict=True)
    own = {f"family.{name}": value for (name, value), linear in pairs if not linear}
    return model.dependence(at).estimates(at.c) | own


@seldom
def _further_jacobian(
    model: Model, x: Float[Array, "coordinates"], taken: tuple[bool, ...]
) -> Float[Array, "parameters coordinates"]:
    return jax.jacfwd(lambda x: jnp.asarray([*_further_estimates(model, x, taken).values()]))(x)


def parameter_values(
    model: Model, x: Point, layout: Layout, blank_shape: bool = True
) -> Float[np.ndarray, "parameters"]:
    """The parameters that are not in the `layout`, as users see them.

    At c = 0, Gamma's scale parameters are infinite, unless they are 0. At Gamma = 0 its other
    parameters mean nothing, and with `blank_shape` they are NaN.
    """
    with np.errstate(all="ignore"):
        named = _further_estimates(model, x, layout.taken)
    values = np.array([*named.values()], float)
    scale_names = {f"cov.{name}" for name in model.covariance.scale_labels()}
    scales = np.array([name in scale_names for name in named], bool)
    if x[model.c_index] == 0:
        nonzero = np.abs(values) > 1e-12 * np.abs(values[scales]).max()
        return np.where(scales, np.where(nonzero, np.copysign(np.inf, values), 0), values)
    if blank_shape and scales.any() and model.strength(x) == 0:
        return np.where(np.char.startswith([*named], "cov.") & ~scales, np.nan, values)
    return values


def user_values(model: Model, x: Point, layout: Layout) -> Float[np.ndarray, "parameters"]:
    """All reported parameters at `x`. A coefficient that was dropped for one trait is NaN."""
    return np.concatenate([layout.values(model, x), parameter_values(model, x, layout)])


def coordinate_labels(model: Model) -> list[str]:
    """Each coordinate's name; or "" for the coefficients, the effects' factor and c."""
    family, gamma = model.family.labels(), model.covariance.labels()
    return [
        *[""] * model.family_index,
        *(f"family.{name}" for name in family),
        "",
        *(f"cov.{name}" for name in gamma),
    ]


def small_sample_factor(groups: int, rows: int, coefficients: int) -> float:
    """The usual inflation of a cluster sandwich, as in Stata and statsmodels."""
    # A single cluster has no sandwich, so its factor is never used.
    return groups / max(groups - 1, 1) * (rows - 1) / (rows - coefficients)


def _shortfall(optimum: Optimum, sandwich: _Square) -> _Square:
    """What to add so that the sandwich is no smaller than the GLM's, under a very large Gamma.

    Each group then puts a deep valley in the likelihood, where its residuals are near 0. Among few
    groups the maximum is a narrow peak between two such valleys, and its curvature says little
    about how far it would move in another sample. Only the coefficients' block is raised.
    """
    model, glm = optimum.model, optimum.glm
    shortfall = np.zeros_like(sandwich)
    if glm is None or not model.indices("scale", "root").size or not optimum.converged:
        return shortfall
    if share := np.interp(model.strength(optimum.x), _VERY_STRONG, [0, 1]):
        free = np.flatnonzero(~model.held(optimum.x, optimum.bounds)[: model.n_coefficients])
        beta = np.ix_(free, free)
        bread = np.linalg.pinv(glm.hessian[beta])
        values, vectors = np.linalg.eigh(bread @ glm.meat[beta] @ bread)
        kept = values > 1e-12 * values[-1]
        root, whitening = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
        # In coordinates where the GLM's sandwich is the identity, raise each eigenvalue to 1.
        ratios, axes = np.linalg.eigh(whitening.T @ sandwich[beta] @ whitening)
        shortfall[beta] = share * (root @ axes * np.maximum(1 - ratios, 0)) @ (root @ axes).T
    return shortfall


def _launch_jacobian(
    model: Model, x: Point, layout: Layout
) -> Float[EitherArray, "parameters coordinates"]:
    """Start computing the Jacobian of the parameters that are not in the `layout`.

    They do not depend on the coefficients. Those are left out, so one kernel serves every formula.
    """
    p = model.n_coefficients
    if x.size <= len(layout.names) + 1:
        # The layout accounts for every coordinate but c.
        return np.zeros((0, x.size - p))
    without_coefficients = dataclasses.replace(model, n_coefficients=0)
    return call(_further_jacobian, without_coefficients, x[p:], layout.taken)


def _on_boundary(
    optimum: Optimum, layout: Layout, names: list[str]
) -> Bool[np.ndarray, "parameters"]:
    """Which of the parameters `names` are at an end of their range."""
    model = optimum.model
    at = model.at(optimum.x)
    held = model.held(optimum.x, optimum.bounds)
    found = {*np.array(coordinate_labels(model))[held], *model.dependence(at).on_boundary(at.c)}
    for places in model.zero_places():
        # With no excess zeros, all coefficients of their logit are on the boundary together.
        if held[places[0]]:
            found |= {layout.names[row] for row in np.nonzero(layout.matrix[:, places])[0]}
    return np.array([name in found for name in names])


def _ranges(
    optimum: Optimum, extent: Extent, names: list[str]
) -> Float[np.ndarray, "2 parameters"]:
    """The lowest and the highest value of each of the parameters `names`."""
    model = optimum.model
    at = model.at(optimum.x)
    # The None stands for c, which lies between the family's coordinates and Gamma's.
    declared = zip(
        coordinate_labels(model)[model.family_index :],
        [*at.family.domains(), None, *at.covariance.domains()],
        *np.array(optimum.bounds)[:, model.family_index :],
        strict=True,
    )
    # The coordinate of a positive parameter is its log, so its bounds are not the parameter's.
    limits = {
        label: (0.0, np.inf) if domain.kind == "positive" else (lower, upper)
        for label, domain, lower, upper in declared
        if domain is not None
    }
    limits |= model.dependence(at).ranges(extent)
    return np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T


class _Uncertainty(NamedTuple):
    #: By `cov_type`, the covariance of the reported parameters, and that of the coordinates.
    of_parameters: dict[str, Float[np.ndarray, "parameters parameters"]]
    of_coordinates: dict[str, _Square]
    unidentified: Bool[np.ndarray, "parameters"]
    #: These two are as in `Estimates`.
    raised: bool
    directions: Float[np.ndarray, "2 parameters coordinates"]


def _delta_method(
    optimum: Optimum,
    jacobian: Float[np.ndarray, "parameters coordinates"],
    groups: int,
    factor: float,
    limits: Limits,
) -> _Uncertainty:
    """Both covariances, for the parameters that have this `jacobian` in the coordinates."""
    held = optimum.model.held(optimum.x, optimum.bounds)
    jacobian = np.where(held[None, :], 0, jacobian)
    inverse, flat, scale = information(optimum)
    if limits.values:
        # A dispersion that has run to its limit is taken as known, like any parameter on a bound.
        across = np.eye(len(inverse)) - limits.directions @ limits.directions.T
        inverse = across @ inverse @ across
    # A parameter is not identified if it changes along a direction in which the likelihood is flat.
    scaled = jacobian * scale
    unidentified = np.linalg.norm(scaled @ flat, axis=1) > 1e-4 * np.linalg.norm(scaled, axis=1)

    meat = np.where(np.outer(~held, ~held), optimum.evaluation.meat, 0)
    sandwich = inverse @ meat @ inverse
    shortfall = _shortfall(optimum, sandwich) * min(1, MANY_GROUPS / groups)
    influence = jacobian @ inverse
    robust = influence @ meat @ influence.T + jacobian @ shortfall @ jacobian.T
    return _Uncertainty(
        of_parameters={"robust": factor * robust, "model": influence @ jacobian.T},
        of_coordinates={"robust": factor * (sandwich + shortfall), "model": inverse},
        unidentified=unidentified,
        raised=bool(shortfall.any()),
        directions=np.stack([influence, influence @ meat @ inverse]),
    )


def estimate(
    optimum: Optimum, extent: Extent, layout: Layout, groups: int, factor: float, limits: Limits
) -> tuple[Estimates, dict[str, _Square]]:
    """The estimates; and, by `cov_type`, the covariance of the solver's own coordinates.

    `factor` inflates the sandwich; see `small_sample_factor`.
    """
    model, x = optimum.model, optimum.x
    # This is launched first, so that the device computes it while the host goes on.
    further_jacobian = _launch_jacobian(model, x, layout)
    with np.errstate(all="ignore"):
        names = layout.names + list(_further_estimates(model, x, layout.taken))
        shape = model.at(x).covariance.shape_report()
    values = user_values(model, x, layout)
    boundary = _on_boundary(optimum, layout, names)
    for name, limit in limits.values.items():
        values[names.index(name)], boundary[names.index(name)] = limit, True

    further = np.pad(to_host(further_jacobian), [(0, 0), (model.n_coefficients, 0)])
    # A parameter that only held coordinates move is on a boundary too.
    moved_by_free = further[:, ~model.held(x, optimum.bounds)].any(axis=1)
    boundary[len(layout.names) :] |= further.any(axis=1) & ~moved_by_free
    jacobian = np.where(boundary[:, None], 0, np.vstack([layout.matrix, further]))
    uncertainty = _delta_method(optimum, jacobian, groups, factor, limits)
    no_error = boundary | uncertainty.unidentified | np.isnan(values)
    blank = np.logical_or.outer(no_error, no_error)
    estimates = Estimates(
        names=names,
        values=values,
        ranges=_ranges(optimum, extent, names),
        covariances={
            kind: np.where(blank, np.nan, (matrix + matrix.T) / 2)
            for kind, matrix in uncertainty.of_parameters.items()
        },
        at_boundary=tuple(itertools.compress(names, boundary)),
        unidentified=tuple(itertools.compress(names, uncertainty.unidentified)),
        shape={name: float(value) for name, value in shape.items()},
        raised=uncertainty.raised,
        directions=uncertainty.directions,
    )
    return estimates, uncertainty.of_coordinates
