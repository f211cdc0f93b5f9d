"""Which rows form each group, and in what order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qcjax.covariance.base import Extent
from qcjax.errors import InputError
from qcjax.tables.frames import numbers, row_name


class Grouping(NamedTuple):
    labels: pd.Index
    sizes: np.ndarray
    #: The rows, group after group and by time within each; None if they lie that way already.
    order: np.ndarray | None
    #: Each row's time, or None.
    time: np.ndarray | None

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def rows(self, places: np.ndarray) -> np.ndarray:
        """The rows at these places in `order`."""
        return places if self.order is None else self.order[places]

    def members(self) -> list[np.ndarray]:
        return np.split(self.rows(np.arange(self.sizes.sum())), self.starts[1:])

    def gaps(self) -> np.ndarray:
        """The step in time from each place to the next; NaN from one group to the next."""
        if self.time is None:
            return np.ones(1)
        gaps = np.diff(self.time if self.order is None else self.time[self.order])
        gaps[self.starts[1:] - 1] = np.nan
        return gaps

    def extent(self) -> Extent:
        gaps = self.gaps()
        gaps = gaps[~np.isnan(gaps)]
        if not gaps.size or np.all(gaps == 1):
            return Extent(int(self.sizes.max()))
        alternates = np.all(gaps == np.rint(gaps)) and np.any(gaps / 2 != np.rint(gaps / 2))
        return Extent(int(self.sizes.max()), float(np.median(gaps)), bool(alternates))


def times(column: pd.Series) -> np.ndarray:
    """Times as numbers: dates and durations in days, and ordered categories by rank."""
    if column.dtype.kind in "Mm":
        origin = column.min() if column.dtype.kind == "M" else pd.Timedelta(0)
        return ((column - origin) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    dtype = column.dtype
    if (
        isinstance(dtype, pd.CategoricalDtype)
        and dtype.ordered
        and dtype.categories.dtype.kind not in "iuf"
    ):
        return column.cat.codes.to_numpy(dtype=float)
    return numbers(column, "time")


def _codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the groups in the order of their labels, which shuffling the rows cannot change."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        values = column.to_numpy()
        if np.all(values[1:] >= values[:-1]):
            new = np.concatenate([[True], values[1:] != values[:-1]])
            return np.cumsum(new) - 1, pd.Index(values[new])
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    return codes, pd.Index(labels)


def group_rows(groups: pd.Series, time: pd.Series | None) -> Grouping:
    codes, labels = _codes(groups)
    clock = None if time is None else times(time)
    step = np.diff(codes)
    if clock is None:
        order = None if np.all(step >= 0) else np.argsort(codes, kind="stable")
    elif np.all((step > 0) | ((step == 0) & (np.diff(clock) > 0))):
        order = None
    else:
        order = np.lexsort((clock, codes))
    grouping = Grouping(labels, np.bincount(codes), order, clock)
    if time is not None and order is not None and np.any(repeats := grouping.gaps() == 0):
        first, second = order[np.argmax(repeats) + np.arange(2)]
        raise InputError(
            f"The time {time.name!r} repeats the value {time.iloc[first]} in the group "
            f"{groups.name} = {str(groups.iloc[first])!r} ({row_name(time.index[first])} and "
            f"{row_name(time.index[second])}). Remove the duplicate, or give finer times or groups."
        )
    return grouping


def check_groups(grouping: Grouping, name: object, dependent: bool) -> None:
    if grouping.sizes.size < 2:
        raise InputError(
            f"The column {name!r} gives a single group, {str(grouping.labels[0])!r}. The model "
            "needs several independent groups: give the column that identifies the subjects."
        )
    if dependent and grouping.sizes.max() < 2:
        raise InputError(
            f"Every group of {name!r} is a singleton, with only one row, so there is no "
            "dependence to estimate. Give the column that identifies the subjects, in a table "
            "with a row for each measurement, or use the covariance 'independent'."
        )
