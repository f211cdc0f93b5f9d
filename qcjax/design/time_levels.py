"""Keeps the meaning of times that are ordered categories, such as the names of visits.

Such a time counts by its rank. A later table may list other categories, as it does once the unused
ones are dropped, so its labels are ranked as they were in the fit.
"""

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.tables.frames import cell_text, label_codes, row_name

#: The key under which a fit keeps its `ranked_levels` in `Recipe.response_state`.
LEVELS = "levels of time"


def ranked_levels(time: pd.Series) -> list[str] | None:
    """The labels of a time that counts by rank, from the first on; None for any other time."""
    dtype = time.dtype
    if not isinstance(dtype, pd.CategoricalDtype) or label_codes(time) is not None:
        return None
    ranked = dtype.ordered and dtype.categories.dtype.kind not in "iuf"
    return [cell_text(level) for level in dtype.categories] if ranked else None


def on_levels(time: pd.Series, levels: list[str], has_row_per_time: bool) -> pd.Series:
    """The time with the fit's `levels` as its categories, if they include all of its labels.

    Otherwise its own order stands, which serves a decay, but not a matrix with a row for each time.
    """
    labels = time.astype(object).map(cell_text)
    if (known := labels.isin(levels)).all():
        return labels.astype(pd.CategoricalDtype(list(dict.fromkeys(levels)), ordered=True))
    if has_row_per_time and ranked_levels(time) is not None:
        row, label = labels.index[~known][0], labels[~known].iloc[0]
        raise InputError(
            f"The time {time.name!r} is {label!r} in {row_name(row)}, but the fit knows only "
            f"{listing(levels)}. Use the times of the fitted table."
        )
    return time
