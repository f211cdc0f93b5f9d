"""Sorts the rows of a table into groups, and by time within each group."""

import datetime
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.covariance.autoregressive import whole_if_near
from qcjax.distribution.slots import Extent, spacing_of
from qcjax.errors import InputError, InputWarning
from qcjax.runtime.devices import Team
from qcjax.tables.dates import as_dates
from qcjax.tables.frames import cell_text, label_codes, numbers, row_name


class Grouping(NamedTuple):
    """Which rows form each group, and in what order.

    A row is numbered by its position in the table. Its "place" is its position once the rows are
    sorted by group and time.
    """

    labels: pd.Index
    sizes: Int[np.ndarray, "groups"]
    #: The row at each place, or None if the table is already sorted.
    order: Int[np.ndarray, "rows"] | None
    #: Each row's time, or None.
    time: Float[np.ndarray, "rows"] | None

    @property
    def starts(self) -> Int[np.ndarray, "groups"]:
        """The place at which each group begins."""
        return np.cumsum(self.sizes) - self.sizes

    def rows(self, places: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The rows at these places."""
        return places if self.order is None else self.order[places]

    def members(self) -> list[Int[np.ndarray, "slots"]]:
        """The rows of each group, in order of time."""
        return np.split(self.rows(np.arange(self.sizes.sum())), self.starts[1:])

    def neighbours(self) -> tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]]:
        """The earlier and the later row of each pair that is consecutive within a group."""
        later = np.delete(np.arange(self.sizes.sum()), self.starts)
        return self.rows(later - 1), self.rows(later)

    def gaps(self) -> Float[np.ndarray, "gaps"]:
        """The time from each place to the next, with NaN where a new group begins.

        If the table has no times, the result is a single 1.
        """
        if self.time is None:
            return np.ones(1)
        gaps = whole_if_near(np.diff(self.time if self.order is None else self.time[self.order]))
        gaps[self.starts[1:] - 1] = np.nan
        return gaps

    def extent(self) -> Extent:
        """The size of the largest group, and a summary of the gaps in time."""
        gaps = self.gaps()
        gaps = gaps[~np.isnan(gaps)]
        if not gaps.size or np.all(gaps == 1):
            return Extent(int(self.sizes.max()))
        whole = bool(np.all(gaps == np.rint(gaps)))
        # The sign of a correlation rho ** gap shows only if some gap is an odd whole number.
        alternates = whole and bool(np.any(gaps / 2 != np.rint(gaps / 2)))
        return Extent(
            int(self.sizes.max()),
            float(np.median(gaps)),
            alternates,
            whole,
            spacing=spacing_of(gaps),
        )


def _days(column: pd.Series) -> Float[np.ndarray, "rows"]:
    """Dates as days since 1970, or durations in days."""
    origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
    return ((column - origin.as_unit(column.dt.unit)) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def times(column: pd.Series) -> Float[np.ndarray, "rows"]:
    """Times as numbers: dates and durations in days, periods by count, ordered labels by rank."""
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        if dtype.ordered and dtype.categories.dtype.kind not in "iuf":
            return column.cat.codes.to_numpy(dtype=float)
        column = column.astype(dtype.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.astype("int64").to_numpy(dtype=float)
    if column.dtype == object and all(isinstance(value, datetime.time) for value in column):
        column = pd.to_timedelta(column.map("{:%H:%M:%S.%f}".format))
    column = as_dates(column)
    return _days(column) if column.dtype.kind in "Mm" else numbers(column, "time")


def _check_labels(labels: pd.Index, column: pd.Series) -> None:
    """Catch IDs that were split by mixed types, or merged by rounding, before they came here."""
    if labels.dtype == object and (twice := labels.map(cell_text).duplicated()).any():
        raise InputError(
            f"The groups {column.name!r} hold {cell_text(labels[twice][0])!r} both as text and as "
            "another type. If they are one group, convert the column with astype(str)."
        )
    if isinstance(dtype := column.dtype, np.dtype) and dtype.kind == "f":
        largest = np.abs(labels.to_numpy(dtype)).max()
        if np.spacing(largest) > 1:
            warnings.warn(
                f"The groups {column.name!r} are floats as large as {largest:.0f}, so rounding "
                "may have merged some. Read the IDs as text or as integers.",
                InputWarning,
                stacklevel=2,
            )


def _codes(
    column: pd.Series,
) -> tuple[Int[np.ndarray, "rows"] | None, pd.Index, Int[np.ndarray, "groups"]]:
    """Number the groups in the order of their labels, so that the rows' order does not matter.

    Returns:
        Each row's group number, or None if the IDs are integers and already sorted; the groups'
        labels; and their sizes.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        values = column.to_numpy()
        if np.all(values[1:] >= values[:-1]):
            edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
            return None, pd.Index(values[edges[:-1]], copy=False), edges[1:] - edges[:-1]
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    _check_labels(pd.Index(labels), column)
    return codes, pd.Index(labels), np.bincount(codes)


def numbered(column: pd.Series) -> tuple[Int[np.ndarray, "rows"], pd.Index]:
    """Each row's number among the column's sorted labels, and those labels."""
    codes, labels, sizes = _codes(column)
    return np.repeat(np.arange(sizes.size), sizes) if codes is None else codes, labels


def group_rows(groups: pd.Series, time: pd.Series | None, coded: bool = True) -> Grouping:
    """Sort the rows by group and time, and refuse a time that repeats within a group.

    Times with value labels are read as their numeric codes if `coded`, and otherwise by rank.
    """
    if coded and time is not None and (numbered := label_codes(time)) is not None:
        time = numbered
    codes, labels, sizes = _codes(groups)
    clock = None if time is None else times(time)
    order = None
    if clock is not None:
        codes = np.repeat(np.arange(sizes.size), sizes) if codes is None else codes
        step = np.diff(codes)
        if not np.all((step > 0) | ((step == 0) & (np.diff(clock) > 0))):
            order = np.lexsort((clock, codes))
    elif codes is not None and np.any(codes[1:] < codes[:-1]):
        order = np.argsort(codes, kind="stable")
    grouping = Grouping(labels, sizes, order, clock)
    if time is not None and order is not None and np.any(repeats := grouping.gaps() == 0):
        first, second = order[np.argmax(repeats) + np.arange(2)]
        raise InputError(
            f"The time {time.name!r} repeats the value {time.iloc[first]} in the group "
            f"{groups.name} = {str(groups.iloc[first])!r} ({row_name(time.index[first])} and "
            f"{row_name(time.index[second])}). Remove the duplicate, or give finer times or groups."
        )
    return grouping


def check_groups(grouping: Grouping, name: object, dependent: bool, team: Team) -> None:
    """Require two or more groups and, if the model is `dependent`, a group with several rows."""
    sizes = team.join(grouping.sizes)
    if sizes.size < 2:
        raise InputError(
            f"The column {name!r} gives a single group, {str(grouping.labels[0])!r}. The model "
            "needs several independent groups: give the column that identifies the subjects."
        )
    if dependent and sizes.max() < 2:
        raise InputError(
            f"Every group of {name!r} is a singleton, with only one row, so there is no "
            "dependence to estimate. Give the column that identifies the subjects, in a table "
            "with a row for each measurement, or use the covariance 'independent' with no "
            "random effect."
        )
