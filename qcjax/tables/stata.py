"""Reading Stata files.

Stata stores a categorical variable as numbers with value labels. But labels are also used to
annotate a few values of a measurement, as in 99 = "refused". So a column becomes a factor only if
most of its distinct values have labels.
"""

import collections
import encodings
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from qcjax.errors import InputWarning, listing
from qcjax.tables.frames import ValueLabel, cell_text
from qcjax.tables.missing_codes import MissingCodes
from qcjax.tables.stored import Stored, beyond_ascii, decodings, with_texts

# The format of Stata 14, the first whose text is UTF-8. Earlier ones use the system's code page.
_UNICODE_FORMAT = 118


class _ByteReader(StataReader):
    """Reads all text as Latin-1, which keeps every byte, so that it can be decoded afterwards.

    pandas' own reader has no argument for the encoding.
    """

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def _decoded(
    raw: list[str], path: Path, encoding: str | None, version: int
) -> tuple[dict[str, str], bool]:
    """A map from each text, as read in Latin-1, to its true form; and if `encoding` was used."""
    if version < _UNICODE_FORMAT:
        return decodings(raw, path, encoding), True
    # Text that came from an older file keeps its code page until `unicode translate` is run.
    texts = {text: text.encode("latin-1").decode(errors="replace") for text in raw}
    if older := [text for text in raw if texts[text].encode() != text.encode("latin-1")]:
        return texts | decodings(older, path, encoding), True
    return texts, encodings.normalize_encoding(encoding or "").lower() in ("utf8", "utf_8")


def _levels(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """A column of codes as an ordered factor, with labels for levels where there are any.

    If several codes share a label, each gets its code in brackets, so that they stay distinct.
    """
    made = pd.Categorical(codes, ordered=True)
    uses = collections.Counter(labels.values())

    def level(code: Any) -> Any:
        if code not in labels:
            return code
        label = labels[code]
        return ValueLabel(label if uses[label] == 1 else f"{label} ({cell_text(code)})", code)

    levels: Any = pd.Index([level(code) for code in made.categories.tolist()], dtype=object)
    return pd.Series(made.rename_categories(levels), codes.index)


def read_stata(content: bytes, path: Path, missing: MissingCodes, encoding: str | None) -> Stored:
    """Read a .dta file, with a warning if any column has labels for only some of its values."""
    reader: Any = _ByteReader(io.BytesIO(content), convert_categoricals=False)  # pyright: ignore
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        raw = beyond_ascii(frame, (label for each in sets.values() for label in each.values()))
        # pandas has no public way to ask for the version, or for the labels that a column uses.
        texts, applied = _decoded(raw, path, encoding, reader._format_version)
        frame = with_texts(frame, texts)
        chosen: dict[Any, str] = dict(zip(frame.columns, reader._lbllist, strict=True))
    doubts = []
    for name, codes in frame.items():
        if chosen[name] not in sets or codes.dtype.kind not in "iuf":
            continue
        given = {code: texts.get(label, label) for code, label in sets[chosen[name]].items()}
        # A user's missing code may match either a value or its label. Both kinds are removed before
        # the labelled values are counted.
        distinct = missing.removed(pd.Series(codes.dropna().unique())).dropna()
        values = sorted(distinct.astype(codes.dtype).tolist())
        named = pd.Series({code: given[code] for code in values if code in given}, dtype="str")
        labels: dict[Any, str] = missing.removed(named).dropna().to_dict()
        values = [code for code in values if code in labels or code not in given]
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
    return Stored(frame, "a Stata file", ["encoding"] if applied else [])
