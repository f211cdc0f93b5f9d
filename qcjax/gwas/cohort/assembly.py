"""From a user's tables to the rows of the null model."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.genotypes.reader import Reader, Source
from qcjax.genotypes.sample_ids import IDS
from qcjax.gwas.cohort.id_tables import id_table, with_names
from qcjax.gwas.cohort.lookup import Named
from qcjax.gwas.cohort.matching import match_samples
from qcjax.gwas.cohort.phenotypes import Codes, chosen_covariates
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import select


@dataclasses.dataclass(frozen=True)
class Variables:
    """The columns that a scan uses."""

    traits: dict[str, Family]
    #: None for all of the covariate table.
    covariates: Sequence[str] | None
    categorical: Sequence[str]
    repeated: bool
    time: str | None
    #: Those that the covariance reads.
    extra: Sequence[str]

    def __post_init__(self) -> None:
        if self.repeated and len(self.traits) > 1:
            raise InputError(
                f"Repeated measures take one trait, not {listing(self.traits)}. Scan each in turn."
            )
        if self.time is not None and not self.repeated:
            raise InputError("--time is for repeated measures. Give --repeated, or leave it out.")


class Cohort(NamedTuple):
    #: The rows to fit, by subject.
    table: pd.DataFrame
    covariates: list[str]
    #: For each source, a reader of these subjects.
    readers: list[Reader]


def _used_columns(
    tables: list[pd.DataFrame], variables: Variables, covariates: list[str], codes: Codes
) -> list[pd.DataFrame]:
    """Of each table, the IDs and the columns that are taken from it."""
    used = [table[[name for name in IDS if name in table]].copy() for table in tables]
    for name, column in typed_columns(tables[0], variables.traits).items():
        used[0][name] = codes.trait(column, variables.traits[str(name)])
    for name in dict.fromkeys([*variables.extra, *covariates]):
        holder = len(tables) - 1 if name in tables[-1] else 0
        if name in covariates:
            column = typed_columns(tables[holder], [name])[name]
            used[holder][name] = codes.covariate(column, name in variables.categorical)
        else:
            used[holder][name] = select(tables[holder], [name])[name]
    if (time := variables.time) is not None:
        used[0][time] = select(tables[0], [time])[time]
        if len(tables) > 1 and time in tables[1]:
            used[1][time] = tables[1][time]
    return used


def assemble(
    pheno: Any,
    covar: Any,
    sources: list[Source],
    variables: Variables,
    keep: Any,
    codes: Codes,
    reading: Mapping[str, Any],
) -> Cohort:
    traits, time = list(variables.traits), variables.time
    tables = [id_table(pheno, {**reading, "needs": traits})]
    tables += [] if covar is None else [id_table(covar, reading)]
    asked = [*traits, *(variables.covariates or ()), *variables.categorical, *variables.extra]
    tables = with_names(tables, asked if time is None else [*asked, time], codes.log)
    names = chosen_covariates(
        tables[0], tables[1] if covar is not None else None, variables.covariates, traits, time
    )
    if stray := [name for name in variables.categorical if name not in names]:
        raise InputError(
            f"--categorical names {listing(stray)}, but the covariates are {listing(names)}."
        )
    labels = (
        str(given) if isinstance(given, str | os.PathLike) else what
        for given, what in ((pheno, "the phenotypes"), (covar, "the covariates"))
    )
    indexes = (given.index if isinstance(given, pd.DataFrame) else None for given in (pheno, covar))
    first, *rest = map(Named, labels, _used_columns(tables, variables, names, codes), indexes)
    table, columns = match_samples(
        first, rest[0] if rest else None, traits, sources, keep, variables.repeated, time, codes.log
    )
    pairs = zip(sources, columns, strict=True)
    return Cohort(table, names, [dataclasses.replace(s.reader, columns=c) for s, c in pairs])
