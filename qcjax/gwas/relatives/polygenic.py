"""Fitting the polygenic model of the null scores, without each chromosome in turn.

The steps are to find close relatives, to estimate each row's heritability, to solve for the
adjusted scores, and to approximate the information that a variant then has.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from qcjax.gwas.relatives.close import Close, close_relatives
from qcjax.gwas.relatives.heritability import heritabilities
from qcjax.gwas.relatives.information import CalibrationVariants, Information, approximate
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.system import System
from qcjax.progress import progress_bar
from qcjax.runtime.transfers import to_host
from qcjax.schedules import CALIBRATION_VARIANT_CELLS, RELATIVES_PROBE_CELLS

# The relative residual at which conjugate gradients stop. It can be loose, since a test's variance
# is computed from the adjusted scores as they turn out, and not from their ideal values.
_TOLERANCE = 0.01
# Where the covariates almost decide a trait, as in an ancestry with no cases, the scores are a
# tiny, smooth function of the covariates. Once standardized, they would look wholly heritable. So a
# person is left out if their score and its standard deviation are both below this share of a
# typical one.
_NEGLIGIBLE = 0.1


@dataclasses.dataclass(frozen=True)
class Polygenic:
    """A fitted polygenic model: all that the tests of variants need to allow for relatives."""

    #: The LOCO group of each chromosome. Any other chromosome takes the group `whole`.
    chromosomes: dict[str, int]
    heritability: Float[np.ndarray, "rows"]
    #: The adjusted scores: A inv(V) times the standardized scores. This removes from each person's
    #: score the part that the polygenic background predicts.
    scores: Float[np.ndarray, "loco rows people"]
    close: Close
    information: Information

    @property
    def whole(self) -> int:
        """The number of the LOCO group that omits nothing."""
        return len(self.scores) - 1

    def among(self, kept: Int[np.ndarray, "kept"]) -> "Polygenic":
        """The same fit, restricted to the people with these sorted numbers."""
        both = np.isin(self.close.pairs, kept).all(axis=0)
        close = Close(np.searchsorted(kept, self.close.pairs[:, both]), self.close.sharing[both])
        information = self.information._replace(directions=self.information.directions[..., kept])
        scores = self.scores[..., kept]
        return dataclasses.replace(self, scores=scores, close=close, information=information)


def _solutions(
    system: System,
    h2: Float[np.ndarray, "rows"],
    standardized: Float[np.ndarray, "rows people"],
    covariates: Float[np.ndarray, "terms people"],
    close: Close,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Float[np.ndarray, "loco rows people"], CalibrationVariants, Float[np.ndarray, "rows"]]:
    """The adjusted scores, the exact information of some variants, and `Information.typical`.

    All three need inv(V) times some vectors. They are solved for together, so that each pass over
    the genotypes serves them all.
    """
    kinship, score_sd = system.kinship, system.score_sd
    count, size = standardized.shape
    chosen = kinship.spaced(int(np.clip(CALIBRATION_VARIANT_CELLS // size, 16, 96)))
    g = kinship.residuals(chosen[None], np.ones((1, chosen.size)), kinship.terms(covariates))
    g = to_host(g)[:size, : chosen.size].T.copy()
    probes = rng.choice([-1.0, 1.0], (int(np.clip(RELATIVES_PROBE_CELLS // size, 3, 24)), size))
    every = np.arange(kinship.whole + 1)
    # Each row has three kinds of right-hand side: its scores, once for every LOCO group; the chosen
    # variants, each without its own group; and the probes, with groups spread over the genome.
    loco_groups = np.r_[
        every, kinship.loco_groups[chosen], kinship.loco_groups[kinship.spaced(len(probes))]
    ]
    vectors = np.empty((count, loco_groups.size, size), np.float32)
    for row, own in enumerate(vectors):
        own[: every.size] = standardized[row]
        own[every.size :] = np.vstack([g, probes]) * score_sd[row]
    rows = np.repeat(np.arange(count), loco_groups.size)
    with progress_bar("Polygenic scores", rows.size, progress) as advance:
        system.solve(
            h2, vectors.reshape(-1, size), rows, np.tile(loco_groups, count), _TOLERANCE, advance
        )
    vectors *= score_sd[:, None]
    scores, by_variant, by_probe = np.split(vectors, np.cumsum([every.size, len(g)]), axis=1)
    # Hutchinson's estimate of the trace of A inv(V) A times the close relatives' kinship.
    typical = np.vecdot(by_probe, close.times(probes)).mean(axis=1) / np.vecdot(score_sd, score_sd)
    calibration = CalibrationVariants(
        g, kinship.loco_groups[chosen], np.vecdot(by_variant, g).astype(float)
    )
    return scores.swapaxes(0, 1).copy(), calibration, typical


def fit_polygenic(
    scores: Float[np.ndarray, "rows people"],
    score_sd: Float[np.ndarray, "rows people"],
    covariates: Float[np.ndarray, "terms people"],
    kinship: Kinship,
    chromosomes: dict[str, int],
    progress: bool | None,
) -> Polygenic:
    """Fit the model to the null `scores`. The rows of `covariates` must be orthonormal.

    The random probes have a fixed seed, so the same inputs always give the same model.
    """
    rng = np.random.default_rng(0)
    with progress_bar("Close relatives", kinship.size, progress) as advance:
        close = close_relatives(kinship, covariates, rng, advance)
    score_sd = np.where(np.maximum(score_sd, np.abs(scores)) < _NEGLIGIBLE, 0, score_sd)
    system = System.of(kinship, score_sd, covariates)
    standardized = np.divide(scores, score_sd, out=np.zeros_like(scores), where=score_sd > 0)
    with progress_bar("Heritability", None, progress) as advance:
        h2 = heritabilities(system, standardized, rng, advance)
    adjusted, calibration, typical = _solutions(
        system, h2, standardized, covariates, close, rng, progress
    )
    information = approximate(system, h2, calibration, typical, rng)
    return Polygenic(chromosomes, h2, adjusted, close, information)
