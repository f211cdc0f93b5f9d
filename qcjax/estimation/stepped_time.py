"""Counting time in steps, where its own unit would mislead.

AR(1) needs that for a negative rho. Over 14 days, rho per day is raised to an even power; over an
hour, to a fractional one. So where times fall on equal steps, a second fit counts steps. It
stands only if it is better.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from qcjax.design.sample import LongSample
from qcjax.design.time_steps import CLOCK_CHANGE, calendar_step, common_step, in_steps
from qcjax.errors import FitWarning
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.runtime.devices import Team

Result = tuple[FitStatistics, FittedModel, LongSample]
# In standard errors of the likeness of neighbours.
_ALIKE, _UNLIKE = 3.0, -4.0


def _likeness(fitted: FittedModel, sample: LongSample, among: np.ndarray, team: Team) -> float:
    """The sum of products of neighbours' residuals, in its standard errors."""
    part = next(sample.parts(fitted.parameters.family))
    with np.errstate(all="ignore"):
        r = part.residuals(fitted.parameters.beta)
        r -= team.mean(r.mean())
        earlier, later = sample.grouping.neighbours()
        products = (r[earlier] * r[later])[among]
        total, noise = team.total([products.sum(), products @ products])
        return float(total / np.sqrt(noise))


def _alternates(fitted: FittedModel) -> bool:
    rho = fitted.parameters.covariance.report()["rho"]
    return bool(rho < 0 and fitted.model.strength(fitted.x) > 0)


def _warned(result: Result, message: str) -> Result:
    record, fitted, sample = result
    concerns = [*record.concerns, Concern(FitWarning, message)]
    return dataclasses.replace(record, concerns=concerns), fitted, sample


def _counting_steps(sample: LongSample, step: float) -> LongSample:
    recipe = dataclasses.replace(sample.recipe, time_step=step)
    grouping = in_steps(sample.grouping, step, recipe.roles.time, sample.rows)
    timed = bool(np.any(grouping.gaps() > 1))
    return dataclasses.replace(sample, recipe=recipe, grouping=grouping, timed=timed)


def on_the_calendar(sample: LongSample, team: Team) -> LongSample:
    """For the Markov form, which would take a short February for evidence of decay."""
    gaps = sample.grouping.gaps()
    if (step := calendar_step(team.join(gaps[~np.isnan(gaps)]))) is None:
        return sample
    note = f"{sample.recipe.roles.time} is counted in whole steps of {step:.4g}."
    recipe = dataclasses.replace(sample.recipe, notes=[*sample.recipe.notes, note])
    stepped = _counting_steps(dataclasses.replace(sample, recipe=recipe), step)
    return dataclasses.replace(stepped, timed=True)


def allow_negative_rho(first: Result, fit: Callable[[LongSample], Result], team: Team) -> Result:
    """`first` is the fit in the user's unit of time."""
    record, fitted, sample = first
    if not sample.timed and team.size == 1:
        return first
    name, own = sample.recipe.roles.time, sample.grouping.gaps()
    own = own[~np.isnan(own)]
    gaps = team.join(own)
    step = common_step(gaps)
    if step == 1 and np.all(gaps == np.rint(gaps)):
        step = None
    if step and _likeness(fitted, sample, np.rint(own / step) % 2 == 1, team) < _ALIKE:
        second = fit(_counting_steps(sample, step))
        if _alternates(second[1]) and second[0].objective > record.objective + 1e-6:
            miss = np.abs(gaps - step * np.rint(gaps / step)).max()
            if step == 1 and miss < CLOCK_CHANGE:
                return second
            rounded = " Gaps were rounded to whole steps." if miss > 1e-6 * step else ""
            return _warned(
                second,
                f"cov.rho is negative, so it is given per step of {step:.6g} in {name!r} (dates "
                f"count in days).{rounded} To avoid this warning, number the steps and give that "
                "as the time.",
            )
    # Over these gaps the fit says that neighbours are alike.
    alike = (own <= np.median(gaps)) & ~(_alternates(fitted) & (own % 2 == 1))
    if _likeness(fitted, sample, alike, team) < _UNLIKE:
        return _warned(
            first,
            f"Neighbouring responses are negatively correlated, but the gaps in {name!r} are too "
            "uneven for a negative rho, so the fit misses that. Leave out the time to use the "
            "order of the rows, or number the visits and give that as the time.",
        )
    return first
