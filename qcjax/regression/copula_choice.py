"""The Gaussian copula that the arguments `copula`, `correlation` and `rank` of a fit describe."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import common_factors
from qcjax.covariance.correlations import CORRELATIONS, UnstructuredCorrelation
from qcjax.covariance.gaussian_copula import GaussianCopula
from qcjax.errors import InputError, unknown
from qcjax.regression.idle_options import idle

COPULAS = ("quasi", "gaussian")
#: The most traits for a matrix with every correlation free, whose parameters grow as their square.
MOST_TRAITS = 50


def is_gaussian(copula: Any, correlation: Any, covariance: Any) -> bool:
    """Whether the Gaussian copula is asked for by name. `covariance` is None unless given."""
    if copula not in COPULAS:
        raise unknown("copula", copula, COPULAS)
    if isinstance(covariance, Covariance) and covariance.has_exact_margins:
        if correlation is not None:
            raise InputError(
                f"correlation={correlation!r} was given beside a GaussianCopula, which has its "
                "own. Leave out `covariance`, and give copula='gaussian'."
            )
        return False
    if isinstance(covariance, str) and covariance == GaussianCopula.name:
        raise InputError("For the Gaussian copula, give copula='gaussian' and no `covariance`.")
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


def form_of(given: GaussianCopula) -> tuple[str, int | None]:
    """The correlation and the rank of a user's object. A fit takes nothing else from it."""
    if not np.array_equal(given.points, GaussianCopula.of(given.structure).points):
        idle(f"points={given.points[0]}", "a fit takes as many points as it needs")
    return given.structure.name, common_factors(given.structure)


def like(given: GaussianCopula) -> GaussianCopula:
    """The copula for repeated measures that has the form of a user's object."""
    correlation, rank = form_of(given)
    if rank is not None:
        raise InputError(
            "Common factors are for several traits: use fit_multivariate with `rank`. For repeated "
            "measures, give copula='gaussian' and a `correlation`."
        )
    return for_visits(correlation)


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
