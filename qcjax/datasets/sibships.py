"""Simulated families of siblings, some with identical twins."""

from typing import NamedTuple

import numpy as np


class Sibships(NamedTuple):
    #: For each person, the number of their family and of their genome. Twins share both.
    family: np.ndarray
    genome: np.ndarray

    @staticmethod
    def of(samples: int, siblings: int, twins: float) -> "Sibships":
        """In a share `twins` of the families, the first two are identical."""
        family, rank = np.divmod(np.arange(samples), siblings)
        copy = (rank == 1) & (np.floor((family + 1) * twins) > np.floor(family * twins))
        return Sibships(family, np.cumsum(~copy) - 1)

    def genotypes(self, rng: np.random.Generator, frequency: np.ndarray) -> np.ndarray:
        """Unlinked variants, passed down from parents, as (variants, samples)."""
        levels = (2**16 * frequency).astype(np.uint16)[:, None]
        g = np.zeros((frequency.size, self.family.size), np.int8)
        for _ in ("mother", "father"):
            draws = rng.integers(2**16, size=(2, len(g), self.family[-1] + 1), dtype=np.uint16)
            one, other = (draws < levels).take(self.family, axis=2)
            coin = rng.integers(2, size=(len(g), self.genome[-1] + 1), dtype=bool)
            g += other ^ (coin.take(self.genome, axis=1) & (one ^ other))
        return g

    def background(self, rng: np.random.Generator, columns: int) -> np.ndarray:
        """The sums of countless small genetic effects, with a variance of 1."""
        parts = (rng.normal(size=(each[-1] + 1, columns))[each] for each in self)
        return np.add(*parts) / np.sqrt(2)
