"""What a user must be told before trusting a fit."""

import warnings
from typing import NamedTuple

from qcjax.errors import ConvergenceWarning, FitWarning, SeparationWarning, listing
from qcjax.estimation.standard_errors import Estimates
from qcjax.solvers.search import Optimum


class Concern(NamedTuple):
    category: type[FitWarning]
    message: str


def find_concerns(
    optimum: Optimum,
    estimates: Estimates,
    escaping: list[str],
    groups: int,
    terms: int,
    cov_type: str,
) -> list[Concern]:
    found = []
    if escaping:
        message = (
            f"Separation: {listing(escaping)} predicts some responses perfectly, so the data set "
            "no limit on its coefficient. The fit has not converged, and that estimate means "
            "nothing. Remove the term or merge sparse levels."
        )
        found.append(Concern(SeparationWarning, message))
    elif not optimum.converged:
        message = (
            f"The fit did not converge in {optimum.evaluations} evaluations, so the estimates and "
            "standard errors are unreliable. Try the family's default link, a simpler covariance "
            "or a ridge."
        )
        found.append(Concern(ConvergenceWarning, message))
    elif estimates.unidentified:
        message = (
            f"The data do not determine {listing(estimates.unidentified)}: other values fit as "
            "well, so they have no standard error. Use a simpler covariance."
        )
        found.append(Concern(FitWarning, message))
    if cov_type == "robust" and groups <= terms:
        message = (
            f"Sandwich standard errors need more groups than coefficients, and there are {groups} "
            f"for {terms}. Use fewer terms, or cov_type='model' if you trust the model."
        )
        found.append(Concern(FitWarning, message))
    return found


def warn(concerns: list[Concern]) -> None:
    for category, message in concerns:
        warnings.warn(message, category, stacklevel=3)
