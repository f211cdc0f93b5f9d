"""Leaving out responses that a covariate predicts perfectly.

If a level of a factor has no cases, or only cases, the maximum likelihood estimate of its
coefficient is infinite. This is quasi-complete separation (Albert and Anderson 1984). In that limit
the level's people have scores of 0 and add nothing to any test. Leaving their responses out gives
the same test, with a null model that converges.
"""

from collections.abc import Callable, Mapping

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.gwas.cohort.assembly import Cohort


def _decided(y: pd.Series, covariate: pd.Series, family: Family) -> pd.Series:
    """Which responses are in a level where all take the lowest value, or all the highest."""
    levels = y.groupby(covariate, observed=True)
    lowest, highest = (y.min(), y.max()) if family.is_ordered else family.support_range()
    return y.notna() & ((levels.transform("max") <= lowest) | (levels.transform("min") >= highest))


def _is_factor(column: pd.Series, y: pd.Series) -> bool:
    """Whether a covariate is categorical, or has two values among those who have the trait."""
    return isinstance(column.dtype, pd.CategoricalDtype) or column[y.notna()].nunique() == 2


def without_decided_levels(
    cohort: Cohort, traits: Mapping[str, Family], log: Callable[[str], None]
) -> Cohort:
    """The cohort with such responses made missing, and without anyone who then has no trait."""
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
            table[trait] = y.mask(lost)
            # Without these people, a level of a covariate that was already checked may be
            # separated.
            waiting = list(cohort.covariates)
    return cohort._replace(table=table).with_rows(table[list(traits)].notna().any(axis=1))
