"""Exact moments of the standardized residuals under a quasi-copula.

The density is prod f times (c + b'r + r' Gamma r / 2) / total. The linear part `b` is zero
until one conditions on other components.
"""

from typing import NamedTuple

from qcjax.arrays import AnyArray
from qcjax.families.base import Family


class Moments(NamedTuple):
    mean: AnyArray
    variance: AnyArray


def residual_moments(
    family: Family, mu: AnyArray, diagonal: AnyArray, total: AnyArray, linear: AnyArray = 0.0
) -> Moments:
    skewness, kurtosis = family.skewness(mu), family.kurtosis(mu)
    mean = (linear + diagonal * skewness / 2) / total
    square = 1 + (linear * skewness + diagonal * (kurtosis - 1) / 2) / total
    return Moments(mean, square - mean**2)


def residual_covariance(
    gamma: AnyArray, total: AnyArray, one: AnyArray, other: AnyArray
) -> AnyArray:
    """The covariance of two different components, from their entry of Gamma and their means."""
    return gamma / total - one * other
