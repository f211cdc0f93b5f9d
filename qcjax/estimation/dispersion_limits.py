"""Coefficients of a dispersion formula whose estimates are infinite.

Where counts vary no more than a Poisson's, the negative binomial's likelihood rises all the way to
r = infinity. On the log scale a search can only approach that limit, and it stops at some large
number whose sandwich standard error looks respectable. So the limit is found here, and reported.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize

from qcjax.design.sample import Sample
from qcjax.design.terms.second_terms import Second, with_places
from qcjax.estimation.linear_terms import first_coordinates, second_names
from qcjax.families.dispersion import HIGHEST_START, Dispersed
from qcjax.likelihood.model import Model
from qcjax.runtime.devices import ALONE, Team
from qcjax.solvers.newton import Point
from qcjax.solvers.search import Optimum

# Past the first of these variances of a row's log spread, the data hardly limit it. Past the
# second, the likelihood is flat to within rounding.
_VAGUE, _FLAT = 25, 1e6
# An r this many times the mean count is taken as infinite, where no Hessian is at hand to tell.
_POISSON_RATIO = 1e5


class _Regression(NamedTuple):
    """One response's dispersion formula, in the rows that have that response."""

    response: str
    family: Dispersed
    second: Second
    #: Where a point holds the coefficients.
    places: Int[np.ndarray, "terms"]
    covariates: Float[np.ndarray, "terms rows"]
    mean: float


class Limits(NamedTuple):
    """What a fit must report about dispersions that run to a limit."""

    #: By name, the coefficients with no finite estimate: infinite, or NaN if the sign is open too.
    values: dict[str, float]
    #: Orthonormal directions along which the likelihood has reached its limit.
    directions: Float[np.ndarray, "coordinates directions"]
    messages: list[str]


def _regressions(model: Model, sample: Sample) -> Iterator[_Regression]:
    members, starts = model.family.per_response(), first_coordinates(model.family)
    for name, member, start, y in zip(
        sample.recipe.responses, members, starts, sample.y, strict=False
    ):
        if (family := member.dispersion_predictor()) is None:
            continue
        seen = ~np.isnan(y)
        for second, own in with_places(sample.recipe.seconds[name]):
            if second.prefix == family.prefix:
                places = model.family_index + start + np.arange(own.start, own.stop)
                covariates = sample.seconds[name][own][:, seen]
                mean = np.abs(y[seen]).sum() / max(seen.sum(), 1)
                yield _Regression(name, family, second, places, covariates, mean)


def _unbounded(
    regression: _Regression, sides: Float[np.ndarray, "rows"], sample: Sample, team: Team
) -> tuple[dict[str, float], Float[np.ndarray, "terms directions"]]:
    """The coefficients that the rows with a finite spread leave open, and the directions open.

    `sides` is 1 or -1 in the rows whose log spread runs to that infinity, and otherwise 0.
    """
    x = regression.covariates
    values, vectors = np.linalg.eigh(team.total(x[:, sides == 0] @ x[:, sides == 0].T))
    free = vectors[:, values < 1e-10 * max(values[-1], 1)]
    rows = np.unique((free.T @ (x * sides)[:, sides != 0]).round(12), axis=1) if free.size else free

    def grows(row: Float[np.ndarray, "directions"]) -> bool:
        # It must grow without bound if it is a positive combination of predictors that all do.
        return bool(team.total(int(rows.size and optimize.nnls(rows, row)[1] < 1e-6)))

    found = {}
    names = second_names(sample.recipe, regression.response, regression.second)
    for name, row in zip(names, regression.second.transform, strict=True):
        if (size := np.linalg.norm(row @ free)) > 1e-6 * np.linalg.norm(row):
            unit = row @ free / size
            found[name] = np.inf if grows(unit) else -np.inf if grows(-unit) else np.nan
    return found, free


def _message(regression: _Regression, above: int, below: int, rows: int) -> str:
    spread = regression.family.spread.name
    ends = [f"{end} in {n}" for end, n in (("infinite", above), ("0", below)) if n]
    why = ""
    if above and regression.family.name == "negative_binomial":
        why = " An infinite r means that the counts need no more variance than a Poisson's."
    return (
        f"For {regression.response!r}, {spread} is {' and '.join(ends)} of {rows} rows, so some "
        f"dispersion: coefficients have no finite estimate and no standard error.{why} The other "
        "estimates and the loglikelihood are those of that limit. Test the terms with lr_test, or "
        "give `dispersion` fewer."
    )


def find_limits(optimum: Optimum, sample: Sample, team: Team) -> Limits:
    """The limits to which a search was still heading when it converged."""
    model, x, evaluation = optimum.model, optimum.x, optimum.evaluation
    values, directions, messages = {}, [np.zeros((x.size, 0))], []
    for regression in _regressions(model, sample) if optimum.converged else ():
        places, covariates = regression.places, regression.covariates
        curvatures, axes = np.linalg.eigh(-evaluation.hessian[np.ix_(places, places)])
        along = axes.T @ covariates
        solved = along / np.maximum(np.abs(curvatures), 1e-10)[:, None]
        variance, step = np.sum(along * solved, axis=0), evaluation.gradient[places] @ axes @ solved
        # At a maximum Newton's step vanishes. Towards a limit that is neared exponentially, it
        # stays at about 1 however little is left to gain.
        sides = np.where((variance > _VAGUE) & (np.abs(step) > 0.5), np.sign(step), 0)
        sides = np.where(variance > _FLAT, np.sign(x[places] @ covariates), sides)
        above, below, vague, rows = team.total(
            [np.sum(sides > 0), np.sum(sides < 0), np.sum(variance > _VAGUE), sides.size]
        )
        found, free = _unbounded(regression, sides, sample, team)
        if found:
            values |= found
            directions.append(np.eye(x.size)[:, places] @ free)
            messages.append(_message(regression, int(above), int(below), int(rows)))
        elif vague:
            messages.append(
                f"For {regression.response!r}, the data hardly limit "
                f"{regression.family.spread.name} in {vague:.0f} of {rows:.0f} rows, so the "
                "standard errors of the dispersion: coefficients mean little. Test the terms with "
                "lr_test, or give `dispersion` fewer."
            )
    return Limits(values, np.hstack(directions), messages)


def open_ended(model: Model, sample: Sample) -> list[str]:
    """The coefficients in which the likelihood levels off, as it does in a negative binomial's."""
    return [
        name
        for own in _regressions(model, sample)
        if own.family.may_be_infinite
        for name in second_names(sample.recipe, own.response, own.second)
    ]


def limits_of_refit(model: Model, x: Point, sample: Sample) -> dict[str, float]:
    """`Limits.values` for a bootstrap's refit, judged from its point alone."""
    found = {}
    for regression in _regressions(model, sample):
        log_spread = x[regression.places] @ regression.covariates
        sides = 1.0 * (log_spread > np.log(_POISSON_RATIO * regression.mean))
        if regression.family.may_be_infinite and sides.any():
            found |= _unbounded(regression, sides, sample, ALONE)[0]
    return found


def away_from_limits(model: Model, x: Point, sample: Sample) -> Point:
    """`x` with a moderate r wherever that is all but infinite, so that a search can move it."""
    x = x.copy()
    for regression in _regressions(model, sample):
        if not regression.family.may_be_infinite:
            continue
        covariates, places = regression.covariates, regression.places
        log_spread = x[places] @ covariates
        highest = np.log(HIGHEST_START * regression.mean)
        if np.any(log_spread > highest + 4):
            x[places] = np.linalg.lstsq(covariates.T, np.minimum(log_spread, highest))[0]
    return x
