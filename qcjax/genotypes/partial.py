"""Reading a file for a cohort that has some people whom the file lacks."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Int, Num

from qcjax.genotypes.reader import MISSING, Reader, Stored


@dataclasses.dataclass(frozen=True, eq=False)
class PartialReader(Reader):
    """A reader for which a subject whose column is -1 is not in the file, and has no calls."""

    #: The reader of the file itself.
    file: Reader

    @functools.cached_property
    def _present(self) -> Reader:
        """The file's reader, for just the subjects that the file has."""
        return dataclasses.replace(self.file, columns=self.columns[self.columns >= 0])

    @property
    def dtype(self) -> type:
        return self.file.dtype

    @property
    def stored_bytes(self) -> int:
        return max(super().stored_bytes, self._present.stored_bytes)

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        calls = np.empty((variants.size, self._present.columns.size), self.dtype)
        self._present.read(variants, calls)
        places = np.flatnonzero(self.columns >= 0)
        out[: variants.size, : self.columns.size] = MISSING
        out[: variants.size, places] = calls

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        if self.dtype is not np.int8:
            return super().stored(variants, rows)
        stored, columns = self._present.stored(variants, rows), np.full(self.columns.size, -1)
        in_order = np.arange(self._present.columns.size)
        columns[self.columns >= 0] = in_order if stored.columns is None else stored.columns
        return stored._replace(columns=columns)

    def eligible(self, variants: Int[np.ndarray, "variants"]) -> Int[np.ndarray, "variants"]:
        return np.minimum(super().eligible(variants), self._present.columns.size)

    def haploid(self, variant: int) -> Bool[np.ndarray, "people"]:
        haploid = np.zeros(self.columns.size, bool)
        haploid[self.columns >= 0] = self._present.haploid(variant)
        return haploid


def file_of(reader: Reader) -> Reader:
    """The reader that knows which file or array is read."""
    return reader.file if isinstance(reader, PartialReader) else reader
