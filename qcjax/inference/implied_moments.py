"""The means, variances and correlations that a fitted model implies for the responses.

These differ from the base distribution's moments, and from Gamma: dependence of either kind also
moves each response's own distribution. A cell is one response in one row.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.design.sample import LongSample, Sample
from qcjax.distribution.tilted import Moments, Tilt, residual_moments
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.options import seldom
from qcjax.schedules import SUMMARY_GROUPS, SUMMARY_POINTS


class Implied(NamedTuple):
    """The implied moments of each cell, in terms of its standardized residual r.

    Without random effects, r is standardized by the base distribution. With them, the base moments
    here are the response's own, so r has mean 0 and variance 1.
    """

    base_mean: Float[np.ndarray, "cells"]
    base_variance: Float[np.ndarray, "cells"]
    residual_mean: Float[np.ndarray, "cells"]
    residual_variance: Float[np.ndarray, "cells"]
    #: E[r r'], where r' is the residual of the slot before.
    neighbour: Float[np.ndarray, "cells"]

    def response(self) -> Moments:
        """The mean and the variance of each response."""
        mean = self.base_mean + np.sqrt(self.base_variance) * self.residual_mean
        return Moments(mean, self.base_variance * self.residual_variance)

    def correlation(
        self,
        product: Float[np.ndarray, "#pairs"],
        one: Int[np.ndarray, "pairs"],
        other: Int[np.ndarray, "pairs"],
    ) -> Float[np.ndarray, "pairs"]:
        """The correlations of the cells `one` and `other`, given E[r r'] for each pair."""
        mean, variance = self.residual_mean, self.residual_variance
        return (product - mean[one] * mean[other]) / np.sqrt(variance[one] * variance[other])


@seldom
def _implied(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array
) -> Float[Array, "5 slots groups"]:
    """The fields of `Implied`, for one chunk."""
    mixture = mixture_of(model, x, chunk)
    groups = mixture.given
    zeros = jnp.zeros_like(chunk.y)
    if mixture.loadings is not None:
        (mean, variance), covariance = mixture.moments()
        neighbour = covariance * jax.lax.rsqrt(variance * jnp.roll(variance, 1, axis=0))
        return jnp.stack([mean, variance, zeros, zeros + 1, neighbour])
    mu = groups.family.mean(groups.eta)
    tilt, neighbour, _ = groups.products(zeros)
    moments = residual_moments(groups.family, groups.eta, tilt)
    return jnp.stack([mu, groups.family.variance_at(groups.eta), *moments, neighbour])


def implies_independence(fitted: FittedModel) -> bool:
    """Whether the model has no Gamma, and any random effects have SDs of exactly 0."""
    random = fitted.parameters.random
    return fitted.model.covariance.is_independent and (random is None or not random.entries.any())


def implied(
    fitted: FittedModel, sample: Sample, chosen: Bool[np.ndarray, "groups"] | None = None
) -> Implied:
    """The moments of each cell. Those of groups outside the mask `chosen` are NaN."""
    fitted.warn_of_pole(sample)
    if fitted.model.random is not None and implies_independence(fitted):
        # An average over the nodes could leave rounding errors where correlations are exactly 0.
        fitted = fitted.without_effects()
        sample = dataclasses.replace(sample, effects=None)
    return Implied(*fitted.for_averages().cells(_implied, sample, chosen=chosen))


def summary_subsample(fitted: FittedModel, sample: Sample) -> Bool[np.ndarray, "groups"] | None:
    """A mask of the groups whose moments a summary averages, or None for all of them.

    Integrals over random effects or along a Markov chain are slow, so a large table is subsampled.
    The groups with the smallest hashes of their labels are taken. A new group then displaces at
    most one other, and the averages do not jump as the table grows.
    """
    if fitted.is_closed_form or not isinstance(sample, LongSample):
        return None
    points = sample.y.size * fitted.for_averages().dependence.points_per_row()
    count = max(SUMMARY_GROUPS, sample.sizes.size * SUMMARY_POINTS // points)
    if count >= sample.sizes.size:
        return None
    hashes = sample.label_hashes()
    return hashes < np.partition(hashes, count)[count]


def neighbour_correlation(cells: Implied, sample: LongSample) -> Float[np.ndarray, "pairs"]:
    """The implied correlation of each pair of successive rows in a group."""
    before, after = sample.grouping.neighbours()
    return cells.correlation(cells.neighbour[after], before, after)


@seldom
def _products(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array
) -> Float[Array, "traits traits groups"]:
    return mixture_of(model, x, chunk).given.pair_products()


def trait_correlation(cells: Implied, fitted: FittedModel, sample: Sample) -> pd.DataFrame:
    """The correlation of each two traits given the covariates, averaged over the subjects."""
    names = fitted.recipe.responses
    products = fitted.cells(_products, sample)
    places = np.arange(cells.base_mean.size).reshape(len(names), -1)
    matrix = np.eye(len(names))
    for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
        both = slice(None) if sample.estimable is None else sample.estimable[[j, k]].all(axis=0)
        values = cells.correlation(products[j, places[k, both]], places[j, both], places[k, both])
        matrix[j, k] = matrix[k, j] = values.mean() if values.size else np.nan
    return pd.DataFrame(matrix, names, names)


@seldom
def _all_pairs(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array
) -> Float[Array, "slots groups"]:
    mixture = mixture_of(model, x, chunk)
    return mixture.pair_correlations(*mixture.moments()[0])


def pair_correlation(fitted: FittedModel, sample: LongSample) -> float:
    """The mean correlation over all pairs of rows that share a group."""
    if implies_independence(fitted):
        return 0.0
    terms = fitted.for_averages().cells(
        _all_pairs, sample, chosen=summary_subsample(fitted, sample)
    )
    others = (sample.sizes - 1)[sample.group_numbers()]
    return np.nansum(terms) / np.sum(others[~np.isnan(terms)])


def reach(
    cells: Implied,
    fitted: FittedModel,
    sample: Sample,
    pairs: tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]],
    sizes: Int[np.ndarray, "pairs"] | int,
    sign: float,
) -> float:
    """The most extreme mean correlation of this sign that a quasi-copula can give these pairs.

    The extreme needs an infinite Gamma of rank 1, shared by all responses in groups of these
    `sizes`. But dependence inflates the variances too, so full strength is not always best. A grid
    is therefore searched over the strength and, for two traits, over how it is split between them.
    """
    if not fitted.has_limited_reach:
        return np.nan
    family = fitted.parameters.family.plain()
    mu = cells.base_mean.reshape(sample.y.shape)
    members = [(sample.member(family, j), own) for j, own in enumerate(mu)]
    skewness = np.concatenate([np.asarray(member.skewness(own)) for member, own in members])
    kurtosis = np.concatenate([np.asarray(member.kurtosis(own)) for member, own in members])
    best = 0.0
    for strength in (0.25, 0.5, 0.75, 1.0):
        for split in np.linspace(0.2, 1.8, 9) if len(sample.y) > 1 else [1.0]:
            squares = strength / sizes * split, strength / sizes * (2 - split)
            one, other = (
                Tilt(0, square).moments(skewness[place], kurtosis[place])
                for square, place in zip(squares, pairs, strict=True)
            )
            product = 2 * sign * np.sqrt(squares[0] * squares[1])
            found = (product - one.mean * other.mean) / np.sqrt(one.variance * other.variance)
            best = max(best, sign * float(np.mean(found)))
    return sign * best


def neighbours_reach(cells: Implied, fitted: FittedModel, sample: LongSample) -> float:
    """The largest correlation of neighbours that a model of this kind could give these rows.

    It is NaN with random effects or the Gaussian copula, which set no such limit.
    """
    model, sizes = fitted.model, sample.sizes
    if not fitted.has_limited_reach:
        return np.nan
    if not model.covariance.is_sequential:
        pairs = sample.grouping.neighbours()
        return reach(cells, fitted, sample, pairs, np.repeat(sizes, sizes - 1), 1)
    strongest = fitted.with_parameters(c=0.0, covariance=model.covariance.strongest())
    cells = implied(strongest, sample, summary_subsample(fitted, sample))
    return float(np.nanmean(neighbour_correlation(cells, sample)))
