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


class Source(NamedTuple):
    name: str
    #: The columns FID and IID; None for an array that has no IDs.
    samples: pd.DataFrame | None
    #: In file order, indexed by the reader's numbers. A multiallelic one has a comma.
    variants: pd.DataFrame
    reader: Reader
