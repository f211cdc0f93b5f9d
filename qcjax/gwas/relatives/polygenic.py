"""A polygenic model of the null scores, fitted without each chromosome in turn."""

import dataclasses

import numpy as np

from qcjax.gwas.relatives.close import Close, close_relatives
from qcjax.gwas.relatives.heritability import heritabilities
from qcjax.gwas.relatives.information import Information, Trials, approximate
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.system import System
from qcjax.progress import progress_bar

# The residual that is left in a solution. A test's variance is taken from the scores as they are.
_TOLERANCE = 0.01
# Where the covariates all but decide a trait, as in an ancestry with no cases, the scores are a
# tiny, smooth function of them. Standardized, those would look wholly heritable, so people are
# left out if their score and its spread are both below this share of a typical one.
_NEGLIGIBLE = 0.1


@dataclasses.dataclass(frozen=True)
class Polygenic:
    #: The loco_group of each chromosome. Any other takes the last, which leaves nothing out.
    chromosomes: dict[str, int]
    heritability: np.ndarray
    #: A inv(V) times the standardized scores, (loco_groups, rows, samples).
    scores: np.ndarray
    close: Close
    information: Information

    @property
    def whole(self) -> int:
        """The loco_group that leaves nothing out."""
        return len(self.scores) - 1

    def among(self, kept: np.ndarray) -> "Polygenic":
        """For the subjects with these sorted numbers."""
        both = np.isin(self.close.pairs, kept).all(axis=0)
        close = Close(np.searchsorted(kept, self.close.pairs[:, both]), self.close.sharing[both])
        information = self.information._replace(directions=self.information.directions[..., kept])
        scores = self.scores[..., kept]
        return dataclasses.replace(self, scores=scores, close=close, information=information)


def _solutions(
    system: System,
    h2: np.ndarray,
    standardized: np.ndarray,
    covariates: np.ndarray,
    close: Close,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[np.ndarray, Trials, np.ndarray]:
    """The adjusted scores, some variants' exact information, and `Information.typical`.

    One pass over the genotypes serves them all.
    """
    kinship, spreads, (count, size) = system.kinship, system.spreads, standardized.shape
    chosen = kinship.spaced(int(np.clip(200_000 // size, 16, 96)))
    g = kinship.standardized(chosen)
    g -= g @ covariates.T @ covariates
    probes = rng.choice([-1.0, 1.0], (int(np.clip(40_000 // size, 3, 24)), size))
    every = np.arange(kinship.whole + 1)
    loco_groups = np.r_[
        every, kinship.loco_groups[chosen], kinship.loco_groups[kinship.spaced(len(probes))]
    ]
    vectors = np.empty((count, loco_groups.size, size), np.float32)
    for row, own in enumerate(vectors):
        own[: every.size], own[every.size :] = (
            standardized[row],
            np.vstack([g, probes]) * spreads[row],
        )
        own[:] = system.projected(own, np.full(loco_groups.size, row))
    rows = np.repeat(np.arange(count), loco_groups.size)
    with progress_bar("Polygenic scores", rows.size, progress) as advance:
        system.solve(
            h2, vectors.reshape(-1, size), rows, np.tile(loco_groups, count), _TOLERANCE, advance
        )
    vectors *= spreads[:, None]
    scores, by_variant, by_probe = np.split(vectors, np.cumsum([every.size, len(g)]), axis=1)
    typical = np.vecdot(by_probe, close.times(probes)).mean(axis=1) / np.vecdot(spreads, spreads)
    trials = Trials(g, kinship.loco_groups[chosen], np.vecdot(by_variant, g).astype(float))
    return scores.swapaxes(0, 1).copy(), trials, typical


def fit_polygenic(
    scores: np.ndarray,
    spreads: np.ndarray,
    covariates: np.ndarray,
    kinship: Kinship,
    chromosomes: dict[str, int],
    progress: bool | None,
) -> Polygenic:
    """`scores` and their `spreads` are (rows, samples), and the `covariates` orthonormal."""
    rng = np.random.default_rng(0)
    with progress_bar("Close relatives", kinship.size, progress) as advance:
        close = close_relatives(kinship, covariates, rng, advance)
    spreads = np.where(np.maximum(spreads, np.abs(scores)) < _NEGLIGIBLE, 0, spreads)
    system = System.of(kinship, spreads, covariates)
    standardized = np.divide(scores, spreads, out=np.zeros_like(scores), where=spreads > 0)
    with progress_bar("Heritability", None, progress) as advance:
        h2 = heritabilities(system, standardized, rng, advance)
    adjusted, trials, typical = _solutions(
        system, h2, standardized, covariates, close, rng, progress
    )
    information = approximate(system, h2, trials, typical, rng)
    return Polygenic(chromosomes, h2, adjusted, close, information)
