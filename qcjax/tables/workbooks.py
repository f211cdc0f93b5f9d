"""Reading a sheet of an xlsx workbook.

Its cells are turned into text, so that the header and the types are found as for a text file.
Formulas are never computed: their stored results are read.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, InputWarning
from qcjax.tables.digits import with_plain_digits
from qcjax.tables.frames import cell_text
from qcjax.tables.layout import Cells, columns_of
from qcjax.tables.sheets import choose_sheet, loosely

# Patterns in the workbook's XML: a formula, a formula with no value after it, and the request to
# recalculate on opening.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NO_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)\s*</c>")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def _uncomputed(content: bytes, page: Any) -> set[str]:
    """The addresses of formulas whose results the file lacks, as when a program wrote it."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if re.match(r"xl/work.*\.xml$", name)]
        xml = b"".join(map(archive.read, names))
    if not _FORMULA.search(xml):
        return set()
    written = openpyxl.load_workbook(io.BytesIO(content))[page.title]
    results = [page[c.coordinate] for row in written.iter_rows() for c in row if c.data_type == "f"]
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them on opening.
    if _RECALCULATE.search(xml) and not any(cell.value for cell in results):
        return {cell.coordinate for cell in results}
    # A formula may rightly give empty text, but openpyxl returns None for that as for no result.
    # Such a cell counts as uncomputed only if the XML has some formula with no value at all.
    bare = bool(_NO_RESULT.search(xml))
    return {c.coordinate for c in results if c.value is None and (bare or c.data_type != "str")}


def _stated_number(value: Any) -> float:
    """A cell's value if the workbook stores it as a number, and otherwise NaN."""
    # A number of 16 digits or more is taken for an ID, and stays text.
    is_number = type(value) in (int, float) and len(cell_text(value).partition(".")[0]) < 16
    return value if is_number else np.nan


def _header(page: Any, path: Path) -> list[str]:
    """The names of a sheet's columns; none if it holds no table."""
    rows = page.iter_rows(max_row=min(page.max_row, 300), values_only=True)
    try:
        return columns_of(enumerate((list(map(cell_text, row)) for row in rows), 1), path).names
    except InputError:
        return []


def has_numbers_as_text(sheet: Cells) -> bool:
    """Whether some cell that is stored as text has a decimal mark or a thousands separator."""
    return any(
        with_plain_digits(cells[numbers.isna()])
        .str.fullmatch("[0-9 '+-]*[.,][0-9][0-9.,eE+-]*")
        .any()
        for cells, numbers in zip(sheet.columns, sheet.stated or (), strict=True)
    )


def read_sheet(content: bytes, path: Path, sheet: str | None, needs: Collection[str]) -> Cells:
    """The cells of the chosen sheet.

    A column with an uncomputed formula is an error if it may be needed. Otherwise it is left out,
    with a warning.
    """
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    filled = [page.title for page in book.worksheets if page.max_row > 1] or book.sheetnames[:1]
    titles = filled if sheet is None else book.sheetnames
    page = book[choose_sheet(path, titles, lambda title: _header(book[title], path), sheet, needs)]
    lacking = _uncomputed(content, page)

    def text(cell: Any) -> str:
        # An uncomputed formula gets some text, so that its row is not skipped as blank.
        return (
            f"={cell.coordinate}"
            if lacking and cell.coordinate in lacking
            else cell_text(cell.value)
        )

    rows = [(row, list(map(text, row))) for row in page.iter_rows()]
    rows = [(row, cells) for row, cells in rows if "".join(cells).strip()]
    names, columns, _ = columns_of(((row[0].row or 0, cells) for row, cells in rows), path)
    header, *body = (row for row, _ in rows[-len(columns[0]) - 1 :])
    kept = []
    for k, name in enumerate(names):
        places = (row[k].coordinate for row in (header, *body)) if lacking else ()
        if (place := next((place for place in places if place in lacking), None)) is None:
            kept.append(k)
            continue
        problem = (
            f"The column {name!r} of {path} has a formula with no stored value in cell {place}"
        )
        remedy = "Open the workbook in a spreadsheet program, recalculate it and save it."
        if not loosely(needs) & loosely(names) or loosely([name]) <= loosely(needs):
            raise InputError(f"{problem}. {remedy}")
        warnings.warn(f"{problem}, so it was left out. {remedy}", InputWarning, stacklevel=4)
    stated = [pd.Series([_stated_number(row[k].value) for row in body], dtype=float) for k in kept]
    return Cells([names[k] for k in kept], [columns[k] for k in kept], stated)
