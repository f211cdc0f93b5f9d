"""Reading dates that are stored as text.

ISO 8601 is tried first, and then a list of common formats. If two formats fit every cell but give
different dates, as day-first and month-first can, that is an error.
"""

import pandas as pd

from qcjax.errors import InputError
from qcjax.tables.digits import with_plain_digits

ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = ["%Y/%m/%d", "%Y.%m.%d"]
_YEAR_LAST = [
    "%d.%m.",
    "%d/%m/",
    "%m/%d/",
    "%d-%m-",
    "%m-%d-",
    "%d-%b-",
    "%d%b",
    "%d %b ",
    "%d %B ",
]
_DAYS = [*_YEAR_FIRST, *(start + year for start in _YEAR_LAST for year in ("%Y", "%y"))]
_FORMATS = [
    day + clock
    for day in (*_DAYS, "%b %d, %Y", "%B %d, %Y")
    for clock in ("", " %H:%M", " %H:%M:%S")
]


def iso_dates(text: pd.Series) -> pd.Series:
    """Parse ISO 8601 text. Times with a zone are converted to UTC, and impossible dates are NaT."""
    return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)


def as_dates(column: pd.Series) -> pd.Series:
    """Convert a column with no missing value to dates, if it is text and every cell spells one."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.infer_dtype(column) != "string":
        return column
    column = with_plain_digits(column)
    if column.str.fullmatch(ISO).all() and (dates := iso_dates(column)).notna().all():
        return dates
    readings = [
        pd.to_datetime(column, format=form, errors="coerce")
        for form in _FORMATS
        if pd.notna(pd.to_datetime(column.iloc[0], format=form, errors="coerce"))
    ]
    readings = [dates for dates in readings if dates.notna().all()]
    for other in readings[1:]:
        if (differs := other != readings[0]).any():
            raise InputError(
                f"The dates in {column.name!r} are ambiguous: {column[differs].iloc[0]!r} may have "
                "the day or the month first. Write them as YYYY-MM-DD."
            )
    return readings[0] if readings else column
