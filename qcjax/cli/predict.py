"""`qcjax predict`, which applies a saved fit to a table."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from qcjax.cli import options as o
from qcjax.cli.fit import read
from qcjax.cli.process import plain_errors, start_jax
from qcjax.errors import InputError, InputWarning, check_alpha


def _needs(recipe: Any, conditional: bool) -> list[str]:
    """The columns that a prediction needs, by which a workbook's sheet is chosen."""
    from qcjax.design.terms.formulas import needed_columns

    roles = recipe.roles
    terms = getattr(recipe.spec, "formula", recipe.spec)
    optional = (*roles.id_columns(), roles.time)
    others = [name for name in roles.columns() if conditional or name not in optional]
    outcomes = [name for name in recipe.responses if conditional and name.isidentifier()]
    return [*needed_columns(terms, (), roles.context), *others, *outcomes]


def _warn_of_idle_size(kind: str, group_size: int | None) -> None:
    """Warn that --kind conditional ignores --group-size. For other kinds, `Fit.predict` warns."""
    if kind == "conditional" and group_size is not None:
        message = "--group-size had no effect on --kind conditional, which assumes no size."
        warnings.warn(f"{message} Leave it out.", InputWarning, stacklevel=2)


def _typed(table: Any, fitted: Any, as_text: list[str]) -> Any:
    """The table with its subjects' IDs as numbers or text, by the rule that `qcjax fit` follows."""
    from qcjax.cli.subject_ids import with_typed_ids

    roles = fitted.recipe.roles
    ids = [name for name in roles.id_columns() if name not in as_text]
    formulas = [roles.formula, getattr(fitted.model.family, "formula", None)]
    others = [roles.time, *roles.offsets, *roles.trials, *fitted.source.columns()]
    return with_typed_ids(table, ids, formulas, others)


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A fit saved with --save.")],
    file: o.File,
    kind: Annotated[
        str,
        o.named(
            "NAME",
            "mean, base_mean, linear, probabilities, zero, or conditional: given the group's "
            "observed responses.",
        ),
    ] = "mean",
    alpha: Annotated[float, typer.Option(help="0.05 gives 95% intervals.")] = 0.05,
    group_size: Annotated[
        int | None, typer.Option(help="The group size that the mean assumes.")
    ] = None,
    effects: Annotated[
        bool, typer.Option("--effects", help="Use the fitted random effects of known levels.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, and not to the screen.")
    ] = None,
    trust: Annotated[
        bool, typer.Option("--trust", help="Allow any Python in the saved formula.")
    ] = False,
    missing: o.Missing = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Print the table as CSV, with a saved fit's predictions in further columns."""
    arguments = locals().copy()
    with plain_errors():
        start_jax()
        import qcjax
        from qcjax.design.terms.term_checks import text_columns
        from qcjax.regression.fit_reports import contents_of
        from qcjax.tables.writing import atomically, table_text

        if out is not None and out.exists() and (out.samefile(file) or out.samefile(model)):
            raise InputError(f"--out {out} would replace an input. Give another name.")
        fit = qcjax.load(model, trust=trust)
        fitted = contents_of(fit).fitted
        recipe = fitted.recipe
        as_text = text_columns(*recipe.specs)
        needs = _needs(recipe, kind == "conditional")
        table = read(file, [*recipe.roles.id_columns(), *as_text], needs, arguments)
        rows = _typed(table, fitted, as_text)
        _warn_of_idle_size(kind, group_size)
        if kind == "conditional":
            if effects:
                raise InputError(
                    "--kind conditional finds the effects from the table's own responses. Leave "
                    "out --effects."
                )
            check_alpha(alpha)
            found = fit.predict_conditional(rows, (alpha / 2, 0.5, 1 - alpha / 2))
        else:
            how: Any = {"alpha": alpha, "group_size": group_size, "effects": effects}
            found: Any = fit.predict(rows, kind, interval=not effects, **how)
        if effects and kind != "probabilities":
            # The columns get the names that they have beside intervals.
            found = found.add_suffix(f"_{kind}") if found.ndim > 1 else found.to_frame(kind)
        if kind == "probabilities" and not effects:
            # The probabilities come first, each named by its category alone.
            found = found.iloc[:, sorted(range(found.shape[1]), key=lambda k: k % 4 > 0)]
        names = [own if isinstance(own, tuple) else (own,) for own in found]
        names = [own[:-1] if own[-1] == "probability" else own for own in names]
        if len(recipe.responses) == 1 and recipe.roles.groups:
            names = [(*recipe.responses, *own) for own in names]
        found.columns = ["_".join(map(str, name)) for name in names]
        if clash := [name for name in found if name in table]:
            raise InputError(f"{file} already has the column {clash[0]!r}. Rename or remove it.")
        text = table_text(table.assign(**{str(name): found[name].to_numpy() for name in found}))
        if out is None:
            sys.stdout.write(text)
        else:
            with atomically(out) as written:
                written.write(text.encode())
