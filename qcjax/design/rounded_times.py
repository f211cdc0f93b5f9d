"""Equal steps in time that were rounded, as months are in ages with two decimals.

The gaps then differ a little, and a model with a decay would be fitted to those differences.
"""

from typing import NamedTuple

import numpy as np

from qcjax.design.grouping import Grouping
from qcjax.runtime.devices import Team

#: Where a fit keeps its `Steps`, among what it has learned of the table.
STEPS = "steps of time"
# Gaps that differ by this share of the shortest are equal, however they were written.
_NEGLIGIBLE = 1e-3
# The most that rounding may be of a step. One decimal is often exact, as in gaps of 0.2 and 0.3.
_COARSEST, _COARSEST_TENTHS = 0.25, 0.1
_FINEST = 12


class Steps(NamedTuple):
    step: float
    #: The most by which rounding can have changed the time between two rows.
    error: float


def _rounding_error(time: np.ndarray, gaps: np.ndarray, team: Team) -> tuple[float, float]:
    """The most that rounding can have changed a gap, and the shortest step that this leaves clear.

    `gaps` are distinct and sorted.
    """
    with np.errstate(over="ignore"):
        single = time.astype(np.float32)
    spacing = 2 * float(team.gather(np.spacing(np.abs(single).max())).max())
    is_single = bool(team.gather(np.all(single == time)).all())
    # Single precision that was exported as text no longer looks like it, but keeps its error.
    stored = spacing if is_single or spacing < 0.01 * gaps[0] else 0.0
    error, tolerance = max(stored, _NEGLIGIBLE * gaps[0]), spacing if is_single else 1e-9
    for decimals in range(7):
        if np.all(np.abs(gaps - gaps.round(decimals)) <= tolerance):
            error = max(error, stored + 10.0**-decimals) if decimals else error
            return error, error / (_COARSEST_TENTHS if decimals == 1 else _COARSEST)
    return error, error / _COARSEST


def _refined(gaps: np.ndarray, parts: int, error: float) -> float | None:
    """The step, if the shortest gap has so many. Short gaps settle the count in longer ones."""
    step, limit = gaps[0] / parts, gaps[0] + 1.001 * error
    while True:
        some = gaps[: np.searchsorted(gaps, limit, "right")]
        counts = np.rint(some / step)
        lowest, highest = np.max((some - error) / counts), np.min((some + error) / counts)
        if lowest > highest:
            return None
        step, limit = (lowest + highest) / 2, 2 * limit
        if some.size == gaps.size:
            return step


def _totals(grouping: Grouping, gaps: np.ndarray) -> np.ndarray:
    """For each place in the order of the groups, the sum of the gaps since its group began."""
    sums = np.concatenate([[0], np.cumsum(np.nan_to_num(gaps))])
    return sums - np.repeat(sums[grouping.starts], grouping.sizes)


def _step_of_visits(grouping: Grouping, rough: float, error: float, team: Team) -> float | None:
    """Errors of rounding do not add up from visit to visit, as true differences in the gaps do."""
    assert grouping.time is not None
    time = grouping.time[grouping.rows(np.arange(grouping.time.size))]
    counts = _totals(grouping, np.rint(grouping.gaps() / rough))
    spans = (time - np.repeat(time[grouping.starts], grouping.sizes))[counts > 0]
    counts = counts[counts > 0]
    lowest = team.gather(np.max((spans - error) / counts, initial=0)).max()
    highest = team.gather(np.min((spans + error) / counts, initial=np.inf)).min()
    if lowest > highest:
        return None
    products, squares = team.total([spans @ counts, counts @ counts])
    step = float(np.clip(products / squares, lowest, highest))
    # A plain fraction such as 1/12 is the likelier step, if it fits about as well.
    reach = team.gather(np.max(np.abs(spans / counts - step), initial=0)).max()
    fractions = (round(step * parts) / parts for parts in range(1, 61))
    plain = (f for f in fractions if max(lowest, step - reach) <= f <= min(highest, step + reach))
    return next(plain, step)


def rounded_steps(grouping: Grouping, team: Team) -> Steps | None:
    """The step, if each gap is a whole number of steps and rounding has made equal ones differ."""
    if grouping.time is None:
        return None
    gaps = grouping.gaps()
    gaps = gaps[~np.isnan(gaps)]
    # Whole numbers are taken as exact: gaps of 7 and 8 days do differ.
    if team.gather(np.all(gaps == np.rint(gaps))).all():
        return None
    gaps = np.unique(team.join(np.unique(gaps)))
    error, shortest = _rounding_error(grouping.time, gaps, team)
    for parts in range(1, _FINEST + 1):
        if (rough := _refined(gaps, parts, error)) is None or rough < shortest:
            continue
        alike = np.diff(np.rint(gaps / rough)) == 0
        if not np.any(alike & (np.diff(gaps) > 1e-7 * rough)):
            return None
        if (step := _step_of_visits(grouping, rough, error, team)) is not None:
            return Steps(step, float(error))
    return None


def unrounded(grouping: Grouping, steps: Steps) -> Grouping:
    """Gaps within the error of whole steps become those. Time keeps its unit."""
    if grouping.time is None:
        return grouping
    gaps = grouping.gaps()
    counts = np.rint(gaps / steps.step)
    near = (counts > 0) & (np.abs(gaps - counts * steps.step) <= steps.error)
    time = np.empty_like(grouping.time)
    whole, rest = _totals(grouping, counts * near), _totals(grouping, gaps * ~near)
    time[grouping.rows(np.arange(time.size))] = steps.step * whole + rest
    return grouping._replace(time=time)
