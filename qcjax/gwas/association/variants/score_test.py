"""From a block's products to its tests, effects and notes."""

import dataclasses
import enum
from collections.abc import Callable

import numpy as np

from qcjax.genotypes.ploidy import Alleles
from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.null.kin import Related
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.effects import Moments, effects
from qcjax.gwas.association.variants.products import Sums
from qcjax.gwas.association.variants.statistics import calibrated, trait_statistics

#: Results by name. The first axis of each runs over variants.
Found = dict[str, np.ndarray]


class Note(enum.IntEnum):
    """Checkpoints store the numbers, and results show the names."""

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
    min_mac: float
    min_carriers: float
    max_missing: float
    min_info: float = 0.0

    def least_calls(self, eligible: np.ndarray) -> np.ndarray:
        return np.maximum(eligible * (1 - self.max_missing) - 1e-6, 1)


def untested(count: int, traits: int, note: Note) -> Found:
    found = {"n": np.zeros(count), "note": np.full(count, note, np.int8)}
    found["df"] = np.zeros(count, np.int16)
    found |= {name: np.full(count, np.nan) for name in ("eaf", "info", "chisq", "lrt", "gradient")}
    each = ("beta", "se", "glm_beta", "glm_se", "trait_n", "trait_eaf")
    each += ("trait_chisq", "trait_beta", "trait_se")
    return found | {name: np.full((count, traits), np.nan) for name in each}


def _enough_carriers(
    sums: Sums, called: Called, alleles: Alleles, null: Null, filters: Filters
) -> np.ndarray:
    """For each variant and trait: whether those with the trait carry enough of each allele."""
    excess = sums.linear[:, sums.linear.shape[1] - null.partial.size :]
    with_trait = sums.mean[:, None] * called.present + excess
    minor = np.minimum(with_trait, 2 * called.present - with_trait) / (1 + alleles.haploid[:, None])
    enough = np.ones((len(minor), len(null.scores)), bool)
    enough[:, null.partial] = minor >= max(filters.min_carriers, 1) - 0.05
    return enough


def _notes(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    null: Null,
    filters: Filters,
    variation: np.ndarray,
    info: np.ndarray,
    enough: np.ndarray,
) -> np.ndarray:
    """Why a variant has no test at all."""
    faults = {
        Note.HIGH_MISSINGNESS: sums.called < filters.least_calls(alleles.eligible),
        Note.MONOMORPHIC: variation < 1e-9 * null.size,
        Note.LOW_INFO: info < filters.min_info,
        Note.LOW_MAC: alleles.minor < filters.min_mac - 1e-3,
        Note.FEW_CARRIERS_WITH_TRAIT: ~enough.any(axis=1),
        Note.CONSTANT_TRAIT: called.unlike,
        Note.COLLINEAR: sums.squares[:, 0] < 1e-4 * variation,
    }
    return np.select(list(faults.values()), list(faults), Note.NONE).astype(np.int8)


def _shares(mean: np.ndarray, variation: np.ndarray, called: np.ndarray) -> np.ndarray:
    """The shares of 0, 1 and 2 minor alleles. Dosages get the nearest that fit their moments."""
    minor = np.minimum(mean, 2 - mean)
    two = np.clip((variation / called + minor**2 - minor) / 2, 0, minor / 2)
    return np.stack([1 - minor + two, minor - 2 * two, two], axis=1)


def _with_kin(
    null: Null,
    score: np.ndarray,
    covariance: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    called: np.ndarray,
) -> tuple[np.ndarray, Related]:
    """`Kin.adjust`, which takes every trait of the scan, even those that this null lacks."""
    assert null.kin is not None
    widen = np.eye(null.held.size)[null.held]
    covariance, related = null.kin.adjust(
        score @ widen, widen.T @ covariance @ widen, products, squares @ widen + ~null.held, called
    )
    return (
        covariance[:, null.held][:, :, null.held],
        Related(*(part[:, null.held] for part in related)),
    )


def _moments(sums: Sums, called: Called, null: Null, variation: np.ndarray) -> Moments:
    traits, terms, plain = len(null.scores), len(null.covariates), null.n_fixed + 1
    entries = len(null.information_rows)
    cuts = [*np.cumsum([terms, traits, traits, entries]), null.widths[0] - null.partial.size]
    loadings, score, own, tilts, further, excess = np.split(sums.linear, cuts, axis=1)
    edges = np.cumsum([1, traits, traits, traits * (traits + 1) // 2, len(null.own_spread)])
    left, weights, sandwich, pairs, own_spreads, rest = np.split(sums.squares, edges, axis=1)
    mixed, shortfalls = np.split(rest, [entries], axis=1)
    observed = weights.copy()
    observed[:, null.noncanonical] -= shortfalls
    place = np.zeros((traits, traits), int)
    place[np.triu_indices(traits)] = place.T[np.triu_indices(traits)] = range(pairs.shape[1])
    loadings = np.pad(loadings, [(0, 0), (1, 0)])
    # The GLMs hold the user's covariates only, so more of the genotype is left to them.
    slopes = np.matvec(called.plain_inverse, loadings[:, :plain])
    more = (variation - np.vecdot(slopes, loadings[:, :plain]))[:, None] / left
    # Fitting the covariates has used up some of the genotypes' variation.
    freedom = (sums.called / (sums.called - terms - 1))[:, None]
    offset = np.zeros_like(score)
    offset[:, null.partial] = excess / called.present
    all_slopes = np.matvec(called.inverse, loadings)
    score = score - np.vecmat(all_slopes, called.scores)
    covariance, related = called.covariance * pairs[:, place] * freedom[..., None], None
    if null.kin is not None:
        squares = pairs[:, np.diag(place)]
        covariance, related = _with_kin(null, score, covariance, further, squares, sums.called)
    if not null.tests_glms:
        alone, alone_variance = score, np.einsum("vjj->vj", covariance)
    elif related is None:
        alone = own - np.vecmat(all_slopes, called.own)
        alone_variance = called.alone_variance * own_spreads * freedom
    else:
        alone = related.own * related.share
        alone_variance = (related.own_error * related.share) ** 2
    information = weights * more * called.growth
    if null.by_subject is None:
        roots = np.sqrt(np.maximum(information, 1e-100))
        joint = null.information * roots[:, :, None] * roots[:, None]
    else:
        # Under dropout, carriers of an allele that moves the trait have other numbers of visits.
        # The information is summed as they have it, less what the intercept and the trend take.
        total = null.by_subject.sum(axis=2) * (sums.called / null.size)[:, None, None]
        tilt = tilts[:, place]
        joint = mixed[:, place] * more[..., None] - tilt @ np.linalg.solve(total, tilt)
    return Moments(
        size=sums.called,
        mean=sums.mean,
        shares=_shares(sums.mean, variation, sums.called),
        explained=1 - left[:, 0] / variation,
        score=score,
        covariance=covariance,
        own=own - np.vecmat(slopes, called.own[:, :plain]),
        joint_information=joint,
        information=information,
        observed=observed * more * called.growth,
        smooth=called.own_variance * pairs[:, np.diag(place)] * more * freedom,
        sandwich=sandwich * called.unexplained * more * freedom,
        surplus=more[:, 0] - 1,
        offset=offset**2 * sums.called[:, None] / left,
        moved=called.moved,
        alone=alone,
        alone_variance=alone_variance,
        related=related,
    )


def _test_traits(
    null: Null, traits: list[int], moments: Moments, genotypes: Callable[[np.ndarray], np.ndarray]
) -> Found:
    """Tests and effects for some of the null's `traits`, which are those of the `moments`."""
    some, chosen = null.only(traits), np.eye(len(null.scores))[traits]
    chisq = calibrated(
        lambda: null.cloud.mapped(chosen), moments.score, moments.covariance, moments, null
    )
    found = effects(some, moments, genotypes)
    # The GLM takes a person's visits as independent, which biases it when people drop out.
    kind = "" if null.repeated else "glm_"
    return found | {
        "chisq": chisq,
        "trait_chisq": trait_statistics(null, traits, moments, chisq),
        "trait_beta": found[f"{kind}beta"],
        "trait_se": found[f"{kind}se"],
    }


def score_tests(
    sums: Sums,
    called: Called,
    alleles: Alleles,
    hard: np.ndarray,
    null: Null,
    filters: Filters,
    genotypes: Callable[[np.ndarray], np.ndarray],
) -> Found:
    """`genotypes` fetches some rows' calls, for the effects that need iterating."""
    traits, terms = len(null.scores), len(null.covariates)
    loadings = sums.linear[:, :terms]
    variation = sums.squares[:, 0] + np.vecdot(
        loadings, np.matvec(called.inverse[:, 1:, 1:], loadings)
    )
    with np.errstate(all="ignore"):
        info = np.where(hard, 1, np.minimum(variation / sums.called / alleles.variance, 1))
    enough = _enough_carriers(sums, called, alleles, null, filters)
    note = _notes(sums, called, alleles, null, filters, variation, info, enough)
    tested = np.flatnonzero(note == Note.NONE)
    with np.errstate(divide="ignore", invalid="ignore"):
        moments = _moments(
            sums.take(tested, null.widths), called.take(tested), null, variation[tested]
        )
    gradient = sums.linear[:, terms : terms + traits]
    gradient = gradient + np.column_stack([sums.mean, loadings]) @ null.raw_loadings
    found, columns = untested(note.size, null.held.size, Note.NONE), np.flatnonzero(null.held)
    found.update(
        n=sums.called,
        eaf=alleles.frequency,
        info=np.where(sums.called > 0, info, np.nan),
        note=note,
    )
    found["trait_n"][:, columns] = sums.called[:, None]
    found["trait_eaf"][:, columns] = alleles.frequency[:, None]
    excess = sums.linear[:, sums.linear.shape[1] - null.partial.size :]
    found["trait_n"][:, columns[null.partial]] = called.present
    found["trait_eaf"][:, columns[null.partial]] += excess / (2 * np.maximum(called.present, 1))
    found["gradient"][tested] = (np.abs(gradient) * enough)[tested] @ null.scale

    sets, set_of_variant = np.unique(enough[tested], axis=0, return_inverse=True)
    for number, chosen in enumerate(sets):
        places, kept = np.flatnonzero(set_of_variant == number), np.flatnonzero(chosen).tolist()
        rows = tested[places]
        part = _test_traits(
            null, kept, moments.take(places, kept), lambda some, rows=rows: genotypes(rows[some])
        )
        found["chisq"][rows], found["df"][rows] = part.pop("chisq"), len(kept)
        for name, values in part.items():
            found[name][np.ix_(rows, columns[kept])] = values
        if null.lacks_trait or not chosen.all():
            note[rows] = Note.FEW_CARRIERS_WITH_TRAIT
        elif not null.held.all():
            note[rows] = Note.CONSTANT_TRAIT
    return found
