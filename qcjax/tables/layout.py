"""Finding the separator and the header of a table, and splitting it into columns of text."""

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
_SEPARATORS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_LOOK_AHEAD, _BATCH = 300, 20_000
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
    return (row for row in rows if "".join(row[1]).strip())


class Header(NamedTuple):
    #: How many rows stand above it.
    place: int
    names: list[str]
    #: The share of the rows below that have its width.
    agreement: float
    #: Whether the rows in view have an empty last cell, with no name above it.
    trailing: bool


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain_digits(cell.strip())))


def _has_number(rows: list[list[str]]) -> bool:
    return any(_is_number(cell) for row in rows for cell in row)


def _find_header(rows: list[list[str]]) -> Header | None:
    """The fullest row of words above the first row with a number."""
    width = collections.Counter(map(len, rows[1:][::-1] or rows)).most_common(1)[0][0]
    used = max(sum(map(bool, map(str.strip, row))) for row in rows)
    best: tuple[int, int, list[str]] | None = None
    for place, row in enumerate(rows[:50]):
        cells = [cell.strip() for cell in row]
        if len(cells) == width - 1 and width > 2 and _has_number(rows[place + 1 : place + 2]):
            # Either R's row names, or a separator at the end of each line of data.
            trailing = not any(other[-1].strip() for other in rows if len(other) == width)
            cells = [*cells, ""] if trailing else ["", *cells]
        while len(cells) > width and not cells[-1]:
            cells.pop()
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
    sample, options = text[: text.find("\n", 200_000) + 1 or None], []
    for rank, separator in enumerate(_SEPARATORS):
        if separator not in sample and not (separator == " " and "\t" in sample):
            continue
        rows = list(itertools.islice(_filled(_split(sample, separator, path)), _LOOK_AHEAD))
        header = _find_header([cells for _, cells in rows])
        if header is None or len(header.names) < 2:
            continue
        if separator != " " or not _has_bare_mark(sample, rows[header.place][0]):
            options.append((header.agreement < 0.9, separator == " " and header.place > 0, rank))
    if not options:
        return next((mark for mark in _SEPARATORS if mark in sample.partition("\n")[0]), "\t")
    return _SEPARATORS[min(options)[-1]]


def text_rows(text: str, path: Path, separator: str | None) -> Iterator[Row]:
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    separator = _NAMED.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"The separator is {separator!r}. Give one character, 'tab' or 'space'.")
    return _split(text, separator or (_separator(text, path) if text.strip() else ","), path)


def plain_header(content: bytes, path: Path, separator: str | None) -> tuple[list[str], str] | None:
    """The names and the separator, if the first line of a UTF-8 file is its header."""
    try:
        text = content[: content.find(b"\n", 200_000) + 1 or None].decode("utf-8-sig")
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
    names: list[str]
    columns: list[pd.Series]
    #: For each column of a workbook, the cells that it stores as numbers; NaN for the others.
    stated: list[pd.Series] | None = None


def columns_of(rows: Iterable[Row], path: Path) -> Cells:
    """The names, and the cells below each, without stray spaces."""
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
    rows, width = itertools.chain(top[header.place + 1 :], rows), len(header.names)
    pieces: list[list[pd.Series]] = [[pd.Series([], dtype="str")] for _ in range(width)]
    while cells := _flat_cells(itertools.islice(rows, _BATCH), width, path):
        for k, piece in enumerate(pieces):
            piece.append(pd.Series(cells[k::width], dtype="str").str.strip())
    columns = [pd.concat(piece, ignore_index=True) for piece in pieces]
    if header.trailing and (columns[-1] != "").any():
        # A value further down shows that the column with no name is the first, as R writes it.
        return Cells(["", *header.names[:-1]], columns)
    return Cells(header.names, columns)
