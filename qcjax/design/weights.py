"""Reads and checks sampling weights."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.errors import InputError
from qcjax.tables.frames import numbers, row_name


def read_weights(column: pd.Series, groups: pd.Series | None) -> Float[np.ndarray, "rows"]:
    """Each row's weight, 0 or more. If `groups` are given, it must be constant within each."""
    weights = numbers(column, "weight")
    if (negative := weights < 0).any():
        first = int(np.argmax(negative))
        raise InputError(
            f"The weight {column.name!r} is {weights[first]:g} in {row_name(column.index[first])}. "
            "Give 0 or more, or make it missing."
        )
    if not weights.any():
        raise InputError(f"The weight {column.name!r} is 0 in every row. Give some a weight.")
    if groups is not None:
        own = pd.Series(weights).groupby(pd.factorize(groups)[0]).transform("first").to_numpy()
        if (varies := np.abs(weights - own) > 1e-7 * own).any():
            first = int(np.argmax(varies))
            raise InputError(
                f"The weight {column.name!r} varies within the group {groups.name} = "
                f"{str(groups.iloc[first])!r}: it is {own[first]:g}, but {weights[first]:g} in "
                f"{row_name(column.index[first])}. Give each group one weight; or, for weights by "
                "row, use covariance='independent' with no random effects."
            )
    return weights
