"""A quick way to read a clean text file, with Arrow's CSV parser.

It must give the same table as the general reader in `layout` and `values`. So wherever the two
might differ, the functions here return None, and the general reader takes over.
"""

import unicodedata
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from qcjax.tables.missing_codes import MissingCodes
from qcjax.tables.values import MISSING, as_numbers, other_type

_compute: Any = pyarrow.compute
# Below this many bytes, starting threads costs more than they save.
_WORTH_THREADS = 2**20
# Numbers this large have 16 digits or more, and the general reader keeps them as text, for IDs.
_TOO_LONG = 1e15


def arrow_file(content: bytes) -> Any:
    """The bytes as a file for Arrow to read, copied into memory that Arrow owns.

    Without the copy, Arrow's threads can hang at exit when they try to free Python's memory.
    """
    copy = pa.allocate_buffer(len(content))
    memoryview(copy).cast("B")[:] = content
    return pa.BufferReader(copy)


def _could_be_codes(chunk: Any) -> bool:
    """Whether any cell begins like 007, 0x1 or +1, which the two readers would treat differently.

    It looks at the first two bytes of each cell directly in Arrow's buffers.
    """
    offsets = np.frombuffer(chunk.buffers()[1], np.int32)[chunk.offset :][: len(chunk) + 1]
    data = np.frombuffer(chunk.buffers()[2] or b"", np.uint8)
    starts = offsets[:-1][np.diff(offsets) > 1]
    first, second = data[starts], data[starts + 1]
    return bool(np.any((first == ord("+")) | ((first == ord("0")) & (second != ord(".")))))


def _numbers(column: Any) -> np.ndarray | None:
    """A column of text as integers or floats, or None unless it is plainly numbers."""
    kinds = [pa.float64()] if column.null_count else [pa.int64(), pa.float64()]
    for kind in kinds:
        try:
            # A trial on the first cells fails quickly for most columns that are not numbers.
            column.slice(0, 50).cast(kind)
            values = column.cast(kind).to_numpy()
        except pa.ArrowInvalid:
            continue
        lowest, highest = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
        too_long = not (lowest > -_TOO_LONG and highest < _TOO_LONG)
        spells_nan = np.isnan(values).sum() > column.null_count
        if too_long or spells_nan or any(map(_could_be_codes, column.chunks)):
            return None
        return values.copy()
    return None


def _text(column: Any, kept: bool) -> pd.Series | None:
    """A column that is not plainly numbers, as text, booleans or dates; only as text if `kept`.

    None if a cell needs tidying, or if the column may be numbers in a spelling that Arrow does not
    know, such as with decimal commas.
    """
    distinct = _compute.unique(column)
    odd = _compute.match_substring_regex(distinct, r"^\s|\s$|[\x00-\x1f\"]|[^\x00-\x7f]")
    for cell in distinct.filter(odd).to_pylist():
        if (
            cell != unicodedata.normalize("NFC", cell.strip())
            or not cell.isprintable()
            or '"' in cell
        ):
            return None
    cells = pd.Series(column.to_pandas(), dtype="str")
    if kept:
        return cells
    return None if as_numbers(pd.Series(distinct.to_pandas(), dtype="str")) else other_type(cells)


def read_clean(
    content: bytes,
    names: list[str],
    separator: str,
    text: Collection[str],
    missing: MissingCodes,
) -> pd.DataFrame | None:
    """The table, or None if the general reader is needed.

    `names` are those in the first line, and `text` are the columns to keep as text.
    """
    threaded = len(content) >= _WORTH_THREADS
    try:
        table = pyarrow.csv.read_csv(
            arrow_file(content),
            read_options=pyarrow.csv.ReadOptions(use_threads=threaded),
            parse_options=pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=b'"' in content
            ),
            convert_options=pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=MISSING,
                strings_can_be_null=True,
            ),
        )
    except (pa.ArrowException, ValueError):
        return None
    if table.column_names != names or len(table) < 2:
        return None

    for place, name in enumerate(names) if missing.given else ():
        coded = _compute.is_in(table[name], pa.array(missing.given))
        if _compute.any(coded).as_py():
            missing.found = True
            table = table.set_column(place, name, _compute.if_else(coded, None, table[name]))

    def typed(name: str) -> Any:
        found = None if name in text else _numbers(table[name])
        return _text(table[name], name in text) if found is None else found

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        columns = dict(zip(names, (pool.map if threaded else map)(typed, names), strict=True))
    if any(column is None for column in columns.values()):
        return None
    frame = pd.DataFrame(columns, copy=False)
    # The general reader skips blank rows. Here a blank row cannot be told from a row of "NA".
    empty = all(column.null_count for column in table.columns) and frame.isna().all(axis=1).any()
    return None if empty else frame
