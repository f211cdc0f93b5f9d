"""Reading phenotype and covariate tables, in the layouts of plink2 and regenie."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.sample_ids import ID_SPELLINGS, IDS, id_role, id_text
from qcjax.tables.decoding import read_bytes
from qcjax.tables.frames import as_frame, select
from qcjax.tables.idle_options import Idle
from qcjax.tables.reader import read_quietly
from qcjax.tables.sheets import loosely


def _run_together(name: str, column: pd.Series) -> bool:
    """Whether a column is really several, which are separated by spaces.

    That happens when a file mixes tabs and spaces, and was split only at its tabs.
    """
    words = name.split()
    if len(words) < 2 or not isinstance(column.dtype, pd.StringDtype):
        return False
    cells = column.dropna().head(100).str.split()
    if not (cells.map(len) == len(words)).all():
        return False
    numbers = pd.to_numeric(cells.explode().replace("NA", "0"), errors="coerce")
    return any(word in ID_SPELLINGS for word in words) or bool(numbers.notna().all())


def check_header(path: Any) -> None:
    """Refuse a file whose first line is data, as GEMMA's and those of PLINK 1 are."""
    content = read_bytes(Path(path))[:100_000] if os.path.isfile(path) else b""
    lines = [*content.decode(errors="replace").splitlines()[:2], "", ""]
    first, second = (re.findall(r"[^\s,;]+", line) for line in lines[:2])
    numbers = pd.to_numeric(pd.Series(first, dtype=object).replace("NA", "0"), errors="coerce")
    if len(first) == len(second) and numbers.notna().any() and not any(map(id_role, first)):
        raise InputError(
            f"{path} has no header: its first line is {lines[0][:60]!r}. Put a name above each "
            "column, as in FID IID bmi. If it has no IDs because its rows follow the .fam file, "
            "paste the first two columns of that file in front."
        ) from None


def read_file(path: Any, reading: Mapping[str, Any], *ids: Any) -> tuple[pd.DataFrame, Idle]:
    """The table, and a message for each of the user's options that had no effect on it.

    The columns FID and IID, and any further `ids`, are read as text.
    """

    def split_at_any_space() -> tuple[pd.DataFrame, Idle] | None:
        """The table split at all white space, as plink2 does, if that gives a column of IDs."""
        if not reading.get("separator"):
            with contextlib.suppress(InputError):
                read = read_quietly(path, **{**options, "separator": "space"})
                return read if "IID" in map(id_role, read[0].columns) else None

    text = reading.get("text", ())
    text = [text] if isinstance(text, str) else text
    options: dict[str, Any] = {**reading, "text": [*ID_SPELLINGS, *ids, *text]}
    try:
        table, idle = read_quietly(path, **options)
    except InputError:
        if (read := split_at_any_space()) is None:
            check_header(path)
            raise
        table, idle = read
    if any(_run_together(str(name), column) for name, column in table.items()):
        table, idle = split_at_any_space() or (table, idle)
    if not len(table):
        raise InputError(f"{path} has no rows. Check what made it.")
    # The scan adds names of its own to these two options, and the file need not have them.
    idle = {name: line for name, line in idle.items() if name not in ("text", "needs")}
    if absent := [name for name in text if not loosely([name]) <= loosely(table.columns)]:
        idle["text"] = f"text={absent} had no effect: {path} has no such column."
    return table, idle


def id_table(given: Any) -> pd.DataFrame:
    """The table with its IDs as text, in columns called FID and IID.

    They may come from columns or index levels in any of PLINK's spellings, such as #IID. A table
    that has none is returned without them.
    """
    if not len(table := as_frame(given)):
        raise InputError("A table has no rows. Check what made it.")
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
    """The tables, with columns renamed to `wanted` names that they differ from only in case.

    A column is renamed only if no column has the exact name, and no other is as close.
    """
    wanted = list(wanted)
    present = {name for table in tables for name in table.columns}
    for name in dict.fromkeys(name for name in wanted if name not in present):
        alike = [other for other in present if str(other).casefold() == str(name).casefold()]
        if len(alike) == 1 and alike[0] not in (*wanted, *IDS):
            log(f"Read the column {alike[0]!r} as {name!r}.")
            tables = [table.rename(columns={alike[0]: name}) for table in tables]
    return tables
