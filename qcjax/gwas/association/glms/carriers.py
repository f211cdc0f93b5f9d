"""Finding the carriers of rare variants on the device, and gathering their rows into a pool.

Each variant's carriers are first flagged. Only their number goes to the host, which shares out the
places in the pools. Each place then looks up the row that belongs in it, so that the work of a fit
grows with the carriers and not with the cohort.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.arrays import EitherArray
from qcjax.genotypes.on_device import (
    Genotypes,
    count_flags,
    flagged,
    packed,
    rows_at,
    running_counts,
)
from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.glms.pool import (
    Pool,
    cross_products,
    padded_rows,
    padded_terms,
)


class GlmRows(NamedTuple):
    """A GLM at the null model, with a row for each column of the genotypes that `by_row` gives."""

    #: Flags for the rows that the GLM has. The others are copies of its first.
    present: UInt32[EitherArray, "words"]
    #: Those rows in order, followed by padding.
    order: Int[EitherArray, "rows"]
    basis: Float[EitherArray, "rows terms"]
    #: The response, eta, trials, trend, weight, score, and score with Firth's adjustment. Then come
    #: two columns that are 1 unless a discrete response is at that end of its support.
    values: Float[EitherArray, "rows 9"]
    #: The gradient of all rows, without Firth's adjustment and with it.
    gradients: Float[EitherArray, "2 terms"]
    #: If anyone has several rows, each row's person, or -1 for padding.
    person: Int[EitherArray, "rows"] | None

    @staticmethod
    def of(glm: Glm, width: int) -> "GlmRows":
        """For genotypes of this `width`."""
        count, ones = glm.y.size, np.ones(glm.y.size)
        numbers = np.full(padded_rows(count) if glm.has_repeats else width, -1)
        numbers[np.arange(count) if glm.has_repeats else glm.subjects] = np.arange(count)
        present, rows = numbers >= 0, np.maximum(numbers, 0)
        trials, trend = (ones if part is None else part for part in (glm.trials, glm.trend))
        inside = [ones, ones]
        if glm.family.discrete:
            inside = [glm.y != np.asarray(end) for end in glm.family_of_rows.support_range()]
        firth_score, firth_gradient = glm.firth_adjusted
        values = [glm.y, glm.eta, trials, trend, glm.null.weight, glm.null.score, firth_score]
        spare = [(0, 0), (0, padded_terms(len(glm.basis)) - len(glm.basis))]
        return GlmRows(
            packed(present),
            np.pad(np.flatnonzero(present), (0, rows.size - count)).astype(np.int32),
            np.pad(glm.basis.T[rows], spare),
            np.column_stack([*values, *inside])[rows],
            np.pad(np.stack([glm.gradient, firth_gradient]), spare),
            np.where(present, glm.subjects[rows], -1) if glm.has_repeats else None,
        )


class Variants(NamedTuple):
    """The variants whose effects are wanted, followed by padding."""

    #: Each one's place among the genotypes, or -1 for padding.
    place: Int[EitherArray, "variants"]
    #: The commoner homozygote, 0 or 2.
    major: Int[EitherArray, "variants"]
    #: Whether missing calls must be left out of the quadratic. Otherwise they count as `major`.
    strict: Bool[EitherArray, "variants"]


class Listed(NamedTuple):
    """The rows of each variant's carriers, and for a strict variant also those with no call."""

    flags: UInt32[Array, "variants words"]
    #: The `running_counts` of the flags.
    counts: tuple[Array, ...]


class Plan(NamedTuple):
    """Which variants share a pool, and how they are fitted."""

    #: Each fit's number among the `Variants`, and how many rows it takes. Both are -1 if unused.
    variant: Int[EitherArray, "fits"]
    rows: Int[EitherArray, "fits"]
    #: The fit to which each run belongs, and how many of that fit's rows come before the run.
    owner: Int[EitherArray, "runs"]
    start: Int[EitherArray, "runs"]
    #: Whether the fits take all rows, and not just the listed ones.
    all_rows: Bool[EitherArray, ""]
    #: Whether they take Firth's adjustment even if they are not separated.
    firth: Bool[EitherArray, ""]


class Gathered(NamedTuple):
    """What is needed to interpret the fits of a pool."""

    #: The genotype was divided by this, to give it an information of 1 like the other terms.
    unit: Float[Array, "fits"]
    #: Whether all carriers are at one end of the support, as when none is a case.
    separated: Bool[Array, "fits"]
    #: If anyone has several rows, whether each row is the first of its person in its fit.
    first: Bool[Array, "runs length"] | None


def by_row(genotypes: Genotypes, glm: GlmRows, together: bool) -> Genotypes:
    """The genotypes with a column for each row, for a GLM in which people have several."""
    assert glm.person is not None
    return genotypes.of_people(glm.person, together)


def list_rows(
    genotypes: Genotypes, glm: GlmRows, variants: Variants, batch: int
) -> tuple[Listed, Int[Array, "variants 2"]]:
    """The listed rows, and each variant's numbers of rows that are carriers' and that lack a call.

    It takes a `batch` of variants at a time, and stops when only padding is left.
    """

    def listed(some: Variants) -> tuple[Listed, Int[Array, "batch 2"]]:
        chosen = genotypes.take(some.place)
        carriers = chosen.carriers(some.major) & glm.present
        uncalled = chosen.missing() & glm.present
        flags = jnp.where(some.strict[:, None], carriers | uncalled, carriers)
        return Listed(flags, running_counts(flags)), count_flags(jnp.stack([carriers, uncalled], 1))

    def add_batch(number: Array, results: Any) -> Any:
        start = number * batch
        some = Variants(*(jax.lax.dynamic_slice_in_dim(part, start, batch) for part in variants))
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, results, listed(some))

    if batch == variants.place.size:
        return listed(variants)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(listed, variants))
    return jax.lax.fori_loop(0, -(-jnp.sum(variants.place >= 0) // batch), add_batch, empty)


def gather_pool(
    genotypes: Genotypes, glm: GlmRows, variants: Variants, rows: Listed, plan: Plan, length: int
) -> tuple[Pool, Gathered]:
    """The pool of a `plan`. The last term of its design is the count of the minor allele."""
    owner, used, terms = plan.owner, plan.variant >= 0, glm.basis.shape[1]
    variant = rows_at(plan.variant, owner)[:, None]
    rank = plan.start[:, None] + jnp.arange(length, dtype=jnp.int32)
    listed = rank < plan.rows[owner, None]
    row = jnp.where(plan.all_rows, glm.order[rank], flagged(*rows, rank, variant))
    # Without this barrier, XLA would repeat the search for each array that is read at those rows.
    row = jax.lax.optimization_barrier(row)
    values = jnp.unstack(glm.values[row], axis=2)
    y, eta, trials, trend, weight, score, firth_score, *inside = values
    calls = genotypes.at(variants.place[variant], row)
    called = listed & (calls >= 0)
    g = jnp.where(called, jnp.abs(calls - variants.major[variant]), 0) * trend

    is_variant = np.arange(terms) == terms - 1
    design = jnp.where(is_variant[:, None], g[:, None], listed[:, None] * glm.basis[row].mT)
    vectors = [score, firth_score, g * inside[0], g * inside[1]]
    sums, information = cross_products(design, vectors, weight, owner, used.size)
    unit = jnp.sqrt(information[:, -1, -1]) + 1e-150
    separated = (sums[2][:, -1] == 0) | (sums[3][:, -1] == 0)
    firth = used & (plan.firth | separated)

    # The rows that are left out have the whole cohort's quadratic, less that of the listed rows.
    # They have no part in the variant's own term.
    gradient = jnp.where(firth[:, None], glm.gradients[1] - sums[1], glm.gradients[0] - sums[0])
    left_out = ~is_variant & ~plan.all_rows
    others = (
        jnp.where(left_out, gradient, 0),
        jnp.where(left_out & left_out[:, None], np.eye(terms) - information, 0),
    )

    design = jnp.where(is_variant[:, None], (g / unit[owner, None])[:, None], design)
    design = jnp.where(called[:, None], design, 0)
    first = None
    if glm.person is not None:
        first = (rank == 0) | (glm.person[row] != jnp.roll(glm.person[row], 1))
    pool = Pool(design, y, eta, trials, owner, used, firth, *others)
    return pool, Gathered(unit, separated, first)
