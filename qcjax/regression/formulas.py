"""Formulas: which columns they need, and the matrices they give."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from qcjax.errors import InputError, unknown
from qcjax.tables.frames import check_finite, is_numeric, settle_types

_BACKTICKS = re.compile(r"`([^`]*)`")


class Sides(NamedTuple):
    responses: list[Any]
    terms: Any
    response_columns: list[str]
    covariate_columns: list[str]


class Matrix(NamedTuple):
    #: (columns, rows)
    values: np.ndarray
    names: list[str]
    #: What gives the same columns for other rows.
    spec: formulaic.ModelSpec | formulaic.SimpleFormula


def expression_tree(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """A factor's Python, with placeholders for names in backticks, and what each stands for."""
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        quoted[name := f"quoted_{len(quoted)}_"] = match[1]
        return name

    return ast.parse(_BACKTICKS.sub(placeholder, expression).strip(), mode="eval"), quoted


def _factor_columns(factor: Any, columns: Collection[Any], context: Mapping[str, Any]) -> list[str]:
    if factor.eval_method.value == "literal":
        return []
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    tree, quoted = expression_tree(factor.expr)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    known = {*TRANSFORMS, *context, *vars(builtins), *local}
    names = []
    for call in calls:
        if isinstance(call.func, ast.Name):
            if call.func.id not in known:
                raise unknown("function in the formula", call.func.id, [*context, *TRANSFORMS])
            if call.func.id == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                names.append(str(call.args[0].value))
    for node in nodes:
        if isinstance(node, ast.Name) and not any(node is call.func for call in calls):
            name = quoted.get(node.id, node.id)
            if name in columns or name not in known:
                names.append(name)
    return names


def needed_columns(
    terms: Iterable[Any], columns: Collection[Any], context: Mapping[str, Any]
) -> list[str]:
    factors = [factor for term in terms for factor in term.factors]
    return list(
        dict.fromkeys(
            name for factor in factors for name in _factor_columns(factor, columns, context)
        )
    )


def parse(
    formula: str, columns: Collection[Any], reserved: Collection[Any], context: Mapping[str, Any]
) -> Sides:
    """Split a formula. A dot stands for the columns that are not `reserved` for another use."""
    example = "Write it like 'y ~ x + C(group) + log(z)'."
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first and is text, not a {type(formula).__name__}. {example}"
        )
    if re.search(r"\([^()]*\|[^()]*\)", formula) and re.search(r"[+~]\s*\([^()]*\|", formula):
        raise InputError(
            f"The formula {formula!r} has a random effect in lme4's style. Remove it, and give "
            "the grouping column as `groups` and the structure as `covariance`."
        )
    if re.search(r"(?<![\w.])offset\s*\(", formula):
        raise InputError(
            "Formulas have no offset(). Put the offset in a column and give its name as `offset`."
        )
    available = [name for name in columns if isinstance(name, str) and name not in reserved]
    try:
        parsed: Any = formulaic.Formula(
            formula, _context={"__formulaic_variables_available__": available}
        )
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not (
            isinstance(left, formulaic.SimpleFormula)
            and isinstance(right, formulaic.SimpleFormula)
            and len(left)
        ):
            raise InputError(
                f"The formula {formula!r} needs a response, one '~' and terms. {example}"
            )
        if not len(right):
            raise InputError(
                f"The formula {formula!r} has no terms. For a constant mean, write 'y ~ 1'."
            )
        return Sides(
            list(left),
            right,
            needed_columns(left, columns, context),
            needed_columns(right, columns, context),
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).split("\n")[0]
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} {example} "
            "Put names with spaces in backticks."
        ) from None


def _widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Narrow types would overflow or round inside a term such as I(x ** 2)."""
    wide = {"i": np.int64, "f": np.float64}
    narrow = {
        name: wide[dtype.kind]
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, np.dtype) and dtype.kind in wide and dtype.itemsize < 8
    }
    return frame.astype(narrow) if narrow else frame


def _plain(terms: Any, frame: pd.DataFrame) -> Matrix | None:
    """The matrix of an intercept and numeric columns, for which formulaic's work is idle."""
    names = [str(term.factors[0].expr) for term in terms]
    for name, term in zip(names, terms, strict=True):
        method = term.factors[0].eval_method.value if len(term.factors) == 1 else None
        number = method == "lookup" and frame[name].dtype.kind in "iuf"
        if not (number or (method, name) == ("literal", "1")):
            return None
    values = np.empty((len(names), len(frame)))
    for index, (name, term) in enumerate(zip(names, terms, strict=True)):
        values[index] = frame[name].to_numpy() if term.degree else 1
        check_finite(values[index], frame.index, f"The column {name!r}")
        names[index] = name if term.degree else "Intercept"
    return Matrix(values, names, terms)


def materialize(terms: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> Matrix:
    """Evaluate terms, or a learned spec, on complete rows. The frame's index names the rows."""
    if isinstance(terms, formulaic.SimpleFormula) and (plain := _plain(terms, frame)):
        return plain
    rows = frame.index
    for name, column in frame.items():
        if column.dtype.kind == "f":
            check_finite(column.to_numpy(), rows, f"The column {name!r}")
    spec = formulaic.ModelSpec.from_spec(terms, output="numpy", na_action="ignore")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            # formulaic aligns by index label, so labels must be positions.
            made: Any = spec.get_model_matrix(
                _widened(frame).reset_index(drop=True), context=dict(context)
            )
            values = np.array(np.asarray(made).T, dtype=float, order="C")
    except (FormulaicError, TypeError, ValueError) as error:
        kinds = ", ".join(
            f"{name!r} holds {'numbers' if is_numeric(column) else column.dtype}"
            for name, column in frame.items()
        )
        raise InputError(
            f"Cannot compute the formula's terms: {error} Check the columns' types: {kinds}."
        ) from None
    names = [str(name) for name in made.model_spec.column_names]
    if not np.isfinite(values.sum()):
        for name, column in zip(names, values, strict=True):
            check_finite(
                column, rows, f"The term {name!r}", "Change the transform or remove those rows."
            )
    return Matrix(values, names, made.model_spec)


def response_column(term: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
    """One response, with its own type if it is a plain column."""
    if len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup":
        return frame[term.factors[0].expr]
    used = settle_types(frame[needed_columns([term], frame.columns, context)].dropna())
    matrix = materialize(formulaic.SimpleFormula([term]), used, context)
    if len(matrix.names) != 1:
        raise InputError(
            f"The response {str(term)!r} gives {len(matrix.names)} columns. Make it one numeric column."
        )
    return pd.Series(matrix.values[0], used.index, name=str(term)).reindex(frame.index)
