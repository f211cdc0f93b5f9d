"""A batch of genotypes on a device: hard calls at two bits each, and dosages as floats.

Kernels decode only what they are about to use. A set of people, such as a variant's carriers, is
held as *flags*: words that are laid out like the calls, with the lower bit of a member's pair set.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from qcjax.arrays import EitherArray

#: The number of calls in a word. The first is in its lowest two bits.
PER_WORD = 16
#: The number of people is padded to a multiple of this.
PEOPLE_MULTIPLE = 512
#: The lower bit of every pair.
LOWER_BITS = np.uint32(0x55555555)
# The code of a missing call. The other codes are the counts themselves.
_NO_CALL = 3


def padded_width(people: int) -> int:
    """The number of people in a batch of genotypes, with the padding."""
    return -(-people // PEOPLE_MULTIPLE) * PEOPLE_MULTIPLE


def packed(codes: Shaped[np.ndarray, "*rows padded_people"]) -> UInt32[np.ndarray, "*rows words"]:
    """Pack the lowest two bits of each byte, on the host. Booleans become flags."""
    # The product moves the four pairs of bits that a word holds into its highest byte.
    words = codes.view(np.uint32) & np.uint32(0x03030303)
    words *= np.uint32(0x01041040)
    words >>= 24
    return words.astype(np.uint8).view(np.uint32)


def _shifts() -> UInt32[Array, "16"]:
    return 2 * jnp.arange(PER_WORD, dtype=jnp.uint32)


def _as_flags(members: Bool[Array, "*rows padded_people"]) -> UInt32[Array, "*rows words"]:
    bits = members.reshape(*members.shape[:-1], -1, PER_WORD).astype(jnp.uint32)
    return jnp.sum(bits << _shifts(), axis=-1, dtype=jnp.uint32)


def count_flags(flags: UInt32[Array, "*rows words"]) -> Int[Array, "*rows"]:
    """The number of people in each set."""
    return jnp.sum(jax.lax.population_count(flags), axis=-1, dtype=jnp.int32)


def running_counts(flags: UInt32[Array, "*rows words"]) -> Int[Array, "*rows words"]:
    """The number of people in each set up to the end of each word, which `flagged` needs."""
    return jnp.cumsum(jax.lax.population_count(flags).astype(jnp.int32), axis=-1, dtype=jnp.int32)


def flagged(
    flags: UInt32[Array, "words"], counts: Int[Array, "words"], ranks: Int[Array, "listed"]
) -> Int[Array, "listed"]:
    """The positions of the members of one set who have these `ranks` in it, counting from 0.

    `counts` are the set's `running_counts`. A rank past the last member gives some valid position,
    which the caller must mask. The work grows with the number of ranks, and not with the cohort.
    """
    place = jnp.searchsorted(counts, ranks, side="right", method="scan_unrolled")
    place = jnp.minimum(place, len(flags) - 1)
    word, end = (part.at[place].get(mode="promise_in_bounds") for part in (flags, counts))
    # The member is in the last pair from which on the word still has `end - ranks` members.
    shift = jnp.zeros_like(word)
    for step in (16, 8, 4, 2):
        later = jax.lax.population_count(word >> (shift + step)).astype(jnp.int32)
        shift = jnp.where(later >= end - ranks, shift + step, shift)
    return place * PER_WORD + (shift // 2).astype(place.dtype)


class Genotypes(NamedTuple):
    """The counts of the effect allele. People and variants that are padding have no calls.

    It is a pytree, and its methods are for use within kernels.
    """

    values: UInt32[EitherArray, "variants words"] | Float[EitherArray, "variants padded_people"]

    @property
    def is_packed(self) -> bool:
        return self.values.dtype == np.uint32

    @property
    def width(self) -> int:
        """The number of people, with the padding."""
        return self.values.shape[-1] * (PER_WORD if self.is_packed else 1)

    def take(self, rows: Int[Array, "*chosen"]) -> "Genotypes":
        """Some of the variants. A single number leaves no axis of variants."""
        return Genotypes(self.values[rows])

    def decoded(
        self, dtype: Any
    ) -> tuple[Float[Array, "*variants padded_people"], Bool[Array, "*variants padded_people"]]:
        """The counts, and whether each is a call. A count that is no call may be anything."""
        if not self.is_packed:
            return self.values.astype(dtype), self.values >= 0
        codes = ((self.values[..., None] >> _shifts()) & 3).astype(jnp.int32)
        codes = codes.reshape(*self.values.shape[:-1], -1)
        return codes.astype(dtype), codes != _NO_CALL

    def at(
        self, rows: Int[Array, "*#chosen"], people: Int[Array, "*#chosen"], dtype: Any = float
    ) -> Float[Array, "*chosen"]:
        """The counts of some variants in some people, with NaN where there is no call."""
        if not self.is_packed:
            values = self.values[rows, people].astype(dtype)
            return jnp.where(values >= 0, values, jnp.nan)
        shifts = 2 * (people & (PER_WORD - 1)).astype(jnp.uint32)
        codes = (self.values[rows, people >> 4] >> shifts) & 3
        return jnp.where(codes == _NO_CALL, jnp.nan, codes.astype(dtype))

    def missing(self) -> UInt32[Array, "*variants words"]:
        """Flags for the people who have no call. The padding is among them."""
        if not self.is_packed:
            return _as_flags(~(self.values >= 0))
        return self.values & (self.values >> 1) & LOWER_BITS

    def carriers(self, major: Int[Array, "*variants"]) -> UInt32[Array, "*variants words"]:
        """Flags for the people who have a call other than the `major` homozygote, 0 or 2."""
        if not self.is_packed:
            return _as_flags((self.values >= 0) & (self.values != major[..., None]))
        differs = self.values ^ (major.astype(jnp.uint32)[..., None] * LOWER_BITS)
        return (differs | differs >> 1) & LOWER_BITS & ~self.missing()

    def of_people(self, columns: Int[Array, "new_padded_people"]) -> "Genotypes":
        """The genotypes of the people at these positions. A position of -1 gives no calls."""
        known = jnp.maximum(columns, 0)
        if not self.is_packed:
            return Genotypes(jnp.where(columns >= 0, self.values[:, known], jnp.nan))
        # With the variants on the last axis, each person's calls are moved a vector at a time.
        by_word = jax.lax.optimization_barrier(self.values.T)
        known = known.reshape(-1, PER_WORD).astype(jnp.uint32)
        words = (_NO_CALL * _as_flags(columns < 0))[:, None]
        for k in range(PER_WORD):
            source = by_word.at[known[:, k] // PER_WORD].get(mode="promise_in_bounds")
            words |= ((source >> 2 * (known[:, k, None] % PER_WORD)) & 3) << 2 * k
        return Genotypes(jax.lax.optimization_barrier(words).T)
