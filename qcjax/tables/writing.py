"""Writing files atomically, and exporting tables whose text is safe to open."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qcjax.errors import printable

# The name of a file that `atomically` has not finished.
_PARTIAL = r"\..+\.[0-9a-f]{8}\.partial"


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str], scratch: Path | None = None) -> Iterator[IO[bytes]]:
    """Open a file for writing that takes its name only once it is complete.

    An interruption then leaves any earlier file intact. Until it is renamed, the file has a
    temporary name in the folder `scratch`, or by default in its own.
    """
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
        # The message should name the file that the user asked for, not the temporary one.
        error.filename = str(path) if error.filename in (None, str(partial)) else error.filename
        raise
    finally:
        partial.unlink(missing_ok=True)


def remove_own_files(folder: Path, names: str) -> None:
    """Remove the files that match the regular expression `names`, and any unfinished ones.

    The folder is removed too, unless somebody has put something else in it.
    """
    for path in folder.iterdir():
        if re.fullmatch(f"{names}|{_PARTIAL}", path.name) and path.is_file():
            path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()


def inert(text: pd.Series) -> pd.Series:
    """Text that neither a spreadsheet nor a terminal would run.

    Control characters are spelled out. A cell that a spreadsheet would take for a formula gets a
    leading apostrophe, which is the usual guard against CSV injection.
    """
    text = text.astype("str")
    if (odd := text.str.contains("[\x00-\x1f\x7f-\x9f]")).any():
        text = text.mask(odd, text[odd].map(printable))
    formula = text.str.match("[=+@-].") & ~text.str.fullmatch(r"[+-][0-9.]+(?:[eE][+-]?[0-9]+)?")
    return text.mask(formula, "'" + text) if formula.any() else text


def table_text(frame: pd.DataFrame, separator: str = ",", **options: Any) -> str:
    """A frame as delimited text, with NA for missing values and all its text made `inert`."""
    frame = frame.set_axis(inert(frame.columns.to_series()), axis=1)
    for name, column in frame.items():
        if column.dtype.kind == "O":
            frame[name] = inert(column)
    return frame.to_csv(sep=separator, index=False, na_rep="NA", lineterminator="\n", **options)
