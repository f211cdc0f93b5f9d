"""Each subject's score in a shift of its linear predictor, which is what a variant would add."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.gwas.association.variants.saddlepoint import gentle_root
from qcjax.likelihood.derivatives import objective_value
from qcjax.likelihood.marginal import marginal_derivatives
from qcjax.likelihood.model import Bounds, Chunk, Model


class Scores(NamedTuple):
    #: Each subject's score in a shift of each trait's linear predictor, (traits, subjects).
    scores: np.ndarray
    #: The information in those shifts under independence, likewise; 0 for a missing trait.
    base: np.ndarray
    #: The observed information, summed over the subjects.
    information: np.ndarray
    #: With random effects, each subject's share of that, (traits, traits, subjects).
    by_subject: np.ndarray | None = None


def _shift_scores(model: Model, x: Array, chunk: Chunk, _: Array, traits: int) -> tuple[Array, ...]:
    def shifted(shifts: Array) -> Array:
        offset = shifts if chunk.offset is None else chunk.offset + shifts
        return objective_value(model, x, chunk._replace(offset=offset))

    zeros = jnp.zeros((traits, chunk.y.shape[1]))
    scores, slope = jax.linearize(jax.grad(shifted), zeros)
    hessian = jax.vmap(lambda unit: slope(zeros + unit[:, None]).sum(axis=1))(jnp.eye(traits))
    beta, family = model.at(x)[:2]
    family, eta = chunk.bind(family), chunk.predictor(beta)
    by_eta = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))[1]
    base = jnp.where(
        chunk.observed, jnp.nan_to_num(by_eta**2 / family.variance_at(eta)) + 1e-300, 0
    )
    return scores, base.reshape(traits, -1, zeros.shape[1]).sum(axis=1), -hessian


def shift_scores(fitted: FittedModel, sample: Sample) -> Scores:
    traits, information = len(sample.y), 0
    both = np.empty((2, traits, sample.sizes.size))
    for block, (scores, base, part) in fitted.each_chunk(_shift_scores, sample, traits):
        both[..., block.groups] = np.stack([scores, base])[..., : block.groups.size]
        information += part
    return Scores(both[0], both[1], np.asarray(information))


def with_columns(
    fitted: FittedModel, sample: Sample, columns: np.ndarray
) -> tuple[FittedModel, Sample, np.ndarray]:
    """With further terms for each response, at 0. Also gives their coefficients' places."""
    traits, terms = len(sample.y), len(sample.basis)
    ends = np.repeat(terms * np.arange(1, traits + 1), len(columns))
    x, lower, upper = (
        np.insert(values, ends, new)
        for values, new in zip((fitted.x, *fitted.bounds), (0, -np.inf, np.inf), strict=True)
    )
    model = dataclasses.replace(fitted.model, n_coefficients=traits * (terms + len(columns)))
    return (
        dataclasses.replace(fitted, model=model, x=x, bounds=Bounds(lower, upper)),
        dataclasses.replace(sample, basis=np.vstack([sample.basis, columns])),
        ends + np.arange(ends.size),
    )


def _term_scores(model: Model, x: Array, chunk: Chunk, _: Array) -> tuple[Array, Array]:
    found = marginal_derivatives(model, x, chunk)
    return found.scores, -found.totals.hessian


def _given_effects(
    fitted: FittedModel, sample: LongSample, terms: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each subject's information in the `terms`, as a linear mixed model would have it.

    The result is (subjects, terms, terms).
    """
    rows, count = terms, len(terms)
    if sample.effects is not None:
        factor = np.asarray(fitted.model.effects_at(fitted.x).factor)
        rows = np.vstack([terms, factor.T @ sample.effects])
    numbers = sample.group_numbers()
    sums = np.array([[np.bincount(numbers, weights * a * b) for a in rows] for b in rows]).T
    cross, own = sums[:, count:, :count], sums[:, count:, count:] + np.eye(len(rows) - count)
    return sums[:, :count, :count] - cross.mT @ np.linalg.solve(own, cross)


def visit_scores(
    fitted: FittedModel, sample: LongSample, terms: np.ndarray, weights: np.ndarray
) -> Scores:
    """For repeated measures, in shifts along any `terms`, with random effects integrated out.

    `weights` are the GLM's, for each row.
    """
    larger, wider, places = with_columns(fitted, sample, terms)
    scores, information = np.empty((len(terms), sample.sizes.size)), 0
    for block, (found, part) in larger.each_chunk(_term_scores, wider):
        scores[:, block.groups] = found[places, : block.groups.size]
        information += part[np.ix_(places, places)]
    each, information = _given_effects(fitted, sample, terms, weights), np.asarray(information)
    base = np.maximum(np.einsum("gjj->jg", each), 1e-300)
    if sample.effects is None:
        return Scores(scores, base, information)
    # The shares are scaled to add up to the observed information, which for a Gaussian they do.
    wanted, total = gentle_root(np.stack([information, each.sum(axis=0)]))
    scaling = wanted @ np.linalg.inv(total)
    return Scores(scores, base, information, np.moveaxis(scaling @ each @ scaling.T, 0, -1))
