"""Finding close relatives. They share more than the polygenic model may know of, such as a home."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qcjax.arrays import strips
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.runtime.threads import in_parallel

# Pairs are screened on a sketch of this many variants, with this many sums, in square tiles.
_VARIANTS, _SUMS, _TILE = 4_096, 512, 1_024
_SCREEN, _CLOSE, _MOST_EACH = 0.19, 0.1, 30
_CROWD, IDENTICAL = 20, 0.9


class Close(NamedTuple):
    #: (2, pairs)
    pairs: np.ndarray
    #: The correlation of each pair's genotypes: 1 for identical twins, 0.5 for siblings.
    sharing: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors times the correlation of genotypes, if only these pairs had any."""
        own, other, sharing = self.pairs.ravel(), self.pairs[::-1].ravel(), np.tile(self.sharing, 2)
        return vectors + [np.bincount(own, sharing * row[other], row.size) for row in vectors]


def _adjusted(kinship: Kinship, variants: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    g = kinship.standardized(variants)
    g -= g @ covariates.T @ covariates
    return g


def _strongest(pairs: np.ndarray, values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A shared ancestry can make whole blocks of people pass, and memory must stay linear."""
    kept = np.argpartition(-values, most)[:most] if values.size > most else slice(None)
    return pairs[:, kept], values[kept]


def _candidates(sketch: np.ndarray, advance: Callable[[int], None]) -> np.ndarray:
    def work(share: Sequence[slice]) -> list[np.ndarray]:
        found = []
        for rows in share:
            pairs, values = np.zeros((2, 0), np.intp), np.zeros(0)
            for start in range(0, rows.stop, _TILE):
                tile = sketch[rows] @ sketch[start : start + _TILE].T
                cells = np.flatnonzero(tile > _SCREEN)
                new = np.stack(np.divmod(cells, tile.shape[1])) + np.array([[rows.start], [start]])
                lower = new[0] > new[1]
                pairs, values = np.c_[pairs, new[:, lower]], np.r_[values, tile.flat[cells[lower]]]
                pairs, values = _strongest(pairs, values, _MOST_EACH * _TILE)
            found.append(pairs)
            advance(len(sketch[rows]))
        return found

    # Later rows have more before them, so each core takes some of both ends.
    parts = strips(len(sketch), _TILE)
    return np.hstack(in_parallel(work, parts[::2] + parts[1::2]))


def close_relatives(
    kinship: Kinship,
    covariates: np.ndarray,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Close:
    variants, covariates = kinship.spaced(_VARIANTS), covariates.astype(np.float32)
    sketch, parts = np.zeros((_SUMS, kinship.size), np.float32), strips(variants.size, _SUMS // 4)
    for part in parts:
        g = _adjusted(kinship, variants[part], covariates)
        sketch[part.start % _SUMS :][: len(g)] += g * rng.choice([-1, 1], (len(g), 1))
    sketch /= np.sqrt(np.einsum("kn,kn->n", sketch, sketch)) + 1e-20
    pairs = _candidates(sketch.T, advance)
    del sketch
    products, squares = np.zeros(pairs.shape[1]), np.zeros(kinship.size)
    for part in parts:
        g = np.ascontiguousarray(_adjusted(kinship, variants[part], covariates).T)
        squares += np.vecdot(g, g)
        for some in strips(products.size, 2_048):
            products[some] += np.vecdot(g[pairs[0, some]], g[pairs[1, some]])
    sharing = products / np.sqrt(squares[pairs].prod(axis=0))
    kept = sharing > max(_CLOSE, 5 / np.sqrt(variants.size))
    # In a crowd of relatives K is reliable, and a list cut off at some closeness would add noise.
    crowded = np.bincount(pairs[:, kept].ravel(), minlength=kinship.size) > _CROWD
    kept &= ~crowded[pairs].any(axis=0) | (sharing > IDENTICAL)
    return Close(pairs[:, kept], sharing[kept])
