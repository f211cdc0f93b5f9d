"""What the score test needs from the null fit.

The test holds the traits and the fit as given, and takes the genotypes as random given the
covariates. So it needs no trait model to be true, and it allows for every fitted parameter.
"""

import dataclasses
import functools

import numpy as np

from qcjax.design.sample import LongSample, Sample
from qcjax.errors import InputError, listing
from qcjax.estimation.fitted_model import FittedModel
from qcjax.gwas.association.glms.glm import Glm, own_glms
from qcjax.gwas.association.null.adjustments import adjustments, extended, orthonormal, residuals
from qcjax.gwas.association.null.kin import Kin
from qcjax.gwas.association.null.shifts import Scores, shift_scores, visit_scores
from qcjax.gwas.association.null.spreads import per_weight, spread_of
from qcjax.gwas.association.variants.saddlepoint import Cloud, compress
from qcjax.gwas.relatives.polygenic import Polygenic

_OUTLIERS = 8
# The scores of one trait lie on a line, so fewer points describe them.
_POINTS_OF_ONE = 100


def _by_subject(glms: list[Glm], size: int) -> np.ndarray:
    """The GLMs' scores, and their weights."""
    return np.array([[glm.by_subject(glm.null[k], k + 1, size) for glm in glms] for k in (0, 1)])


def _has_joint_test(scores: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        correlation = np.atleast_2d(np.corrcoef(scores))
    return bool(np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] >= 1e-6)


def _testable(scores: np.ndarray, own: np.ndarray) -> list[int]:
    """The traits that vary beyond the covariates and beyond the traits before them."""
    kept: list[int] = []
    for j in np.flatnonzero(own.std(axis=1) >= 1e-4).tolist():
        if _has_joint_test(scores[[*kept, j]]):
            kept.append(j)
    return kept


@dataclasses.dataclass(frozen=True)
class Null:
    """Arrays over subjects are (rows, subjects). Effects are in units of 1 / `scale`."""

    #: Orthonormal. The first `plain` rows span the user's covariates that are fixed for a subject.
    covariates: np.ndarray
    n_fixed: int
    raw: np.ndarray
    #: The raw scores, less their projection on the covariates.
    scores: np.ndarray
    scale: np.ndarray
    score_sd: np.ndarray
    #: The information, for a unit of each GLM's.
    information: np.ndarray
    glms: list[Glm]
    #: The GLMs' scores and weights, and the regression of the raw scores on theirs.
    glm_scores: np.ndarray
    own_weights: np.ndarray
    mixing: np.ndarray
    #: Whether the model is just those GLMs.
    independent: bool
    #: The traits that some of the cohort lack, and who has each of those.
    partial: np.ndarray
    present: np.ndarray
    #: Whether the traits are the level, and perhaps the slope, of one repeated measure.
    repeated: bool
    #: The spreads of the GLMs' scores if `tests_glms`, and otherwise no rows.
    own_spread: np.ndarray
    #: For each trait of the scan, whether this null holds it.
    held: np.ndarray
    #: See `Scores.by_subject`.
    by_subject: np.ndarray | None = None
    #: Whether a trait was left out because none of these subjects has it.
    lacks_trait: bool = False
    #: If the GLMs were fitted to only some of the subjects, those.
    lenders: np.ndarray | None = None
    #: If the scores are a polygenic model's, what else it changes.
    kin: Kin | None = None

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    @property
    def tests_glms(self) -> bool:
        """Whether the test of one trait needs its GLM's score.

        Under dependence a trait's joint score holds the other traits' residuals, so it responds
        to their effects too.
        """
        return len(self.own_spread) > 0

    @property
    def observed(self) -> np.ndarray:
        """One row: how many subjects have each trait."""
        counts = np.full((1, len(self.scores)), float(self.size))
        counts[0, self.partial] = self.present.sum(axis=1)
        return counts

    @property
    def information_rows(self) -> np.ndarray:
        """The distinct entries of `by_subject`. Without random effects there are no rows."""
        if self.by_subject is None:
            return np.zeros((0, self.size))
        return self.by_subject[np.triu_indices(len(self.scores))]

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates, the other rows that multiply a genotype, and those for its square.

        The last are ones, the GLMs' weights and squared scores, each pair of traits' spreads,
        the squares of `own_spread`, the `information_rows`, and the shortfalls.
        """
        one, other = np.triu_indices(len(self.scores))
        pairs = self.score_sd[one] * self.score_sd[other]
        shortfalls = [
            self.glms[j].by_subject(self.glms[j].shortfall, 2, self.size) / self.scale[j] ** 2
            for j in self.noncanonical
        ]
        squares = [
            np.ones(self.size),
            self.own_weights,
            self.glm_scores**2,
            pairs,
            self.own_spread**2,
        ]
        weights = np.vstack([*squares, self.information_rows, *shortfalls])
        more = [residuals(self.information_rows, self.covariates[: self.n_fixed])]
        more += [] if self.kin is None else [self.kin.columns]
        return (
            self.covariates,
            np.vstack([self.scores, self.glm_scores, *more, self.present]),
            weights,
        )

    @property
    def noncanonical(self) -> list[int]:
        return [j for j, glm in enumerate(self.glms) if not glm.is_canonical]

    @property
    def widths(self) -> tuple[int, int]:
        """How many rows multiply a genotype, and how many its square."""
        traits = len(self.scores)
        squares = 1 + traits * (traits + 5) // 2 + len(self.own_spread) + len(self.noncanonical)
        more = self.partial.size + (0 if self.kin is None else len(self.kin.columns))
        both = len(self.information_rows)
        return len(self.covariates) + 2 * traits + more + both, squares + both

    @functools.cached_property
    def raw_loadings(self) -> np.ndarray:
        """The raw scores' projection on a constant and the covariates."""
        return np.vstack([self.raw.sum(axis=1), self.covariates @ self.raw.T])

    def _for_tail(self, scores: np.ndarray) -> np.ndarray:
        if self.lenders is None:
            return scores
        # Other variants have calls for the outliers that the lenders lack. The tail is theirs.
        kept = self.lenders.copy()
        kept[np.argpartition(np.abs(scores), -_OUTLIERS)[:, -_OUTLIERS:]] = True
        scores = scores.compress(kept, axis=1)
        return scores - scores.mean(axis=1, keepdims=True)

    def _with_pairs(self, cloud: Cloud, matrix: np.ndarray) -> Cloud:
        """Adds pairs of relatives to the cloud of `matrix` times the scores."""
        if self.kin is None or self.kin.pairs is None:
            return cloud
        pairs = self.kin.pairs.mapped(matrix @ np.eye(self.held.size)[self.held])
        return dataclasses.replace(self.kin, pairs=pairs).with_pairs(cloud)

    @functools.cached_property
    def cloud(self) -> Cloud:
        return self._with_pairs(compress(self._for_tail(self.scores)), np.eye(len(self.scores)))

    @functools.cached_property
    def _clouds_of_one(self) -> dict[int, Cloud]:
        return {}

    def cloud_of(self, trait: int) -> Cloud:
        """For the test of one trait. It is made when a variant first reaches that trait's tail."""
        if trait not in self._clouds_of_one:
            scores = self.scores[[trait]]
            if self.tests_glms:
                place = np.flatnonzero(self.held)[trait]
                own = self.glm_scores[trait] if self.kin is None else self.kin.columns[place]
                scores = residuals(own[None], self.covariates)
            cloud = compress(self._for_tail(scores), most=_POINTS_OF_ONE)
            self._clouds_of_one[trait] = self._with_pairs(cloud, np.eye(len(self.scores))[[trait]])
        return self._clouds_of_one[trait]

    @functools.cached_property
    def unevenness(self) -> np.ndarray:
        """The squared coefficient of variation of each GLM's weights."""
        return self.own_weights.var(axis=1) / self.own_weights.mean(axis=1) ** 2

    @functools.cached_property
    def kurtosis(self) -> np.ndarray:
        squares = self.glm_scores**2
        return self.observed[0] * np.vecdot(squares, squares) / squares.sum(axis=1) ** 2

    def polygenic_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores that need a polygenic model, with their spreads. The GLMs' come last."""
        if self.independent:
            return self.scores, self.score_sd
        return np.vstack([self.scores, self.glm_scores]), np.vstack([self.score_sd, self.score_sd])

    def with_polygenic(self, polygenic: Polygenic, loco_group: int) -> "Null":
        """With what the other chromosomes explain taken out of the scores."""
        scores = residuals(
            polygenic.scores[loco_group, : len(self.scores)].astype(float), self.covariates
        )
        kin = Kin.of(polygenic, loco_group, scores, self.score_sd)
        return dataclasses.replace(self, raw=scores, scores=scores, kin=kin)

    def only(self, traits: list[int]) -> "Null":
        """For some of its traits, given in rising order."""
        if len(traits) == len(self.scores):
            return self
        held, partial = np.zeros_like(self.held), np.isin(self.partial, traits)
        held[np.flatnonzero(self.held)[traits]] = True
        return dataclasses.replace(
            self,
            raw=self.raw[traits],
            scores=self.scores[traits],
            scale=self.scale[traits],
            score_sd=self.score_sd[traits],
            information=self.information[np.ix_(traits, traits)],
            glms=[self.glms[j] for j in traits],
            glm_scores=self.glm_scores[traits],
            own_weights=self.own_weights[traits],
            own_spread=self.own_spread[traits] if self.tests_glms else self.own_spread,
            mixing=self.mixing[np.ix_(traits, traits)],
            partial=np.searchsorted(traits, self.partial[partial]),
            present=self.present[partial],
            held=held,
            by_subject=None if self.by_subject is None else self.by_subject[np.ix_(traits, traits)],
        )

    def among(self, called: np.ndarray) -> "Null | None":
        """For the `called` alone, with the GLMs fitted again.

        It leaves out the traits that have no test among them, and is None if that is all traits.
        """
        glms = {j: found for j, glm in enumerate(self.glms) if (found := glm.among(called))}
        if not glms or np.count_nonzero(called) < len(self.covariates) + len(glms) + 2:
            return None
        null = self.only(list(glms))._with_glms(called, list(glms.values()))
        null = dataclasses.replace(null, lacks_trait=not (self.present @ called).all())
        traits = _testable(null.scores, null.glm_scores)
        return null.only(traits) if traits else None

    def _grown_information(self, rows: np.ndarray | slice, growth: np.ndarray) -> np.ndarray | None:
        if self.by_subject is None:
            return None
        return self.by_subject[..., rows] * growth * growth[:, None]

    def _with_glms(self, called: np.ndarray, glms: list[Glm]) -> "Null":
        size = int(np.count_nonzero(called))
        covariates, raw, spread, before, weights_before, present = (
            rows.compress(called, axis=1)
            for rows in (
                *(self.covariates, self.raw, self.score_sd),
                *(self.glm_scores, self.own_weights, self.present),
            )
        )
        plain = orthonormal(covariates[: self.n_fixed])
        covariates = extended(plain, covariates[self.n_fixed :])
        own, weights = _by_subject(glms, size) / [self.scale[:, None], self.scale[:, None] ** 2]
        raw = raw + self.mixing @ (own - before)
        growth = np.sqrt(weights / (weights_before + 1e-300))
        return dataclasses.replace(
            self,
            covariates=covariates,
            n_fixed=len(plain),
            raw=raw,
            scores=residuals(raw, covariates),
            score_sd=spread * growth,
            own_spread=self.own_spread.compress(called, axis=1) * growth[: len(self.own_spread)],
            glms=glms,
            glm_scores=own,
            own_weights=weights,
            present=present,
            by_subject=self._grown_information(called, growth),
            kin=self.kin and self.kin.among(called),
        )

    def borrowing(self, called: np.ndarray) -> "Null | None":
        """For everyone, at the fit of the `called`: it suits any set drawn as they were."""
        glms = [found for glm in self.glms if (found := glm.borrowing(called))]
        if len(glms) < len(self.glms):
            return None
        own, weights = _by_subject(glms, self.size) / [
            self.scale[:, None],
            self.scale[:, None] ** 2,
        ]
        raw = self.raw + self.mixing @ (own - self.glm_scores)
        terms = np.vstack([np.ones(self.size), self.covariates])
        theirs = terms * called
        scores = raw - np.linalg.lstsq(theirs @ terms.T, theirs @ raw.T)[0].T @ terms
        if (own[:, called].std(axis=1) < 1e-4).any() or not _has_joint_test(scores[:, called]):
            return None
        growth = np.sqrt(weights / (self.own_weights + 1e-300))
        return dataclasses.replace(
            self,
            # The uncalled add nothing to the gradient.
            raw=raw * called,
            scores=scores,
            score_sd=self.score_sd * growth,
            own_spread=self.own_spread * growth[: len(self.own_spread)],
            glms=glms,
            glm_scores=own,
            own_weights=weights,
            lenders=called,
            by_subject=self._grown_information(slice(None), growth),
        )


def _scores_and_glms(
    fitted: FittedModel, sample: Sample, trend: np.ndarray | None
) -> tuple[Scores, list[Glm]]:
    glms = list(own_glms(fitted, sample))
    if not isinstance(sample, LongSample) or (trend is None and fitted.model.random is None):
        return shift_scores(fitted, sample), glms
    # The GLM holds its rows in the order of their subjects.
    order, weights = np.argsort(sample.group_numbers(), kind="stable"), np.empty(sample.y.size)
    weights[order], terms = glms[0].null.weight, np.ones((1, sample.y.size))
    if trend is not None:
        centred: np.ndarray = trend - float(np.average(trend, weights=weights))
        glms.append(dataclasses.replace(glms[0], trend=centred[order]))
        terms = np.vstack([terms, centred])
    return visit_scores(fitted, sample, terms, weights), glms


def make_null(fitted: FittedModel, sample: Sample, trend: np.ndarray | None = None) -> Null:
    """With each row's time as the `trend`, the slope is tested too, as if it were a trait."""
    (raw, base, information, by_subject), glms = _scores_and_glms(fitted, sample, trend)
    own, weights = _by_subject(glms, raw.shape[1])
    # No adjustment for the number of visits may take anything from a mixed model's scores.
    mixed = fitted.model.random is not None
    covariates, plain = adjustments(sample, raw, np.vstack([own, raw]) if mixed else own)
    scores = residuals(raw, covariates)
    if not _has_joint_test(scores):
        raise InputError(
            f"The traits {listing(sample.recipe.responses)} repeat one another or follow from the "
            "covariates, so they have no joint test. Remove one."
        )
    scale = np.sqrt(np.sum(scores**2, axis=1) / np.sum(base > 0, axis=1))
    raw, scores, own = (rows / scale[:, None] for rows in (raw, scores, own))
    weights /= scale[:, None] ** 2
    totals, partial = weights.sum(axis=1), np.flatnonzero((base == 0).any(axis=1))
    independent = not fitted.model.kinds and bool(np.mean((raw - own) ** 2) < 1e-4)
    repeated = isinstance(sample, LongSample)
    own_spread = np.zeros((0 if independent or repeated else len(own), own.shape[1]))
    for j, row in enumerate(own_spread):
        row[:] = spread_of(residuals(own[[j]], covariates)[0], weights[j], covariates)
    return Null(
        covariates=covariates,
        n_fixed=plain,
        raw=raw,
        scores=scores,
        scale=scale,
        score_sd=np.array(
            [spread_of(*pair, covariates) for pair in zip(scores, base, strict=True)]
        ),
        information=per_weight(
            information / np.outer(scale, scale), np.sqrt(np.outer(totals, totals))
        ),
        glms=glms,
        glm_scores=own,
        own_weights=weights,
        mixing=np.linalg.lstsq(own @ own.T, own @ raw.T)[0].T,
        independent=independent,
        partial=partial,
        present=1.0 * (base[partial] > 0),
        repeated=repeated,
        own_spread=own_spread,
        held=np.ones(len(scores), bool),
        by_subject=None if by_subject is None else by_subject / np.outer(scale, scale)[..., None],
    )
