"""The variance-component test, SKAT (Wu et al. 2011), jointly over the traits.

Its statistic adds up the joint score statistics of a mask's variants, each times its squared weight
and its genotype's variance. So it rests on the scan's own test, with that test's allowance for
missing calls and relatives. docs/derivations.md has its distribution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.genotypes.on_device import Genotypes
from qcjax.gwas.association.missing_calls.subsets import Assignment
from qcjax.gwas.association.tiling import Tiling
from qcjax.gwas.association.variants.calls import Calls
from qcjax.gwas.association.variants.saddlepoint import WeightedPoints
from qcjax.gwas.association.variants.score_test import Filters, Found, usual_outcome
from qcjax.gwas.association.variants.statistics import Tests, calibrated
from qcjax.runtime.compiled import fetch
from qcjax.runtime.transfers import to_host

# The second parameter of the usual weights, which are the Beta(1, 25) density.
_BETA = 25


def beta_weights(frequency: Float[np.ndarray, "variants"]) -> Float[np.ndarray, "variants"]:
    return _BETA * np.maximum(frequency, 1 - frequency) ** (_BETA - 1)


def given_allele_count(
    points: WeightedPoints, tests: Tests, frequencies: Float[Array, "variants 3"], together: bool
) -> Float[Array, "variants tests"]:
    """The `calibrated` statistics, by a saddlepoint that holds each variant's allele count fixed.

    The count joins the scores as one more coordinate, which is observed at its mean (Skovgaard
    1987). If it were left to vary, a dozen carriers of normal scores would have a longer tail than
    the normal, and SKAT would lose power for it.
    """

    def extended(values: Array, axes: int, value: float = 0) -> Array:
        widths = [(0, 0)] * (values.ndim - axes) + [(0, 1)] * axes
        return jnp.pad(values, widths, constant_values=value)

    _, single, double = frequencies.T
    variance = (single + 4 * double - (single + 2 * double) ** 2)[:, None] * points.counts.sum(1)
    points = WeightedPoints(
        extended(points.points, 1, 1), points.counts, extended(points.scatter, 2)
    )
    tests = tests._replace(
        score=extended(tests.score, 1),
        covariance=extended(tests.covariance, 2).at[..., -1, -1].set(variance),
        kept=extended(tests.kept, 1, True),
    )
    return calibrated(points, tests, frequencies, together)


def joint_statistics(
    assignment: Assignment,
    genotypes: Genotypes,
    calls: Calls,
    wanted: Bool[np.ndarray, "variants"],
    filters: Filters,
    tiling: Tiling,
) -> Found:
    """What SKAT needs of a batch, in place of `tests_and_effects`.

    `trait_chisq` only marks the traits that are tested: it is 0 for those, and otherwise NaN.
    """
    subset, rows, _ = assignment
    outcome, moments, joint, _ = usual_outcome(
        assignment, genotypes, calls, wanted, filters, tiling
    )
    tested, eaf, chisq, blend = to_host((outcome.tested, outcome.eaf, joint.chisq, joint.blend))
    if (blend > 0).any():
        arguments = subset.joint_points, joint, moments.frequencies, tiling.together
        chisq = fetch(given_allele_count, *arguments)
    marks, df = np.full((rows.size, subset.null.held.size), np.nan), tested[rows].sum(axis=1)
    marks[:, subset.null.held] = np.where(tested[rows], 0, np.nan)
    chisq = np.where(df > 0, chisq[rows, 0], np.nan)
    return {"chisq": chisq, "df": df, "trait_chisq": marks, "eaf": eaf[rows]}


def quadratic_form(
    products: Float[np.ndarray, "columns columns"],
    weights: Float[np.ndarray, "columns"],
    chisq: Float[np.ndarray, "columns"],
    tested: Bool[np.ndarray, "columns traits"],
) -> tuple[Float[np.ndarray, "terms"], Float[np.ndarray, "terms"], float]:
    """The weights and degrees of freedom of the statistic's chi-squares, and its value.

    Each trait adds the eigenvalues for the variants that are tested on it. `products` is
    overwritten. The matrices have every size, so LAPACK takes them on the host, without padding.
    """
    products *= weights
    products *= weights[:, None]
    statistic = float(products.diagonal() @ chisq)
    if tested.all():
        values = np.maximum(np.linalg.eigvalsh(products), 0)
        return values, np.full(values.size, tested.shape[1]), statistic
    patterns, counts = np.unique(tested.T, axis=0, return_counts=True)
    values = [np.linalg.eigvalsh(products[np.ix_(rows, rows)]) for rows in patterns]
    return np.maximum(np.concatenate(values), 0), np.repeat(counts, patterns.sum(1)), statistic
