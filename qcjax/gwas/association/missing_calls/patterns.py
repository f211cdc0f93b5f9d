"""Patterns of missing calls. A pattern has a bit for each person, set if their call is missing."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

# Patterns are compared on a sample of at most this many of their 64-bit words.
_SAMPLED_WORDS = 16
# A pattern joins a cluster only if this share of its calls is missing, and if it has this share of
# its missing calls in common with the cluster's first pattern.
_LEAST_MISSING, _LEAST_OVERLAP = 0.03, 0.7

Pattern = UInt64[np.ndarray, "words"]
Patterns = UInt64[np.ndarray, "patterns words"]


def packed(flags: Bool[np.ndarray, "people"]) -> Pattern:
    raw = np.packbits(flags).tobytes()
    return np.frombuffer(raw + bytes(-len(raw) % 8), np.uint64)


def unpacked(bits: Pattern, size: int) -> Bool[np.ndarray, "people"]:
    return np.unpackbits(bits.view(np.uint8), count=size).view(bool)


def count_bits(bits: UInt64[np.ndarray, "*patterns words"]) -> Int[np.ndarray, "*patterns"]:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int32)


def widened(
    rows: Float[np.ndarray, "vectors members"], members: Bool[np.ndarray, "people"]
) -> Float[np.ndarray, "vectors people"]:
    """Extend vectors over the `members` to the whole cohort, with zeros for the others."""
    if members.all():
        return rows
    wide = np.zeros((len(rows), members.size), rows.dtype)
    wide[:, members] = rows
    return wide


def patterns_of(
    genotypes: Float[np.ndarray, "variants people"],
) -> tuple[Int[np.ndarray, "variants"], Patterns]:
    """The number of each variant's pattern, and the distinct patterns. Number 0 lacks no call."""
    of_variant = np.zeros(len(genotypes), int)
    numbers = {packed(np.zeros(genotypes.shape[1], bool)).tobytes(): 0}
    for row in np.flatnonzero(~(genotypes.min(axis=1) >= 0)).tolist():
        g = genotypes[row]
        missing = g < 0 if g.dtype.kind == "i" else ~(g >= 0)
        of_variant[row] = numbers.setdefault(packed(missing).tobytes(), len(numbers))
    return of_variant, np.frombuffer(b"".join(numbers), np.uint64).reshape(len(numbers), -1)


def clusters(patterns: Patterns) -> Iterator[Int[np.ndarray, "members"]]:
    """The numbers of the patterns in each set of nearly equal ones.

    Such sets arise when a cohort was typed on several arrays. The variants that one array lacks are
    missing in the same people, apart from each variant's own stray failures.
    """
    sample = patterns[:, :: -(-patterns.shape[1] // _SAMPLED_WORDS)]
    candidates = np.flatnonzero(count_bits(sample) > _LEAST_MISSING * 64 * sample.shape[1])
    sample = sample[candidates]
    overlap = count_bits(sample[:, None] & sample)
    alike = overlap > _LEAST_OVERLAP * np.maximum.outer(np.diag(overlap), np.diag(overlap))
    unassigned = np.ones(candidates.size, bool)
    for first in np.flatnonzero(alike.sum(axis=1) > 1):
        if unassigned[first] and (members := alike[first] & unassigned).sum() > 1:
            yield candidates[members]
            unassigned &= ~members
