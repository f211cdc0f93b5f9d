"""The null model as the score test sees it: a score for each person and trait, and its variance.

A variant's score is the sum over people of their genotype times their score. The test is
retrospective: it holds the traits and the fit as given, and takes the genotypes as random given the
covariates. So it does not need the traits' model to be true, and it allows for every parameter that
was estimated.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.null.adjustments import (
    extended,
    orthonormal,
    residuals,
    with_missingness,
)
from qcjax.gwas.association.null.relatedness import Relatedness
from qcjax.gwas.association.variants.saddlepoint import WeightedPoints, compress
from qcjax.gwas.relatives.polygenic import Polygenic
from qcjax.schedules import SCAN_TERM_MULTIPLE, TERM_MULTIPLE

# A null that was fitted to some of the people keeps this many of each trait's largest scores from
# the whole cohort for its saddlepoint.
_OUTLIERS = 8
# The scores of one trait lie on a line, so fewer points describe them than all traits' need.
_POINTS_OF_ONE = 100
# If a GLM's scaled scores vary less than this, the covariates determine the trait.
_LEAST_SD = 1e-4

_ByTrait = Float[np.ndarray, "traits people"]


def glm_scores_and_weights(glms: list[Glm], size: int) -> tuple[_ByTrait, _ByTrait]:
    """Each person's score and expected information in each GLM, summed over their rows."""
    scores = [glm.by_subject(glm.null.score, 1, size) for glm in glms]
    weights = [glm.by_subject(glm.null.weight, 2, size) for glm in glms]
    return np.array(scores), np.array(weights)


def has_joint_test(scores: _ByTrait) -> bool:
    """Whether the traits' scores vary, and none is a combination of the others."""
    with np.errstate(all="ignore"):
        correlation = np.atleast_2d(np.corrcoef(scores))
    return bool(np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] >= 1e-6)


def _testable(scores: _ByTrait, glm_scores: _ByTrait) -> list[int]:
    """The traits that vary beyond the covariates and beyond the traits before them."""
    kept: list[int] = []
    for j in np.flatnonzero(glm_scores.std(axis=1) >= _LEAST_SD).tolist():
        if has_joint_test(scores[[*kept, j]]):
            kept.append(j)
    return kept


@dataclasses.dataclass(frozen=True)
class Null:
    """All that the tests of variants need from the null model.

    Scores are divided by `scale`, and informations by its square, so that float32 can hold them. An
    effect that is computed from them must be divided by `scale` too.
    """

    #: An orthonormal basis of what genotypes are adjusted for. See `adjustments`.
    covariates: Float[np.ndarray, "terms people"]
    #: How many of its first rows span the user's covariates that are fixed within a person.
    n_fixed: int
    #: See `Adjustments` for these two.
    n_missingness: int
    protected_scores: Float[np.ndarray, "variables people"]
    #: The joint model's scores, in a shift of each trait's linear predictor.
    raw_scores: _ByTrait
    #: The raw scores, less their projection on the covariates.
    scores: _ByTrait
    scale: Float[np.ndarray, "traits"]
    #: The standard deviation of each score, from `smoothed_sd`.
    score_sd: _ByTrait
    #: The joint model's information in the shifts, if each trait's GLM had an information of 1.
    information: Float[np.ndarray, "traits traits"]
    glms: list[Glm]
    #: Each person's score and expected information in each trait's GLM.
    glm_scores: _ByTrait
    glm_weights: _ByTrait
    #: The coefficients of the regression of the raw scores on the GLMs' scores.
    regression_on_glms: Float[np.ndarray, "traits traits"]
    #: Whether the joint model has no dependence, and so is just those GLMs.
    independent: bool
    #: The traits that some of the cohort lack, and for each of those, 1 where a person has it.
    incomplete_traits: Int[np.ndarray, "incomplete"]
    has_trait: Float[np.ndarray, "incomplete people"]
    #: Whether the traits are the level, and perhaps the slope, of one repeated measure.
    repeated: bool
    #: The standard deviations of the GLMs' scores if `tests_glms`, and otherwise no rows.
    glm_score_sd: _ByTrait
    #: For each trait of the scan, whether this null holds it.
    held: Bool[np.ndarray, "scan_traits"]
    #: With random effects, each person's part of the information.
    person_information: Float[np.ndarray, "traits traits people"] | None = None
    #: Whether a trait was left out because none of these people has it.
    lacks_trait: bool = False
    #: If the GLMs were fitted to only some of the people, which ones. See `extrapolated_from`.
    fitted_people: Bool[np.ndarray, "people"] | None = None
    #: If a polygenic model has adjusted the scores, what else it changes.
    relatedness: Relatedness | None = None

    @property
    def size(self) -> int:
        """The number of people."""
        return self.scores.shape[1]

    @property
    def tests_glms(self) -> bool:
        """Whether the test of one trait alone needs the score of its GLM.

        Under dependence a trait's joint score holds the other traits' residuals, so it responds to
        their effects too.
        """
        return len(self.glm_score_sd) > 0

    @property
    def trait_counts(self) -> Float[np.ndarray, "1 traits"]:
        """How many people have each trait."""
        counts = np.full((1, len(self.scores)), float(self.size))
        counts[0, self.incomplete_traits] = self.has_trait.sum(axis=1)
        return counts

    @property
    def information_rows(self) -> Float[np.ndarray, "entries people"]:
        """The upper triangle of `person_information`. Without random effects there are no rows."""
        if self.person_information is None:
            return np.zeros((0, self.size))
        return self.person_information[np.triu_indices(len(self.scores))]

    @property
    def padded_terms(self) -> int:
        """The number of covariates that the kernels take, with a constant and with padding."""
        terms = (len(self.covariates) // SCAN_TERM_MULTIPLE + 1) * SCAN_TERM_MULTIPLE
        return max(terms, TERM_MULTIPLE)

    @property
    def padded_covariates(self) -> Float[np.ndarray, "padded_terms-1 people"]:
        return np.pad(self.covariates, [(0, self.padded_terms - 1 - len(self.covariates)), (0, 0)])

    @property
    def glm_score_variances(self) -> _ByTrait:
        """The squares of `glm_score_sd` if `tests_glms`, and otherwise zeros."""
        return self.glm_score_sd**2 if self.tests_glms else np.zeros_like(self.scores)

    def columns(
        self,
    ) -> tuple[Float[np.ndarray, "linear people"], Float[np.ndarray, "squares people"]]:
        """The vectors that multiply a genotype, and the weights for the square of its residual.

        `variants.moments` takes the products apart in this order. A vector that this null has no
        use for keeps its place, as zeros.
        """
        has_trait, information_gaps = np.zeros_like(self.scores), np.zeros_like(self.scores)
        has_trait[self.incomplete_traits] = self.has_trait
        for gap, glm, scale in zip(information_gaps, self.glms, self.scale, strict=True):
            if not glm.is_canonical:
                gap[:] = glm.by_subject(glm.information_gap, 2, self.size) / scale**2
        linear = [
            self.padded_covariates,
            self.scores,
            self.glm_scores,
            has_trait,
            residuals(self.information_rows, self.covariates[: self.n_fixed]),
            *([] if self.relatedness is None else [self.relatedness.columns]),
        ]
        one, other = np.triu_indices(len(self.scores))
        weights = [
            np.ones(self.size),
            self.glm_weights,
            self.glm_scores**2,
            self.glm_score_variances,
            information_gaps,
            self.score_sd[one] * self.score_sd[other],
            self.information_rows,
        ]
        return np.vstack(linear), np.vstack(weights)

    @functools.cached_property
    def placed(self) -> dict[Any, Any]:
        """A cache for what the kernels of the effects keep of this null on a device."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "placed"}

    @functools.cached_property
    def raw_loadings(self) -> Float[np.ndarray, "terms_and_constant traits"]:
        """The products of the raw scores with a constant and with the covariates."""
        return np.vstack([self.raw_scores.sum(axis=1), self.covariates @ self.raw_scores.T])

    def _for_tail(self, scores: _ByTrait) -> Float[np.ndarray, "traits kept"]:
        """The scores of the people from whom the saddlepoint should draw carriers."""
        if self.fitted_people is None:
            return scores
        # The variants that share this null may have calls for outliers whom it was not fitted to,
        # and outliers decide the tail.
        kept = self.fitted_people.copy()
        kept[np.argpartition(np.abs(scores), -_OUTLIERS)[:, -_OUTLIERS:]] = True
        scores = scores.compress(kept, axis=1)
        return scores - scores.mean(axis=1, keepdims=True)

    def _with_pairs(self, points: WeightedPoints, traits: list[int]) -> WeightedPoints:
        """The `points` of these traits' scores, with any outlying pairs of relatives added."""
        if self.relatedness is None or self.relatedness.pairs is None:
            return points
        pairs = self.relatedness.pairs.mapped(np.eye(self.held.size)[self.held][traits])
        return points._replace(
            points=np.concatenate([points.points, pairs.points]),
            counts=np.concatenate([points.counts, pairs.counts]),
        )

    @functools.cached_property
    def score_points(self) -> WeightedPoints:
        """The distribution of the scores over people, for the saddlepoint of the joint test."""
        points = compress(self._for_tail(self.scores))
        return self._with_pairs(points, list(range(len(self.scores))))

    def trait_points(self, trait: int) -> WeightedPoints:
        """Likewise for one trait's test."""
        scores = self.scores[[trait]]
        if self.tests_glms:
            if self.relatedness is None:
                glm_scores = self.glm_scores[trait]
            else:
                glm_scores = self.relatedness.columns[np.flatnonzero(self.held)[trait]]
            scores = residuals(glm_scores[None], self.covariates)
        return self._with_pairs(compress(self._for_tail(scores), most=_POINTS_OF_ONE), [trait])

    @functools.cached_property
    def weight_variation(self) -> Float[np.ndarray, "traits"]:
        """The squared coefficient of variation of each GLM's weights."""
        return self.glm_weights.var(axis=1) / self.glm_weights.mean(axis=1) ** 2

    @functools.cached_property
    def kurtosis(self) -> Float[np.ndarray, "traits"]:
        """The kurtosis of each GLM's scores."""
        squares = self.glm_scores**2
        return self.trait_counts[0] * np.vecdot(squares, squares) / squares.sum(axis=1) ** 2

    def polygenic_rows(
        self,
    ) -> tuple[Float[np.ndarray, "rows people"], Float[np.ndarray, "rows people"]]:
        """The scores that need a polygenic model, and their SDs. The GLMs' scores come last."""
        if self.independent:
            return self.scores, self.score_sd
        return np.vstack([self.scores, self.glm_scores]), np.vstack([self.score_sd, self.score_sd])

    def with_polygenic(self, polygenic: Polygenic, loco_group: int) -> "Null":
        """With what the chromosomes outside this LOCO group explain taken out of the scores."""
        adjusted = polygenic.scores[loco_group, : len(self.scores)].astype(float)
        scores = residuals(adjusted, self.covariates)
        relatedness = Relatedness.of(polygenic, loco_group, scores, self.score_sd)
        return dataclasses.replace(self, raw_scores=scores, scores=scores, relatedness=relatedness)

    def only(self, traits: list[int]) -> "Null":
        """The null of some of its traits, which are given in rising order."""
        if len(traits) == len(self.scores):
            return self
        held = np.zeros_like(self.held)
        held[np.flatnonzero(self.held)[traits]] = True
        incomplete = np.isin(self.incomplete_traits, traits)
        square, by_person = np.ix_(traits, traits), self.person_information
        return dataclasses.replace(
            self,
            raw_scores=self.raw_scores[traits],
            scores=self.scores[traits],
            scale=self.scale[traits],
            score_sd=self.score_sd[traits],
            information=self.information[square],
            glms=[self.glms[j] for j in traits],
            glm_scores=self.glm_scores[traits],
            glm_weights=self.glm_weights[traits],
            glm_score_sd=self.glm_score_sd[traits] if self.tests_glms else self.glm_score_sd,
            regression_on_glms=self.regression_on_glms[square],
            incomplete_traits=np.searchsorted(traits, self.incomplete_traits[incomplete]),
            has_trait=self.has_trait[incomplete],
            held=held,
            person_information=None if by_person is None else by_person[square],
        )

    def _with_glms(self, glms: list[Glm], people: Bool[np.ndarray, "people"]) -> "Null":
        """The null of some `people`, with new GLMs for them. The caller must set the `scores`.

        The joint model is not fitted again. Its scores follow the change in the GLMs' scores, by
        their regression on those, and its variances follow the change in the GLMs' weights.
        """

        def theirs(values: np.ndarray) -> np.ndarray:
            return values.compress(people, axis=-1)

        glm_scores, weights = glm_scores_and_weights(glms, int(np.count_nonzero(people)))
        glm_scores, weights = glm_scores / self.scale[:, None], weights / self.scale[:, None] ** 2
        change = self.regression_on_glms @ (glm_scores - theirs(self.glm_scores))
        sd_ratio = np.sqrt(weights / (theirs(self.glm_weights) + 1e-300))
        by_person = self.person_information
        if by_person is not None:
            by_person = theirs(by_person) * sd_ratio * sd_ratio[:, None]
        return dataclasses.replace(
            self,
            raw_scores=theirs(self.raw_scores) + change,
            score_sd=theirs(self.score_sd) * sd_ratio,
            glm_score_sd=theirs(self.glm_score_sd) * sd_ratio[: len(self.glm_score_sd)],
            glms=glms,
            glm_scores=glm_scores,
            glm_weights=weights,
            has_trait=theirs(self.has_trait),
            person_information=by_person,
        )

    def among(self, called: Bool[np.ndarray, "people"]) -> "Null | None":
        """The null of the `called` alone, with the GLMs fitted again.

        It leaves out the traits that have no test among them, and is None if no trait is left.
        """
        glms = {j: refitted for j, glm in enumerate(self.glms) if (refitted := glm.among(called))}
        if not glms or np.count_nonzero(called) < len(self.covariates) + len(glms) + 2:
            return None
        null = self.only(list(glms))._with_glms(list(glms.values()), called)
        covariates = self.covariates.compress(called, axis=1)
        others, missingness = np.split(covariates, [len(covariates) - self.n_missingness])
        fixed = orthonormal(others[: self.n_fixed])
        others = extended(fixed, others[self.n_fixed :])
        protected = self.protected_scores[:, called]
        covariates = with_missingness(others, missingness, np.vstack([protected, null.glm_scores]))
        null = dataclasses.replace(
            null,
            covariates=covariates,
            n_fixed=len(fixed),
            n_missingness=len(covariates) - len(others),
            protected_scores=protected,
            scores=residuals(null.raw_scores, covariates),
            lacks_trait=not (self.has_trait @ called).all(),
            relatedness=self.relatedness and self.relatedness.among(called),
        )
        traits = _testable(null.scores, null.glm_scores)
        return null.only(traits) if traits else None

    def extrapolated_from(self, called: Bool[np.ndarray, "people"]) -> "Null | None":
        """The null of everyone, at the estimates from the `called` alone.

        It suits any variant whose calls are missing by the same mechanism, even if they are missing
        in other people. It is None if some trait has no test among the `called`.
        """
        glms = [refitted for glm in self.glms if (refitted := glm.extrapolated_from(called))]
        if len(glms) < len(self.glms):
            return None
        null = self._with_glms(glms, np.ones(self.size, bool))
        others, missingness = np.split(self.covariates, [len(self.covariates) - self.n_missingness])
        protected = np.vstack([self.protected_scores, null.glm_scores])
        covariates = with_missingness(others, missingness, protected, called)
        raw, terms = null.raw_scores, np.vstack([np.ones(self.size), covariates])
        called_terms = terms * called
        scores = raw - np.linalg.lstsq(called_terms @ terms.T, called_terms @ raw.T)[0].T @ terms
        varies = (null.glm_scores[:, called].std(axis=1) >= _LEAST_SD).all()
        if not (varies and has_joint_test(scores[:, called])):
            return None
        # The raw scores give the likelihood's gradient, to which the uncalled add nothing.
        return dataclasses.replace(
            null,
            covariates=covariates,
            n_missingness=len(covariates) - len(others),
            raw_scores=raw * called,
            scores=scores,
            fitted_people=called,
        )
