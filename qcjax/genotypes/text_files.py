"""The columns of .bim, .fam, .pvar, .psam and .sample files."""

import io
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from qcjax.errors import InputError


def read_columns(
    path: Path, content: bytes, names: list[str], wanted: Sequence[str]
) -> pd.DataFrame:
    """A file of PLINK's. A line that begins with one # gives the names."""
    stream, start = io.BytesIO(content.removeprefix(b"\xef\xbb\xbf")), 0
    while (line := stream.readline()).startswith(b"#"):
        names, start = names if line.startswith(b"##") else line[1:].decode().split(), stream.tell()
    stream.seek(start)
    try:
        width = min(len(names), len(line.split()))
        used = [k for k, name in enumerate(names) if name in wanted]
        if not line.strip() or not used or used[-1] >= width:
            raise ValueError(f"expected the columns {' '.join(names)}")
        table = pd.read_csv(
            stream, sep=r"\s+", header=None, usecols=used, dtype="str", na_filter=False, quoting=3
        )
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}. Write it again with plink2.") from None
    if (short := (table == "").any(axis=1)).any():
        raise InputError(f"Row {short.argmax() + 1} of {path} is cut short. Copy the file again.")
    return table.set_axis([names[k] for k in used], axis=1)
