"""Finding the coefficients that rest on so few groups that their sandwich fails."""

import numpy as np

from qcjax.design.sample import Part, Sample
from qcjax.runtime.devices import Team

# For a level held by 1, 2, 3 or 5 of 100 groups, a 5% test rejects 79, 31, 15 or 7% of the time.
_ENOUGH = 4


def _row_loadings(basis: np.ndarray, terms: np.ndarray, team: Team) -> np.ndarray:
    """Times a row of the basis, that row's pull on each term in least squares."""
    return terms @ np.linalg.pinv(team.total(basis @ basis.T), 1e-10, hermitian=True)


def _effective(pulls: np.ndarray, numbers: np.ndarray, team: Team) -> float:
    """How many equal groups would share a term's variance as these do."""
    shares = np.bincount(numbers, pulls**2)
    total, squares = team.total([shares.sum(), shares @ shares])
    return total**2 / squares if squares else np.inf


def thin_terms(sample: Sample, parts: list[Part], groups: int, team: Team) -> np.ndarray:
    """Which coefficients, response by response, rest on a few of many groups.

    A fit leaves such groups almost no residual, so their scores show none of the noise.
    """
    p, fewest = len(sample.basis), min(_ENOUGH, groups / 2)
    whole, thin = sample.recipe.whole_transform(), np.zeros((len(parts), p), bool)
    for j, (_, _, basis, _) in enumerate(parts):
        terms = whole[j * p : (j + 1) * p, j * p : (j + 1) * p]
        loadings = _row_loadings(basis, terms, team)
        # A bound on any group's share spares large tables a pass for each term.
        largest = max(basis.max(initial=0), -basis.min(initial=0)) ** 2 * sample.sizes.max()
        most = np.abs(loadings).sum(axis=1) ** 2 * team.gather(largest).max()
        doubtful = np.flatnonzero(fewest * most > np.sum(loadings * terms, axis=1))
        if not doubtful.size:
            continue
        numbers = sample.group_numbers().reshape(sample.y.shape)[j, ~np.isnan(sample.y[j])]
        if few := [k for k in doubtful if _effective(loadings[k] @ basis, numbers, team) < fewest]:
            # Under dependence a long group counts for less than its rows, so try them as equals.
            even = basis / np.sqrt(np.bincount(numbers)[numbers])
            loadings = _row_loadings(even, terms[few], team)
            thin[j, few] = [_effective(row @ even, numbers, team) < fewest for row in loadings]
    return thin.ravel()
