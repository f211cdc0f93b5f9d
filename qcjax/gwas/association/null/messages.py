"""The null fit's warnings and errors, reworded for someone who ran a scan and not a fit."""

import dataclasses
import re
import warnings
from collections.abc import Callable

from qcjax.errors import InputError
from qcjax.regression.fit_reports import contents_of
from qcjax.regression.idle_options import IdleOptionWarning
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit

# The scan's tests do not use the null fit's standard errors, so warnings about those are dropped.
_OF_STANDARD_ERRORS = re.compile(r"sandwich standard error", re.IGNORECASE)
# Advice about a fit's arguments, and the same advice in terms of a scan's options.
_REWORDED = {
    ", a simpler covariance or a ridge": ", fewer covariates or a simpler --covariance",
    "Remove the term or": "Leave it out of --covariates, or",
    "remove it from the formula and give it as `groups`": "leave it out of --covariates",
    "Check `groups`": "Check the IDs",
    "give their column as `time`": "give their column as --time",
    "as `levels`": "after the family, as in pain:ordinal:none<mild<severe",
    " (--levels)": "",
}
# Any other sentence that names an argument or a function that only a fit has is left out.
_FOR_FITS = re.compile(
    r"`(?:zero|nodes|groups|trials|event|weights|offset|solver|ridge|context|link)`"
    r"|\b(?:cov_type|nodes|ridge|solver|link|event|trials|weights|offset|zero)="
    r"|--(?:cov-type|nodes|ridge|solver|event|trials|groups)\b|\bqc\.fit\b|\bfit_multivariate\b"
)


def _reworded(message: str) -> str:
    for old, new in _REWORDED.items():
        message = message.replace(old, new)
    # The first sentence says what is wrong, so it always stays.
    first, *advice = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join([first, *(sentence for sentence in advice if not _FOR_FITS.search(sentence))])


def in_a_scans_words(
    fit: Callable[[], Fit | MultivariateFit], warned: set[str]
) -> Fit | MultivariateFit:
    """Call `fit`, and reword its errors, its warnings and the warnings that its result stores.

    A warning that is already in `warned` is not repeated, and new ones are added to that set.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            # The scan reports its own unused options. One that this fit ignores may serve later.
            warnings.simplefilter("ignore", IdleOptionWarning)
            null = fit()
    except InputError as error:
        raise type(error)(_reworded(str(error))) from None
    finally:
        for each in caught:
            message = _reworded(str(each.message))
            if message not in warned and not _OF_STANDARD_ERRORS.search(message):
                warned.add(message)
                warnings.warn_explicit(message, each.category, each.filename, each.lineno)
    analysis = contents_of(null)
    concerns = [
        concern._replace(message=_reworded(concern.message))
        for concern in analysis.record.concerns
        if not _OF_STANDARD_ERRORS.search(concern.message)
    ]
    record = dataclasses.replace(analysis.record, concerns=concerns)
    return type(null)(analysis._replace(record=record))
