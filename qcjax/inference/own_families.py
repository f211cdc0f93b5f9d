"""Checking that a user's own family is consistent, at the values that a fit gave it.

The likelihood uses both a family's density and its stated moments. If they disagree the fit still
runs, but its results are wrong, so the user is warned.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qcjax.design.sample import Sample
from qcjax.errors import FitWarning
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import FitContents, Options
from qcjax.families.base import Family
from qcjax.families.consistency import Discrepancy, find_discrepancy, is_built_in
from qcjax.runtime.settings import working

# The rows at these quantiles of each fitted linear predictor are checked.
_QUANTILES = (0.5, 0.02, 0.98)
_REMEDIES = {
    "total probability": "Give log_prob all its constants, or write `contains` for its support.",
    "mean": "Make log_prob follow the link, or write `mean` and `predictor` to match it.",
}


def _own_part(family: Family) -> Family:
    """The part that a user may have written. Built-in wrappers are right if their base is."""
    return family.innermost() if is_built_in(family) else family


def _message(family: Family, response: str, fault: Discrepancy) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in family.report().items())
    place = f"At eta = {fault.eta:.4g}" + (f" and {values}" if values else "")
    claim = "should be" if fault.name == "total probability" else "is stated as"
    harmed = (
        "Predicted means and implied moments are"
        if fault.name in ("skewness", "kurtosis")
        else "The loglikelihood and any estimates of dependence are"
    )
    return (
        f"The family {type(family).__name__} of {response!r} contradicts itself. {place}, its "
        f"{fault.name} {claim} {fault.stated:.5g}, but its log_prob gives {fault.found:.5g}. "
        f"{harmed} not to be trusted. "
        + _REMEDIES.get(fault.name, f"Correct `{fault.name}` or log_prob.")
    )


def _faults(fitted: FittedModel, sample: Sample) -> Iterator[str]:
    """A message for each response whose family contradicts itself in some row checked."""
    beta, family = fitted.parameters.beta, fitted.parameters.family
    etas = beta.reshape(len(sample.y), -1) @ sample.basis
    etas = etas if sample.offset is None else etas + sample.offset
    for j, (name, member) in enumerate(
        zip(fitted.recipe.responses, family.per_response(), strict=True)
    ):
        if is_built_in(_own_part(member)):
            continue
        seen = ~np.isnan(y := sample.y[j])
        # A 0 may be an excess zero, and so need not lie in the base's support.
        inflated = member.has_excess_zeros and is_built_in(member)
        seen = np.flatnonzero(seen & (y != 0) if inflated else seen)
        seconds = sample.member(family, j).second_predictors()
        predictors = [etas[j], *(own.second for own in seconds)]
        places = (np.array(_QUANTILES) * seen.size).astype(int)
        rows = [row for own in predictors for row in seen[np.argsort(own[seen])[places]]]
        for row in dict.fromkeys(rows):
            own = _own_part(sample.member(family, j, row)).plain()
            if fault := find_discrepancy(own, float(etas[j, row]), np.r_[y[row], y[seen]]):
                yield _message(own, name, fault)
                break


def with_families_checked(analysis: FitContents, options: Options) -> FitContents:
    """The fit, with a warning for each user's family whose moments contradict its density."""
    record, fitted, sample = analysis
    if sample is None or all(is_built_in(_own_part(m)) for m in fitted.model.family.per_response()):
        return analysis
    with working(options.site()):
        found = [Concern(FitWarning, message) for message in _faults(fitted, sample)]
    return analysis._replace(record=dataclasses.replace(record, concerns=found + record.concerns))
