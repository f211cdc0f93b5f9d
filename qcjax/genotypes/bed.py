"""Reading PLINK's .bed format with NumPy alone.

After three bytes of header, the file has a run of bytes for each variant, with two bits for each
sample.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Int, Num, UInt8, UInt32

from qcjax.genotypes.on_device import LOWER_BITS, PER_WORD, packed, padded_width
from qcjax.genotypes.reader import MISSING
from qcjax.runtime.batches import aligned_zeros

# The allele count that each two-bit code stands for.
_COUNTS = np.array([2, MISSING, 1, 0], np.int8)
# A byte holds four calls, the first in its lowest bits. This table has all four for each value of a
# byte, packed in one integer so that a single look-up gives them.
_CALLS = _COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32).ravel()


def bed_calls(row: UInt8[np.ndarray, "bytes"]) -> Int[np.ndarray, "4*bytes"]:
    """The allele counts that a variant's bytes stand for."""
    return _CALLS.take(row).view(np.int8)


def bed_row(calls: Int[np.ndarray, "samples"]) -> UInt8[np.ndarray, "bytes"]:
    """The inverse of `bed_calls`."""
    padded = np.zeros(-(-calls.size // PER_WORD) * PER_WORD, np.int8)
    padded[: calls.size] = calls
    # The counts 0, 1 and 2 get the codes 3, 2 and 0. `MISSING` ends in the bits of 3, and gets 1.
    words = packed(padded)
    return (~(words ^ (words >> 1 & LOWER_BITS))).view(np.uint8)[: -(-calls.size // 4)]


def empty_words(
    samples: int, variants: int, rows: int
) -> tuple[UInt32[np.ndarray, "rows words"], UInt8[np.ndarray, "variants bytes"]]:
    """A batch to be filled, and a view of each variant's bytes. Further `rows` have no calls."""
    words = aligned_zeros((rows, padded_width(samples) // PER_WORD), np.dtype(np.uint32))
    words[variants:] = LOWER_BITS
    return words, words.view(np.uint8)[:variants, : -(-samples // 4)]


def read_words(
    path: Path, samples: int, variants: Num[np.ndarray, "variants"], rows: int
) -> UInt32[np.ndarray, "rows words"]:
    """The variants' bytes as they are, a row for each. Any further `rows` have no calls."""
    words, own = empty_words(samples, variants.size, rows)
    length, following = own.shape[1], None
    with open(path, "rb") as file:
        for row, variant in zip(own, variants.tolist(), strict=True):
            # Variants mostly come in the file's order, and a seek costs a third as much as a read.
            if variant != following:
                file.seek(3 + variant * length)
            following = variant + 1
            if file.readinto(row.data) < length:
                raise ValueError("it ends early")
    return words


class BedFile:
    """A stand-in for pgenlib's reader, for when that is not installed."""

    def __init__(self, path: Path, samples: int, subset: Num[np.ndarray, "people"] | None) -> None:
        self._path, self._samples = path, samples
        self._chosen = slice(samples) if subset is None else subset

    def read_list(
        self, variants: Num[np.ndarray, "variants"], out: Int[np.ndarray, "rows columns"]
    ) -> None:
        """Write the calls of the variants into the top left of `out`."""
        words = read_words(self._path, self._samples, variants, variants.size)
        for row, stored in zip(out, words.view(np.uint8), strict=False):
            calls = bed_calls(stored)[self._chosen]
            row[: calls.size] = calls
