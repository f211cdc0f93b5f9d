"""`qcjax fit` and `qcjax multivariate`.

Each reads a table, passes its flags to the Python function, and prints the fit. The helpers take
`arguments`, which holds all of a command's flags by name.
"""

import contextlib
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from qcjax.cli import options as o
from qcjax.cli import tables as t
from qcjax.cli.output import show
from qcjax.cli.process import plain_errors, start_jax
from qcjax.errors import InputError, InputWarning

Copula = Annotated[
    str,
    o.named("NAME", "quasi; or gaussian, which can give dependence of any strength."),
]


def read(
    file: Path, text: Iterable[str], needs: Iterable[str | None], arguments: dict[str, Any]
) -> Any:
    """Read a command's table, with the reading options that are among its `arguments`.

    `text` and `needs` are as in `read_table`, but `needs` may hold None for a flag that was not
    given.
    """
    from qcjax.tables.idle_options import warn_if_idle
    from qcjax.tables.reader import read_quietly

    how = {name: arguments[name] for name in ("separator", "decimal", "encoding", "sheet")}
    needed = [name for name in dict.fromkeys(needs) if name]
    table, idle = read_quietly(
        file, text=list(text), missing=arguments["missing"] or (), needs=needed, **how
    )
    # The user did not give `text` or `needs`, so they get no warning. If a column is absent, the
    # fit will say so.
    warn_if_idle({name: idle[name] for name in idle if name not in ("text", "needs")})
    return table


def _named_columns(formula: str, trials: Iterable[str | None]) -> list[str]:
    """The columns that the formula and the trials name, by which a workbook's sheet is chosen."""
    from qcjax.design.terms.formulas import parse

    counts = [name for name in trials if name and not name.isdecimal()]
    # A lone dot means all the other columns, which are not known yet. It names none, so "1" takes
    # its place.
    explicit = re.sub(r"(?<![\w.)\]])\.(?![\w.])", "1", formula)
    try:
        sides = parse(explicit, (), (), {})
        return [*sides.response_columns, *sides.covariate_columns, *counts]
    except InputError:
        # The fit will say what is wrong with it.
        return counts


def _trials(text: str | None, table: Any) -> Any:
    """The value of --trials: a column's name if the table has it, or else a whole number."""
    return int(text) if text and text not in table.columns and text.isdecimal() else text


def _offset(text: str | None, table: Any) -> Any:
    """The value of --offset: a column's name if the table has it, or else a number."""
    if text and text not in table.columns:
        with contextlib.suppress(ValueError):
            return float(text)
    return text


def _finish(fit: Any, arguments: dict[str, Any]) -> None:
    """Save the fit if that was asked for, and print it."""
    if arguments["save"] is not None:
        fit.save(arguments["save"])
    check = fit.check() if arguments["check"] else None
    show(fit, arguments["as_json"], check, t.further_tables(fit, arguments))


def _common(arguments: dict[str, Any]) -> dict[str, Any]:
    """Check the flags for output, and return the arguments that both kinds of fit take."""
    t.check_flags(arguments)
    if (save := arguments["save"]) and save.exists() and save.samefile(arguments["file"]):
        raise InputError(f"--save {save} would replace the table itself. Give another name.")
    names = "copula", "correlation", "ridge", "solver", "cov_type", "device", "weights", "reml"
    shared = {name: arguments[name] for name in names}
    covariance = arguments["covariance"]
    return shared | {"covariance": covariance and o.covariance_argument(covariance)}


def fit(
    file: o.File,
    formula: o.Formula,
    family: Annotated[str, o.named("NAME", f"{o.FAMILIES}.")],
    groups: Annotated[
        str | None, o.named("COL", "The column of subjects, if no (1 | COL) names it.")
    ] = None,
    covariance: Annotated[
        str | None,
        o.named(
            "NAME", f"{o.COVARIANCES}. Default: random_intercept; with random effects, independent."
        ),
    ] = None,
    copula: Copula = "quasi",
    correlation: Annotated[
        str | None,
        o.named(
            "NAME",
            "With --copula gaussian: exchangeable (the default), ar1, exchangeable+ar1 or "
            "unstructured.",
        ),
    ] = None,
    link: Annotated[
        str | None, o.named("NAME", "identity, log, inverse, logit, probit or cloglog.")
    ] = None,
    time: o.Time = None,
    offset: Annotated[
        str | None, o.named("COL", "A column, or a number, added to the linear predictor.")
    ] = None,
    trials: Annotated[
        str | None, o.named("COL", "The binomial's trials: a column or a number.")
    ] = None,
    event: Annotated[str | None, o.named("LABEL", "Which of two labels counts as 1.")] = None,
    nodes: Annotated[
        int | None, typer.Option(metavar="N", help="Quadrature nodes for each random effect.")
    ] = None,
    weights: o.Weights = None,
    zero: Annotated[str | None, o.named("FORMULA", "For excess zeros: '~ 1' or '~ age'.")] = None,
    dispersion: Annotated[
        str | None, o.named("FORMULA", "For the log of the family's spread: '~ C(visit)'.")
    ] = None,
    levels: Annotated[
        str | None, o.named("LIST", "An ordinal response's categories, from the lowest up.")
    ] = None,
    reml: o.Reml = False,
    ridge: o.Ridge = 0.0,
    solver: o.Solver = "newton",
    cov_type: o.CovType = "robust",
    device: o.Device = None,
    as_json: o.Json = False,
    check: o.Check = False,
    save: o.Save = None,
    anova: t.Anova = False,
    means: t.Means = None,
    contrasts: t.Contrasts = None,
    marginal_effects: t.Effects = False,
    by: t.By = None,
    at: t.At = None,
    scale: t.Scale = None,
    grid_weights: t.GridWeights = None,
    reference: t.Reference = None,
    adjust: t.Adjust = None,
    exponentiate: t.Exponentiate = False,
    plot_means: t.PlotMeans = None,
    missing: o.Missing = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit repeated measures from a table with a row for each measurement."""
    arguments = locals().copy()
    with plain_errors():
        start_jax()
        import qcjax
        from qcjax.cli.subject_ids import id_columns, with_typed_ids

        ids = id_columns(formula, groups)
        needs = [*_named_columns(formula, [trials]), *ids, time, offset, weights]
        table = read(file, ids, needs, arguments)
        slopes = re.findall(r"slope\((.*?)\)", covariance or "")
        others = [time, offset, weights, trials, *slopes]
        table = with_typed_ids(table, ids, [formula, zero, dispersion], others)
        roles = {
            "link": link,
            "time": time,
            "offset": _offset(offset, table),
            "trials": _trials(trials, table),
        }
        result = qcjax.fit(
            formula,
            table,
            groups,
            family,
            event=event,
            nodes=nodes,
            zero=zero,
            dispersion=dispersion,
            levels=o.listed(levels) or None,
            **roles,
            **_common(arguments),
        )
        _finish(result, arguments)


def _by_trait(pairs: list[str] | None) -> dict[str, str]:
    """Parse the values of a repeated flag, each of the form TRAIT=VALUE."""
    values: dict[str, str] = {}
    for pair in pairs or []:
        if "=" not in pair:
            raise InputError(f"Cannot read {pair!r}. Write it as TRAIT=VALUE.")
        trait, value = str(o.composed(pair)).split("=", 1)
        if values.get(trait, value) != value:
            message = f"{trait}={values[trait]} had no effect, since {pair} follows it. Give one."
            warnings.warn(message, InputWarning, stacklevel=2)
        values[trait] = value
    return values


def _per_trait(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=f"TRAIT={metavar}", help=f"{purpose} Repeat it for each trait.")


def multivariate(
    context: typer.Context,
    file: o.File,
    formula: o.Formula,
    families: Annotated[
        str, o.named("NAMES", f"One for each trait, joined by commas: {o.FAMILIES}.")
    ],
    covariance: Annotated[
        str,
        o.named(
            "NAME",
            "unstructured, cs, ar1, random_intercept or independent. With random terms, "
            "independent unless given.",
        ),
    ] = "unstructured",
    copula: Copula = "quasi",
    correlation: Annotated[
        str | None, o.named("NAME", "With --copula gaussian. That of traits is unstructured.")
    ] = None,
    rank: Annotated[
        int | None,
        typer.Option(
            help="Limit the rank of an unstructured Gamma; or the Gaussian copula's common factors."
        ),
    ] = None,
    link: Annotated[list[str] | None, _per_trait("NAME", "A link other than the default.")] = None,
    offset: Annotated[list[str] | None, _per_trait("COL", "An offset.")] = None,
    trials: Annotated[list[str] | None, _per_trait("COL", "A binomial's trials.")] = None,
    event: Annotated[
        list[str] | None, _per_trait("LABEL", "Which of two labels counts as 1.")
    ] = None,
    weights: o.Weights = None,
    zero: Annotated[list[str] | None, _per_trait("FORMULA", "For excess zeros.")] = None,
    dispersion: Annotated[list[str] | None, _per_trait("FORMULA", "For its log spread.")] = None,
    levels: Annotated[list[str] | None, _per_trait("LIST", "Its ordered categories.")] = None,
    reml: o.Reml = False,
    ridge: o.Ridge = 0.0,
    solver: o.Solver = "newton",
    cov_type: o.CovType = "robust",
    device: o.Device = None,
    as_json: o.Json = False,
    check: o.Check = False,
    save: o.Save = None,
    anova: t.Anova = False,
    means: t.Means = None,
    contrasts: t.Contrasts = None,
    marginal_effects: t.Effects = False,
    by: t.By = None,
    at: t.At = None,
    scale: t.Scale = None,
    grid_weights: t.GridWeights = None,
    reference: t.Reference = None,
    adjust: t.Adjust = None,
    exponentiate: t.Exponentiate = False,
    plot_means: t.PlotMeans = None,
    missing: o.Missing = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit several traits jointly, as in 'bmi + smoker ~ age', with any random terms."""
    arguments = locals().copy()
    with plain_errors():
        start_jax()
        import qcjax
        from qcjax.cli.subject_ids import id_columns, with_typed_ids
        from qcjax.regression.multivariate import DEFAULT_COVARIANCE

        shared, source = _common(arguments), context.get_parameter_source("covariance")
        if source is not None and source.name == "DEFAULT":
            shared["covariance"] = DEFAULT_COVARIANCE
        totals, offsets, ids = _by_trait(trials), _by_trait(offset), id_columns(formula, None)
        needs = [*_named_columns(formula, totals.values()), *offsets.values(), *ids]
        table = read(file, ids, needs, arguments)
        formulas = [formula, *(zero or ()), *(dispersion or ())]
        table = with_typed_ids(table, ids, formulas, [*totals.values(), *offsets.values(), weights])
        kinds = o.listed(families)
        counts = {trait: _trials(text, table) for trait, text in totals.items()}
        roles = {
            "links": _by_trait(link),
            "offset": {trait: _offset(text, table) for trait, text in offsets.items()},
            "event": _by_trait(event),
        }
        result = qcjax.fit_multivariate(
            formula,
            table,
            kinds if len(kinds) != 1 else kinds[0],
            rank=rank,
            trials=counts,
            zero=_by_trait(zero),
            dispersion=_by_trait(dispersion),
            levels={trait: o.listed(text) for trait, text in _by_trait(levels).items()},
            **roles,
            **shared,
        )
        _finish(result, arguments)
