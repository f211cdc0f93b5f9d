"""Giving each column of a user's frame one of a few plain types, before any model uses it.

Frames come with many dtypes: nullable, sparse, Arrow's, or arbitrary objects. After
`typed_columns`, a column holds booleans, integers, floats, dates, durations, periods, categories or
labels, and the rest of qcjax need handle nothing else.

Booleans and integers have pandas' nullable (masked) dtypes only while they have missing values.
Labels have the dtype `str`, or are objects if they are not all text, as in 1, 2 and "3+".
"""

import datetime
from collections.abc import Collection, Hashable, Iterable
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qcjax.errors import InputError
from qcjax.tables.frames import EXACT_BELOW, from_arrow, label_codes, row_name, select

_TEXT = pd.StringDtype(na_value=np.nan)


def _refusal(column: pd.Series, wrong: Any, why: str) -> InputError:
    """The error that shows the first cell at which `wrong` is true."""
    first = int(np.argmax(wrong))
    shown = str(column.iloc[first])[:40]
    return InputError(f"The column {column.name!r} holds {shown!r} in {row_name(first)}, {why}")


def _floats(column: pd.Series) -> pd.Series:
    """Numbers as floats. If rounding would merge distinct ones, they are IDs, and become text."""
    floats = pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    if floats.abs().max() >= EXACT_BELOW and floats.nunique() < column.nunique():
        return column.astype(object).map(str, na_action="ignore").astype(_TEXT)
    return floats


def _integers(column: pd.Series) -> pd.Series:
    """Integers in 64 bits if they fit, and otherwise as `_floats` gives them."""
    given = column.dropna()
    fits = given.empty or -(2**63) <= int(given.min()) <= int(given.max()) < 2**63
    return column.astype("Int64") if fits else _floats(column)


def _decoded(value: Any) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _dates(column: pd.Series) -> pd.Series:
    """Date objects as one column of datetimes, in UTC if they have several time zones."""
    zones = {getattr(value, "tzinfo", None) for value in column.dropna()}
    if None in zones and len(zones) > 1:
        zoned = [getattr(value, "tzinfo", None) is not None for value in column]
        raise _refusal(column, zoned, "but other dates have no time zone. Give one to all or none.")
    return pd.to_datetime(column, utc=len(zones) > 1)


def _numbers_and_text(column: pd.Series) -> pd.Series:
    """Settle a column that mixes numbers and text, as spreadsheets and joined files can.

    It becomes numbers if every cell is one. Otherwise it becomes text if that is needed to make 3
    and "3" one label, and else it stays as it is.
    """
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.count() == column.count() and numbers.abs().max() < EXACT_BELOW:
        return numbers
    text = column.map(str, na_action="ignore").astype(_TEXT)
    return text if text.nunique() < column.nunique() else column


def _objects(column: pd.Series, is_id: bool) -> pd.Series:
    """Choose the type of a column of Python objects, from the classes of its cells."""
    column = column.where(column.notna(), None)
    kinds = set(map(type, column.to_numpy())) - {type(None)}

    def only(*allowed: type) -> bool:
        return all(issubclass(kind, allowed) for kind in kinds)

    if odd := tuple(k for k in kinds if not issubclass(k, Hashable) or issubclass(k, complex)):
        wrong = [isinstance(value, odd) for value in column]
        raise _refusal(column, wrong, "which is not one number, label or date. Give one to a cell.")
    if not kinds:
        return column.astype(float)
    if only(str):
        return column.astype(_TEXT)
    if is_id:
        return column
    if any(issubclass(kind, bytes) for kind in kinds):
        return _objects(column.map(_decoded).astype(object), is_id)
    if only(bool, np.bool_):
        return column.astype("boolean")
    if only(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if only(datetime.date, np.datetime64):
        return _dates(column)
    if only(Integral):
        return _integers(column)
    if only(Number, np.bool_):
        return _floats(column)
    return _numbers_and_text(column) if only(Number, str) else column.infer_objects()


def _categories(column: pd.Series, is_id: bool) -> pd.Series:
    """Give a categorical column's levels a plain type.

    All levels are kept in their order, even unused ones, since their ranks may serve as times.
    """
    if label_codes(column) is not None:
        return column
    levels = _typed(pd.Series(column.cat.categories, name=column.name), is_id)
    if not levels.is_unique or levels.hasnans:
        return _typed(column.astype(object), is_id)
    plain: Any = pd.Index(_unmasked(levels.to_frame()).iloc[:, 0].array)
    return column.cat.rename_categories(plain)


def _typed(column: pd.Series, is_id: bool) -> pd.Series:
    """One column in its plain type."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(from_arrow(pa.array(column)), name=column.name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(column, is_id)
    if isinstance(dtype, pd.StringDtype):
        return column if dtype == _TEXT else column.astype(_TEXT)
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    if dtype.kind == "b":
        return column.astype("boolean")
    if dtype.kind in "iu":
        return column if is_id and dtype.kind == "u" else _integers(column)
    return _objects(column.astype(object), is_id)


def typed_columns(
    table: pd.DataFrame, names: Iterable[Hashable], ids: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The named columns in their plain types, with rows indexed by position.

    The columns in `ids` only label rows, so their values are not converted from one kind to
    another.
    """
    frame = select(table, names)
    for name, dtype in frame.dtypes.items():
        if not (isinstance(dtype, np.dtype) and dtype.kind in "bifMm") or dtype == np.float16:
            frame[name] = _typed(frame[name], name in ids)
    return _unmasked(frame)


def _unmasked(frame: pd.DataFrame) -> pd.DataFrame:
    """Give NumPy's dtypes to the nullable booleans and integers that have no missing value."""
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.BooleanDtype | pd.Int64Dtype) and not frame[name].hasnans:
            frame[name] = frame[name].to_numpy(dtype.type)
    return frame


def drop_incomplete(
    frame: pd.DataFrame, optional: Collection[str] = (), keep_empty: bool = False
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Drop the rows that have a missing value.

    Args:
        frame: typed columns.
        optional: columns, such as several responses, of which a row needs only one.
        keep_empty: keep even the rows that lack all the optional columns.

    Returns:
        The remaining rows, and the number of missing values that each column had.
    """
    gaps = {name: np.asarray(pd.isna(column.array)) for name, column in frame.items()}
    counts = {str(name): int(np.count_nonzero(gap)) for name, gap in gaps.items()}
    if any(counts.values()):
        reasons_to_drop = [gap for name, gap in gaps.items() if name not in optional]
        if optional and not keep_empty:
            reasons_to_drop.append(np.logical_and.reduce([gaps[name] for name in optional]))
        frame = (
            _unmasked(frame.loc[~np.logical_or.reduce(reasons_to_drop)])
            if reasons_to_drop
            else frame
        )
    if not len(frame):
        lacking = ", ".join(f"{name!r} lacks {count}" for name, count in counts.items() if count)
        raise InputError(
            f"No complete row is left: {lacking}. Leave out the emptiest column."
            if lacking
            else "The table has no rows. Check the file or the filter that made it."
        )
    return frame, counts
