"""Choosing among the tables of one file: a workbook's sheets, or a SAS file's data sets."""

import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from qcjax.errors import InputError, InputWarning, listing, unknown


def loosely(names: Iterable[str]) -> set[str]:
    """Names in a form for loose matching: no letter case, and no "#" as PLINK's headers have."""
    return {unicodedata.normalize("NFC", name).casefold().removeprefix("#") for name in names}


def choose_sheet(
    path: Path,
    titles: list[str],
    header: Callable[[str], list[str]],
    sheet: str | None,
    needs: Collection[str],
) -> str:
    """The title of the sheet to read. `header` gives the names of a sheet's columns.

    It is `sheet` if that is given. Otherwise it is the only sheet, or the only one that has all the
    columns in `needs`.
    """
    if sheet is not None:
        if sheet not in titles:
            raise unknown("sheet", sheet, titles)
        return sheet
    if len(titles) == 1:
        return titles[0]
    suitable = [title for title in titles if needs and loosely(needs) <= loosely(header(title))]
    if len(suitable) == 1:
        message = f"Read the sheet {suitable[0]!r} of {path}, the only one with {listing(needs)}."
        warnings.warn(message, InputWarning, stacklevel=5)
        return suitable[0]
    which = f", and {listing(suitable)} each have" if suitable else ", and none has"
    reason = f"{which} the columns {listing(needs)}" if needs else ""
    raise InputError(f"{path} has the sheets {listing(titles)}{reason}. Name one (--sheet).")
