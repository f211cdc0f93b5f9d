"""What a covariance needs to know of each row: covariates, nested levels, users' matrices."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import Known, check_semidefinite
from qcjax.covariance.unstructured import VISIT
from qcjax.design.grouping import Grouping
from qcjax.errors import InputError
from qcjax.runtime.padding import Block
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import numbers

LARGEST_DENSE, MOST_VISITS = 2_000, 12


class Features(NamedTuple):
    by_row: dict[str, np.ndarray]
    #: A matrix for each group, in the order of its slots.
    by_group: dict[str, list[np.ndarray]]

    def padded(self, block: Block) -> dict[str, np.ndarray]:
        rows = block.rows
        columns = {name: values[rows] for name, values in self.by_row.items()}
        for name, matrices in self.by_group.items():
            columns[name] = stack = np.zeros((len(rows), *rows.shape))
            for lane, group in enumerate(block.groups):
                size = len(matrices[group])
                stack[:size, :size, lane] = matrices[group]
        return columns


def feature_columns(covariance: Covariance) -> list[str]:
    return [*covariance.columns(), *covariance.nested_factors().values()]


def has_matrices(covariance: Covariance) -> bool:
    return bool(covariance.known_matrices())


def with_sources(covariance: Covariance, source: Callable[[Known], Any]) -> Covariance:
    """The covariance with other sources for users' matrices: none, once those are `Features`."""
    return covariance.with_known_matrices(lambda label, old: source(Known(label, old)))


def check_for_traits(covariance: Covariance, traits: int) -> Covariance:
    """Traits have no columns or groups of their own for a covariance to read."""
    if covariance.is_sequential:
        raise InputError("The Markov form is for repeated measures. Give qc.fit a long table.")
    shapes = [np.shape(source) for source in covariance.known_matrices().values()]
    if feature_columns(covariance) or any(shape != (traits, traits) for shape in shapes):
        raise InputError(
            f"A covariance of {traits} traits takes the components 'intercept' and 'identity', "
            f"and matrices of {traits} by {traits}. Remove the others."
        )
    return covariance


def _nested_codes(column: pd.Series, grouping: Grouping) -> np.ndarray:
    """Number the levels from 0 within each group."""
    levels, distinct = pd.factorize(column)
    rows = grouping.rows(np.arange(len(column)))
    group = np.repeat(np.arange(grouping.sizes.size), grouping.sizes)
    pair = np.unique(group * len(distinct) + levels[rows], return_inverse=True)[1]
    codes = np.empty(len(column), np.int32)
    codes[rows] = pair - np.minimum.reduceat(pair, grouping.starts)[group]
    return codes


def distinct_times(covariance: Covariance, grouping: Grouping) -> np.ndarray | None:
    """The times that the rows of a matrix for all groups stand for."""
    sources = covariance.known_matrices().values()
    shared = covariance.has_row_per_time or any(isinstance(each, np.ndarray) for each in sources)
    return np.unique(grouping.time) if shared and grouping.time is not None else None


def over_visits(given: Covariance, labels: list[str], name: Any) -> Covariance:
    """A Gamma with a row for each time, at the rank that was `given`, if that is not full."""
    if not 2 <= len(labels) <= MOST_VISITS:
        raise InputError(
            f"An unstructured Gamma takes 2 to {MOST_VISITS} distinct times, and {name!r} has "
            f"{len(labels)}. Number the planned visits and give that as the time, or use 'ar1'."
        )
    return given.over_times(labels)


def _visits(grouping: Grouping, times: np.ndarray, what: str) -> np.ndarray:
    assert grouping.time is not None
    if (strange := np.setdiff1d(grouping.time, times)).size:
        raise InputError(
            f"{what} has no row for the time {strange[0]:g}. Use the times of the fitted table."
        )
    return np.searchsorted(times, grouping.time)


def _shared(
    name: str,
    source: np.ndarray,
    grouping: Grouping,
    place: np.ndarray,
    needed: int,
    times: np.ndarray | None,
) -> list[np.ndarray]:
    """Each group's part of one matrix: by the rank of its times, or else by position."""
    size, unit = len(source), "rows in the largest group"
    if grouping.time is not None and times is not None:
        place = _visits(grouping, times, f"The matrix {name!r}")
        needed, unit = len(times), "distinct times"
    if source.ndim != 2 or size < needed or (grouping.time is not None and size > needed):
        raise InputError(
            f"The matrix {name!r} has shape {source.shape}, but there are {needed} "
            f"{unit}. Give it a row and a column for each, or give a dict from groups to matrices."
        )
    return [source[np.ix_(place[rows], place[rows])] for rows in grouping.members()]


def _matrices(
    name: str,
    source: Any,
    table: pd.DataFrame,
    groups: str,
    kept: pd.Index,
    grouping: Grouping,
    times: np.ndarray | None,
) -> list[np.ndarray]:
    if source is None:
        raise InputError(
            f"The matrices {name!r} came from a function, which a saved fit cannot hold. "
            "Give it again: qc.load(path, matrices={label: function})."
        )
    # Positions count the rows that were dropped, which a user's matrix still includes.
    ids = typed_columns(table, [groups], [groups])[groups]
    grouped = ids.groupby(ids.array, observed=True, sort=False)
    place = grouped.cumcount().to_numpy()[kept].astype(int)
    totals = grouped.transform("size").to_numpy()[kept].astype(int)
    if not (callable(source) or isinstance(source, Mapping)):
        return _shared(name, source, grouping, place, int(totals.max()), times)
    matrices = []
    for label, rows in zip(grouping.labels, grouping.members(), strict=True):
        what = f"The matrix {name!r} of the group {str(label)!r}"
        if callable(source):
            given = source(table.iloc[kept[rows]])
            size, chosen = len(rows), np.arange(len(rows))
        elif label in source:
            given = source[label]
            size, chosen = totals[rows[0]], place[rows]
        else:
            raise InputError(f"{what} is missing from the dict. Add the key {label!r}.")
        matrix = check_semidefinite(given, what)
        if matrix.shape != (size, size):
            raise InputError(
                f"{what} has shape {matrix.shape}, but the group has {size} rows. "
                "Give a row and a column for each."
            )
        matrices.append(matrix[np.ix_(chosen, chosen)])
    return matrices


def _check_dense_size(covariance: Covariance, grouping: Grouping) -> None:
    if covariance.is_dense() and (size := grouping.sizes.max()) > LARGEST_DENSE:
        raise InputError(
            f"The group {str(grouping.labels[int(grouping.sizes.argmax())])!r} has {size} rows, "
            f"and the limit for a dense Gamma is {LARGEST_DENSE}. Check `groups`, or use a "
            "built-in covariance, which has no limit."
        )


def gather_features(
    covariance: Covariance,
    table: pd.DataFrame,
    frame: pd.DataFrame,
    groups: Any,
    grouping: Grouping,
    times: np.ndarray | None,
) -> Features:
    """`table` is the user's whole table and `frame` its complete rows, indexed by position."""
    by_row = {name: numbers(frame[name], "covariance's column") for name in covariance.columns()}
    by_group = {}
    _check_dense_size(covariance, grouping)
    if covariance.has_row_per_time and times is not None:
        by_row[VISIT] = _visits(grouping, times, "The unstructured Gamma")
    for label, column in covariance.nested_factors().items():
        by_row[label] = _nested_codes(frame[column], grouping)
    for name, source in covariance.known_matrices().items():
        by_group[name] = _matrices(name, source, table, groups, frame.index, grouping, times)
    return Features(by_row, by_group)
