"""Genotypes in an array or a data frame."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.reader import MISSING, VARIANT_COLUMNS, Reader, Source
from qcjax.tables.reader import cell_text


@dataclasses.dataclass(frozen=True, eq=False)
class ArrayReader(Reader):
    #: (samples, variants)
    values: np.ndarray

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        block = self.values[:, variants][self.columns].T
        # These are the codes for missing of pgenlib and bed-reader.
        if (
            wrong := (block > 2 + 1e-6) | ((block < 0) & (block != MISSING) & (block != -127))
        ).any():
            variant, subject = np.argwhere(wrong)[0]
            raise InputError(
                f"The genotypes hold {block[variant, subject]} in row {self.columns[subject] + 1}, "
                f"column {variants[variant] + 1}. Give counts from 0 to 2, and NaN for missing."
            )
        out[: variants.size, : self.columns.size] = block


def array_source(genotypes: Any) -> Source:
    values = np.asarray(genotypes)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "iufb":
        raise InputError(
            f"The genotypes have shape {values.shape} and type {values.dtype}. "
            "Give numbers, (samples, variants), or a file."
        )
    numbers, samples = np.arange(1, values.shape[1] + 1), None
    names = [f"v{number}" for number in numbers]
    if isinstance(genotypes, pd.DataFrame):
        names = list(map(str, genotypes.columns))
        if not isinstance(genotypes.index, pd.RangeIndex):
            samples = pd.DataFrame({"IID": list(map(cell_text, genotypes.index))})
    variants = pd.DataFrame(
        dict(zip(VARIANT_COLUMNS, ["0", numbers, names, "ALT", "REF"], strict=True))
    )
    return Source("the genotypes", samples, variants, ArrayReader(values))
