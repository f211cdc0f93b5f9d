"""What relatives change in a variant's test, once a polygenic model has adjusted the scores."""

import dataclasses
from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.variants.saddlepoint import Cloud, compress, gentle_root
from qcjax.gwas.relatives.polygenic import Polygenic

_PAIR_POINTS = 60


class Related(NamedTuple):
    """The first axis runs over variants, and the second over traits."""

    #: The information in the joint score, as a share of that among unrelated people.
    share: np.ndarray
    #: The GLMs' adjusted scores and their errors, each over its own such share.
    own: np.ndarray
    own_error: np.ndarray


@dataclasses.dataclass(frozen=True)
class Kin:
    """For the variants of one chromosome. Rows are those of `Null.polygenic_rows`."""

    #: What multiplies a genotype: any adjusted GLM scores, then each row's leading directions.
    columns: np.ndarray
    #: See `Information`.
    inner: np.ndarray
    rest: np.ndarray
    typical: np.ndarray
    #: Takes the scores' covariance among unrelated people to that among these.
    mapping: np.ndarray
    #: Each row's variance, for a unit of squared spread.
    variance: np.ndarray
    #: The joint scores of relatives who would carry a rare allele together.
    pairs: Cloud | None
    #: That of the whole cohort.
    size: int

    @staticmethod
    def of(polygenic: Polygenic, loco_group: int, scores: np.ndarray, spread: np.ndarray) -> "Kin":
        traits, close, information = len(scores), polygenic.close, polygenic.information
        rows = np.vstack([scores, polygenic.scores[loco_group, traits:]])
        cross = rows @ close.times(rows).T
        joint, alone = (
            gentle_root(v[None])[0] for v in (cross[:traits, :traits], scores @ scores.T)
        )
        one, other = scores[:, close.pairs[0]], scores[:, close.pairs[1]]
        # Only two outliers on one side make a tail that single carriers do not.
        extreme = ((one * other > 0) & (np.minimum(abs(one), abs(other)) > 3)).any(axis=0)
        pairs = (one + other)[:, extreme], close.sharing[extreme]
        return Kin(
            columns=np.vstack([rows[traits:], *information.directions]),
            inner=information.inner[loco_group],
            rest=information.rest,
            typical=information.typical,
            mapping=joint @ np.linalg.inv(alone),
            variance=np.diag(cross) / np.resize(np.vecdot(spread, spread), len(rows)),
            pairs=compress(*pairs, _PAIR_POINTS) if extreme.any() else None,
            size=scores.shape[1],
        )

    def among(self, called: np.ndarray) -> "Kin":
        return dataclasses.replace(self, columns=self.columns.compress(called, axis=1))

    def with_pairs(self, cloud: Cloud) -> Cloud:
        if self.pairs is None:
            return cloud
        points, counts, _ = map(np.concatenate, zip(cloud, self.pairs, strict=True))
        return Cloud(points, counts, cloud.scatter)

    def adjust(
        self,
        score: np.ndarray,
        covariance: np.ndarray,
        products: np.ndarray,
        squares: np.ndarray,
        called: np.ndarray,
    ) -> tuple[np.ndarray, Related]:
        """The scores' covariance, from what it would be among unrelated people.

        `products` are with the `columns`, and `squares` with the squared spreads. `called` is the
        number of people with a call.
        """
        (count, traits), rows = score.shape, len(self.rest)
        own, loadings = np.split(products, [rows - traits], axis=1)
        loadings = loadings.reshape(count, rows, self.inner.shape[-1]).swapaxes(0, 1)
        squares = np.tile(squares, rows // traits)
        led = np.minimum(np.vecdot(loadings, loadings).T, squares)
        share = (
            np.vecdot(loadings @ self.inner, loadings).T + self.rest * (squares - led)
        ) / squares
        factor = np.sqrt(share / self.typical)
        # A pair of relatives counts only if both have a call.
        mapped = self.mapping @ covariance @ self.mapping.T
        covariance = covariance + called[:, None, None] / self.size * (mapped - covariance)
        covariance = covariance * factor[:, :traits, None] * factor[:, None, :traits]
        if rows == traits:
            own, error = score, np.sqrt(np.einsum("vjj->vj", covariance))
        else:
            error = (np.sqrt(self.variance * squares) * factor)[:, traits:]
        last = share[:, -traits:]
        return covariance, Related(share[:, :traits], own / last, error / last)
