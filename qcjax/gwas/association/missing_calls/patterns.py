"""Patterns of missing calls. A variant's pattern flags the people who have no call for it.

The patterns stay on the device. The host gets only what it needs to choose null models for them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.genotypes.on_device import PER_WORD, Genotypes
from qcjax.gwas.association.tiling import VARIANTS
from qcjax.runtime.compiled import call, fetch
from qcjax.runtime.transfers import to_host

# Patterns are compared on a sample of at most this many runs of this many people.
_SAMPLED_RUNS, _RUN = 16, 64
# A pattern joins a cluster only if this share of its calls is missing, and if it has this share of
# its missing calls in common with the cluster's first pattern.
_LEAST_MISSING, _LEAST_OVERLAP = 0.03, 0.7


def widened(
    rows: Float[np.ndarray, "vectors members"], members: Bool[np.ndarray, "people"]
) -> Float[np.ndarray, "vectors people"]:
    """Extend vectors over the `members` to the whole cohort, with zeros for the others."""
    if members.all():
        return rows
    wide = np.zeros((len(rows), members.size), rows.dtype)
    wide[:, members] = rows
    return wide


def count_bits(flags: UInt32[np.ndarray, "*patterns words"]) -> Int[np.ndarray, "*patterns"]:
    return np.bitwise_count(flags).sum(axis=-1, dtype=np.int32)


def find_patterns(
    genotypes: Genotypes, sampled: Int[Array, "sampled"]
) -> tuple[Genotypes | None, UInt32[Array, "variants"], UInt32[Array, "variants sampled"]]:
    """Each pattern's hash, and its flags in the `sampled` words.

    Before these come hard calls that have the same patterns, if the genotypes are dosages.
    """
    flags = genotypes.missing()
    # The flags use only every other bit, and the upper ones would barely reach the product.
    folded = flags ^ flags >> 15
    factors = np.random.default_rng(0).integers(2**32, size=flags.shape[1], dtype=np.uint32) | 1
    hashes = jnp.sum(folded * factors, axis=1, dtype=jnp.uint32)
    return None if genotypes.is_packed else Genotypes(3 * flags), hashes, flags[:, sampled]


def are_alike(calls: Genotypes, others: Int[Array, "variants"]) -> Bool[Array, "variants"]:
    """Whether each variant has the pattern of another, whose row is given."""
    return jnp.max(calls.missing() ^ calls.take(others).missing(), axis=1) == 0


def flagged_in_all(calls: Genotypes, rows: Int[Array, "chosen"]) -> UInt32[Array, "words"]:
    return jnp.bitwise_and.reduce(calls.take(rows).missing(), axis=0)


class Patterns(NamedTuple):
    """The patterns of a batch of variants. Each goes by the row of the first variant to have it."""

    #: Hard calls that have these patterns, on the device. None if no call is missing.
    calls: Genotypes | None
    #: Flags for the cohort's people. The others are padding, and have no calls either.
    everyone: UInt32[np.ndarray, "words"]
    #: How many calls each variant lacks. It is 0 in the rows that are padding.
    missing: Int[np.ndarray, "variants"]
    #: The first of each variant's neighbours that has the same pattern.
    first: Int[np.ndarray, "variants"]
    #: The flags of a sample of the people.
    sample: UInt32[np.ndarray, "variants sampled"]

    @staticmethod
    def of(
        genotypes: Genotypes,
        missing: Int[np.ndarray, "variants"],
        everyone: UInt32[np.ndarray, "words"],
        people: int,
    ) -> "Patterns":
        own = np.arange(missing.size)
        if not missing.any():
            return Patterns(None, everyone, missing, own, np.zeros((missing.size, 0), "u4"))
        runs, words = -(-people // _RUN), _RUN // PER_WORD
        starts = words * np.arange(0, runs, -(-runs // _SAMPLED_RUNS))
        sampled = (starts[:, None] + np.arange(words)).ravel()
        padded = np.resize(sampled, _SAMPLED_RUNS * words)
        calls, *others = call(find_patterns, genotypes, padded)
        calls, (hashes, sample) = calls or genotypes, to_host(others)
        # Only neighbours that have the same hash need be compared in full, and they seldom do
        # unless they have every call.
        keys = own // VARIANTS << 32 | hashes
        _, places, kinds = np.unique(keys, return_index=True, return_inverse=True)
        first = np.where(missing[places[kinds]] == missing, places[kinds], own)
        if ((first != own) & (missing > 0)).any():
            first = np.where(fetch(are_alike, calls, first), first, own)
        sample = sample[:, : sampled.size] & everyone[sampled]
        return Patterns(calls, everyone, missing, first, sample)

    def common(self, rows: Int[np.ndarray, "chosen"]) -> bytes:
        """The flags of those who lack a call in all these neighbours, as a key for a cache."""
        flags = fetch(flagged_in_all, self.calls, np.resize(rows, VARIANTS))
        return (flags & self.everyone).tobytes()

    def clusters(self, rows: Int[np.ndarray, "chosen"]) -> Iterator[Int[np.ndarray, "members"]]:
        """Each set of nearly equal patterns among these rows.

        Such sets arise when a cohort was typed on several arrays. The variants that one array lacks
        are missing in the same people, apart from each variant's own stray failures.
        """
        people = PER_WORD * self.sample.shape[1]
        candidates = rows[count_bits(self.sample[rows]) > _LEAST_MISSING * people]
        if candidates.size < 2:
            return
        sample = self.sample[candidates]
        overlap = count_bits(sample[:, None] & sample)
        alike = overlap > _LEAST_OVERLAP * np.maximum.outer(np.diag(overlap), np.diag(overlap))
        unassigned = np.ones(candidates.size, bool)
        for first in np.flatnonzero(alike.sum(axis=1) > 1):
            if unassigned[first] and (members := alike[first] & unassigned).sum() > 1:
                yield candidates[members]
                unassigned &= ~members
