"""A moment estimate of AR(1)'s rho, as a start that halves the evaluations of a large fit.

The mean product of two residuals at lag k is proportional to rho ** k. So the sum of the products
over all pairs in a group, divided by that over neighbours, is a rising function of rho alone.
"""

import numpy as np
from jaxtyping import Float, Int

from qcjax.design.grouping import Grouping
from qcjax.design.sample import Part
from qcjax.runtime.devices import Team
from qcjax.schedules import DECAY_START_ROWS

# The values of rho between which the estimate is interpolated.
_GRID = np.linspace(0.05, 1, 191)
_LONGEST_LAG = 100
# The estimate is used only if neighbours' correlation is this many standard errors above 0.
_CLEARLY_CORRELATED = 6


def _pair_sums(sizes: Int[np.ndarray, "groups"]) -> Float[np.ndarray, "grid"]:
    """For each rho of the grid, the sum of rho ** (lag - 1) over the pairs within groups."""
    # The numbers of groups of each size, from the largest down to 2. A group of size n has n - k
    # pairs at lag k, which is what two cumulative sums count.
    tally = np.bincount(sizes)[:1:-1]
    pairs_by_lag = np.cumsum(np.cumsum(tally))[::-1][:_LONGEST_LAG]
    return _GRID[:, None] ** np.arange(pairs_by_lag.size) @ pairs_by_lag


def rough_decay(
    part: Part, beta: Float[np.ndarray, "terms"], grouping: Grouping, team: Team
) -> float | None:
    """The moment estimate of rho from the Pearson residuals at `beta`.

    It is None unless neighbours are clearly correlated and some group has more than two rows.
    """
    sizes = grouping.sizes[: np.searchsorted(grouping.starts, DECAY_START_ROWS)]
    starts = np.cumsum(sizes) - sizes
    with np.errstate(all="ignore"):
        r = part.residuals(beta)
        r = r[: sizes.sum()] if grouping.order is None else r[grouping.order[: sizes.sum()]]
        r -= r.mean()
        products = r[1:] * r[:-1]
        # The last row of one group is no neighbour of the first row of the next.
        products[starts[1:] - 1] = 0
        all_pairs = (np.sum(np.add.reduceat(r, starts) ** 2) - r @ r) / 2
        sums = [products.sum(), products @ products, all_pairs, np.sum(sizes - 1), sizes.max() > 2]
        neighbours, variance, all_pairs, n_neighbours, has_longer_lags = team.total(sums)
        expected_ratios = team.total(_pair_sums(sizes)) / n_neighbours
        if not (has_longer_lags and neighbours > _CLEARLY_CORRELATED * np.sqrt(variance)):
            return None
        return float(np.interp(all_pairs / neighbours, expected_ratios, _GRID))
