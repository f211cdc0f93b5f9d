"""What a fitted model implies about the responses themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.covariance.base import Slots
from qcjax.design.sample import LongSample, Sample
from qcjax.distribution.tilted import Moments, Tilt, residual_moments
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.inference.plain_moments import plain_moments
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.compiled import fetch
from qcjax.runtime.options import seldom
from qcjax.schedules import SUMMARY_GROUPS, SUMMARY_POINTS


class Implied(NamedTuple):
    """For each cell. Residuals are those of the base, which with random effects is the margin."""

    base_mean: AnyArray
    base_variance: AnyArray
    residual_mean: AnyArray
    residual_variance: AnyArray
    #: E[r r'], where r' is the residual of the slot before.
    neighbour: AnyArray

    def response(self) -> Moments:
        mean = self.base_mean + np.sqrt(self.base_variance) * self.residual_mean
        return Moments(mean, self.base_variance * self.residual_variance)

    def correlation(self, product: AnyArray, one: AnyArray, other: AnyArray) -> np.ndarray:
        """Between the cells `one` and `other`, given the mean `product` of their residuals."""
        mean, variance = self.residual_mean, self.residual_variance
        return (product - mean[one] * mean[other]) / np.sqrt(variance[one] * variance[other])


@seldom
def _implied(model: Model, x: Array, chunk: Chunk, _: Array) -> Array:
    mixture = mixture_of(model, x, chunk)
    groups, zeros = mixture.given, jnp.zeros_like(chunk.y)
    if mixture.loadings is not None:
        (mean, variance), covariance = mixture.moments()
        neighbour = covariance * jax.lax.rsqrt(variance * jnp.roll(variance, 1, axis=0))
        return jnp.stack([mean, variance, zeros, zeros + 1, neighbour])
    mu, (tilt, neighbour, _) = groups.family.mean(groups.eta), groups.products(zeros)
    moments = residual_moments(groups.family, groups.eta, tilt)
    return jnp.stack([mu, groups.family.variance_at(groups.eta), *moments, neighbour])


def implied(fitted: FittedModel, sample: Sample, chosen: np.ndarray | None = None) -> Implied:
    fitted.warn_of_pole(sample)
    if plain := plain_moments(fitted, sample):
        zeros = np.zeros_like(plain.mean)
        return Implied(plain.mean, plain.variance, zeros, zeros + 1, plain.neighbours())
    return Implied(*fitted.for_averages().cells(_implied, sample, chosen=chosen))


def thinning(fitted: FittedModel, sample: Sample) -> np.ndarray | None:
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


def neighbour_correlation(cells: Implied, sample: LongSample) -> np.ndarray:
    before, after = sample.grouping.neighbours()
    return cells.correlation(cells.neighbour[after], before, after)


def _products(model: Model, x: Array, mask: Array) -> Array:
    _, _, c, covariance, _ = model.at(x)
    gamma = covariance.matrix(Slots(mask, ordered=True))
    return gamma / (c + jnp.trace(gamma) / 2)


def trait_correlation(cells: Implied, fitted: FittedModel, sample: Sample) -> pd.DataFrame:
    """The correlation of each two traits given the covariates, averaged over the subjects."""
    names = fitted.recipe.responses
    products = fetch(_products, fitted.model, fitted.x, np.ones(len(names), bool))
    places, matrix = np.arange(cells.base_mean.size).reshape(len(names), -1), np.eye(len(names))
    for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
        both = slice(None) if sample.estimable is None else sample.estimable[[j, k]].all(axis=0)
        values = cells.correlation(products[j, k], places[j, both], places[k, both])
        matrix[j, k] = matrix[k, j] = values.mean() if values.size else np.nan
    return pd.DataFrame(matrix, names, names)


@seldom
def _all_pairs(model: Model, x: Array, chunk: Chunk, _: Array) -> Array:
    mixture = mixture_of(model, x, chunk)
    return mixture.pair_correlations(*mixture.moments()[0])


def pair_correlation(fitted: FittedModel, sample: LongSample) -> float:
    """The mean correlation over all pairs of rows that share a group."""
    if plain := plain_moments(fitted, sample):
        return plain.all_pairs()
    terms = fitted.for_averages().cells(_all_pairs, sample, chosen=thinning(fitted, sample))
    others = (sample.sizes - 1)[sample.group_numbers()]
    return np.nansum(terms) / np.sum(others[~np.isnan(terms)])


def reach(
    cells: Implied,
    fitted: FittedModel,
    sample: Sample,
    pairs: tuple[AnyArray, AnyArray],
    sizes: AnyArray,
    sign: float,
) -> float:
    """The most extreme mean correlation of this sign that a quasi-copula can give these pairs.

    All of Gamma goes to one direction, shared by groups of `sizes`. Its strength and, between two
    traits, its split are searched.
    """
    family = fitted.parameters.family.plain()
    mu, best = cells.base_mean.reshape(sample.y.shape), 0.0
    members = [(sample.member(family, j), own) for j, own in enumerate(mu)]
    shapes = [
        np.concatenate([np.asarray(getattr(member, moment)(own)) for member, own in members])
        for moment in ("skewness", "kurtosis")
    ]
    for strength in (0.25, 0.5, 0.75, 1.0):
        for split in np.linspace(0.2, 1.8, 9) if len(sample.y) > 1 else [1.0]:
            squares = strength / sizes * split, strength / sizes * (2 - split)
            one, other = (
                Tilt(0, square).moments(shapes[0][place], shapes[1][place])
                for square, place in zip(squares, pairs, strict=True)
            )
            product = 2 * sign * np.sqrt(squares[0] * squares[1])
            found = (product - one.mean * other.mean) / np.sqrt(one.variance * other.variance)
            best = max(best, sign * float(np.mean(found)))
    return sign * best


def neighbours_reach(cells: Implied, fitted: FittedModel, sample: LongSample) -> float:
    """The most correlation of neighbours that this kind of model could give; NaN for no limit."""
    model, sizes = fitted.model, sample.sizes
    if model.random is not None:
        return np.nan
    if not model.covariance.is_sequential:
        pairs = sample.grouping.neighbours()
        return reach(cells, fitted, sample, pairs, np.repeat(sizes, sizes - 1), 1)
    strongest = fitted.with_parameters(c=0.0, covariance=model.covariance.strongest())
    cells = implied(strongest, sample, thinning(fitted, sample))
    return float(np.nanmean(neighbour_correlation(cells, sample)))
