"""The variance and the tail of the score test when the cohort holds relatives.

The polygenic model of `gwas.relatives` has already adjusted the scores. What is left is that close
relatives share both genotypes and scores, which changes the variance of a variant's score, and that
a variant carries less information than it would among unrelated people.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.gwas.association.variants.saddlepoint import WeightedPoints, compress, covariance_root
from qcjax.gwas.relatives.polygenic import Polygenic
from qcjax.matrices import diagonal, product

# The pairs of relatives are compressed to about this many points for the saddlepoint.
_PAIR_POINTS = 60
# A score counts as an outlier from this many standard deviations.
_OUTLYING = 3


class AmongRelatives(NamedTuple):
    """What the effects of variants need when the cohort holds relatives."""

    #: The information in the joint score, as a share of what unrelated people would give.
    information_share: Float[Array, "variants traits"]
    #: The GLMs' adjusted scores and their standard errors, divided by each GLM's own such share.
    glm_score: Float[Array, "variants traits"]
    glm_score_se: Float[Array, "variants traits"]


class Corrections(NamedTuple):
    """What the kernels need of `Relatedness`, whose fields these are."""

    inner: Float[EitherArray, "rows rank rank"]
    rest: Float[EitherArray, "rows"]
    typical: Float[EitherArray, "rows"]
    mapping: Float[EitherArray, "scan_traits scan_traits"]
    variance: Float[EitherArray, "rows"]
    size: Float[EitherArray, ""]
    #: For each of the null's traits, its place among those of the scan.
    held: tuple[int, ...]

    def adjust(
        self,
        score: Float[Array, "variants traits"],
        covariance: Float[Array, "variants traits traits"],
        products: Float[Array, "variants columns"],
        squares: Float[Array, "variants traits"],
        called: Float[Array, "variants"],
    ) -> tuple[Float[Array, "variants traits traits"], AmongRelatives]:
        """The covariance of each variant's score, and what its effects need.

        Args:
            covariance: what it would be among unrelated people.
            products: of the genotypes with `Relatedness.columns`.
            squares: the squared residual genotypes, summed with the scores' variances as weights.
            called: the number of people who have a call.
        """
        (rows, rank, _), traits, held = self.inner.shape, len(self.mapping), np.array(self.held)
        glm_score, loadings = jnp.split(products, [rows - traits], axis=1)
        # The rows of this null's traits: their joint scores, and then any GLM scores.
        own = np.r_[held, traits + held] if rows > traits else held
        loadings = loadings.reshape(len(score), rows, rank)[:, own]
        squares = jnp.tile(squares, rows // traits)
        # The information is exact along the leading directions, and a fixed multiple elsewhere.
        leading = jnp.minimum(jnp.sum(loadings**2, axis=2), squares)
        exact = jnp.sum(jnp.einsum("vrj,rjk->vrk", loadings, self.inner[own]) * loadings, axis=2)
        share = (exact + self.rest[own] * (squares - leading)) / squares
        factor, count = jnp.sqrt(share / self.typical[own]), held.size
        # A pair of relatives counts only if both have a call, so the correction shrinks with the
        # call rate.
        mapping = self.mapping[np.ix_(held, held)]
        mapped = product(product(mapping, covariance), mapping.T)
        covariance = covariance + called[:, None, None] / self.size * (mapped - covariance)
        covariance = covariance * factor[:, :count, None] * factor[:, None, :count]
        if rows == traits:
            glm_score, error = score, jnp.sqrt(diagonal(covariance))
        else:
            glm_score = glm_score[:, held]
            error = (jnp.sqrt(self.variance[own] * squares) * factor)[:, count:]
        glm_share = share[:, -count:]
        return covariance, AmongRelatives(
            share[:, :count], glm_score / glm_share, error / glm_share
        )


@dataclasses.dataclass(frozen=True)
class Relatedness:
    """The corrections for the variants of one LOCO group.

    The axis "rows" runs over the scores of `Null.polygenic_rows`: each trait's joint score, and
    then each trait's GLM score unless the two are the same.
    """

    #: The vectors that multiply a genotype: any adjusted GLM scores, and then each row's leading
    #: directions of the kinship matrix.
    columns: Float[np.ndarray, "columns people"]
    #: These three approximate a variant's information. See `Information`.
    inner: Float[np.ndarray, "rows rank rank"]
    rest: Float[np.ndarray, "rows"]
    typical: Float[np.ndarray, "rows"]
    #: M, such that a covariance C of the scores among unrelated people becomes M C M' among these.
    mapping: Float[np.ndarray, "traits traits"]
    #: Each row's variance, as a multiple of that among unrelated people.
    variance: Float[np.ndarray, "rows"]
    #: The summed scores of pairs of outlying relatives, who may carry a rare allele together.
    pairs: WeightedPoints | None
    #: The number of people in the whole cohort.
    size: int

    @staticmethod
    def of(
        polygenic: Polygenic,
        loco_group: int,
        scores: Float[np.ndarray, "traits people"],
        score_sd: Float[np.ndarray, "traits people"],
    ) -> "Relatedness":
        traits, close, information = len(scores), polygenic.close, polygenic.information
        rows = np.vstack([scores, polygenic.scores[loco_group, traits:]])
        covariance = rows @ close.times(rows).T
        related_root, unrelated_root = (
            covariance_root(matrix[None])[0]
            for matrix in (covariance[:traits, :traits], scores @ scores.T)
        )
        one, other = scores[:, close.pairs[0]], scores[:, close.pairs[1]]
        # A pair lengthens the tail beyond that of single carriers only if both are outliers, and
        # on the same side.
        extreme = ((one * other > 0) & (np.minimum(abs(one), abs(other)) > _OUTLYING)).any(axis=0)
        pairs = None
        if extreme.any():
            pairs = compress((one + other)[:, extreme], close.sharing[extreme], _PAIR_POINTS)
        return Relatedness(
            columns=np.vstack([rows[traits:], *information.directions]),
            inner=information.inner[loco_group],
            rest=information.rest,
            typical=information.typical,
            mapping=related_root @ np.linalg.inv(unrelated_root),
            variance=np.diag(covariance) / np.resize(np.vecdot(score_sd, score_sd), len(rows)),
            pairs=pairs,
            size=scores.shape[1],
        )

    def among(self, called: Bool[np.ndarray, "people"]) -> "Relatedness":
        return dataclasses.replace(self, columns=self.columns.compress(called, axis=1))

    def corrections(self, held: Bool[np.ndarray, "scan_traits"]) -> Corrections:
        """For a null that holds these of the scan's traits."""
        numbers = self.inner, self.rest, self.typical, self.mapping, self.variance, self.size
        return Corrections(
            *(np.asarray(values, float) for values in numbers),
            held=tuple(np.flatnonzero(held).tolist()),
        )
