"""Finds the step on which times fall, such as every hour, every 14 days or every month.

A negative autocorrelation rho ** gap is defined only for whole gaps, so time must then be counted
in such steps. Calendar steps need care, since months and days are not all of one length.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from qcjax.design.grouping import Grouping
from qcjax.errors import InputError
from qcjax.tables.frames import row_name

# A gap may differ from whole steps by this share of a step, which is enough for February and for
# daylight saving time.
_SLACK = 0.125
# The shortest gap may span at most this many steps.
_FINEST = 12
# The mean length of a month, in days.
_MONTH = 365.25 / 12
#: Just over an hour, in days: the most by which daylight saving time changes a gap.
CLOCK_CHANGE = 1.001 / 24


def _on_steps(
    gaps: Float[np.ndarray, "gaps"], step: float, slack: float = _SLACK
) -> Bool[np.ndarray, "gaps"]:
    """Whether each gap is within `slack` steps of a positive whole number of steps."""
    return np.abs(gaps / step - np.maximum(np.rint(gaps / step), 1)) <= slack


def common_step(gaps: Float[np.ndarray, "gaps"]) -> float | None:
    """A step of which every gap is nearly a whole multiple, or None if there is none.

    The candidates are the typical short gap, and then exact fractions of the shortest.
    """
    shortest = gaps.min()
    short = gaps[gaps < 1.25 * shortest]
    typical = np.median(short)
    months = _MONTH * np.rint(typical / _MONTH)
    calendar = np.ptp(short) > 0.9 and abs(typical - months) < 0.03 * months
    guesses = [(months if calendar else typical, _SLACK), (short.mean(), _SLACK)]
    guesses += [(shortest / parts, 1e-6) for parts in range(2, _FINEST + 1)]
    for step, slack in guesses:
        if all(_on_steps(part, step, slack).all() for part in (gaps[:100], gaps)):
            # If the step is an odd number of units, rho per unit has the same sign as rho per step.
            # The user's own unit can then be kept.
            whole = np.rint(step) * np.rint(gaps / step)
            in_units = np.rint(step) % 2 == 1 and np.all(np.abs(gaps - whole) <= _SLACK)
            return 1.0 if in_units else float(step)
    return None


def calendar_step(gaps: Float[np.ndarray, "gaps"]) -> float | None:
    """The step of times that are regular but for months' lengths or daylight saving; else None."""
    # Ages in years or months that were computed from dates can be turned back into whole days.
    if np.any(gaps != np.rint(gaps)):
        for days in (365.25, 365, _MONTH):
            if np.all(np.abs(gaps * days - np.rint(gaps * days)) < 0.01):
                step = _step_in_days(np.rint(gaps * days))
                return _step_in_days(gaps) if step is None else step / days
    return _step_in_days(gaps)


def _step_in_days(gaps: Float[np.ndarray, "gaps"]) -> float | None:
    """`calendar_step` for gaps in days. Gaps that are exactly regular need none, and give None."""
    if not gaps.size or gaps.min() < 0.9 or (step := common_step(gaps)) is None:
        return None
    miss, months = np.abs(gaps - step * np.rint(gaps / step)).max(), step / _MONTH
    monthly = abs(months - round(months)) < 1e-9 and miss < 3
    return step if miss > 1e-6 and (monthly or miss < CLOCK_CHANGE) else None


def in_steps(grouping: Grouping, step: float, name: object, rows: pd.Index) -> Grouping:
    """The same groups, with time counted in whole steps from each group's first visit.

    `name` is the time's column and `rows` are the rows' positions in the user's table, for errors.
    """
    gaps = grouping.gaps()
    order = grouping.rows(np.arange(len(rows)))
    if (off := ~(np.isnan(gaps) | _on_steps(gaps, step))).any():
        first = int(np.argmax(off))
        raise InputError(
            f"The fit's rho holds for whole steps of {step:.6g} in {name!r}, but "
            f"{row_name(rows[order[first]])} and {row_name(rows[order[first + 1]])} are "
            f"{gaps[first]:.6g} apart. Give times on those steps."
        )
    time = np.zeros(len(rows))
    time[order[1:]] = np.cumsum(np.nan_to_num(np.rint(gaps / step)))
    time[order] -= np.repeat(time[order[grouping.starts]], grouping.sizes)
    return grouping._replace(time=time)
