"""The principal components of kinship that measure ancestry.

A polygenic model allows for a trait's mean to follow ancestry, but not for its variance to do so,
as that of a binary trait or a count must. As covariates, the components allow for both.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from qcjax.gwas.relatives.kinship import Kinship

# The search takes this many vectors at a time. It takes the second number if more than half of
# the first turn out to be components.
_WIDTHS = (16, 48)
# So many passes over the genotypes show whether a component stands out, and so many refine it.
_PASSES_TO_FIND, _PASSES_TO_REFINE = 4, 6
# A component's eigenvalue must be this multiple of the last one sought, which stands for the noise
# and the families. It must also be larger than that of a family of 15 siblings.
_ABOVE_THE_REST, _LEAST_EIGENVALUE = 2.0, 8.0
# Ancestry shows on all chromosomes, so its eigenvalue keeps this share without any one of them.
# An inversion or another long stretch of linkage does not, and as a covariate would hide signals.
_GENOME_WIDE = 2 / 3


def _leading(
    kinship: Kinship,
    known: np.ndarray,
    width: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors that stand out, apart from the orthonormal rows `known`.

    This is the block Lanczos method: each pass adds the kinship times the last block to a basis,
    and the eigenvectors are sought within that basis.
    """
    basis = images = np.zeros((0, kinship.size), np.float32)
    block = rng.standard_normal((width, kinship.size), np.float32)
    values, axes, clear = np.zeros(0), np.zeros((0, 0), np.float32), np.zeros(0, bool)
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
    return values[clear], axes[:, clear].T @ basis


def ancestry_components(
    kinship: Kinship, covariates: np.ndarray, advance: Callable[[int], None]
) -> np.ndarray:
    """As (components, samples), each with a mean square of 1. There may be none.

    They hold only the ancestry that the orthonormal `covariates` leave, so a user's own principal
    components are not added a second time.
    """
    rng = np.random.default_rng(0)
    known = np.vstack([np.full(kinship.size, kinship.size**-0.5), covariates], dtype=np.float32)
    values, vectors = _leading(kinship, known, _WIDTHS[0], rng, advance)
    if len(values) > _WIDTHS[0] // 2:
        values, vectors = _leading(kinship, known, _WIDTHS[1], rng, advance)
    if len(values):
        without_each = np.diagonal(kinship.grams(vectors), axis1=1, axis2=2)
        vectors = vectors[without_each.min(axis=0) > _GENOME_WIDE * values]
    signs = np.sign(np.sum(vectors**3, axis=1, keepdims=True) + 1e-30)
    return (vectors * signs * np.sqrt(kinship.size)).astype(np.float32)
