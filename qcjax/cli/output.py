"""Printing a fit, as a summary or as JSON."""

import json
import math
from typing import TYPE_CHECKING, Any

import typer

from qcjax.cli.process import NOT_CONVERGED

if TYPE_CHECKING:
    from qcjax.inference.check_result import Check
    from qcjax.regression.fit_actions import FitMethods


def _numbers(series: Any) -> dict[str, float | str | None]:
    """Numbers for JSON, which has no NaN or infinity. They become null, and "inf" or "-inf"."""
    return {
        str(name): None if math.isnan(value) else str(value) if math.isinf(value) else value
        for name, value in series.items()
    }


def show(fit: "FitMethods", as_json: bool, check: "Check | None") -> None:
    """Print the fit and any check of it. If it did not converge, exit with `NOT_CONVERGED`."""
    if as_json:
        intervals = fit.conf_int()
        aic, bic = (math.nan, math.nan) if fit._weighted else (fit.aic, fit.bic)
        content = {
            "formula": fit.formula,
            "params": _numbers(fit.params),
            "std_errors": _numbers(fit.std_errors),
            "pvalues": _numbers(fit.pvalues),
            "lower": _numbers(intervals["lower"]),
            "upper": _numbers(intervals["upper"]),
            "cov_shape": _numbers(fit.cov_shape),
            "cov_type": fit.cov_type,
            **_numbers({"loglik": fit.loglik, "aic": aic, "bic": bic}),
            "nobs": fit.nobs,
            "n_groups": fit.n_groups,
            "n_dropped": fit.n_dropped,
            "converged": fit.converged,
            "at_boundary": fit.at_boundary,
            "warnings": fit.warnings,
            "events": fit.events,
        }
        if check is not None:
            content["check"] = {"flagged": check.flagged, "messages": check.messages}
        content |= _numbers({"loglik_error": fit.loglik_error}) | {"reml": fit.reml}
        print(json.dumps(content, indent=2, allow_nan=False))
    else:
        print(fit.summary(), *([] if check is None else [check]), sep="\n\n")
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)
