"""From the solver's coordinates to named parameters and their covariance."""

import dataclasses
import itertools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.covariance.base import Extent
from qcjax.estimation.information import information
from qcjax.estimation.linear_terms import Layout
from qcjax.likelihood.model import Model
from qcjax.runtime.compiled import call
from qcjax.runtime.options import seldom
from qcjax.schedules import MANY_GROUPS
from qcjax.solvers.search import Optimum

CovType = Literal["robust", "model"]
COV_TYPES = ("robust", "model")
# Between these strengths of dependence, the sandwich is raised from not at all to fully.
_RUGGED = (0.75, 0.85)


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Those of the `Layout`; then those of any random effects, of Gamma and of the family."""

    names: list[str]
    values: np.ndarray
    #: The range of each parameter, (2, parameters).
    ranges: np.ndarray
    covariances: dict[str, np.ndarray]
    at_boundary: tuple[str, ...]
    #: Parameters that the data cannot tell apart.
    unidentified: tuple[str, ...]
    shape: dict[str, float]
    #: Whether the sandwich was raised to that of the independence fit.
    raised: bool
    #: Each parameter's gradient times the inverse information, and times the sandwich. Not saved.
    directions: np.ndarray | None = None


def _further_estimates(model: Model, x: AnyArray, taken: tuple[bool, ...]) -> dict[str, AnyArray]:
    """The parameters that no `Layout` has. `taken` marks those of the family that one has."""
    at = model.at(x)
    pairs = zip(at.family.report().items(), taken, strict=True)
    own = {f"family.{name}": value for (name, value), linear in pairs if not linear}
    return model.dependence(at).estimates(at.c) | own


@seldom
def _slopes(model: Model, x: Array, taken: tuple[bool, ...]) -> Array:
    return jax.jacfwd(lambda x: jnp.asarray([*_further_estimates(model, x, taken).values()]))(x)


def parameter_values(
    model: Model, x: np.ndarray, layout: Layout, blank_shape: bool = True
) -> np.ndarray:
    """The parameters that the `layout` lacks, as users see them."""
    with np.errstate(all="ignore"):
        named = _further_estimates(model, x, layout.taken)
    values = np.array([*named.values()], float)
    scale_names = {f"cov.{name}" for name in model.covariance.scale_labels()}
    scales = np.array([name in scale_names for name in named], bool)
    if x[model.c_index] == 0:
        sized = np.abs(values) > 1e-12 * np.abs(values[scales]).max()
        return np.where(scales, np.where(sized, np.copysign(np.inf, values), 0), values)
    if blank_shape and scales.any() and model.strength(x) == 0:
        # Gamma = 0 has no shape.
        return np.where(np.char.startswith([*named], "cov.") & ~scales, np.nan, values)
    return values


def user_values(model: Model, x: np.ndarray, layout: Layout) -> np.ndarray:
    """All parameters. A coefficient that was dropped for one trait is NaN."""
    return np.concatenate([layout.values(model, x), parameter_values(model, x, layout)])


def coordinate_labels(model: Model) -> list[str]:
    family, gamma = model.family.labels(), model.covariance.labels()
    return [
        *[""] * model.family_index,
        *(f"family.{name}" for name in family),
        "",
        *(f"cov.{name}" for name in gamma),
    ]


def small_sample_factor(groups: int, rows: int, coefficients: int) -> float:
    """The usual inflation of a cluster sandwich, as in Stata and statsmodels."""
    return groups / (groups - 1) * (rows - 1) / (rows - coefficients)


def _shortfall(optimum: Optimum, sandwich: np.ndarray) -> np.ndarray:
    """What the coefficients' sandwich lacks of the independence fit's, under a very large Gamma.

    Each group then puts a deep valley in the likelihood. Among few groups the maximum is a narrow
    ridge between two, and its curvature says little of how far it would move in another sample.
    """
    model, glm, shortfall = optimum.model, optimum.glm, np.zeros_like(sandwich)
    if glm is None or not model.indices("scale", "root").size or not optimum.converged:
        return shortfall
    if share := np.interp(model.strength(optimum.x), _RUGGED, [0, 1]):
        free = np.flatnonzero(~model.held(optimum.x, optimum.bounds)[: model.n_coefficients])
        beta = np.ix_(free, free)
        bread = np.linalg.pinv(glm.hessian[beta])
        values, vectors = np.linalg.eigh(bread @ glm.meat[beta] @ bread)
        kept = values > 1e-12 * values[-1]
        root, whitening = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
        ratios, axes = np.linalg.eigh(whitening.T @ sandwich[beta] @ whitening)
        shortfall[beta] = share * (root @ axes * np.maximum(1 - ratios, 0)) @ (root @ axes).T
    return shortfall


def estimate(
    optimum: Optimum,
    extent: Extent,
    layout: Layout,
    groups: int,
    factor: float,
) -> tuple[Estimates, dict[str, np.ndarray]]:
    """The estimates, and the covariances of the solver's own coordinates.

    `factor` inflates the sandwich.
    """
    model, x = optimum.model, optimum.x
    _, family, c, covariance, _ = at = model.at(x)
    dependence = model.dependence(at)
    # Launched now, so that it runs while the host works.
    bare, p = dataclasses.replace(model, n_coefficients=0), model.n_coefficients
    further = x.size > len(layout.names) + 1
    slopes = call(_slopes, bare, x[p:], layout.taken) if further else np.zeros((0, x.size - p))
    with np.errstate(all="ignore"):
        others = list(_further_estimates(model, x, layout.taken))
        shape = {name: float(value) for name, value in covariance.shape_report().items()}
    names = layout.names + others
    values = user_values(model, x, layout)

    labels, held = coordinate_labels(model), model.held(x, optimum.bounds)
    edges = {*np.array(labels)[held], *dependence.on_boundary(c)}
    for places in model.zero_places():
        own = layout.matrix[:, places].any(axis=1) & held[places[0]]
        edges |= set(itertools.compress(layout.names, own))
    boundary = np.array([name in edges for name in names])

    inverse, flat, scale = information(optimum)
    jacobian = np.vstack([layout.matrix, np.pad(np.asarray(slopes), [(0, 0), (p, 0)])])
    jacobian = np.where(boundary[:, None] | held[None, :], 0, jacobian)
    reach = jacobian * scale
    vague = np.linalg.norm(reach @ flat, axis=1) > 1e-4 * np.linalg.norm(reach, axis=1)
    influence = jacobian @ inverse
    meat = np.where(np.outer(~held, ~held), optimum.evaluation.meat, 0)
    sandwich = inverse @ meat @ inverse
    shortfall = _shortfall(optimum, sandwich) * min(1, MANY_GROUPS / groups)
    covariances = {
        "robust": factor * (influence @ meat @ influence.T + jacobian @ shortfall @ jacobian.T),
        "model": influence @ jacobian.T,
    }
    blank = boundary | vague | np.isnan(values)
    blank = np.logical_or.outer(blank, blank)

    domains = zip(
        labels[model.family_index :],
        [*family.domains(), None, *covariance.domains()],
        *np.array(optimum.bounds)[:, model.family_index :],
        strict=True,
    )
    limits = {
        label: (0.0, np.inf) if domain.kind == "positive" else (lower, upper)
        for label, domain, lower, upper in domains
        if domain is not None
    }
    limits |= dependence.ranges(extent)
    estimates = Estimates(
        names=names,
        values=values,
        ranges=np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T,
        covariances={
            kind: np.where(blank, np.nan, (v + v.T) / 2) for kind, v in covariances.items()
        },
        at_boundary=tuple(name for name, at in zip(names, boundary, strict=True) if at),
        unidentified=tuple(name for name, at in zip(names, vague, strict=True) if at),
        shape=shape,
        raised=bool(shortfall.any()),
        directions=np.stack([influence, influence @ meat @ inverse]),
    )
    return estimates, {"robust": factor * (sandwich + shortfall), "model": inverse}
