"""Checking a response against its family."""

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.tables.frames import numbers, row_name


def trial_counts(trials: object, frame: pd.DataFrame) -> np.ndarray:
    """The binomial's trials for each row, from a column's name or a number."""
    named = isinstance(trials, str)
    if not named and np.ndim(np.asarray(trials)):
        raise InputError(
            "trials must be one number or a column's name. Put the counts in a column."
        )
    counts = numbers(frame[trials], "trials") if named else np.full(len(frame), trials, dtype=float)
    wrong = ~((counts >= 1) & (counts == np.floor(counts)) & np.isfinite(counts))
    if wrong.any():
        first = int(np.argmax(wrong))
        where = (
            f"{trials!r} is {counts[first]:g} in {row_name(frame.index[first])}"
            if named
            else f"is {trials}"
        )
        raise InputError(f"The number of trials {where}. Give whole numbers from 1 up.")
    return counts


def _remedy(family: Family, value: float) -> str:
    if family.name == "bernoulli":
        return "Recode it as 0 and 1, or use the binomial family with its trials"
    if family.name == "beta" and value in (0, 1):
        return "Move exact 0s and 1s inwards, or use the binomial family on the counts"
    return "Correct the value, make it missing, or choose another family"


def response_values(column: pd.Series, family: Family) -> np.ndarray:
    """A complete response as floats, all within the family's support."""
    y = numbers(column, "response")
    inside = np.asarray(family.contains(y))
    if not inside.all():
        first = int(np.argmin(inside))
        raise InputError(
            f"The response {column.name!r} is {y[first]:.12g} in {row_name(column.index[first])} "
            f"({np.sum(~inside)} such in all), outside the support of the {family_name(family)} "
            f"family: {family.support}. {_remedy(family, y[first])}."
        )
    return y


def check_varies(y: np.ndarray, name: object) -> None:
    if y.min() == y.max():
        raise InputError(
            f"The response {name!r} is {y[0]:g} in every row used, so there is nothing to fit. "
            "Check the column and any filter on the rows."
        )


def family_name(family: Family) -> str:
    return family.name or type(family).__name__
