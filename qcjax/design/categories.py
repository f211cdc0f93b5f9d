"""The categories of an ordinal response: their order, their scores and any that are empty."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.design.label_slips import slip_hint
from qcjax.errors import InputError, listing
from qcjax.tables.frames import cell_text, label_codes, row_name

MOST_CATEGORIES = 30
#: Each category's label and score, from the lowest up. The score is None if no row has the label.
Categories = list[tuple[Any, int | None]]


def _text(value: Any) -> str:
    """A label as text, so that 1, 1.0, "1" and True all name one category."""
    return cell_text(int(value) if isinstance(value, bool | np.bool_) else value)


def _by_rank(order: Sequence[Any], seen: set[str]) -> Categories:
    """Score the labels that are `seen` as 1, 2, 3 and so on, in the order given."""
    ranks = np.cumsum([_text(label) in seen for label in order]).tolist()
    labels = (str(label) if isinstance(label, str) else label for label in order)
    return [(a, k if _text(a) in seen else None) for a, k in zip(labels, ranks, strict=True)]


def _by_value(column: pd.Series, values: Float[np.ndarray, "categories"]) -> Categories:
    """Take whole numbers as their own scores, and note the values that their scale skips."""
    if (odd := values % 1 != 0).any():
        raise InputError(
            f"The ordinal response {column.name!r} holds {values[odd][0]:g}. Give whole numbers, "
            "or list its values in order as `levels`."
        )
    scores = sorted(set(map(int, values)))
    steps = range(scores[0], scores[-1] + 1, math.gcd(*np.diff(scores).tolist()) or 1)
    # A few skipped values are empty categories. Many, as in 0, 1, 5, 10, are just the scale.
    return [
        (k, k if k in scores else None)
        for k in (steps if len(steps) <= 1.5 * len(scores) else scores)
    ]


def find_categories(column: pd.Series, levels: Sequence[Any] | None) -> Categories:
    """The categories of a response, ordered by the user's `levels` or else by the column itself.

    Whole numbers are their own scores. Other labels score 1, 2, 3 and so on, skipping any that no
    row has.
    """
    distinct = pd.Series(column.dropna().unique()).astype(object)
    seen = set(map(_text, distinct))
    numbers = pd.to_numeric(distinct.map(_text), errors="coerce")
    if not 2 <= len(seen) <= MOST_CATEGORIES:
        raise InputError(
            f"The ordinal response {column.name!r} has {len(seen)} distinct values. Give 2 to "
            f"{MOST_CATEGORIES}: merge some, or choose another family."
        )
    if levels is None and isinstance(dtype := column.dtype, pd.CategoricalDtype):
        if label_codes(column) is not None:
            levels = sorted(dtype.categories, key=lambda label: getattr(label, "code", label))
        elif dtype.ordered:
            levels = dtype.categories.tolist()
    if levels is not None:
        if len(set(map(_text, levels))) < len(levels):
            raise InputError(f"The levels {listing(levels)} repeat. Give each once.")
        given = pd.to_numeric(pd.Series(list(map(_text, levels))), errors="coerce").to_numpy(float)
        if not ((given % 1 == 0).all() and (np.diff(given) > 0).all()):
            return _by_rank(levels, seen)
        return [(k, k if str(k) in seen else None) for k in map(int, given)]
    if numbers.isna().any():
        raise InputError(
            f"The ordinal response {column.name!r} has the labels {listing(sorted(seen))}, with no "
            "order. List them from the lowest up as `levels` (--levels), or make the column an "
            "ordered categorical."
        )
    return _by_value(column, numbers.to_numpy(float))


def scored(column: pd.Series, categories: Categories) -> Float[np.ndarray, "rows"]:
    """The score of each row's category, with NaN where the response is missing."""
    known = {_text(label): score for label, score in categories if score is not None}
    codes, values = pd.factorize(column)
    for code, value in enumerate(values):
        if _text(value) not in known:
            raise InputError(
                f"The ordinal response {column.name!r} is {_text(value)!r} in "
                f"{row_name(column.index[int(np.argmax(codes == code))])}, which is not among its "
                f"categories, {listing(known, MOST_CATEGORIES)}.{slip_hint(value, known)} Correct "
                "it, or make it missing."
            )
    return np.array([*(known[_text(value)] for value in values), np.nan])[codes]


def labelled(scores: pd.Series, categories: Categories) -> pd.Series:
    """The label of each score: the inverse of `scored`."""
    if all(score in (None, label) for label, score in categories):
        return scores
    places = {score: k for k, (_, score) in enumerate(categories)}
    codes = scores.map(places).where(scores.notna(), -1).to_numpy(int)
    labels = pd.Index([label for label, _ in categories])
    return pd.Series(
        pd.Categorical.from_codes(codes, labels, ordered=True), scores.index, name=scores.name
    )


def order_text(categories: Categories) -> str:
    """The categories in use as text, such as "low < middle < high"."""
    return " < ".join(str(label) for label, score in categories if score is not None)


def empty_messages(categories: dict[str, Categories]) -> list[str]:
    """A message for each response that has a category in which no row falls."""
    empty = {name: [a for a, score in own if score is None] for name, own in categories.items()}
    return [
        f"No row used has {name!r} in the category {listing(labels)}. It is left out, with no cut "
        "of its own and a probability of 0."
        for name, labels in empty.items()
        if labels
    ]
