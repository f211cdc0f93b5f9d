"""From a user's tables to the rows of the null model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.covariance.random_effects import MOST_EFFECTS
from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.genotypes.reader import Reader, Source
from qcjax.genotypes.sample_ids import IDS
from qcjax.gwas.cohort.id_tables import with_names
from qcjax.gwas.cohort.loading import load_tables
from qcjax.gwas.cohort.matching import SUBJECT, match_samples
from qcjax.gwas.cohort.phenotypes import Codes, chosen_covariates
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric, select


def too_many_effects(random: str | None) -> InputError:
    return InputError(
        f"--random {random!r} is too many: a scan takes up to {MOST_EFFECTS} effects for each "
        "person, the intercept included. Remove a slope."
    )


@dataclasses.dataclass(frozen=True)
class Variables:
    """The columns that a scan uses. Most fields are the arguments of `scan` with the same names."""

    traits: dict[str, Family]
    #: None for all of the covariate table.
    covariates: Sequence[str] | None
    categorical: Sequence[str]
    repeated: bool
    time: str | None
    #: The further columns that the covariance structure reads.
    extra: Sequence[str]
    #: The null model's random effects, as the terms before the bar in `(1 + t | id)`.
    random: str | None = None
    by_time: bool = False

    def __post_init__(self) -> None:
        if self.repeated and len(self.traits) > 1:
            raise InputError(
                f"Repeated measures take one trait, not {listing(self.traits)}. Scan each in turn."
            )
        for flag, given in {
            "time": self.time,
            "random": self.random,
            "by-time": self.by_time,
        }.items():
            if given and not self.repeated:
                raise InputError(
                    f"--{flag} is for repeated measures. Give --repeated, or leave it out."
                )
        if self.by_time and self.time is None:
            raise InputError("--by-time needs the time of each visit. Give its column: --time.")
        if self.random is not None and (not self.random.strip() or set("|~") & set(self.random)):
            raise InputError(f"Cannot read --random {self.random!r}. Give '1', or '1 + t'.")
        if len({term.strip() for term in (self.random or "").split("+")} - {"0"}) > MOST_EFFECTS:
            raise too_many_effects(self.random)

    @property
    def slopes(self) -> list[str]:
        """The columns that must be covariates, since they have a random or a genetic slope."""
        terms = (term.strip().strip("`") for term in (self.random or "1").split("+"))
        names = [*terms, self.time] if self.by_time else list(terms)
        return [name for name in dict.fromkeys(names) if name and not name.isdecimal()]

    @property
    def binary(self) -> list[str]:
        """The traits that make each person a case or a control. A repeated measure does not."""
        return [name for name, f in self.traits.items() if f.is_binary and not self.repeated]

    @property
    def effects(self) -> list[str]:
        """The names of a variant's effects: one for each trait, and then any on the slope."""
        return [*self.traits, *(f"{name}_x_{self.time}" for name in self.traits if self.by_time)]


class Cohort(NamedTuple):
    """The people of a scan, with their traits, covariates and genotypes."""

    #: The rows to fit, sorted by the subject's number, which is in the column `SUBJECT`.
    table: pd.DataFrame
    covariates: list[str]
    #: For each genotype source, a reader that gives these subjects in their order.
    readers: list[Reader]
    #: For the audit of options: those that changed how the tables were read, by their names in
    #: `scan`. It also holds "binary numbers" if some binary trait was coded in numbers.
    applied: frozenset[str] = frozenset()

    def with_rows(self, kept: pd.Series) -> "Cohort":
        """The cohort with only the `kept` rows. Subjects who still have one are renumbered."""
        if kept.all():
            return self
        subjects, numbers = np.unique(self.table[SUBJECT][kept], return_inverse=True)
        readers = [dataclasses.replace(r, columns=r.columns[subjects]) for r in self.readers]
        return self._replace(table=self.table[kept].assign(**{SUBJECT: numbers}), readers=readers)


def _used_columns(
    tables: list[pd.DataFrame], variables: Variables, covariates: list[str], codes: Codes
) -> list[pd.DataFrame]:
    """Each table cut down to its IDs and the columns that are taken from it, with codes read.

    A covariate that is in both tables is taken from the covariate table.
    """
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
    remove: Any = None,
) -> Cohort:
    """Load the tables, read their codes, and match their people to those of the `sources`."""
    traits, time = list(variables.traits), variables.time
    for note in dict.fromkeys(note for source in sources for note in source.notes):
        codes.log(note)
    asked = [*traits, *(variables.covariates or ()), *variables.categorical, *variables.extra]
    asked += variables.slopes if time is None else [*variables.slopes, time]
    loaded = load_tables(pheno, covar, sources, traits, asked, reading, codes.log)
    tables = with_names([each.table for each in loaded], asked, codes.log)
    others = tables[1] if covar is not None else None
    names = chosen_covariates(tables[0], others, variables.covariates, traits, time)
    if added := [name for name in variables.slopes if name not in names]:
        names = chosen_covariates(tables[0], others, [*names, *added], traits, time)
        codes.log(f"Added {', '.join(added)} to the covariates, for the mean trend.")
    if stray := [name for name in variables.categorical if name not in names]:
        raise InputError(
            f"--categorical names {listing(stray)}, but the covariates are {listing(names)}."
        )
    used = _used_columns(tables, variables, names, codes)
    first, *rest = (each._replace(table=own) for each, own in zip(loaded, used, strict=True))
    second = rest[0] if rest else None
    table, columns = match_samples(
        first, second, traits, sources, keep, remove, variables.repeated, time, codes.log
    )
    if variables.by_time and not is_numeric(table[time]):
        raise InputError(
            f"--by-time needs numbers, but {time!r} holds {table[time].iloc[0]!r}. Give times "
            "such as years since the first visit."
        )
    pairs = zip(sources, columns, strict=True)
    readers = [dataclasses.replace(source.reader, columns=own) for source, own in pairs]
    applied = set(codes.applied)
    if others is not None and any(name in others for name in (*names, *variables.extra)):
        # A covariate table that has the time is matched visit by visit.
        applied |= {"covar", "time"} if time in others else {"covar"}
    return Cohort(table, names, readers, frozenset(applied))
