"""Reading PLINK's .bed format with NumPy alone, for when pgenlib is not installed.

After three bytes of header, the file has a run of bytes for each variant, with two bits for each
sample.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Int, Num

from qcjax.genotypes.reader import MISSING

# The allele count that each two-bit code stands for.
_COUNTS = np.array([2, MISSING, 1, 0], np.int8)
# A byte holds four calls, the first in its lowest bits. This table has all four for each value of a
# byte, packed in one integer so that a single look-up gives them.
_CALLS = _COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32).ravel()


class BedFile:
    """A stand-in for pgenlib's reader, with the one method that a scan uses."""

    def __init__(self, path: Path, samples: int, subset: Num[np.ndarray, "people"] | None) -> None:
        self._path, self._width = path, -(-samples // 4)
        self._chosen = slice(samples) if subset is None else subset

    def read_list(
        self, variants: Num[np.ndarray, "variants"], out: Int[np.ndarray, "rows columns"]
    ) -> None:
        """Write the calls of the variants into the top left of `out`."""
        with open(self._path, "rb") as file:
            for row, variant in zip(out, variants.tolist(), strict=False):
                file.seek(3 + variant * self._width)
                if len(packed := file.read(self._width)) < self._width:
                    raise ValueError("it ends early")
                calls = _CALLS.take(np.frombuffer(packed, np.uint8)).view(np.int8)[self._chosen]
                row[: calls.size] = calls
