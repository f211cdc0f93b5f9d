"""Parses a formula into its responses, terms and offsets, and finds the columns that they need."""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from qcjax.design.terms.expressions import expression_tree
from qcjax.design.terms.random_terms import random_terms
from qcjax.errors import InputError, unknown

_EXAMPLE = "Write it like 'y ~ x + C(group) + log(z)'."


class Sides(NamedTuple):
    """The parts of a formula, as formulaic's terms.

    Attributes:
        responses: a term for each response.
        terms: the fixed terms, without offsets.
        response_columns: the columns that the responses need.
        covariate_columns: the columns that the fixed and random terms, offsets and trials need.
        effects: for each random term, the terms before its bar.
        offsets: the argument of each offset().
        trials: for each response, the number of trials that its cbind() implies, or None.
    """

    responses: list[Any]
    terms: Any
    response_columns: list[str]
    covariate_columns: list[str]
    effects: list[Any]
    offsets: list[Any]
    trials: list[Any]


def factor_columns(factor: Any, columns: Collection[Any], context: Mapping[str, Any]) -> list[str]:
    """The columns that a factor reads.

    A name that is neither a column nor otherwise defined is included, so that the caller can report
    it as a missing column. An unknown function is an error here.
    """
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
    """The columns that these terms read, each once, in order of appearance."""
    factors = [factor for term in terms for factor in term.factors]
    return list(
        dict.fromkeys(
            name for factor in factors for name in factor_columns(factor, columns, context)
        )
    )


def is_lookup(factor: Any) -> bool:
    """Whether the factor is a bare column name."""
    return factor.eval_method.value == "lookup"


def factor_column(factor: Any) -> str | None:
    """The column of a factor written as `x` or `C(x, ...)`; None for any other expression."""
    if is_lookup(factor):
        return factor.expr
    match = re.match(r"C\(\s*(?:`([^`]*)`|(\w+))\s*[,)]", factor.expr)
    return match and (match[1] or match[2])


def response_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _arguments(factor: Any, function: str) -> tuple[list[ast.expr], dict[str, str]] | None:
    """The arguments of a factor that is a call of `function`; None for any other factor.

    They come with the map from placeholders to names in backticks, as in `expression_tree`.
    """
    if factor.eval_method.value != "python":
        return None
    tree, quoted = expression_tree(factor.expr)
    if isinstance(call := tree.body, ast.Call) and getattr(call.func, "id", None) == function:
        return [*call.args, *(keyword.value for keyword in call.keywords)], quoted
    return None


def _term(node: ast.expr, quoted: dict[str, str]) -> Any:
    """A term that evaluates this Python expression."""
    if isinstance(node, ast.Name):
        return Term([Factor(quoted.get(node.id, node.id), eval_method="lookup")])
    text = re.sub(
        r"\w+", lambda m: f"`{quoted[m[0]]}`" if m[0] in quoted else m[0], ast.unparse(node)
    )
    return Term([Factor(f"I({text})", eval_method="python")])


def _successes_and_trials(term: Any) -> tuple[Any, Any]:
    """Split cbind(successes, failures) into successes and trials. Other responses have None."""
    if (found := _arguments(term.factors[0], "cbind")) is None:
        return term, None
    if len(found[0]) != 2 or len(term.factors) > 1:
        raise InputError(f"Cannot read {term}. Write cbind(successes, failures).")
    (one, other), quoted = found
    total: ast.expr = ast.BinOp(one, ast.Add(), other)
    # In cbind(k, n - k) the trials are just n, which is known even in rows where k is missing.
    if isinstance(other, ast.BinOp) and isinstance(other.op, ast.Sub):
        total = other.left if ast.dump(other.right) == ast.dump(one) else total
    trials = total.value if isinstance(total, ast.Constant) else _term(total, quoted)
    return _term(one, quoted), trials


def _with_constant(term: Any, constants: Collection[str]) -> Any:
    """The term with each name among `constants` evaluated as Python, not sought as a column."""
    if not isinstance(term, Term):
        return term
    factors = [
        Factor(f"I({f.expr})", eval_method="python") if is_lookup(f) and f.expr in constants else f
        for f in term.factors
    ]
    return Term(factors)


def _without_offsets(terms: Any) -> tuple[Any, list[Any]]:
    """The terms that are not offsets, and the argument of each offset()."""
    kept, offsets = [], []
    for term in terms:
        calls = [found for factor in term.factors if (found := _arguments(factor, "offset"))]
        if calls and (len(term.factors) > 1 or len(calls[0][0]) != 1):
            raise InputError(f"Cannot read {term}. Add an offset on its own: + offset(log(days)).")
        offsets += [_term(arguments[0], quoted) for arguments, quoted in calls]
        kept += [] if calls else [term]
    if not kept:
        raise InputError("The formula has no term but its offset. Add an intercept.")
    return formulaic.SimpleFormula(kept, _ordering="none") if offsets else terms, offsets  # pyright: ignore


def with_intercept(terms: Any) -> Any:
    """The terms with an intercept added; the very same object if they already have one."""
    if any(str(term) == "1" for term in terms):
        return terms
    return formulaic.SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms])  # pyright: ignore


def has_trials(formula: Any) -> bool:
    """Whether the response is written as cbind(successes, failures)."""
    return isinstance(formula, str) and bool(re.match(r"\s*cbind\s*\(", formula))


def parse(
    formula: str,
    columns: Collection[Any],
    reserved: Collection[Any],
    context: Mapping[str, Any],
    learned: Any = None,
) -> Sides:
    """Split a formula into its parts.

    Args:
        formula: the user's text.
        columns: the table's columns.
        reserved: the columns with another role. A dot in the formula stands for all the others.
        context: the user's own functions and constants.
        learned: the spec of an earlier fit. Its terms replace the formula's fixed terms, so that a
            dot keeps the meaning that it had in that fit.
    """
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first and is text, not a {type(formula).__name__}. {_EXAMPLE}"
        )
    available = tuple(name for name in columns if isinstance(name, str) and name not in reserved)
    try:
        left, right = split(formula, available)
        effects = [split(f"y ~ {terms}", ())[1] for terms, _ in random_terms(formula).parts]
        responses, trials = map(list, zip(*map(_successes_and_trials, left), strict=True))
        right, offsets = _without_offsets(right)
        constants = [k for k, v in context.items() if isinstance(v, Real) and k not in columns]
        offsets, trials = ([_with_constant(t, constants) for t in ts] for ts in (offsets, trials))
        if any(is_lookup(f) and f.expr in constants for term in right for f in term.factors):
            own: Any = [_with_constant(term, constants) for term in right]
            right: Any = formulaic.SimpleFormula(own, _ordering="none")  # pyright: ignore
        right = right if learned is None else getattr(learned, "formula", learned)
        covariates = [
            term
            for terms in (right, *effects, offsets, trials)
            for term in terms
            if isinstance(term, Term)
        ]
        needs = [needed_columns(side, columns, context) for side in (responses, covariates)]
        return Sides(responses, right, needs[0], needs[1], effects, offsets, trials)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).split("\n")[0]
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} {_EXAMPLE} "
            "Put names with spaces in backticks, and Python in I()."
        ) from None


@functools.lru_cache(maxsize=64)
def split(formula: str, available: tuple[str, ...]) -> tuple[Any, Any]:
    """The responses and the fixed terms. A dot stands for the `available` columns."""
    known = {"__formulaic_variables_available__": available}
    parsed = formulaic.Formula.from_spec(random_terms(formula).fixed, context=known)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    simple = formulaic.SimpleFormula
    if not (isinstance(left, simple) and isinstance(right, simple) and len(left)):
        raise InputError(f"The formula {formula!r} needs a response, one '~' and terms. {_EXAMPLE}")
    if not len(right):
        raise InputError(f"The formula {formula!r} has no terms. For a constant, write 'y ~ 1'.")
    return left, right
