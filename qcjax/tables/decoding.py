"""Turning a file's bytes into text: undoing gzip, and finding the encoding."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path

from qcjax.errors import InputError, InputWarning

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REMEDY = "Save it as UTF-8, or give its encoding (--encoding), such as cp1250 or cp1251."


def read_bytes(path: Path) -> bytes:
    """A file's content, decompressed if it is gzip, whatever its name."""
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or unfinished gzip file. Copy it again.") from None


def _unicode_encoding(content: bytes) -> str:
    """The Unicode encoding that the first bytes point to; UTF-8 if they point to no other."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 with no mark, mostly ASCII text has a zero in every second byte.
    even, odd = (content[start:400:2] for start in (0, 1))
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"


def _western(content: bytes, path: Path, place: int) -> str:
    """Decode text that is not UTF-8 as cp1252, with a warning, or raise if that looks wrong.

    `place` is the offset of the first byte that was not valid UTF-8.
    """
    line = content.count(b"\n", 0, place) + 1
    text = content.decode("cp1252", errors="replace")
    # A Western word has only an accent or two, so four such bytes in a row suggest another
    # alphabet. The second pattern is an accented letter in UTF-8, which suggests mixed encodings.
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
    """The text of a file, in the given encoding or else in the one that is detected."""
    chosen = encoding or _unicode_encoding(content)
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
    # Remove any byte order mark, and the Ctrl-Z with which old DOS programs end a file.
    return text.lstrip("\ufeff").rstrip("\x1a")
