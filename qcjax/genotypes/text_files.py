"""The columns of .bim, .fam, .pvar, .psam and .sample files."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.sample_ids import sex_codes

#: The leading columns of a .fam file.
FAM = ["FID", "IID", "PAT", "MAT", "SEX"]
# A file is parsed this many rows at a time, since each cell is at first a large Python string.
_ROWS = 20_000


def read_columns(
    path: Path,
    content: bytes,
    layouts: Sequence[list[str]],
    wanted: Sequence[str],
    optional: Sequence[str] = (),
) -> pd.DataFrame:
    """The `wanted` columns of one of PLINK's text files, and any `optional` ones, as text.

    A line that begins with a single # gives the columns' names. Without one, the names are the
    first of the `layouts` that the rows are wide enough for, or else the last.
    """
    stream, start = io.BytesIO(content.removeprefix(b"\xef\xbb\xbf")), 0
    while (line := stream.readline()).startswith(b"#") or line.isspace():
        if line.startswith(b"#") and not line.startswith(b"##"):
            layouts = [line[1:].decode(errors="replace").upper().split()]
        start = stream.tell()
    stream.seek(start)
    width = len(line.split())
    names = next((each for each in layouts if len(each) <= width), layouts[-1])
    try:
        places = {name: names.index(name) for name in wanted if name in names}
        if not width or len(places) < len(wanted) or max(places.values()) >= width:
            raise ValueError(f"expected the columns {' '.join(wanted)}")
        places |= {name: names.index(name) for name in optional if name in names[:width]}
        used = sorted(places.values())
        options: dict[str, Any] = {"dtype": "str", "na_filter": False, "quoting": 3}
        table = pd.concat(
            pd.read_csv(stream, sep=r"\s+", header=None, usecols=used, chunksize=_ROWS, **options)
        )
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}. Write it again with plink2.") from None
    table = table.set_axis([names[k] for k in used], axis=1)
    if (short := (table[list(wanted)] == "").any(axis=1)).any():
        raise InputError(f"Row {short.argmax() + 1} of {path} is cut short. Copy the file again.")
    return table


def read_samples(path: Path, content: bytes, names: list[str]) -> pd.DataFrame:
    """A table of IID, and of any FID and SEX. `names` serve if the file has no header."""
    table = read_columns(path, content, [names], ["IID"], ["FID", "SEX"])
    return table.assign(SEX=sex_codes(table["SEX"])) if "SEX" in table else table
