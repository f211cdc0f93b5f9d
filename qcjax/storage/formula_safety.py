"""Which formulas may run when they come from a file.

A formula can hold any Python, which predicting would run. Unless the user trusts the file, only
expressions that are known to be harmless are accepted.
"""

from collections.abc import Collection, Iterable

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from qcjax.design.terms.expressions import expression_tree, is_known
from qcjax.errors import InputError


def python_in(formula: str) -> list[str]:
    """The Python expressions in a formula.

    They are found by the tokenizer alone, because formulaic's parser would evaluate some of them.
    """
    return [token.token for token in tokenize(formula) if token.kind is Token.Kind.PYTHON]


def check_known_transforms(expressions: Iterable[str], context: Collection[str]) -> None:
    """Allow columns, arithmetic, known transforms, and the functions in the caller's `context`."""
    for expression in expressions:
        if not is_known(expression_tree(expression.strip())[0], context):
            raise InputError(
                f"The saved formula holds {expression!r}, which is not among the known "
                "transforms and could run any code. Supply its functions with context={...}, "
                "or, if you trust the file, load it with trust=True (--trust)."
            )
