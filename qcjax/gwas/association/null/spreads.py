"""A smooth model of the scores' variances."""

import numpy as np

from qcjax.gwas.association.null.adjustments import orthonormal


def spread_of(scores: np.ndarray, base: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Each subject's standard deviation of score: the base's, corrected by a log-linear model."""
    seen = base > 0
    squares, prior = scores[seen] ** 2 / np.mean(scores[seen] ** 2), base[seen] / base[seen].mean()
    features = orthonormal(np.vstack([covariates[:, seen], np.log(np.maximum(prior, 1e-3))]))
    features = np.vstack([np.ones(prior.size), features * np.sqrt(prior.size)])
    # A light ridge, in units of the squares' own noise, for traits with few cases.
    ridge = np.diag([0.0, *[2 * squares.var() + 1] * (len(features) - 1)])
    slopes, variance = np.zeros(len(features)), prior
    for _ in range(50):
        gradient = features @ (squares - variance) - ridge @ slopes
        step = np.linalg.solve((features * variance) @ features.T + ridge, gradient)
        slopes += step / max(1, np.abs(step @ features).max() / 2)
        variance = prior * np.exp(slopes @ features)
        if np.abs(step).max() < 1e-8:
            break
    spread = np.zeros(base.size)
    spread[seen] = np.sqrt(variance * squares.sum() / variance.sum())
    return spread


def per_weight(total: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The positive definite matrix that, times the weights entry by entry, is nearest the total."""
    matrix = np.divide(total, weights, out=np.zeros_like(total), where=weights > 0)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-4 * values[..., -1:])[..., None, :]) @ vectors.mT
