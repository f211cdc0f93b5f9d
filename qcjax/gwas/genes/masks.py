"""Building the genotypes of masks: each person's largest count of a minor allele in a set.

Everything that a gene's tests use is such a *set* of variants: the mask of a burden test, the very
rare variants that SKAT takes as one, and each of SKAT's other variants by itself. Both variants and
sets are handled in *panels* of a fixed number of rows, so one kernel serves genes of every size.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Num, UInt32

from qcjax.genotypes.on_device import LOWER_BITS, Genotypes, flags_of, padded_width, rows_at
from qcjax.genotypes.ploidy import Ploidy
from qcjax.genotypes.reader import MISSING, Reader, Stored
from qcjax.genotypes.sending import send
from qcjax.gwas.association.tiling import VARIANTS, Tiling
from qcjax.gwas.association.variants.calls import Calls, count_calls
from qcjax.gwas.association.variants.effects import ramp
from qcjax.gwas.association.variants.score_test import Filters, Note
from qcjax.gwas.genes.sparse_sums import sums_over
from qcjax.runtime.batches import aligned_zeros
from qcjax.runtime.compiled import Packed, call, fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.options import multiplying
from qcjax.runtime.transfers import to_host

# Taking a missing call as no allele biases a mask's score if calls fail more often in, say, cases.
# Such calls pass to their mean as that bias rises through the first range, in standard errors of
# the score, and through the second, in those that calls missing at random would give the bias.
_BIAS, _BEYOND_CHANCE = (0.1, 0.2), (3, 4)

_barrier = jax.lax.optimization_barrier

#: Each set's variants, as places in a `Panels`.
Sets = Sequence[Int[np.ndarray, "members"]]


@dataclasses.dataclass(frozen=True, eq=False)
class SetReader(Reader):
    """The genotypes of some sets, which the scan's tests read as they would read variants."""

    values: Num[np.ndarray, "sets columns"]

    @property
    def dtype(self) -> type:
        return np.int8 if self.values.dtype == np.uint32 else np.float32

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        values, people = self.values[variants], self.columns.size
        if self.dtype is np.int8:
            codes = values[..., None] >> np.arange(0, 32, 2, dtype=np.uint32) & 3
            values = np.array([0, 1, 2, MISSING])[codes.reshape(variants.size, -1)]
        out[: variants.size, :people] = values[:, :people]

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        values = aligned_zeros((rows, self.values.shape[1]), self.values.dtype)
        np.take(self.values, variants, axis=0, out=values[: variants.size], mode="clip")
        values[variants.size :] = ~np.uint32(0) if self.dtype is np.int8 else MISSING
        return Stored(values)


def _info(genotypes: Genotypes, calls: Calls) -> Float[Array, "variants"]:
    """The imputation quality: the dosages' variance over that of true genotypes."""
    g, called = genotypes.decoded(float)
    variation = jnp.sum(jnp.where(called, g - calls.mean[:, None], 0) ** 2, axis=1)
    return jnp.where(calls.hard, 1, variation / calls.size / calls.alleles.variance)


def uncalled_scores(
    genotypes: Genotypes,
    scores: Float[Array, "padded_people traits"],
    everyone: UInt32[Array, "words"],
    needed: Bool[Array, "variants"],
    tiling: Tiling,
) -> Float[Array, "variants traits"]:
    """The sum of the scores of the people who have no call."""

    def terms(_: Array, people: Array, real: Array) -> Array:
        return real.astype(scores.dtype) @ rows_at(scores, people)

    return sums_over(genotypes.missing() & everyone, needed, terms, scores.shape[1], tiling)


def _larger(one: Array, other: Array) -> Array:
    """The larger of each two calls. A missing call is smaller than any."""
    if one.dtype != np.uint32:
        return jnp.maximum(one, other)
    lacks, other_lacks = Genotypes(one).missing(), Genotypes(other).missing()
    either = one & ~(3 * lacks) | other & ~(3 * other_lacks)
    # Where one has a single copy and the other has two, only the upper bit may stay.
    return either & ~(either >> 1 & LOWER_BITS) | 3 * (lacks & other_lacks)


def add_to_sets(
    so_far: Genotypes,
    panel: Genotypes,
    flipped: Bool[Array, "variants"],
    members: Bool[Array, "sets variants"],
    together: bool,
) -> Genotypes:
    """Add a panel's variants to the sets that have them, all `together` or one at a time.

    A variant is `flipped` if the allele that the file counts is the commoner one.
    """
    nobody = ~np.uint32(0) if so_far.is_packed else np.float32(MISSING)

    def minor(values: Array, flip: Bool[Array, "..."]) -> Array:
        if so_far.is_packed:
            # The homozygotes are the codes whose lower bit is clear.
            return jnp.where(flip, values ^ (~values & LOWER_BITS) << 1, values)
        g, called = Genotypes(values).decoded(np.float32)
        return jnp.where(called, jnp.where(flip, jnp.maximum(2 - g, 0), g), nobody)

    if together:
        values = jnp.where(members[..., None], minor(panel.values, flipped[:, None]), nobody)
        return Genotypes(_larger(so_far.values, jax.lax.reduce(values, nobody, _larger, [1])))

    def add(step: Array, sets: Array) -> Array:
        own, variant = jnp.divmod(pairs[step], len(flipped))
        # With the barriers, a CPU copies the two rows, and then works on whole SIMD vectors.
        largest, values, flip = _barrier((sets[own], panel.values[variant], flipped[variant]))
        largest = _barrier(_larger(largest, minor(values, flip)))
        return jax.lax.dynamic_update_index_in_dim(sets, largest, own, 0)

    pairs = jnp.flatnonzero(members, size=members.size)
    return Genotypes(jax.lax.fori_loop(0, members.sum(), add, so_far.values))


@multiplying
def add_expected(
    so_far: Float[Array, "sets padded_people"],
    panel: Genotypes,
    means: Float[Array, "sets variants"],
) -> Float[Array, "sets padded_people"]:
    """Add the alleles that each person is expected to have where they lack a call."""
    return so_far + means @ (~panel.decoded(bool)[1]).astype(means.dtype)


def with_expected(
    sets: Genotypes, expected: Float[Array, "sets padded_people"]
) -> Float[Array, "sets padded_people"]:
    """The sets' genotypes, in which a non-carrier gets the chance of carrying an unseen allele."""
    g, called = sets.decoded(np.float32)
    return jnp.where(called, g - jnp.expm1(-expected) * jnp.maximum(1 - g, 0), MISSING)


class Summary(NamedTuple):
    """What the calls of each variant tell. The rows that are padding mean nothing."""

    #: Why a variant is in no mask, or 0.
    note: Int[np.ndarray, "places"]
    flipped: Bool[np.ndarray, "places"]
    #: The minor allele's frequency, its count, and its mean count in a call.
    frequency: Float[np.ndarray, "places"]
    alleles: Float[np.ndarray, "places"]
    mean: Float[np.ndarray, "places"]
    #: The number of missing calls.
    missing: Float[np.ndarray, "places"]


class Panels:
    """The variants of one job. Panels stay on the device while there is room, or are read again.

    `places` gives the row of each of the job's variants, counting through all the panels.
    """

    def __init__(
        self,
        readers: list[Reader],
        sources: Int[np.ndarray, "members"],
        variants: Int[np.ndarray, "members"],
        site: Site,
    ) -> None:
        self._first, self._site = (readers[sources[0]], variants[:1]), site
        self._people = people = self._first[0].columns.size
        self._tiling, self._width = Tiling.of(site.hardware, people), padded_width(people)
        self._contents: list[tuple[Reader, Int[np.ndarray, "run"]]] = []
        self.places = np.zeros(variants.size, int)
        for source in np.unique(sources):
            numbers, ranks = np.unique(variants[sources == source], return_inverse=True)
            self.places[sources == source] = VARIANTS * len(self._contents) + ranks
            runs = np.split(numbers, range(VARIANTS, numbers.size, VARIANTS))
            self._contents += [(readers[source], run) for run in runs]
        largest = VARIANTS * max(reader.stored_bytes + 1 for reader, _ in self._contents)
        # The cache must not refer to this object, or its panels would outlive the job.
        contents, together = self._contents, self._tiling.together
        self._panel = functools.lru_cache(max(site.hardware.launch_bytes // largest, 2))(
            lambda k: site.place(
                send(contents[k][0], contents[k][1], VARIANTS, site, together), aligned=True
            )
        )
        self._everyone, self._has_dosages = flags_of(np.ones(people, bool), self._width), False

    def _summary(self, k: int, filters: Filters) -> Summary:
        (reader, variants), panel = self._contents[k], self._panel(k)
        ploidy, male = Ploidy.of(reader, np.resize(variants, VARIANTS)), None
        if reader.sexes is not None and ploidy.males_haploid.any():
            male = flags_of(reader.sexes.male, self._width)
        calls = call(count_calls, panel, ploidy, self._everyone, male)
        size, mean, alleles, _ = to_host(calls)
        dosages = panel.arrays[0].dtype != np.uint32
        self._has_dosages |= dosages
        info = fetch(_info, panel, calls) if dosages and filters.min_info else np.ones(VARIANTS)
        faults = {
            Note.HIGH_MISSINGNESS: size < filters.least_calls(np.asarray(ploidy.eligible)),
            Note.MONOMORPHIC: ~(alleles.minor >= 1e-3),
            Note.LOW_INFO: info < filters.min_info,
        }
        note, flipped = np.select(list(faults.values()), list(faults)), alleles.frequency > 0.5
        frequency = np.where(flipped, 1 - alleles.frequency, alleles.frequency)
        mean = np.where(flipped, 2 - mean, mean)
        return Summary(note, flipped, frequency, alleles.minor, mean, self._people - size)

    def summarize(self, filters: Filters) -> Summary:
        """Read every variant."""
        each = [self._summary(k, filters) for k in range(len(self._contents))]
        return Summary(*map(np.concatenate, zip(*each, strict=True)))

    def _memberships(self, sets: Sets) -> Iterator[tuple[int, Bool[np.ndarray, "sets variants"]]]:
        """For one panel of sets: each panel of variants that they use, and which ones they have."""
        rows = np.repeat(np.arange(len(sets)), list(map(len, sets)))
        panels, columns = np.divmod(np.concatenate(sets), VARIANTS)
        for k in np.unique(panels).tolist():
            members = np.zeros((VARIANTS, VARIANTS), bool)
            members[rows[panels == k], columns[panels == k]] = True
            yield k, members

    def _reader(self, values: Num[np.ndarray, "sets columns"]) -> SetReader:
        """A reader in which every set has the ploidy of the job's variants."""
        (reader, first), every = self._first, np.arange(len(values))
        haploid, males_haploid = reader.ploidies(first)
        sexes = reader.sexes and reader.sexes._replace(
            x=every[: every.size * males_haploid[0]],
            y=every[: every.size * reader.on_y(first).size],
        )
        single = every[: every.size * haploid[0]]
        return SetReader(values, columns=np.arange(self._people), sexes=sexes, single=single)

    def genotypes_of(self, sets: Sets, summary: Summary) -> SetReader:
        """The sets' genotypes. A person lacks a call only if they lack all of the set's."""
        empty = np.full((1, self._width), MISSING, np.float32)
        if not self._has_dosages:
            empty = ~np.zeros_like(self._everyone)[None]
        start = self._site.place(Genotypes(np.repeat(empty, VARIANTS, axis=0)))
        values, together = np.empty((len(sets), empty.size), empty.dtype), self._tiling.together
        for first in range(0, len(sets), VARIANTS):
            built, own = start, sets[first : first + VARIANTS]
            for k, members in self._memberships(own):
                flipped = summary.flipped[k * VARIANTS : (k + 1) * VARIANTS]
                built = call(add_to_sets, built, self._panel(k), flipped, members, together)
            values[first : first + VARIANTS] = to_host(built).values[: len(own)]
        return self._reader(values)

    def uncalled(self, summary: Summary, scores: Packed) -> Float[np.ndarray, "places traits"]:
        """The `uncalled_scores`, for the null model's `scores`, which have a mean square of 1."""
        lacking = ((summary.note == 0) & (summary.missing > 0)).reshape(-1, VARIANTS)
        sums = np.zeros((*lacking.shape, scores.arrays[0].shape[1]))
        for k in np.flatnonzero(lacking.any(axis=1)).tolist():
            arguments = self._panel(k), scores, self._everyone, lacking[k], self._tiling
            sums[k] = fetch(uncalled_scores, *arguments)
        return sums.reshape(lacking.size, -1)

    def imputed(
        self,
        sets: Sets,
        built: SetReader,
        summary: Summary,
        uncalled: Float[np.ndarray, "places traits"],
    ) -> Iterator[tuple[Int[np.ndarray, "chosen"], SetReader]]:
        """The sets whose missing calls follow the traits, a panel at a time, with those imputed."""
        sizes, places = np.array(list(map(len, sets))), np.concatenate(sets)
        starts, means = np.cumsum(sizes) - sizes, summary.mean[places]
        bias = np.abs(np.add.reduceat(means[:, None] * uncalled[places], starts)).max(1)
        error = np.sqrt(self._people * np.add.reduceat(means, starts))
        chance = np.sqrt(np.add.reduceat(means**2 * summary.missing[places], starts) + 1e-300)
        # The test of a lone variant leaves out those who have no call, and so has no such bias.
        weights = ramp(bias / error, *_BIAS) * ramp(bias / chance, *_BEYOND_CHANCE) * (sizes > 1)
        biased = np.flatnonzero(weights)
        for first in range(0, biased.size, VARIANTS):
            rows = biased[first : first + VARIANTS]
            expected = np.zeros((VARIANTS, self._width), np.float32)
            for k, members in self._memberships([sets[row] for row in rows]):
                means = members * summary.mean[k * VARIANTS : (k + 1) * VARIANTS]
                means[: rows.size] *= weights[rows, None]
                expected = call(add_expected, expected, self._panel(k), means.astype(np.float32))
            calls = Genotypes(built.stored(rows, VARIANTS).values)
            yield rows, self._reader(fetch(with_expected, calls, expected)[: rows.size])
