"""The dot in a formula, which stands for terms that are given elsewhere."""

import ast
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from qcjax.design.terms.expressions import expression_tree


def dot_places(formula: str) -> list[int]:
    """The position of each dot that is a term, and not part of a number, a name or Python code."""
    try:
        tokens: list[Any] = list(tokenize(formula))
    except FormulaicError:
        # The formula's parser will say what is wrong.
        return []
    return [token.source_start for token in tokens if token.token == "."]


def _written(factor: Any) -> str:
    """A factor as text that the formula's parser will read back as the same factor."""
    if factor.eval_method.value == "lookup":
        return f"`{factor.expr}`"
    if factor.eval_method.value == "literal":
        return factor.expr
    node = expression_tree(factor.expr)[0].body
    is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return factor.expr if is_call else f"{{{factor.expr}}}"


def with_dot_as(right: str, terms: Any) -> str:
    """A formula's right side with these terms for its dot, as R's `update` would write it."""
    if not (places := dot_places(right)):
        return right
    written = [":".join(map(_written, term.factors)) for term in terms]
    for place in reversed(places):
        others = [term for term in written if term != "1"]
        right = f"{right[:place]}({' + '.join(others or ['1'])}){right[place + 1 :]}"
    return right if "1" in written else f"0 + {right}"
