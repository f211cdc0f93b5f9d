"""Degrees of freedom for tests and intervals with the sandwich."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.design.sample import Sample
from qcjax.estimation.fit_facts import Record
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.fitting import Options, objective_of
from qcjax.estimation.standard_errors import FEW_GROUPS
from qcjax.likelihood.marginal import marginal_values
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.padding import SMALL_DATA


class _Shares(NamedTuple):
    """Each is (directions, groups). Any padding is zero."""

    #: The scores along each parameter's first direction, and their slopes along its second.
    scores: np.ndarray
    curvatures: np.ndarray
    #: The scores of the free coordinates other than the coefficients, in standard errors.
    others: np.ndarray


def _along(model: Model, x: Array, chunk: Chunk, _: Array, directions: Array) -> Array:
    def one(a: Array, b: Array) -> Array:
        def scores(x: Array) -> Array:
            return jax.jvp(lambda x: marginal_values(model, x, chunk), (x,), (a,))[1]

        return jnp.stack(jax.jvp(scores, (x,), (b,)))

    return jax.vmap(one, out_axes=1)(*directions)


def _others(fitted: Fitted) -> np.ndarray:
    free = np.flatnonzero(~fitted.model.held(fitted.x, fitted.bounds))
    return free[free >= fitted.model.n_coefficients]


def _standardized(scores: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    return scores / np.sqrt(np.where(curvatures == 0, np.inf, np.abs(curvatures)))[:, None]


def _by_autodiff(fitted: Fitted, sample: Sample, directions: np.ndarray) -> _Shares:
    units, k = np.eye(fitted.x.size)[_others(fitted)], directions.shape[1]
    parts = fitted.each_chunk(_along, sample, np.concatenate([directions, [units, units]], axis=1))
    scores, curvatures = np.concatenate([part for _, part in parts], axis=2)
    return _Shares(scores[:k], curvatures[:k], _standardized(scores[k:], curvatures[k:].sum(1)))


def _by_differences(fitted: Fitted, sample: Sample, directions: np.ndarray) -> _Shares | None:
    """From the scores that a small table's own kernel gives. It compiles nothing."""
    if sample.y.size > SMALL_DATA or fitted.x.size > 24:
        return None
    objective, curvatures = objective_of(fitted.model, sample, Options().site()), []
    if (scores := objective.scores(fitted.x)) is None:
        return None
    free, others = ~fitted.model.held(fitted.x, fitted.bounds), _others(fitted)
    diagonal = np.diag(objective(fitted.x).hessian)
    sizes = np.sqrt(np.abs(diagonal[free]))
    for a, b in zip(*directions, strict=True):
        # In standard errors. Quadrature leaves the scores less smooth.
        step = (1e-3 if fitted.model.slack else 1e-6) / (np.linalg.norm(b[free] * sizes) or 1)
        moved = cast(np.ndarray, objective.scores(fitted.x + step * b))
        curvatures.append(a[free] @ (moved - scores)[free] / step)
    return _Shares(
        directions[0][:, free] @ scores[free],
        np.array(curvatures),
        _standardized(scores[others], diagonal[others]),
    )


def _influences(shares: _Shares) -> np.ndarray:
    """Each group's, on each parameter's sandwich variance.

    A change of coordinates, as from a variance to an SD, adds a multiple of their scores to the
    curvatures, and a boundless one as the SD nears 0. That part says nothing of the data.
    """
    _, sizes, axes = np.linalg.svd(np.nan_to_num(shares.others), full_matrices=False)
    axes = axes[sizes > 1e-5]
    return shares.scores**2 + 2 * (shares.curvatures - shares.curvatures @ axes.T @ axes)


def degrees_of_freedom(record: Record, fitted: Fitted, sample: Sample) -> np.ndarray:
    """For each parameter's sandwich variance V, Satterthwaite's 2 V^2 / Var(V).

    V is noisy when a few groups hold much of the scores or, as under strong dependence, of the
    curvature. Var(V) is the sum of the squares of each group's influence on V.
    """
    groups, directions = record.n_groups, record.estimates.directions
    if record.cov_type != "robust":
        return np.full(len(record.estimates.names), np.inf)
    if groups > FEW_GROUPS or record.processes > 1:
        return np.full(len(record.estimates.names), groups - 1.0)
    assert directions is not None
    shares = _by_differences(fitted, sample, directions) or _by_autodiff(fitted, sample, directions)
    with np.errstate(all="ignore"):
        variance, squares = (np.sum(v**2, axis=1) for v in (shares.scores, _influences(shares)))
        df = 2 * variance**2 / np.maximum(squares - variance**2 / groups, 0)
    return np.clip(np.nan_to_num(df, nan=groups), 1, groups - 1)
