"""From a file's bytes to text."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path

from qcjax.errors import InputError, InputWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REMEDY = "Save it as UTF-8, or give its encoding (--encoding), such as cp1250 or cp1251."


def read_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or unfinished gzip file. Copy it again.") from None


def _declared(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:400:2] for start in (0, 1))
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"


def _western(content: bytes, path: Path, place: int) -> str:
    line = content.count(b"\n", 0, place) + 1
    text = content.decode("cp1252", errors="replace")
    # Western words hold an accent or two. Whole words of them are another alphabet.
    if "\ufffd" in text or re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]", content):
        raise InputError(
            f"{path} is not UTF-8 at line {line}, and its code page is unclear. {_REMEDY}"
        )
    word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    warnings.warn(
        f"{path} is not UTF-8, so it was read as Western (cp1252): line {line} has "
        f"{word[0] if word else ''!r}. Is that wrong? {_REMEDY}",
        InputWarning,
        stacklevel=5,
    )
    return text


def decode(content: bytes, path: Path, encoding: str | None) -> str:
    chosen = encoding or _declared(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding or chosen != "utf-8" or b"\0" in content:
            raise InputError(
                f"{path} is not {chosen} text at byte {error.start}. {_REMEDY}"
            ) from None
        text = _western(content, path, error.start)
    if "\0" in text:
        raise InputError(f"{path} is not a table: it holds binary data. Save it as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a")
