"""From the solver's coordinates to named parameters and their covariance."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.likelihood.compiled import fetch
from qcjax.likelihood.model import Model
from qcjax.solvers.search import Optimum

CovType = Literal["robust", "model"]
COV_TYPES = ("robust", "model")


@dataclasses.dataclass(frozen=True)
class Estimates:
    """The coefficients, then Gamma's parameters, then the family's."""

    names: list[str]
    values: np.ndarray
    #: The range of each parameter, (2, parameters).
    ranges: np.ndarray
    covariances: dict[str, np.ndarray]
    at_boundary: tuple[str, ...]
    #: Parameters that the data cannot tell apart.
    unidentified: tuple[str, ...]
    shape: dict[str, float]


class Information(NamedTuple):
    #: The inverse of the observed information, with zeros for coordinates that are held.
    inverse: np.ndarray
    #: Directions in which the likelihood is flat, as columns, in units of `scale`.
    flat: np.ndarray
    scale: np.ndarray


def held_coordinates(optimum: Optimum) -> np.ndarray:
    model, x, (lower, upper) = optimum.model, optimum.x, optimum.bounds
    held = (x <= lower) | (x >= upper)
    if model.indices("scale").size and model.strength(x) == 0:
        held[model.c_index :] = True
    return held


def information(optimum: Optimum) -> Information:
    free = ~held_coordinates(optimum)
    observed = np.nan_to_num(-optimum.evaluation.hessian) * np.outer(free, free)
    size = np.abs(np.diag(observed))
    scale = free / np.sqrt(np.where(size > 0, size, 1))
    values, vectors = np.linalg.eigh(observed * np.outer(scale, scale) + np.diag(~free))
    firm = values > 1e-9
    root = vectors[:, firm] * scale[:, None] / np.sqrt(values[firm])
    return Information(root @ root.T, vectors[:, ~firm], scale)


def _reported(model: Model, x: Array) -> tuple[Array, Array]:
    """The parameters other than coefficients, and their Jacobian. At c = 0, scales are finite."""

    def values(x: Array) -> Array:
        _, family, c, covariance = model.at(x)
        scales, c = covariance.scale_labels(), jnp.where(c > 0, c, 1)
        gamma = [
            value / c if name in scales else value for name, value in covariance.report().items()
        ]
        return jnp.stack([*gamma, *family.report().values()])

    return values(x), jax.jacfwd(values)(x)


def small_sample_factor(groups: int, rows: int, coefficients: int) -> float:
    """The usual inflation of a cluster sandwich, as in Stata and statsmodels."""
    return groups / (groups - 1) * (rows - 1) / (rows - coefficients)


def estimate(optimum: Optimum, terms: list[str], transform: np.ndarray, factor: float) -> Estimates:
    """`transform` takes the solver's coefficients to the user's; `factor` inflates the sandwich."""
    model, x, p = optimum.model, optimum.x, len(terms)
    beta, family, c, covariance = model.at(x)
    with np.errstate(all="ignore"):
        others = [f"cov.{name}" for name in covariance.report()]
        others += [f"family.{name}" for name in family.report()]
        shape = {name: float(value) for name, value in covariance.shape_report().items()}
    names = terms + others
    values, jacobian = transform @ beta, np.pad(transform, [(0, 0), (0, x.size - p)])
    if others:
        more, slopes = fetch(_reported, model, x)
        values, jacobian = np.concatenate([values, more]), np.vstack([jacobian, slopes])

    labels = [
        *terms,
        *(f"family.{name}" for name in family.labels()),
        "",
        *(f"cov.{name}" for name in covariance.labels()),
    ]
    held = held_coordinates(optimum)
    boundary = np.isin(names, np.array(labels)[held])
    scales = np.isin(names, [f"cov.{name}" for name in covariance.scale_labels()])
    if c == 0:
        boundary |= scales
        values = np.where(scales & (values != 0), np.copysign(np.inf, values), values)
    elif scales.any() and model.strength(x) == 0:
        # Gamma = 0 has no shape.
        values[np.char.startswith(names, "cov.") & ~scales] = np.nan

    inverse, flat, scale = information(optimum)
    jacobian = np.where(boundary[:, None] | held[None, :], 0, jacobian)
    reach = jacobian * scale
    vague = np.linalg.norm(reach @ flat, axis=1) > 1e-4 * np.linalg.norm(reach, axis=1)
    influence = jacobian @ inverse
    meat = np.where(np.outer(~held, ~held), optimum.evaluation.meat, 0)
    covariances = {
        "robust": factor * influence @ meat @ influence.T,
        "model": influence @ jacobian.T,
    }
    blank = np.logical_or.outer(boundary | vague, boundary | vague)

    domains = zip(
        labels[p:],
        [*family.domains(), None, *covariance.domains()],
        *np.array(optimum.bounds)[:, p:],
        strict=True,
    )
    limits = {
        label: (0.0, np.inf) if domain.kind == "positive" else (lower, upper)
        for label, domain, lower, upper in domains
        if domain is not None
    }
    return Estimates(
        names=names,
        values=values,
        ranges=np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T,
        covariances={
            kind: np.where(blank, np.nan, (v + v.T) / 2) for kind, v in covariances.items()
        },
        at_boundary=tuple(name for name, at in zip(names, boundary, strict=True) if at),
        unidentified=tuple(name for name, at in zip(names, vague, strict=True) if at),
        shape=shape,
    )
