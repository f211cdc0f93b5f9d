"""Turning columns of text into numbers, booleans and dates.

A column is converted only if every cell fits the type. The hard case is a cell such as 1,234, whose
comma may be a decimal mark or a thousands separator. The other cells of its column decide, then the
file's other columns, and failing both the user is asked.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.tables.dates import ISO, iso_dates
from qcjax.tables.digits import with_plain_digits
from qcjax.tables.frames import row_name
from qcjax.tables.missing_codes import MissingCodes

# These cells are missing in any column.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".", "\\N")
# These can be real labels, so they mean "missing" only among numbers.
_MISSING_NUMBER = ("na", "n/a", "n.a.", "nan", "none", "null", "missing", "#na", "-", "--", "?")
# Spaces and apostrophes can separate thousands, and so can whichever mark is not the decimal one.
_GROUPING_MARKS = "[ '\u2019]"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    """A regular expression for a number that has this decimal mark."""
    groups = rf"[1-9]\d{{0,2}}(?:(?:[{_OTHER_MARK[mark]}]|{_GROUPING_MARKS})\d{{3}})+"
    digits = rf"(?:\d+|{groups})(?:[{mark}]\d*)?|[{mark}]\d+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?\d+)?|(?i:inf(?:inity)?))"


class Reading(NamedTuple):
    """A column whose cells all spell numbers, and each decimal mark under which they do."""

    cells: pd.Series
    marks: list[str]


def as_numbers(text: pd.Series) -> Reading | None:
    """The ways to read a column as numbers; None if it is not numbers, or looks like IDs."""
    # If the first cells are not all numbers then neither is the column, so this only saves time.
    if (
        len(text) > 1_000
        and text[:1_000].str.contains(r"\d").any()
        and not as_numbers(text[:1_000])
    ):
        return None
    cells = with_plain_digits(text)
    cells = cells.mask(cells.str.lower().isin(["", *_MISSING_NUMBER]))
    given = cells.dropna()
    marks = [
        mark
        for mark in _OTHER_MARK
        if all(part.str.fullmatch(_pattern(mark)).all() for part in (given[:20], given))
    ]
    # Leading zeros mark an ID, and so do more digits than a float holds.
    if not marks or given.str.fullmatch(r"0\d+|-?\d{16,}").any():
        return None
    return Reading(cells, marks) if len(given) or text.isna().all() else None


def _convert(name: str, reading: Reading, known: set[str]) -> pd.Series:
    """Parse a column of numbers. `known` holds the decimal marks that the file is known to use."""
    cells, marks = reading
    marked = cells.str.contains("[.,]")
    if len(marks) > 1 and marked.any():
        first = int(np.argmax(marked))
        # Both marks fit this column, so follow the rest of the file. With no evidence there, 1.234
        # is safely read as a fraction, but 1,234 is too often either.
        marks = list(known) or (["."] if "." in cells.iloc[first] else marks)
        if len(marks) > 1:
            raise InputError(
                f"The column {name!r} has {cells.iloc[first]!r} in {row_name(first)}, which may "
                "hold a decimal mark or a thousands separator. Give the decimal mark (--decimal)."
            )
    plain = cells.str.replace(f"[{_OTHER_MARK[marks[0]]}+]|{_GROUPING_MARKS}", "", regex=True)
    values = plain.str.replace(",", ".").astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    whole = len(values) and plain.str.fullmatch(r"-?\d+").all()
    return pd.Series(values.astype(np.int64) if whole else values)


def other_type(text: pd.Series) -> pd.Series:
    """A column that is not numbers, as booleans or ISO dates if every cell is one; else as text."""
    given = text.dropna()
    # Testing the first cells first saves time, since they rule out most columns.
    parts = given[:20], given
    if all(part.str.lower().isin(["true", "false"]).all() for part in parts):
        truth = text.str.lower() == "true"
        return truth if len(given) == len(text) else truth.astype("boolean").mask(text.isna())
    dated = all(with_plain_digits(part).str.fullmatch(ISO).all() for part in parts)
    if dated and (dates := iso_dates(with_plain_digits(text))).count() == len(given):
        return dates
    return text


def _with_stated(values: pd.Series, stated: pd.Series | None) -> pd.Series:
    """Merge the numbers parsed from text with those that a workbook stored as numbers."""
    if stated is None:
        return values
    whole = values.dtype.kind == "i" and (stated.dropna() % 1 == 0).all()
    return stated.fillna(values).astype(np.int64 if whole else float)


def typed(
    columns: dict[str, pd.Series],
    stated: Mapping[str, pd.Series],
    text: Collection[str],
    decimal: str | None,
    missing: MissingCodes,
) -> dict[str, pd.Series]:
    """Give each column the one type that fits all of its cells, or leave it as text.

    Args:
        columns: the cells, as text.
        stated: for a workbook, the cells that it stores as numbers, with NaN for the others.
        text: the columns to leave as text.
        decimal: the decimal mark, if the user gave one.
        missing: the user's codes for a missing value.
    """
    columns = {
        name: missing.removed(cells.mask(cells.isin(MISSING))) for name, cells in columns.items()
    }
    stated = {name: values.where(columns[name].notna()) for name, values in stated.items()}
    # A cell that is stored as a number says nothing about the decimal mark in the cells of text. So
    # a neutral "0" stands in for it while those are parsed.
    spelled = columns | {name: columns[name].mask(stated[name].notna(), "0") for name in stated}
    numeric = {
        name: reading
        for name, cells in spelled.items()
        if name not in text and (reading := as_numbers(cells)) and decimal in (None, *reading.marks)
    }
    shown = {reading.marks[0] for reading in numeric.values() if len(reading.marks) == 1}
    known = {decimal} if decimal else shown

    def converted(name: str, cells: pd.Series) -> pd.Series:
        if name in numeric:
            return _with_stated(_convert(name, numeric[name], known), stated.get(name))
        return cells if name in text else other_type(cells)

    return {name: converted(name, cells) for name, cells in columns.items()}
