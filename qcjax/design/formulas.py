"""Formulas: which columns they need, and their two sides."""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from qcjax.design.expressions import expression_tree
from qcjax.design.random_terms import random_terms
from qcjax.errors import InputError, unknown

_EXAMPLE = "Write it like 'y ~ x + C(group) + log(z)'."


class Sides(NamedTuple):
    responses: list[Any]
    terms: Any
    response_columns: list[str]
    #: Those of the random terms too.
    covariate_columns: list[str]
    #: The terms of each random term.
    effects: list[Any]


def factor_columns(factor: Any, columns: Collection[Any], context: Mapping[str, Any]) -> list[str]:
    if factor.eval_method.value == "literal":
        return []
    if is_lookup(factor):
        return [factor.expr]
    tree, quoted = expression_tree(factor.expr, [c for c in columns if isinstance(c, str)])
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
            if call.func.id == "lag":
                raise InputError(
                    "lag() would reach across groups and depend on the order of the rows. Make "
                    "the column first, with data.groupby(...)[name].shift()."
                )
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
            name for factor in factors for name in factor_columns(factor, columns, context)
        )
    )


def is_lookup(factor: Any) -> bool:
    return factor.eval_method.value == "lookup"


def factor_column(factor: Any) -> str | None:
    """The column behind `x` or `C(x, ...)`."""
    if is_lookup(factor):
        return factor.expr
    match = re.match(r"C\(\s*(?:`([^`]*)`|(\w+))\s*[,)]", factor.expr)
    return match and (match[1] or match[2])


def response_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def parse(
    formula: str,
    columns: Collection[Any],
    reserved: Collection[Any],
    context: Mapping[str, Any],
    learned: Any = None,
) -> Sides:
    """Split a formula. A dot stands for the columns that are not `reserved` for another use.

    The terms of a `learned` spec take the place of the right side, whose dot they have settled.
    """
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first and is text, not a {type(formula).__name__}. {_EXAMPLE}"
        )
    available = tuple(name for name in columns if isinstance(name, str) and name not in reserved)
    try:
        left, right = split(formula, available)
        effects = [split(f"y ~ {terms}", ())[1] for terms, _ in random_terms(formula).parts]
        right = right if learned is None else getattr(learned, "formula", learned)
        covariates = [term for terms in (right, *effects) for term in terms]
        needs = [needed_columns(side, columns, context) for side in (left, covariates)]
        return Sides(list(left), right, needs[0], needs[1], effects)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).split("\n")[0]
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} {_EXAMPLE} "
            "Put names with spaces in backticks, and Python in I()."
        ) from None


@functools.lru_cache(maxsize=64)
def split(formula: str, available: tuple[str, ...]) -> tuple[Any, Any]:
    """The responses, and the fixed terms."""
    if re.search(r"(?<![\w.])offset\s*\(", formula):
        raise InputError(
            "Formulas have no offset(). Put the offset in a column and give its name as `offset`."
        )
    known = {"__formulaic_variables_available__": available}
    parsed = formulaic.Formula.from_spec(random_terms(formula).fixed, context=known)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    simple = formulaic.SimpleFormula
    if not (isinstance(left, simple) and isinstance(right, simple) and len(left)):
        raise InputError(f"The formula {formula!r} needs a response, one '~' and terms. {_EXAMPLE}")
    if not len(right):
        raise InputError(f"The formula {formula!r} has no terms. For a constant, write 'y ~ 1'.")
    return left, right
