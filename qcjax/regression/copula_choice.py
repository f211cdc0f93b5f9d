"""The Gaussian copula that the arguments `copula`, `correlation` and `rank` of a fit describe."""

from collections.abc import Sequence
from typing import Any

from qcjax.covariance.correlations import CORRELATIONS, UnstructuredCorrelation
from qcjax.covariance.gaussian_copula import GaussianCopula
from qcjax.errors import InputError, unknown

COPULAS = ("quasi", "gaussian")
#: The most traits for a matrix with every correlation free, whose parameters grow as their square.
MOST_TRAITS = 50


def is_gaussian(copula: Any, correlation: Any, covariance: Any) -> bool:
    """Whether the Gaussian copula is asked for. `covariance` is None unless the user gave one."""
    if copula not in COPULAS:
        raise unknown("copula", copula, COPULAS)
    if copula == "quasi" and correlation is not None:
        raise InputError(
            f"correlation={correlation!r} is for the Gaussian copula. Add copula='gaussian', or "
            "choose the quasi-copula's Gamma with `covariance`."
        )
    if copula == "gaussian" and covariance is not None:
        raise InputError(
            "`covariance` chooses the quasi-copula's Gamma, which the Gaussian copula does not "
            f"have. Leave it out, and give `correlation`: one of {', '.join(CORRELATIONS)}."
        )
    return copula == "gaussian"


def for_visits(correlation: Any) -> GaussianCopula:
    """The copula for repeated measures. The data give an unstructured matrix its size."""
    correlation = "exchangeable" if correlation is None else correlation
    if not isinstance(correlation, str) or correlation not in CORRELATIONS:
        raise unknown("correlation", correlation, list(CORRELATIONS))
    if correlation == UnstructuredCorrelation.name:
        return GaussianCopula.of(UnstructuredCorrelation.independent(["0", "1"]))
    return GaussianCopula.of(CORRELATIONS[correlation]())


def for_traits(correlation: Any, rank: Any, traits: Sequence[str]) -> GaussianCopula:
    """The copula for several traits: unstructured, or with `rank` common factors."""
    if correlation not in (None, UnstructuredCorrelation.name):
        raise InputError(
            f"correlation is {correlation!r}, but that of traits is unstructured. Leave it out. "
            "For fewer parameters, give `rank`, a number of common factors."
        )
    size = len(traits)
    if rank is None and size > MOST_TRAITS:
        raise InputError(
            f"There are {size} traits, and the limit for free correlations is {MOST_TRAITS}. Use "
            "fewer, or give `rank`."
        )
    # Past Ledermann's (1937) bound, the factors have more loadings than there are correlations.
    most = max(k for k in range(size) if (size - k) ** 2 >= size + k or k == 0)
    if rank not in (None, *range(1, most + 1)):
        remedy = f"Give a whole number up to {most}, or leave" if most else "Leave"
        raise InputError(
            f"rank is {rank!r}, but the correlations of {size} traits determine at most {most} "
            f"common factors. {remedy} it out, to make every correlation free."
        )
    return GaussianCopula.of(UnstructuredCorrelation.independent(traits, rank and int(rank)))
