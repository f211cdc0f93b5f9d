"""The score test's chi-square statistics, for all traits together and for each alone.

They are the usual quadratic forms, except in the tail, where a saddlepoint statistic replaces them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import special

from qcjax.gwas.association.null.constants import Constants
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.tiling import for_each
from qcjax.gwas.association.variants.moments import Moments
from qcjax.gwas.association.variants.saddlepoint import WeightedPoints, saddlepoint_statistic
from qcjax.matrices import applied, diagonal, inverse, product, restricted

# Between these p-values of the usual statistic, the result passes from it to the saddlepoint's.
_BLEND = np.array([0.05, 0.02])
# Once the covariates explain this share of a genotype's variance, beyond what chance would give,
# the saddlepoint may lower its statistic but not raise it.
_STRATIFIED = 0.01


class Tests(NamedTuple):
    """Some tests of each variant: the joint test, or one for each trait."""

    #: The score of the minor allele, its covariance, and which of its entries are tested.
    score: Float[Array, "variants tests traits"]
    covariance: Float[Array, "variants tests traits traits"]
    kept: Bool[Array, "variants tests traits"]
    #: The usual statistic, the most that the saddlepoint's may be, and the weight that it gets.
    chisq: Float[Array, "variants tests"]
    ceiling: Float[Array, "variants tests"]
    blend: Float[Array, "variants tests"]


def _tests(
    null: Constants,
    moments: Moments,
    score: Float[Array, "variants tests traits"],
    covariance: Float[Array, "variants tests traits traits"],
    kept: Bool[Array, "variants tests traits"],
) -> Tests:
    score = jnp.where(kept, jnp.where(moments.mean[:, None, None] > 1, -score, score), 0)
    covariance = restricted(covariance, kept)
    chisq = jnp.sum(score * applied(inverse(covariance), score), axis=-1)
    limits = special.chdtri(np.arange(score.shape[-1] + 1).clip(1), _BLEND[:, None])
    start, end = (jnp.asarray(limit)[kept.sum(axis=-1)] for limit in limits)
    # At the edge of the score's support, as when no carrier is a case, the saddlepoint statistic is
    # twice the usual one. But where that edge lies is known only if everyone has the same allele
    # frequency.
    explained = moments.explained - 2 * null.terms / moments.size
    ceiling = (2 - jnp.clip(explained / _STRATIFIED, 0, 1))[:, None] * chisq
    blend = jnp.clip((chisq - start) / (end - start), 0, 1)
    return Tests(score, covariance, kept, chisq, ceiling, blend)


def joint_tests(null: Constants, moments: Moments, tested: Bool[Array, "variants traits"]) -> Tests:
    """The test of all the `tested` traits together."""
    return _tests(
        null, moments, moments.score[:, None], moments.covariance[:, None], tested[:, None]
    )


def trait_tests(null: Constants, moments: Moments, tested: Bool[Array, "variants traits"]) -> Tests:
    """A test with one degree of freedom for each of the `tested` traits."""
    score, variance = moments.trait_score, moments.trait_variance
    if null.level_and_slope:
        # Each is tested by its efficient score, whose mean an effect on the other does not move.
        contrasts = inverse(moments.joint_information)
        if moments.related is not None:
            contrasts = contrasts / moments.related.information_share[:, None]
        contrasts = contrasts / diagonal(contrasts)[..., None]
        score = applied(contrasts, moments.score)
        variance = jnp.sum(product(contrasts, moments.covariance) * contrasts, axis=-1)
    return _tests(null, moments, score[..., None], variance[..., None, None], tested[..., None])


def trait_points(null: Null) -> list[WeightedPoints]:
    """The distribution over people of the score in each of the `trait_tests`."""
    traits = range(len(null.scores))
    if not null.repeated:
        return list(map(null.trait_points, traits))
    # The shape of the tail comes from a typical variant's contrast, so that all can share it.
    typical = np.linalg.inv(null.information)
    return [null.score_points.mapped(typical[[j]] / typical[j, j]) for j in traits]


def calibrated(
    points: WeightedPoints, tests: Tests, frequencies: Float[Array, "variants 3"], together: bool
) -> Float[Array, "variants tests"]:
    """The statistics, with the saddlepoint's blended in. The `points` are stacked, test by test."""

    def of_variant(tests: Tests, frequencies: Float[Array, "3"]) -> Float[Array, "tests"]:
        def in_tail(points: WeightedPoints, test: Tests) -> Float[Array, ""]:
            # A ceiling of 0 ends the search at once.
            ceiling = jnp.where(test.blend > 0, test.ceiling, 0)
            saddlepoint = saddlepoint_statistic(points, *test[:3], frequencies, ceiling)
            return test.chisq + jnp.where(
                test.blend > 0, test.blend * (saddlepoint - test.chisq), 0
            )

        def if_needed(points: WeightedPoints, test: Tests) -> Float[Array, ""]:
            return jax.lax.cond(test.blend > 0, in_tail, lambda *_: test.chisq, points, test)

        return for_each(in_tail if together else if_needed, together, points, tests)

    return for_each(of_variant, together, tests, frequencies)


def all_calibrated(
    points: WeightedPoints, joint: Tests, each: Tests, frequencies: Float[Array, "variants 3"]
) -> Float[Array, "variants 1+traits"]:
    """`calibrated` for the `joint` test and then for `each` trait's, all as a single batch.

    A trait's test becomes one of as many traits as the joint test, of which only the first is kept.
    """
    is_first = np.arange(joint.kept.shape[-1]) == 0
    kept = each.kept & is_first
    score, covariance = jnp.where(kept, each.score, 0), restricted(each.covariance, kept)
    widened = each._replace(score=score, covariance=covariance, kept=kept)
    tests = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), joint, widened)
    return calibrated(points, tests, frequencies, together=True)
