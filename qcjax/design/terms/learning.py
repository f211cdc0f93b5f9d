"""Evaluates a formula's Python so that a row's terms do not depend on which other rows are there.

Otherwise a prediction for new rows would silently use different terms from the fit's. So a fit
stores the state of each transform, such as a spline's knots, and each summary of a column, such as
`x.mean()`, and later tables reuse them. An expression that still depends on other rows, such as a
rank, is detected by evaluating it on subsets of the table. It can then be used only with the rows
that were fitted.
"""

import ast
import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from jaxtyping import Int

from qcjax.design.terms.expressions import expression_tree, is_known
from qcjax.design.terms.formulas import factor_columns
from qcjax.errors import InputError
from qcjax.tables.frames import label_codes

# formulaic's own exp10 raises its argument to the tenth power.
_CORRECTED = {"exp10": lambda x: np.power(10.0, x)}
# Expressions with variables of their own. Their parts may run many times, so nothing is stored.
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def scope(context: Mapping[str, Any]) -> dict[str, Any]:
    """The names, other than columns, that a formula's Python can use."""
    return {**TRANSFORMS, **_CORRECTED, **context}


def run(node: ast.expr, names: dict[str, Any]) -> Any:
    """Evaluate a syntax tree with these names defined."""
    return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval"), names)


def as_columns(value: Any) -> np.ndarray:
    """A factor's value as an array of shape (rows, columns). A spline's value comes as a dict."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([v for key, v in value.items() if not str(key).startswith("__")])
    return np.asarray(value).reshape(len(value), -1)


def _summary(value: Any, rows: int) -> Any:
    """The value, if it is a summary of a column that can be saved; otherwise None.

    A summary is a scalar, or a numeric vector whose length is not the number of rows.
    """
    if isinstance(value, np.generic | int | float | str | pd.Timestamp):
        return value
    if type(value) in (np.ndarray, list, tuple) and np.ndim(value) < 2 and np.size(value) != rows:
        return value if np.asarray(value).dtype.kind in "biuf" else None
    return None


def _countable(value: Any) -> Any:
    """Booleans as integers, so that a sum of them counts. In NumPy, True + True is True."""
    return value * 1 if getattr(value, "dtype", None) == np.dtype(bool) else value


@dataclasses.dataclass
class Learner:
    """Evaluates a formula's factors. While `fitting` it fills `state`; later it only reads it."""

    context: Mapping[str, Any]
    state: dict[str, Any]
    fitting: bool
    #: The column of groups. A term may depend on other rows of its own group.
    groups: str | None = None
    #: The expressions met whose state is lacking, as in a fit saved in format 1. They are right
    #: only for the rows that were fitted.
    unlearned: list[str] = dataclasses.field(default_factory=list)

    def _run(self, expression: str, frame: pd.DataFrame, others: list[str]) -> Any:
        """Evaluate an expression, storing or reusing the state of its parts.

        The syntax tree is rewritten first. Each function that is called passes through `stateful`,
        which hands a transform its state. Each call, attribute or subscript that reads a column
        passes through `learned`, which stores its value if that is a summary. The key of either is
        the text of that part of the expression.
        """
        tree, quoted = expression_tree(expression, others)
        columns = {str(name): column for name, column in frame.items()}
        columns |= {short: columns[name] for short, name in quoted.items() if name in columns}
        names = scope(self.context) | columns

        def learned(key: str, compute: Callable[[], Any]) -> Any:
            if "summary" in self.state.get(key, ()):
                return self.state[key]["summary"]
            if (summary := _summary(value := compute(), len(frame))) is not None:
                self._learn(expression, key)["summary"] = summary
            return value

        def stateful(key: str, function: Any) -> Callable[..., Any]:
            if not getattr(function, "__is_stateful_transform__", False):
                return function
            state = self.state[key] if key in self.state else self._learn(expression, key)
            data = LayeredMapping(LayeredMapping(columns, name="data"), names)
            return lambda *given, **named: function(*given, _state=state, _context=data, **named)

        def wrapped(template: str, key: str, node: ast.expr) -> ast.expr:
            """The call in `template`, with `node` in place of its final 0."""
            call: Any = ast.parse(template.format(key), mode="eval").body
            if isinstance(call.args[-1], ast.Lambda):
                call.args[-1].body = node
            else:
                call.args[-1] = node
            return call

        def rewrite(node: Any, called: bool = False) -> Any:
            if isinstance(node, list):
                return list(map(rewrite, node))
            if not isinstance(node, ast.AST) or isinstance(node, _SCOPES):
                return node
            key = ast.unparse(node)
            reads = any(isinstance(n, ast.Name) and n.id in columns for n in ast.walk(node))
            for field, child in ast.iter_fields(node):
                setattr(node, field, rewrite(child, field == "func"))
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                node.left = wrapped("_countable_(0)", key, node.left)
            if isinstance(node, ast.Call):
                node.func = wrapped("_stateful_({!r}, 0)", key, node.func)
            if reads and not called and isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
                return wrapped("_learned_({!r}, lambda: 0)", key, node)
            return node

        helpers = {"_learned_": learned, "_stateful_": stateful, "_countable_": _countable}
        value = run(rewrite(tree.body), names | helpers)
        if isinstance(value, str):
            raise InputError(f"{expression} is the text {value!r}. Name a column without quotes.")
        # A single number, such as log(14) or x.mean(), holds for every row.
        is_number = isinstance(value, Real | np.bool_) or getattr(value, "shape", None) == ()
        return np.full(len(frame), value, float) if is_number else value

    def _learn(self, expression: str, key: str) -> dict[str, Any]:
        """The dict in which to store new state. After a fit it is discarded, and the lack noted."""
        if self.fitting:
            return self.state.setdefault(key, {})
        self.unlearned.append(expression)
        return {}

    def _in_floats(self, expression: str, frame: pd.DataFrame, others: list[str]) -> Any:
        """Evaluate an expression with integer columns as floats, since x ** 3 could overflow.

        The integers are kept if floats fail or give labels, as when they index, mask or name
        levels.
        """
        whole = [
            name
            for name, column in frame.items()
            if column.dtype.kind in "iu" and not ("%" in expression and column.max() > 2**53)
        ]
        if whole and not expression.startswith(("C(", "hashed(")):
            trial = dataclasses.replace(self, state=dict(self.state), unlearned=[])
            with contextlib.suppress(TypeError, LookupError, ValueError):
                value = trial._run(expression, frame.astype(dict.fromkeys(whole, float)), others)
                if not is_factor(value):
                    self.state |= trial.state
                    self.unlearned += trial.unlearned
                    return value
        return self._run(expression, frame, others)

    def _probes(self, frame: pd.DataFrame) -> Iterator[Int[np.ndarray, "rows"]]:
        """Subsets of the rows on which to test an expression, made of whole groups if any.

        The small subsets come first. The last two are halves, which between them cover every row.
        """
        grouped = self.groups in frame.columns
        units = pd.factorize(frame[self.groups])[0] if grouped else np.arange(len(frame))
        spaced = np.unique(np.linspace(0, units.max(), 23).astype(int))
        halves = (np.arange(start, units.max() + 1, 2) for start in (0, 1))
        for chosen in (spaced[1::2], spaced[:1], spaced[-1:], *halves):
            if (rows := np.flatnonzero(np.isin(units, chosen))).size:
                yield rows if grouped else rows[::-1]

    def _is_rowwise(self, expression: str, frame: pd.DataFrame, value: Any, *more: Any) -> bool:
        """Whether each subset of the rows, evaluated alone, reproduces its part of `value`."""
        later = Learner(self.context, self.state, False)
        whole = as_columns(value)
        for rows in self._probes(frame):
            try:
                some = frame.iloc[rows].reset_index(drop=True)
                part = as_columns(later._in_floats(expression, some, *more))
            except Exception:  # A user's function may fail on a few rows in any way.
                return False
            if part.shape != whole[rows].shape or not (
                np.allclose(part, whole[rows], 1e-9, 1e-12 * np.abs(whole).max(), equal_nan=True)
                if whole.dtype.kind == "f"
                else np.array_equal(part, whole[rows])
            ):
                return False
        return True

    def value(self, factor: Any, frame: pd.DataFrame) -> Any:
        """The value of a Python factor. `frame` holds the formula's columns, indexed by position.

        If the factor depends on other rows, a fit stores a hash of its columns. Evaluating it later
        on any other data is then an error.
        """
        expression, others = factor.expr, list(map(str, frame.columns))
        frame = frame[list(dict.fromkeys(factor_columns(factor, frame.columns, self.context)))]
        rows = self.state.get(key := f"rows of {expression}")
        if rows is not None and rows != _digest(frame):
            raise not_learned(expression)
        tree = expression_tree(expression)[0]
        value = self._in_floats(expression, frame := _with_codes(frame, tree), others)
        sure = rows is not None or (is_known(tree) and not self.context)
        # A groupby on anything but the model's groups is assumed to depend on other rows, since a
        # few subsets could miss the rows in which it does.
        across = "groupby" in expression and self.groups not in frame.columns
        if not sure and (across or not self._is_rowwise(expression, frame, value, others)):
            if self.fitting:
                self.state[key] = _digest(frame)
            else:
                self.unlearned.append(expression)
        return value


def _with_codes(frame: pd.DataFrame, tree: ast.Expression) -> pd.DataFrame:
    """The frame with value-labelled columns as their codes, if the expression is arithmetic.

    An expression that mentions text, or asks for a categorical factor, keeps the labels.
    """
    nodes = list(ast.walk(tree))
    if any(
        isinstance(getattr(node, "value", None), str) or getattr(node, "attr", "") in ("cat", "str")
        for node in nodes
    ) or (isinstance(tree.body, ast.Call) and getattr(tree.body.func, "id", "") in ("C", "Q")):
        return frame
    codes = {str(name): label_codes(column) for name, column in frame.items()}
    return frame.assign(**{name: found for name, found in codes.items() if found is not None})


def is_factor(value: Any) -> bool:
    """Whether a factor's value is categorical."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    plain = getattr(getattr(value, "dtype", None), "kind", "f")
    return getattr(kind, "value", None) == "categorical" or plain in "OU"


def _digest(frame: pd.DataFrame) -> str:
    """A hash of the frame's values, which recognizes the rows that were fitted."""
    total = hashlib.sha256()
    for _, column in frame.items():
        numeric = column.dtype.kind in "biuf"
        total.update(
            column.to_numpy("<f8").tobytes() if numeric else "\0".join(map(str, column)).encode()
        )
    return total.hexdigest()


def not_learned(expression: str) -> InputError:
    """The error for using, on other rows, a term that holds only for the fitted ones."""
    return InputError(
        f"The term {expression!r} depends on the other rows of the table, so it holds only for "
        "the rows that were fitted. Compute it as a column first, or use center() or scale(), "
        "and fit again."
    )
