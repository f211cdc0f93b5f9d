"""Checks that the data can determine the covariance of a model's many effects.

The covariance of the linear predictors is the sum over the factors of Z D Z', which is linear in
the entries of each D. They are identified if that map has no null space, so its Gram matrix must be
nonsingular. A binary or continuous response adds a variance of its own to each row, which must be
told apart from them too.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qcjax.design.factors import Factors
from qcjax.design.sample import Sample
from qcjax.errors import InputError, listing
from qcjax.families.base import Family


class Source(NamedTuple):
    """A source of variance: the effects of one factor, or one response's own noise."""

    codes: Int[np.ndarray, "rows"]
    #: The covariates, with 0 in the rows that lack the response which the effect moves.
    z: Float[np.ndarray, "effects rows"]
    responses: Int[np.ndarray, "effects"]
    #: Which entries of the covariance are free, on and below the diagonal.
    free: Bool[np.ndarray, "effects effects"]


def _inner_products(one: Source, other: Source) -> Float[np.ndarray, "entries other_entries"]:
    """The inner products of the matrices Z E Z', over the two sources' unit matrices E."""
    if one is other or other.codes.max() + 1 == other.codes.size:
        cells = other.codes
    else:
        cells = pd.factorize(one.codes * (other.codes.max() + 1) + other.codes)[0]
    sums = np.zeros((len(one.z), len(other.z), cells.max() + 1))
    for j, k in zip(*np.nonzero(np.equal.outer(one.responses, other.responses)), strict=True):
        sums[j, k] = np.bincount(cells, one.z[j] * other.z[k])
    products = np.tensordot(sums, sums, (2, 2))
    (a, b), (c, d) = np.argwhere(one.free).T[..., None], np.nonzero(other.free)
    return products[a, c, b, d] + products[a, d, b, c]


def sources_of(sample: Sample) -> list[Source]:
    """A source for each factor of a sample with random effects."""
    effects, z, seen = sample.recipe.effects, sample.effects, ~np.isnan(sample.y)
    assert effects is not None and z is not None
    owners, responses = (
        np.array(own or [0] * len(z)) for own in (effects.factors, effects.responses)
    )
    free = np.tril(np.equal.outer(effects.blocks, effects.blocks))
    sources = []
    for k, (codes, _) in enumerate(sample.partitions()):
        own = owners == k
        covariates = z[own] * seen[responses[own]]
        sources.append(Source(codes, covariates, responses[own], free[np.ix_(own, own)]))
    return sources


def gram_matrix(sources: list[Source]) -> Float[np.ndarray, "entries entries"]:
    """The inner products of the matrices of all the sources' free entries, source by source."""
    pairs = itertools.combinations_with_replacement(range(len(sources)), 2)
    upper = {(j, k): _inner_products(sources[j], sources[k]) for j, k in pairs}
    every = range(len(sources))
    return np.block([[upper[j, k] if j <= k else upper[k, j].T for k in every] for j in every])


def _confounded(sources: list[Source]) -> list[int]:
    """The sources that take part in one combination of entries that the data cannot see."""
    owners = np.repeat(np.arange(len(sources)), [each.free.sum() for each in sources])
    gram = gram_matrix(sources)
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    gram /= np.outer(sizes, sizes)
    # The fewest sources give the plainest message, so one and two are tried before all.
    every = range(len(sources))
    for chosen in (*itertools.combinations(every, 1), *itertools.combinations(every, 2), every):
        own = np.isin(owners, chosen)
        values, vectors = np.linalg.eigh(gram[np.ix_(own, own)])
        if values[0] < 1e-10:
            return np.unique(owners[own][np.abs(vectors[:, 0]) > 1e-5]).tolist()
    return []


def _explanation(factors: Factors, found: list[int], noisy: list[str], traits: bool) -> str:
    """Why the sources `found` are confounded. Those after the factors are the `noisy` responses."""
    count = len(factors.names)
    own = [k for k in found if k < count]
    names = listing([factors.names[k] for k in own])
    if len(own) < len(found):
        spread = f"the spread of {noisy[found[-1] - count]!r} itself"
        if len(own) == 1 and len(factors.labels[own[0]]) == factors.clusters.size:
            return (
                f"Every level of {names} has only one row, so its effects cannot be told from "
                f"{spread}. Remove that term."
            )
        return (
            f"The effects of {names} cannot be told from {spread}, since a level has no more rows "
            "with that response than it has effects. Remove an effect or a term."
        )
    if len(own) == 1:
        apart = ", or when no level has both of two responses" if traits else ""
        return (
            f"The data cannot tell apart the variances and correlations of the effects of {names}, "
            f"as when a covariate is constant within each level{apart}. Remove that slope, or "
            "write || to do without the correlations. For a factor named arm, (0 + arm || id) "
            "gives a variance in each of its levels."
        )
    if len(own) == 2 and factors.is_nested(*own) and factors.is_nested(*own[::-1]):
        return (
            f"The factors {names} divide the rows in the same way, so their variances cannot be "
            "told apart. Keep one of them."
        )
    return (
        f"The data cannot tell apart the variances of the effects of {names}, since some follow "
        "from the others, as those of (1 | id:arm) do from those of (arm | id). Remove a term."
    )


def _check_varies_within(sample: Sample, j: int, name: str, source: Source) -> None:
    """Refuse a response that a factor's effects reproduce, since it is the same within each level.

    Its likelihood rises for ever: as a continuous response's own spread goes to 0, or as the SD of
    a binary or ordinal one's effects grows.
    """
    seen = ~np.isnan(sample.y[j])
    codes, y = source.codes[seen], sample.y[j, seen]
    one_value = np.zeros(codes.max() + 1)
    one_value[codes] = y
    if not np.array_equal(one_value[codes], y):
        return
    z = source.z[source.responses == j][:, seen].T
    if np.allclose(z @ np.linalg.lstsq(z, np.ones(y.size))[0], 1):
        raise InputError(
            f"The response {sample.recipe.responses[j]!r} is the same in all rows of each level of "
            f"{name!r}, so that factor's effects fit it perfectly and the likelihood has no "
            f"maximum. If it was measured once for each {name!r}, keep one row of each, and remove "
            "that term."
        )


def check_many_effects(sample: Sample, family: Family) -> None:
    """Raise an error, with the remedy, if the effects' covariance is not identified."""
    factors = sample.factors
    assert factors is not None
    for name, labels in zip(factors.names, factors.labels, strict=True):
        if len(labels) < 2:
            raise InputError(
                f"The factor {name!r} has a single level, {str(labels[0])!r}, in the rows used, so "
                "its effects have no variance to estimate. Remove its term."
            )
    seen, sources, noisy = ~np.isnan(sample.y), sources_of(sample), []
    for j, member in enumerate(family.per_response()):
        # Counts show an effect for each row as overdispersion. Other responses cannot.
        one_trial = (
            sample.trials is not None and member.takes_trials and sample.trials[j].max() == 1
        )
        if not member.discrete or member.is_binary or member.is_ordered or one_trial:
            rows = np.arange(seen.shape[1])
            sources.append(Source(rows, seen[j : j + 1] * 1.0, np.array([j]), np.eye(1) > 0))
            noisy.append(sample.recipe.responses[j])
    if found := _confounded(sources):
        raise InputError(_explanation(factors, found, noisy, len(seen) > 1))
    # The factor with the fewest levels comes first, since those nested in it share the fault.
    for k in np.argsort([len(labels) for labels in factors.labels], stable=True):
        for response in noisy:
            j = sample.recipe.responses.index(response)
            _check_varies_within(sample, j, factors.names[k], sources[k])
