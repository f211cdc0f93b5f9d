"""Finding the rows of the phenotypes in another table: by ID, or without IDs by position.

A wrong match would give plausible results that mean nothing. So where the inputs could be read in
two ways, this module stops with an error and does not guess.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qcjax.errors import InputError, InputWarning, listing
from qcjax.genotypes.id_sets import are_among
from qcjax.genotypes.in_memory import ArrayReader
from qcjax.genotypes.logs import Logger, log_unmatched, no_effect
from qcjax.genotypes.reader import Source
from qcjax.genotypes.sample_ids import IDS, joined_ids
from qcjax.gwas.cohort.sample_lists import listed_samples
from qcjax.tables.column_types import typed_columns


class Named(NamedTuple):
    """A table, with the name by which messages call it."""

    name: str
    table: pd.DataFrame
    #: The index that the user's data frame had.
    labels: pd.Index | None = None


class Places(NamedTuple):
    """Where each row of the phenotypes is in another table."""

    name: str
    #: The position in the other table, or -1 if the row is absent from it.
    rows: Int[np.ndarray, "rows"]
    #: The IDs that were looked up; None if the rows were matched by position.
    keys: pd.Series | None = None
    #: The IDs that the other table has more than once.
    duplicates: pd.Series | None = None
    #: A line for the log, if the IDs had to be rewritten to match.
    note: str | None = None


def _has_families(table: pd.DataFrame) -> bool:
    """Whether the table has FIDs that say anything. Many tools fill them with 0 or the IID."""
    return "FID" in table and not (
        (table["FID"].fillna("0") == "0").all() or table["FID"].equals(table["IID"])
    )


def _keys(one: Named, other: Named) -> list[pd.Series]:
    """The text to match for each table's rows: "FID IID" if both have families, or else IID."""
    for name, table, _ in (one, other):
        if "IID" not in table:
            raise InputError(
                f"{name} has no column IID, only {listing(table.columns, 5)}. "
                "Begin its header with FID IID, #FID IID or IID."
            )
    both = _has_families(one.table) and _has_families(other.table)
    return [
        table["FID"].fillna("0") + " " + table["IID"] if both else table["IID"]
        for _, table, _ in (one, other)
    ]


def _joined(table: pd.DataFrame, ids: pd.Series) -> Iterator[pd.Series]:
    """The table's IDs in each way that they might be written in `ids`, if those are FID_IID."""
    if "FID" in table:
        yield joined_ids(table)
    if _has_families(table):
        return
    # With no FIDs to join, try the usual fillers: 0, and the IID itself. A filler must fit all the
    # `ids`, or the match would silently lose the people who have a real FID.
    if ids.dropna().str.startswith("0_").all():
        yield "0_" + table["IID"]
    if all(name == "_".join(2 * [name[: len(name) // 2]]) for name in ids.dropna()):
        yield table["IID"] + "_" + table["IID"]


def _readings(one: Named, other: Named) -> Iterator[tuple[pd.Series, pd.Series, str | None]]:
    """The ways to match two tables, in order: the IDs as they stand, and then as FID_IID.

    Each item has the keys of `one`, the keys of `other`, and any line for the log.
    """
    first, second = _keys(one, other)
    yield first, second, None
    first, second = one.table["IID"], other.table["IID"]
    note = "Read the IDs of {}, such as {}, as FID_IID."
    for keys in _joined(one.table, second):
        yield keys, second, note.format(other.name, listing(second[:1]))
    for keys in _joined(other.table, first):
        yield first, keys, note.format(one.name, listing(first[:1]))


def _none_shared(rows: Named, among: Named, keys: pd.Series, known: pd.Series) -> InputError:
    """The error for tables that share no ID, with advice on the likeliest cause."""
    own, theirs = set(rows.table["IID"].dropna()), set(among.table["IID"].dropna())
    remedy = "Give the same IDs in both; leading zeros count."
    if own & theirs and _has_families(rows.table) and _has_families(among.table):
        remedy += " Some IIDs agree, so check the FIDs, or remove that column."
    elif any(name.partition("_")[2] in own for name in theirs):
        remedy += f" If the latter are FID_IID, give {rows.name} those FIDs in a column FID."
    if among.name.endswith(".bgen"):
        remedy += " A BGEN's samples can be given other IDs by a .sample file or a list: --sample."
    return InputError(
        f"No sample is in both {rows.name} (IDs such as {listing(keys[:3])}) and {among.name} "
        f"({listing(known[:3])}). {remedy}"
    )


def _refuse_duplicates(keys: pd.Series, name: str, remedy: str = "") -> None:
    if len(keys):
        raise InputError(
            f"{name} has duplicate IDs: {listing(keys.unique(), 3)}. Keep one row for each.{remedy}"
        )


def check_distinct(
    pheno: Named, places: Places, used: Bool[np.ndarray, "rows"], repeated: bool
) -> None:
    """Refuse duplicate IDs in either table, but only among the rows that are `used`.

    With `repeated`, the phenotypes are expected to have several rows for a person.
    """
    if (keys := places.keys) is None or places.duplicates is None:
        return
    if not repeated and len(again := keys[keys.duplicated()]):
        remedy = " For repeated measures, give --repeated."
        _refuse_duplicates(again[again.isin(keys[used])], pheno.name, remedy)
    _refuse_duplicates(keys[used & keys.isin(places.duplicates)], places.name)


def _visits(table: pd.DataFrame, time: Any) -> pd.Series:
    """The times as text, written so that 1 and 1.0 match."""
    return typed_columns(table, [time])[time].astype("str").str.removesuffix(".0")


def _lookup(rows: Named, among: Named, time: str | None = None) -> Places:
    """Match by ID, under the first of the `_readings` that matches anyone.

    If both tables have the column `time`, rows are matched by person and time.
    """
    tried = []
    for keys, known, note in _readings(rows, among):
        if time in among.table and time in rows.table:
            keys = keys + " at " + _visits(rows.table, time)
            known = known + " at " + _visits(among.table, time)
        again = known.duplicated()
        first = known[known.notna() & ~again]
        found = pd.Index(first).get_indexer(pd.Index(keys))
        if np.any(found >= 0):
            places = np.where(found < 0, -1, first.index[found])
            return Places(among.name, places, keys, known[again], note)
        tried.append((keys, known))
    raise _none_shared(rows, among, *tried[0])


def _reordered(one: pd.Index | None, other: pd.Index | None) -> bool:
    """Whether two indexes have the same labels in different orders."""
    if one is None or other is None or len(one) != len(other) or one.equals(other):
        return False
    return set(one) == set(other)


def _two_readings(one: str, other: str) -> InputError:
    return InputError(
        f"The rows of {one} and {other} have the same labels in different orders. To match by "
        "label, call both IID, as with rename_axis('IID'). To match by position, give the "
        "genotypes with to_numpy(), and tables with reset_index(drop=True)."
    )


def _by_position(rows: Named, name: str, size: int, labels: pd.Index | None) -> Places:
    """Match row for row with a table of `size` rows, unless the row labels contradict that."""
    if len(rows.table) != size:
        raise InputError(
            f"There are {size} rows and no IDs in {name}, but {len(rows.table)} rows in "
            f"{rows.name}. Give them the same rows, or give each a column or an index called IID."
        )
    if _reordered(rows.labels, labels):
        if not set(range(size)).issuperset(() if labels is None else labels):
            raise _two_readings(rows.name, name)
        # The labels are old row numbers. Those remain when a table is sorted to fit the other,
        # which is right, but also when it is shuffled, which is wrong. So this only warns.
        warnings.warn(
            f"Matched {rows.name} and {name} by position, though their row numbers are in "
            "different orders. If that is right, use reset_index(drop=True); if not, give IIDs.",
            InputWarning,
            stacklevel=2,
        )
    return Places(name, np.arange(size))


def _indexed_by_id(pheno: Named, name: str, labels: pd.RangeIndex) -> bool:
    """Whether the genotypes' index, which is a range, holds IDs and not row numbers.

    pandas may store evenly spaced IDs as a range too, so the index's type does not settle this.
    """
    if "IID" not in pheno.table:
        return labels.name is not None and not labels.equals(pheno.labels)
    if labels.name is not None:
        return True
    ids = pd.Index(pd.to_numeric(pheno.table["IID"], errors="coerce"))
    if (labels.start, labels.step) != (0, 1):
        return bool(ids.isin(labels).any())
    if _reordered(ids, labels):
        raise _two_readings(pheno.name, name)
    return False


def sample_ids(pheno: Named, source: Source) -> pd.DataFrame | None:
    """The source's samples, or None if it is matched with the phenotypes by position."""
    by_id = source.labels is None or _indexed_by_id(pheno, source.name, source.labels)
    return source.samples if by_id else None


def in_source(pheno: Named, source: Source, repeated: bool) -> Places:
    """Where each row of the phenotypes is among a genotype source's samples."""
    if (samples := sample_ids(pheno, source)) is not None:
        return _lookup(pheno, Named(source.name, samples))
    if repeated or not isinstance(source.reader, ArrayReader):
        raise InputError(
            "Repeated measures need IDs: give the genotypes as a DataFrame with an index or a "
            "column called IID."
        )
    return _by_position(pheno, source.name, len(source.reader.values), source.labels)


def in_covariates(pheno: Named, covar: Named, genotypes: Places, time: str | None) -> Places:
    """Where each row of the phenotypes is in the covariate table.

    They are matched by position only if the `genotypes` were, and one of the tables has no IDs.
    """
    if genotypes.keys is None and not ("IID" in covar.table and "IID" in pheno.table):
        return _by_position(pheno, covar.name, len(covar.table), covar.labels)
    return _lookup(pheno, covar, time)


def _in_list(
    pheno: Named, given: Any, flag: str, log: Logger
) -> tuple[Bool[np.ndarray, "rows"], list[str], int]:
    """Which rows of the phenotypes are listed, the entries that match none, and the list's length.

    An entry may have an FID or not.
    """
    table = pheno.table
    listed = listed_samples(given, flag, table.get("IID", pd.Series(dtype="str")), log)
    rows, unmatched = np.zeros(len(table), bool), []
    paired = listed["FID"].notna().to_numpy() if "FID" in listed else np.zeros(len(listed), bool)
    exact = np.zeros(len(listed), bool)
    if paired.any() and "IID" in table and _has_families(table):
        # Where families reuse an IID, the entry "1 1" is one person, although an FID that repeats
        # the IID is otherwise taken for a filler.
        people = table[IDS].drop_duplicates()["IID"]
        exact = paired & are_among(listed["IID"], people[people.duplicated()])
        exact &= (listed["FID"] != "0").to_numpy()
        keys, wanted = (t["FID"].fillna("0") + " " + t["IID"] for t in (table, listed[exact]))
        rows |= are_among(keys, wanted)
        unmatched += wanted[~are_among(wanted, keys)].tolist()
    for part in (listed[paired & ~exact], listed.loc[~paired, ["IID"]]):
        found = np.zeros(len(part), bool)
        for keys, wanted, note in _readings(pheno, Named(flag, part)):
            if (found := are_among(wanted, keys)).any():
                rows |= are_among(keys, wanted)
                if note:
                    log(note)
                break
        unmatched += part["IID"][~found].tolist()
    return rows, unmatched, len(listed)


def in_keep(pheno: Named, keep: Any, log: Logger) -> Bool[np.ndarray, "rows"]:
    """Which rows of the phenotypes --keep lists. It is an error if there are none."""
    kept, unmatched, entries = _in_list(pheno, keep, "--keep", log)
    if not kept.any():
        raise InputError(
            f"No sample of {pheno.name} is left: it has IDs such as "
            f"{listing(pheno.table['IID'][:3])}, and --keep lists "
            f"{listing(unmatched, 3) or 'none'}. Give each sample a line, with its IID, or with "
            "the same FID and IID."
        )
    log_unmatched("--keep", unmatched, entries, f"sample of {pheno.name}", log)
    return kept


def in_remove(pheno: Named, remove: Any, log: Logger) -> Bool[np.ndarray, "rows"]:
    """Which rows of the phenotypes --remove lists. Quality control may well have listed nobody."""
    removed, unmatched, entries = _in_list(pheno, remove, "--remove", log)
    if not entries:
        log(no_effect("--remove", "it lists no sample."))
    elif not removed.any():
        log.warn(
            no_effect(
                "--remove",
                f"it lists {listing(unmatched, 3)}, and {pheno.name} has IDs such as "
                f"{listing(pheno.table['IID'][:3])}. If both have FIDs, those must agree too.",
            )
        )
    else:
        log_unmatched("--remove", unmatched, entries, f"sample of {pheno.name}", log)
    return removed
