"""Running a formula's Python so that a row's terms never depend on the rows beside it.

A fit learns each transform's state and each summary of a column, such as `x.mean()`. What still
depends on other rows, such as a rank, is found by trying it on parts of the table.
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

from qcjax.design.terms.expressions import expression_tree, is_known
from qcjax.design.terms.formulas import factor_columns
from qcjax.errors import InputError
from qcjax.tables.frames import label_codes

# formulaic's own exp10 raises its argument to the tenth power.
_CORRECTED = {"exp10": lambda x: np.power(10.0, x)}
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def scope(context: Mapping[str, Any]) -> dict[str, Any]:
    return {**TRANSFORMS, **_CORRECTED, **context}


def run(node: ast.expr, names: dict[str, Any]) -> Any:
    return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval"), names)


def as_columns(value: Any) -> np.ndarray:
    """A factor's value as (rows, columns). A spline's is a dict."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([v for key, v in value.items() if not str(key).startswith("__")])
    return np.asarray(value).reshape(len(value), -1)


def _summary(value: Any, rows: int) -> Any:
    """The value in a form that can be saved, if it sums up a column; otherwise None."""
    if isinstance(value, np.generic | int | float | str | pd.Timestamp):
        return value
    if type(value) in (np.ndarray, list, tuple) and np.ndim(value) < 2 and np.size(value) != rows:
        return value if np.asarray(value).dtype.kind in "biuf" else None
    return None


def _countable(value: Any) -> Any:
    """NumPy's True + True is True."""
    return value * 1 if getattr(value, "dtype", None) == np.dtype(bool) else value


@dataclasses.dataclass
class Learner:
    """Evaluates factors. In a fit it fills `state`; afterwards it only reads it."""

    context: Mapping[str, Any]
    state: dict[str, Any]
    fitting: bool
    #: The column of groups, within which a term may look at other rows.
    groups: str | None = None
    #: Factors that a saved fit of format 1 did not learn, and that hold only for its own rows.
    unlearned: list[str] = dataclasses.field(default_factory=list)

    def _run(self, expression: str, frame: pd.DataFrame, others: list[str]) -> Any:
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
        if self.fitting:
            return self.state.setdefault(key, {})
        self.unlearned.append(expression)
        return {}

    def _in_floats(self, expression: str, frame: pd.DataFrame, others: list[str]) -> Any:
        """Integers would wrap around in x ** 3. They stay where they label, index or mask."""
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

    def _probes(self, frame: pd.DataFrame) -> Iterator[np.ndarray]:
        """Positions of some rows, or of some whole groups. The last two take in every row."""
        grouped = self.groups in frame.columns
        units = pd.factorize(frame[self.groups])[0] if grouped else np.arange(len(frame))
        spaced = np.unique(np.linspace(0, units.max(), 23).astype(int))
        halves = (np.arange(start, units.max() + 1, 2) for start in (0, 1))
        for chosen in (spaced[1::2], spaced[:1], spaced[-1:], *halves):
            if (rows := np.flatnonzero(np.isin(units, chosen))).size:
                yield rows if grouped else rows[::-1]

    def _is_rowwise(self, expression: str, frame: pd.DataFrame, value: Any, *more: Any) -> bool:
        later, whole = Learner(self.context, self.state, False), as_columns(value)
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
        """`frame` holds the formula's columns, indexed by position."""
        expression, others = factor.expr, list(map(str, frame.columns))
        frame = frame[list(dict.fromkeys(factor_columns(factor, frame.columns, self.context)))]
        rows = self.state.get(key := f"rows of {expression}")
        if rows is not None and rows != _digest(frame):
            raise not_learned(expression)
        tree = expression_tree(expression)[0]
        value = self._in_floats(expression, frame := _with_codes(frame, tree), others)
        sure = rows is not None or (is_known(tree) and not self.context)
        # A few probes could miss the rows in which such a term matters.
        across = "groupby" in expression and self.groups not in frame.columns
        if not sure and (across or not self._is_rowwise(expression, frame, value, others)):
            if self.fitting:
                self.state[key] = _digest(frame)
            else:
                self.unlearned.append(expression)
        return value


def _with_codes(frame: pd.DataFrame, tree: ast.Expression) -> pd.DataFrame:
    """Value labels as their numbers, in a term that sets them beside numbers and not labels."""
    nodes = list(ast.walk(tree))
    if any(
        isinstance(getattr(node, "value", None), str) or getattr(node, "attr", "") in ("cat", "str")
        for node in nodes
    ) or (isinstance(tree.body, ast.Call) and getattr(tree.body.func, "id", "") in ("C", "Q")):
        return frame
    codes = {str(name): label_codes(column) for name, column in frame.items()}
    return frame.assign(**{name: found for name, found in codes.items() if found is not None})


def is_factor(value: Any) -> bool:
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    plain = getattr(getattr(value, "dtype", None), "kind", "f")
    return getattr(kind, "value", None) == "categorical" or plain in "OU"


def _digest(frame: pd.DataFrame) -> str:
    total = hashlib.sha256()
    for _, column in frame.items():
        numeric = column.dtype.kind in "biuf"
        total.update(
            column.to_numpy("<f8").tobytes() if numeric else "\0".join(map(str, column)).encode()
        )
    return total.hexdigest()


def not_learned(expression: str) -> InputError:
    return InputError(
        f"The term {expression!r} depends on the other rows of the table, so it holds only for "
        "the rows that were fitted. Compute it as a column first, or use center() or scale(), "
        "and fit again."
    )
