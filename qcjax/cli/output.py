"""Printing a fit, as a summary or as JSON."""

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import typer

from qcjax.cli.process import NOT_CONVERGED
from qcjax.errors import printable

if TYPE_CHECKING:
    from qcjax.inference.check_result import Check
    from qcjax.regression.fit_actions import FitMethods

_TITLES = {
    "ratios": "Ratios",
    "anova": "Tests of terms",
    "means": "Marginal means",
    "contrasts": "Contrasts",
    "marginal_effects": "Average marginal effects",
}


def _numbers(series: Any) -> dict[str, float | str | None]:
    """Numbers for JSON, which has no NaN or infinity. They become null, and "inf" or "-inf"."""
    return {
        str(name): None if math.isnan(value) else str(value) if math.isinf(value) else value
        for name, value in series.items()
    }


def _records(table: Any) -> list[dict[str, Any]]:
    """A table's rows for JSON. A level that is neither a number nor a boolean becomes text."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return _numbers({"": value})[""]
        return value if isinstance(value, int) else str(value)

    return [{name: cell(own) for name, own in row.items()} for row in table.to_dict("records")]


def _text(key: str, table: Any) -> str:
    """A table under its title, with its notes. Levels are printed as they are, and not rounded."""
    from qcjax.tables.printing import figure, wrapped

    formats = dict.fromkeys(["estimate", "std_error", "lower", "upper"], figure)
    formats |= {"statistic": "{:.2f}".format, "p_value": "{:.3g}".format}
    formats |= dict.fromkeys(["df", "df_denominator"], lambda df: f"{round(df, 1):g}")
    lines = table.to_string(index=False, formatters=formats).split("\n")
    notes = (wrapped(note, 88) for note in table.attrs["notes"])
    return "\n".join([_TITLES[key], *map(printable, lines), *notes])


def show(
    fit: "FitMethods", as_json: bool, check: "Check | None", tables: Iterable[tuple[str, Any]]
) -> None:
    """Print the fit, any check and any tables. If it did not converge, exit with `NOT_CONVERGED`.

    As text, each table is printed once it is computed, so that a mistake in the flags of one does
    not cost the summary.
    """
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
        for key, table in tables:
            content[key] = {"rows": _records(table), "notes": table.attrs["notes"]}
        print(json.dumps(content, indent=2, allow_nan=False))
    else:
        print(fit.summary(), *([] if check is None else [check]), sep="\n\n")
        for key, table in tables:
            print(f"\n{_text(key, table)}")
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)
