"""Counting time in steps, where its own unit would mislead.

AR(1) needs that for a negative rho. Between visits 14 days apart, rho per day is raised to an even
power, which loses its sign; between visits an hour apart, to a fractional one, which a negative
number does not have. So where the times fall on equal steps, a second fit counts those steps. It
replaces the first only if its rho is negative and it fits better.

The Markov form needs it for calendar steps, such as months, whose lengths in days differ.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from qcjax.design.sample import LongSample
from qcjax.design.time_steps import CLOCK_CHANGE, calendar_step, common_step, in_steps
from qcjax.errors import FitWarning
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.runtime.devices import Team

#: The fields of a `FitContents`, for a long table.
Result = tuple[FitStatistics, FittedModel, LongSample]
# The z-scores past which neighbours count as clearly correlated, positively or negatively.
_CLEARLY_POSITIVE, _CLEARLY_NEGATIVE = 3.0, -4.0


def _neighbour_z(
    fitted: FittedModel, sample: LongSample, among: Bool[np.ndarray, "pairs"], team: Team
) -> float:
    """A z-score for the correlation of consecutive Pearson residuals, `among` some of the pairs."""
    part = next(sample.parts(fitted.parameters.family))
    with np.errstate(all="ignore"):
        r = part.residuals(fitted.parameters.beta)
        r -= team.mean(r.mean())
        earlier, later = sample.grouping.neighbours()
        products = (r[earlier] * r[later])[among]
        total, variance = team.total([products.sum(), products @ products])
        return float(total / np.sqrt(variance))


def _has_negative_rho(fitted: FittedModel) -> bool:
    rho = fitted.parameters.covariance.report()["rho"]
    return bool(rho < 0 and not fitted.model.gamma_vanishes(fitted.x))


def _with_warning(result: Result, message: str) -> Result:
    record, fitted, sample = result
    concerns = [*record.concerns, Concern(FitWarning, message)]
    return dataclasses.replace(record, concerns=concerns), fitted, sample


def _counting_steps(sample: LongSample, step: float) -> LongSample:
    """The sample with its times counted in whole steps of this length."""
    recipe = dataclasses.replace(sample.recipe, time_step=step)
    grouping = in_steps(sample.grouping, step, recipe.roles.time, sample.rows)
    timed = bool(np.any(grouping.gaps() > 1))
    return dataclasses.replace(sample, recipe=recipe, grouping=grouping, timed=timed)


def on_the_calendar(sample: LongSample, team: Team) -> LongSample:
    """The sample with time counted in calendar steps, such as months, if its times fall on those.

    The Markov form would otherwise learn a decay from the difference between February and March.
    """
    gaps = sample.grouping.gaps()
    if (step := calendar_step(team.join(gaps[~np.isnan(gaps)]))) is None:
        return sample
    note = f"{sample.recipe.roles.time} is counted in whole steps of {step:.4g}."
    recipe = dataclasses.replace(sample.recipe, notes=[*sample.recipe.notes, note])
    stepped = _counting_steps(dataclasses.replace(sample, recipe=recipe), step)
    return dataclasses.replace(stepped, timed=True)


def allow_negative_rho(first: Result, fit: Callable[[LongSample], Result], team: Team) -> Result:
    """The fit `first`, in the user's unit of time; or a fit in steps, if a negative rho is better.

    If the residuals alternate in sign and neither fit can show it, `first` gains a warning.
    """
    record, fitted, sample = first
    if not sample.timed and team.size == 1:
        return first
    name = sample.recipe.roles.time
    # `own` holds this process's gaps between neighbours, and `gaps` those of all processes.
    own = sample.grouping.gaps()
    own = own[~np.isnan(own)]
    gaps = team.join(own)
    step = common_step(gaps)
    if step == 1 and np.all(gaps == np.rint(gaps)):
        # The user's unit already is the step. But a Gaussian copula's rho is negative only over
        # short gaps, so it counts longer steps, such as weeks, even if they are odd.
        whole = float(np.gcd.reduce(gaps.astype(np.int64)))
        step = whole if whole > 1 and fitted.source.has_exact_margins else None
    # A negative rho would show as a negative correlation over odd numbers of steps.
    if (
        step
        and _neighbour_z(fitted, sample, np.rint(own / step) % 2 == 1, team) < _CLEARLY_POSITIVE
    ):
        second = fit(_counting_steps(sample, step))
        second_record, second_fitted, _ = second
        if _has_negative_rho(second_fitted) and second_record.objective > record.objective + 1e-6:
            miss = np.abs(gaps - step * np.rint(gaps / step)).max()
            # Days that are whole but for a change of the clocks are still the user's unit.
            if step == 1 and miss < CLOCK_CHANGE:
                return second
            rounded = " Gaps were rounded to whole steps." if miss > 1e-6 * step else ""
            return _with_warning(
                second,
                f"{fitted.source.prefix}.rho is negative, so it is given per step of {step:.6g} in "
                f"{name!r} (dates count in days).{rounded} To avoid this warning, number the steps "
                "and give that as the time.",
            )
    # The shorter gaps over which the fit implies no negative correlation.
    positive = (own <= np.median(gaps)) & ~(_has_negative_rho(fitted) & (own % 2 == 1))
    if _neighbour_z(fitted, sample, positive, team) < _CLEARLY_NEGATIVE:
        return _with_warning(
            first,
            f"Neighbouring responses are negatively correlated, but the gaps in {name!r} are too "
            "uneven for a negative rho, so the fit misses that. Leave out the time to use the "
            "order of the rows, or number the visits and give that as the time.",
        )
    return first
