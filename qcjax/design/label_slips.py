"""Finds labels that probably differ by a typing error alone, such as "Cold", "cold" and "cold.".

Such labels are never merged, since the difference may be meant. The user gets a warning.
"""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from qcjax.errors import listing

# A single letter in two cases is often two labels. It is taken for an error only in a column that
# holds nothing but one of these pairs: female and male, no and yes, or false and true.
_INITIALS = ({"f", "m"}, {"n", "y"}, {"f", "t"})
# In genotypes such as AA, Aa and aa, the case is what tells the labels apart.
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2 ?)+")
_MOST_SHOWN = 3


def _tidy(labels: pd.Series) -> pd.Series:
    """The labels without stray spaces or a final full stop, and with full-width letters plain."""
    if not labels.str.isascii().all():
        labels = labels.str.normalize("NFKC")
    if labels.str.contains("  ", regex=False).any():
        labels = labels.str.replace(" +", " ", regex=True)
    return labels.str.strip().str.rstrip(". ")


def _has_usual_case(label: str) -> bool:
    return label.islower() or label.isupper() or label.istitle()


def _mostly_one_case(ids: pd.Series) -> bool:
    """Whether most IDs share one style of case. IDs in which case matters mix the cases freely."""
    styles = ids.str.islower(), ids.str.isupper(), ids.str.istitle()
    lettered = ids.str.lower() != ids.str.upper()
    return max(style.sum() for style in styles) >= 0.75 * lettered.sum()


def _case_is_a_slip(labels: list[str], initials: bool, is_id: bool) -> bool:
    """Whether these labels, which differ only in case, are more likely one label than several.

    `initials` says that the column holds only one of the pairs in `_INITIALS`.
    """
    word, usual = labels[0].lower(), all(map(_has_usual_case, labels))
    if len(word) == 1:
        return initials
    return usual if is_id else not _GENOTYPE.fullmatch(word) and (len(word) > 2 or usual)


def _texts(values: Iterable[Any]) -> pd.Series:
    """Those of the values that are text."""
    if isinstance(getattr(values, "dtype", None), pd.StringDtype):
        return pd.Series(values)  # pyright: ignore
    return pd.Series([str(value) for value in values if isinstance(value, str)], dtype="str")


def _slips(labels: pd.Series, is_id: bool) -> list[list[str]]:
    """The first few sets of labels that are probably spellings of one label."""
    tidy = _tidy(labels)
    folded = tidy.str.lower()
    found = []
    if folded.is_unique:
        return []
    doubtful = folded.duplicated(keep=False) & (folded != "")
    initials = any(folded.isin(pair).all() for pair in _INITIALS)
    # Judge whether case matters from the IDs that are not in doubt, if those are the majority.
    if cases_differ := is_id and not _mostly_one_case(
        tidy[~doubtful] if doubtful.mean() <= 0.5 else tidy
    ):
        doubtful &= tidy.duplicated(keep=False)
    for _, own in tidy[doubtful].groupby(folded[doubtful]):
        if cases_differ or not _case_is_a_slip(list(own), initials, is_id):
            own = own[own.duplicated(keep=False)]
        if len(own):
            found.append(sorted(labels[own.index]))
        if len(found) == _MOST_SHOWN:
            break
    return found


def slip_note(column: pd.Series, is_id: bool) -> str | None:
    """A message if some labels of a column differ only in case, spaces or a full stop."""
    if column.dtype.kind != "O" or not (slips := _slips(_texts(column.dropna().unique()), is_id)):
        return None
    return (
        f"The column {column.name!r} has labels that differ only in letter case, spaces or a full "
        f"stop: {'; '.join(map(listing, slips))}. They count as separate "
        f"{'groups' if is_id else 'levels'}. If they are one, spell them alike in the table."
    )


def slip_hint(label: Any, known: Iterable[Any]) -> str:
    """For an error about an unknown label: a sentence on the known one that it resembles."""
    labels = _texts([str(label), *known])
    folded = _tidy(labels).str.lower()
    alike = labels[(folded == folded[0]) & (labels != labels[0])]
    if alike.empty:
        return ""
    return f" {str(label)!r} differs from {alike.iloc[0]!r} only in case, spaces or a full stop."
