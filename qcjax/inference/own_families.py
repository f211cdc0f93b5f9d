"""Checking a user's own family where a fit has put it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qcjax.design.sample import Sample
from qcjax.errors import FitWarning
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import FitContents
from qcjax.families.base import Family
from qcjax.families.consistency import Discrepancy, find_discrepancy, is_built_in
from qcjax.runtime.settings import working

# The rows at these ranks of each fitted predictor are checked.
_RANKS = (0.5, 0.02, 0.98)
_REMEDIES = {
    "total probability": "Give log_prob all its constants, or write `contains` for its support.",
    "mean": "Make log_prob follow the link, or write `mean` and `predictor` to match it.",
}


def _own_part(family: Family) -> Family:
    """The built-in excess zeros are right if their base is."""
    return family.without_excess_zeros() if is_built_in(family) else family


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
    beta, family = fitted.parameters.beta, fitted.parameters.family
    etas = beta.reshape(len(sample.y), -1) @ sample.basis
    etas = etas if sample.offset is None else etas + sample.offset
    for j, (name, member) in enumerate(
        zip(fitted.recipe.responses, family.per_response(), strict=True)
    ):
        if is_built_in(_own_part(member)):
            continue
        seen = ~np.isnan(y := sample.y[j])
        # A 0 that is an excess tells nothing of the base's support.
        seen = np.flatnonzero(seen if _own_part(member) is member else seen & (y != 0))
        predictors = [
            etas[j],
            *([sample.member(family, j).second] if name in sample.seconds else []),
        ]  # pyright: ignore
        places = (np.array(_RANKS) * seen.size).astype(int)
        rows = [row for own in predictors for row in seen[np.argsort(own[seen])[places]]]
        for row in dict.fromkeys(rows):
            own = _own_part(sample.member(family, j, row)).plain()
            if fault := find_discrepancy(own, float(etas[j, row]), np.r_[y[row], y[seen]]):
                yield _message(own, name, fault)
                break


def with_families_checked(analysis: FitContents) -> FitContents:
    """With a concern for each family of the user's whose moments are not those of its density."""
    record, fitted, sample = analysis
    if sample is None or all(is_built_in(_own_part(m)) for m in fitted.model.family.per_response()):
        return analysis
    with working():
        found = [Concern(FitWarning, message) for message in _faults(fitted, sample)]
    return analysis._replace(record=dataclasses.replace(record, concerns=found + record.concerns))
