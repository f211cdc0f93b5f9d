"""Converting the digits and signs of other scripts and keyboards to ASCII."""

import re
import unicodedata

import pandas as pd

_SIGNS = {
    # The minus sign, the hyphens and the en dash, and the small and full-width forms.
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-"),
    **dict(zip("\uff0b\uff0e\uff0c\uff1a\uff0f\uff25\uff45", "+.,:/Ee", strict=True)),
    # The Arabic decimal mark and thousands separator.
    "\u066b": ".",
    "\u066c": "'",
    # Marks of the direction of writing, and spaces with no width.
    **dict.fromkeys("\u200b\u200e\u200f\u061c\u2060\ufeff", ""),
}


def _plain(found: re.Match[str]) -> str:
    char = found[0]
    if char.isdecimal():
        return str(unicodedata.decimal(char))
    return " " if char.isspace() else _SIGNS.get(char, char)


def plain_digits(text: str) -> str:
    """The text with any script's decimal digits, signs and spaces replaced by ASCII's.

    Superscripts do not count as digits, so a footnote mark does not become part of a number.
    """
    return text if text.isascii() else re.sub(r"[^\x00-\x7f]", _plain, text).strip()


def with_plain_digits(cells: pd.Series) -> pd.Series:
    """`plain_digits` for a column of text."""
    foreign = cells.str.contains(r"[^\x00-\x7f]", na=False)
    if not foreign.any():
        return cells
    plain = {cell: plain_digits(cell) for cell in cells[foreign].unique()}
    return cells.mask(foreign, cells.map(plain)).astype(cells.dtype)
