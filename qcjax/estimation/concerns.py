"""What a user must be told before trusting a fit.

Concerns are stored with the fit, so that its summary repeats them and loading it warns again.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qcjax.errors import ConvergenceWarning, FitWarning, SeparationWarning, listing
from qcjax.estimation.standard_errors import Estimates
from qcjax.solvers import with_many_effects
from qcjax.solvers.nodes import ACCURACY
from qcjax.solvers.search import Optimum
from qcjax.solvers.with_points import allowed_error

_ZEROS = (
    "The chance of an excess zero is near 0 or 1 in some rows, so the data hardly limit the zero: "
    "coefficients, and their standard errors mean little. Give `zero` fewer terms."
)
# Past this total variance of the coefficients of the excess zeros, on the orthonormal basis, a
# typical row's logit has a standard error of more than 5.
_VAGUE_LOGIT_VARIANCE = 25


class Concern(NamedTuple):
    """A warning that has not yet been issued."""

    category: type[FitWarning]
    message: str


def find_concerns(
    optimum: Optimum,
    estimates: Estimates,
    separating: list[str],
    groups: int,
    terms: int,
    cov_type: str,
) -> list[Concern]:
    """Concerns about the maximum itself, and about a sandwich with too few groups.

    Of separation, failure to converge and unidentified parameters, only the first that applies is
    reported, since it can cause the others. `separating` names the terms behind any separation.
    """
    found, is_copula = [], optimum.model.covariance.has_exact_margins
    if separating:
        message = (
            f"Separation: {listing(separating)} predicts some responses perfectly, so the data set "
            "no limit on its coefficient. The fit has not converged, and that estimate means "
            "nothing. Remove the term or merge sparse levels."
        )
        found.append(Concern(SeparationWarning, message))
    elif not optimum.converged:
        remedy = " or a simpler correlation" if is_copula else ", a simpler covariance or a ridge"
        if optimum.model.random is not None and optimum.model.random.is_many:
            remedy = " or fewer random effects, and check that they do not fit the response exactly"
        message = (
            f"The fit did not converge in {optimum.evaluations} evaluations, so the estimates and "
            f"standard errors are unreliable. Try the family's default link{remedy}."
        )
        found.append(Concern(ConvergenceWarning, message))
    elif any("zero:" in name for name in estimates.unidentified):
        found.append(Concern(FitWarning, _ZEROS))
    elif estimates.unidentified:
        simpler = "correlation" if is_copula else "covariance or fewer effects"
        message = (
            f"The data do not determine {listing(estimates.unidentified)}: other values fit as "
            f"well, so they have no standard error. Use a simpler {simpler}."
        )
        found.append(Concern(FitWarning, message))
    if cov_type == "robust" and groups <= terms:
        message = (
            f"Sandwich standard errors need more groups than coefficients, and there are {groups} "
            f"for {terms}. Use fewer terms, or cov_type='model' if you trust the model."
        )
        found.append(Concern(FitWarning, message))
    return found


def sparse_concerns(terms: list[str], weighted: bool) -> list[Concern]:
    """A concern about any `terms` that rest on too few groups for their sandwich."""
    if not terms:
        return []
    message = (
        f"Fewer than four groups decide {listing(terms)}, so the sandwich standard error is likely "
        "far too small there, and the p-value with it. Merge sparse levels, or look for outliers "
        "in the covariate."
    )
    if not weighted:
        message += " If you trust the model, cov_type='model' avoids this."
    return [Concern(FitWarning, message)]


def zero_concerns(
    optimum: Optimum, covariance: Float[np.ndarray, "coordinates coordinates"]
) -> list[Concern]:
    """A concern if the data hardly determine a regression for the excess zeros.

    `covariance` is the inverse information in the solver's coordinates.
    """
    blocks = (covariance[np.ix_(places, places)] for places in optimum.model.zero_places())
    vague = any(np.trace(block) > _VAGUE_LOGIT_VARIANCE and len(block) > 1 for block in blocks)
    return [Concern(FitWarning, _ZEROS)] if vague else []


def quadrature_concerns(optimum: Optimum, asked: int | None) -> list[Concern]:
    """Concerns about the integral over random effects. `asked` is the user's number of nodes."""
    random = optimum.model.random
    if optimum.model.rule is None or random is None or random.is_many:
        return []
    count = int(optimum.model.rule.count)
    messages = []
    if asked is not None and asked < count:
        messages.append(f"nodes={asked} cannot give standard errors, so {count} were used.")
    if not optimum.error <= ACCURACY:
        remedy = (
            "Leave out `nodes`, or give more."
            if asked
            else "That is the most allowed: drop an effect, or use the family's default link."
        )
        messages.append(
            f"With {count} nodes for each effect, the loglikelihood may be off by "
            f"{optimum.error:.2g}, and the estimates with it. {remedy}"
        )
    return [Concern(FitWarning, message) for message in messages]


def point_concerns(optimum: Optimum, groups: int) -> list[Concern]:
    """A concern if the Gaussian copula's integral is not accurate even on the most points."""
    if optimum.model.rule is not None or not optimum.error > allowed_error(groups):
        return []
    message = (
        f"Even on the most points allowed, the loglikelihood may be off by {optimum.error:.2g}. "
        "Allow for that in likelihood ratios and AIC, or use random effects or the Markov form."
    )
    return [Concern(FitWarning, message)]


def sampling_concerns(optimum: Optimum, cells: int) -> list[Concern]:
    """A concern if the integral over many effects is not accurate even on the most points.

    If the sample degenerated, the summary says instead that the whole fit is approximate.
    """
    if optimum.model.points is None or optimum.approximate:
        return []
    if not optimum.error > with_many_effects.allowed_error(cells):
        return []
    message = (
        f"Even on the most points allowed, the loglikelihood may be off by {optimum.error:.2g}. "
        "Allow for that in likelihood ratios and AIC, or drop a random effect."
    )
    return [Concern(FitWarning, message)]


def warn(concerns: list[Concern]) -> None:
    for category, message in concerns:
        warnings.warn(message, category, stacklevel=3)
