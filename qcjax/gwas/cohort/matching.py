"""Matching phenotypes, covariates and genotypes by ID."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.genotypes.in_memory import ArrayReader
from qcjax.genotypes.reader import Source
from qcjax.genotypes.selection import listed_words

#: The column that numbers the subjects.
SUBJECT = "(subject)"


class Named(NamedTuple):
    name: str
    table: pd.DataFrame


def _has_families(table: pd.DataFrame) -> bool:
    """Whether FID says anything. Many tools fill it with 0 or with the IID."""
    return "FID" in table and not (
        (table["FID"].fillna("0") == "0").all() or table["FID"].equals(table["IID"])
    )


def _keys(one: Named, other: Named) -> list[pd.Series]:
    for name, table in (one, other):
        if "IID" not in table:
            raise InputError(
                f"{name} has no column IID, only {listing(table.columns, 5)}. "
                "Begin its header with FID IID, #FID IID or IID."
            )
    both = _has_families(one.table) and _has_families(other.table)
    return [
        table["FID"].fillna("0") + " " + table["IID"] if both else table["IID"]
        for _, table in (one, other)
    ]


def _check_distinct(keys: pd.Series, name: str, remedy: str = "") -> None:
    if len(repeated := keys[keys.duplicated() & keys.notna()]):
        raise InputError(
            f"{name} has duplicate IDs: {listing(repeated.unique(), 3)}. "
            f"Keep one row for each.{remedy}"
        )


def _lookup(rows: Named, among: Named, repeated: bool, time: str | None = None) -> np.ndarray:
    """The position in `among` of each row, or -1."""
    keys, known = _keys(rows, among)
    if repeated and time in among.table and time in rows.table:
        keys, known = (
            k + " at " + t[time].astype("str").str.removesuffix(".0")
            for k, (_, t) in ((keys, rows), (known, among))
        )
    if not repeated:
        _check_distinct(keys, rows.name, " For repeated measures, give --repeated.")
    _check_distinct(known, among.name)
    found = pd.Index(known.dropna()).get_indexer(pd.Index(keys))
    if np.all(found < 0):
        raise InputError(
            f"No sample is in both {rows.name} (IDs such as {listing(keys[:3])}) and {among.name} "
            f"({listing(known[:3])}). Give the same IDs in both; leading zeros count."
        )
    return np.where(found < 0, -1, np.flatnonzero(known.notna())[found])


def _by_position(rows: Named, size: int, what: str) -> np.ndarray:
    if len(rows.table) != size:
        raise InputError(
            f"{what} have {size} rows and no IDs, but {rows.name} has {len(rows.table)}. "
            "Give them the same rows, or IDs."
        )
    return np.arange(size)


def _in_source(pheno: Named, source: Source, repeated: bool) -> np.ndarray:
    if source.samples is not None:
        return _lookup(pheno, Named(source.name, source.samples), repeated)
    if repeated or not isinstance(source.reader, ArrayReader):
        raise InputError(
            "Repeated measures need IDs: give the genotypes as a DataFrame indexed by IID."
        )
    return _by_position(pheno, len(source.reader.values), "The genotypes")


def _kept(pheno: Named, keep: Any) -> np.ndarray:
    lines = [words for words in listed_words(keep) if words[0].lstrip("#") not in ("FID", "IID")]
    pairs = bool(lines) and min(map(len, lines)) > 1
    listed = pd.DataFrame(
        [words[: 1 + pairs] for words in lines], columns=["FID", "IID"][1 - pairs :], dtype="str"
    )
    keys, wanted = _keys(pheno, Named("--keep", listed))
    return keys.isin(wanted).to_numpy()


class Matched(NamedTuple):
    #: The rows to fit, by subject.
    table: pd.DataFrame
    #: For each source, each subject's position among its samples.
    columns: list[np.ndarray]


def match_samples(
    pheno: Named,
    covar: Named | None,
    traits: list[str],
    sources: list[Source],
    keep: Any,
    repeated: bool,
    time: str | None,
    log: Callable[[str], None],
) -> Matched:
    """The tables hold IDs and just the columns to use."""
    places = np.array([_in_source(pheno, source, repeated) for source in sources])
    table, faults = pheno.table, {"not in the genotypes": (places < 0).any(axis=0)}
    if keep is not None:
        faults["not in --keep"] = ~_kept(pheno, keep)
    if covar is not None:
        anonymous = sources[0].samples is None and "IID" not in covar.table
        rows = (
            _by_position(pheno, len(covar.table), "The covariates")
            if anonymous
            else _lookup(pheno, covar, repeated, time)
        )
        faults[f"not in {covar.name}"] = rows < 0
        table = table.join(
            covar.table.drop(columns=["FID", "IID", *table], errors="ignore")
            .iloc[rows]
            .set_axis(table.index)
        )
    table = table.drop(columns=["FID", "IID"], errors="ignore")
    faults["with no trait observed"] = table[traits].isna().all(axis=1).to_numpy()
    faults["lacking a covariate"] = table.drop(columns=traits).isna().any(axis=1).to_numpy()

    used, reasons = np.ones(len(table), bool), []
    for reason, fault in faults.items():
        reasons += [f"{count} {reason}"] if (count := np.sum(used & fault)) else []
        used &= ~fault
    dropped = f"Dropped from its {len(table)} rows: {', '.join(reasons) or 'none'}."
    if not used.any():
        raise InputError(
            f"No sample of {pheno.name} is left. {dropped} Check the IDs and the emptiest column."
        )
    # In the order of the genotypes, whatever that of the table.
    rows = np.flatnonzero(used)[np.argsort(places[0, used], kind="stable")]
    _, first, subject = np.unique(places[0, rows], return_index=True, return_inverse=True)
    log(f"Matched {first.size} samples of {pheno.name}. {dropped}")
    if (known := sources[0].samples) is not None and (
        unused := len(known) - np.unique(places[0][places[0] >= 0]).size
    ):
        log(f"{unused} of the {len(known)} genotyped samples are not in {pheno.name}.")
    return Matched(table.iloc[rows].assign(**{SUBJECT: subject}), list(places[:, rows[first]]))
