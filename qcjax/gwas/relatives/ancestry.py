"""The principal components of kinship that measure ancestry.

A polygenic model allows for a trait's mean to follow ancestry, but not for its variance to do so,
as that of a binary trait or a count must. As covariates, the components allow for both.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from qcjax.gwas.relatives.kinship import Kinship

# The search takes this many vectors at a time. It takes the second number if there are signs of
# more than a few components.
_WIDTHS, _FEW = (16, 48), 8
# One such sign is that all the eigenvalues found are this multiple of the largest that noise gives.
_ABOVE_NOISE = 3
# Such a cohort may be a pedigree, which the polygenic model suits better than covariates do. So its
# components end at the last fall of the eigenvalues by this factor, as populations would give,
_GAP = 1.5
# and they are kept only if some trait's variance follows them, at this p-value.
_MATTER = 1e-3
# So many passes over the genotypes show whether a component stands out, and so many refine it.
_PASSES_TO_FIND, _PASSES_TO_REFINE = 4, 6
# A component's eigenvalue must be this multiple of the last one sought, which stands for the noise
# and the families. It must also be larger than that of a family of 15 siblings.
_ABOVE_THE_REST, _LEAST_EIGENVALUE = 2.0, 8.0
# Ancestry shows about equally on all chromosomes, within this coefficient of variation. An
# inversion does not, nor do the long haplotypes of a breeding colony, and as covariates those would
# hide true signals.
_UNEVEN = 0.25


def _leading(
    kinship: Kinship,
    known: np.ndarray,
    width: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues apart from the orthonormal rows `known`; and the eigenvectors of
    those that stand out.

    This is the block Lanczos method: each pass adds the kinship times the last block to a basis,
    and the eigenvectors are sought within that basis.
    """
    basis = images = np.zeros((0, kinship.size), np.float32)
    block = rng.standard_normal((width, kinship.size), np.float32)
    values, axes, clear = np.zeros(1), np.zeros((0, 1), np.float32), np.zeros(1, bool)
    for done in range(1, _PASSES_TO_REFINE + 1):
        length = np.linalg.norm(block, axis=1).max()
        # The second round removes what rounding left in the first.
        for rows in (known, basis, known, basis):
            block = block - block @ rows.T @ rows
        squares, turns = linalg.eigh(block.astype(float) @ block.T)
        if not (new := squares > 1e-7 * length**2).any():
            break
        block = (turns[:, new] / np.sqrt(squares[new])).T.astype(np.float32) @ block
        basis = np.vstack([basis, block])
        block = kinship.times(block, np.full(len(block), kinship.whole))
        images = np.vstack([images, block])
        advance(1)
        values, axes = linalg.eigh(basis @ images.T)
        values, axes = values[::-1][:width], axes[:, ::-1][:, :width]
        clear = values > max(_ABOVE_THE_REST * values[-1], _LEAST_EIGENVALUE)
        if done >= _PASSES_TO_FIND and not clear.any():
            break
    return values, axes[:, clear].T @ basis


def _genome_wide(kinship: Kinship, vectors: np.ndarray) -> np.ndarray:
    """For each vector, whether the chromosomes' shares of its eigenvalue match their sizes."""
    sums = np.diagonal(kinship.grams(vectors), axis1=1, axis2=2) * kinship.counts[:, None]
    sizes = kinship.counts[-1] - kinship.counts[:-1]
    shares = (1 - sums[:-1] / sums[-1])[sizes > 0]
    expected = sizes[sizes > 0, None] / kinship.counts[-1]
    # Chance alone gives a variant's squared loading a relative variance of 2, and more in a small
    # minority. This allows for 6.
    chance = 6 * len(shares) / kinship.counts[-1]
    return np.sum((shares - expected) ** 2 / expected, axis=0) < _UNEVEN**2 + chance


def _variances_follow(vectors: np.ndarray, excess: np.ndarray) -> bool:
    statistics = np.sum((excess @ vectors.T) ** 2 / (excess**2 @ vectors.T**2 + 1e-30), axis=1)
    return bool(statistics.max() > special.chdtri(len(vectors), _MATTER))


def ancestry_components(
    kinship: Kinship, covariates: np.ndarray, excess: np.ndarray, advance: Callable[[int], None]
) -> np.ndarray:
    """As (components, samples), each with a mean square of 1. There may be none.

    They hold only the ancestry that the orthonormal `covariates` leave, so a user's own principal
    components are not added a second time. `excess` holds each trait's squared scores, less what
    the null model expects of them.
    """
    rng = np.random.default_rng(0)
    known = np.vstack([np.full(kinship.size, kinship.size**-0.5), covariates], dtype=np.float32)
    values, vectors = _leading(kinship, known, _WIDTHS[0], rng, advance)
    noise = (1 + np.sqrt(kinship.size / kinship.counts[-1])) ** 2
    many = len(vectors) > _FEW or values[-1] > max(_ABOVE_NOISE * noise, _LEAST_EIGENVALUE)
    if many:
        values, vectors = _leading(kinship, known, _WIDTHS[1], rng, advance)
        gaps = np.flatnonzero((values[:-1] > _GAP * values[1:])[: len(vectors)])
        vectors = vectors[: np.max(gaps, initial=-1) + 1]
    vectors = vectors[_genome_wide(kinship, vectors)] if len(vectors) else vectors
    if many and len(vectors) and not _variances_follow(vectors, excess):
        vectors = vectors[:0]
    signs = np.sign(np.sum(vectors**3, axis=1, keepdims=True) + 1e-30)
    return (vectors * signs * np.sqrt(kinship.size)).astype(np.float32)
