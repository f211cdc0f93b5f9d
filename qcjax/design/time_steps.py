"""Times that fall on equal steps, such as every hour, every 14 days or every month."""

import numpy as np
import pandas as pd

from qcjax.design.grouping import Grouping
from qcjax.errors import InputError
from qcjax.tables.frames import row_name

# A gap may miss by this share of a step: enough for February, and for a change of the clocks.
_SLACK = 0.125
_FINEST = 12
_MONTH = 365.25 / 12
CLOCK_CHANGE = 1.001 / 24


def _on_steps(gaps: np.ndarray, step: float, slack: float = _SLACK) -> np.ndarray:
    return np.abs(gaps / step - np.maximum(np.rint(gaps / step), 1)) <= slack


def common_step(gaps: np.ndarray) -> float | None:
    """The step of which each gap is about a whole number, if there is one."""
    shortest = gaps.min()
    short = gaps[gaps < 1.25 * shortest]
    typical = np.median(short)
    months = _MONTH * np.rint(typical / _MONTH)
    calendar = np.ptp(short) > 0.9 and abs(typical - months) < 0.03 * months
    guesses = [(months if calendar else typical, _SLACK), (short.mean(), _SLACK)]
    guesses += [(shortest / parts, 1e-6) for parts in range(2, _FINEST + 1)]
    for step, slack in guesses:
        if all(_on_steps(part, step, slack).all() for part in (gaps[:100], gaps)):
            # An odd number of days leaves rho per day its sign, so days can stay the unit.
            whole = np.rint(step) * np.rint(gaps / step)
            in_units = np.rint(step) % 2 == 1 and np.all(np.abs(gaps - whole) <= _SLACK)
            return 1.0 if in_units else float(step)
    return None


def calendar_step(gaps: np.ndarray) -> float | None:
    """The step of times that miss it only by the months' lengths or a change of the clocks."""
    # Ages in years or months that were computed from dates are whole numbers of days.
    if np.any(gaps != np.rint(gaps)):
        for days in (365.25, 365, _MONTH):
            if np.all(np.abs(gaps * days - np.rint(gaps * days)) < 0.01):
                step = _step_in_days(np.rint(gaps * days))
                return _step_in_days(gaps) if step is None else step / days
    return _step_in_days(gaps)


def _step_in_days(gaps: np.ndarray) -> float | None:
    if not gaps.size or gaps.min() < 0.9 or (step := common_step(gaps)) is None:
        return None
    miss, months = np.abs(gaps - step * np.rint(gaps / step)).max(), step / _MONTH
    monthly = abs(months - round(months)) < 1e-9 and miss < 3
    return step if miss > 1e-6 and (monthly or miss < CLOCK_CHANGE) else None


def in_steps(grouping: Grouping, step: float, name: object, rows: pd.Index) -> Grouping:
    """The same groups, with time counted in steps. `rows` are their places in the user's table."""
    gaps, order = grouping.gaps(), grouping.rows(np.arange(len(rows)))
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
