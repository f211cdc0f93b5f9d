"""Finding the pairs of close relatives.

Close relatives share more than the polygenic model may capture, such as a home, so the test uses
the observed products of their scores. Comparing all pairs on all variants would cost too much. So
the genotypes are first compressed by a CountSketch (Charikar, Chen and Farach-Colton 2002), which
adds variants with random signs into a few sums and roughly keeps correlations. Only the pairs whose
sketches are alike then get their exact correlation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qcjax.arrays import strips
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.runtime.threads import in_parallel

# Pairs are compared on this many variants, which the sketch adds into this many sums.
_VARIANTS, _SKETCH_SIZE = 4_096, 512
# The sketches are multiplied in square tiles of this many people.
_TILE = 1_024
# A pair is a candidate if its sketches' correlation is above this, which is over four standard
# errors for unrelated people.
_CANDIDATE_CORRELATION = 0.19
# On average, at most this many candidates are kept for each person.
_CANDIDATES_EACH = 30
# A candidate is confirmed if its exact correlation is above this, and above five standard errors.
_CONFIRMED_CORRELATION = 0.1
# Someone with more close relatives than this is not in a small family.
_MOST_RELATIVES = 20
#: A pair with a higher correlation than this is identical twins, or one person sampled twice.
IDENTICAL = 0.9


class Close(NamedTuple):
    """The pairs of close relatives. Model files store these fields by name."""

    #: The numbers of each pair's two people.
    pairs: Int[np.ndarray, "2 pairs"]
    #: The correlation of each pair's genotypes: 1 for identical twins, 0.5 for siblings.
    sharing: Float[np.ndarray, "pairs"]

    def times(
        self, vectors: Float[np.ndarray, "vectors people"]
    ) -> Float[np.ndarray, "vectors people"]:
        """Multiply by the sparse kinship that has 1 on its diagonal and `sharing` at the pairs."""
        # Each pair is listed in both orders, since the matrix is symmetric.
        own, other = self.pairs.ravel(), self.pairs[::-1].ravel()
        sharing = np.tile(self.sharing, 2)
        return vectors + [np.bincount(own, sharing * row[other], row.size) for row in vectors]


def _adjusted(
    kinship: Kinship,
    variants: Int[np.ndarray, "variants"],
    covariates: Float[np.ndarray, "terms people"],
) -> Float[np.ndarray, "variants people"]:
    """The residuals of standardized genotypes on the orthonormal covariates."""
    g = kinship.standardized(variants)
    g -= g @ covariates.T @ covariates
    return g


def _strongest(
    pairs: Int[np.ndarray, "2 pairs"], values: Float[np.ndarray, "pairs"], most: int
) -> tuple[Int[np.ndarray, "2 kept"], Float[np.ndarray, "kept"]]:
    """The `most` pairs with the largest values, and those values.

    Shared ancestry can make whole blocks of people pass the screen. Without this limit, memory
    would then grow with the square of the cohort.
    """
    kept = np.argpartition(-values, most)[:most] if values.size > most else slice(None)
    return pairs[:, kept], values[kept]


def _candidates(
    sketch: Float[np.ndarray, "people sums"], advance: Callable[[int], None]
) -> Int[np.ndarray, "2 pairs"]:
    """The pairs whose sketches, each of length 1, are alike. The higher number comes first."""

    def work(share: Sequence[slice]) -> list[np.ndarray]:
        found = []
        for rows in share:
            pairs, values = np.zeros((2, 0), np.intp), np.zeros(0)
            for start in range(0, rows.stop, _TILE):
                tile = sketch[rows] @ sketch[start : start + _TILE].T
                cells = np.flatnonzero(tile > _CANDIDATE_CORRELATION)
                new = np.stack(np.divmod(cells, tile.shape[1])) + np.array([[rows.start], [start]])
                lower = new[0] > new[1]
                pairs, values = np.c_[pairs, new[:, lower]], np.r_[values, tile.flat[cells[lower]]]
                pairs, values = _strongest(pairs, values, _CANDIDATES_EACH * _TILE)
            found.append(pairs)
            advance(len(sketch[rows]))
        return found

    # A person is compared with all earlier people, so later strips cost more. This order gives each
    # core some early strips and some late ones.
    parts = strips(len(sketch), _TILE)
    return np.hstack(in_parallel(work, parts[::2] + parts[1::2]))


def close_relatives(
    kinship: Kinship,
    covariates: Float[np.ndarray, "terms people"],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Close:
    """The pairs whose genotypes are highly correlated, beyond what the covariates explain."""
    variants = kinship.spaced(_VARIANTS)
    covariates = covariates.astype(np.float32)
    sketch = np.zeros((_SKETCH_SIZE, kinship.size), np.float32)
    parts = strips(variants.size, _SKETCH_SIZE // 4)
    for part in parts:
        g = _adjusted(kinship, variants[part], covariates)
        sketch[part.start % _SKETCH_SIZE :][: len(g)] += g * rng.choice([-1, 1], (len(g), 1))
    sketch /= np.sqrt(np.einsum("kn,kn->n", sketch, sketch)) + 1e-20
    pairs = _candidates(sketch.T, advance)
    del sketch
    # The candidates' exact correlations, over the same variants.
    products, squares = np.zeros(pairs.shape[1]), np.zeros(kinship.size)
    for part in parts:
        g = np.ascontiguousarray(_adjusted(kinship, variants[part], covariates).T)
        squares += np.vecdot(g, g)
        for some in strips(products.size, 2_048):
            products[some] += np.vecdot(g[pairs[0, some]], g[pairs[1, some]])
    sharing = products / np.sqrt(squares[pairs].prod(axis=0))
    kept = sharing > max(_CONFIRMED_CORRELATION, 5 / np.sqrt(variants.size))
    # In a large pedigree, K itself describes the relatives well, and a list of pairs that is cut
    # off at some correlation would only add noise. So its pairs are dropped, unless identical.
    crowded = np.bincount(pairs[:, kept].ravel(), minlength=kinship.size) > _MOST_RELATIVES
    kept &= ~crowded[pairs].any(axis=0) | (sharing > IDENTICAL)
    return Close(pairs[:, kept], sharing[kept])
