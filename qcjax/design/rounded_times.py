"""Recovers equal steps in time that were rounded, as months are in ages with two decimals.

Monthly visits then have gaps of 0.08 and 0.09 years. A model in which dependence decays with the
gap would be fitted to that difference, although it is only rounding.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qcjax.design.grouping import Grouping
from qcjax.runtime.devices import Team

#: The key under which a fit keeps its `Steps` in `Recipe.response_state`.
STEPS = "steps of time"
# Gaps that differ by less than this share of the shortest count as equal, whatever their digits.
_NEGLIGIBLE = 1e-3
# The largest rounding error that is believed, as a share of a step. The limit is stricter for times
# with one decimal, since those are often exact, as with gaps of 0.2 and 0.3.
_COARSEST, _COARSEST_TENTHS = 0.25, 0.1
# The shortest gap may span at most this many steps.
_FINEST = 12
# Some fine step fits any few gaps. So one of which the shortest gap spans more than this many is
# believed only if it would fit so many distinct gaps with less than this probability.
_FEW_PARTS, _BY_CHANCE = 3, 0.01


class Steps(NamedTuple):
    """The step in time of which every gap is a whole multiple, but for rounding."""

    step: float
    #: The most by which rounding can have changed the time between two rows.
    error: float


def _rounding_error(
    time: Float[np.ndarray, "rows"], gaps: Float[np.ndarray, "gaps"], team: Team
) -> tuple[float, float]:
    """The most by which rounding can have changed a gap, and the shortest step detectable then.

    Times may have been rounded to a few decimals, stored in single precision, or both. `gaps` are
    distinct and sorted.
    """
    with np.errstate(over="ignore"):
        single = time.astype(np.float32)
    spacing = 2 * float(team.gather(np.spacing(np.abs(single).max())).max())
    is_single = bool(team.gather(np.all(single == time)).all())
    # Single-precision times that were exported as text cannot be recognized, but keep their error.
    # So that error is allowed for whenever it is small beside the gaps.
    stored = spacing if is_single or spacing < 0.01 * gaps[0] else 0.0
    error = max(stored, _NEGLIGIBLE * gaps[0])
    tolerance = spacing if is_single else 1e-9
    for decimals in range(7):
        if np.all(np.abs(gaps - gaps.round(decimals)) <= tolerance):
            error = max(error, stored + 10.0**-decimals) if decimals else error
            return error, error / (_COARSEST_TENTHS if decimals == 1 else _COARSEST)
    return error, error / _COARSEST


def _refined(gaps: Float[np.ndarray, "gaps"], parts: int, error: float) -> float | None:
    """A step that fits all gaps within `error`, if the shortest spans `parts` steps; else None.

    It works upwards from the short gaps, which fix the step well enough to count those in longer
    ones. `gaps` are sorted.
    """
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


def _totals(grouping: Grouping, gaps: Float[np.ndarray, "gaps"]) -> Float[np.ndarray, "rows"]:
    """For each place in the order of the groups, the sum of the gaps since its group began."""
    sums = np.concatenate([[0], np.cumsum(np.nan_to_num(gaps))])
    return sums - np.repeat(sums[grouping.starts], grouping.sizes)


def _step_of_visits(grouping: Grouping, rough: float, error: float, team: Team) -> float | None:
    """The step, refined from the time since each group's first visit; None if none fits.

    Rounding errors do not accumulate from visit to visit, whereas true differences in the gaps do.
    So this also tests that the differences are only rounding.
    """
    assert grouping.time is not None
    time = grouping.time[grouping.rows(np.arange(grouping.time.size))]
    counts = _totals(grouping, np.rint(grouping.gaps() / rough))
    spans = (time - np.repeat(time[grouping.starts], grouping.sizes))[counts > 0]
    counts = counts[counts > 0]
    lowest = team.gather(np.max((spans - error) / counts, initial=0)).max()
    highest = team.gather(np.min((spans + error) / counts, initial=np.inf)).min()
    if lowest > highest:
        return None
    # Least squares through the origin, kept within the range that every visit allows.
    products, squares = team.total([spans @ counts, counts @ counts])
    step = float(np.clip(products / squares, lowest, highest))
    # A simple fraction such as 1/12 is more likely the true step, if it fits about as well.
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
        alike, differ = np.diff(np.rint(gaps / rough)) == 0, np.diff(gaps) > 1e-7 * rough
        if not np.any(alike & differ):
            return None
        if parts > _FEW_PARTS and (2 * error / rough) ** differ.sum() > _BY_CHANCE:
            return None
        if (step := _step_of_visits(grouping, rough, error, team)) is not None:
            return Steps(step, float(error))
    return None


def unrounded(grouping: Grouping, steps: Steps) -> Grouping:
    """The grouping with each gap that is within rounding of whole steps set to exactly those.

    Times keep their unit, and are measured from each group's first visit.
    """
    if grouping.time is None:
        return grouping
    gaps = grouping.gaps()
    counts = np.rint(gaps / steps.step)
    near = (counts > 0) & (np.abs(gaps - counts * steps.step) <= steps.error)
    time = np.empty_like(grouping.time)
    whole, rest = _totals(grouping, counts * near), _totals(grouping, gaps * ~near)
    time[grouping.rows(np.arange(time.size))] = steps.step * whole + rest
    return grouping._replace(time=time)
