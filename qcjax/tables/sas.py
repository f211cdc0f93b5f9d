"""SAS transport files, which do not state how many rows they hold."""

import functools
import io
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, InputWarning
from qcjax.tables.sheets import choose_sheet
from qcjax.tables.stored import Stored, beyond_ascii, decodings, with_texts

#: How a .sas7bdat file begins.
SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMBER  HEADER RECORD!{7}")


def _cut(numbers: np.ndarray, width: int) -> np.ndarray:
    """A numeric variable whose LENGTH is below 8 keeps only the first bytes of each double."""
    dropped = np.uint64(64 - 8 * width)
    return (numbers.view(np.uint64) >> dropped << dropped).view(float)


def _cut_for_transport(numbers: np.ndarray, width: int) -> np.ndarray:
    """Transport files hold IBM's floats: one byte for a power of 16, and then a fraction."""
    numbers = numbers[np.isfinite(numbers)]
    bits = 8 * (width - 1) - 4 * -(-np.frexp(numbers)[1] // 4)
    own = np.ldexp(np.trunc(np.ldexp(numbers, bits)), -bits)
    # A fraction may have been cut already, in a data set with this width or one byte less.
    fractions = numbers[numbers % 1 != 0]
    return np.concatenate([own, *(_cut(fractions, max(size, 3)) for size in (width, width - 1))])


def _count(body: bytes, length: int, path: Path) -> int:
    """Blanks fill the last card. pandas takes a row's own blanks for those, and so loses rows."""
    rows = len(body) // length
    if body[rows * length :].strip(b" \0"):
        raise InputError(f"{path} ends in the middle of row {rows + 1}. Copy it again.")
    if len(body) % _CARD:
        message = f"{path} may be cut short: it ends abruptly after row {rows}. Is that the last?"
        warnings.warn(message, InputWarning, stacklevel=5)
    filled = -(-len(body.rstrip(b" ")) // length)
    return min(rows, max(filled, (len(body) - _CARD) // length + 1))


def read_transport(
    content: bytes, path: Path, encoding: str | None, sheet: str | None, needs: Collection[str]
) -> Stored:
    """One data set of the file. Several are chosen among like the sheets of a workbook."""
    starts = [found.start() for found in _MEMBER.finditer(content) if not found.start() % _CARD]
    if not starts:
        raise InputError(f"{path} is not SAS transport of version 5. Export it as that, or as CSV.")
    readers: dict[str, Any] = {}
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        member = content[: starts[0]] + content[start:end]
        stream = io.BytesIO(member + b" " * (-len(member) % _CARD))
        reader: Any = pd.read_sas(stream, format="xport", encoding="latin-1", iterator=True)
        name = reader.member_info["set_name"]
        readers[name], members[name] = reader, member
    wanted = sheet if len(readers) > 1 else None
    name = choose_sheet(path, list(readers), lambda name: readers[name].columns, wanted, needs)
    with readers[name] as reader:
        reader.nobs = _count(members[name][reader.record_start :], reader.record_length, path)
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    # pandas decodes this format's 0 as 16 ** -65.
    frame = frame.replace(16.0**-65, 0.0)
    storage = {
        column: functools.partial(_cut_for_transport, width=field["field_length"])
        for column, field in zip(reader.columns, reader.fields, strict=True)
        if field["ntype"] == "numeric" and field["field_length"] < 8
    }
    # pandas has read the names as UTF-8 already.
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    cells = with_texts(cells, decodings(beyond_ascii(cells), path, encoding))
    used = ["encoding", "sheet"] if str(sheet).upper() == name.upper() else ["encoding"]
    return Stored(cells.set_axis(frame.columns, axis=1), "a SAS transport file", used, storage)
