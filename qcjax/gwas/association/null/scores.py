"""What the score test needs from the null fit.

The test holds the traits and the fit as given, and takes the genotypes as random given the
covariates. So it needs no trait model to be true, and it allows for every fitted parameter.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.design.sample import Sample
from qcjax.errors import InputError, listing
from qcjax.estimation.fitted_model import Fitted
from qcjax.gwas.association.glms.glm import Glm, own_glms
from qcjax.gwas.association.null.adjustments import adjustments, extended, orthonormal, residuals
from qcjax.gwas.association.null.spreads import per_weight, spread_of
from qcjax.gwas.association.variants.saddlepoint import Cloud, compress
from qcjax.likelihood.derivatives import objective_value
from qcjax.likelihood.model import Chunk, Model

_OUTLIERS = 8


class Scores(NamedTuple):
    #: Each subject's score in a shift of each trait's linear predictor, (traits, subjects).
    scores: np.ndarray
    #: The information in those shifts under independence, likewise; 0 for a missing trait.
    base: np.ndarray
    #: The observed information, summed over the subjects.
    information: np.ndarray


def _shift_scores(model: Model, x: Array, chunk: Chunk, _: Array, traits: int) -> tuple[Array, ...]:
    def shifted(shifts: Array) -> Array:
        offset = shifts if chunk.offset is None else chunk.offset + shifts
        return objective_value(model, x, chunk._replace(offset=offset))

    zeros = jnp.zeros((traits, chunk.y.shape[1]))
    scores, slope = jax.linearize(jax.grad(shifted), zeros)
    hessian = jax.vmap(lambda unit: slope(zeros + unit[:, None]).sum(axis=1))(jnp.eye(traits))
    beta, family = model.at(x)[:2]
    family, eta = chunk.bind(family), chunk.predictor(beta)
    mu, by_eta = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))
    base = jnp.where(chunk.observed, jnp.nan_to_num(by_eta**2 / family.variance(mu)) + 1e-300, 0)
    return scores, base.reshape(traits, -1, zeros.shape[1]).sum(axis=1), -hessian


def shift_scores(fitted: Fitted, sample: Sample) -> Scores:
    traits, information = len(sample.y), 0
    both = np.empty((2, traits, sample.sizes.size))
    for block, (scores, base, part) in fitted.each_chunk(_shift_scores, sample, traits):
        both[..., block.groups] = np.stack([scores, base])[..., : block.groups.size]
        information += part
    return Scores(both[0], both[1], np.asarray(information))


def _by_subject(glms: list[Glm], size: int) -> np.ndarray:
    """The GLMs' scores, and their weights."""
    return np.array(
        [[np.bincount(glm.subjects, glm.null[part], size) for glm in glms] for part in (0, 1)]
    )


def _has_joint_test(scores: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        correlation = np.atleast_2d(np.corrcoef(scores))
    return bool(np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] >= 1e-6)


@dataclasses.dataclass(frozen=True)
class Null:
    """Arrays over subjects are (rows, subjects). Effects are in units of 1 / `scale`."""

    #: Orthonormal. The first `plain` rows span the user's covariates that are fixed for a subject.
    covariates: np.ndarray
    plain: int
    raw: np.ndarray
    #: The raw scores, less their projection on the covariates.
    scores: np.ndarray
    scale: np.ndarray
    spread: np.ndarray
    #: The information, for a unit of each GLM's.
    information: np.ndarray
    glms: list[Glm]
    #: The GLMs' scores and weights, and the regression of the raw scores on theirs.
    own: np.ndarray
    own_weights: np.ndarray
    mixing: np.ndarray
    #: Whether the model is just those GLMs.
    independent: bool
    #: The traits that some of the cohort lack, and who has each of those.
    partial: np.ndarray
    present: np.ndarray
    #: If the GLMs were fitted to only some of the subjects, those.
    lenders: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    @property
    def observed(self) -> np.ndarray:
        """One row: how many subjects have each trait."""
        counts = np.full((1, len(self.scores)), float(self.size))
        counts[0, self.partial] = self.present.sum(axis=1)
        return counts

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates, the other rows that multiply a genotype, and those for its square.

        The last are ones, the GLMs' weights and squared scores, each pair of traits' spreads,
        and the shortfalls.
        """
        one, other = np.triu_indices(len(self.scores))
        pairs = self.spread[one] * self.spread[other]
        shortfalls = [
            np.bincount(self.glms[j].subjects, self.glms[j].shortfall, self.size)
            / self.scale[j] ** 2
            for j in self.noncanonical
        ]
        weights = np.vstack([np.ones(self.size), self.own_weights, self.own**2, pairs, *shortfalls])
        return self.covariates, np.vstack([self.scores, self.own, self.present]), weights

    @property
    def noncanonical(self) -> list[int]:
        return [j for j, glm in enumerate(self.glms) if not glm.is_canonical]

    @property
    def widths(self) -> tuple[int, int]:
        """How many rows multiply a genotype, and how many its square."""
        traits = len(self.scores)
        squares = 1 + traits * (traits + 5) // 2 + len(self.noncanonical)
        return len(self.covariates) + 2 * traits + self.partial.size, squares

    @functools.cached_property
    def raw_loadings(self) -> np.ndarray:
        """The raw scores' projection on a constant and the covariates."""
        return np.vstack([self.raw.sum(axis=1), self.covariates @ self.raw.T])

    @functools.cached_property
    def cloud(self) -> Cloud:
        if self.lenders is None:
            return compress(self.scores)
        # Other variants have calls for the outliers that the lenders lack, and the tail is theirs.
        kept = self.lenders.copy()
        kept[np.argpartition(np.abs(self.scores), -_OUTLIERS)[:, -_OUTLIERS:]] = True
        scores = self.scores.compress(kept, axis=1)
        return compress(scores - scores.mean(axis=1, keepdims=True))

    @functools.cached_property
    def unevenness(self) -> np.ndarray:
        """The squared coefficient of variation of each GLM's weights."""
        return self.own_weights.var(axis=1) / self.own_weights.mean(axis=1) ** 2

    @functools.cached_property
    def kurtosis(self) -> np.ndarray:
        squares = self.own**2
        return self.observed[0] * np.vecdot(squares, squares) / squares.sum(axis=1) ** 2

    def among(self, called: np.ndarray) -> "Null | None":
        """For the `called` alone, with the GLMs fitted again. None if they have no test."""
        size = int(np.count_nonzero(called))
        glms = [found for glm in self.glms if (found := glm.among(called))]
        if len(glms) < len(self.glms) or size < len(self.covariates) + len(glms) + 2:
            return None
        covariates, raw, spread, before, weights_before, present = (
            rows.compress(called, axis=1)
            for rows in (
                *(self.covariates, self.raw, self.spread),
                *(self.own, self.own_weights, self.present),
            )
        )
        plain = orthonormal(covariates[: self.plain])
        covariates = extended(plain, covariates[self.plain :])
        own, weights = _by_subject(glms, size) / [self.scale[:, None], self.scale[:, None] ** 2]
        raw = raw + self.mixing @ (own - before)
        scores = residuals(raw, covariates)
        if (own.std(axis=1) < 1e-4).any() or not _has_joint_test(scores):
            return None
        return dataclasses.replace(
            self,
            covariates=covariates,
            plain=len(plain),
            raw=raw,
            scores=scores,
            spread=spread * np.sqrt(weights / (weights_before + 1e-300)),
            glms=glms,
            own=own,
            own_weights=weights,
            present=present,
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
        raw = self.raw + self.mixing @ (own - self.own)
        terms = np.vstack([np.ones(self.size), self.covariates])
        theirs = terms * called
        scores = raw - np.linalg.lstsq(theirs @ terms.T, theirs @ raw.T)[0].T @ terms
        if (own[:, called].std(axis=1) < 1e-4).any() or not _has_joint_test(scores[:, called]):
            return None
        return dataclasses.replace(
            self,
            # The uncalled add nothing to the gradient.
            raw=raw * called,
            scores=scores,
            spread=self.spread * np.sqrt(weights / (self.own_weights + 1e-300)),
            glms=glms,
            own=own,
            own_weights=weights,
            lenders=called,
        )


def make_null(fitted: Fitted, sample: Sample) -> Null:
    raw, base, information = shift_scores(fitted, sample)
    glms = list(own_glms(fitted, sample))
    own, weights = _by_subject(glms, raw.shape[1])
    covariates, plain = adjustments(sample, raw, own)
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
    return Null(
        covariates=covariates,
        plain=plain,
        raw=raw,
        scores=scores,
        scale=scale,
        spread=np.array([spread_of(*pair, covariates) for pair in zip(scores, base, strict=True)]),
        information=per_weight(
            information / np.outer(scale, scale), np.sqrt(np.outer(totals, totals))
        ),
        glms=glms,
        own=own,
        own_weights=weights,
        mixing=np.linalg.lstsq(own @ own.T, own @ raw.T)[0].T,
        independent=not fitted.model.kinds and bool(np.mean((raw - own) ** 2) < 1e-4),
        partial=partial,
        present=1.0 * (base[partial] > 0),
    )
