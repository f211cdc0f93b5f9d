"""The one reader of users' tables."""

import collections
import io
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, listing, unknown
from qcjax.tables.decoding import decode, read_bytes
from qcjax.tables.layout import Row, columns_of, text_rows
from qcjax.tables.values import MISSING, typed

_TOTAL = re.compile(r"(?i)(grand )?totals?:?")


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _sheet_rows(content: bytes, path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    filled = [page.title for page in book.worksheets if page.max_row > 1] or book.sheetnames[:1]
    if sheet is None and len(filled) > 1:
        raise InputError(f"{path} has the sheets {listing(filled)}. Name one (--sheet).")
    if sheet not in (None, *book.sheetnames):
        raise unknown("sheet", sheet, book.sheetnames)
    rows = book[sheet or filled[0]].iter_rows(values_only=True)
    return enumerate((list(map(cell_text, row)) for row in rows), 1)


def _typed_file(content: bytes, path: Path) -> pd.DataFrame | None:
    """The formats that state their own types."""
    stream = io.BytesIO(content)
    if content.startswith(b"PAR1"):
        frame = pd.read_parquet(stream)
        return frame.reset_index(drop=not any(frame.index.names))
    if content.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
        return pd.read_stata(stream)
    if content.startswith(b"HEADER RECORD"):
        frame = pd.read_sas(stream, format="xport", encoding="cp1252")
        # pandas decodes this format's 0 as 16 ** -65.
        return frame.replace(16.0**-65, 0.0)
    return None


def _tidied(frame: pd.DataFrame, text: Collection[str], missing: Collection[str]) -> pd.DataFrame:
    frame.columns = _names([str(name).strip() for name in frame.columns])
    for name, column in frame.items():
        if name in text:
            frame[name] = column = column.map(cell_text, na_action="ignore").astype("str")
        if isinstance(column.dtype, pd.StringDtype):
            column = column.str.strip()
            frame[name] = column.mask(column.isin([*MISSING, *missing]))
        elif missing and column.dtype.kind in "iuf":
            frame[name] = column.mask(column.isin(pd.to_numeric(list(missing), errors="coerce")))
    return frame


def _names(names: list[str]) -> list[str]:
    # Some systems store an accent apart from its letter, but users type the two as one.
    names = [unicodedata.normalize("NFC", name) or f"column{k}" for k, name in enumerate(names, 1)]
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names


def _from_rows(rows: Iterator[Row], path: Path, *how: Any) -> pd.DataFrame:
    names, cells = columns_of(rows, path)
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
    frame = pd.DataFrame(typed(columns, *how), copy=False)
    first = frame[labels[0]]
    # R and pandas write their row numbers with no name above them.
    if not names[kept[0]] and first.dtype.kind == "i" and first.is_unique:
        counted = first.iloc[0] in (0, 1) and np.all(np.diff(first) == 1)
        frame = frame.drop(columns=labels[0])
        return frame if counted else frame.set_axis(first.to_numpy())
    return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Collection[str] = (),
    missing: Collection[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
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
        sheet: the sheet of a workbook.
    """
    path = Path(path)
    text, missing = (
        [given] if isinstance(given, str) else list(map(str, given)) for given in (text, missing)
    )
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    try:
        frame = _typed_file(content, path)
        rows = _sheet_rows(content, path, sheet) if content.startswith(b"PK\x03\x04") else None
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path}: {error}. Save it again, or as CSV.") from None
    if frame is not None:
        return _tidied(frame, text, missing)
    rows = rows or text_rows(decode(content, path, encoding), path, separator)
    return _from_rows(rows, path, text, decimal, missing)
