"""Evaluating a formula's terms on a table."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from qcjax.design.formulas import factor_column, is_lookup, needed_columns, response_name
from qcjax.errors import InputError, listing
from qcjax.tables.column_types import drop_incomplete
from qcjax.tables.frames import check_finite, is_numeric, row_name

MOST_COLUMNS = 1_000
# Text that is all numbers passes for a factor up to this many levels.
_MOST_CODES = 10
# formulaic's own exp10 raises its argument to the tenth power.
_CORRECTED = {"exp10": lambda x: np.power(10.0, x)}


class Matrix(NamedTuple):
    #: (columns, rows)
    values: np.ndarray
    names: list[str]
    #: What gives the same columns for other rows.
    spec: Any


def check_text(column: pd.Series, remedy: str | None = None) -> None:
    """Text that is mostly numbers is a damaged numeric column, not a factor."""
    counts = column.value_counts()
    text = counts.index.astype(str).to_series().str.replace(",", ".")
    numeric = np.asarray(pd.to_numeric(text, errors="coerce").notna())
    remedy = remedy or f"If it is a factor, write C({column.name}) in the formula."
    if numeric.all() and numeric.size > _MOST_CODES:
        raise InputError(
            f"The column {column.name!r} holds numbers stored as text, such as "
            f"{str(counts.index[0])!r}. Convert it to numbers. {remedy}"
        )
    if not numeric.all() and (numeric.mean() > 0.6 or 2 * counts[numeric].sum() > counts.sum()):
        first = int(np.argmax(column.isin(counts.index[~numeric])))
        raise InputError(
            f"The column {column.name!r} holds numbers, but {str(column.iloc[first])!r} in "
            f"{row_name(column.index[first])}. Correct that value or leave it empty. {remedy}"
        )


def _learned_levels(spec: Any) -> dict[str, list[Any] | None]:
    states = getattr(spec, "encoder_state", {})
    return {name: state.get("categories") for name, (_, state) in states.items()}


def text_columns(spec: Any) -> list[str]:
    """The columns whose levels are text, even if a new file's all look like numbers."""
    learned = _learned_levels(spec)
    factors = (factor for term in getattr(spec, "formula", spec) for factor in term.factors)
    levels = {factor_column(factor): learned.get(factor.expr) for factor in factors}
    return [name for name, known in levels.items() if name and known and isinstance(known[0], str)]


def _check_like_fitted(factor: Any, column: pd.Series, levels: list[Any] | None) -> None:
    if levels is None:
        if is_lookup(factor) and not is_numeric(column):
            raise InputError(
                f"The column {column.name!r} held numbers in the fit, but here it holds "
                f"{listing(column.dropna().unique(), 3)}. Give numbers."
            )
    elif (unseen := column.notna() & ~column.isin(levels)).any():
        first = int(np.argmax(unseen))
        raise InputError(
            f"The column {column.name!r} has the level {column.astype(object).iloc[first]!r} in "
            f"{row_name(first)}, which the fit never saw. Its levels are {listing(levels)}. "
            "Recode or remove those rows."
        )


def check_types(terms: Any, frame: pd.DataFrame, spec: Any) -> None:
    """Catch, before any work, columns that would silently become the wrong thing."""
    learned = _learned_levels(spec)
    for term in terms:
        levels = {}
        for factor in term.factors:
            name = factor_column(factor)
            if name not in frame:
                continue
            column = frame[name]
            if spec is not None:
                _check_like_fitted(factor, column, learned.get(factor.expr))
            elif not (is_lookup(factor) and is_numeric(column)):
                if is_lookup(factor) and column.dtype.kind in "Mm":
                    raise InputError(
                        f"The column {name!r} holds dates or durations. Turn it into a number, "
                        "such as days since baseline, to use it in the formula."
                    )
                if is_lookup(factor) and not isinstance(column.dtype, pd.CategoricalDtype):
                    check_text(column.dropna())
                levels[name] = column.nunique()
        if math.prod(levels.values()) > MOST_COLUMNS:
            counts = " and ".join(f"{name!r} has {count} levels" for name, count in levels.items())
            raise InputError(
                f"The term {str(term)!r} is too large: {counts}, and the limit is {MOST_COLUMNS} "
                "columns. If it is an ID, remove it from the formula and give it as `groups`."
            )


def _for_formulaic(frame: pd.DataFrame) -> pd.DataFrame:
    """An unused level would get a column, and a narrow type would overflow in I(x ** 2)."""
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.remove_unused_categories()
    wide = {"i": np.int64, "f": np.float64}
    narrow = {
        name: wide[dtype.kind]
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, np.dtype) and dtype.kind in wide and dtype.itemsize < 8
    }
    return frame.astype(narrow) if narrow else frame


def _plain(terms: Any, frame: pd.DataFrame) -> Matrix | None:
    """The matrix of an intercept and numeric columns, for which formulaic's work is idle."""
    columns = {}
    for term in terms:
        factor = term.factors[0]
        if len(term.factors) > 1 or not (is_lookup(factor) or factor.expr == "1"):
            return None
        column = frame[factor.expr] if is_lookup(factor) else None
        if column is not None and column.dtype.kind not in "iuf":
            return None
        columns["Intercept" if column is None else str(factor.expr)] = column
    values = np.empty((len(columns), len(frame)))
    for row, (name, column) in zip(values, columns.items(), strict=True):
        row[:] = 1 if column is None else column.to_numpy()
        check_finite(row, frame.index, f"The column {name!r}")
    return Matrix(values, list(columns), terms)


def _evaluate(terms: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> Matrix:
    for name, column in frame.items():
        if column.dtype.kind == "f":
            check_finite(column.to_numpy(), frame.index, f"The column {name!r}")
    spec = formulaic.ModelSpec.from_spec(terms, output="numpy", na_action="ignore")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("error", DataMismatchWarning)
            # formulaic aligns by index label, so labels must be positions.
            made: Any = spec.get_model_matrix(
                _for_formulaic(frame).reset_index(drop=True), context={**_CORRECTED, **context}
            )
            values = np.array(np.asarray(made).T, dtype=float, order="C")
    except DataMismatchWarning as warning:
        unseen = str(warning).partition(": ")[2].partition(". They")[0]
        raise InputError(
            f"A factor has the levels {unseen}, which are not among its known ones. Recode or "
            "remove those rows."
        ) from None
    except (FormulaicError, TypeError, ValueError) as error:
        for _, column in frame.items():
            if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
                check_text(column)
        kinds = ", ".join(
            f"{name!r} holds {'numbers' if is_numeric(column) else column.dtype}"
            for name, column in frame.items()
        )
        raise InputError(
            f"Cannot compute the formula's terms: {error} Check the columns' types: {kinds}."
        ) from None
    names = [str(name) for name in made.model_spec.column_names]
    for name, row in zip(names, values, strict=True):
        check_finite(row, frame.index, f"The term {name!r}", "Change the transform or those rows.")
    return Matrix(values, names, made.model_spec)


def materialize(
    terms: Any, frame: pd.DataFrame, columns: list[str], context: Mapping[str, Any]
) -> Matrix:
    """Evaluate terms, or a learned spec, on complete rows. The frame's index names the rows."""
    matrix = _plain(terms, frame) if isinstance(terms, formulaic.SimpleFormula) else None
    matrix = matrix or _evaluate(terms, frame[columns], context)
    if len(matrix.names) > MOST_COLUMNS:
        raise InputError(
            f"The formula gives {len(matrix.names)} columns, and the limit is {MOST_COLUMNS}. "
            "Use fewer terms or merge levels."
        )
    return matrix


def response_column(term: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
    """One response, with its own type if it is a plain column."""
    if len(term.factors) == 1 and is_lookup(term.factors[0]):
        return frame[term.factors[0].expr]
    columns, name = needed_columns([term], frame.columns, context), response_name(term)
    if frame[columns].dropna().empty:
        return pd.Series(np.nan, frame.index, name=name)
    used, _ = drop_incomplete(frame[columns])
    matrix = materialize(formulaic.SimpleFormula([term]), used, columns, context)
    if len(matrix.names) != 1:
        raise InputError(
            f"The response {name!r} gives {len(matrix.names)} columns. Make it one numeric column."
        )
    return pd.Series(matrix.values[0], used.index, name=name).reindex(frame.index)
