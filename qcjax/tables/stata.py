"""Stata files, whose value labels name the levels of some columns and only annotate others."""

import collections
import io
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.errors import InputWarning, listing
from qcjax.tables.frames import ValueLabel, cell_text


def _levels(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    made = pd.Categorical(codes, ordered=True)
    uses = collections.Counter(labels.values())

    def level(code: Any) -> Any:
        if code not in labels:
            return code
        label = labels[code]
        return ValueLabel(label if uses[label] == 1 else f"{label} ({cell_text(code)})", code)

    levels: Any = pd.Index([level(code) for code in made.categories.tolist()], dtype=object)
    return pd.Series(made.rename_categories(levels), codes.index)


def read_stata(content: bytes, path: Path, missing: Collection[str]) -> pd.DataFrame:
    """A column becomes a factor only if most of its values have labels."""
    reader: Any = pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to ask which set of labels belongs to a column.
        chosen = dict(zip(frame.columns, reader._lbllist, strict=True))
    doubts = []
    for name, codes in frame.items():
        if chosen[name] not in sets or codes.dtype.kind not in "iuf":
            continue
        given: dict[Any, str] = sets[chosen[name]]
        values = [
            code
            for code in sorted(codes.dropna().unique().tolist())
            if cell_text(code) not in missing and given.get(code) not in missing
        ]
        labels = {code: given[code] for code in values if code in given}
        codes = codes.where(codes.isin(values))
        is_factor = 2 * len(labels) > len(values)
        frame[name] = _levels(codes, labels) if is_factor else codes
        if 0 < len(labels) < len(values):
            shown = listing((f"{cell_text(code)} = {label}" for code, label in labels.items()), 3)
            doubts.append(f"{name!r} as {'a factor' if is_factor else 'numbers'} ({shown})")
    if doubts:
        rest = f"; and {len(doubts) - 8} more" if len(doubts) > 8 else ""
        warnings.warn(
            f"{path} labels only some values of a column. Read {'; '.join(doubts[:8])}{rest}. If "
            "such a value means missing, give it (--missing). For a factor, write C(name).",
            InputWarning,
            stacklevel=4,
        )
    return frame
