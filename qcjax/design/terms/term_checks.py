"""Checks of a formula's columns and size, made before its matrix is built."""

import ast
import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qcjax.design.label_slips import slip_hint
from qcjax.design.terms.expressions import expression_tree
from qcjax.design.terms.formulas import factor_column, is_lookup
from qcjax.design.terms.learning import run, scope
from qcjax.errors import InputError, listing
from qcjax.tables.digits import with_plain_digits
from qcjax.tables.frames import is_numeric, row_name

#: The most columns that a design matrix may have.
MOST_COLUMNS = 1_000
# Numbers stored as text are accepted as a factor's codes if there are at most this many.
_MOST_CODES = 10
# Transforms that give several columns, as many as their arguments ask for.
_WIDE = {"bs", "cc", "cr", "cs", "poly", "hashed"}
# A word among numbers is taken for a real level if at least this share of the rows has it.
_GOOD_SHARE = 0.04
# Levels that stand for a range, such as "<5", "3+" or "10-19".
_OPEN_ENDED = r"[<>≤≥]=? ?[\d.,]+|[\d.,]+ ?(?:\+|or more|or less|or fewer)|\d+ ?- ?\d+"
# Negative numbers as accountants write them: "(1.5)" or "1.5-".
_ACCOUNTING = r"\(([0-9.]*\.[0-9]+|[0-9]+)\)|[0-9.]*\.[0-9]+-"


def check_text(column: pd.Series, remedy: str | None = None) -> list[str]:
    """Refuse text that is mostly numbers: it is a damaged numeric column, and not a factor.

    The exception is a column of few values whose other labels are common or stand for ranges, such
    as 0, 1, 2 and "3+". That is read as a factor, and the list returned holds a note that says so.
    """
    counts = column.value_counts()
    text = with_plain_digits(pd.Series(counts.index.astype(str))).str.replace(",", ".")
    numeric = np.asarray(pd.to_numeric(text, errors="coerce").notna())
    remedy = remedy or f"If it is a factor, write C({column.name}) in the formula."
    if numeric.all() and numeric.size > _MOST_CODES:
        raise InputError(
            f"The column {column.name!r} holds numbers stored as text, such as "
            f"{str(counts.index[0])!r}. Convert it to numbers. {remedy}"
        )
    # Negative numbers in an accountant's style can be most of a column, and are still no labels.
    negative = np.asarray(text.str.fullmatch(_ACCOUNTING))
    if numeric.size > _MOST_CODES and negative.any() and (numeric | negative).all():
        first = int(np.argmax(column.isin(counts.index[negative])))
        raise InputError(
            f"The column {column.name!r} holds numbers, but {str(column.iloc[first])!r} in "
            f"{row_name(column.index[first])}. Write negatives with the sign first. {remedy}"
        )
    if not numeric.all() and (numeric.mean() > 0.6 or 2 * counts[numeric].sum() > counts.sum()):
        words = counts[~numeric]
        open_ended = words.index.astype(str).str.fullmatch(_OPEN_ENDED)
        stray = words.index[~(open_ended | (words >= max(_GOOD_SHARE * counts.sum(), 2)))]
        if numeric.sum() <= _MOST_CODES and stray.empty:
            return [
                f"{column.name} is read as a factor, since it holds {listing(words.index)} beside "
                "numbers. To get a slope, recode that as a number or as missing."
            ]
        first = int(np.argmax(column.isin(words.index if stray.empty else stray)))
        raise InputError(
            f"The column {column.name!r} holds numbers, but {str(column.iloc[first])!r} in "
            f"{row_name(column.index[first])}. Correct that value or leave it empty. {remedy}"
        )
    return []


def _learned_levels(spec: Any) -> dict[str, list[Any] | None]:
    """The levels that a fit found for each factor, with None for a numeric one."""
    states = getattr(spec, "encoder_state", {})
    return {name: state.get("categories") for name, (_, state) in states.items()}


def text_columns(*specs: Any) -> list[str]:
    """The columns whose levels were text in the fit, and so must be read as text in a new file."""
    levels = {
        factor_column(factor): _learned_levels(spec).get(factor.expr)
        for spec in specs
        for term in getattr(spec, "formula", spec)
        for factor in term.factors
    }
    return [name for name, known in levels.items() if name and known and isinstance(known[0], str)]


def _check_like_fitted(factor: Any, column: pd.Series, levels: list[Any] | None) -> None:
    """Require numbers where the fit had numbers, and otherwise only levels that it saw."""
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
            f"{row_name(first)}, which the fit never saw. Its levels are {listing(levels)}."
            f"{slip_hint(column.iloc[first], levels)} Recode or remove those rows."
        )


def check_types(terms: Any, frame: pd.DataFrame, spec: Any) -> list[str]:
    """Refuse columns that the formula would misread, and return notes on doubtful ones.

    For a new fit these are dates, damaged numbers and factors with too many levels. With the `spec`
    of an earlier fit, they are columns that differ in kind from those that it saw.
    """
    learned, notes = _learned_levels(spec), []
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
                    notes += check_text(column.dropna())
                levels[name] = column.nunique()
        if math.prod(levels.values()) > MOST_COLUMNS:
            counts = " and ".join(f"{name!r} has {count} levels" for name, count in levels.items())
            raise InputError(
                f"The term {str(term)!r} is too large: {counts}, and the limit is {MOST_COLUMNS} "
                "columns. If it is an ID, remove it from the formula and give it as `groups`."
            )
    return list(dict.fromkeys(notes))


def declared_width(factor: Any, context: Mapping[str, Any]) -> int:
    """A lower bound on a factor's columns, from the arguments of its splines and polynomials.

    It is found without computing the factor, so that a huge one is refused before it fills memory.
    """
    if factor.eval_method.value != "python":
        return 1
    widths = [1]
    for node in ast.walk(expression_tree(factor.expr)[0]):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in _WIDE - set(context):
            sizes = [k.value for k in node.keywords if k.arg in ("df", "degree", "knots", "levels")]
            for size in (*node.args[1:4], *sizes):
                # A size that needs a column is checked once the factor has been computed.
                with contextlib.suppress(Exception):
                    value = run(size, scope(context))
                    widths.append(len(value) if np.ndim(value) else int(value))
    return max(widths)


def check_width(terms: Any, width: Callable[[Any], int]) -> None:
    """Refuse terms that would give too many columns. `width` gives the number for one factor."""
    counts = {str(term): math.prod(map(width, term.factors)) for term in terms}
    if sum(counts.values()) > MOST_COLUMNS:
        widest = max(counts, key=lambda term: counts[term])
        raise InputError(
            f"The formula gives at least {sum(counts.values())} columns, {counts[widest]} of them "
            f"from {widest!r}, and the limit is {MOST_COLUMNS}. Use fewer terms or merge levels."
        )
