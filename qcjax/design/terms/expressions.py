"""The Python inside a formula: its syntax tree, and what can be told without running it."""

import ast
import re
from collections.abc import Collection

from formulaic.utils.code import sanitize_variable_names

#: Each of these works row by row, given what it learned in the fit, and runs no other code.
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
    """Whether it holds only columns, arithmetic, known transforms and functions of `context`."""
    return all(_is_known(node, context) for node in ast.walk(tree))


def expression_tree(
    expression: str, others: Collection[str] = ()
) -> tuple[ast.Expression, dict[str, str]]:
    """A factor's Python, with placeholders for names in backticks, and what each stands for.

    Learned state is filed under the placeholders, so each differs from those of the `others`.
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
    return re.sub(r"\W|^(?=\d)", "_", name)


def _placeholder(name: str, others: Collection[str]) -> str:
    plain = _spelling(name)
    shared = any(other != name and _spelling(other) == plain for other in others)
    return f"{plain}_{name.encode().hex()}" if shared and plain != name else plain
