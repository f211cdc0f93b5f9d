"""Reading Parquet and Feather files, through Arrow."""

from typing import Any

import numpy as np

from qcjax.tables.clean_text import arrow_file
from qcjax.tables.frames import EXACT_BELOW, from_arrow
from qcjax.tables.stored import Stored


def _stored(table: Any, kind: str) -> Stored:
    """An Arrow table as a frame. If pandas saved a named index in it, that becomes columns."""
    frame = table.to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in frame.items():
        # pandas turns an integer column with missing values into floats, which would round long IDs
        # and so merge them. Such a column is converted again, exactly.
        long = column.dtype == np.float64 and column.abs().max() >= EXACT_BELOW
        if long and str(name) in table.column_names:
            frame[name] = from_arrow(table[str(name)])
    return Stored(frame, kind)


def read_parquet(content: bytes) -> Stored:
    from pyarrow import parquet

    return _stored(parquet.read_table(arrow_file(content)), "a Parquet file")


def read_feather(content: bytes) -> Stored:
    from pyarrow import ipc

    return _stored(ipc.open_file(arrow_file(content)).read_all(), "a Feather file")
