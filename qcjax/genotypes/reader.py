"""Reading genotypes. Readers are small and picklable, and open their file on first use."""

import abc
import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qcjax.errors import InputError

MISSING = -9
_handles = threading.local()
# bgen holds the interpreter's lock as it decodes. Taking turns lets one thread multiply meanwhile.
_DECODING = threading.Lock()


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"Cannot read {path}: {error}. It may be truncated; copy it again."
        ) from None


def open_bgen(path: Path) -> Any:
    import bgen

    # It logs to the root logger, which would configure the caller's logging if that had no handler.
    logging.root.addHandler(quiet := logging.NullHandler())
    try:
        return bgen.BgenReader(str(path), delay_parsing=True)
    finally:
        logging.root.removeHandler(quiet)


@dataclasses.dataclass(frozen=True, eq=False)
class Reader(abc.ABC):
    #: Each subject's position among the source's samples.
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int), kw_only=True)

    @property
    def dtype(self) -> type:
        return np.float32

    @abc.abstractmethod
    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        """Write effect allele counts into the top left of `out`; negative or NaN if missing."""


@dataclasses.dataclass(frozen=True, eq=False)
class FileReader(Reader):
    path: Path
    samples: int

    @abc.abstractmethod
    def _open(self) -> Any: ...

    def _handle(self) -> Any:
        # Neither library's handle may be shared between threads.
        if getattr(_handles, "owner", None) is not self:
            _handles.handle, _handles.owner = self._open(), self
        return _handles.handle


@dataclasses.dataclass(frozen=True, eq=False)
class PlinkReader(FileReader):
    """.bed and .pgen. pgenlib counts ALT, which in a .bim is column 5."""

    variants: int
    dosages: bool
    allele_offsets: np.ndarray | None

    @property
    def dtype(self) -> type:
        return np.float32 if self.dosages else np.int8

    def _open(self) -> Any:
        import pgenlib

        library: Any = pgenlib
        subset = (
            np.sort(self.columns).astype(np.uint32)
            if 0 < self.columns.size < self.samples
            else None
        )
        # pgenlib gives its subset in the file's order.
        order = None if np.all(np.diff(self.columns) > 0) else np.argsort(np.argsort(self.columns))
        return library.PgenReader(
            os.fsencode(self.path), self.samples, self.variants, subset, self.allele_offsets
        ), order

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        with damage_reported(self.path):
            handle, order = self._handle()
            (handle.read_dosages_list if self.dosages else handle.read_list)(
                variants.astype(np.uint32), out
            )
        if order is not None:
            out[: variants.size, : order.size] = out[: variants.size, order]


@dataclasses.dataclass(frozen=True, eq=False)
class BgenReader(FileReader):
    """Counts the second allele."""

    def _open(self) -> Any:
        everyone = np.array_equal(self.columns, np.arange(self.samples))
        return open_bgen(self.path), slice(None) if everyone else self.columns

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        with damage_reported(self.path), _DECODING:
            handle, chosen = self._handle()
            for row, index in zip(out, variants, strict=False):
                variant = handle[int(index)]
                dosage, ploidy = variant.alt_dosage, variant.ploidy
                if ploidy.min() < 2:
                    dosage = np.where(ploidy > 0, dosage * (3 - ploidy), MISSING)
                row[: self.columns.size] = dosage[chosen]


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
