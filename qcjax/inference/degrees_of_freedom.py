"""Degrees of freedom for tests and intervals with the sandwich."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.design.sample import Sample
from qcjax.estimation.fit_facts import Record
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.standard_errors import FEW_GROUPS
from qcjax.likelihood.marginal import marginal_values
from qcjax.likelihood.model import Chunk, Model


def _sums(model: Model, x: Array, chunk: Chunk, _: Array, directions: Array) -> Array:
    def one(a: Array, b: Array) -> Array:
        def scores(x: Array) -> Array:
            return jax.jvp(lambda x: marginal_values(model, x, chunk), (x,), (a,))[1]

        score, curvature = jax.jvp(scores, (x,), (b,))
        return jnp.stack([score @ score, jnp.sum((score * score + 2 * curvature) ** 2)])

    return jax.vmap(one, out_axes=1)(*directions)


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
    parts = [part for _, part in fitted.each_chunk(_sums, sample, directions)]
    variance, squares = np.sum(parts, axis=0)
    with np.errstate(all="ignore"):
        df = 2 * variance**2 / np.maximum(squares - variance**2 / groups, 0)
    return np.clip(np.nan_to_num(df, nan=groups), 1, groups - 1)
