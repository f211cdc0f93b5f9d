"""`read_table`, through which every command reads a user's table.

The first bytes of a file decide which of three routes it takes:

- Parquet, Feather, Stata and SAS files state the types of their columns. They arrive as a `Stored`
  table, and need only tidying.
- Workbooks and untidy text files arrive as `Cells` of text. `layout` finds the header, and `values`
  infers the type of each column.
- Clean text files take a quicker route through Arrow, in `clean_text`, to the same result.
"""

import collections
import inspect
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, listing, unknown
from qcjax.tables.arrow_files import read_feather, read_parquet
from qcjax.tables.clean_text import read_clean
from qcjax.tables.decoding import decode, read_bytes
from qcjax.tables.frames import cell_text, label_codes
from qcjax.tables.idle_options import Idle, unmatched, unused, warn_if_idle
from qcjax.tables.layout import Cells, columns_of, plain_header, text_rows
from qcjax.tables.missing_codes import MissingCodes
from qcjax.tables.sas import SAS7BDAT, read_transport
from qcjax.tables.sheets import loosely
from qcjax.tables.stata import read_stata
from qcjax.tables.stored import Stored
from qcjax.tables.values import MISSING, typed
from qcjax.tables.workbooks import has_numbers_as_text, read_sheet

# The first cell of a row that sums the others.
_TOTAL = re.compile(r"(?i)(grand )?totals?:?")
# The first bytes of a zip archive, such as an xlsx file, and of the container that old and
# encrypted Excel files use.
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _binary_file(
    content: bytes,
    path: Path,
    missing: MissingCodes,
    encoding: str | None,
    sheet: str | None,
    needs: Collection[str],
) -> Stored | Cells | None:
    """The table in a file of any known binary format, or None if the file should be text."""
    if content.startswith(b"PAR1"):
        return read_parquet(content)
    if content.startswith(b"ARROW1\0"):
        return read_feather(content)
    if content.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
        return read_stata(content, path, missing, encoding)
    if content.startswith(b"HEADER RECORD"):
        return read_transport(content, path, encoding, sheet, needs)
    if content.startswith(SAS7BDAT):
        raise InputError(
            f"{path} is a .sas7bdat data set. Export it as SAS transport of version 5, or as CSV."
        )
    return read_sheet(content, path, sheet, needs) if content.startswith(_ZIP) else None


def _matching_columns(given: Collection[str], names: Collection[str]) -> set[str]:
    """The columns that the user's names refer to. A name with no exact match may differ in case."""
    loose = loosely(name for name in given if name not in names)
    return {name for name in names if name in given or loosely([name]) <= loose}


def _as_text(column: pd.Series) -> pd.Series:
    """A column of any type as text, with whole numbers written without a decimal point."""
    if column.dtype.kind == "f" and np.dtype(column.dtype.type).itemsize < 8:
        # Widened directly, single precision's 1.1 would print as 1.100000023841858. So fractions
        # are widened by way of their shortest decimal form.
        narrow = column.to_numpy(column.dtype.type, na_value=np.nan)
        column = pd.Series(
            np.where(narrow == np.rint(narrow), narrow, narrow.astype(str).astype(float))
        )
    return column.astype(object).map(cell_text, na_action="ignore").astype("str")


def _tidied(table: Stored, text: Collection[str], missing: MissingCodes) -> pd.DataFrame:
    """Finish a table whose file stated its types: clean its names and text, and apply the codes."""
    frame = table.frame
    storage = [table.storage.get(name) for name in frame.columns]
    frame.columns = _names([str(name).strip() for name in frame.columns])
    text = _matching_columns(text, list(frame.columns))
    for (name, column), own in zip(frame.items(), storage, strict=True):
        column = missing.removed(column, own)
        # A column of value labels is left as it is. It already reads as text, and the numbers
        # behind it may still be needed as times.
        if name in text and label_codes(column) is None:
            column = _as_text(column)
        if isinstance(column.dtype, pd.StringDtype):
            column = missing.removed(column.str.strip())
            column = column.mask(column.isin(MISSING))
        frame[name] = column
    return frame


def _without_codes(frame: pd.DataFrame, missing: MissingCodes) -> pd.DataFrame:
    """Apply the missing codes again, now by value: -99 also matches a cell that read "-99.0"."""
    for name, column in frame.items() if missing.given else ():
        frame[name] = missing.removed(column)
    return frame


def _names(names: list[str]) -> list[str]:
    """The columns' names in Unicode's composed form, with "column3" and so on for empty ones."""
    # Some systems store an accent apart from its letter, but users type the two as one.
    names = [unicodedata.normalize("NFC", name) or f"column{k}" for k, name in enumerate(names, 1)]
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names


def _from_cells(
    table: Cells, path: Path, text: Collection[str], decimal: str | None, missing: MissingCodes
) -> pd.DataFrame:
    """Turn cells of text into a typed frame, without any column that is unnamed and empty."""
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
    as_text = _matching_columns(text, labels)
    frame = pd.DataFrame(typed(columns, numbers, as_text, decimal, missing), copy=False)
    first = frame[labels[0]]
    # R and pandas write their row numbers as a first column with no name. They are dropped if they
    # just count the rows, and otherwise become the index.
    if not names[kept[0]] and first.dtype.kind == "i" and first.is_unique:
        consecutive = first.iloc[0] in (0, 1) and np.all(np.diff(first) == 1)
        frame = frame.drop(columns=labels[0])
        return frame if consecutive else frame.set_axis(first.to_numpy())
    return frame


def _if_clean(
    content: bytes,
    path: Path,
    separator: str | None,
    text: Collection[str],
    missing: MissingCodes,
) -> pd.DataFrame | None:
    """The table by the quick route through Arrow, or None if it needs the general reader."""
    if (found := plain_header(content, path, separator)) is None or _names(found[0]) != found[0]:
        return None
    frame = read_clean(content, *found, _matching_columns(text, found[0]), missing)
    return None if frame is None or _TOTAL.fullmatch(str(frame.iloc[-1, 0])) else frame


def read_quietly(path: str | os.PathLike[str], **options: Any) -> tuple[pd.DataFrame, Idle]:
    """Like `read_table`, but it returns the messages about unused options instead of warning.

    This is for callers that add options of their own, or give the same ones to several files.
    """
    path = Path(path)
    given = inspect.signature(read_table).bind(path, **options)
    given.apply_defaults()
    text, missing, needs = (
        list(map(str, [each] if np.isscalar(each) else each))
        for each in (given.arguments[name] for name in ("text", "missing", "needs"))
    )
    how = {name: given.arguments[name] for name in ("separator", "decimal", "encoding", "sheet")}
    separator, decimal, encoding, sheet = how.values()
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    content = read_bytes(path)
    codes = MissingCodes(missing)
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    try:
        table = _binary_file(content, path, codes, encoding, sheet, needs)
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path}: {error}. Save it again, or as CSV.") from None
    if isinstance(table, Stored):
        frame, kind, used = _tidied(table, text, codes), table.kind, table.used
    elif table is not None:
        frame = _without_codes(_from_cells(table, path, text, decimal, codes), codes)
        kind = "a workbook"
        used = ["sheet", "decimal"] if has_numbers_as_text(table) else ["sheet"]
    else:
        plain = encoding is None and decimal != ","
        if not plain or (frame := _if_clean(content, path, separator, text, codes)) is None:
            table = columns_of(text_rows(decode(content, path, encoding), path, separator), path)
            frame = _from_cells(table, path, text, decimal, codes)
        frame = _without_codes(frame, codes)
        kind, used = "a text file", ["separator", "decimal", "encoding"]
    idle = unused(path, kind, how, used)
    return frame, idle | unmatched(path, list(frame.columns), codes, text, needs)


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
    """Read a table from delimited text, xlsx, Parquet, Feather, Stata or SAS transport.

    The format, gzip compression, encoding, separator, header and decimal mark are all found from
    the file's content. Where the content is ambiguous, the error names the argument that settles
    it. An argument that has no effect on the file gives an `InputWarning`.

    Args:
        path: the file.
        text: columns to keep as text, such as IDs. Columns with leading zeros always are.
        missing: further codes for a missing value, such as `"-99"`. Empty cells, `NA` and its usual
            variants are always missing.
        separator: one character, `"tab"` or `"space"`.
        decimal: the decimal mark, `"."` or `","`.
        encoding: such as `"cp1250"`, for a text, Stata or SAS file.
        sheet: the sheet of a workbook, or the data set of a SAS file.
        needs: the columns that will be used. If just one sheet has them all, it is read.

    Returns:
        A pandas data frame with a row for each row of data. In a text file or a workbook, a column
        becomes numbers, booleans or dates if all its cells allow that, and otherwise stays text.

    Raises:
        InputError: if the file is damaged, is not a table, or could be read in more than one way.

    Examples:
        A file with a title, semicolons, decimal commas and its own code for a missing value:

        >>> import pathlib
        >>> import qcjax as qc
        >>> lines = ["Weights in 2020", "id;weight", "007;71,5", "008;-99", "009;64,25"]
        >>> _ = pathlib.Path("weights.csv").write_text("\\n".join(lines))
        >>> qc.read_table("weights.csv", missing=["-99"])
            id  weight
        0  007   71.50
        1  008     NaN
        2  009   64.25
    """
    options = {"separator": separator, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    frame, idle = read_quietly(path, text=text, missing=missing, needs=needs, **options)
    warn_if_idle(idle)
    return frame
