"""Confidence intervals from the profile likelihood.

A parameter's profile is the highest loglikelihood at each of its values. The interval holds the
values whose profile is within half a chi-square quantile of the maximum.

`profile_paths.py` gives each parameter a path of slices, on each of which it has one value. A limit
is bracketed by doubling steps along the path, and then found by Brent's method.
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize, special

from qcjax.design.sample import Sample
from qcjax.distribution.quadrature import MOST_NODES
from qcjax.errors import ConvergenceWarning, InputError, unknown
from qcjax.estimation.dispersion_limits import away_from_limits, open_ended
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.standard_errors import coordinate_labels, user_values
from qcjax.inference.profile_paths import (
    Path,
    Slice,
    coordinate_path,
    copula_path,
    effects_path,
    linear_path,
    scale_path,
)
from qcjax.likelihood.derivatives import Evaluation
from qcjax.solvers.newton import newton
from qcjax.solvers.nodes import ACCURACY
from qcjax.solvers.objective import Objective

#: A Gaussian copula's profiles take this multiple of the points for second derivatives, which is as
#: many as its search ended with.
POINTS_MULTIPLE = 16
# Those points leave an error of about 0.01 standard errors, so searches on them stop within this.
_ON_POINTS = 3e-3


class _SliceMaximum(NamedTuple):
    """The best point of a slice."""

    value: float
    converged: bool
    x: Float[np.ndarray, "coordinates"]


def _best_on(objective: Objective, fitted: FittedModel, part: Slice) -> _SliceMaximum:
    """Maximize over a slice, starting from each maximum that the fit found."""
    matrix, model = part.matrix, fitted.model

    def restricted(z: np.ndarray) -> Evaluation:
        value, _, gradient, hessian, meat = objective(matrix @ z)
        more = (0, 0, 0) if part.penalty is None else part.penalty(z)
        hessian, meat = (matrix.T @ square @ matrix for square in (hessian, meat))
        return Evaluation(
            value + more[0], value, gradient @ matrix + more[1], hessian + more[2], meat
        )

    found, threshold = [], _ON_POINTS**2 if fitted.is_on_points else 1e-9
    for x in (fitted.x, *fitted.rivals):
        z = np.linalg.lstsq(matrix, x)[0]
        if not matrix.any(axis=0).all():
            # This slice is a scale's ray. Only the ratio of Gamma to c matters, so the start need
            # only be clear of the origin.
            z[model.c_index] = max(z[model.c_index], 0.05)
        z = np.clip(z, *part.bounds)
        found.append(newton(restricted, z, part.bounds, threshold, slack=model.slack))
    z, best, converged = max(found, key=lambda solution: solution.evaluation.value)
    return _SliceMaximum(float(best.loglik), converged or not np.isfinite(best.value), matrix @ z)


def _along_path(
    fitted: FittedModel, path: Path, visited: dict[float, _SliceMaximum], t: float
) -> FittedModel:
    """The fit moved to a start for the slice at t, on the line through the two nearest maxima.

    Where the likelihood levels off, a search from afar could stop on the plateau.
    """
    known = {path.estimate: fitted.x} | {at: one.x for at, one in visited.items() if one.converged}
    if path.reported is None or len(known) < 2:
        return fitted
    a, b = sorted(known, key=lambda at: abs(at - t))[:2]
    start = known[a] + (t - a) / (b - a) * (known[b] - known[a])
    return dataclasses.replace(fitted, x=start)


def _limit(
    objective: Objective,
    fitted: FittedModel,
    path: Path,
    side: int,
    floor: float,
    visited: dict[float, _SliceMaximum],
) -> float:
    """One end of an interval: where the profile falls to `floor`, on the `side` -1 or 1.

    It is the end of the parameter's range if the profile never falls that far, and NaN if the
    search fails there. The slices tried on the way are added to `visited`.
    """

    def excess(t: float) -> float:
        visited[t] = _best_on(objective, _along_path(fitted, path, visited, t), path.slice(t))
        return max(visited[t].value - floor, -1e3)

    def value(t: float) -> float:
        if path.reached is None:
            return path.value(t)
        return path.reached((visited.get(t) or _best_on(objective, fitted, path.slice(t))).x)

    if path.reported == side * np.inf == path.value(side * np.inf):
        return path.value(side * np.inf)
    may_level_off = path.reported is not None and math.isfinite(path.reported)
    inner = path.estimate
    for doubling in range(1, 16):
        outer = float(np.clip(path.estimate + side * path.step * 2**doubling, *path.ends))
        if outer != inner and excess(outer) < 0:
            tolerance = (_ON_POINTS if fitted.is_on_points else 1e-7) * path.step
            limit: Any = optimize.brentq(excess, inner, outer, xtol=tolerance)
            return value(limit) if visited[limit].converged else np.nan
        if outer in path.ends:
            return value(outer)
        comparable = may_level_off and inner in visited
        if comparable and abs(visited[outer].value - visited[inner].value) < 1e-4:
            break
        inner = outer
    return path.value(side * np.inf)


def _warn_if_better(
    objective: Objective, fitted: FittedModel, name: str, x: Float[np.ndarray, "coordinates"]
) -> None:
    """Say so if the point `x`, from the profile of `name`, fits better than the fit itself."""
    if not objective(x).value - objective(fitted.x).value > ACCURACY:
        return
    # The fit's number of nodes was chosen for its own estimates, and could overstate the
    # loglikelihood elsewhere. So the gain is confirmed with the most nodes allowed.
    finest = fitted if fitted.recipe.has_many_effects else fitted.with_nodes(MOST_NODES[1])
    fine = objective.with_model(finest.model)
    if (gain := fine(x).value - fine(fitted.x).value) > ACCURACY:
        values = user_values(fitted.model, x, fitted.layout)
        shown = ", ".join(
            f"{a} = {b:.4g}" for a, b in zip(fitted.layout.names, values, strict=False)
        )
        exact = fitted.model.covariance.has_exact_margins
        remedy = "a simpler correlation" if exact else "a ridge or a simpler covariance"
        warnings.warn(
            f"The profile of {name!r} met a point whose loglikelihood is {gain:.3g} above the "
            f"fit's, with {shown}. So the fit is at a local maximum, and neither its estimates nor "
            f"this interval can be trusted. Fit again, or try {remedy}.",
            ConvergenceWarning,
            stacklevel=4,
        )


def profile_intervals(
    objective: Objective,
    fitted: FittedModel,
    sample: Sample,
    params: pd.Series,
    wanted: Sequence[str] | None,
    alpha: float,
) -> pd.DataFrame:
    """The intervals of the `wanted` parameters among `params`, or of all that can be profiled."""
    model, layout = fitted.model, fitted.layout
    names, levelling = list(params.index), open_ended(model, sample)
    if not np.array_equal(moderate := away_from_limits(model, fitted.x, sample), fitted.x):
        fitted = dataclasses.replace(fitted, rivals=np.vstack([fitted.rivals, moderate]))
    labels, p = coordinate_labels(model), len(layout.names)
    estimates = dict(zip(names, user_values(model, fitted.x, layout), strict=True))
    pairs = {} if model.random is None else model.random.pairs()
    pairs = {f"random.{name}": pair for name, pair in pairs.items()}
    of_copula = [*model.covariance.estimates(1.0)] if model.covariance.has_exact_margins else []
    labels += [*pairs, *of_copula, *layout.names]
    floor = objective(fitted.x).value - special.chdtri(1, alpha) / 2
    rows = {}
    for name in (
        [wanted] if isinstance(wanted, str) else wanted or [n for n in names if n in labels]
    ):
        if name not in names:
            raise unknown("parameter", name, names)
        if name not in labels:
            raise InputError(
                f"{name!r} has no profile, since it mixes several coordinates. Use fit.bootstrap()."
            )
        index = labels.index(name)
        if name in layout.names and np.isnan(estimates[name]):
            rows[name] = [np.nan, np.nan]
            continue
        if name in levelling and np.isnan(params[name]):
            rows[name] = [-np.inf, np.inf]
            continue
        if name in pairs:
            if np.isnan(estimates[name]):
                rows[name] = [-1.0, 1.0]
                continue
            path = effects_path(objective, fitted, pairs[name])
        elif name in of_copula:
            path = copula_path(objective, fitted, of_copula.index(name))
        elif name in layout.names:
            path = linear_path(fitted, layout.matrix[names.index(name)])
            path = path._replace(reported=params[name]) if name in levelling else path
        elif index in model.indices("scale"):
            path = scale_path(fitted, index)
        else:
            path = coordinate_path(fitted, index, names.index(name) - p)
        visited: dict[float, _SliceMaximum] = {}
        ends = [_limit(objective, fitted, path, side, floor, visited) for side in (-1, 1)]
        if visited:
            best = max(visited.values(), key=lambda visit: visit.value)
            _warn_if_better(objective, fitted, name, best.x)
        # Some parameters fall as their coordinate rises.
        rising = path.value(max(path.estimate - path.step, path.ends[0])) < path.value(
            min(path.estimate + path.step, path.ends[1])
        )
        rows[name] = ends if rising else ends[::-1]
        if np.isnan(ends).any():
            warnings.warn(
                f"The profile of {name!r} did not converge, so a limit is NaN.",
                ConvergenceWarning,
                stacklevel=3,
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])
