"""A short cut through Arrow for a clean text file. On any doubt, the careful reader takes over."""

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


def arrow_file(content: bytes) -> Any:
    """A copy that Arrow owns. Its threads can hang at exit if they must free Python's memory."""
    copy = pa.allocate_buffer(len(content))
    memoryview(copy).cast("B")[:] = content
    return pa.BufferReader(copy)


def _could_be_codes(chunk: Any) -> bool:
    """Whether a cell begins like 007, 0x1 or +1, which Arrow and the careful reader read apart."""
    offsets = np.frombuffer(chunk.buffers()[1], np.int32)[chunk.offset :][: len(chunk) + 1]
    data = np.frombuffer(chunk.buffers()[2] or b"", np.uint8)
    starts = offsets[:-1][np.diff(offsets) > 1]
    first, second = data[starts], data[starts + 1]
    return bool(np.any((first == ord("+")) | ((first == ord("0")) & (second != ord(".")))))


def _numbers(column: Any) -> np.ndarray | None:
    """None unless the column is plainly numbers."""
    for kind in (pa.int64(), pa.float64())[bool(column.null_count) :]:
        try:
            column.slice(0, 50).cast(kind)
            values = column.cast(kind).to_numpy()
        except pa.ArrowInvalid:
            continue
        long = not (np.nanmin(values, initial=0) > -1e15 and np.nanmax(values, initial=0) < 1e15)
        strange = np.isnan(values).sum() > column.null_count
        return (
            None if long or strange or any(map(_could_be_codes, column.chunks)) else values.copy()
        )
    return None


def _text(column: Any, kept: bool) -> pd.Series | None:
    """None if it needs tidying, or might be numbers in another spelling."""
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
    """`names` are those in the first line, and `text` the columns to keep as text."""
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
    # A row with nothing in it may be one that the careful reader skips.
    empty = all(column.null_count for column in table.columns) and frame.isna().all(axis=1).any()
    return None if empty else frame
