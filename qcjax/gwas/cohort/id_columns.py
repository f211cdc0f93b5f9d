"""Finding the column of sample IDs in a table that has none called IID."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.genotypes.sample_ids import id_role, id_text


def _shared(column: pd.Series, known: pd.Series) -> int:
    """How many of the known IDs a column holds."""
    if column.dtype.kind in "bMm" or (column.dtype.kind == "f" and (column % 1).any()):
        return 0
    return len(set(id_text(column.dropna().drop_duplicates())).intersection(known))


def _no_ids(table: pd.DataFrame, name: str, known: pd.Series) -> InputError:
    """The error for a table with no IDs. It names any column that seems to hold them."""
    # A column of ages or counts holds some numeric IDs by chance, but few of them.
    shared = {label: _shared(column, known) for label, column in table.items()}
    holders = [label for label, count in shared.items() if 2 * count > min(len(table), len(known))]
    remedy = (
        f"The genotypes' IDs seem to be in {listing(holders)}: name that column IID."
        if holders
        else "Begin its header with FID IID, #FID IID or IID, above IDs such as the genotypes' "
        f"{listing(known[:3])}."
    )
    return InputError(f"{name} has no column IID, only {listing(table.columns, 5)}. {remedy}")


def id_columns(
    table: pd.DataFrame, name: str, known: pd.Series, used: Collection[Any]
) -> dict[Any, str]:
    """A map from the table's own names for its ID columns to IID, and perhaps to FID.

    The column for IID must have a usual name for IDs, and no other column may hold the `known` IDs
    of the genotypes nearly as well. Columns that are `used` in the model are never taken for IDs.
    """
    free = table[[label for label in table.columns if label not in used]]
    roles: dict[Any, str | None] = {label: id_role(label) for label in free.columns}
    named = {label: _shared(free[label], known) for label in roles if roles[label] == "IID"}
    if not named:
        raise _no_ids(table, name, known)
    best = max(named, key=named.__getitem__)
    distinct = free[best].nunique()
    rivals = [
        label
        for label, column in free.items()
        if roles[label] != "FID"
        and (label in named or column.nunique() == distinct)
        and 2 * _shared(column, known) > named[best]
        and not id_text(column).equals(id_text(free[best]))
    ]
    if rivals:
        raise InputError(
            f"{name} has no column IID, and {listing([best, *rivals])} could each hold the "
            "genotypes' IDs. Name the right one IID."
        )
    families = [label for label, role in roles.items() if role == "FID"]
    return {best: "IID"} | ({families[0]: "FID"} if families and "FID" not in table else {})
