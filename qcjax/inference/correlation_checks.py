"""Comparing the correlations seen in the residuals with those that a fit implies.

`fit.check()` reports all of these comparisons. A summary runs a quicker part of them, without the
quantile residuals, and speaks only if the data hold more correlation than the model could ever
give.

The `cells` here are a table with a row for each response in each row of the data. Its columns
include `pearson`, the residual standardized by the implied moments; `score`, the normal score of
the quantile residual; and `group`.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from qcjax.design.factors import Factors
from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference import advice
from qcjax.inference.implied_moments import (
    Implied,
    neighbour_correlation,
    neighbours_reach,
    pair_correlation,
    reach,
    trait_correlation,
)

#: The numbers of the first and of the second cell in each pair.
Pairs = tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]]
# A summary looks further only at correlations that miss the implied ones at this level, and at no
# more than this many pairs of traits.
_SUMMARY_LEVEL = 0.01
_MOST_NOTED_PAIRS = 3


class Finding(NamedTuple):
    """One row of a check's table."""

    quantity: str
    observed: float
    implied: float
    #: For a correlation, the most extreme one of its sign that a quasi-copula can give.
    reach: float
    p_value: float


def two_sided(lower_tail: float) -> float:
    return 2 * min(lower_tail, 1 - lower_tail)


def normal_test(gap: float, variance: float) -> float:
    """The two-sided p-value of a normal `gap` whose mean should be 0."""
    return 2 * special.ndtr(-abs(gap) / np.sqrt(variance)) if variance else 1.0


def _ratio_test(
    products: Float[np.ndarray, "groups"], squares: Float[np.ndarray, "groups"], expected: float
) -> tuple[float, float]:
    """A correlation as a ratio of sums, and the sandwich test that it is the `expected` one."""
    observed = products.sum() / squares.sum()
    variance = np.sum((products - observed * squares) ** 2)
    return observed, normal_test((observed - expected) * squares.sum(), variance)


def _pairs_test(
    a: Float[np.ndarray, "pairs"],
    b: Float[np.ndarray, "pairs"],
    group: Int[np.ndarray, "pairs"],
    expected: float,
) -> tuple[float, float]:
    """`_ratio_test` for paired residuals. Pairs in one group may depend on each other."""
    return _ratio_test(np.bincount(group, a * b), np.bincount(group, a * a + b * b) / 2, expected)


def _all_pairs_test(
    residuals: Float[np.ndarray, "rows"], sample: LongSample, expected: float
) -> tuple[float, float]:
    """`_ratio_test` over all pairs of rows that share a group."""
    in_order = residuals[sample.grouping.rows(np.arange(residuals.size))]
    sums = np.add.reduceat(in_order, sample.grouping.starts)
    squares = np.add.reduceat(in_order**2, sample.grouping.starts)
    return _ratio_test(sums**2 - squares, (sample.sizes - 1) * squares, expected)


def _unit_sides(
    values: Float[np.ndarray, "cells"], pairs: Pairs
) -> tuple[Float[np.ndarray, "pairs"], Float[np.ndarray, "pairs"]]:
    """The values of the first cells and of the second, each scaled to unit length."""
    first, second = values[pairs[0]], values[pairs[1]]
    return first / np.linalg.norm(first), second / np.linalg.norm(second)


def _confirmed_test(cells: pd.DataFrame, pairs: Pairs, expected: float) -> tuple[float, float]:
    """The correlation of pairs of cells, and the larger p-value of two tests.

    The test that the normal scores are uncorrelated keeps its level in small samples, but a wrong
    family can fail it too. The sandwich test of the correlation itself is about correlation alone,
    but rejects too often in small samples. So both must reject.
    """
    a, b = _unit_sides(cells["pearson"].to_numpy(), pairs)
    u, v = _unit_sides(cells["score"].to_numpy(), pairs)
    observed, p = _pairs_test(a, b, cells["group"].to_numpy()[pairs[0]], expected)
    return observed, max(p, normal_test(float(u @ v), 1 / u.size))


def pearson_residuals(moments: Implied, sample: Sample) -> Float[np.ndarray, "cells"]:
    """Each response, standardized by its implied mean and variance."""
    mean, variance = moments.response()
    return (sample.y.ravel() - mean) / np.sqrt(variance)


def _signed_reach(
    moments: Implied, fitted: FittedModel, sample: LongSample, observed: float
) -> float:
    # Alternating signs let neighbours be about as negative as they can be positive.
    return np.copysign(neighbours_reach(moments, fitted, sample), observed)


def between_neighbours(
    cells: pd.DataFrame, moments: Implied, fitted: FittedModel, sample: LongSample
) -> Finding:
    """The correlation of successive rows in a group."""
    expected = neighbour_correlation(moments, sample).mean()
    observed, p = _confirmed_test(cells, sample.grouping.neighbours(), expected)
    limit = _signed_reach(moments, fitted, sample, observed)
    return Finding(advice.NEIGHBOURS, observed, expected, limit, p)


def within_groups(
    cells: pd.DataFrame, moments: Implied, fitted: FittedModel, sample: LongSample
) -> Iterator[Finding]:
    """The correlation of neighbours and, if groups have more than two rows, of all pairs."""
    sizes = sample.sizes
    if sizes.max() > 1:
        yield between_neighbours(cells, moments, fitted, sample)
    if sizes.max() > 2:
        expected = pair_correlation(fitted, sample)
        observed, p = _all_pairs_test(cells["pearson"].to_numpy(), sample, expected)
        # The second test is a one-way analysis of variance of the normal scores: the share of
        # their sum of squares that lies between groups has a beta distribution.
        z = cells["score"].to_numpy()
        between = np.sum(np.bincount(cells["group"], z) ** 2 / sizes) / (z @ z)
        p = max(p, two_sided(special.betainc(sizes.size / 2, (z.size - sizes.size) / 2, between)))
        yield Finding(advice.ALL_PAIRS, observed, expected, np.nan, p)


def neighbours_out_of_reach(moments: Implied, fitted: FittedModel, sample: LongSample) -> list[str]:
    """Notes for a summary, if neighbours are clearly more alike than such a model can give."""
    if not fitted.has_limited_reach or sample.sizes.max() < 2:
        return []
    # Groups outside the summary's subsample have no moments, and add 0 to every sum.
    residuals = np.nan_to_num(pearson_residuals(moments, sample))
    one, other = sample.grouping.neighbours()
    expected = float(np.nanmean(neighbour_correlation(moments, sample)))
    observed, p = _pairs_test(
        residuals[one], residuals[other], sample.group_numbers()[one], expected
    )
    if not p < _SUMMARY_LEVEL:
        return []
    limit = _signed_reach(moments, fitted, sample, observed)
    if not abs(observed) > abs(limit):
        return []
    all_pairs = _all_pairs_test(residuals, sample, 0)[0]
    return [
        advice.beyond_reach(advice.NEIGHBOURS, observed, limit),
        *advice.next_step(fitted, advice.with_copula(fitted, sample, observed, all_pairs)),
        *advice.next_step(fitted, advice.more_dependence(fitted, observed, all_pairs)),
    ]


class _TraitPair(NamedTuple):
    quantity: str
    cells: Pairs
    expected: float

    def limit(
        self, moments: Implied, fitted: FittedModel, sample: Sample, observed: float
    ) -> float:
        """The most extreme correlation of the observed sign that a quasi-copula can give."""
        return reach(moments, fitted, sample, self.cells, 2, np.sign(observed) or 1)


def _trait_pairs(
    sample: Sample, usable: Bool[np.ndarray, "cells"], expected: Float[np.ndarray, "traits traits"]
) -> Iterator[_TraitPair]:
    """Each two traits that are both `usable` in three or more subjects, with those cells."""
    usable = usable.reshape(sample.y.shape)
    places = np.arange(usable.size).reshape(usable.shape)
    for (j, first), (k, second) in itertools.combinations(enumerate(sample.recipe.responses), 2):
        if (both := usable[j] & usable[k]).sum() > 2:
            quantity = f"correlation of {first} and {second}"
            yield _TraitPair(quantity, (places[j, both], places[k, both]), expected[j, k])


def between_traits(
    cells: pd.DataFrame, moments: Implied, fitted: FittedModel, sample: Sample
) -> Iterator[Finding]:
    """The correlation of each two traits."""
    expected = trait_correlation(moments, fitted, sample).to_numpy()
    for pair in _trait_pairs(sample, ~np.isnan(sample.y.ravel()), expected):
        observed, p = _confirmed_test(cells, pair.cells, pair.expected)
        limit = pair.limit(moments, fitted, sample, observed)
        yield Finding(pair.quantity, observed, pair.expected, limit, p)


def given_many_effects(
    cells: pd.DataFrame, moments: Implied, given: FittedModel, rows: Sample, factors: Factors
) -> Iterator[Finding]:
    """The correlations that are left once the model and the rows are `given` many effects.

    Successive rows in a level of a factor should have none, and the traits of a row only Gamma's.
    """
    size, responses = len(rows.rows), rows.recipe.responses
    time = rows.grouping.time if isinstance(rows, LongSample) else None
    for name, codes in zip(factors.names, factors.codes, strict=True):
        order = np.lexsort((codes,) if time is None else (time, codes))
        for j, response in enumerate(responses):
            seen = order[~np.isnan(rows.y[j, order])]
            if (together := np.diff(codes[seen]) == 0).sum() > 2:
                pairs = j * size + seen[:-1][together], j * size + seen[1:][together]
                observed, p = _confirmed_test(cells, pairs, 0)
                whose = f"{response}'s " if len(responses) > 1 else ""
                quantity = f"correlation of {whose}neighbours in {name}{advice.GIVEN}"
                yield Finding(quantity, observed, 0.0, np.nan, p)
    for found in between_traits(cells, moments, given, rows) if len(responses) > 1 else ():
        yield found._replace(quantity=found.quantity + advice.GIVEN)


def traits_out_of_reach(
    moments: Implied,
    fitted: FittedModel,
    sample: Sample,
    expected: Float[np.ndarray, "traits traits"],
) -> list[str]:
    """Notes for a summary, if traits are clearly more alike than a quasi-copula can give.

    Finding the limit is slow, so only the most correlated of the pairs that misfit are tried.
    """
    if not fitted.has_limited_reach:
        return []
    residuals = pearson_residuals(moments, sample)
    misfits = []
    for pair in _trait_pairs(sample, np.isfinite(residuals), expected):
        a, b = _unit_sides(residuals, pair.cells)
        # Each subject has one pair, and is a group of its own.
        observed, p = _pairs_test(a, b, np.arange(a.size), pair.expected)
        if p < _SUMMARY_LEVEL:
            misfits.append((observed, pair))
    notes = []
    for observed, pair in sorted(misfits, key=lambda found: -abs(found[0]))[:_MOST_NOTED_PAIRS]:
        limit = pair.limit(moments, fitted, sample, observed)
        if abs(observed) > abs(limit):
            notes.append(advice.beyond_reach(pair.quantity, observed, limit))
    if not notes:
        return []
    return [*notes, advice.AS_IN_GEE, *advice.next_step(fitted, advice.with_copula(fitted, sample))]
