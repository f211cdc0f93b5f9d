"""Reading a table from a file."""

import os
from collections.abc import Iterable

import pandas as pd

from qcjax.errors import InputError


def read_table(path: str | os.PathLike[str], *, text: Iterable[str] = ()) -> pd.DataFrame:
    """Read a CSV file. The columns named in `text` keep their leading zeros."""
    try:
        return pd.read_csv(path, dtype=dict.fromkeys(text, str), float_precision="round_trip")
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Save it as CSV in UTF-8.") from None
