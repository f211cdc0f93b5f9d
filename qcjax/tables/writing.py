"""Writing files whole or not at all, with users' text kept as text."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qcjax.errors import printable

_PARTIAL = r"\..+\.[0-9a-f]{8}\.partial"


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str], scratch: Path | None = None) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is complete. `scratch` is its folder till then."""
    path = Path(path)
    if path.is_char_device() or path.is_fifo():
        # A rename would put a plain file in the place of /dev/null or of a pipe.
        with open(path, "wb") as file:
            yield file
        return
    partial = (scratch or path.parent) / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        error.filename = str(path) if error.filename in (None, str(partial)) else error.filename
        raise
    finally:
        partial.unlink(missing_ok=True)


def remove_own_files(folder: Path, names: str) -> None:
    """Remove the files whose `names` match a pattern, and any that `atomically` left unfinished.

    The folder goes too, unless somebody has put something else in it.
    """
    for path in folder.iterdir():
        if re.fullmatch(f"{names}|{_PARTIAL}", path.name) and path.is_file():
            path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()


def inert(text: pd.Series) -> pd.Series:
    """Text that neither a spreadsheet nor a terminal would run."""
    text = text.astype("str")
    if (odd := text.str.contains("[\x00-\x1f\x7f-\x9f]")).any():
        text = text.mask(odd, text[odd].map(printable))
    formula = text.str.match("[=+@-].") & ~text.str.fullmatch(r"[+-][0-9.]+(?:[eE][+-]?[0-9]+)?")
    return text.mask(formula, "'" + text) if formula.any() else text


def table_text(frame: pd.DataFrame, separator: str = ",", **options: Any) -> str:
    frame = frame.set_axis(inert(frame.columns.to_series()), axis=1)
    for name, column in frame.items():
        if column.dtype.kind == "O":
            frame[name] = inert(column)
    return frame.to_csv(sep=separator, index=False, na_rep="NA", lineterminator="\n", **options)
