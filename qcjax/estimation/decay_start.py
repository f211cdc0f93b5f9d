"""A moment estimate of AR(1)'s rho, which halves the evaluations of a large fit."""

import numpy as np

from qcjax.design.grouping import Grouping
from qcjax.design.sample import Part
from qcjax.runtime.devices import Team
from qcjax.schedules import DECAY_START_ROWS

_GRID = np.linspace(0.05, 1, 191)


def _pair_sums(sizes: np.ndarray) -> np.ndarray:
    """For each rho of the grid, the sum of rho ** (lag - 1) over the pairs within groups."""
    tally = np.bincount(sizes)[:1:-1]
    pairs_by_lag = np.cumsum(np.cumsum(tally))[::-1][:100]
    return _GRID[:, None] ** np.arange(pairs_by_lag.size) @ pairs_by_lag


def rough_decay(part: Part, beta: np.ndarray, grouping: Grouping, team: Team) -> float | None:
    """The rho at which all pairs of residuals are as alike, against neighbours, as they are here.

    None unless neighbours are clearly alike.
    """
    sizes = grouping.sizes[: np.searchsorted(grouping.starts, DECAY_START_ROWS)]
    starts = np.cumsum(sizes) - sizes
    with np.errstate(all="ignore"):
        r = part.residuals(beta)
        r = r[: sizes.sum()] if grouping.order is None else r[grouping.order[: sizes.sum()]]
        r -= r.mean()
        products = r[1:] * r[:-1]
        products[starts[1:] - 1] = 0
        everyone = (np.sum(np.add.reduceat(r, starts) ** 2) - r @ r) / 2
        sums = [products.sum(), products @ products, everyone, np.sum(sizes - 1), sizes.max() > 2]
        near, noise, everyone, neighbours, longer = team.total(sums)
        expected = team.total(_pair_sums(sizes)) / neighbours
        if not (longer and near > 6 * np.sqrt(noise)):
            return None
        return float(np.interp(everyone / near, expected, _GRID))
