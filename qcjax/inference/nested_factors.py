"""Whether one fit's random effects are a special case of another's, if their factors differ.

Each free entry of a factor's covariance contributes one matrix to the covariance of all the linear
predictors. The smaller model is nested if its matrices are combinations of the larger one's, with
weights that form a valid covariance. That is judged from their inner products, on the rows.
"""

import numpy as np
from jaxtyping import Float

from qcjax.design.identification import Source, gram_matrix, sources_of
from qcjax.inference.nested_dependence import AlignedFit

# Any covariance is a sum of ones of rank 1. This many are tried for each effect, drawn at random.
_DIRECTIONS_PER_EFFECT = 8


def _aligned_sources(side: AlignedFit) -> list[Source]:
    """A fit's factors, with their rows and responses in the order that the two fits share."""
    places = np.argsort(side.responses)
    return [
        Source(codes[side.rows], z[:, side.rows], places[responses], free)
        for codes, z, responses, free in sources_of(side.sample)
    ]


def _weights(
    small: list[Source], large: list[Source], count: int
) -> Float[np.ndarray, "large_entries small_entries"] | None:
    """Each of the smaller model's `count` matrices in terms of the larger one's, if all can be."""
    gram = gram_matrix([*small, *large])
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    gram = gram / np.outer(sizes, sizes)
    weights = np.linalg.lstsq(gram[count:, count:], gram[count:, :count])[0]
    if np.abs(1 - np.sum(weights * gram[count:, :count], axis=0)).max() > 1e-9:
        return None
    return weights * sizes[:count] / sizes[count:, None]


def factor_boundaries(small: AlignedFit, large: AlignedFit) -> int | None:
    """How many variances of the larger fit's effects the smaller holds at 0; None if not nested."""
    few, many = small.fitted.model.random, large.fitted.model.random
    if few is None or many is None:
        return None if few is not None else 0 if many is None else len(many.names)
    ours, theirs = _aligned_sources(small), _aligned_sources(large)
    narrow, wide = (np.tril(np.equal.outer(own.blocks, own.blocks)) for own in (few, many))
    if (weights := _weights(ours, theirs, int(narrow.sum()))) is None:
        return None
    rng, total = np.random.default_rng(0), np.zeros(wide.shape)
    for block in np.repeat(few.blocks, _DIRECTIONS_PER_EFFECT):
        direction = rng.normal(size=len(few.blocks)) * np.equal(few.blocks, block)
        # The matrix of an entry stands on both sides of the diagonal, so on it, it counts twice.
        entries = (np.outer(direction, direction) - np.diag(direction**2) / 2)[narrow]
        half = np.zeros(wide.shape)
        half[wide] = weights @ entries
        matrix = half + half.T
        if np.linalg.eigvalsh(matrix)[0] < -1e-6 * np.trace(matrix):
            return None
        total += matrix / np.trace(matrix)
    return int(np.sum(np.linalg.eigvalsh(total) < 1e-6 * np.trace(total)))
