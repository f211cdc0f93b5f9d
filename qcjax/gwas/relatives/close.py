"""Finding the pairs of close relatives.

Close relatives share more than the polygenic model may capture, such as a home, so the test uses
the observed products of their scores. Comparing all pairs on all variants would cost too much. So
the genotypes are first compressed by a CountSketch (Charikar, Chen and Farach-Colton 2002), which
adds variants with random signs into a few sums and roughly keeps correlations. Only the pairs whose
sketches are alike then get their exact correlation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Int8

from qcjax.arrays import strips
from qcjax.genotypes.on_device import PER_WORD, flagged, running_counts
from qcjax.gwas.relatives.kinship import DECODED_VARIANTS, Kinship
from qcjax.gwas.relatives.slabs import PEOPLE_MULTIPLE
from qcjax.gwas.relatives.vectors import on_all_devices, on_device, padded
from qcjax.runtime.compiled import call, fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.options import multiplying
from qcjax.runtime.transfers import to_host

# Pairs are compared on this many variants, which the sketch adds into this many sums.
_VARIANTS, _SKETCH_SIZE = 4_096, 512
# The people are taken in blocks of this many, each of which is compared with all earlier people.
_BLOCK = PEOPLE_MULTIPLE
# A pair is a candidate if its sketches' correlation is above this, which is over four standard
# errors for unrelated people.
_CANDIDATE_CORRELATION = 0.19
# The sketches are first multiplied as 8-bit integers, which is faster. A pair is then multiplied
# exactly if it comes within this many of its two people's rounding steps of passing, which is at
# least seven standard deviations of the rounding error.
_ROUNDING_MARGIN = 2
# A block keeps only its strongest candidates, 30 for each person. Shared ancestry can make whole
# populations pass the screen, and memory would otherwise grow with the square of the cohort.
_MOST_CANDIDATES = 30 * _BLOCK
# A candidate is confirmed if its exact correlation is above this, and above five standard errors.
_CONFIRMED_CORRELATION = 0.1
# Someone with more close relatives than this is not in a small family.
_MOST_RELATIVES = 20
#: A pair with a higher correlation than this is identical twins, or one person sampled twice.
IDENTICAL = 0.9


class Close(NamedTuple):
    """The pairs of close relatives. Model files store these fields by name."""

    #: The numbers of each pair's two people.
    pairs: Int[np.ndarray, "2 pairs"]
    #: The correlation of each pair's genotypes: 1 for identical twins, 0.5 for siblings.
    sharing: Float[np.ndarray, "pairs"]

    def times(
        self, vectors: Float[np.ndarray, "vectors people"]
    ) -> Float[np.ndarray, "vectors people"]:
        """Multiply by the sparse kinship that has 1 on its diagonal and `sharing` at the pairs."""
        # Each pair is listed in both orders, since the matrix is symmetric.
        own, other = self.pairs.ravel(), self.pairs[::-1].ravel()
        sharing = np.tile(self.sharing, 2)
        return vectors + [np.bincount(own, sharing * row[other], row.size) for row in vectors]


def _unit_rows(parts: list[Float[Array, "people some_sums"]]) -> Float[Array, "people sums"]:
    lengths = jnp.sqrt(sum(jnp.sum(part**2, axis=1, keepdims=True) for part in parts))
    return jnp.hstack(parts) / (lengths + 1e-20)


def _sketch(
    kinship: Kinship,
    variants: Int[np.ndarray, "variants"],
    covariates: Float[Array, "terms people"],
    rng: np.random.Generator,
) -> Float[Array, "people sums"]:
    """Each person's sketch, of length 1. Variant k goes into sum k, modulo their number."""
    signs = rng.choice([-1, 1], variants.size)
    variants, signs = (
        padded(each, (_VARIANTS,), int).reshape(-1, _SKETCH_SIZE) for each in (variants, signs)
    )
    parts = [
        kinship.residuals(variants[:, sums], signs[:, sums], covariates)
        for sums in strips(_SKETCH_SIZE, DECODED_VARIANTS)
    ]
    return call(_unit_rows, parts)


class _Sketches(NamedTuple):
    """The people's sketches, and the same rounded to whole multiples of a step for each person."""

    exact: Float[Array, "people sums"]
    rounded: Int8[Array, "people sums"]
    step: Float[Array, "people"]


def _rounded(
    sketch: Float[Array, "people sums"],
) -> tuple[Int8[Array, "people sums"], Float[Array, "people"]]:
    step = jnp.abs(sketch).max(axis=1) / 127 + 1e-20
    return jnp.rint(sketch / step[:, None]).astype(jnp.int8), step


class _Candidates(NamedTuple):
    """A block's list of candidates. It has spare room, so that it seldom needs pruning."""

    #: A pair's number is its earlier person's number times `_BLOCK`, plus the later one's place in
    #: the block. Its value is the correlation of their sketches, and 0 past the end of the list.
    numbers: Int[Array, "room"]
    values: Float[Array, "room"]
    length: Int[Array, ""]
    #: The value that a further pair must exceed.
    floor: Float[Array, ""]

    def strongest(self) -> tuple[Int[Array, "most"], Float[Array, "most"]]:
        """The numbers and values of the candidates that the block keeps."""
        # With the barrier a CPU selects them, where it would otherwise sort the whole list.
        values, order = jax.lax.optimization_barrier(jax.lax.top_k(self.values, _MOST_CANDIDATES))
        return self.numbers[order], values

    def pruned(self) -> "_Candidates":
        """A full list without its weaker candidates."""
        numbers, values = self.strongest()
        spare = (0, len(self.values) - _MOST_CANDIDATES)
        length = jnp.full_like(self.length, _MOST_CANDIDATES)
        floor = jnp.maximum(self.floor, values[-1])
        return _Candidates(jnp.pad(numbers, spare), jnp.pad(values, spare), length, floor)

    def extended(
        self,
        sketch: Float[Array, "people sums"],
        passed: Bool[Array, "others block"],
        first: Int[Array, ""],
        start: Int[Array, ""],
    ) -> "_Candidates":
        """Add the pairs that have `passed`, of people from `first` on with the block at `start`."""
        # The flags of one word stand for people who are far apart, since that vectorizes.
        words = _BLOCK // PER_WORD
        bits = passed.reshape(-1, PER_WORD, words).astype(jnp.uint32)
        shifts = 2 * jnp.arange(PER_WORD, dtype=jnp.uint32)[:, None]
        flags = jnp.sum(bits << shifts, axis=1, dtype=jnp.uint32).ravel()
        counts = running_counts(flags)

        # By chance alone, about this many pairs pass.
        at_once = min(len(passed) // 8, _MOST_CANDIDATES)

        def append(batch: Array, found: _Candidates) -> _Candidates:
            full = found.length + at_once > len(found.values)
            found = jax.lax.cond(full, _Candidates.pruned, lambda same: same, found)
            ranks = batch * at_once + jnp.arange(at_once, dtype=jnp.int32)
            other, place = jnp.divmod(flagged(flags, counts, ranks), _BLOCK)
            other, own = first + other, place % PER_WORD * words + place // PER_WORD
            values = jnp.sum(sketch[other] * sketch[start + own], axis=1)
            values, numbers = (
                jnp.where(ranks < counts[-1], values, 0),
                other.astype(int) * _BLOCK + own,
            )
            return _Candidates(
                jax.lax.dynamic_update_slice(found.numbers, numbers, [found.length]),
                jax.lax.dynamic_update_slice(found.values, values, [found.length]),
                found.length + jnp.minimum(counts[-1] - ranks[0], at_once),
                found.floor,
            )

        return jax.lax.fori_loop(0, (counts[-1] + at_once - 1) // at_once, append, self)


@multiplying
def _block_candidates(
    sketches: _Sketches, start: Int[Array, ""], others: int
) -> tuple[Int[Array, "most"], Float[Array, "most"]]:
    """The strongest pairs of the block at `start` with earlier people, `others` at a time."""
    cut = jax.lax.dynamic_slice_in_dim
    block = jax.lax.optimization_barrier(cut(sketches.rounded, start, _BLOCK).T)
    block_step = cut(sketches.step, start, _BLOCK)

    def search(tile: Array, found: _Candidates) -> _Candidates:
        # The last tile is moved back to end with the cohort, and skips those whom it meets again.
        first = jnp.minimum(tile * others, len(sketches.step) - others)
        rounded, step = cut(sketches.rounded, first, others), cut(sketches.step, first, others)
        products = jnp.dot(rounded, block, preferred_element_type=jnp.int32).astype(jnp.float32)
        margin = _ROUNDING_MARGIN * (step[:, None] + block_step)
        passed = products * step[:, None] * block_step + margin > found.floor
        other = first + jnp.arange(others, dtype=jnp.int32)[:, None]
        unseen = (other >= tile * others) & (other < start + jnp.arange(_BLOCK, dtype=jnp.int32))
        return found.extended(sketches.exact, unseen & passed, first, start)

    room = 2 * _MOST_CANDIDATES
    floor = jnp.float32(_CANDIDATE_CORRELATION)
    found = _Candidates(jnp.zeros(room, int), jnp.zeros(room, jnp.float32), jnp.int32(0), floor)
    found = jax.lax.fori_loop(0, (start + _BLOCK + others - 1) // others, search, found)
    return found.strongest()


def _candidates(
    site: Site,
    sketch: Float[Array, "padded_people sums"],
    size: int,
    advance: Callable[[int], None],
) -> Int[np.ndarray, "2 pairs"]:
    """The pairs whose sketches are alike, in order. The higher number comes first."""
    others = min(max(site.hardware.tile_cells // _BLOCK, _BLOCK), len(sketch))
    sketches = _Sketches(sketch, *call(_rounded, sketch))

    def work(device: Any, starts: Sequence[int]) -> np.ndarray:
        there, found = on_device(device, sketches), []
        for start in starts:
            numbers, values = fetch(_block_candidates, there, np.int32(start), others)
            other, own = np.divmod(numbers[values > _CANDIDATE_CORRELATION], _BLOCK)
            found.append([start + own, other])
            advance(min(_BLOCK, size - start))
        return np.hstack(found)

    pairs = np.hstack(on_all_devices(site, work, range(0, size, _BLOCK)))
    return pairs[:, np.lexsort(pairs[::-1])]


def _add_pair_products(
    g: Float[Array, "people variants"], pairs: Int[Array, "2 pairs"], total: Float[Array, "pairs"]
) -> Float[Array, "pairs"]:
    return total + jnp.sum(g[pairs[0]] * g[pairs[1]], axis=1)


def _correlations(
    kinship: Kinship,
    variants: Int[np.ndarray, "variants"],
    covariates: Float[Array, "terms people"],
    pairs: Int[np.ndarray, "2 pairs"],
) -> Float[np.ndarray, "pairs"]:
    """The exact correlations of these pairs' genotypes, once the covariates are taken out."""
    # Pairing each person with themselves gives the sums of squares.
    people, places = np.unique(pairs, return_inverse=True)
    listed, size = np.hstack([[people, people], pairs]), kinship.padded_size
    batches = [padded(listed[:, part], (2, size), np.int32) for part in strips(len(listed.T), size)]

    def work(device: Any, parts: Sequence[slice]) -> np.ndarray:
        zeros = [np.zeros(size)] * len(batches)
        terms, there, totals = on_device(device, (covariates, batches, zeros))
        for part in parts:
            g = kinship.residuals(variants[None, part], np.ones((1, variants[part].size)), terms)
            totals = [
                call(_add_pair_products, g, *each) for each in zip(there, totals, strict=True)
            ]
            jax.block_until_ready(totals)
        return np.concatenate([np.zeros(0), *to_host(totals)])

    sums = np.sum(on_all_devices(kinship.site, work, strips(variants.size, DECODED_VARIANTS)), 0)
    return sums[people.size : len(listed.T)] / np.sqrt(sums[places].prod(axis=0))


def close_relatives(
    kinship: Kinship,
    covariates: Float[np.ndarray, "terms people"],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Close:
    """The pairs whose genotypes are highly correlated, beyond what the covariates explain."""
    variants, terms = kinship.spaced(_VARIANTS), kinship.terms(covariates)
    pairs = _candidates(kinship.site, _sketch(kinship, variants, terms, rng), kinship.size, advance)
    sharing = _correlations(kinship, variants, terms, pairs)
    kept = sharing > max(_CONFIRMED_CORRELATION, 5 / np.sqrt(variants.size))
    # In a large pedigree, K itself describes the relatives well, and a list of pairs that is cut
    # off at some correlation would only add noise. So its pairs are dropped, unless identical.
    crowded = np.bincount(pairs[:, kept].ravel(), minlength=kinship.size) > _MOST_RELATIVES
    kept &= ~crowded[pairs].any(axis=0) | (sharing > IDENTICAL)
    return Close(pairs[:, kept], sharing[kept])
