"""A user's own codes for a missing value, in columns of any type."""

import re
from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from qcjax.tables.dates import ISO, iso_dates
from qcjax.tables.digits import plain_digits
from qcjax.tables.frames import EXACT_BELOW

#: Maps numbers to the values that a column of reduced precision would have stored for them.
Storage = Callable[[np.ndarray], np.ndarray]


def _rounded(values: np.ndarray, dtype: Any) -> np.ndarray:
    """The values rounded to a type of float, leaving out any that overflow or underflow in it."""
    with np.errstate(over="ignore", under="ignore"):
        held = values.astype(dtype).astype(float)
    return held[np.isclose(held, values, rtol=0.01, atol=0)]


class MissingCodes:
    """The codes that a user gave for a missing value, and whether any of them has been met.

    In columns of text a code must match exactly. Among numbers and dates it is matched by value,
    since a file may spell -99 as -99.0, or hold 99.9 in single precision.
    """

    def __init__(self, given: Iterable[str]) -> None:
        self.given = [code.strip() for code in given]
        #: Whether any cell has held one of the codes.
        self.found = False
        plain = list(map(plain_digits, self.given))
        numbers = pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce")
        self._numbers = numbers.dropna().to_numpy(float)
        # Integers are also kept exactly, since as floats the long ones would match their
        # neighbours.
        self._integers = {int(code) for code in plain if re.fullmatch("[+-]?[0-9]{1,20}", code)}
        self._integers |= {int(n) for n in self._numbers if abs(n) < EXACT_BELOW and n % 1 == 0}
        self._dates = [code for code in plain if re.fullmatch(ISO, code)]

    def _matches(self, column: pd.Series, storage: Storage | None) -> Any:
        """Whether each cell of the column holds one of the codes."""
        dtype, numbers = column.dtype, self._numbers
        if isinstance(dtype, pd.CategoricalDtype):
            levels = self._matches(pd.Series(dtype.categories), storage)
            # A missing cell has the code -1, and so takes the False that is appended.
            return np.append(levels, False)[column.cat.codes]
        if dtype.kind in "iu":
            return column.isin(self._integers)
        if dtype.kind == "f":
            # A column of doubles may have been of single precision before it was saved.
            once_single = _rounded(numbers[np.rint(numbers) != numbers], np.float32)
            held = _rounded(numbers, getattr(dtype, "numpy_dtype", dtype))
            forms = [held, once_single, storage(numbers) if storage else []]
            return np.isin(column.to_numpy(float, na_value=np.nan), np.concatenate(forms))
        if dtype.kind == "M" and self._dates:
            dates = iso_dates(pd.Series(self._dates)).dropna()
            return pd.to_datetime(column, utc=True).dt.tz_localize(None).isin(dates)
        if dtype == np.dtype(object):
            # Parquet's decimals and dates come as objects.
            return [
                str(cell) in self.given or (isinstance(cell, Number) and self._is_code(cell))
                for cell in column
            ]
        return column.isin(self.given) if dtype.kind == "O" else np.zeros(len(column), bool)

    def _is_code(self, number: Any) -> bool:
        return number in self._integers or (
            abs(float(number)) < EXACT_BELOW and float(number) in self._numbers
        )

    def removed(self, column: pd.Series, storage: Storage | None = None) -> pd.Series:
        """The column, with missing values in place of the codes."""
        if not self.given or not (coded := np.asarray(self._matches(column, storage), bool)).any():
            return column
        self.found = True
        # Masking turns plain integers into floats, so long ones are made nullable first.
        long = column.dtype.kind in "iu" and column.astype(float).abs().max() >= EXACT_BELOW
        return (column.convert_dtypes() if long else column).mask(coded)
