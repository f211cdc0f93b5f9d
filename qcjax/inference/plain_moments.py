"""The moments of rows that only random effects link, if anything does.

They are plain averages over the nodes. On the host, a table of modest size has them before a
kernel could be loaded, let alone compiled.
"""

from typing import NamedTuple

import numpy as np

from qcjax.covariance.exchangeable import Independent
from qcjax.design.sample import LongSample, Sample
from qcjax.distribution.mixtures import FARTHEST
from qcjax.distribution.quadrature import in_range
from qcjax.estimation.fitted_model import FittedModel

MOST_CELLS = 2_000_000


class PlainMoments(NamedTuple):
    sample: LongSample
    mean: np.ndarray
    variance: np.ndarray
    #: (nodes, rows). Their products, summed over the nodes, are the correlations within a group.
    loadings: np.ndarray

    def neighbours(self) -> np.ndarray:
        """Each row's correlation with the one before."""
        (before, after), found = self.sample.grouping.neighbours(), np.zeros_like(self.mean)
        found[after] = np.sum(self.loadings[:, before] * self.loadings[:, after], axis=0)
        return found

    def all_pairs(self) -> float:
        """The mean correlation of two rows of one group."""
        sums, sizes = _by_group(np.add, self.loadings, self.sample), self.sample.sizes
        return (np.sum(sums**2) - np.sum(self.loadings**2)) / (sizes @ (sizes - 1))


def _by_group(join: np.ufunc, values: np.ndarray, sample: LongSample) -> np.ndarray:
    order = sample.grouping.rows(np.arange(values.shape[1]))
    return join.reduceat(values[:, order], sample.grouping.starts, axis=1)


def plain_moments(fitted: FittedModel, sample: Sample) -> PlainMoments | None:
    """None if Gamma links the rows, or if there are so many that a kernel is quicker."""
    model = fitted.for_averages().model
    if not (isinstance(sample, LongSample) and isinstance(model.covariance, Independent)):
        return None
    v, weights = np.zeros((1, 0)), np.ones(1)
    if model.random is not None and model.rule is not None:
        v, weights = model.rule.grid(len(model.random.names))
        near = np.sum(v**2, axis=1) < FARTHEST
        v, weights = v[near], weights[near]
    if weights.size * sample.y.size > MOST_CELLS:
        return None
    beta, family, *_ = model.at(fitted.x)
    family, eta = sample.member(family, 0), beta[None] @ sample.basis
    eta = centre = eta if sample.offset is None else eta + sample.offset
    weights = weights[:, None]
    with np.errstate(all="ignore"):
        if model.random is not None:
            eta = centre + v @ model.effects_at(fitted.x).factor.T @ sample.effects
            if not (inside := np.asarray(in_range(family, eta))).all():
                fine = _by_group(np.logical_and, inside, sample)[:, sample.group_numbers()]
                eta, weights = np.where(fine, eta, centre), fine * weights
        weights = weights / weights.sum(axis=0)
        # About the centre, so that an SD of 0 gives correlations of exactly 0.
        base, spread = np.asarray(family.mean(centre)), np.asarray(family.variance_at(eta))
        gaps = np.asarray(family.mean(eta)) - base
        shift = np.sum(weights * gaps, axis=0)
        gaps = np.sqrt(weights) * (gaps - shift)
        variance = np.sum(gaps**2 + weights * spread, axis=0)
        return PlainMoments(sample, base[0] + shift, variance, gaps / np.sqrt(variance))
