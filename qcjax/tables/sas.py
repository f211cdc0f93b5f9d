"""Reading SAS transport (XPT) files of version 5.

pandas parses them. This module adds files with several data sets, an exact count of the rows, which
the format does not state, and the matching of missing codes in numbers that SAS shortened.
"""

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
# The file is a sequence of records of 80 bytes, after punched cards. Each data set, or member,
# begins with a record of the following form.
_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMBER  HEADER RECORD!{7}")


def _truncated(numbers: np.ndarray, width: int) -> np.ndarray:
    """Doubles with only their first `width` bytes kept, as in a SAS variable of that LENGTH."""
    dropped = np.uint64(64 - 8 * width)
    return (numbers.view(np.uint64) >> dropped << dropped).view(float)


def _as_stored(numbers: np.ndarray, width: int) -> np.ndarray:
    """All the values that these numbers may have become in a transport column of `width` bytes.

    Transport files hold IBM's hexadecimal floats: one byte for the sign and a power of 16, and then
    a fraction, which is truncated to fit.
    """
    numbers = numbers[np.isfinite(numbers)]
    # The binary places after the point that survive: the bits of the fraction, less four for each
    # power of 16 in the exponent.
    bits = 8 * (width - 1) - 4 * -(-np.frexp(numbers)[1] // 4)
    own = np.ldexp(np.trunc(np.ldexp(numbers, bits)), -bits)
    # A number that is not whole may have been truncated already, as a double, in a data set with
    # this width or with one byte less.
    fractions = numbers[numbers % 1 != 0]
    return np.concatenate(
        [own, *(_truncated(fractions, max(size, 3)) for size in (width, width - 1))]
    )


def _count_rows(body: bytes, length: int, path: Path) -> int:
    """The number of rows of `length` bytes in a data set's body.

    The last record is padded with blanks. pandas mistakes blanks that belong to a row for that
    padding, and so loses rows. Here a row counts if it, or a later row, has anything but blanks, or
    if it is needed to reach the last record.
    """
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
    """Read one data set of the file. Among several, it is chosen as a workbook's sheet is."""
    starts = [found.start() for found in _MEMBER.finditer(content) if not found.start() % _CARD]
    if not starts:
        raise InputError(f"{path} is not SAS transport of version 5. Export it as that, or as CSV.")
    readers: dict[str, Any] = {}
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        # Give pandas each data set as a file of its own, behind the library's header.
        member = content[: starts[0]] + content[start:end]
        stream = io.BytesIO(member + b" " * (-len(member) % _CARD))
        reader: Any = pd.read_sas(stream, format="xport", encoding="latin-1", iterator=True)
        name = reader.member_info["set_name"]
        readers[name], members[name] = reader, member
    wanted = sheet if len(readers) > 1 else None
    name = choose_sheet(path, list(readers), lambda name: readers[name].columns, wanted, needs)
    with readers[name] as reader:
        reader.nobs = _count_rows(members[name][reader.record_start :], reader.record_length, path)
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    # pandas decodes this format's 0 as 16 ** -65.
    frame = frame.replace(16.0**-65, 0.0)
    storage = {
        column: functools.partial(_as_stored, width=field["field_length"])
        for column, field in zip(reader.columns, reader.fields, strict=True)
        if field["ntype"] == "numeric" and field["field_length"] < 8
    }
    # pandas has decoded the columns' names as UTF-8 already, so they are set aside while the cells
    # are decoded.
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    cells = with_texts(cells, decodings(beyond_ascii(cells), path, encoding))
    used = ["encoding", "sheet"] if str(sheet).upper() == name.upper() else ["encoding"]
    return Stored(cells.set_axis(frame.columns, axis=1), "a SAS transport file", used, storage)
