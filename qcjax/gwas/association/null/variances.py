"""A smooth model for the variance of each person's score.

A rare variant has too few carriers for their squared scores to estimate the variance of its test.
So the squares of the whole cohort are regressed on the covariates, and the test uses the fit.
"""

import numpy as np
from jaxtyping import Float

from qcjax.arrays import EitherArray, namespace
from qcjax.gwas.association.null.adjustments import orthonormal
from qcjax.matrices import eigh, from_eigenvalues

_MOST_STEPS = 50


def smoothed_sd(
    scores: Float[np.ndarray, "people"],
    expected: Float[np.ndarray, "people"],
    covariates: Float[np.ndarray, "terms people"],
) -> Float[np.ndarray, "people"]:
    """The standard deviation of each person's score, for scores with a mean square of 1.

    The squared scores get a quasi-Poisson regression, with the variances that the trait's family
    leads one to expect as an offset. `expected` is 0 for a missing trait, as is the result.
    """
    seen = expected > 0
    squares = scores[seen] ** 2 / np.mean(scores[seen] ** 2)
    prior = expected[seen] / expected[seen].mean()
    # The 1 gives the row a size, beside which variation that is mere rounding is dropped.
    log_prior = 1 + np.log(np.maximum(prior, 1e-3))
    features = orthonormal(np.vstack([covariates[:, seen], log_prior]))
    features = np.vstack([np.ones(prior.size), features * np.sqrt(prior.size)])
    # A light ridge, in proportion to the variance of the squares, steadies traits with few cases.
    ridge = np.diag([0.0, *[2 * squares.var() + 1] * (len(features) - 1)])
    slopes, variance = np.zeros(len(features)), prior
    for _ in range(_MOST_STEPS):
        gradient = features @ (squares - variance) - ridge @ slopes
        step = np.linalg.solve((features * variance) @ features.T + ridge, gradient)
        # No step changes anyone's log variance by more than 2.
        slopes += step / max(1, np.abs(step @ features).max() / 2)
        variance = prior * np.exp(slopes @ features)
        if np.abs(step).max() < 1e-8:
            break
    sd = np.zeros(expected.size)
    sd[seen] = np.sqrt(variance * squares.sum() / variance.sum())
    return sd


def per_weight(
    total: Float[EitherArray, "*batch traits traits"],
    weights: Float[EitherArray, "*batch traits traits"],
) -> Float[EitherArray, "*batch traits traits"]:
    """`total` over `weights`, entry by entry, with eigenvalues raised to make it positive definite.

    When traits are missing in different people, the plain quotient need not be a covariance matrix.
    """
    xp = namespace(total)
    values, vectors = eigh(total / xp.where(weights > 0, weights, xp.inf))
    return from_eigenvalues(xp.maximum(values, 1e-4 * values.max(axis=-1, keepdims=True)), vectors)
