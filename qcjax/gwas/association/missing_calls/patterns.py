"""Patterns of missing calls. A variant's pattern flags the people who have no call for it.

The patterns stay on the device. The host gets only what it needs to choose null models for them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.arrays import EitherArray
from qcjax.genotypes.on_device import PER_WORD, Genotypes, rows_at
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
    genotypes: Genotypes, everyone: UInt32[Array, "words"], sampled: Int[Array, "sampled"]
) -> tuple[
    UInt32[Array, "variants words"], Int[Array, "variants"], UInt32[Array, "variants sampled"]
]:
    """The `flags`, `first` and `sample` of `Patterns`."""
    flags = jax.lax.optimization_barrier(genotypes.missing() & everyone)
    # A hash of each pattern finds the one with which it must be compared in full.
    factors = jnp.arange(1, flags.shape[1] + 1, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    factors = jax.lax.optimization_barrier(
        (factors ^ factors >> 31) * np.uint64(0xBF58476D1CE4E5B9)
    )
    hashes = jnp.sum(flags * factors, axis=1).reshape(-1, VARIANTS)
    own = jnp.arange(len(flags))
    first = jnp.argmax(hashes[:, :, None] == hashes[:, None], axis=2).ravel() + own - own % VARIANTS
    equal = jnp.max(flags ^ rows_at(flags, first), axis=1) == 0
    return flags, jnp.where(equal, first, own), flags[:, sampled]


def flagged_in_all(
    flags: UInt32[Array, "variants words"], rows: Int[Array, "chosen"]
) -> UInt32[Array, "words"]:
    return jnp.bitwise_and.reduce(rows_at(flags, rows), axis=0)


class Patterns(NamedTuple):
    """The patterns of a batch of variants. Each goes by the row of the first variant to have it."""

    #: These are on the device. They are None if no call is missing.
    flags: UInt32[EitherArray, "variants words"] | None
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
        everyone: UInt32[EitherArray, "words"],
        people: int,
    ) -> "Patterns":
        if not missing.any():
            return Patterns(
                None, missing, np.arange(missing.size), np.zeros((missing.size, 0), "u4")
            )
        runs, words = -(-people // _RUN), _RUN // PER_WORD
        starts = words * np.arange(0, runs, -(-runs // _SAMPLED_RUNS))
        sampled = (starts[:, None] + np.arange(words)).ravel()
        padded = np.resize(sampled, _SAMPLED_RUNS * words)
        flags, *others = call(find_patterns, genotypes, everyone, padded)
        first, sample = to_host(others)
        return Patterns(flags, missing, first, sample[:, : sampled.size])

    def common(self, rows: Int[np.ndarray, "chosen"]) -> bytes:
        """The flags of those who lack a call in all these neighbours, as a key for a cache."""
        return fetch(flagged_in_all, self.flags, np.resize(rows, VARIANTS)).tobytes()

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
