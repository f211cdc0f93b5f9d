"""The variance and the tail of the score test when the cohort holds relatives.

The polygenic model of `gwas.relatives` has already adjusted the scores. What is left is that close
relatives share both genotypes and scores, which changes the variance of a variant's score, and that
a variant carries less information than it would among unrelated people.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.gwas.association.variants.saddlepoint import WeightedPoints, compress, covariance_root
from qcjax.gwas.relatives.polygenic import Polygenic

# The pairs of relatives are compressed to about this many points for the saddlepoint.
_PAIR_POINTS = 60
# A score counts as an outlier from this many standard deviations.
_OUTLYING = 3


class AmongRelatives(NamedTuple):
    """What the effects of variants need when the cohort holds relatives."""

    #: The information in the joint score, as a share of what unrelated people would give.
    information_share: Float[np.ndarray, "variants traits"]
    #: The GLMs' adjusted scores and their standard errors, divided by each GLM's own such share.
    glm_score: Float[np.ndarray, "variants traits"]
    glm_score_se: Float[np.ndarray, "variants traits"]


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

    def adjust(
        self,
        score: Float[np.ndarray, "variants traits"],
        covariance: Float[np.ndarray, "variants traits traits"],
        products: Float[np.ndarray, "variants columns"],
        squares: Float[np.ndarray, "variants traits"],
        called: Float[np.ndarray, "variants"],
    ) -> tuple[Float[np.ndarray, "variants traits traits"], AmongRelatives]:
        """The covariance of each variant's score, and what its effects need.

        Args:
            covariance: what it would be among unrelated people.
            products: of the genotypes with the `columns`.
            squares: the squared residual genotypes, summed with the scores' variances as weights.
            called: the number of people who have a call.
        """
        (count, traits), rows = score.shape, len(self.rest)
        glm_score, loadings = np.split(products, [rows - traits], axis=1)
        loadings = loadings.reshape(count, rows, self.inner.shape[-1]).swapaxes(0, 1)
        squares = np.tile(squares, rows // traits)
        # The information is exact along the leading directions, and a fixed multiple elsewhere.
        leading = np.minimum(np.vecdot(loadings, loadings).T, squares)
        information = np.vecdot(loadings @ self.inner, loadings).T + self.rest * (squares - leading)
        share = information / squares
        factor = np.sqrt(share / self.typical)
        # A pair of relatives counts only if both have a call, so the correction shrinks with the
        # call rate.
        mapped = self.mapping @ covariance @ self.mapping.T
        covariance = covariance + called[:, None, None] / self.size * (mapped - covariance)
        covariance = covariance * factor[:, :traits, None] * factor[:, None, :traits]
        if rows == traits:
            glm_score, error = score, np.sqrt(np.einsum("vjj->vj", covariance))
        else:
            error = (np.sqrt(self.variance * squares) * factor)[:, traits:]
        glm_share = share[:, -traits:]
        return covariance, AmongRelatives(
            share[:, :traits], glm_score / glm_share, error / glm_share
        )
