"""Parses the Python expressions in a formula, and recognizes those known to work row by row."""

import ast
import re
from collections.abc import Collection

from formulaic.utils.code import sanitize_variable_names

#: Given the state that it learned in the fit, each of these functions computes a row's value from
#: that row alone. None of them runs any other code.
_FUNCTIONS = frozenset(
    "C I Q abs bs cbind cc center cr cs exp exp10 exp2 log log10 log2 offset poly scale "  # noqa: SIM905
    "standardize Diff Helmert Poly Sum Treatment".split()
)
_ATTRIBUTES = {
    "np": frozenset(
        "abs absolute arcsin arcsinh arctan cbrt ceil clip cos exp expm1 floor log log10 log1p "  # noqa: SIM905
        "log2 maximum minimum pi power round sign sin sqrt square tan tanh where".split()
    ),
    "contr": frozenset(["SAS", "diff", "helmert", "poly", "sum", "treatment"]),
}


_ARITHMETIC = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Dict, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _is_known(node: ast.AST, context: Collection[str]) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in _ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Call):
        if isinstance(node.func, ast.Name):
            return node.func.id in _FUNCTIONS or node.func.id in context
        return isinstance(node.func, ast.Attribute)
    return isinstance(node, _ARITHMETIC)


def is_known(tree: ast.AST, context: Collection[str] = ()) -> bool:
    """Whether an expression has only names, arithmetic, known transforms and `context` calls."""
    return all(_is_known(node, context) for node in ast.walk(tree))


def expression_tree(
    expression: str, others: Collection[str] = ()
) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree of a factor's Python, and the column behind each placeholder in it.

    A name in backticks is not valid Python, so it is replaced by a placeholder. A transform's state
    is stored under text that includes the placeholder, which must therefore differ from that of any
    of the `others`, the remaining columns.
    """
    drafts: dict[str, str] = {}
    text = sanitize_variable_names(expression, {}, drafts, template="_quoted_{}")
    tree, quoted = ast.parse(text, mode="eval"), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in drafts:
            name = drafts[node.id]
            node.id = _placeholder(name, {*others, *drafts.values()})
            quoted[node.id] = name
    return tree, quoted


def _spelling(name: str) -> str:
    """The name as a Python identifier."""
    return re.sub(r"\W|^(?=\d)", "_", name)


def _placeholder(name: str, others: Collection[str]) -> str:
    """The name's spelling, with a unique suffix if another name has the same spelling."""
    plain = _spelling(name)
    shared = any(other != name and _spelling(other) == plain for other in others)
    return f"{plain}_{name.encode().hex()}" if shared and plain != name else plain
