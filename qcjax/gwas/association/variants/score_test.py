"""From the products of some variants to their results: tests, effects, or the reason for none."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from qcjax.arrays import EitherArray, Tree
from qcjax.genotypes.on_device import Genotypes, rows_at
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.missing_calls.subsets import Assignment, Subset
from qcjax.gwas.association.null.constants import Constants
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.tiling import Tiling, is_worth_a_batch
from qcjax.gwas.association.variants.calls import Calls
from qcjax.gwas.association.variants.effects import batch_effects
from qcjax.gwas.association.variants.moments import Moments, Products, moments_of
from qcjax.gwas.association.variants.products import Sums, products
from qcjax.gwas.association.variants.statistics import (
    Tests,
    all_calibrated,
    calibrated,
    joint_tests,
    trait_tests,
)
from qcjax.matrices import applied
from qcjax.runtime.compiled import call, fetch
from qcjax.runtime.transfers import to_host
from qcjax.schedules import SADDLEPOINT_JOINED_TRAITS

#: The results of some variants, by name. `untested` lists the names, which checkpoints store.
Found = dict[str, Shaped[np.ndarray, "variants ..."]]

# A genotype is collinear with the covariates if they leave less than this share of its variance.
_COLLINEAR = 1e-4
# A kernel would have to copy any argument that it returned. So `usual_tests` gives this in place of
# those results, and `usual_outcome` puts them in.
_PASSED_ON: Any = None


class Note(enum.IntEnum):
    """Why a variant lacks some result. Checkpoints store the numbers, and tables show the names."""

    NONE = 0
    MULTIALLELIC = 1
    HIGH_MISSINGNESS = 2
    MONOMORPHIC = 3
    LOW_MAC = 4
    FEW_CARRIERS_WITH_TRAIT = 5
    COLLINEAR = 6
    REFIT_FAILED = 7
    CONSTANT_TRAIT = 8
    LOW_INFO = 9


@dataclasses.dataclass(frozen=True)
class Filters:
    """The arguments of `scan` that decide whether a variant is tested."""

    min_mac: float
    min_carriers: float
    max_missing: float
    min_info: float = 0.0

    def least_calls(self, eligible: Float[np.ndarray, "variants"]) -> Float[np.ndarray, "variants"]:
        """How many calls each variant needs, from the number of people who could have one."""
        return np.maximum(eligible * (1 - self.max_missing) - 1e-6, 1)


def untested(count: int, traits: int, note: Note) -> Found:
    """Empty results for `count` variants, to be filled in."""
    by_variant = ("eaf", "info", "chisq", "lrt", "gradient")
    by_trait = ("beta", "se", "glm_beta", "glm_se", "trait_n", "trait_eaf")
    by_trait += ("trait_chisq", "trait_beta", "trait_se")
    return {
        "n": np.zeros(count),
        "note": np.full(count, note, np.int8),
        "df": np.zeros(count, np.int16),
        **{name: np.full(count, np.nan) for name in by_variant},
        **{name: np.full((count, traits), np.nan) for name in by_trait},
    }


def fill_in(found: Found, rows: Int[np.ndarray, "chosen"], part: Found) -> None:
    """Write the results of some variants into their rows."""
    for name, values in part.items():
        found[name][rows] = values


class _Limits(NamedTuple):
    """The `Filters` as arrays, so that other values need no other kernel."""

    min_mac: Float[Array, ""]
    min_carriers: Float[Array, ""]
    min_info: Float[Array, ""]


class Outcome(NamedTuple):
    """The results that precede the saddlepoint and the effects, for the null's own traits."""

    note: Int[Array, "variants"]
    tested: Bool[Array, "variants traits"]
    eaf: Float[Array, "variants"]
    info: Float[Array, "variants"]
    gradient: Float[Array, "variants"]
    trait_n: Float[Array, "variants traits"]
    trait_eaf: Float[Array, "variants traits"]


def _enough_carriers(
    p: Products, calls: Calls, called: Called, null: Constants, limits: _Limits
) -> Bool[Array, "variants traits"]:
    """Whether the people who have each trait carry enough copies of both alleles."""
    counted = calls.mean[:, None] * called.trait_counts + p.with_trait
    # A haploid call is coded as 0 or 2, but is one allele.
    minor = jnp.minimum(counted, 2 * called.trait_counts - counted)
    minor /= 1 + calls.alleles.haploid[:, None]
    # The margin allows for the rounding of float32.
    return ~null.incomplete | (minor >= jnp.maximum(limits.min_carriers, 1) - 0.05)


def usual_tests(
    null: Constants,
    sums: Sums,
    calls: Calls,
    called: Called,
    wanted: Bool[Array, "variants"],
    limits: _Limits,
) -> tuple[Outcome, Moments, Tests, Tests]:
    """Filter the variants, and give their joint tests and those of each trait.

    A variant is `wanted` if it uses this null and has enough calls.
    """
    p, alleles = Products.of(sums, null), calls.alleles
    moments, variation = moments_of(p, calls, called, null)
    # The imputation quality: the dosages' variance over that of true genotypes.
    info = jnp.where(calls.hard, 1, jnp.minimum(variation / calls.size / alleles.variance, 1))
    enough = _enough_carriers(p, calls, called, null, limits)
    faults = {
        Note.HIGH_MISSINGNESS: ~wanted,
        Note.MONOMORPHIC: variation < 1e-9 * null.size,
        Note.LOW_INFO: info < limits.min_info,
        Note.LOW_MAC: alleles.minor < limits.min_mac - 1e-3,
        Note.FEW_CARRIERS_WITH_TRAIT: ~enough.any(axis=1),
        # Such a variant would have been given a null of its own, if any trait varied in it.
        Note.CONSTANT_TRAIT: called.needs_refit,
        Note.COLLINEAR: p.residual < _COLLINEAR * variation,
    }
    # The note is the first reason for which a variant has no test at all.
    note = jnp.full(len(wanted), int(Note.NONE))
    for reason, applies in reversed(faults.items()):
        note = jnp.where(applies, int(reason), note)
    tested = enough & (note == int(Note.NONE))[:, None]
    # The loglikelihood's gradient in the effects of the genotype, neither centred nor adjusted.
    gradient = p.score + applied(null.raw_loadings.T, p.loadings)
    gradient += calls.mean[:, None] * null.raw_loadings[0]
    outcome = Outcome(
        note=note,
        tested=tested,
        eaf=_PASSED_ON,
        info=jnp.where(calls.size > 0, info, jnp.nan),
        gradient=jnp.sum(jnp.abs(gradient) * enough * null.scale, axis=1),
        trait_n=_PASSED_ON,
        trait_eaf=alleles.frequency[:, None] + p.with_trait / (2 * called.trait_counts.clip(1)),
    )
    # The test of a lone trait is the joint test, unless it needs the score of the trait's GLM.
    apart = tested & (null.tests_glms | (tested.sum(axis=1, keepdims=True) > 1))
    tests = joint_tests(null, moments, tested), trait_tests(null, moments, apart)
    return outcome, moments._replace(size=_PASSED_ON, mean=_PASSED_ON, eta_shift=_PASSED_ON), *tests


def taken(batch: Tree, rows: Int[Array, "chosen"]) -> Tree:
    """Some rows of each array."""
    return jax.tree.map(lambda array: rows_at(array, rows), batch)


#: What is computed for a batch: `tests_and_effects`, or a function that gives only some of those.
OfBatch = Callable[[Assignment, Genotypes, Calls, np.ndarray, Filters, Tiling], Found]


def score_tests(
    assignment: Assignment,
    genotypes: Genotypes,
    calls: Calls,
    wanted: Bool[np.ndarray, "variants"],
    filters: Filters,
    tiling: Tiling,
    of_batch: OfBatch,
) -> Found:
    """The results of the assigned variants of a batch. The `wanted` are those with enough calls."""
    subset, rows, called = assignment
    if is_worth_a_batch(rows.size, tiling.variants):
        return of_batch(assignment, genotypes, calls, wanted, filters, tiling)
    small, parts = Tiling.of(subset.site.hardware, subset.members.size), []
    for few in np.split(rows, range(small.variants, rows.size, small.variants)):
        own, *others = call(taken, (called, genotypes, calls), np.resize(few, small.variants))
        assignment = Assignment(subset, np.arange(few.size), own)
        parts.append(of_batch(assignment, others[0], others[1], wanted[few], filters, small))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def usual_outcome(
    assignment: Assignment,
    genotypes: Genotypes,
    calls: Calls,
    wanted: Bool[np.ndarray, "variants"],
    filters: Filters,
    tiling: Tiling,
) -> tuple[Outcome, Moments, Tests, Tests]:
    """The `usual_tests` of a batch, on the device."""
    subset, rows, called = assignment
    called = called or subset.tally.complete(tiling)
    chosen = np.zeros(tiling.variants, bool)
    chosen[rows] = True
    limits = _Limits(*np.array([filters.min_mac, filters.min_carriers, filters.min_info], float))
    sums = call(products, genotypes, subset.columns, calls.mean, called.inverse, chosen, tiling)
    testable = chosen & np.pad(wanted, (0, chosen.size - wanted.size))
    outcome, moments, *tests = call(
        usual_tests, subset.constants, sums, calls, called, testable, limits
    )
    return (
        outcome._replace(eaf=calls.alleles.frequency, trait_n=called.trait_counts),
        moments._replace(size=calls.size, mean=calls.mean, eta_shift=called.eta_shift),
        *tests,
    )


def _statistics(
    subset: Subset, joint: Tests, each: Tests, moments: Moments, in_tail: list[bool], together: bool
) -> dict[str, Float[EitherArray, "variants tests"]]:
    """The statistics of both kinds of test. `in_tail` says which kinds need a saddlepoint."""
    frequencies = moments.frequencies
    if all(in_tail) and together and len(subset.null.scores) <= SADDLEPOINT_JOINED_TRAITS:
        both = fetch(all_calibrated, subset.all_points, joint, each, frequencies)
        return {"chisq": both[:, :1], "trait_chisq": both[:, 1:]}
    # The scores are clustered for the saddlepoint only once some variant is in the tail.
    found = {"chisq": joint.chisq, "trait_chisq": each.chisq}
    if in_tail[0]:
        found["chisq"] = call(calibrated, subset.joint_points, joint, frequencies, together)
    if in_tail[1]:
        found["trait_chisq"] = call(calibrated, subset.trait_points, each, frequencies, together)
    return found


def tests_and_effects(
    assignment: Assignment,
    genotypes: Genotypes,
    calls: Calls,
    wanted: Bool[np.ndarray, "variants"],
    filters: Filters,
    tiling: Tiling,
) -> Found:
    """All the results of the assigned variants, by launches on the whole batch."""
    subset, rows, null = assignment.subset, assignment.rows, assignment.subset.null
    on_device, moments, joint, each = usual_outcome(
        assignment, genotypes, calls, wanted, filters, tiling
    )
    outcome, size, blends = to_host((on_device, calls.size, [joint.blend, each.blend]))
    in_tail = [bool((blend > 0).any()) for blend in blends]
    found = _statistics(subset, joint, each, moments, in_tail, tiling.together)
    if outcome.tested.any():
        narrowed = subset.narrowed(genotypes, tiling)
        found |= batch_effects(null, moments, on_device.tested, narrowed, subset.site)
    found = {name: values[rows] for name, values in to_host(found).items()}
    return _laid_out(Outcome(*(part[rows] for part in outcome)), size[rows], found, null)


def _laid_out(
    outcome: Outcome, size: Float[np.ndarray, "variants"], parts: Found, null: Null
) -> Found:
    """Results with a column for every trait of the scan, and with NaN where there is no test."""
    tested, df = np.asarray(outcome.tested), np.sum(outcome.tested, axis=1)
    found, joint = untested(size.size, null.held.size, Note.NONE), parts.pop("chisq")
    if not null.tests_glms:
        parts["trait_chisq"] = np.where(df[:, None] == 1, joint, parts["trait_chisq"])
    for name, values in parts.items():
        found[name][:, null.held] = np.where(tested, values, np.nan)
    found["trait_n"][:, null.held] = outcome.trait_n
    found["trait_eaf"][:, null.held] = outcome.trait_eaf
    # A trait's own effect is its GLM's, except for repeated measures. There the GLM takes a
    # person's visits as independent, which biases it when people drop out.
    prefix = "" if null.repeated else "glm_"
    lost = Note.NONE if null.held.all() else Note.CONSTANT_TRAIT
    lost = np.where(tested.all(axis=1) & (not null.lacks_trait), lost, Note.FEW_CARRIERS_WITH_TRAIT)
    return found | {
        "n": size,
        "eaf": np.asarray(outcome.eaf),
        "info": np.asarray(outcome.info),
        "note": np.where(df > 0, lost, outcome.note),
        "df": df,
        "chisq": np.where(df > 0, joint[:, 0], np.nan),
        "gradient": np.where(df > 0, outcome.gradient, np.nan),
        "trait_beta": found[f"{prefix}beta"],
        "trait_se": found[f"{prefix}se"],
    }
