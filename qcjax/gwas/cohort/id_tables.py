"""Phenotype and covariate tables, in the layouts of plink2 and regenie."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from qcjax.errors import InputError, InputWarning
from qcjax.genotypes.sample_ids import ID_SPELLINGS, IDS, id_text
from qcjax.tables.frames import as_frame, select
from qcjax.tables.reader import read_table


def _run_together(name: str, column: pd.Series) -> bool:
    """Whether this is several columns, with spaces between them in a file that also has tabs."""
    words = name.split()
    if len(words) < 2 or not isinstance(column.dtype, pd.StringDtype):
        return False
    cells = column.dropna().head(100).str.split()
    if not (cells.map(len) == len(words)).all():
        return False
    numbers = pd.to_numeric(cells.explode().replace("NA", "0"), errors="coerce")
    return any(word in ID_SPELLINGS for word in words) or bool(numbers.notna().all())


def _from_file(path: Any, reading: Mapping[str, Any]) -> pd.DataFrame:
    def split_at_any_space() -> pd.DataFrame | None:
        """As plink2 reads it."""
        if not reading.get("separator"):
            with contextlib.suppress(InputError):
                table = read_table(path, **{**options, "separator": "space"})
                return table if "IID" in table.rename(columns=ID_SPELLINGS) else None

    text = reading.get("text", ())
    text = [text] if isinstance(text, str) else text
    options: dict[str, Any] = {**reading, "text": [*ID_SPELLINGS, *text]}
    try:
        table = read_table(path, **options)
    except InputError:
        if (table := split_at_any_space()) is None:
            raise
    mixed = any(_run_together(str(name), column) for name, column in table.items())
    return again if mixed and (again := split_at_any_space()) is not None else table


def changes_reading(path: Any, reading: Mapping[str, Any], option: str) -> bool:
    """Whether the file would be read otherwise, or with a complaint, without one option."""
    if not os.path.isfile(path):
        # A pipe cannot be read again to find out.
        return True
    without = {name: value for name, value in reading.items() if name != option}
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", InputWarning)
        try:
            table, before = _from_file(path, reading), len(complaints)
            same = table.equals(_from_file(path, without))
        except InputError:
            return True
    return not same or len(complaints) > 2 * before


def id_table(given: Any, reading: Mapping[str, Any]) -> pd.DataFrame:
    """A table or a file, with its IDs as text under the names FID and IID."""
    from_file = isinstance(given, str | os.PathLike)
    table = _from_file(given, reading) if from_file else as_frame(given)
    if not len(table):
        raise InputError(f"{given if from_file else 'A table'} has no rows. Check what made it.")
    table = table.rename(columns=ID_SPELLINGS)
    for level, name in enumerate(table.index.names):
        if name in ID_SPELLINGS and ID_SPELLINGS[name] not in table:
            table[ID_SPELLINGS[name]] = table.index.get_level_values(level)
    table = table.reset_index(drop=True)
    for name, column in select(table, [name for name in IDS if name in table]).items():
        table[name] = id_text(column)
    return table


def with_names(
    tables: list[pd.DataFrame], wanted: Iterable[Any], log: Callable[[str], None]
) -> list[pd.DataFrame]:
    """Give a wanted name to the one column that differs from it only in letter case."""
    wanted = list(wanted)
    present = {name for table in tables for name in table.columns}
    for name in dict.fromkeys(name for name in wanted if name not in present):
        alike = [other for other in present if str(other).casefold() == str(name).casefold()]
        if len(alike) == 1 and alike[0] not in (*wanted, *IDS):
            log(f"Read the column {alike[0]!r} as {name!r}.")
            tables = [table.rename(columns={alike[0]: name}) for table in tables]
    return tables
