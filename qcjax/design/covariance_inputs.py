"""Gathers from a table what a covariance needs: covariates, nested levels and known matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import check_semidefinite
from qcjax.covariance.unstructured import VISIT
from qcjax.design.grouping import Grouping
from qcjax.errors import InputError
from qcjax.runtime.padding import Block
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import numbers

#: The most rows that a group may have if its Gamma must be held as a matrix.
LARGEST_DENSE = 2_000
#: The most distinct times for an unstructured Gamma, whose parameters grow as their square.
MOST_VISITS = 12


class Features(NamedTuple):
    """The values that a covariance reads from `slots.columns`, for a whole table."""

    by_row: dict[str, Float[np.ndarray, "rows"] | Int[np.ndarray, "rows"]]
    #: A matrix for each group, in the order of its slots.
    by_group: dict[str, list[Float[np.ndarray, "slots slots"]]]

    def padded(self, block: Block) -> dict[str, np.ndarray]:
        """The values for one block, as (slots, groups) or, if matrices, (slots, slots, groups)."""
        rows = block.rows
        columns = {name: values[rows] for name, values in self.by_row.items()}
        for name, matrices in self.by_group.items():
            columns[name] = stack = np.zeros((len(rows), *rows.shape))
            for lane, group in enumerate(block.groups):
                size = len(matrices[group])
                stack[:size, :size, lane] = matrices[group]
        return columns


def feature_columns(covariance: Covariance) -> list[str]:
    """The table's columns that the covariance reads: numeric ones, then nested factors."""
    return [*covariance.columns(), *covariance.nested_factors().values()]


def check_for_traits(covariance: Covariance, traits: int) -> Covariance:
    """Return the covariance if it can serve for several traits, and otherwise raise.

    Traits have no times, columns or group labels of their own for a covariance to read.
    """
    if covariance.is_sequential:
        raise InputError("The Markov form is for repeated measures. Give qc.fit a long table.")
    shapes = [np.shape(source) for source in covariance.known_matrices().values()]
    if feature_columns(covariance) or any(shape != (traits, traits) for shape in shapes):
        raise InputError(
            f"A covariance of {traits} traits takes the components 'intercept' and 'identity', "
            f"and matrices of {traits} by {traits}. Remove the others."
        )
    return covariance


def _nested_codes(column: pd.Series, grouping: Grouping) -> Int[np.ndarray, "rows"]:
    """Each row's level of a nested factor, numbered from 0 within its group."""
    levels, distinct = pd.factorize(column)
    rows = grouping.rows(np.arange(len(column)))
    group = np.repeat(np.arange(grouping.sizes.size), grouping.sizes)
    pair = np.unique(group * len(distinct) + levels[rows], return_inverse=True)[1]
    codes = np.empty(len(column), np.int32)
    codes[rows] = pair - np.minimum.reduceat(pair, grouping.starts)[group]
    return codes


def distinct_times(covariance: Covariance, grouping: Grouping) -> Float[np.ndarray, "times"] | None:
    """The table's distinct times, if the covariance has a matrix with a row for each."""
    sources = covariance.known_matrices().values()
    shared = covariance.has_row_per_time or any(isinstance(each, np.ndarray) for each in sources)
    return np.unique(grouping.time) if shared and grouping.time is not None else None


def over_visits(given: Covariance, labels: list[str], name: Any) -> Covariance:
    """`given` with a row for each of the times in `labels`, if their number is allowed."""
    if not 2 <= len(labels) <= MOST_VISITS:
        raise InputError(
            f"An unstructured matrix takes 2 to {MOST_VISITS} distinct times, and {name!r} has "
            f"{len(labels)}. Number the planned visits and give that as the time, or use 'ar1'."
        )
    return given.over_times(labels)


def _visits(
    grouping: Grouping, times: Float[np.ndarray, "times"], what: str
) -> Int[np.ndarray, "rows"]:
    """The index of each row's time among `times`. `what` names the matrix in an error."""
    assert grouping.time is not None
    if (strange := np.setdiff1d(grouping.time, times)).size:
        raise InputError(
            f"{what} has no row for the time {strange[0]:g}. Use the times of the fitted table."
        )
    return np.searchsorted(times, grouping.time)


def _shared(
    name: str,
    source: Float[np.ndarray, "size size"],
    grouping: Grouping,
    place: Int[np.ndarray, "rows"],
    needed: int,
    times: Float[np.ndarray, "times"] | None,
) -> list[Float[np.ndarray, "slots slots"]]:
    """Each group's submatrix of one matrix that all groups share.

    If the table has times, the matrix has a row for each distinct time. Otherwise it is indexed by
    `place`, a row's position in its group, and must have at least `needed` rows.
    """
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
    times: Float[np.ndarray, "times"] | None,
) -> list[Float[np.ndarray, "slots slots"]]:
    """Each group's matrix for the variance component `name`, in the order of its slots.

    The user's `source` is one matrix for all groups, a dict from groups to matrices, or a function
    of a group's rows. `kept` holds the positions in `table` of the rows in use.
    """
    if source is None:
        raise InputError(
            f"The matrices {name!r} came from a function, which a saved fit cannot hold. "
            "Give it again: qc.load(path, matrices={label: function})."
        )
    # A user's matrix includes the rows that were dropped, so positions must count those too.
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
    times: Float[np.ndarray, "times"] | None,
) -> Features:
    """All that the covariance needs from the table.

    `table` is the user's whole table. `frame` holds its complete rows, indexed by their positions.
    """
    by_row = {name: numbers(frame[name], "covariance's column") for name in covariance.columns()}
    by_group = {}
    _check_dense_size(covariance, grouping)
    if covariance.has_row_per_time and times is not None:
        by_row[VISIT] = _visits(grouping, times, "The unstructured matrix")
    for label, column in covariance.nested_factors().items():
        by_row[label] = _nested_codes(frame[column], grouping)
    for name, source in covariance.known_matrices().items():
        by_group[name] = _matrices(name, source, table, groups, frame.index, grouping, times)
    return Features(by_row, by_group)
