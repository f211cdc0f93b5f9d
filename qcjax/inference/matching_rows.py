"""Pairing the rows of two samples that hold the same responses, in any order and by any index.

A likelihood ratio test must compare two designs row by row. Each row gets a hash as its key, and
rows are paired by sorting the keys.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.design.covariance_inputs import feature_columns
from qcjax.design.sample import Sample
from qcjax.estimation.fitting import FitContents
from qcjax.inference.variables import columns_read
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric


def _joined(
    keys: Int[np.ndarray, "rows"], values: Float[np.ndarray, "rows"] | Int[np.ndarray, "rows"]
) -> Int[np.ndarray, "rows"]:
    """New keys that depend on both the old keys and these values."""
    return pd.util.hash_array(keys ^ pd.util.hash_array(values))


def _ranks(sample: Sample, names: list[str]) -> list[Int[np.ndarray, "rows"]]:
    """The ranks of each column's values, which survive a change of units or a new name."""
    names = [name for name in names if name in sample.table.columns]
    columns = typed_columns(sample.table, names).iloc[sample.rows]
    return [
        pd.factorize(column if is_numeric(column) else column.astype(str), sort=True)[0]
        for _, column in columns.items()
    ]


def _refined(
    keys: list[Int[np.ndarray, "rows"]],
    ours: list[Int[np.ndarray, "rows"]],
    theirs: list[Int[np.ndarray, "rows"]],
) -> list[Int[np.ndarray, "rows"]]:
    """Break ties in the two samples' keys by each column of ranks that both hold.

    The second sample may hold a column under any name, and in rising or in falling order.
    """
    for own in ours:
        wanted = _joined(keys[0], own)
        offers = (_joined(keys[1], way) for other in theirs for way in (other, other.max() - other))
        # Equal sums of hashes mean the same rows in some order.
        match = next((offer for offer in offers if offer.sum() == wanted.sum()), None)
        keys = keys if match is None else [wanted, match]
    return keys


def pairings(
    fits: list[FitContents], samples: list[Sample], by_groups: bool
) -> Iterator[Int[np.ndarray, "rows"]]:
    """Ways to give each row of the second sample its row in the first, the likeliest first.

    Each pairs rows that have the same responses and, if `by_groups`, the same groups. A tie is
    broken by the rows' order, then by their covariates, and then by the tables' index.
    Trying a wrong pairing does no harm, since it cannot make models nested that are not.
    """

    def paired(keys: list[np.ndarray]) -> np.ndarray:
        first, second = (np.argsort(own, kind="stable") for own in keys)
        rows = np.empty_like(first)
        rows[second] = first
        return rows

    keys = [sample.row_keys(by_groups) for sample in samples]
    yield paired(keys)
    used = [name for s in samples for name in columns_read(s.recipe, s.table.columns)]
    used += [name for fit in fits for name in feature_columns(fit.fitted.source)]
    names = list(dict.fromkeys(used))
    yield paired(_refined(keys, *(_ranks(sample, names) for sample in samples)))
    labels = [pd.util.hash_pandas_object(s.table.index[s.rows]).to_numpy() for s in samples]
    indexed = [_joined(own, label) for own, label in zip(keys, labels, strict=True)]
    if indexed[0].sum() == indexed[1].sum():
        yield paired(indexed)
