"""From the solver's coordinates to named parameters and their covariance."""

import dataclasses
import itertools
from typing import Literal

import jax
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.covariance.base import Extent
from qcjax.estimation.information import information
from qcjax.estimation.linear_terms import Layout
from qcjax.families.base import Family
from qcjax.likelihood.model import Model
from qcjax.runtime.compiled import call
from qcjax.runtime.options import seldom
from qcjax.solvers.search import Optimum

CovType = Literal["robust", "model"]
COV_TYPES = ("robust", "model")
# Between these strengths of dependence, the sandwich is raised from not at all to fully.
_RUGGED = (0.75, 0.85)
# Past this many groups the valleys average out, and the raise fades as 1 / groups.
_MANY_GROUPS = 1_000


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


def _effects_report(model: Model, x: AnyArray) -> dict[str, AnyArray]:
    report = {} if model.random is None else model.effects_at(x).report()
    return {f"random.{name}": value for name, value in report.items()}


def _family_report(family: Family, taken: tuple[bool, ...]) -> dict[str, AnyArray]:
    pairs = zip(family.report().items(), taken, strict=True)
    return {f"family.{name}": value for (name, value), linear in pairs if not linear}


def _reported(model: Model, x: AnyArray, taken: tuple[bool, ...]) -> AnyArray:
    """The parameters that no `Layout` has. At c = 0, scales are finite."""
    _, family, c, covariance = model.at(x)
    xp, scales = namespace(x), covariance.scale_labels()
    c = xp.where(c > 0, c, 1)
    gamma = [value / c if name in scales else value for name, value in covariance.report().items()]
    return xp.asarray(
        [*_effects_report(model, x).values(), *gamma, *_family_report(family, taken).values()]
    )


@seldom
def _slopes(model: Model, x: Array, taken: tuple[bool, ...]) -> Array:
    return jax.jacfwd(_reported, argnums=1)(model, x, taken)


def parameter_values(
    model: Model, x: np.ndarray, layout: Layout, blank_shape: bool = True
) -> np.ndarray:
    """The parameters that the `layout` lacks, as users see them."""
    with np.errstate(all="ignore"):
        values, labels = _reported(model, x, layout.taken), list(model.covariance.report())
    place = np.arange(values.size) - (0 if model.random is None else len(model.random.pairs()))
    scales = np.isin(place, [labels.index(name) for name in model.covariance.scale_labels()])
    if x[model.c_index] == 0:
        sized = np.abs(values) > 1e-12 * np.abs(values[scales]).max()
        return np.where(scales, np.where(sized, np.copysign(np.inf, values), 0), values)
    if blank_shape and scales.any() and model.strength(x) == 0:
        # Gamma = 0 has no shape.
        return np.where((place >= 0) & (place < len(labels)) & ~scales, np.nan, values)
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
    _, family, c, covariance = model.at(x)
    # Launched now, so that it runs while the host works.
    bare, p = dataclasses.replace(model, n_coefficients=0), model.n_coefficients
    further = x.size > len(layout.names) + 1
    slopes = call(_slopes, bare, x[p:], layout.taken) if further else np.zeros((0, x.size - p))
    with np.errstate(all="ignore"):
        others = [*_effects_report(model, x), *(f"cov.{name}" for name in covariance.report())]
        others += _family_report(family, layout.taken)
        shape = {name: float(value) for name, value in covariance.shape_report().items()}
    names = layout.names + others
    values = user_values(model, x, layout)

    labels, held = coordinate_labels(model), model.held(x, optimum.bounds)
    edges = {*covariance.edge_labels(), *(covariance.scale_labels() if c == 0 else ())}
    edges = {*np.array(labels)[held], *(f"cov.{name}" for name in edges)}
    for places in model.zero_places():
        own = layout.matrix[:, places].any(axis=1) & held[places[0]]
        edges |= set(itertools.compress(layout.names, own))
    if model.random is not None:
        edges |= {f"random.{name}" for name in model.effects_at(x).edge_labels()}
    boundary = np.array([name in edges for name in names])

    inverse, flat, scale = information(optimum)
    jacobian = np.vstack([layout.matrix, np.pad(np.asarray(slopes), [(0, 0), (p, 0)])])
    jacobian = np.where(boundary[:, None] | held[None, :], 0, jacobian)
    reach = jacobian * scale
    vague = np.linalg.norm(reach @ flat, axis=1) > 1e-4 * np.linalg.norm(reach, axis=1)
    influence = jacobian @ inverse
    meat = np.where(np.outer(~held, ~held), optimum.evaluation.meat, 0)
    sandwich = inverse @ meat @ inverse
    shortfall = _shortfall(optimum, sandwich) * min(1, _MANY_GROUPS / groups)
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
    limits |= {f"cov.{name}": ends for name, ends in covariance.limits(extent).items()}
    limits |= {
        name: (0.0, np.inf) if name.startswith("random.sd[") else (-1.0, 1.0)
        for name in others
        if name.startswith("random.")
    }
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
