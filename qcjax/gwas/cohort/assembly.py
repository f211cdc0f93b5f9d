"""From a user's tables to the null fit."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.genotypes.opening import Source
from qcjax.gwas.cohort.matching import SUBJECT, Cohort, Named, match_samples
from qcjax.gwas.cohort.phenotypes import IDS, Codes, chosen_covariates, id_table
from qcjax.regression.longitudinal import Fit, fit
from qcjax.regression.multivariate import MultivariateFit, fit_multivariate
from qcjax.tables.frames import select


@dataclasses.dataclass(frozen=True)
class NullModel:
    traits: dict[str, Family]
    covariance: Any
    rank: int | None
    repeated: bool
    time: str | None

    def __post_init__(self) -> None:
        if self.repeated and len(self.traits) > 1:
            raise InputError(
                f"Repeated measures take one trait, not {listing(self.traits)}. Scan each in turn."
            )
        if self.time is not None and not self.repeated:
            raise InputError("--time is for repeated measures. Give --repeated, or leave it out.")

    def fit(self, table: pd.DataFrame, covariates: list[str], device: Any) -> Fit | MultivariateFit:
        if odd := [
            name
            for name in (*self.traits, *covariates)
            if "`" in str(name) or not isinstance(name, str)
        ]:
            raise InputError(f"The column name {odd[0]!r} cannot stand in a formula. Rename it.")
        sides = (
            " + ".join(name if name.isidentifier() else f"`{name}`" for name in names)
            for names in (self.traits, covariates)
        )
        formula, families = f"{next(sides)} ~ {next(sides) or 1}", list(self.traits.values())
        if len(families) > 1:
            return fit_multivariate(
                formula,
                table,
                families,
                covariance=self.covariance or "unstructured",
                rank=self.rank,
                device=device,
            )
        covariance = (self.covariance or "random_intercept") if self.repeated else "independent"
        return fit(
            formula,
            table,
            SUBJECT,
            families[0],
            covariance=covariance,
            time=self.time,
            device=device,
        )


def assemble(
    pheno: Any,
    covar: Any,
    sources: list[Source],
    model: NullModel,
    covariates: Sequence[str] | None,
    categorical: Sequence[str],
    extra: Sequence[str],
    keep: Any,
    codes: Codes,
    reading: Mapping[str, Any],
    log: Callable[[str], None],
) -> tuple[Cohort, list[str]]:
    """The matched rows, and the covariates' names. `extra` names columns for the covariance."""
    tables = [id_table(given, reading) for given in (pheno, covar) if given is not None]
    names = chosen_covariates(
        tables[0],
        tables[1] if covar is not None else None,
        covariates,
        list(model.traits),
        model.time,
    )
    if stray := [name for name in categorical if name not in names]:
        raise InputError(
            f"--categorical names {listing(stray)}, but the covariates are {listing(names)}."
        )
    used = [table[[name for name in IDS if name in table]].copy() for table in tables]
    for name, column in select(tables[0], model.traits).items():
        used[0][name] = codes.trait(column, model.traits[str(name)])
    for name in dict.fromkeys([*extra, *names]):
        holder = len(tables) - 1 if name in tables[-1] else 0
        column = select(tables[holder], [name])[name]
        used[holder][name] = (
            codes.covariate(column, name in categorical) if name in names else column
        )
    if model.time is not None:
        used[0][model.time] = select(tables[0], [model.time])[model.time]
        if covar is not None and model.time in tables[1]:
            used[1][model.time] = tables[1][model.time]
    labels = (
        str(given) if isinstance(given, str) or hasattr(given, "__fspath__") else what
        for given, what in ((pheno, "the phenotypes"), (covar, "the covariates"))
    )
    first, *second = map(Named, labels, used)
    cohort = match_samples(
        first,
        second[0] if second else None,
        list(model.traits),
        sources,
        keep,
        model.repeated,
        model.time,
        log,
    )
    return cohort, names
