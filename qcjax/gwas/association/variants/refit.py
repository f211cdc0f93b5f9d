"""Refitting the whole model with a variant in it, for the likelihood ratio test."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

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

# The statistic is then right to about this much, an evaluation or two before a full fit stops.
_DECREMENT = 1e-7


class Refit(NamedTuple):
    statistic: float
    beta: np.ndarray
    se: np.ndarray

    def towards(self, other: "Refit", weight: float) -> "Refit":
        pairs: Any = zip(self, other, strict=True)
        return Refit(*(own + weight * (theirs - own) for own, theirs in pairs))


def _among(model: Model, sample: Sample, called: np.ndarray, site: Site) -> Objective:
    """Weights leave the others out, so that every variant's chunks have the same shapes."""

    def chunk(block: Block) -> Chunk:
        weights = np.zeros(block.mask.shape[1])
        weights[: block.groups.size] = called[block.groups]
        return sample.chunk(block, model.family)._replace(weights=weights)

    cells = np.count_nonzero(called[sample.group_numbers()] & ~np.isnan(sample.y).ravel())
    stacks = batches(sample.blocks(site.platform, len(site.devices)), chunk)
    return Objective(model, stacks, int(called.sum()), int(cells), site)


def _redundant(sample: Sample, called: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The coefficients that the called cannot tell from the other `free` ones, as sex on chrY."""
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


def _without_constant_traits(sample: Sample, called: np.ndarray, tested: np.ndarray) -> Sample:
    """A trait that does not vary among the called has no maximum, so its values are left out."""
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
    genotype: np.ndarray,
    site: Site,
    tested: np.ndarray,
    impute: bool = True,
    trend: np.ndarray | None = None,
) -> Refit | None:
    """From the null's maximum. `genotype` has a value for each subject, negative if missing.

    Missing calls take the mean, or else both models are fitted to the called alone. With a
    `trend` for each row, the variant has an effect on that slope too. Effects that are not
    `tested` are held at 0, and reported as NaN.
    """
    known = genotype >= 0
    g = np.where(known, genotype, np.mean(genotype[known], dtype=float))
    g = g[sample.group_numbers()[: len(sample.rows)]].astype(float)
    g = g[None] if trend is None else np.stack([g, g * trend])
    g -= g @ sample.basis.T / g.shape[1] @ sample.basis
    size = np.sqrt(np.mean(g * g, axis=1))
    wider, larger, places = with_columns(fitted, sample, g / size[:, None])
    model, x, bounds = wider.model, wider.x, wider.bounds
    bounds = bounds.holding(np.isin(np.arange(x.size), places[~tested]), x)
    if impute:
        objective = objective_of(model, larger, site)
    else:
        larger = _without_constant_traits(larger, known, tested)
        objective, held = _among(model, larger, known, site), np.zeros(x.size, bool)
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
