"""The one reader of users' tables."""

import collections
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, listing, unknown
from qcjax.tables.clean_text import arrow_file, read_clean
from qcjax.tables.decoding import decode, read_bytes
from qcjax.tables.frames import EXACT_BELOW, cell_text, from_arrow, label_codes
from qcjax.tables.layout import Cells, columns_of, plain_header, text_rows
from qcjax.tables.sas import read_sas
from qcjax.tables.stata import read_stata
from qcjax.tables.values import MISSING, typed
from qcjax.tables.workbooks import read_sheet

_TOTAL = re.compile(r"(?i)(grand )?totals?:?")


def _read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    frame = pd.read_parquet(arrow_file(content))
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in frame.items():
        # Integers that lack values come as floats, which would merge long IDs.
        if column.dtype == np.float64 and column.abs().max() >= EXACT_BELOW:
            stored = parquet.read_table(arrow_file(content), columns=[str(name)])
            frame[name] = from_arrow(stored.column(0)) if stored.num_columns else column
    return frame


def _binary_file(
    content: bytes,
    path: Path,
    missing: Collection[str],
    encoding: str | None,
    sheet: str | None,
    needs: Collection[str],
) -> pd.DataFrame | Cells | None:
    if content.startswith(b"PAR1"):
        return _read_parquet(content)
    if content.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
        return read_stata(content, path, missing)
    if content.startswith(b"HEADER RECORD"):
        return read_sas(content, path, encoding, sheet, needs)
    return read_sheet(content, path, sheet, needs) if content.startswith(b"PK\x03\x04") else None


def _meant(given: Collection[str], names: Collection[str]) -> set[str]:
    """The columns that were named, if need be in another letter case."""
    loose = {name.casefold() for name in given if name not in names}
    return {name for name in names if name in given or name.casefold() in loose}


def _tidied(frame: pd.DataFrame, text: Collection[str], missing: Collection[str]) -> pd.DataFrame:
    frame.columns = _names([str(name).strip() for name in frame.columns])
    text = _meant(text, list(frame.columns))
    for name, column in frame.items():
        # Value labels are text already, and may still need their codes as times.
        if name in text and label_codes(column) is None:
            column = column.astype(object).map(cell_text, na_action="ignore").astype("str")
        if isinstance(column.dtype, pd.StringDtype):
            column = column.str.strip()
            frame[name] = column.mask(column.isin([*MISSING, *missing]))
        elif missing and isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.mask(column.isin(missing))
    return _without_codes(frame, missing)


def _without_codes(frame: pd.DataFrame, missing: Collection[str]) -> pd.DataFrame:
    """Among numbers a code goes by its value, since a file may spell -99 as -99.0."""
    codes = pd.Series(pd.to_numeric(list(missing), errors="coerce")).dropna() if missing else []
    for name, column in frame.items() if len(codes) else ():
        if column.dtype.kind in "iuf" and (absent := column.isin(codes)).any():
            long = column.dtype.kind != "f" and column.astype(float).abs().max() >= EXACT_BELOW
            frame[name] = (column.convert_dtypes() if long else column).mask(absent)
    return frame


def _names(names: list[str]) -> list[str]:
    # Some systems store an accent apart from its letter, but users type the two as one.
    names = [unicodedata.normalize("NFC", name) or f"column{k}" for k, name in enumerate(names, 1)]
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names


def _from_cells(table: Cells, path: Path, text: Collection[str], *how: Any) -> pd.DataFrame:
    names, cells, stated = table
    last = cells[0].iloc[-1] if len(cells[0]) > 1 else ""
    if _TOTAL.fullmatch(last) and (cells[0] == last).sum() == 1:
        raise InputError(
            f"The last row of {path} begins {last!r}, so it looks like a sum of the others. "
            "Remove it, or if it is data, rename it."
        )
    kept = [k for k, name in enumerate(names) if name or (cells[k] != "").any()]
    labels = _names([names[k] for k in kept])
    columns = {
        label: cells[k].str.normalize("NFC") if not cells[k].str.isascii().all() else cells[k]
        for label, k in zip(labels, kept, strict=True)
    }
    numbers = {label: stated[k] for label, k in zip(labels, kept, strict=True)} if stated else {}
    frame = pd.DataFrame(typed(columns, numbers, _meant(text, labels), *how), copy=False)
    first = frame[labels[0]]
    # R and pandas write their row numbers with no name above them.
    if not names[kept[0]] and first.dtype.kind == "i" and first.is_unique:
        counted = first.iloc[0] in (0, 1) and np.all(np.diff(first) == 1)
        frame = frame.drop(columns=labels[0])
        return frame if counted else frame.set_axis(first.to_numpy())
    return frame


def _if_clean(
    content: bytes,
    path: Path,
    separator: str | None,
    text: Collection[str],
    missing: Collection[str],
) -> pd.DataFrame | None:
    if (found := plain_header(content, path, separator)) is None or _names(found[0]) != found[0]:
        return None
    frame = read_clean(content, *found, _meant(text, found[0]), missing)
    return None if frame is None or _TOTAL.fullmatch(str(frame.iloc[-1, 0])) else frame


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Collection[str] = (),
    missing: Collection[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    needs: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table as people save it: delimited text, xlsx, Parquet, Stata or SAS transport.

    The format, gzip, encoding, separator, header and decimal mark are found from the content.
    Where that is ambiguous, the error names the argument that settles it.

    Args:
        text: columns to keep as text, such as IDs. Those with leading zeros always are.
        missing: further spellings of a missing value, such as `"-99"`.
        separator: one character, `"tab"` or `"space"`.
        decimal: `"."` or `","`.
        encoding: such as `"cp1250"`.
        sheet: the sheet of a workbook, or the data set of a SAS file.
        needs: the columns that will be used. If just one sheet has them all, it is read.
    """
    path = Path(path)
    text, missing, needs = (
        [given] if isinstance(given, str) else list(map(str, given))
        for given in (text, missing, needs)
    )
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    try:
        table = _binary_file(content, path, missing, encoding, sheet, needs)
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path}: {error}. Save it again, or as CSV.") from None
    if isinstance(table, pd.DataFrame):
        return _tidied(table, text, missing)
    plain = table is None and encoding is None and decimal != ","
    if plain and (frame := _if_clean(content, path, separator, text, missing)) is not None:
        return _without_codes(frame, missing)
    table = table or columns_of(text_rows(decode(content, path, encoding), path, separator), path)
    return _without_codes(_from_cells(table, path, text, decimal, missing), missing)
