"""Simulated families of siblings, some with identical twins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Sibships(NamedTuple):
    """Who is related to whom, in a simulated cohort of siblings."""

    #: The number of each person's family.
    family: Int[np.ndarray, " people"]
    #: The number of each person's genome. Only identical twins share one.
    genome: Int[np.ndarray, " people"]

    @staticmethod
    def of(samples: int, siblings: int, twins: float) -> "Sibships":
        """Divide `samples` people into families of `siblings`.

        In a share `twins` of the families, evenly spaced, the first two siblings are identical.
        """
        family, rank = np.divmod(np.arange(samples), siblings)
        is_second_twin = (rank == 1) & (np.floor((family + 1) * twins) > np.floor(family * twins))
        return Sibships(family, np.cumsum(~is_second_twin) - 1)

    def genotypes(
        self, rng: np.random.Generator, frequency: Float[np.ndarray, " variants"]
    ) -> Int[np.ndarray, "variants people"]:
        """Draw genotypes at unlinked variants, by Mendelian inheritance.

        Each parent has two alleles, drawn independently at the given frequency, and each child's
        genome takes one of the two at random.
        """
        # An allele is drawn by comparing a random 16-bit integer with this threshold.
        thresholds = (2**16 * frequency).astype(np.uint16)[:, None]
        g = np.zeros((frequency.size, self.family.size), np.int8)
        for _ in ("mother", "father"):
            draws = rng.integers(2**16, size=(2, len(g), self.family[-1] + 1), dtype=np.uint16)
            one, other = (draws < thresholds).take(self.family, axis=2)
            coin = rng.integers(2, size=(len(g), self.genome[-1] + 1), dtype=bool)
            # This is np.where(coin, one, other), in bitwise operations.
            g += other ^ (coin.take(self.genome, axis=1) & (one ^ other))
        return g

    def background(
        self, rng: np.random.Generator, columns: int
    ) -> Float[np.ndarray, "people traits"]:
        """Draw polygenic values for `columns` independent traits, each with a variance of 1.

        This is the infinitesimal model: half of the variance is shared by a family and half belongs
        to a genome, so siblings have a correlation of 1/2 and identical twins of 1.
        """
        parts = (rng.normal(size=(each[-1] + 1, columns))[each] for each in self)
        return np.add(*parts) / np.sqrt(2)
