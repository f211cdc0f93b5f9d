"""Choosing among the tables of one file."""

import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from qcjax.errors import InputError, InputWarning, listing, unknown


def loosely(names: Iterable[str]) -> set[str]:
    """Names without letter case, or the mark with which PLINK begins a header."""
    return {unicodedata.normalize("NFC", name).casefold().removeprefix("#") for name in names}


def choose_sheet(
    path: Path,
    titles: list[str],
    header: Callable[[str], list[str]],
    sheet: str | None,
    needs: Collection[str],
) -> str:
    """The sheet that is named; or else the only one, or the only one with the needed columns."""
    if sheet is not None:
        if sheet not in titles:
            raise unknown("sheet", sheet, titles)
        return sheet
    if len(titles) == 1:
        return titles[0]
    able = [title for title in titles if needs and loosely(needs) <= loosely(header(title))]
    if len(able) == 1:
        message = f"Read the sheet {able[0]!r} of {path}, the only one with {listing(needs)}."
        warnings.warn(message, InputWarning, stacklevel=5)
        return able[0]
    which = f", and {listing(able)} each have" if able else ", and none has"
    reason = f"{which} the columns {listing(needs)}" if needs else ""
    raise InputError(f"{path} has the sheets {listing(titles)}{reason}. Name one (--sheet).")
