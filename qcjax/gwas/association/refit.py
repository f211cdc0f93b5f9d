"""Refitting the whole model with a variant in it, for the likelihood ratio test."""

import dataclasses
from typing import NamedTuple

import numpy as np

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import Fitted
from qcjax.estimation.fitting import objective_of
from qcjax.estimation.standard_errors import information
from qcjax.likelihood.model import Bounds
from qcjax.runtime.devices import Site
from qcjax.solvers.search import local_maximum

# The statistic is then right to about this much, an evaluation or two before a full fit stops.
_DECREMENT = 1e-7


class Refit(NamedTuple):
    statistic: float
    beta: np.ndarray
    se: np.ndarray


def refit(fitted: Fitted, sample: Sample, genotype: np.ndarray, site: Site) -> Refit | None:
    """From the null's maximum. `genotype` has a value for each subject, negative if missing."""
    known = genotype >= 0
    g = np.where(known, genotype, np.mean(genotype[known], dtype=float))
    g = g[sample.group_numbers()[: len(sample.rows)]].astype(float)
    g -= sample.basis @ g / g.size @ sample.basis
    size, (traits, terms) = np.sqrt(np.mean(g * g)), (len(sample.y), len(sample.basis))
    larger = dataclasses.replace(sample, basis=np.vstack([sample.basis, g / size]))
    model = dataclasses.replace(fitted.model, n_coefficients=traits * (terms + 1))
    ends = terms * np.arange(1, traits + 1)
    x, lower, upper = (
        np.insert(values, ends, new)
        for values, new in zip((fitted.x, *fitted.bounds), (0, -np.inf, np.inf), strict=True)
    )
    objective = objective_of(model, larger, site)
    before = objective(x).value
    optimum = local_maximum(objective, x, Bounds(lower, upper), _DECREMENT)
    if not optimum.converged:
        return None
    places = ends + np.arange(traits)
    influence = information(optimum).inverse[places]
    robust = np.vecdot(influence @ np.nan_to_num(optimum.evaluation.meat), influence)
    statistic = max(2 * float(optimum.evaluation.value - before), 0)
    return Refit(statistic, optimum.x[places] / size, np.sqrt(robust) / size)
