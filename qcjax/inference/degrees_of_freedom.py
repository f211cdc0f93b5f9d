"""Degrees of freedom for tests and intervals with the sandwich."""

from typing import Any, cast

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


def _sums(model: Model, x: Array, chunk: Chunk, _: Array, directions: Array) -> Array:
    def one(a: Array, b: Array) -> Array:
        def scores(x: Array) -> Array:
            return jax.jvp(lambda x: marginal_values(model, x, chunk), (x,), (a,))[1]

        score, curvature = jax.jvp(scores, (x,), (b,))
        return jnp.stack([score @ score, jnp.sum((score * score + 2 * curvature) ** 2)])

    return jax.vmap(one, out_axes=1)(*directions)


def _sums_by_differences(fitted: Fitted, sample: Sample, directions: Any) -> np.ndarray | None:
    """`_sums`, from the scores that a small table's own kernel gives. It compiles nothing."""
    if sample.y.size > SMALL_DATA or fitted.x.size > 24:
        return None
    objective, sums = objective_of(fitted.model, sample, Options().site()), []
    if (scores := objective.scores(fitted.x)) is None:
        return None
    free = ~fitted.model.held(fitted.x, fitted.bounds)
    sizes = np.sqrt(np.abs(np.diag(objective(fitted.x).hessian)))[free]
    for a, b in zip(*directions, strict=True):
        # In standard errors. Quadrature leaves the scores less smooth.
        step = (1e-3 if fitted.model.slack else 1e-6) / (np.linalg.norm(b[free] * sizes) or 1)
        moved = cast(np.ndarray, objective.scores(fitted.x + step * b))
        score, curvature = a[free] @ scores[free], a[free] @ (moved - scores)[free] / step
        sums.append([score @ score, np.sum((score * score + 2 * curvature) ** 2)])
    return np.transpose(sums)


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
    if (sums := _sums_by_differences(fitted, sample, directions)) is None:
        sums = np.sum([part for _, part in fitted.each_chunk(_sums, sample, directions)], axis=0)
    variance, squares = sums
    with np.errstate(all="ignore"):
        df = 2 * variance**2 / np.maximum(squares - variance**2 / groups, 0)
    return np.clip(np.nan_to_num(df, nan=groups), 1, groups - 1)
