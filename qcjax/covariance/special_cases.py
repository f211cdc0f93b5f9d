"""Which models of dependence are special cases of which, as a likelihood ratio test must know.

Two structures give each group the same Gamma if they give the same quadratic forms r' Gamma r in
random vectors r, which are called probes here. Comparing those numbers makes the answer
independent of names, units and codings. The caller computes them from its data.

Each function answers with the number of restrictions that lie on a boundary of the larger model's
parameter space, or with None if the models are not nested. Only 0, 1 and "several" lead to
different tests, so `SEVERAL` may stand for any larger count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize

from qcjax.covariance.autoregressive import AR1
from qcjax.covariance.base import Covariance
from qcjax.covariance.components import VarianceComponents
from qcjax.covariance.copula_names import as_copula, common_factors
from qcjax.covariance.correlations import Correlation, ExchangeableAR1Correlation
from qcjax.covariance.exchangeable import CompoundSymmetry, RandomIntercept
from qcjax.covariance.markov import Markov
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.unstructured import Unstructured

#: The share of a vector that may lie outside a span and still be put down to rounding.
TOLERANCE = 1e-6
SEVERAL = 2
# How many random directions are tried in each block of correlated random effects.
_DIRECTIONS_PER_BLOCK = 8


class Neighbours(NamedTuple):
    """Pairs of successive responses in a group, numbered alike in both fits."""

    earlier: Int[np.ndarray, "pairs"]
    later: Int[np.ndarray, "pairs"]
    gaps: Float[np.ndarray, "pairs"]


class Probed(NamedTuple):
    """A structure, and what it gives on some data. Both fits must use the same probes.

    The data come as functions because most comparisons need few of them, and forms are costly.
    """

    covariance: Covariance
    #: The bounds that the data set on the structure's coordinates.
    lower: Float[np.ndarray, "coordinates"]
    upper: Float[np.ndarray, "coordinates"]
    #: From coordinates, r' Gamma r for each probe of each group.
    forms: Callable[[Float[np.ndarray, "coordinates"]], Float[np.ndarray, "probes"]]
    #: Each probe's entry at each visit or trait, for a structure with a row for each.
    by_visit: Callable[[], Float[np.ndarray, "visits probes"]]
    neighbours: Callable[[], Neighbours]
    #: Whether the gaps in time are multiples of one step, so that a fit tries a negative decay.
    on_steps: Callable[[], bool]


def _matrix_behind(
    forms: Float[np.ndarray, "probes"],
    vectors: Float[np.ndarray, "size probes"],
    free: Bool[np.ndarray, "size size"],
) -> Float[np.ndarray, "size size"] | None:
    """The symmetric M, nonzero only where `free`, for which each s'Ms equals its form, if any."""
    j, k = np.nonzero(np.tril(free))
    products = (vectors[j] * vectors[k] * np.where(j == k, 1, 2)[:, None]).T
    entries = np.linalg.lstsq(products, forms)[0]
    if np.linalg.norm(products @ entries - forms) > TOLERANCE * np.linalg.norm(forms):
        return None
    matrix = np.zeros(free.shape)
    matrix[j, k] = matrix[k, j] = entries
    return matrix


def _rank(matrix: Float[np.ndarray, "size size"]) -> int:
    values = np.abs(np.linalg.eigvalsh(matrix))
    return int(np.sum(values > 1e-9 * values.max()))


def effects_boundaries(
    small: RandomEffects,
    large: RandomEffects,
    small_sums: Float[np.ndarray, "few probes"],
    large_sums: Float[np.ndarray, "many probes"],
) -> int | None:
    """Compare random effects, given Z'r for each model's design Z and each probe r.

    Each direction in which the larger model's effects can vary, but the smaller one's cannot, is
    a variance held at 0.
    """
    free = np.equal.outer(large.blocks, large.blocks)
    rng = np.random.default_rng(0)
    total = np.zeros(free.shape)
    # Any covariance of a block is a sum of ones of rank 1, so it is enough to try some of those.
    for block in np.repeat(np.unique(small.blocks), _DIRECTIONS_PER_BLOCK):
        direction = rng.normal(size=len(small.blocks)) * np.equal(small.blocks, block)
        matrix = _matrix_behind((direction @ small_sums) ** 2, large_sums, free)
        if matrix is None or np.linalg.eigvalsh(matrix)[0] < -TOLERANCE * np.trace(matrix):
            return None
        total += matrix / np.trace(matrix)
    return len(total) - _rank(total)


def _generators(structure: Probed) -> Float[np.ndarray, "generators coordinates"] | None:
    """If the structure is the cone of nonnegative sums of a few matrices, their coordinates."""
    kinds = [domain.kind for domain in structure.covariance.domains()]
    if set(kinds) == {"scale"}:
        return np.eye(len(kinds))
    if structure.covariance.name == CompoundSymmetry.name:
        # The matrices at the two ends of rho's range.
        return np.array([[1, structure.lower[-1]], [1, 1]])
    return None


def _generic_point(structure: Probed) -> Float[np.ndarray, "coordinates"]:
    """Coordinates with nothing special about them, at which Gamma has its highest rank."""
    values = np.random.default_rng(0).uniform(0.3, 0.7, structure.lower.size)
    return np.clip(values, structure.lower, structure.upper)


def _cone_weights(
    forms: Float[np.ndarray, "probes"], generators: list[Float[np.ndarray, "probes"]]
) -> Float[np.ndarray, "generators"] | None:
    """The nonnegative weights with which the generators add up to these forms, if any do."""
    units = np.array([own / (np.linalg.norm(own) or 1) for own in generators])
    weights, miss = optimize.nnls(units.T, forms / (np.linalg.norm(forms) or 1))
    return weights if miss < TOLERANCE else None


def _in_cone(
    small: Probed, large: Probed, outer: Float[np.ndarray, "generators coordinates"]
) -> int | None:
    """Each of the larger structure's generators that the smaller never uses has its weight at 0."""
    if (inner := _generators(small)) is None:
        return None
    generators = [large.forms(own) for own in outer]
    used = np.zeros(len(outer), bool)
    for own in inner:
        if (weights := _cone_weights(small.forms(own), generators)) is None:
            return None
        used |= weights > TOLERANCE
    return int(np.sum(~used))


def _in_unstructured(small: Probed, large: Probed, allowed_rank: int) -> int | None:
    """The smaller Gamma must be one matrix over the visits. A lower rank is on the boundary."""
    vectors = large.by_visit()
    forms = small.forms(_generic_point(small))
    matrix = _matrix_behind(forms, vectors, np.ones((len(vectors),) * 2, bool))
    if matrix is None or (rank := _rank(matrix)) > allowed_rank:
        return None
    return 0 if rank == allowed_rank else SEVERAL


def _sorted_neighbours(structure: Probed) -> Neighbours:
    """The pairs in a standard order, with the mean gap as the unit of time."""
    earlier, later, gaps = structure.neighbours()
    if not structure.covariance.is_sequential:
        # AR(1) is the same backwards, unlike the Markov form.
        earlier, later = np.minimum(earlier, later), np.maximum(earlier, later)
    order = np.lexsort((later, earlier))
    return Neighbours(earlier[order], later[order], gaps[order] / gaps.mean())


def _same_series(small: Probed, large: Probed, with_gaps: bool) -> bool:
    """Whether two fits order the rows alike and, if asked, space them alike in any unit of time."""
    ours, theirs = _sorted_neighbours(small), _sorted_neighbours(large)
    same_gaps = not with_gaps or np.allclose(ours.gaps, theirs.gaps, rtol=TOLERANCE)
    return same_gaps and np.array_equal(ours[:2], theirs[:2])


def _in_same_series(small: Probed, large: Probed) -> int | None:
    """Compare two AR(1) structures, or two Markov forms."""
    few, many = small.covariance.n_estimated(), large.covariance.n_estimated()
    # A Markov form without a decay ignores the gaps. It is the boundary rho = 1 of one with.
    return many - few if few <= many and _same_series(small, large, few > 1) else None


def _in_ar1(small: Probed, large: Probed) -> int | None:
    """A structure with a scale alone can be AR(1) at rho = 1 or at rho = 0.

    The first is always a boundary. The second is one if the gaps allow no negative rho.
    """
    if (inner := _generators(small)) is None or len(inner) > 1:
        return None
    forms = small.forms(inner[0])
    for rho in (1, 0):
        if _cone_weights(forms, [large.forms(np.array([1, rho]))]) is not None:
            return int(rho == 1 or large.lower[-1] == 0)
    return None


def _in_correlation(inner: Correlation, outer: Correlation, signed: bool) -> int | None:
    """Compare two correlation structures of the Gaussian copula, supposing the same times.

    `signed` says whether the larger one's decay could be negative.
    """
    if outer.has_row_per_time:
        few, many = common_factors(inner), common_factors(outer)
        return 0 if many is None or (few is not None and few <= many) else None
    if inner.name == outer.name:
        return 0
    if inner.has_row_per_time or not isinstance(outer, ExchangeableAR1Correlation):
        return None
    # Either part of the sum fixes two of its parameters. Its shared part cannot be negative.
    in_range = min(inner.report().values()) >= 0 or (inner.uses_gaps and signed)
    return SEVERAL if in_range else None


def _in_copula(
    inner: Covariance, outer: Covariance, outer_lower: Float[np.ndarray, "coordinates"]
) -> int | None:
    """Compare two models of which one is a Gaussian copula, supposing the same times.

    No quasi-copula but independence is a Gaussian copula, even if their correlations agree.
    """
    few, many = as_copula(inner), as_copula(outer)
    if many is not None and inner.is_independent:
        return SEVERAL if isinstance(many.structure, ExchangeableAR1Correlation) else 0
    if few is None or many is None:
        return None
    return _in_correlation(few.structure, many.structure, signed=outer_lower.min() < 0)


def _copula_boundaries(small: Probed, large: Probed) -> int | None:
    """`_in_copula`, checked against the times that each fit gave to the rows."""
    inner, outer = small.covariance, large.covariance
    if (count := _in_copula(inner, outer, large.lower)) is None:
        return None
    if inner.is_independent:
        # A decay of 0 is a boundary only if the gaps could not have shown a negative one.
        return count or int(outer.alternates and not large.on_steps())
    if outer.has_row_per_time:
        return None if _in_unstructured(small, large, len(large.by_visit())) is None else count
    return None if inner.uses_gaps and not _same_series(small, large, True) else count


def gains_factors(inner: Covariance, outer: Covariance) -> bool:
    """Whether the larger model is a Gaussian copula with more common factors than the smaller."""
    few, many = (
        copula and common_factors(copula.structure) for copula in map(as_copula, (inner, outer))
    )
    return (many or 0) > (few or 0)


def covariance_boundaries(small: Probed, large: Probed) -> int | None:
    """Compare two structures by what they give on the same data."""
    inner, outer = small.covariance, large.covariance
    if inner.has_exact_margins or outer.has_exact_margins:
        return _copula_boundaries(small, large)
    if inner.is_independent:
        return outer.n_estimated()
    if inner.name == outer.name and inner.name in (RandomIntercept.name, CompoundSymmetry.name):
        return 0
    if inner.name == outer.name and inner.name in (AR1.name, Markov.name):
        return _in_same_series(small, large)
    if inner.is_sequential or outer.is_sequential:
        return None
    if (generators := _generators(large)) is not None:
        return _in_cone(small, large, generators)
    if isinstance(outer, Unstructured):
        return _in_unstructured(small, large, outer.rank)
    if outer.name == AR1.name:
        return _in_ar1(small, large)
    # A user's own structure is known to hold only itself.
    if type(inner) is not type(outer) or inner.labels() != outer.labels():
        return None
    point = _generic_point(small)
    return None if _cone_weights(small.forms(point), [large.forms(point)]) is None else 0


def _component_labels(covariance: Covariance) -> set[str] | None:
    """The variance components that make up a structure, if it is a sum of such."""
    if isinstance(covariance, VarianceComponents):
        return {part.label for part in covariance.components}
    if covariance.is_independent:
        return set()
    return {"intercept"} if covariance.name == RandomIntercept.name else None


def covariance_boundaries_by_name(
    inner: Covariance,
    outer: Covariance,
    outer_lower: Float[np.ndarray, "coordinates"],
    same_times: bool,
) -> int | None:
    """Compare two fitted structures without data, as far as their classes and labels can tell.

    `outer_lower` bounds the larger one's coordinates, and `same_times` says whether both fits
    took their times from one column.
    """
    if inner.has_exact_margins or outer.has_exact_margins:
        reads_times = inner.uses_gaps or inner.has_row_per_time
        return _in_copula(inner, outer, outer_lower) if same_times or not reads_times else None
    few, many = _component_labels(inner), _component_labels(outer)
    extra = len(outer.domains()) - len(inner.domains())
    if few is not None and many is not None:
        return len(many - few) if few <= many else None
    if inner.is_independent:
        return 1 if outer.is_sequential and outer.n_estimated() == 1 else SEVERAL
    if inner.is_sequential:
        decays = outer.n_estimated() - inner.n_estimated()
        return decays if outer.is_sequential and decays >= 0 else None
    if type(inner) is type(outer) and not extra:
        return 0 if same_times or outer.name != AR1.name else None
    if outer.name in (AR1.name, CompoundSymmetry.name) and few in ({"intercept"}, {"identity"}):
        # These are rho = 1 and rho = 0.
        return int(few == {"intercept"} or outer_lower[-1] == 0)
    if isinstance(outer, Unstructured) and extra > 0:
        if isinstance(inner, Unstructured) or few == {"intercept"}:
            return SEVERAL
        if outer.rank == len(outer.traits):
            return 0
    return None


def effects_boundaries_by_name(
    small: RandomEffects | None, large: RandomEffects | None
) -> int | None:
    """Compare random effects by their names. Each further effect has its SD held at 0."""

    def estimated(random: RandomEffects | None) -> set[frozenset[str]]:
        """One name for each SD, and two for each correlation."""
        if random is None:
            return set()
        return {frozenset(random.names[k] for k in pair) for pair in random.pairs().values()}

    few, many = estimated(small), estimated(large)
    return sum(len(names) == 1 for names in many - few) if few <= many else None
