"""The door: a model takes its columns here, and each gets its type once.

Past it, a column holds booleans, integers, floats, dates, durations, categories or text. Booleans
and integers are masked only while they lack values.
"""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.tables.frames import select

_INFERRED = {
    "boolean": "b",
    "integer": "i",
    **dict.fromkeys(["floating", "mixed-integer-float", "decimal"], "f"),
    **dict.fromkeys(["date", "datetime"], "M"),
}
_MASKED = {"b": pd.BooleanDtype(), "i": pd.Int64Dtype(), "u": pd.Int64Dtype()}


def _settled(column: pd.Series) -> Any:
    kind = column.dtype.kind
    if kind not in "biuf":
        kind = _INFERRED.get(pd.api.types.infer_dtype(column), "O")
    if kind in _MASKED:
        return column.astype(_MASKED[kind])
    if kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    return pd.to_datetime(column) if kind == "M" else column


def typed_columns(
    table: pd.DataFrame, names: Iterable[Hashable], ids: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The named columns, indexed by position. `ids` only label rows, and stay as they are."""
    frame = select(table, names)
    for name, dtype in frame.dtypes.items():
        if not (name in ids or (isinstance(dtype, np.dtype) and dtype.kind in "bifMm")):
            frame[name] = _settled(frame[name])
    return _unmasked(frame)


def _unmasked(frame: pd.DataFrame) -> pd.DataFrame:
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.BooleanDtype | pd.Int64Dtype) and not frame[name].hasnans:
            frame[name] = frame[name].to_numpy(dtype.type)
    return frame


def drop_incomplete(
    frame: pd.DataFrame, optional: Collection[str] = (), keep_empty: bool = False
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows with no missing value, and how many values each column lacked.

    A row may lack some of the `optional` columns, and with `keep_empty` all of them.
    """
    gaps = {name: np.asarray(pd.isna(column.array)) for name, column in frame.items()}
    counts = {str(name): int(np.count_nonzero(gap)) for name, gap in gaps.items()}
    if any(counts.values()):
        fatal = [gap for name, gap in gaps.items() if name not in optional]
        if optional and not keep_empty:
            fatal.append(np.logical_and.reduce([gaps[name] for name in optional]))
        frame = _unmasked(frame.loc[~np.logical_or.reduce(fatal)]) if fatal else frame
    if not len(frame):
        lacking = ", ".join(f"{name!r} lacks {count}" for name, count in counts.items() if count)
        raise InputError(
            f"No complete row is left: {lacking}. Leave out the emptiest column."
            if lacking
            else "The table has no rows. Check the file or the filter that made it."
        )
    return frame, counts
