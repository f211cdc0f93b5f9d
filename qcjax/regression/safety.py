"""Which formulas may run when they come from a file."""

import ast
from collections.abc import Collection, Iterable
from typing import Any

from qcjax.errors import InputError
from qcjax.regression.formulas import expression_tree

_FUNCTIONS = frozenset(
    "C I Q abs bs cc center cr cs exp exp10 exp2 log log10 log2 poly scale standardize "  # noqa: SIM905
    "Diff Helmert Poly Sum Treatment".split()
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


def check_known_transforms(terms: Iterable[Any], context: Collection[str]) -> None:
    """Allow columns, arithmetic, known transforms, and the functions in the caller's `context`."""
    factors = [factor for term in terms for factor in term.factors]
    for factor in factors:
        if factor.eval_method.value in ("literal", "lookup"):
            continue
        for node in ast.walk(expression_tree(factor.expr)[0]):
            if not _is_known(node, context):
                raise InputError(
                    f"The saved formula holds {factor.expr!r}, which is not among the known "
                    "transforms and could run any code. Supply its functions with context={...}, "
                    "or, if you trust the file, load it with trust=True (--trust)."
                )
