"""Fitting many effects: from the GLM, through moment estimates of their sizes, to the maximum."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.covariance.base import Extent
from qcjax.covariance.exchangeable import Independent
from qcjax.covariance.many_effects import ManyEffects
from qcjax.design.sample import Sample
from qcjax.estimation.objectives import SampleData, cluster_objective, objective_of
from qcjax.likelihood.model import Model
from qcjax.solvers.cluster_objective import ClusterObjective
from qcjax.solvers.maximize import maximize
from qcjax.solvers.newton import Point
from qcjax.solvers.search import Optimum
from qcjax.solvers.start import independent_point, with_some_excess
from qcjax.solvers.with_many_effects import maximize_with_many_effects

# A start gives each effect at least this share of the variance of a working residual, since the
# likelihood has no slope at an SD of 0.
_LEAST_SHARE = 0.01


def _over_pairs(values: Float[np.ndarray, "rows"], levels: Int[np.ndarray, "rows"]) -> float:
    """The sum of the products of the values of two different rows that share a level."""
    totals = np.bincount(levels, values)
    return float(totals @ totals - values @ values)


def _moment_variances(
    codes: Int[np.ndarray, "effects rows"],
    z: Float[np.ndarray, "effects rows"],
    slopes: Float[np.ndarray, "rows"],
    precisions: Float[np.ndarray, "rows"],
) -> Float[np.ndarray, "effects"]:
    """The variances of one response's effects, by the regression of Haseman and Elston (1972).

    For small effects, the product of two rows' scores has the mean of their precisions' product
    times the covariance of their linear predictors. That is linear in the variances.
    """
    moments = [_over_pairs(own * slopes, levels) for own, levels in zip(z, codes, strict=True)]
    gram = np.zeros((len(z), len(z)))
    for j, k in itertools.combinations_with_replacement(range(len(z)), 2):
        both = codes[j] if j == k else pd.factorize(codes[j] * (codes[k].max() + 1) + codes[k])[0]
        gram[j, k] = gram[k, j] = _over_pairs(z[j] * z[k] * precisions, both)
    return np.linalg.lstsq(gram, moments)[0]


def _start(objective: ClusterObjective, sample: Sample, glm: Point) -> Point:
    """The GLM's point, with uncorrelated effects of about the right sizes."""
    model, at = objective.model, objective.model.at(glm)
    effects, members = at.random, list(at.family.per_response())
    assert isinstance(effects, ManyEffects)
    assert sample.factors is not None and sample.effects is not None
    codes = sample.factors.codes[list(effects.factors)].astype(np.int64)
    variances = np.zeros(len(codes))
    for j, (slopes, precisions) in enumerate(objective.slopes_and_precisions(glm).swapaxes(0, 1)):
        own, link = np.equal(effects.responses, j), members[j].transform
        residual = (
            np.sum(slopes**2) / precisions.sum() * np.count_nonzero(slopes) / precisions.sum()
        )
        found = _moment_variances(codes[own], sample.effects[own], slopes, precisions)
        found = np.clip(found, _LEAST_SHARE * residual, residual)
        if not link.has_units:
            # The moments take the link to be linear, and so overstate large effects.
            found = np.log1p(found) if link.is_log else np.minimum(found, 4)
        variances[own] = found
        if members[j].is_normal and link.is_linear and len(members[j].domains()) == 1:
            left = max(1 - found.sum() / residual, 0.05)
            members[j] = members[j].with_values([members[j].declared()[0].value * np.sqrt(left)])
    rows, columns = effects.places()
    effects = effects.replace(entries=np.where(rows == columns, np.sqrt(variances[rows]), 0))
    return model.point(at._replace(family=at.family.with_per_response(members), random=effects))


def maximize_many_effects(
    model: Model, data: SampleData, extent: Extent
) -> tuple[ClusterObjective, Optimum]:
    """Fit a model that has a starting family and effects of size 0."""
    sample, site, aliased = data.sample, data.site, data.sample.recipe.dropped()
    # This comes first, since it refuses a model that is too large.
    objective = cluster_objective(model, sample, site)

    plain = Model.of(model.family, Independent(), model.n_coefficients)
    plain = dataclasses.replace(plain, zeros=model.zeros)
    rows = objective_of(plain, dataclasses.replace(sample, factors=None, effects=None), site)
    glm = maximize(rows, extent, data.coefficients.ravel(), data, "newton", aliased, None)

    found = plain.at(glm.x)
    x = independent_point(dataclasses.replace(model, family=found.family), found.beta)
    x = with_some_excess(model, x)
    bounds = model.bounds(extent).holding(np.pad(aliased, (0, x.size - aliased.size)), x)
    optimum = maximize_with_many_effects(objective, bounds, _start(objective, sample, x), extent)
    if glm.separating.size:
        optimum = optimum._replace(converged=False, separating=glm.separating)
    return objective, optimum
