"""Genotypes in an array or a data frame."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Num, Shaped

from qcjax.errors import InputError
from qcjax.genotypes.on_device import packed
from qcjax.genotypes.reader import MISSING, VARIANT_COLUMNS, Reader, Source, Stored
from qcjax.genotypes.sample_ids import ID_SPELLINGS, id_text
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import as_frame


@dataclasses.dataclass(frozen=True, eq=False)
class ArrayReader(Reader):
    """A reader of allele counts that are in memory. They are checked as they are read."""

    values: Shaped[np.ndarray, "samples variants"]

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        block = self.values[:, variants][self.columns].T
        # Besides NaN, -9 and -127 mean missing, as they do in pgenlib and in bed-reader.
        wrong = (block > 2 + 1e-6) | ((block < 0) & (block != MISSING) & (block != -127))
        if wrong.any():
            variant, subject = np.argwhere(wrong)[0]
            raise InputError(
                f"The genotypes hold {block[variant, subject]} in row {self.columns[subject] + 1}, "
                f"column {variants[variant] + 1}. Give counts from 0 to 2, and NaN for missing."
            )
        out[: variants.size, : self.columns.size] = block

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        stored = super().stored(variants, rows)
        # Hard calls are often held as floats, so that NaN can mark the missing ones.
        counts = np.empty(stored.values.shape, np.int8)
        for row, values in zip(counts, stored.values, strict=True):
            values = np.where(values >= 0, values, MISSING)
            row[:] = values
            if not np.array_equal(row, values):
                return stored
        return Stored(packed(counts))


def _frame_ids(frame: pd.DataFrame) -> pd.DataFrame:
    """The samples' IDs, from the columns IID and FID, or else from the index."""
    index = frame.index
    ids: dict[str, Any] = {
        ID_SPELLINGS[name]: frame[name] for name in frame.columns if name in ID_SPELLINGS
    }
    for level, name in enumerate(index.names):
        if name in ID_SPELLINGS:
            ids.setdefault(ID_SPELLINGS[name], index.get_level_values(level))
    if "IID" not in ids and index.nlevels > 1:
        raise InputError("The genotypes' index has several levels. Name one of them IID.")
    return pd.DataFrame({name: id_text(each) for name, each in ({"IID": index} | ids).items()})


def _frame_values(frame: pd.DataFrame) -> Num[np.ndarray, "samples variants"]:
    """The frame's values as numbers, whatever the types of its columns."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    # The columns are numbered first, since two variants may share a name.
    typed = typed_columns(frame.set_axis(range(frame.shape[1]), axis=1), range(frame.shape[1]))
    for name, (place, column) in zip(frame.columns, typed.items(), strict=True):
        try:
            typed[place] = column.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The genotypes' column {name!r} is not numbers: {error}. Give counts from 0 to "
                "2, or if it holds the IDs, call it IID."
            ) from None
    return typed.to_numpy()


def array_source(genotypes: Any) -> Source:
    """A source for an array or a data frame of samples by variants.

    The variants are put on chromosome 0, which means unknown, at the positions 1, 2 and so on. They
    take a data frame's column names, or else are called v1, v2 and so on.
    """
    samples = labels = None
    has_ids = "IID" in map(ID_SPELLINGS.get, getattr(genotypes, "columns", ()))
    if has_ids or isinstance(genotypes, pd.DataFrame):
        frame = as_frame(genotypes)
        samples = _frame_ids(frame)
        if not has_ids and isinstance(frame.index, pd.RangeIndex):
            labels = frame.index
        genotypes = frame.drop(columns=[name for name in frame.columns if name in ID_SPELLINGS])
    values = np.asarray(genotypes) if samples is None else _frame_values(genotypes)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "iufb":
        raise InputError(
            f"The genotypes have shape {values.shape} and type {values.dtype}. "
            "Give numbers, (samples, variants), or a file."
        )
    numbers = np.arange(1, values.shape[1] + 1)
    names = [f"v{k}" for k in numbers] if samples is None else list(map(str, genotypes.columns))
    variants = pd.DataFrame(
        dict(zip(VARIANT_COLUMNS, ["0", numbers, names, "ALT", "REF"], strict=True))
    )
    return Source("the genotypes", samples, variants, ArrayReader(values), labels=labels)
