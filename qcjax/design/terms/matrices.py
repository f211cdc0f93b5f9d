"""Evaluates a formula's terms on a table, to give a design matrix."""

import warnings
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from jaxtyping import Float

from qcjax.design.terms.formulas import is_lookup, needed_columns, response_name
from qcjax.design.terms.learning import Learner, as_columns, is_factor
from qcjax.design.terms.term_checks import MOST_COLUMNS, check_text, check_width, declared_width
from qcjax.errors import InputError
from qcjax.tables.column_types import drop_incomplete
from qcjax.tables.frames import check_finite, is_numeric


class Matrix(NamedTuple):
    """A design matrix, transposed, with the names of its columns."""

    values: Float[np.ndarray, "terms rows"]
    names: list[str]
    #: The specification from which other rows get the same columns.
    spec: Any


def _plain(terms: Any, frame: pd.DataFrame) -> Matrix | None:
    """A faster way for an intercept and numeric columns alone. None for any other terms."""
    columns = {}
    for term in terms:
        factor = term.factors[0]
        if len(term.factors) > 1 or not (is_lookup(factor) or factor.expr == "1"):
            return None
        column = frame[factor.expr] if is_lookup(factor) else None
        if column is not None and column.dtype.kind not in "iuf":
            return None
        columns["Intercept" if column is None else str(factor.expr)] = column
    values = np.empty((len(columns), len(frame)))
    for row, (name, column) in zip(values, columns.items(), strict=True):
        row[:] = 1 if column is None else column.to_numpy()
        check_finite(row, frame.index, f"The column {name!r}")
    return Matrix(values, list(columns), terms)


def _for_formulaic(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without unused levels, and with its numbers widened to 64 bits.

    An unused level would get a column of zeros, and a narrow type would round inside a term.
    """
    # formulaic aligns by index label, so labels must be positions.
    frame = frame.reset_index(drop=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind in "if":
            frame[name] = column.astype(np.int64 if column.dtype.kind == "i" else float)
    return frame


def _factor_values(terms: Any, frame: pd.DataFrame, learner: Learner) -> dict[str, Any]:
    """The value of each factor, by its expression."""
    values = {}
    for factor in {factor.expr: factor for term in terms for factor in term.factors}.values():
        if is_lookup(factor):
            column = frame[factor.expr]
            # Integers would wrap around in an interaction.
            values[factor.expr] = column.astype(float) if column.dtype.kind in "iu" else column
        elif factor.eval_method.value == "python":
            try:
                values[factor.expr] = learner.value(factor, frame)
            except InputError:
                raise
            except Exception as error:  # A formula may run any code.
                raise ValueError(f"{factor.expr} fails with {error!r}.") from None
    return values


def _width(value: Any) -> int:
    """The fewest columns that a factor's value gives."""
    if np.isscalar(value):
        return 1
    columns = as_columns(value)
    return max(len(pd.unique(columns[:, 0])) - 1, 1) if is_factor(value) else columns.shape[1]


def _encode(terms: Any, frame: pd.DataFrame, learner: Learner, levels: dict[str, Any]) -> Any:
    """Let formulaic code the contrasts and interactions of factors that `learner` evaluates."""
    values = _factor_values(terms, frame, learner)
    if learner.fitting:
        check_width(terms, lambda factor: _width(values.get(factor.expr, 1)))
    return encode_values(terms, values, len(frame), levels)


def encode_values(terms: Any, values: dict[str, Any], rows: int, levels: dict[str, Any]) -> Any:
    """formulaic's design matrix, from the value of each factor by its expression."""
    looked_up: Any = [
        Term([Factor(f.expr, eval_method="lookup") if f.expr in values else f for f in t.factors])
        for t in terms
    ]
    formula: Any = formulaic.SimpleFormula(looked_up, _ordering="none")
    spec = formulaic.ModelSpec(formula, output="numpy", na_action="ignore", encoder_state=levels)  # pyright: ignore
    return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)


def _evaluate(spec: Any, frame: pd.DataFrame, learner: Learner) -> Matrix:
    """The matrix of any terms, with formulaic's failures turned into messages about the table."""
    for name, column in frame.items():
        if column.dtype.kind == "f":
            check_finite(column.to_numpy(), frame.index, f"The column {name!r}")
    terms, levels = getattr(spec, "formula", spec), dict(getattr(spec, "encoder_state", {}))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("error", DataMismatchWarning)
            made = _encode(terms, _for_formulaic(frame), learner, levels)
            values = np.array(np.asarray(made).T, dtype=float, order="C")
    except InputError:
        raise
    except DataMismatchWarning as warning:
        unseen = str(warning).partition(": ")[2].partition(". They")[0]
        raise InputError(
            f"A factor has the levels {unseen}, which are not among its known ones. Recode or "
            "remove those rows."
        ) from None
    except (FormulaicError, TypeError, ValueError) as error:
        for _, column in frame.items():
            if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
                check_text(column)
        kinds = ", ".join(
            f"{name!r} holds {'numbers' if is_numeric(column) else column.dtype}"
            for name, column in frame.items()
        )
        raise InputError(
            f"Cannot compute the formula's terms: {error} Check the columns' types: {kinds}."
        ) from None
    names = [str(name) for name in made.model_spec.column_names]
    for name, row in zip(names, values, strict=True):
        check_finite(row, frame.index, f"The term {name!r}", "Change the transform or those rows.")
    levels = made.model_spec.encoder_state
    return Matrix(
        values,
        names,
        formulaic.ModelSpec(terms, transform_state=learner.state, encoder_state=levels),
    )


def materialize(spec: Any, frame: pd.DataFrame, columns: list[str], learner: Learner) -> Matrix:
    """Evaluate terms, or a learned spec, on complete rows. The frame's index names the rows."""
    fresh = isinstance(spec, formulaic.SimpleFormula)
    if fresh:
        check_width(spec, lambda factor: declared_width(factor, learner.context))
    matrix = (fresh and _plain(spec, frame)) or _evaluate(spec, frame[columns], learner)
    if len(matrix.names) > MOST_COLUMNS:
        raise InputError(
            f"The formula gives {len(matrix.names)} columns, and the limit is {MOST_COLUMNS}. "
            "Use fewer terms or merge levels."
        )
    return matrix


def response_column(term: Any, frame: pd.DataFrame, learner: Learner) -> pd.Series:
    """The values of one term, such as a response or an offset. A bare column keeps its type."""
    if len(term.factors) == 1 and is_lookup(term.factors[0]):
        return frame[term.factors[0].expr]
    columns, name = needed_columns([term], frame.columns, learner.context), response_name(term)
    if not len(frame[columns].dropna()):
        return pd.Series(np.nan, frame.index, name=name)
    used, _ = drop_incomplete(frame[columns])
    matrix = materialize(formulaic.SimpleFormula([term]), used, columns, learner)
    if len(matrix.names) != 1:
        raise InputError(
            f"The response {name!r} gives {len(matrix.names)} columns. Make it one numeric column."
        )
    return pd.Series(matrix.values[0], used.index, name=name).reindex(frame.index)
