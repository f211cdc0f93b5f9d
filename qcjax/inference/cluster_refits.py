"""Fitting a model with many effects again to each replicate of a bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.objectives import cluster_objective
from qcjax.estimation.reml import as_fitted
from qcjax.inference.refits import Refits, Replicates, candidates_of
from qcjax.inference.shared_effects import simulate
from qcjax.likelihood.derivatives import Evaluation
from qcjax.matrices import restricted
from qcjax.runtime.devices import Site
from qcjax.solvers.newton import newton

# A search stops within about 0.01 standard errors, and then takes its last step.
_DECREMENT = 1e-4
# Under separation, a search that stops there leaves a coefficient about as much information as the
# decrement. So a replicate has failed if some direction keeps less than this share of its own.
_DRAINED = 1e-3


def _information(fitted: FittedModel, found: Evaluation) -> Float[np.ndarray, "terms terms"]:
    free = (fitted.bounds.lower < fitted.bounds.upper)[: fitted.model.n_coefficients]
    return restricted(fitted.model.coefficient_information(found.hessian), free)


def refit_clusters(
    fitted: FittedModel,
    sample: Sample,
    replicates: Replicates,
    site: Site,
    advance: Callable[[int], Any],
) -> Refits:
    """Run one refit after another, each by Newton's method from the estimates."""
    model, missing, start = (
        fitted.model,
        np.isnan(sample.y),
        candidates_of(fitted, sample).points[0],
    )
    original = cluster_objective(model, sample, site)
    values, vectors = np.linalg.eigh(_information(fitted, original(fitted.x)))
    whitening = vectors / np.sqrt(np.abs(values))
    points, converged = [], []
    for replicate in range(replicates.number):
        draw = replicates.draw(replicate)
        if replicates.resampled:
            objective = original.with_weights(draw.astype(float))
        else:
            y = np.where(missing, np.nan, simulate(fitted, sample, draw).reshape(missing.shape))
            objective = cluster_objective(model, dataclasses.replace(sample, y=y), site)
        objective = as_fitted(objective, fitted.recipe, fitted.reml)
        found = newton(objective, start, fitted.bounds, _DECREMENT, slack=model.slack)
        kept = whitening.T @ _information(fitted, found.evaluation) @ whitening
        points.append(found.x)
        converged.append(found.converged and np.abs(np.linalg.eigvalsh(kept)).min() > _DRAINED)
        advance(1)
    return np.array(points), np.array(converged, bool)
