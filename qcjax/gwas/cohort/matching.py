"""Finding the people who have genotypes, phenotypes and covariates, and logging who is dropped."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.errors import InputError
from qcjax.genotypes.logs import Logger, no_effect
from qcjax.genotypes.reader import Source
from qcjax.gwas.cohort.lookup import (
    Named,
    check_distinct,
    in_covariates,
    in_keep,
    in_remove,
    in_source,
)

#: The column that numbers the subjects.
SUBJECT = "(subject)"


class Matched(NamedTuple):
    #: The rows to fit, sorted by subject.
    table: pd.DataFrame
    #: For each source, each subject's position among its samples.
    columns: list[Int[np.ndarray, "people"]]


def match_samples(
    pheno: Named,
    covar: Named | None,
    traits: list[str],
    sources: list[Source],
    keep: Any,
    remove: Any,
    repeated: bool,
    time: str | None,
    log: Logger,
) -> Matched:
    """Join the phenotypes, covariates and genotypes, and keep the rows that are complete.

    The tables must hold only their IDs and the columns to use. A row needs every covariate, and at
    least one trait. Each dropped row is counted under the first reason that applies to it.
    """
    matches = [in_source(pheno, source, repeated) for source in sources]
    places = np.array([match.rows for match in matches])
    table = pheno.table
    absent = (places < 0).any(axis=0)
    # For each reason to drop a row, the rows that it applies to.
    faults = {f"not in {sources[0].role}": absent}
    if keep is not None:
        faults["not in --keep"] = ~in_keep(pheno, keep, log)
        if not np.any(faults["not in --keep"] & ~absent):
            log(no_effect("--keep", f"it lists all the genotyped samples of {pheno.name}."))
    if remove is not None:
        faults["in --remove"] = in_remove(pheno, remove, log)
        if faults["in --remove"].any() and not np.any(faults["in --remove"] & ~absent):
            log(no_effect("--remove", f"none of its samples is in {sources[0].role}."))
    if covar is not None:
        matches.append(in_covariates(pheno, covar, matches[0], time))
        rows = matches[-1].rows
        faults[f"not in {covar.name}"] = rows < 0
        table = table.join(
            covar.table.drop(columns=["FID", "IID", *table], errors="ignore")
            .iloc[rows]
            .set_axis(table.index)
        )
    table = table.drop(columns=["FID", "IID"], errors="ignore")
    faults["with no trait observed"] = table[traits].isna().all(axis=1).to_numpy()
    if covar is not None:
        # Duplicates are checked before missing covariates are. Otherwise a person whose first row
        # lacks a value that their second row has would be dropped without a word.
        check_distinct(pheno, matches[-1], ~np.any(list(faults.values()), axis=0), repeated)
    faults["lacking a covariate"] = table.drop(columns=traits).isna().any(axis=1).to_numpy()

    used, reasons = np.ones(len(table), bool), []
    for reason, fault in faults.items():
        if count := np.sum(used & fault):
            reasons.append(f"{count} {reason}")
        used &= ~fault
    for match in matches[: len(sources)]:
        check_distinct(pheno, match, used, repeated)
    dropped = f"Dropped from its {len(table)} rows: {', '.join(reasons) or 'none'}."
    if not used.any():
        raise InputError(
            f"No sample of {pheno.name} is left. {dropped} Check the IDs and the emptiest column."
        )
    # Subjects are numbered in the order of the first genotype source, so that the results do not
    # depend on the order of the phenotypes.
    rows = np.flatnonzero(used)[np.argsort(places[0, used], kind="stable")]
    _, first, subject = np.unique(places[0, rows], return_index=True, return_inverse=True)
    log(f"Matched {first.size} samples of {pheno.name}. {dropped}")
    for match in matches:
        if match.note:
            log(match.note)
        if match.keys is None:
            log(f"Matched {match.name} by position, row for row, and not by ID.")
    if (known := sources[0].samples) is not None and (
        unused := len(known) - np.unique(places[0][places[0] >= 0]).size
    ):
        log(f"{unused} of the {len(known)} genotyped samples are not in {pheno.name}.")
    return Matched(table.iloc[rows].assign(**{SUBJECT: subject}), list(places[:, rows[first]]))
