"""The dot in a formula, which stands for terms that are given elsewhere."""

import ast
from collections.abc import Iterator
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from qcjax.design.terms.expressions import expression_tree


def dot_places(formula: str) -> list[int]:
    """The position of each dot that is a term, and not part of a number, a name or Python code."""
    try:
        tokens: list[Any] = list(tokenize(formula))
    except FormulaicError:
        # The formula's parser will say what is wrong.
        return []
    return [token.source_start for token in tokens if token.token == "."]


def subtractions(right: str) -> Iterator[tuple[int, int]]:
    """The start and stop of each subtraction, such as `- x:arm`, in a formula's right side."""
    tokens: list[Any] = list(tokenize(right))
    for k, minus in enumerate(tokens):
        if minus.token != "-":
            continue
        depth, stop = 0, len(right)
        for token in tokens[k + 1 :]:
            if token.kind is Token.Kind.CONTEXT:
                depth += 1 if token.token in "([" else -1
            is_sign = token.kind is Token.Kind.OPERATOR and token.token[0] in "+-"
            if depth < 0 or (depth == 0 and is_sign):
                stop = token.source_start
                break
        yield minus.source_start, stop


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
