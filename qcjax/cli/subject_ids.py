"""Deciding whether the column of subjects' IDs should be numbers or text.

A command first reads that column as text, so that 007 and 7 stay different subjects. But a formula
may compute with it, as in I(id > 100), and then it must be converted.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from qcjax.design.terms.expressions import expression_tree
from qcjax.design.terms.random_terms import random_terms
from qcjax.tables.digits import with_plain_digits


def _uses(formula: str, name: str) -> Iterator[str]:
    """Yield "number", "factor" or "text" for each use that the formula makes of this column.

    A bare name after the bar of a random term, as in (1 | id), only groups rows and is not counted.
    """
    after_bar, depth = False, 0
    for token in tokenize(formula):
        if token.kind is Token.Kind.NAME and token.token.casefold() == name and not after_bar:
            yield "number"
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        after_bar = depth > 0 and (after_bar or token.token in ("|", "||"))
        if token.kind is not Token.Kind.PYTHON:
            continue
        tree, quoted = expression_tree(token.token.strip())
        for parent in ast.walk(tree):
            for node in ast.iter_child_nodes(parent):
                if isinstance(node, ast.Name) and quoted.get(node.id, node.id).casefold() == name:
                    yield _use_within(parent)


def _use_within(parent: ast.AST) -> str:
    """How an expression uses the column that is its direct operand or argument.

    It is text beside a string or before `.str`, a factor inside C(), and otherwise a number.
    """
    if getattr(parent, "attr", None) == "str" or any(
        isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(parent)
    ):
        return "text"
    is_factor = isinstance(parent, ast.Call) and getattr(parent.func, "id", None) == "C"
    return "factor" if is_factor else "number"


def id_columns(formula: str, groups: str | None) -> list[str]:
    """The columns of IDs: those of the formula's grouping factors, and any `groups`."""
    named = [name for columns in random_terms(formula).factors for name in columns]
    if groups is not None and groups.casefold() not in map(str.casefold, named):
        named.append(groups)
    return list(dict.fromkeys(named))


def with_typed_ids(
    table: pd.DataFrame, ids: Iterable[str], formulas: Sequence[str | None], others: Sequence[Any]
) -> pd.DataFrame:
    """`_with_typed_column` for each column of `ids`."""
    for name in ids:
        table = _with_typed_column(table, name, formulas, others)
    return table


def _with_typed_column(
    table: pd.DataFrame, subjects: str, formulas: Iterable[str | None], others: Iterable[Any]
) -> pd.DataFrame:
    """Convert the IDs to numbers, if they are plain integers or the model computes with them.

    They stay text if two IDs would become one number, or if a formula treats them as text.

    Args:
        table: the table, with the IDs as text.
        subjects: the name of the IDs' column.
        formulas: all the model's formulas.
        others: the columns with another numeric role in the model, such as the time.
    """
    name = str(subjects).casefold()
    alike = [own for own in table.columns if own.casefold() == name]
    own = subjects if subjects in alike else alike[0] if len(alike) == 1 else None
    if own is None or not isinstance(table[own].dtype, pd.StringDtype):
        return table
    try:
        uses = {use for formula in formulas for use in _uses(formula or "", name)}
    except (FormulaicError, SyntaxError):
        # The fit will say what is wrong with the formula.
        return table
    uses |= {"number" for other in others if str(other).casefold() == name}
    codes, labels = pd.factorize(table[own])
    text = pd.Series(labels)
    if "text" in uses or not ("number" in uses or text.str.fullmatch("0|-?[1-9][0-9]{0,14}").all()):
        return table
    numbers = pd.to_numeric(with_plain_digits(text).astype(object), errors="coerce")
    if numbers.hasnans or not numbers.is_unique:
        return table
    return table.assign(**{own: numbers.array.take(codes, allow_fill=True).to_numpy()})
