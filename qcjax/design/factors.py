"""The grouping factors of random terms: each row's levels, and the independent clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph

from qcjax.design.grouping import numbered
from qcjax.errors import InputError
from qcjax.tables.frames import cell_text


class Factors(NamedTuple):
    """The grouping factors of a model with many effects.

    Levels and clusters are numbered from 0 in the order of the sorted labels, so that the order of
    the rows does not matter. Every number is present.
    """

    names: tuple[str, ...]
    codes: Int[np.ndarray, "factors rows"]
    labels: list[pd.Index]
    #: Rows are in one cluster if a chain of shared levels links them. Clusters are independent.
    clusters: Int[np.ndarray, "rows"]

    def is_nested(self, inner: int, outer: int) -> bool:
        """Whether each level of the factor `inner` occurs with only one level of `outer`."""
        return not straddling(self.codes[inner], self.codes[outer]).size


def straddling(
    inner: Int[np.ndarray, "rows"], outer: Int[np.ndarray, "rows"]
) -> Int[np.ndarray, "found"]:
    """Some rows of each level of `inner` that occurs with several levels of `outer`."""
    one_parent = np.zeros(inner.max() + 1, outer.dtype)
    one_parent[inner] = outer
    return np.flatnonzero(one_parent[inner] != outer)


def factor_name(columns: Sequence[str]) -> str:
    return ":".join(columns)


def factor_values(frame: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row's level of a factor. A combination of columns has labels such as "north:3"."""
    if len(columns) == 1:
        return frame[columns[0]]
    codes, texts = np.zeros(len(frame), np.int64), np.array([""], object)
    for k, name in enumerate(columns):
        own, labels = numbered(frame[name])
        # Quotes keep ("a:b", "c") apart from ("a", "b:c").
        words = np.array([repr(t) if ":" in t else t for t in map(cell_text, labels)], object)
        codes, pairs = pd.factorize(codes * len(labels) + own, sort=True)
        earlier, last = np.divmod(pairs, len(labels))
        texts = texts[earlier] + (":" if k else "") + words[last]
    levels = pd.Categorical.from_codes(codes, pd.Index(texts))
    return pd.Series(levels, frame.index, name=factor_name(columns))


def _components(codes: Int[np.ndarray, "factors rows"]) -> Int[np.ndarray, "rows"]:
    """Each row's connected component, in the graph that joins the levels which share a row."""
    if len(codes) == 1:
        return codes[0]
    ends = np.cumsum(codes.max(axis=1) + 1)
    others = (codes[1:] + ends[:-1, None]).ravel()
    edges = np.ones(others.size, bool), (np.tile(codes[0], len(codes) - 1), others)
    graph = sparse.coo_array(edges, shape=(ends[-1], ends[-1]))
    return csgraph.connected_components(graph, directed=False)[1][codes[0]].astype(codes.dtype)


def read_factors(
    frame: pd.DataFrame, factors: Sequence[Sequence[str]], clusters: str | None
) -> Factors:
    """Number the levels of these factors, each given by its columns.

    `clusters` is a column that the user gave as the independent units. Every factor must then be
    nested in it.
    """
    values = [factor_values(frame, columns) for columns in factors]
    each, labels = zip(*map(numbered, values), strict=True)
    names, codes = tuple(map(factor_name, factors)), np.stack(each)
    labels = [
        own.astype(own.categories.dtype) if own.dtype == "category" else own for own in labels
    ]
    if clusters is None:
        return Factors(names, codes, labels, _components(codes))
    units, _ = numbered(frame[clusters])
    for name, own, column in zip(names, codes, values, strict=True):
        if (rows := straddling(own, units)).size:
            raise InputError(
                f"groups is {clusters!r}, but the random effects are for {name!r}, whose level "
                f"{cell_text(column.iloc[rows[0]])!r} occurs in several of those groups, so they "
                "are not independent. Leave out `groups`; or, if the labels start again in each "
                f"group, write (1 | {clusters}:{name})."
            )
    return Factors(names, codes, labels, units)
