"""Finding the variants that a user lists: by ID, or else by position and alleles."""

import re
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.id_sets import are_among
from qcjax.genotypes.logs import Logger, log_unmatched

_compute = cast(Any, pyarrow.compute)
# A variant written as a position, such as 1:13, chr1:13:A:C, SAIGE's 1:13_A/C, gnomAD's 1-13-A-C or
# GTEx's chr1_13_A_C_b38.
_POSITION = (
    r"^(?P<chromosome>.+?)[:_-](?P<position>\d{1,12})"
    r"(?:[:_-](?P<ref>[A-Za-z*]+)[:_/>-](?P<alt>[A-Za-z*]+))?(?:_b\d\d)?$"
)


def _distinct(entries: Iterable[str]) -> pd.Series:
    listed = entries if isinstance(entries, pd.Series) else list(entries)
    return pd.Series(listed, dtype="str").reset_index(drop=True).drop_duplicates()


def _with_ids(tables: list[pd.DataFrame], ids: Iterable[str]) -> list[pd.DataFrame]:
    """The rows of each table whose ID is among `ids`."""
    wanted = pa.array(ids, pa.large_string())
    return [table[are_among(table["ID"], wanted)] for table in tables]


def _positions(entries: pd.Series, genome: Genome) -> pd.DataFrame:
    """The entries that are written as positions, split into their parts.

    The alleles of an entry that gives none are empty.
    """
    parts = _compute.extract_regex(pa.array(entries, pa.large_string()), _POSITION)
    parsed = pa.table({"entry": pa.array(entries), "parts": parts}).drop_null().flatten()
    entry, chromosome, position, ref, alt = (each.to_pandas() for each in parsed.columns)
    return pd.DataFrame(
        {
            "entry": entry,
            "code": genome.codes(chromosome).astype("str"),
            "POS": position.astype(np.int64),
            "ref": ref.str.upper(),
            "alt": alt.str.upper(),
        }
    )


def _at_positions(table: pd.DataFrame, positions: pd.DataFrame, genome: Genome) -> pd.Series:
    """The entries whose position and alleles fit a variant, indexed by that variant's number."""
    table = table[table["POS"].isin(positions["POS"])]
    if table.empty:
        return table["ID"]
    variants = pd.DataFrame(
        {
            "code": genome.codes(table["CHROM"]).astype("str"),
            "POS": table["POS"],
            "other": table["OTHER_ALLELE"].str.upper(),
            "effect": table["EFFECT_ALLELE"].str.upper().str.split(","),
        }
    )
    pairs = variants.explode("effect").reset_index(names="number").merge(positions)
    ref, alt, other, effect = (pairs[name] for name in ("ref", "alt", "other", "effect"))
    as_written = (ref == "") | ((ref == other) & (alt == effect))
    # An insertion and a deletion at one position can differ only in the order of their alleles,
    # so the other order counts only where the written one finds nothing.
    swapped = (
        (ref == effect) & (alt == other) & ~are_among(pairs["entry"], pairs["entry"][as_written])
    )
    found = pairs.loc[as_written | swapped, ["number", "entry"]].drop_duplicates()
    return found.set_index("number")["entry"]


def find_variants(
    tables: list[pd.DataFrame], entries: Iterable[str], genome: Genome
) -> list[pd.Series]:
    """For each table, the entries that name its variants, indexed by the variants' numbers.

    An entry is read as a position only if no table has it as an ID.
    """
    entries = _distinct(entries)
    by_id = [table["ID"] for table in _with_ids(tables, entries)]
    others = entries[~are_among(entries, pd.concat(by_id))]
    if others.empty or (positions := _positions(others, genome)).empty:
        return by_id
    return [
        pd.concat([ids, _at_positions(table, positions, genome)])
        for table, ids in zip(tables, by_id, strict=True)
    ]


def _cells(tables: list[pd.DataFrame], entries: Iterable[str]) -> pd.Series:
    """The distinct entries, without the quotes and separators that a CSV file gives them.

    An ID may itself hold a comma or a semicolon, so only entries that are no ID are split.
    """
    entries = _distinct(entries)
    marked = entries[entries.str.contains('[",;]')]
    if marked.empty:
        return entries
    marked = marked[~are_among(marked, pd.concat([t["ID"] for t in _with_ids(tables, marked)]))]
    cells = []
    for entry in marked:
        parts = [part for part in re.split('[",;]', entry) if part]
        # A number beside other cells may be a row's number, which must not pass for an ID.
        cells += [part for part in parts if len(parts) == 1 or not part.isdecimal()]
    kept = entries.drop(marked.index)
    return pd.concat([kept, pd.Series(cells, dtype="str")], ignore_index=True).drop_duplicates()


def listed_variants(
    tables: list[pd.DataFrame], entries: Iterable[str], flag: str, genome: Genome, log: Logger
) -> list[pd.DataFrame]:
    """The rows of each table that the `entries` name. `flag` is the option, for the log."""
    cells = _cells(tables, entries)
    found = find_variants(tables, cells, genome)
    named = pd.concat(found)
    ids = pd.concat([t["ID"].loc[each.index] for t, each in zip(tables, found, strict=True)])
    if (placed := named.array != ids.array).any():
        log(
            f"Read {named[placed].nunique()} entries of {flag} as positions, since they are no "
            f"variant's ID: {named[placed].iloc[0]!r} is {ids[placed].iloc[0]!r}."
        )
    if len(named):
        log_unmatched(flag, cells[~are_among(cells, named)].tolist(), len(cells), "variant", log)
    return [t[t.index.isin(each.index)] for t, each in zip(tables, found, strict=True)]
