"""What the score test needs from the null fit.

The test holds the traits and the fit as given, and takes the genotypes as random given the
covariates. So it needs no trait model to be true, and it allows for every fitted parameter.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.design.sample import LongSample, Sample
from qcjax.errors import InputError, listing
from qcjax.estimation.fitted_model import Fitted
from qcjax.gwas.association.saddlepoint import Cloud, compress
from qcjax.likelihood.derivatives import objective_value
from qcjax.likelihood.model import Chunk, Model

# A curve counts as clear from this many standard errors.
_CLEAR = 2.5


class Scores(NamedTuple):
    #: Each subject's score in a shift of each trait's linear predictor, (traits, subjects).
    scores: np.ndarray
    #: The information in those shifts under independence, likewise; 0 for a missing trait.
    base: np.ndarray
    #: The observed information, summed over the subjects.
    information: np.ndarray


def _shift_scores(model: Model, x: Array, chunk: Chunk, _: Array, traits: int) -> tuple[Array, ...]:
    def shifted(shifts: Array) -> Array:
        offset = shifts if chunk.offset is None else chunk.offset + shifts
        return objective_value(model, x, chunk._replace(offset=offset))

    zeros = jnp.zeros((traits, chunk.y.shape[1]))
    scores, slope = jax.linearize(jax.grad(shifted), zeros)
    hessian = jax.vmap(lambda unit: slope(zeros + unit[:, None]).sum(axis=1))(jnp.eye(traits))
    beta, family = model.at(x)[:2]
    family, eta = chunk.bind(family), chunk.predictor(beta)
    mu, by_eta = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))
    base = jnp.where(chunk.observed, jnp.nan_to_num(by_eta**2 / family.variance(mu)) + 1e-300, 0)
    return scores, base.reshape(traits, -1, zeros.shape[1]).sum(axis=1), -hessian


def shift_scores(fitted: Fitted, sample: Sample) -> Scores:
    traits, information = len(sample.y), 0
    both = np.empty((2, traits, sample.sizes.size))
    for block, (scores, base, part) in fitted.each_chunk(_shift_scores, sample, traits):
        both[..., block.groups] = np.stack([scores, base])[..., : block.groups.size]
        information += part
    return Scores(both[0], both[1], np.asarray(information))


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of what the rows add to a constant."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = (rows - rows.mean(axis=1, keepdims=True)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows


def _residuals(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True) - rows @ basis.T @ basis


def _subject_covariates(sample: Sample) -> np.ndarray:
    """The design, and which responses a subject has, in case genotypes go with that."""
    design = np.linalg.inv(sample.recipe.transform).T @ sample.basis
    design -= design.mean(axis=1, keepdims=True)
    sizes = design.std(axis=1)
    varies = sizes > 1e-9 * np.linalg.norm(np.linalg.inv(sample.recipe.transform), axis=0)
    design = design[varies] / sizes[varies, None]
    if not isinstance(sample, LongSample):
        return np.vstack([design, np.isnan(sample.y)])
    numbers = sample.group_numbers()
    means = (
        np.array([np.bincount(numbers, row) for row in design]).reshape(-1, sample.sizes.size)
        / sample.sizes
    )
    # Rounding must not make a covariate of one that is the same for all, like the mean time.
    means = means[means.std(axis=1) > 1e-9]
    return np.vstack([means, np.log(sample.sizes)])


def _with_curves(covariates: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The orthonormal `covariates`, and any clear curve that the scores trace against `rows`.

    Off the model they do trace curves, and so do allele frequencies against ancestry. A linear
    adjustment alone would take the match for an association.
    """
    rows = rows[[len(np.unique(row)) > 2 for row in rows]]
    z = np.clip((rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True), -4, 4)
    curves = _residuals(np.vstack([z * z, z * z * z, np.abs(z)]), covariates)
    scores = _residuals(scores, covariates)
    for _ in range(min(len(curves), scores.shape[1] // 100)):
        fresh = np.vecdot(curves, curves) > 1e-6 * scores.shape[1]
        evidence = fresh[:, None] * (curves @ scores.T) ** 2 / (curves**2 @ scores.T**2 + 1e-300)
        if not evidence.max() > _CLEAR**2:
            break
        curve = curves[None, evidence.max(axis=1).argmax()]
        curve = curve / np.linalg.norm(curve)
        scores, curves = _residuals(scores, curve), _residuals(curves, curve)
        covariates = np.vstack([covariates, curve])
    return covariates


def _spread(scores: np.ndarray, base: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Each subject's standard deviation of score: the base's, corrected by a log-linear model."""
    seen = base > 0
    squares, prior = scores[seen] ** 2 / np.mean(scores[seen] ** 2), base[seen] / base[seen].mean()
    features = _orthonormal(np.vstack([covariates[:, seen], np.log(np.maximum(prior, 1e-3))]))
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


def _per_weight(total: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The positive definite matrix that, times the weights entry by entry, is nearest the total."""
    matrix = np.divide(total, weights, out=np.zeros_like(total), where=weights > 0)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-4 * values[-1])) @ vectors.T


@dataclasses.dataclass(frozen=True)
class Null:
    """Arrays over subjects are (rows, subjects). Scores are in units of `scale`."""

    covariates: np.ndarray
    #: The scores, less their projection on the covariates.
    scores: np.ndarray
    scale: np.ndarray
    #: A row of ones, then the product of the spreads for each pair of traits.
    weights: np.ndarray
    #: Times a variant's weighted squares, these give its score's covariance and information.
    covariance: np.ndarray
    information: np.ndarray
    #: The projections on the covariates of the raw scores and of having each trait.
    raw_scores: np.ndarray
    observed: np.ndarray
    cloud: Cloud

    @property
    def size(self) -> int:
        return self.scores.shape[1]


def make_null(fitted: Fitted, sample: Sample) -> Null:
    raw, base, information = shift_scores(fitted, sample)
    rows = _subject_covariates(sample)
    covariates = _with_curves(_orthonormal(rows), rows, raw)
    scores = _residuals(raw, covariates)
    scale = np.sqrt(np.sum(scores**2, axis=1) / np.sum(base > 0, axis=1))
    with np.errstate(all="ignore"):
        scores /= scale[:, None]
    if (
        not np.isfinite(scores).all()
        or np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(scores)))[0] < 1e-6
    ):
        raise InputError(
            f"The traits {listing(sample.recipe.responses)} repeat one another or follow from the "
            "covariates, so they have no joint test. Remove one."
        )
    spread = np.array([_spread(*pair, covariates) for pair in zip(scores, base, strict=True)])
    one, other = np.triu_indices(len(raw))
    totals = spread @ spread.T

    def projection(rows: np.ndarray) -> np.ndarray:
        return np.vstack([rows.sum(axis=1), covariates @ rows.T])

    return Null(
        covariates=covariates,
        scores=scores,
        scale=scale,
        weights=np.vstack([np.ones(raw.shape[1]), spread[one] * spread[other]]),
        covariance=_per_weight(scores @ scores.T, totals),
        information=_per_weight(information / np.outer(scale, scale), totals),
        raw_scores=projection(raw),
        observed=projection(1.0 * (base > 0)),
        cloud=compress(scores),
    )
