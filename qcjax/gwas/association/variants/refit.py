"""Fitting the whole joint model again with a variant in it.

This gives the likelihood ratio test, and the maximum likelihood effects with their sandwich errors.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.objectives import objective_of
from qcjax.estimation.standard_errors import information
from qcjax.gwas.association.null.shifts import with_columns
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.batches import batches
from qcjax.runtime.devices import Site
from qcjax.runtime.padding import Block
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import local_maximum

# The Newton decrement at which a refit stops, which is about the error in its statistic. It saves
# an evaluation or two beside the tolerance of an ordinary fit.
_DECREMENT = 1e-7


class Refit(NamedTuple):
    """The likelihood ratio statistic, and the variant's effects with their standard errors."""

    statistic: float
    beta: Float[np.ndarray, "traits"]
    se: Float[np.ndarray, "traits"]

    def towards(self, other: "Refit", weight: float) -> "Refit":
        """Interpolate between this result, at a weight of 0, and the `other`, at 1."""
        pairs: Any = zip(self, other, strict=True)
        return Refit(*(start + weight * (end - start) for start, end in pairs))


def _among(
    model: Model, sample: Sample, called: Bool[np.ndarray, "people"], site: Site
) -> Objective:
    """The loglikelihood of the called.

    The others get a weight of 0 and keep their place, so that every variant uses the same kernels.
    """

    def chunk(block: Block) -> Chunk:
        weights = np.zeros(block.mask.shape[1])
        weights[: block.groups.size] = called[block.groups]
        return sample.chunk(block, model.family)._replace(weights=weights)

    cells = np.count_nonzero(called[sample.group_numbers()] & ~np.isnan(sample.y).ravel())
    stacks = batches(sample.blocks(site.hardware, len(site.devices)), chunk)
    return Objective(model, stacks, int(called.sum()), int(cells), site)


def _redundant(
    sample: Sample, called: Bool[np.ndarray, "people"], free: Bool[np.ndarray, "traits terms"]
) -> Bool[np.ndarray, "traits terms"]:
    """The `free` coefficients that are aliased among the called, as that of sex is on chrY."""
    from scipy import linalg

    seen = called[sample.group_numbers()].reshape(sample.y.shape) & ~np.isnan(sample.y)
    redundant = np.zeros_like(free)
    for j, rows in enumerate(seen):
        terms = np.flatnonzero(free[j])
        part = sample.basis[terms].compress(rows, axis=1)
        factors: Any = linalg.qr(part @ part.T, mode="r", pivoting=True)
        sizes, order = np.abs(np.diag(factors[0])), factors[1]
        redundant[j, terms[order]] = sizes <= 1e-10 * sizes[0]
    return redundant


def _without_constant_traits(
    sample: Sample, called: Bool[np.ndarray, "people"], tested: Bool[np.ndarray, "traits"]
) -> Sample:
    """The sample without any trait that is constant among the called, and so has no maximum."""
    if tested.all() or len(sample.y) == 1:
        return sample
    y = sample.y.copy()
    for row in np.flatnonzero(~tested):
        if np.unique(y[row, called & ~np.isnan(y[row])]).size == 1:
            y[row, called] = np.nan
    return dataclasses.replace(sample, y=y)


def refit(
    fitted: FittedModel,
    sample: Sample,
    genotype: Float[np.ndarray, "people"],
    site: Site,
    tested: Bool[np.ndarray, "traits"],
    impute: bool = True,
    trend: Float[np.ndarray, "rows"] | None = None,
) -> Refit | None:
    """Fit the model with the variant, from the null's maximum. None if a fit does not converge.

    Args:
        genotype: negative or NaN where the call is missing.
        tested: the effects to estimate. The others are held at 0, and reported as NaN.
        impute: whether missing calls take the mean genotype. If not, the models with and without
            the variant are both fitted to the called alone.
        trend: each row's time, if the variant has an effect on the slope too.
    """
    known = genotype >= 0
    g = np.where(known, genotype, np.mean(genotype[known], dtype=float))
    g = g[sample.group_numbers()[: len(sample.rows)]].astype(float)
    g = g[None] if trend is None else np.stack([g, g * trend])
    # Making the new terms orthogonal to the covariates leaves the effects as they are, and keeps
    # the information well conditioned.
    g -= g @ sample.basis.T / g.shape[1] @ sample.basis
    size = np.sqrt(np.mean(g * g, axis=1))
    wider, larger, places = with_columns(fitted, sample, g / size[:, None])
    model, x, bounds = wider.model, wider.x, wider.bounds
    bounds = bounds.holding(np.isin(np.arange(x.size), places[~tested]), x)
    if impute:
        objective = objective_of(model, larger, site)
    else:
        larger = _without_constant_traits(larger, known, tested)
        objective = _among(model, larger, known, site)
        held = np.zeros(x.size, bool)
        free = (bounds.lower < bounds.upper)[: model.n_coefficients].reshape(len(sample.y), -1)
        free[:, -len(g) :] = False
        held[: free.size] = _redundant(larger, known, free).ravel()
        bounds = bounds.holding(held, x)
        held[places] = True
        null = local_maximum(objective, x, bounds.holding(held, x), _DECREMENT)
        if not null.converged:
            return None
        x = null.x
    before = objective(x).value
    optimum = local_maximum(objective, x, bounds, _DECREMENT)
    if not optimum.converged:
        return None
    influence = information(optimum).inverse[places]
    robust = np.vecdot(influence @ np.nan_to_num(optimum.evaluation.meat), influence)
    statistic = max(2 * float(optimum.evaluation.value - before), 0)
    beta, se = np.where(tested, [optimum.x[places], np.sqrt(robust)], np.nan) / size
    return Refit(statistic, beta, se)
