"""`compare` and `lr_test`, for fits to the same rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.inference.nesting import likelihood_ratio_test
from qcjax.inference.reml_limits import check_same_likelihood
from qcjax.inference.wald import Test
from qcjax.regression.fit_reports import FitReports


def _which_are_discrete(fit: FitReports) -> list[bool]:
    """For each response, in the order of their names, whether its family is discrete."""
    members = fit._fitted.model.family.per_response()
    by_name = dict(zip(fit._fitted.recipe.responses, members, strict=True))
    return [by_name[name].discrete for name in sorted(by_name)]


def _are_regrouped(fits: list[FitReports]) -> bool:
    """Whether the fits' formulas choose different grouping factors, or may do so.

    Such fits are compared on their responses alone. Otherwise, groups that differ are a mistake.
    """
    recipes = [fit._fitted.recipe for fit in fits]
    factors = {recipe.roles.groups for recipe in recipes if recipe.effects is not None}
    many = any(recipe.has_many_effects for recipe in recipes)
    return many or (len(factors) > 1 and len({fit._fingerprint for fit in fits}) > 1)


def _check_comparable(fits: list[FitReports]) -> None:
    """Refuse fits whose likelihoods are not of the same data, in the same units."""
    if len(fits) < 2 or not all(isinstance(fit, FitReports) for fit in fits):
        raise InputError("Give two or more fits, as qc.fit or qc.fit_multivariate return them.")
    for fit in fits:
        fit._refuse_if_weighted("likelihood ratio or AIC")
    first, regrouped = fits[0], _are_regrouped(fits)
    marks = [fit._response_fingerprint if regrouped else fit._fingerprint for fit in fits]
    for other, mark in zip(fits[1:], marks[1:], strict=True):
        if mark != marks[0] and other.nobs == first.nobs:
            raise InputError(
                f"{first.formula!r} and {other.formula!r} both use {first.nobs} rows, but their "
                "responses or groups differ, or they are different rows. Fit both to one table, "
                "with the same response and the same groups."
            )
        if mark != marks[0]:
            raise InputError(
                f"The fits use different rows, responses or groups: {first.formula!r} has "
                f"{first.nobs} rows and {other.formula!r} has {other.nobs}. Drop the rows that "
                "lack any variable of either, and fit both to what is left."
            )
        if _which_are_discrete(first) != _which_are_discrete(other):
            raise InputError(
                "One fit has a discrete family where the other has a continuous one, so their "
                "likelihoods are in different units. Compare them with fit.check()."
            )
        check_same_likelihood(first._fitted, other._fitted)


def compare(*fits: Any) -> pd.DataFrame:
    """Rank fits to the same rows by AIC. They need not be nested.

    Args:
        *fits: two or more fits, or one list of them, or one dict from names to fits.

    Returns:
        A table with a row for each fit, the lowest AIC first, indexed by name or by position. Its
        columns are `formula`, `family`, `covariance`, `parameters`, `loglik`, `aic`, `bic`,
        `converged`, and `delta_aic` and `delta_bic`, the distances from the best.

    Raises:
        InputError: if the fits use different rows, have weights, or mix discrete and continuous
            families for a response. Also if some are by REML, unless all are, and with the same
            fixed terms.

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> small = qc.fit("smoke ~ age", data, "seqn", "poisson")
        >>> large = qc.fit("smoke ~ age + sex", data, "seqn", "poisson")
        >>> qc.compare({"age": small, "age and sex": large}).index.tolist()
        ['age and sex', 'age']
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    _check_comparable(list(named.values()))
    rows = {
        name: {
            "formula": fit.formula,
            "family": fit._family_name,
            "covariance": fit._covariance_name,
            "parameters": fit._record.n_parameters,
            **{key: getattr(fit, key) for key in ("loglik", "aic", "bic", "converged")},
        }
        for name, fit in named.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table = table.assign(
        delta_aic=table.aic - table.aic.min(), delta_bic=table.bic - table.bic.min()
    )
    return table.sort_values("aic", kind="stable")


def lr_test(first: FitReports, second: FitReports) -> Test:
    """The likelihood ratio test of two nested fits. It assumes that the larger model is right.

    The rows may be in any order, and the terms under any names or units. A restriction on a
    boundary, such as a variance component of 0, is tested against a mixture of chi-squares.

    Args:
        first: a fit.
        second: another fit to the same rows. Either may be the larger.

    Returns:
        A `Test`, whose `reference` names the distribution used.

    Raises:
        InputError: if the fits are not nested, use different rows, have a ridge or weights, or did
            not converge. Also if one is by REML, unless both are, and with the same fixed terms.

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> small = qc.fit("smoke ~ age", data, "seqn", "poisson")
        >>> large = qc.fit("smoke ~ age + sex", data, "seqn", "poisson")
        >>> qc.lr_test(small, large).reference
        'chi-square(1)'
    """
    _check_comparable([first, second])
    # Only a loaded fit needs these, to make up for the rows that it lacks.
    loaded = any(fit._analysis.sample is None for fit in (first, second))
    variables = first._variables | second._variables if loaded else {}
    with first._working():
        return likelihood_ratio_test(
            first._analysis, second._analysis, variables, _are_regrouped([first, second])
        )
