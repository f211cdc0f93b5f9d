"""Choosing variants by ID, chromosome and region."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.tables.decoding import decode, read_bytes

_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "M": "26", "MT": "26"}


def chromosome_code(name: Any) -> str:
    """One spelling for chr1, 01 and 1, and for X and 23."""
    text = str(name).strip().upper().removeprefix("CHR")
    return str(int(text)) if text.isdecimal() else _NUMBERS.get(text, text)


def chromosome_codes(column: pd.Series) -> pd.Series:
    return column.map({name: chromosome_code(name) for name in column.unique()})


def _text(path: Path) -> str:
    return decode(read_bytes(path), path, None)


def listed_words(given: Any) -> list[list[str]]:
    """The words on each line of a file; or else each item of a list."""
    if not isinstance(given, str | os.PathLike):
        return [
            list(map(str, item)) if isinstance(item, list | tuple) else [str(item)]
            for item in given
        ]
    return [words for line in _text(Path(given)).splitlines() if (words := line.split())]


def _listed_ids(given: Any) -> set[str]:
    if isinstance(given, str | os.PathLike):
        # One split, since a list for each of a million lines is slow.
        return set(_text(Path(given)).split())
    return {word for words in listed_words(given) for word in words}


def _chromosomes(given: str | int | Iterable[Any]) -> set[str]:
    chosen = set()
    for part in str(given).split(",") if isinstance(given, str | int) else map(str, given):
        ends = list(map(chromosome_code, part.split("-")))
        spanned = len(ends) == 2 and all(end.isdecimal() for end in ends)
        chosen |= (
            set(map(str, range(int(ends[0]), int(ends[1]) + 1)))
            if spanned
            else {chromosome_code(part)}
        )
    return chosen


def select_variants(
    tables: list[pd.DataFrame], extract: Any, chromosomes: Any, region: str | None
) -> list[pd.DataFrame]:
    if extract is not None:
        wanted = _listed_ids(extract)
        # pandas' own isin converts the list to Arrow one item at a time.
        tables = [t[np.array([name in wanted for name in t["ID"].tolist()], bool)] for t in tables]
    if chromosomes is not None:
        tables = [t[chromosome_codes(t["CHROM"]).isin(_chromosomes(chromosomes))] for t in tables]
    if region is not None:
        if not (match := re.fullmatch(r"(.+):(\d+)-(\d+)", region.replace(",", ""))):
            raise InputError(
                f"Cannot read the region {region!r}. Write it like 6:25000000-35000000."
            )
        code, ends = chromosome_code(match[1]), (int(match[2]), int(match[3]))
        tables = [
            t[(chromosome_codes(t["CHROM"]) == code) & t["POS"].between(*ends)] for t in tables
        ]
    if not sum(map(len, tables)):
        raise InputError(
            "No variant is left after --extract, --chr and --region. "
            "Check them against the file's IDs and chromosomes."
        )
    return tables
