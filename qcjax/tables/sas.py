"""SAS transport files, which do not state how many rows they hold."""

import io
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.errors import InputError, InputWarning
from qcjax.tables.sheets import choose_sheet

_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMBER  HEADER RECORD!{7}")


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


def read_sas(
    content: bytes, path: Path, encoding: str | None, sheet: str | None, needs: Collection[str]
) -> pd.DataFrame:
    """One data set of the file. Several are chosen among like the sheets of a workbook."""
    starts = [found.start() for found in _MEMBER.finditer(content) if not found.start() % _CARD]
    if not starts:
        raise InputError(f"{path} is not SAS transport of version 5. Export it as that, or as CSV.")
    readers: dict[str, Any] = {}
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        member = content[: starts[0]] + content[start:end]
        stream = io.BytesIO(member + b" " * (-len(member) % _CARD))
        reader: Any = pd.read_sas(
            stream, format="xport", encoding=encoding or "cp1252", iterator=True
        )
        name = reader.member_info["set_name"]
        readers[name], members[name] = reader, member
    wanted = sheet if len(readers) > 1 else None
    name = choose_sheet(path, list(readers), lambda name: readers[name].columns, wanted, needs)
    with readers[name] as reader:
        reader.nobs = _count(members[name][reader.record_start :], reader.record_length, path)
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    # pandas decodes this format's 0 as 16 ** -65.
    return frame.replace(16.0**-65, 0.0)
