"""The flags with which a command that fits also prints tests of terms, means and contrasts."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from qcjax.cli import options as o
from qcjax.errors import InputError, InputWarning

_PANEL = "Tables after the fit"
_FIGURES = ".png", ".pdf", ".svg"


def _flag(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel=_PANEL)


def _switch(name: str, purpose: str) -> Any:
    return typer.Option(name, help=purpose, rich_help_panel=_PANEL)


Anova = Annotated[bool, _switch("--anova", "Test each term, by type III.")]
Means = Annotated[str | None, _flag("COLS", "Marginal means at each level of these columns.")]
Contrasts = Annotated[str | None, _flag("COLS", "Compare the levels of these columns.")]
Effects = Annotated[bool, _switch("--marginal-effects", "Average effects on the response.")]
By = Annotated[str | None, _flag("COLS", "Give means, contrasts and effects within these.")]
At = Annotated[list[str] | None, _flag("COL=VALUES", "Such as age=40,60. Repeat it for each.")]
Scale = Annotated[str | None, _flag("NAME", "link (the default) or response.")]
GridWeights = Annotated[
    str | None, _flag("NAME", "Over other factors: equal (the default) or observed.")
]
Reference = Annotated[str | None, _flag("LEVEL", "Compare each level with this, not all pairs.")]
Adjust = Annotated[str | None, _flag("NAME", "simultaneous (the default), holm or none.")]
Exponentiate = Annotated[
    bool, _switch("--exponentiate", "Give coefficients and contrasts as ratios.")
]
PlotMeans = Annotated[Path | None, _flag("FILE", "Draw the means, as .png, .pdf or .svg.")]

# For each flag that qualifies a table, the flags of the tables that it qualifies.
_QUALIFIES = {
    "by": ("means", "contrasts", "marginal_effects"),
    **dict.fromkeys(["at", "scale", "grid_weights"], ("means", "contrasts")),
    **dict.fromkeys(["reference", "adjust"], ("contrasts",)),
    "plot_means": ("means",),
}


def _names(text: str | None) -> list[str]:
    return o.listed(o.composed(text))


def _at(pairs: list[str] | None) -> dict[str, list[str]]:
    """Parse the values of --at. Those given for one column in several flags are joined."""
    found: dict[str, list[str]] = {}
    for pair in pairs or ():
        name, _, values = str(o.composed(pair)).partition("=")
        if not values:
            raise InputError(f"Cannot read --at {pair!r}. Write it like age=40,60.")
        found.setdefault(name.strip(), []).extend(o.listed(values))
    return found


def check_flags(arguments: dict[str, Any]) -> None:
    """Find what can be found wrong before the fit, which may take long."""
    for name, tables in _QUALIFIES.items():
        if arguments[name] and not any(arguments[table] for table in tables):
            flags = " or ".join(f"--{table}".replace("_", "-") for table in tables)
            message = f"--{name.replace('_', '-')} had no effect, since there is no {flags}."
            warnings.warn(message, InputWarning, stacklevel=2)
    _at(arguments["at"])
    if (path := arguments["plot_means"]) and path.suffix.lower() not in _FIGURES:
        raise InputError(f"--plot-means is {path}. End its name in {', '.join(_FIGURES)}.")


def further_tables(fit: Any, arguments: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Compute each table that was asked for, and give it with its key in the JSON output."""
    from qcjax.tables.annotated import annotated

    def given(**options: Any) -> dict[str, Any]:
        return {name: value for name, value in options.items() if value}

    by, scale = _names(arguments["by"]), arguments["scale"]
    grid = given(by=by, at=_at(arguments["at"]), scale=scale, weights=arguments["grid_weights"])
    if arguments["exponentiate"]:
        ratios = fit.tidy(exponentiate=True).query("exponentiated").drop(columns="exponentiated")
        if len(ratios):
            yield "ratios", annotated(ratios, ["Each estimate is exp() of a coefficient."])
    if arguments["anova"]:
        yield "anova", fit.anova().reset_index()
    if names := _names(arguments["means"]):
        yield "means", fit.marginal_means(names, **grid)
        if arguments["plot_means"]:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                # The table has just given the same warnings.
                fit.plot_means(names, **grid).savefig(arguments["plot_means"])
    if names := _names(arguments["contrasts"]):
        # The level of a single variable may hold a comma.
        reference = (
            _names(arguments["reference"]) if names[1:] else o.composed(arguments["reference"])
        )
        ratio = arguments["exponentiate"] and scale != "response"
        how = given(reference=reference, adjust=arguments["adjust"], exponentiate=ratio)
        yield "contrasts", fit.contrasts(names, **grid, **how)
    if arguments["marginal_effects"]:
        notes = ["Each estimate is a change in E[Y], averaged over the fitted rows."]
        yield "marginal_effects", annotated(fit.marginal_effects(by=by), notes)
