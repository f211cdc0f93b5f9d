"""Which formulas may run when they come from a file."""

import ast
from collections.abc import Collection, Iterable

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from qcjax.design.formulas import expression_tree
from qcjax.errors import InputError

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


def python_in(formula: str) -> list[str]:
    """A formula's Python, found without parsing it: formulaic's parser evaluates some."""
    return [token.token for token in tokenize(formula) if token.kind is Token.Kind.PYTHON]


def check_known_transforms(expressions: Iterable[str], context: Collection[str]) -> None:
    """Allow columns, arithmetic, known transforms, and the functions in the caller's `context`."""
    for expression in expressions:
        nodes = ast.walk(expression_tree(expression.strip())[0])
        if not all(_is_known(node, context) for node in nodes):
            raise InputError(
                f"The saved formula holds {expression!r}, which is not among the known "
                "transforms and could run any code. Supply its functions with context={...}, "
                "or, if you trust the file, load it with trust=True (--trust)."
            )
