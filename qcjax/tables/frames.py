"""Taking columns out of a user's data frame, with errors that name them."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from qcjax.errors import InputError, unknown
from qcjax.tables.digits import plain_digits

#: A float holds every whole number below this.
EXACT_BELOW = 2**53
_WIDER_THAN_NUMPY = (nw.Int128, nw.UInt128)


class ValueLabel(str):
    """The text of a level, together with the number that it stands for, as in a Stata file.

    The number is kept on the level itself because a frame's `attrs` would be lost in a merge.
    """

    code: float

    def __new__(cls, text: str, code: float = np.nan) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label


def label_codes(column: pd.Series) -> pd.Series | None:
    """The numbers behind a column of value labels; None for any other column."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels = list(column.cat.categories)
    codes = [level.code if isinstance(level, ValueLabel) else level for level in levels]
    if not any(isinstance(level, ValueLabel) for level in levels) or not all(
        isinstance(code, Real) for code in codes
    ):
        return None
    values = np.array([*codes, np.nan], float)[column.cat.codes]
    return pd.Series(values, column.index, name=column.name)


def cell_text(value: Any) -> str:
    """A value as a spreadsheet shows it: nothing for None, and 3 rather than 3.0."""
    if value is None:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from pandas, Polars, another frame that narwhals knows, or a dict."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"The data are a {type(data).__name__}. Give a pandas or Polars DataFrame."
        )
    # Convert column by column, since `to_pandas` would turn integers with missing values into
    # floats, and so round the long ones.
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns}, copy=False)


def _column(series: nw.Series[Any]) -> Any:
    """One column of a Polars, Arrow or similar frame, as something that pandas takes exactly."""
    if series.implementation.is_pyarrow():
        return from_arrow(series.to_native())
    if isinstance(series.dtype, nw.Enum):
        levels = list(series.dtype.categories)
        # An Enum is ordered, and an ordered column that serves as the time is read as ranks. If its
        # levels are numbers, such as "0", "6" and "24", those are the times, so it is left
        # unordered.
        ordered = bool(pd.to_numeric(pd.Series(levels), errors="coerce").isna().any())
        return pd.Categorical(series.to_numpy(), categories=levels, ordered=ordered)
    if series.dtype.is_integer() and (series.null_count() or series.dtype in _WIDER_THAN_NUMPY):
        return _exact_integers(series.to_list())
    if isinstance(series.dtype, nw.Datetime) and (zone := series.dtype.time_zone):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return (
        pd.Series(series.to_list(), dtype=object) if series.dtype.is_nested() else series.to_numpy()
    )


def _exact_integers(values: list[int | None]) -> pd.Series:
    column = pd.Series(values, dtype=object)
    return column.astype("Int64") if (column.dropna().abs() < 2**63).all() else column


def from_arrow(values: Any) -> pd.Series:
    """An Arrow array in pandas' own types, with no integer rounded."""
    if pa.types.is_dictionary(values.type) and not values.type.ordered:
        # An unordered dictionary lists its levels in order of appearance. Decode it, so that the
        # order of the rows does not choose a factor's reference level.
        values = values.cast(values.type.value_type)
    if pa.types.is_integer(values.type) and values.null_count:
        masked = pd.UInt64Dtype() if values.type == pa.uint64() else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: masked)
    return values.to_pandas(date_as_object=False)


def select(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The named columns, indexed by position."""
    chosen_places = set()
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(
                f"Expected a column's name and got a {type(name).__name__}. Put the values in "
                "the table and give their name."
            )
        if name not in frame.columns:
            raise unknown("column", name, frame.columns)
        if not isinstance(place := frame.columns.get_loc(name), int):
            raise InputError(f"Several columns are called {name!r}. Rename all but one.")
        chosen_places.add(place)
    places = sorted(chosen_places)
    chosen = frame.copy(deep=False) if len(places) == frame.shape[1] else frame.take(places, axis=1)
    chosen.index = pd.RangeIndex(len(frame))
    return chosen


def row_name(position: Any) -> str:
    """A row as messages name it: counted from 1, below the header, whatever the frame's index."""
    return f"row {int(position) + 1}"


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def numbers(column: pd.Series, role: str) -> Float[np.ndarray, " rows"]:
    """A column with no missing value as finite floats, or an error that names the first bad cell.

    `role` is what the error calls the column, such as "offset".
    """
    values = column
    if not is_numeric(column):
        cells = column.astype(object).map(lambda c: plain_digits(c) if isinstance(c, str) else c)
        values = pd.to_numeric(cells.astype(object), errors="coerce")
        if values.isna().any() and (codes := label_codes(column)) is not None:
            values = codes
        if values.isna().any():
            first = values.index[values.isna()][0]
            raise InputError(
                f"The {role} {column.name!r} holds {str(column[first])!r} in {row_name(first)}, "
                "which is not a number. Correct it or leave it empty."
            )
    floats = values.to_numpy(dtype=float)
    check_finite(floats, column.index, f"The {role} {column.name!r}")
    return floats


def check_finite(
    values: Float[np.ndarray, " rows"], rows: Any, what: str, remedy: str | None = None
) -> None:
    """Raise an error that names the first value that is not finite, and its row among `rows`."""
    finite = np.isfinite(values)
    if not finite.all():
        first = int(np.argmin(finite))
        raise InputError(
            f"{what} is {values[first]} in {row_name(rows[first])} ({np.sum(~finite)} such in "
            f"all). {remedy or 'Correct these values, or make them missing to drop the rows.'}"
        )
