"""A .bed in NumPy alone, where pgenlib is not installed."""

from pathlib import Path

import numpy as np

from qcjax.genotypes.reader import MISSING

# Each byte holds four calls, the first in its lowest bits. One look-up gives all four.
_COUNTS = np.array([2, MISSING, 1, 0], np.int8)
_CALLS = _COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32).ravel()


class BedFile:
    """The part of pgenlib's reader that a scan uses."""

    def __init__(self, path: Path, samples: int, subset: np.ndarray | None) -> None:
        self._path, self._width = path, -(-samples // 4)
        self._chosen = slice(samples) if subset is None else subset

    def read_list(self, variants: np.ndarray, out: np.ndarray) -> None:
        with open(self._path, "rb") as file:
            for row, variant in zip(out, variants.tolist(), strict=False):
                file.seek(3 + variant * self._width)
                if len(packed := file.read(self._width)) < self._width:
                    raise ValueError("it ends early")
                calls = _CALLS.take(np.frombuffer(packed, np.uint8)).view(np.int8)[self._chosen]
                row[: calls.size] = calls
