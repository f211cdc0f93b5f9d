"""The samples that --keep lists."""

import os
import re
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.sample_ids import IDS, id_role
from qcjax.genotypes.selection import listed_words
from qcjax.gwas.cohort.id_tables import id_table

_HEADINGS = {"FID": "FID", "IID": "IID", "ID_1": "FID", "ID_2": "IID"}


def _headings(words: list[str]) -> list[str | None]:
    return [_HEADINGS.get(word.strip('"').lstrip("#").upper()) for word in words]


def _other_header(top: list[list[str]]) -> list[str | None] | None:
    """A first line that has another program's name for IID, such as `id` or `eid`."""
    roles = [id_role(word) for word in top[0]] if top else []
    # A title such as "Samples to keep" is seldom just as wide as the lines below it.
    fits = roles.count("IID") == 1 and all(len(words) == len(roles) for words in top[1:2])
    return roles if fits else None


def _cells(lines: list[list[str]]) -> list[list[str]]:
    return [re.split(" ?[,;] ?", " ".join(words)) for words in lines]


def _below_header(lines: list[list[str]], header: list[str | None], keep: Any) -> list[list[Any]]:
    places = [header.index(name) if name in header else None for name in IDS]
    last = max(place or 0 for place in places)
    if short := [words for words in lines if len(words) <= last]:
        raise InputError(
            f"The line {' '.join(short[0])!r} of {keep} has fewer columns than its header. "
            "Mend or remove it."
        )
    return [[None if place is None else words[place] for place in places] for words in lines]


def kept_ids(keep: Any) -> pd.DataFrame:
    """The columns FID, which may have gaps, and IID. Without a header, a line is read as plink2
    reads it: one word is an IID, and more begin with FID and IID.
    """
    if hasattr(keep, "columns"):
        table = id_table(keep)
        roles = {name: role for name in table.columns if (role := id_role(name))}
        if "IID" not in table and sorted(roles.values()) in (["IID"], IDS):
            table = id_table(table.rename(columns=roles))
        if "IID" in table:
            return table
        keep = table.to_numpy(object)
    from_file = isinstance(keep, str | os.PathLike)
    lines = [words for words in listed_words(keep) if not words[0].startswith("##")]
    # A title may stand above the header.
    top = [re.split("[ ,;]+", " ".join(words)) for words in lines[:10]]
    place = next((k for k, words in enumerate(top) if "IID" in _headings(words)), None)
    if place is not None:
        lines = lines[place:] if top[place] == lines[place] else _cells(lines[place:])
        rows = _below_header(lines[1:], _headings(lines[0]), keep if from_file else "--keep")
    else:
        if from_file and len(top) > 1 and all(map(list.__ne__, top, lines)):
            lines = _cells(lines)
        if from_file and (header := _other_header(lines[:2])):
            rows = _below_header(lines[1:], header, keep)
        else:
            rows = [words[:2] if len(words) > 1 else [None, *words] for words in lines]
    # R quotes text when it writes a table.
    return pd.DataFrame(rows, columns=IDS, dtype="str").apply(lambda ids: ids.str.strip('"'))
