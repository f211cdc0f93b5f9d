"""Leaving out responses that cannot bear on any variant."""

from collections.abc import Callable, Mapping

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.gwas.cohort.assembly import Cohort


def _decided(y: pd.Series, covariate: pd.Series, family: Family) -> pd.Series:
    """The responses in levels of the covariate that have no case, or nothing else."""
    levels = y.groupby(covariate, observed=True)
    lowest, highest = (y.min(), y.max()) if family.is_ordered else family.support_range()
    return y.notna() & ((levels.transform("max") <= lowest) | (levels.transform("min") >= highest))


def _is_factor(column: pd.Series, y: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column[y.notna()].nunique() == 2


def without_decided_levels(
    cohort: Cohort, traits: Mapping[str, Family], log: Callable[[str], None]
) -> Cohort:
    """Such a level's coefficient is infinite, and in that limit its subjects have no say."""
    table = cohort.table.copy(deep=False)
    for trait, family in traits.items():
        waiting = list(cohort.covariates) if family.discrete and table[trait].nunique() > 1 else []
        while waiting:
            y, name = table[trait], waiting.pop(0)
            if (
                not _is_factor(table[name], y)
                or not (lost := _decided(y, table[name], family)).any()
            ):
                continue
            if lost.sum() == y.count():
                raise InputError(
                    f"The covariate {name!r} decides {trait!r}. Leave it out (--covariates)."
                )
            log(
                f"{trait}: left out {lost.sum()} values where {name} is "
                f"{listing(table[name][lost].unique())}, since the trait does not vary there."
            )
            table[trait], waiting = y.mask(lost), list(cohort.covariates)
    return cohort._replace(table=table).with_rows(table[list(traits)].notna().any(axis=1))
