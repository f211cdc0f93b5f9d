"""A batch of genotypes on a device: hard calls at two bits each, and dosages as floats.

Kernels decode only what they are about to use. A set of people, such as a variant's carriers, is
held as *flags*: words that are laid out like the calls, with the lower bit of a member's pair set.
"""

import functools
import math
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
# The words of the fewest people that a batch can have. Flags are counted and searched in runs of
# this length, which fill whole SIMD vectors.
_RUN = PEOPLE_MULTIPLE // PER_WORD
# A CPU moves the calls of this many variants at a time, which stay in its cache.
_MOVED_VARIANTS = 128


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


def flags_of(members: Bool[np.ndarray, "people"], width: int) -> UInt32[np.ndarray, "words"]:
    """The flags of a set of people, on the host, padded to this number of people."""
    padded = np.zeros(width, bool)
    padded[: members.size] = members
    return packed(padded)


def members_of(flags: UInt32[np.ndarray, "words"], size: int) -> Bool[np.ndarray, "people"]:
    """The inverse of `flags_of`, for a cohort of this size."""
    return np.unpackbits(flags.view(np.uint8), count=2 * size, bitorder="little")[::2] == 1


def _shifts() -> UInt32[Array, "16"]:
    return 2 * jnp.arange(PER_WORD, dtype=jnp.uint32)


def _as_flags(members: Bool[Array, "*rows padded_people"]) -> UInt32[Array, "*rows words"]:
    bits = members.reshape(*members.shape[:-1], -1, PER_WORD).astype(jnp.uint32)
    return jnp.sum(bits << _shifts(), axis=-1, dtype=jnp.uint32)


def count_flags(flags: UInt32[Array, "*rows words"]) -> Int[Array, "*rows"]:
    """The number of people in each set."""
    return jnp.sum(jax.lax.population_count(flags), axis=-1, dtype=jnp.int32)


def running_counts(flags: UInt32[Array, "*sets words"]) -> tuple[Array, ...]:
    """An index with which `flagged` finds the members of each set. Its last item is their number.

    The others are the levels of a tree. The first cuts the words into runs, the next cuts those
    runs into runs, and so on. Each holds the members who precede a branch within its run.
    """
    levels, counts = [], jax.lax.population_count(flags)
    while not levels or counts.shape[-1] > 1:
        length = min(1 << (counts.shape[-1] - 1).bit_length(), _RUN)
        spare = [(0, 0)] * (flags.ndim - 1) + [(0, -counts.shape[-1] % length)]
        runs = jnp.pad(counts, spare).reshape(*flags.shape[:-1], -1, length)
        precedes = np.tri(length, k=-1, dtype=np.uint32).T
        if levels:
            levels.append(jnp.sum(runs[..., None] * precedes, axis=-2, dtype=jnp.uint32))
            counts = levels[-1][..., -1] + runs[..., -1]
        else:
            # A product with a triangle of ones takes half the time of `cumsum`, and is exact.
            factors = runs.astype(np.float32), precedes.astype(np.float32)
            levels.append(jnp.dot(*factors, precision="highest"))
            counts = jnp.sum(runs, axis=-1, dtype=jnp.uint32)
    return *levels, counts[..., 0].astype(jnp.int32)


def rows_at(values: Shaped[Array, "rows *rest"], places: Int[Array, "*chosen"]) -> Array:
    """`values[places]`, for places that are known to lie within the array."""
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def flagged(
    flags: UInt32[Array, "*sets words"],
    counts: tuple[Array, ...],
    ranks: Int[Array, "*listed"],
    sets: Int[Array, "*#listed"] | int = 0,
) -> Int[Array, "*listed"]:
    """The positions of the members who have these `ranks` in their set, counting from 0.

    `counts` are the `running_counts` of the flags. If those are of several sets, `sets` gives each
    rank's. A rank past the last member gives some valid position, which the caller must mask. The
    work grows with the number of ranks, and not with the cohort. A set may have 2**27 members.
    """
    levels, words = counts[:-1], flags.shape[-1]
    place, left = 0, ranks.astype(jnp.uint32)
    sizes = [words, *(level.shape[-2] for level in levels[:-1])]
    for level, branches in zip(levels[::-1], sizes[::-1], strict=True):
        runs, length = level.shape[-2:]
        before = rows_at(level.reshape(-1, length), jnp.asarray(sets * runs + place))
        # A CPU converts floats quickly only to signed numbers.
        before = before.astype(jnp.int32 if level is levels[0] else jnp.uint32).astype(jnp.uint32)
        # The member is in the last branch that has no more than `left` members before it. One
        # minimum finds both that branch and the rank within it, since a negative difference wraps
        # round to a huge one.
        keys = (left[..., None] - before) * _RUN + np.arange(length, dtype=np.uint32)[::-1]
        least = jax.lax.optimization_barrier(keys.min(axis=-1))
        place = place * length + (length - 1 - least % _RUN).astype(jnp.int32)
        place, left = jnp.minimum(place, branches - 1), least // _RUN
    word = rows_at(flags.ravel(), jnp.asarray(sets * words + place))
    # Within the word, it is at the last pair that has no more than `left` members before it.
    shift = jnp.zeros_like(word)
    for step in (16, 8, 4, 2):
        earlier = jax.lax.population_count(word << (32 - step - shift))
        shift = jnp.where(earlier <= left, shift + step, shift)
    return place * PER_WORD + (shift // 2).astype(jnp.int32)


def unpacked(
    words: UInt32[Array, "*words variants"], dtype: Any
) -> tuple[Float[Array, "*words 16 variants"], Bool[Array, "*words 16 variants"]]:
    """`Genotypes.decoded`, for hard calls that have the variants on their last axis."""
    codes = ((words[..., None, :] >> _shifts()[:, None]) & 3).astype(jnp.int32)
    return codes.astype(dtype), codes != _NO_CALL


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

    def totals(self, people: UInt32[Array, "*sets words"]) -> Float[Array, "2 *sets variants"]:
        """How many of each set of people have a call, and the sum of their calls."""
        if people.ndim == 1:
            return self.totals(people[None])[:, 0]
        if self.is_packed:
            # A person has one bit for being called, and one bit for each copy of the allele.
            called = ~self.missing() & LOWER_BITS
            copies = (self.values | self.values >> 1 & LOWER_BITS) & (called | called << 1)
            bits = jnp.where(np.array([True, False])[:, None], called[:, None], copies[:, None])
            return count_flags(bits[:, None] & (people | people << 1)[:, None]).astype(float).T

        def total(terms: Array) -> Array:
            # Short sums in float32, added up in float64, lose no digits.
            runs = terms.astype(jnp.float32).reshape(len(terms), -1, PEOPLE_MULTIPLE)
            return runs.sum(axis=2).astype(float).sum(axis=1)

        called = [(self.values >= 0) & each for each in Genotypes(people).decoded(bool)[0]]
        return jnp.array([[total(jnp.where(c, x, 0)) for c in called] for x in (1, self.values)])

    def are_hard_calls(self) -> Bool[Array, "variants"]:
        """Whether each variant's calls are all whole numbers."""
        if self.is_packed:
            return jnp.ones(len(self.values), bool)
        fraction = jnp.where(self.values >= 0, jnp.abs(self.values - jnp.rint(self.values)), 0)
        return fraction.max(axis=1) <= 1e-4

    def of_people(self, columns: Int[Array, "new_padded_people"], together: bool) -> "Genotypes":
        """The genotypes of the people at these positions. A position of -1 gives no calls.

        They are moved all `together`, or else a few hundred at a time, which suits a CPU's cache.
        """
        known = jnp.maximum(columns, 0).astype(jnp.uint32)
        if not self.is_packed:
            return Genotypes(jnp.where(columns >= 0, self.values[:, known], jnp.nan))

        def moved(
            by_word: UInt32[Array, "stored_words variants"], people: UInt32[Array, "words 16"]
        ) -> UInt32[Array, "words variants"]:
            # With the variants on the last axis, each person's calls are moved a vector at a time.
            source, shifts = rows_at(by_word, people // PER_WORD), 2 * (people % PER_WORD)
            source = source if together else jax.lax.optimization_barrier(source)
            pairs = [(source[:, k] >> shifts[:, k, None] & 3) << 2 * k for k in range(PER_WORD)]
            return functools.reduce(jnp.bitwise_or, pairs)

        def in_turn(few: UInt32[Array, "few stored_words"]) -> UInt32[Array, "few words"]:
            words = jax.lax.map(functools.partial(moved, few.T), known.reshape(-1, _RUN, PER_WORD))
            return words.reshape(-1, len(few)).T

        count, stored_words = self.values.shape
        if together:
            words = moved(self.values.T, known.reshape(-1, PER_WORD)).T
        else:
            groups = self.values.reshape(-1, math.gcd(count, _MOVED_VARIANTS), stored_words)
            words = jax.lax.map(in_turn, groups).reshape(count, -1)
        return Genotypes(words | _NO_CALL * _as_flags(columns < 0))
