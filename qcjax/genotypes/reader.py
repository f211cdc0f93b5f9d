"""What every format provides. Readers are small and picklable, and open their file on first use."""

import abc
import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.errors import InputError

MISSING = -9
MALE, FEMALE = 1, 2
VARIANT_COLUMNS = ["CHROM", "POS", "ID", "EFFECT_ALLELE", "OTHER_ALLELE"]
_handles = threading.local()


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


class Sexes(NamedTuple):
    #: For each subject.
    male: np.ndarray
    #: The sorted numbers of the variants on X, and on Y.
    x: np.ndarray
    y: np.ndarray


def _among(variants: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The places of the variants that are among the sorted numbers."""
    first, last = (np.searchsorted(numbers, variants, side) for side in ("left", "right"))
    return np.flatnonzero(first < last)


@dataclasses.dataclass(frozen=True, eq=False)
class Reader(abc.ABC):
    #: Each subject's position among the source's samples.
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int), kw_only=True)
    #: None if no sex is known, or none is needed.
    sexes: Sexes | None = dataclasses.field(default=None, kw_only=True)
    #: The sorted numbers of the variants on Y and MT.
    single: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int), kw_only=True)

    @property
    def dtype(self) -> type:
        return np.float32

    @abc.abstractmethod
    def _read(self, variants: np.ndarray, out: np.ndarray) -> None: ...

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        """Write effect allele counts into the top left of `out`; negative or NaN if missing.

        A haploid call is 0 or 2. On Y, all but males are missing.
        """
        self._read(variants, out)
        if self.sexes is not None and (rows := _among(variants, self.sexes.y)).size:
            others = np.flatnonzero(~self.sexes.male)
            for row in rows:
                out[row][others] = MISSING

    def ploidies(self, variants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each variant, whether all are haploid, and whether the known males alone are."""
        everyone, males = np.zeros((2, variants.size), bool)
        everyone[_among(variants, self.single)] = True
        if self.sexes is not None:
            males[_among(variants, self.sexes.x)] = True
        return everyone, males

    def eligible(self, variants: np.ndarray) -> np.ndarray:
        """For each variant, how many subjects could have a call."""
        counts = np.full(variants.size, self.columns.size)
        if self.sexes is not None:
            counts[_among(variants, self.sexes.y)] = self.sexes.male.sum()
        return counts

    def haploid(self, variant: int) -> np.ndarray:
        """The subjects whom the file itself marks as haploid at a variant."""
        return np.zeros(self.columns.size, bool)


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


class Source(NamedTuple):
    name: str
    #: The columns IID and perhaps FID and SEX; None for an array that has no IDs.
    samples: pd.DataFrame | None
    #: In file order, indexed by the reader's numbers. A multiallelic one has a comma.
    variants: pd.DataFrame
    reader: Reader
    #: How many the file says there are.
    autosomes: int | None = None
    #: Which allele is the reference's: "other"; "assumed", if that is only a custom; or "unknown".
    reference: str = "unknown"
    #: A data frame's index if it is a range, and so may hold either IDs or row numbers.
    labels: pd.RangeIndex | None = None
    #: Lines for the log, on what was assumed in reading it.
    notes: tuple[str, ...] = ()
