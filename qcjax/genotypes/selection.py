"""Choosing variants by ID, chromosome and region."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import Genome
from qcjax.tables.decoding import decode, read_bytes
from qcjax.tables.reader import cell_text


def _text(path: Path) -> str:
    return decode(read_bytes(path), path, None)


def listed_words(given: Any) -> list[list[str]]:
    """The words on each line of a file; or else each item of a list."""
    if not isinstance(given, str | os.PathLike):
        return [
            list(map(cell_text, item if isinstance(item, list | tuple | np.ndarray) else [item]))
            for item in given
        ]
    return [words for line in _text(Path(given)).splitlines() if (words := line.split())]


def listed_ids(given: Any) -> list[str]:
    if isinstance(given, str | os.PathLike):
        # One split, since a list for each of a million lines is slow.
        return _text(Path(given)).split()
    return [word for words in listed_words(given) for word in words]


def with_ids(tables: list[pd.DataFrame], ids: Iterable[str]) -> list[pd.DataFrame]:
    # pandas' own isin converts the list to Arrow one item at a time.
    wanted, compute = pa.array(ids, pa.large_string()), cast(Any, pyarrow.compute)
    return [t[np.array(compute.is_in(pa.array(t["ID"]), wanted), bool)] for t in tables]


def _chromosomes(given: str | int | Iterable[Any], genome: Genome) -> set[str]:
    parts = map(str, given) if np.iterable(given) and not isinstance(given, str) else [str(given)]
    return {code for part in ",".join(parts).split(",") for code in genome.span(part)}


def select_variants(
    tables: list[pd.DataFrame],
    extract: Any,
    chromosomes: Any,
    region: str | None,
    genome: Genome,
    log: Callable[[str], None],
) -> list[pd.DataFrame]:
    if excluded := sum(int((t["POS"] < 0).sum()) for t in tables):
        log(f"Left out {excluded} variants with a negative position, PLINK's mark for excluded.")
        tables = [t[t["POS"] >= 0] for t in tables]
    if extract is not None:
        tables = with_ids(tables, listed_ids(extract))
    if chromosomes is not None:
        codes = _chromosomes(chromosomes, genome)
        tables = [t[genome.codes(t["CHROM"]).isin(codes)] for t in tables]
    if region is not None:
        if not (match := re.fullmatch(r"(.+):(\d+)-(\d+)", region.replace(",", ""))):
            raise InputError(
                f"Cannot read the region {region!r}. Write it like 6:25000000-35000000."
            )
        code, ends = genome.code(match[1]), (int(match[2]), int(match[3]))
        tables = [t[(genome.codes(t["CHROM"]) == code) & t["POS"].between(*ends)] for t in tables]
    if not sum(map(len, tables)):
        raise InputError(
            "No variant is left after --extract, --chr and --region. "
            "Check them against the file's IDs and chromosomes."
            + (" If X, Y or MT has a number, give --autosomes." if genome.autosomes is None else "")
        )
    return tables
