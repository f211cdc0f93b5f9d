"""What the readers of typed formats share: their result, and the decoding of their text.

Stata and SAS files do not reliably state an encoding. Their text is first read as Latin-1, which
maps each byte to one character and so loses nothing. The distinct texts that are not ASCII are then
decoded properly, and replaced in the frame.
"""

import codecs
import contextlib
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from qcjax.errors import InputError, InputWarning
from qcjax.tables.missing_codes import Storage

_REMEDY = "Give its encoding (--encoding), such as cp1250 or cp1251."


class Stored(NamedTuple):
    """A table from a file that states the types of its columns."""

    frame: pd.DataFrame
    #: The format, in words for a message.
    kind: str
    #: The options of `read_table` that the file had a use for.
    used: Collection[str] = ()
    #: For each column of reduced precision, how it stores a number. Missing codes are matched in
    #: that form.
    storage: Mapping[str, Storage] = {}


def _bytes(text: str) -> bytes:
    return text.encode("latin-1")


def _decoded(raw: Collection[str], encoding: str) -> dict[str, str]:
    """A map from each text, as read in Latin-1, to its form in this encoding."""
    # A field of fixed width can end in the middle of a character, which is then left out.
    decoder = codecs.getincrementaldecoder(encoding)
    texts = {text: decoder().decode(_bytes(text)) for text in raw}
    # If that leaves nothing but ASCII, the dropped bytes were more likely whole letters of another
    # encoding. Decoding strictly then raises the error that says so.
    if all(text.isascii() for text in texts.values()):
        return {text: _bytes(text).decode(encoding) for text in raw}
    return texts


def _western(raw: Collection[str], path: Path) -> dict[str, str]:
    """Decode as cp1252, with a warning that this is a guess."""
    texts = {text: _bytes(text).decode("cp1252", errors="replace") for text in raw}
    # cp1252 leaves a few bytes undefined. Texts with those stay in Latin-1, so that two different
    # labels never become the same.
    texts = {old: old if "\ufffd" in new else new for old, new in texts.items()}
    warnings.warn(
        f"The text in {path} is not UTF-8, so it was read as Western (cp1252), as in "
        f"{next(iter(texts.values()))[:40]!r}. Is that wrong? {_REMEDY}",
        InputWarning,
        stacklevel=6,
    )
    return texts


def beyond_ascii(frame: pd.DataFrame, more: Iterable[str] = ()) -> list[str]:
    """The distinct texts that are not ASCII, among the cells, the columns' names and `more`."""
    columns = [column.dropna().unique() for _, column in frame.items() if column.dtype.kind == "O"]
    texts = (text for each in (*columns, more, frame.columns) for text in each)
    return list(dict.fromkeys(t for t in texts if isinstance(t, str) and not t.isascii()))


def decodings(raw: Collection[str], path: Path, encoding: str | None) -> dict[str, str]:
    """A map from each text, as read in Latin-1, to its true form.

    With no `encoding`, UTF-8 is tried, and then cp1252 with a warning.
    """
    if encoding is None:
        with contextlib.suppress(UnicodeDecodeError):
            return _decoded(raw, "utf-8")
        return _western(raw, path)
    try:
        return _decoded(raw, encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} holds the text {error.object[:40]!r}, which is not {encoding}. {_REMEDY}"
        ) from None


def with_texts(frame: pd.DataFrame, texts: Mapping[str, str]) -> pd.DataFrame:
    """The frame with these replacements among its cells and the names of its columns."""
    for name, column in frame.items() if texts else ():
        if column.dtype.kind == "O":
            frame[name] = column.map(lambda cell: texts.get(cell, cell), na_action="ignore")
    return frame.rename(columns=texts)
