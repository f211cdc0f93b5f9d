"""Finding the separator and the header of a table, and splitting it into columns of text.

Files that people save often have titles above the header, blank rows or a separator at the end of
each line. So each candidate separator is tried on the first rows, and the one that gives a header
and rows of a consistent width is taken.
"""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from qcjax.errors import InputError
from qcjax.tables.digits import plain_digits

#: A line's number and its cells.
Row = tuple[int, list[str]]
# In order of preference. A space stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
# The layout is judged from this many rows, taken from about this many characters at most.
_LOOK_AHEAD = 300
_SAMPLE_LENGTH = 200_000
# The header must be among this many first rows.
_HEADER_WITHIN = 50
# A separator is preferred if at least this share of the rows then have the header's width.
_CONSISTENT = 0.9
# Rows are converted to columns this many at a time, which bounds the memory in Python's strings.
_BATCH = 20_000
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")


def _split(text: str, separator: str, path: Path) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"Cannot read {path} at line {reader.line_num}: {error}. Look for an unclosed quote."
        ) from None


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not blank."""
    return (row for row in rows if "".join(row[1]).strip())


class Header(NamedTuple):
    """The row that names the columns."""

    #: How many rows stand above it.
    place: int
    names: list[str]
    #: The share of the rows below that have its width.
    agreement: float
    #: Whether the header is one cell short because the rows that were examined end in a separator.
    trailing: bool


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain_digits(cell.strip())))


def _has_number(rows: list[list[str]]) -> bool:
    return any(_is_number(cell) for row in rows for cell in row)


def _find_header(rows: list[list[str]]) -> Header | None:
    """Choose the header among a table's first rows; None if no row will do.

    It is the row with the most names, among those that have the table's width and come before the
    first such row with a number. A row with numbers can itself be the header only if it is the very
    first and has a word too, as in "id, 2019, 2020".
    """
    # The table's width is the commonest length of a row. Ties go to the lowest rows, which are the
    # least likely to be titles.
    width = collections.Counter(map(len, rows[1:][::-1] or rows)).most_common(1)[0][0]
    used = max(sum(map(bool, map(str.strip, row))) for row in rows)
    # The best row so far: its count of names, its place and its cells.
    best: tuple[int, int, list[str]] | None = None
    for place, row in enumerate(rows[:_HEADER_WITHIN]):
        cells = [cell.strip() for cell in row]
        if len(cells) == width - 1 and width > 2 and _has_number(rows[place + 1 : place + 2]):
            # The row is one cell short. Either each line of data ends in a separator, or the first
            # column holds row names, above which R writes nothing.
            trailing = not any(other[-1].strip() for other in rows if len(other) == width)
            cells = [*cells, ""] if trailing else ["", *cells]
        while len(cells) > width and not cells[-1]:
            cells.pop()
        # An empty first cell counts as a name, since it may stand above row names. A row in which
        # no more than half of the cells have names is taken for a title.
        named = sum(map(bool, cells)) + (not cells[0])
        if len(cells) != width or 2 * named <= min(used, width):
            continue
        numbers = sum(map(_is_number, cells))
        if numbers:
            if best is None and not place and numbers < sum(map(bool, cells)):
                best = named, place, cells
            break
        if best is None or named > best[0]:
            best = named, place, cells
    if best is None:
        return None
    below = rows[best[1] + 1 :]
    agreement = sum(len(row) == width for row in below) / max(len(below), 1)
    return Header(*best[1:], agreement, len(rows[best[1]]) < width and not best[2][-1])


def _has_bare_mark(text: str, line: int) -> bool:
    """Whether that line has a comma or a semicolon outside quotes."""
    words = next(itertools.islice(io.StringIO(text, newline=None), line - 1, None))
    return bool(re.search("[,;]", re.sub(r'"[^"]*"', "", words)))


def _separator(text: str, path: Path) -> str:
    """Detect the separator.

    Among those that give a header of two names or more, prefer one that gives rows of a consistent
    width. Next, avoid spaces if they need rows above the header to be skipped. The order of
    `_SEPARATORS` breaks ties.
    """
    sample = text[: text.find("\n", _SAMPLE_LENGTH) + 1 or None]
    options = []
    for rank, separator in enumerate(_SEPARATORS):
        if separator not in sample and not (separator == " " and "\t" in sample):
            continue
        rows = list(itertools.islice(_filled(_split(sample, separator, path)), _LOOK_AHEAD))
        header = _find_header([cells for _, cells in rows])
        if header is None or len(header.names) < 2:
            continue
        if separator != " " or not _has_bare_mark(sample, rows[header.place][0]):
            ragged = header.agreement < _CONSISTENT
            options.append((ragged, separator == " " and header.place > 0, rank))
    if not options:
        return next((mark for mark in _SEPARATORS if mark in sample.partition("\n")[0]), "\t")
    return _SEPARATORS[min(options)[-1]]


def text_rows(text: str, path: Path, separator: str | None) -> Iterator[Row]:
    """Split text into rows of cells, detecting the separator if none is given."""
    # Excel's convention: a first line such as "sep=;" declares the separator. It is replaced by a
    # blank line, so that the numbers of the lines stay right.
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    separator = _NAMED.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"The separator is {separator!r}. Give one character, 'tab' or 'space'.")
    return _split(text, separator or (_separator(text, path) if text.strip() else ","), path)


def plain_header(content: bytes, path: Path, separator: str | None) -> tuple[list[str], str] | None:
    """The names and the separator, if the file may suit the quick reader; otherwise None.

    It must be UTF-8, have its header first, and not be separated by spaces.
    """
    try:
        text = content[: content.find(b"\n", _SAMPLE_LENGTH) + 1 or None].decode("utf-8-sig")
        if not text.strip() or "\0" in text or re.match(r'"?sep=', text):
            return None
        separator = _NAMED.get(separator or "", separator) or _separator(text, path)
        if separator not in _SEPARATORS[:-1]:
            return None
        top = [
            cells
            for _, cells in itertools.islice(_filled(_split(text, separator, path)), _LOOK_AHEAD)
        ]
    except (UnicodeDecodeError, InputError):
        return None
    header = _find_header(top) if top else None
    return (header.names, separator) if header and not header.place else None


def _flat_cells(rows: Iterable[Row], width: int, path: Path) -> list[str]:
    """The cells of all the rows, end to end, after checking that each row has the table's width."""
    # One list, since a list for each row would keep the garbage collector busy.
    flat: list[str] = []
    for line, cells in rows:
        if len(cells) != width:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise InputError(
                    f"Line {line} of {path} has {len(cells)} cells, but the header has {width}; "
                    f"it begins {cells[0][:30]!r}. Mend or remove that line, and put quotes "
                    "around any cell that holds the separator."
                )
            cells = cells[:width]
        flat += cells
    return flat


class Cells(NamedTuple):
    """A table whose cells are all still text."""

    names: list[str]
    columns: list[pd.Series]
    #: For each column of a workbook, the cells that it stores as numbers; NaN for the others.
    stated: list[pd.Series] | None = None


def columns_of(rows: Iterable[Row], path: Path) -> Cells:
    """Find the header, and gather the cells below each name, stripped of surrounding spaces."""
    rows = _filled(rows)
    top = list(itertools.islice(rows, _LOOK_AHEAD))
    if not top:
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    header = _find_header([cells for _, cells in top])
    if header is None:
        raise InputError(
            f"{path} has no header that fits its rows: line {top[0][0]} has {len(top[0][1])} cells "
            f"and begins {top[0][1][0][:30]!r}, and line {top[-1][0]} has {len(top[-1][1])}. Put "
            "a name above each column, or give the separator."
        )
    rows = itertools.chain(top[header.place + 1 :], rows)
    width = len(header.names)
    pieces: list[list[pd.Series]] = [[pd.Series([], dtype="str")] for _ in range(width)]
    while cells := _flat_cells(itertools.islice(rows, _BATCH), width, path):
        for k, piece in enumerate(pieces):
            piece.append(pd.Series(cells[k::width], dtype="str").str.strip())
    columns = [pd.concat(piece, ignore_index=True) for piece in pieces]
    if header.trailing and (columns[-1] != "").any():
        # The last cell was empty in the first rows but has a value further down. So the lines do
        # not end in a separator after all: the unnamed column is the first, as R writes it.
        return Cells(["", *header.names[:-1]], columns)
    return Cells(header.names, columns)
