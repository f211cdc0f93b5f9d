"""The principal components of kinship that measure ancestry (Price et al. 2006).

A polygenic model allows a trait's mean to follow ancestry, but not its variance. Yet the variance
of a binary trait or a count must change with its mean. As covariates of the null model, the
components allow for both. The work here is to tell components of ancestry from those of noise, of
families, and of single stretches of the genome.
"""

from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import linalg, special

from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.vectors import combinations, inner_products
from qcjax.runtime.transfers import to_host

# The search seeks the first number of eigenvectors. It is repeated with the second if there are
# signs of many components: either more than `_FEW` stand out, or even the last eigenvalue found is
# `_ABOVE_NOISE` times the largest that noise would give.
_WIDTHS = (16, 48)
_FEW = 8
_ABOVE_NOISE = 3
# A cohort with many components may be a pedigree, which the polygenic model suits better than
# covariates do. Distinct populations leave a gap in the eigenvalues, so such a cohort's components
# end at the last place where one eigenvalue is this multiple of the next.
_GAP = 1.5
# Even those are kept only if some trait's variance follows them, at this p-value.
_VARIANCE_P_VALUE = 1e-3
# The first number of passes over the genotypes shows whether any component stands out. If one does,
# the search goes on to the second number, to refine it.
_PASSES_TO_FIND, _PASSES_TO_REFINE = 4, 6
# To stand out, an eigenvalue must be this multiple of the last one sought, which represents the
# noise and the families. It must also exceed that of a family of 15 siblings, which is 8.
_ABOVE_THE_REST, _LEAST_EIGENVALUE = 2.0, 8.0
# Ancestry shows about equally on all chromosomes, within this coefficient of variation. An
# inversion does not, nor do the long haplotypes of a breeding colony, and as covariates those would
# hide true signals.
_UNEVEN = 0.25


def _new_directions(
    block: Float[Array, "width people"], basis: list[Float[Array, "_ people"]]
) -> tuple[Float[Array, "width people"], Bool[np.ndarray, "width"]]:
    """Orthonormal rows for what the block adds to the basis, and which of them are not zero."""
    largest = np.diagonal(inner_products(block, block)[0]).max()
    # Orthogonalize twice, since the second round removes what rounding left in the first.
    for rows in 2 * basis:
        block = combinations(-inner_products(block, rows), rows, block)
    squares, rotation = linalg.eigh(inner_products(block, block)[0])
    new = squares > 1e-7 * largest
    return combinations((rotation * new / np.sqrt(np.where(new, squares, 1))).T[None], block), new


def _leading(
    kinship: Kinship,
    known: Float[np.ndarray, "terms people"],
    width: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[Float[np.ndarray, "width"], Float[np.ndarray, "components people"]]:
    """The `width` leading eigenvalues of K, and the eigenvectors of those that stand out.

    The orthonormal rows `known` are projected out of K first. This is the block Lanczos method:
    each pass adds K times the last block of vectors to a basis, and the eigenvectors are sought
    within that basis (the Rayleigh-Ritz procedure).
    """
    block = kinship.stack(rng.standard_normal((width, kinship.size), np.float32))
    known_rows, basis, used = kinship.stack(known), [], np.zeros(0, bool)
    # The lower triangle of K within the basis.
    within = np.zeros((0, 0))
    values, axes, stands_out = np.zeros(1), np.zeros((0, 1)), np.zeros(1, bool)
    for done in range(1, _PASSES_TO_REFINE + 1):
        block, new = _new_directions(block, [known_rows, *basis])
        if not new.any():
            break
        basis, used = [*basis, block], np.r_[used, new]
        block = kinship.times(block, np.full(width, kinship.whole))
        advance(1)
        within = np.pad(within, (0, width))
        within[-width:] = np.hstack([inner_products(block, rows)[0] for rows in basis])
        values, axes = linalg.eigh(within[used][:, used])
        values, axes = values[::-1][:width], axes[:, ::-1][:, :width]
        stands_out = values > max(_ABOVE_THE_REST * values[-1], _LEAST_EIGENVALUE)
        if done >= _PASSES_TO_FIND and not stands_out.any():
            break
    if not (count := stands_out.sum()):
        return values, np.zeros((0, kinship.size), np.float32)
    weights, vectors = np.zeros((width, used.size)), None
    weights[:count, used] = axes[:, stands_out].T
    for own, rows in zip(np.split(weights, len(basis), axis=1), basis, strict=True):
        vectors = combinations(own[None], rows, vectors)
    return values, to_host(vectors)[:count, : kinship.size]


def _genome_wide(
    kinship: Kinship, vectors: Float[np.ndarray, "components people"]
) -> Bool[np.ndarray, "components"]:
    """Whether each vector's eigenvalue comes from the chromosomes in proportion to their sizes."""
    sums = np.diagonal(kinship.grams(vectors), axis1=1, axis2=2) * kinship.counts[:, None]
    sizes = kinship.counts[-1] - kinship.counts[:-1]
    shares = (1 - sums[:-1] / sums[-1])[sizes > 0]
    expected = sizes[sizes > 0, None] / kinship.counts[-1]
    # By chance alone, a variant's squared loading has a relative variance of 2, and more if the
    # component marks a small minority of the people. This allows for 6.
    chance = 6 * len(shares) / kinship.counts[-1]
    return np.sum((shares - expected) ** 2 / expected, axis=0) < _UNEVEN**2 + chance


def _variances_follow(
    vectors: Float[np.ndarray, "components people"], excess: Float[np.ndarray, "traits people"]
) -> bool:
    """Whether any trait's squared scores are associated with the components.

    The statistic is a score test of heteroscedasticity, with a robust variance for each component.
    """
    statistics = np.sum((excess @ vectors.T) ** 2 / (excess**2 @ vectors.T**2 + 1e-30), axis=1)
    return bool(statistics.max() > special.chdtri(len(vectors), _VARIANCE_P_VALUE))


def ancestry_components(
    kinship: Kinship,
    covariates: Float[np.ndarray, "terms people"],
    excess: Float[np.ndarray, "traits people"],
    advance: Callable[[int], None],
) -> Float[np.ndarray, "components people"]:
    """The components to add to the covariates, each with a mean square of 1. There may be none.

    They hold only the ancestry that the orthonormal `covariates` leave, so a user's own principal
    components are not added a second time. `excess` holds each trait's squared scores, less what
    the null model expects of them.
    """
    rng = np.random.default_rng(0)
    known = np.vstack([np.full(kinship.size, kinship.size**-0.5), covariates], dtype=np.float32)
    values, vectors = _leading(kinship, known, _WIDTHS[0], rng, advance)
    # The largest eigenvalue among unrelated people: the upper edge of the Marchenko-Pastur law.
    noise = (1 + np.sqrt(kinship.size / kinship.counts[-1])) ** 2
    many = len(vectors) > _FEW or values[-1] > max(_ABOVE_NOISE * noise, _LEAST_EIGENVALUE)
    if many:
        values, vectors = _leading(kinship, known, _WIDTHS[1], rng, advance)
        gaps = np.flatnonzero((values[:-1] > _GAP * values[1:])[: len(vectors)])
        vectors = vectors[: np.max(gaps, initial=-1) + 1]
    vectors = vectors[_genome_wide(kinship, vectors)] if len(vectors) else vectors
    if many and len(vectors) and not _variances_follow(vectors, excess):
        vectors = vectors[:0]
    # An eigenvector's sign is arbitrary. Giving each a positive skew makes it reproducible.
    signs = np.sign(np.sum(vectors**3, axis=1, keepdims=True) + 1e-30)
    return (vectors * signs * np.sqrt(kinship.size)).astype(np.float32)
