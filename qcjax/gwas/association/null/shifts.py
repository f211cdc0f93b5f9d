"""Each person's score in the joint model, for a shift of their linear predictor.

A variant with effect b shifts a person's predictor by b times their genotype. So its score at b = 0
is the sum of the genotypes times these scores, and the model is differentiated only once in a scan.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.gwas.association.variants.saddlepoint import covariance_root
from qcjax.likelihood.derivatives import objective_value
from qcjax.likelihood.marginal import marginal_derivatives
from qcjax.likelihood.model import Bounds, Chunk, Model


class Scores(NamedTuple):
    """The derivatives of the joint loglikelihood in a shift of each trait's linear predictor."""

    scores: Float[np.ndarray, "traits people"]
    #: A first guess at each score's variance, from the family's variance function. It is positive,
    #: except that it is 0 for a missing trait.
    expected_variance: Float[np.ndarray, "traits people"]
    #: The observed information, summed over the people.
    information: Float[np.ndarray, "traits traits"]
    #: With random effects, each person's part of that.
    person_information: Float[np.ndarray, "traits traits people"] | None = None


def _shift_scores(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array, traits: int
) -> tuple[
    Float[Array, "traits groups"], Float[Array, "traits groups"], Float[Array, "traits traits"]
]:
    """The first three fields of `Scores`, for one chunk."""

    def shifted(shifts: Float[Array, "traits groups"]) -> Float[Array, ""]:
        offset = shifts if chunk.offset is None else chunk.offset + shifts
        return objective_value(model, x, chunk._replace(offset=offset))

    zeros = jnp.zeros((traits, chunk.y.shape[1]))
    scores, hessian_times = jax.linearize(jax.grad(shifted), zeros)
    hessian = jax.vmap(lambda unit: hessian_times(zeros + unit[:, None]).sum(axis=1))(
        jnp.eye(traits)
    )
    parameters = model.at(x)
    family, eta = chunk.bind(parameters.family), chunk.predictor(parameters.beta)
    mean_slope = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))[1]
    weights = jnp.where(
        chunk.observed, jnp.nan_to_num(mean_slope**2 / family.variance_at(eta)) + 1e-300, 0
    )
    return scores, weights.reshape(traits, -1, zeros.shape[1]).sum(axis=1), -hessian


def shift_scores(fitted: FittedModel, sample: Sample) -> Scores:
    """The scores of a model with no random effects."""
    traits, information = len(sample.y), 0
    scores, variances = np.empty((2, traits, sample.sizes.size))
    for block, (score, variance, part) in fitted.each_chunk(_shift_scores, sample, traits):
        scores[:, block.groups] = np.asarray(score)[:, : block.groups.size]
        variances[:, block.groups] = np.asarray(variance)[:, : block.groups.size]
        information += part
    return Scores(scores, variances, np.asarray(information))


def with_columns(
    fitted: FittedModel, sample: Sample, columns: Float[np.ndarray, "new_terms rows"]
) -> tuple[FittedModel, Sample, Int[np.ndarray, "new_coefficients"]]:
    """The fit and the sample with further terms for each response, whose coefficients are 0.

    The third result is the places of those coefficients among the parameters.
    """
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


def _term_scores(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array
) -> tuple[Float[Array, "coordinates groups"], Float[Array, "coordinates coordinates"]]:
    """Each person's score in every parameter, and the chunk's observed information."""
    found = marginal_derivatives(model, x, chunk)
    return found.scores, -found.totals.hessian


def _working_information(
    fitted: FittedModel,
    sample: LongSample,
    terms: Float[np.ndarray, "terms rows"],
    weights: Float[np.ndarray, "rows"],
) -> Float[np.ndarray, "people terms terms"]:
    """Each person's information in the `terms`, in the linear mixed model with these `weights`.

    It is the Schur complement that removes the random effects from the mixed model equations.
    """
    rows, count = terms, len(terms)
    if sample.effects is not None:
        factor = np.asarray(fitted.model.effects_at(fitted.x).factor)
        rows = np.vstack([terms, factor.T @ sample.effects])
    numbers = sample.group_numbers()
    sums = np.array([[np.bincount(numbers, weights * a * b) for a in rows] for b in rows]).T
    cross = sums[:, count:, :count]
    of_effects = sums[:, count:, count:] + np.eye(len(rows) - count)
    return sums[:, :count, :count] - cross.mT @ np.linalg.solve(of_effects, cross)


def visit_scores(
    fitted: FittedModel,
    sample: LongSample,
    terms: Float[np.ndarray, "terms rows"],
    weights: Float[np.ndarray, "rows"],
) -> Scores:
    """The scores of repeated measures, with any random effects integrated out.

    Each of the `terms`, such as a constant or time, is a direction of shift, and takes the place of
    a trait. The `weights` are those of the trait's GLM.
    """
    larger_fit, larger_sample, places = with_columns(fitted, sample, terms)
    scores, information = np.empty((len(terms), sample.sizes.size)), 0
    for block, (found, part) in larger_fit.each_chunk(_term_scores, larger_sample):
        scores[:, block.groups] = found[places, : block.groups.size]
        information += part[np.ix_(places, places)]
    information = np.asarray(information)
    each = _working_information(fitted, sample, terms, weights)
    variances = np.maximum(np.einsum("gjj->jg", each), 1e-300)
    if sample.effects is None:
        return Scores(scores, variances, information)
    # The people's parts are scaled so that they add up to the observed information. For a Gaussian
    # trait they already do.
    wanted, total = covariance_root(np.stack([information, each.sum(axis=0)]))
    scaling = wanted @ np.linalg.inv(total)
    return Scores(scores, variances, information, np.moveaxis(scaling @ each @ scaling.T, 0, -1))
