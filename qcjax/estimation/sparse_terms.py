"""Finding the coefficients that rest on so few groups that their sandwich fails.

A fit leaves such groups almost no residual, so their scores show none of the noise. The measure is
an effective number of groups, from each group's share of the coefficient's variance in least
squares (its partial leverage).
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.design.sample import Part, Sample
from qcjax.runtime.devices import Team

# For a level held by 1, 2, 3 or 5 of 100 groups, a 5% test rejects 79, 31, 15 or 7% of the time.
_ENOUGH_GROUPS = 4


def _row_loadings(
    basis: Float[np.ndarray, "basis rows"], team: Team
) -> Float[np.ndarray, "basis basis"]:
    """The matrix that, times `basis`, gives each row's weight in each least-squares coefficient."""
    return np.linalg.pinv(team.total(basis @ basis.T), 1e-10, hermitian=True)


def _effective_groups(
    weights: Float[np.ndarray, "rows"], group_numbers: Int[np.ndarray, "rows"], team: Team
) -> float:
    """How many equal groups would share a coefficient's variance as evenly as these do."""
    shares = np.bincount(group_numbers, weights**2)
    total, squares = team.total([shares.sum(), shares @ shares])
    return total**2 / squares if squares else np.inf


def sparse_terms(
    sample: Sample, parts: list[Part], groups: int, team: Team
) -> Bool[np.ndarray, "coefficients"]:
    """Which coefficients, response by response, rest on only a few of the groups."""
    p = len(sample.basis)
    fewest = min(_ENOUGH_GROUPS, groups / 2)
    transform = sample.recipe.whole_transform()
    sparse = np.zeros((len(parts), p), bool)
    # Complete traits have the same rows. All processes must agree, since they add up together.
    complete = not team.total(int(not sample.complete))
    shared = _row_loadings(parts[0].basis, team) if complete else None
    for j, part in enumerate(parts):
        basis, own = part.basis, slice(j * p, (j + 1) * p)
        terms = transform[own, own]
        loadings = terms @ (_row_loadings(basis, team) if shared is None else shared)
        # The effective number is at least the variance over the largest share of any group. A
        # cheap bound on that share clears most terms of a large table without a pass over its rows.
        largest = max(basis.max(initial=0), -basis.min(initial=0)) ** 2 * sample.unit_sizes.max()
        largest_share = np.abs(loadings).sum(axis=1) ** 2 * team.gather(largest).max()
        doubtful = np.flatnonzero(fewest * largest_share > np.sum(loadings * terms, axis=1))
        if not doubtful.size:
            continue
        numbers = sample.unit_numbers().reshape(sample.y.shape)[j, ~np.isnan(sample.y[j])]
        few = [
            k for k in doubtful if _effective_groups(loadings[k] @ basis, numbers, team) < fewest
        ]
        if few:
            # Under dependence a long group counts for less than its number of rows. So a term is
            # marked only if it is also sparse when all groups are weighted equally.
            even = basis / np.sqrt(np.bincount(numbers)[numbers])
            loadings = terms[few] @ _row_loadings(even, team)
            sparse[j, few] = [
                _effective_groups(row @ even, numbers, team) < fewest for row in loadings
            ]
    return sparse.ravel()
