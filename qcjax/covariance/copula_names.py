"""How a Gaussian copula is named: in a summary, and by the arguments of a fit."""

from typing import Any, cast

from qcjax.covariance.base import Covariance
from qcjax.covariance.correlations import AR1Correlation, Correlation, UnstructuredCorrelation
from qcjax.covariance.gaussian_copula import GaussianCopula
from qcjax.covariance.unstructured import Unstructured
from qcjax.errors import counted


def as_copula(covariance: Covariance) -> GaussianCopula | None:
    """The covariance itself if it is a Gaussian copula, and otherwise None."""
    return cast(GaussianCopula, covariance) if covariance.has_exact_margins else None


def common_factors(structure: Correlation) -> int | None:
    """The rank of a factor form, and None for any other structure."""
    return structure.rank if isinstance(structure, UnstructuredCorrelation) else None


def correlation_name(structure: Correlation) -> str:
    rank = common_factors(structure)
    return structure.name if rank is None else counted(rank, "common factor")


def typical_gaps(covariance: Covariance) -> dict[str, float]:
    """For each correlation that a copula reports, the power of it that its search estimated.

    That is 1, except for a decay, where it is a typical gap between rows.
    """
    if (copula := as_copula(covariance)) is None:
        return {}
    gaps = dict.fromkeys(copula.report(), 1.0)
    if isinstance(copula.structure, AR1Correlation):
        gaps["rho"] = float(copula.structure.unit)
    return {f"{copula.prefix}.{name}": gap for name, gap in gaps.items()}


def as_arguments(covariance: Covariance) -> dict[str, Any]:
    """The arguments with which a fit is asked for this dependence. An ellipsis is a user's own."""
    if (copula := as_copula(covariance)) is not None:
        structure = copula.structure
        return {
            "copula": copula.name,
            "correlation": structure.name,
            "rank": common_factors(structure),
        }
    rank = None
    if isinstance(covariance, Unstructured) and covariance.rank < len(covariance.traits):
        rank = covariance.rank
    return {"covariance": covariance.as_argument() or ..., "rank": rank}
