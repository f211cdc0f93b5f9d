"""Which subjects lack a call, as rows of bits."""

from collections.abc import Iterator

import numpy as np

# A glimpse of this many words tells families apart, among patterns that hold this share.
_WORDS, _WIDE = 16, 0.03


def packed(flags: np.ndarray) -> np.ndarray:
    raw = np.packbits(flags).tobytes()
    return np.frombuffer(raw + bytes(-len(raw) % 8), np.uint64)


def unpacked(bits: np.ndarray, size: int) -> np.ndarray:
    return np.unpackbits(bits.view(np.uint8), count=size).view(bool)


def ones(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int32)


def widened(rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Rows over the `members`, with zeros for the rest of the cohort."""
    if members.all():
        return rows
    wide = np.zeros((len(rows), members.size), rows.dtype)
    wide[:, members] = rows
    return wide


def patterns_of(genotypes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each variant's pattern, and the distinct patterns. The first is empty."""
    kinds = np.zeros(len(genotypes), int)
    numbers = {packed(np.zeros(genotypes.shape[1], bool)).tobytes(): 0}
    for row in np.flatnonzero(~(genotypes.min(axis=1) >= 0)).tolist():
        g = genotypes[row]
        missing = g < 0 if g.dtype.kind == "i" else ~(g >= 0)
        kinds[row] = numbers.setdefault(packed(missing).tobytes(), len(numbers))
    return kinds, np.frombuffer(b"".join(numbers), np.uint64).reshape(len(numbers), -1)


def families(patterns: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of wide patterns that are nearly the same, as an array's are but for stray failures."""
    glimpse = patterns[:, :: -(-patterns.shape[1] // _WORDS)]
    left = np.flatnonzero(ones(glimpse) > _WIDE * 64 * glimpse.shape[1])
    glimpse = glimpse[left]
    shared = ones(glimpse[:, None] & glimpse)
    alike = shared > 0.7 * np.maximum.outer(np.diag(shared), np.diag(shared))
    free = np.ones(left.size, bool)
    for seed in np.flatnonzero(alike.sum(axis=1) > 1):
        if free[seed] and (members := alike[seed] & free).sum() > 1:
            yield left[members]
            free &= ~members
