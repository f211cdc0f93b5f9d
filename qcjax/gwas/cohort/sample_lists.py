"""Reading the lists of samples of --keep and --remove, in the layouts of several programs."""

import os
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.id_sets import are_among
from qcjax.genotypes.sample_ids import IDS, id_role
from qcjax.genotypes.selection import listed_words
from qcjax.gwas.cohort.id_tables import id_table
from qcjax.tables.frames import as_frame

_HEADINGS = {"FID": "FID", "IID": "IID", "ID_1": "FID", "ID_2": "IID"}
# A header is looked for among this many lines.
_TOP = 10
# The roles of the columns, and the lines below the header.
_Headed = tuple[list[str | None], list[list[str]]]


def _headings(words: list[str]) -> list[str | None]:
    """For each word, FID or IID if it is PLINK's or Oxford's heading for one, or else None."""
    return [_HEADINGS.get(word.strip('"').lstrip("#").upper()) for word in words]


def _cells(lines: list[list[str]]) -> list[list[str]]:
    """The lines split again, at commas and semicolons."""
    return [re.split(" ?[,;] ?", " ".join(words)) for words in lines]


def _has_cells(word: str, known: pd.Series) -> bool:
    """Whether a word is several cells of a CSV file, and not one ID with a comma in it."""
    return bool(re.search("[,;]", word)) and not _names_a_sample([word], known)


def _names_a_sample(words: list[str], known: pd.Series) -> bool:
    """Whether a line holds a sample's ID, such as id2, and so only looks like a header."""
    return bool(are_among([word.strip('"') for word in words], known).any())


def _plink_header(lines: list[list[str]], known: pd.Series) -> _Headed | None:
    """The roles of the columns and the lines below the header, if a header names IID.

    A title may stand above the header.
    """
    for place, words in enumerate(lines[:_TOP]):
        cells = re.split("[ ,;]+", " ".join(words))
        if "IID" in _headings(cells) and not _names_a_sample(cells, known):
            header, *below = lines[place:] if cells == words else _cells(lines[place:])
            return _headings(header), below
    return None


def _other_header(lines: list[list[str]], known: pd.Series) -> _Headed | None:
    """As `_plink_header`, for a header with another program's name for IID, such as `eid`."""
    # A title may hold such a word too, but it stands higher and is seldom as wide as the rows.
    for place in reversed(range(min(len(lines), _TOP))):
        roles = [id_role(word) for word in lines[place]]
        if roles.count("IID") == 1 and len(roles) == len(lines[-1]):
            return None if _names_a_sample(lines[place], known) else (roles, lines[place + 1 :])
    return None


def _below_header(lines: list[list[str]], header: list[str | None], name: Any) -> list[list[Any]]:
    """Each line's FID and IID. The FID is None if the header has none."""
    places = [header.index(name) if name in header else None for name in IDS]
    last = max(place or 0 for place in places)
    if short := [words for words in lines if len(words) <= last]:
        raise InputError(
            f"The line {' '.join(short[0])!r} of {name} has fewer columns than its header. "
            "Mend or remove it."
        )
    return [[None if place is None else words[place] for place in places] for words in lines]


def listed_samples(
    given: Any, flag: str, known: pd.Series, log: Callable[[str], None]
) -> pd.DataFrame:
    """The listed samples, as a table with the column IID and perhaps FID, which may have gaps.

    `given` is a file, a table or a list. Without a header, a line is read as plink2 reads it: a
    single word is an IID, and a longer line begins with FID and IID. `known` has the IIDs of the
    phenotypes.
    """
    if hasattr(given, "columns"):
        if not len(as_frame(given)):
            return pd.DataFrame(columns=IDS, dtype="str")
        table = id_table(given)
        roles = {name: role for name in table.columns if (role := id_role(name))}
        if "IID" not in table and sorted(roles.values()) in (["IID"], IDS):
            table = id_table(table.rename(columns=roles))
        if "IID" in table:
            return table
        given = table.to_numpy(object)
    from_file = isinstance(given, str | os.PathLike)
    lines = [words for words in listed_words(given) if not words[0].startswith("##")]
    found = _plink_header(lines, known)
    if from_file and not found:
        if lines and all(_has_cells(words[0], known) for words in lines[-2:]):
            lines = _cells(lines)
        found = _other_header(lines, known)
    if found:
        rows = _below_header(found[1], found[0], given if from_file else flag)
    else:
        rows = [words[:2] if len(words) > 1 else [None, *words] for words in lines]
        if from_file and lines:
            layout = "FID and IID" if len(lines[-1]) > 1 else "an IID"
            log(f"{given} has no header that names IID. Read each line as {layout}.")
    # R quotes text when it writes a table.
    return pd.DataFrame(rows, columns=IDS, dtype="str").apply(lambda ids: ids.str.strip('"'))
