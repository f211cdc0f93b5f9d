"""Further starts for a model with many effects, at which one factor's effects are large.

Large effects leave the coefficients to comparisons within a factor's levels, while small ones let
comparisons between levels count too. If the two disagree, each can give a maximum. A search from
the GLM tends to reach the second kind, so the first is tried whenever the disagreement is both
clear and large.
"""

from collections.abc import Iterator

import numpy as np

from qcjax.covariance.many_effects import ManyEffects
from qcjax.likelihood.model import Bounds
from qcjax.matrices import restricted
from qcjax.solvers.cluster_objective import ClusterObjective
from qcjax.solvers.newton import Point
from qcjax.solvers.start import effect_entries

# Effects of this many times their starting size are as good as fixed.
_LARGE = 100
# The disagreement is clear if Hausman's (1978) statistic passes this. It is large if the effects
# would have to take up more than this share of their present variance.
_CLEAR, _LARGE_SHARE = 10, 0.25


def within_starts(
    objective: ClusterObjective, x: Point, first: Point, bounds: Bounds
) -> Iterator[Point]:
    """The starts, given a maximum `x` that was just evaluated, and the `first` start."""
    model, p = objective.model, objective.model.n_coefficients
    effects, free = model.effects_at(x), (bounds.lower < bounds.upper)[:p]
    assert isinstance(effects, ManyEffects)
    places, (rows, columns) = np.flatnonzero(effect_entries(model)), effects.places()
    sds = np.linalg.norm(effects.factor, axis=1)
    for own in effects.of_factors():
        entries = np.isin(rows, own)
        on_diagonal, trial = (rows == columns)[entries], x.copy()
        trial[places[entries]] = (
            _LARGE * on_diagonal * np.maximum(first[places], sds[rows])[entries]
        )
        gradient, *hessian = objective.in_coefficients(trial)
        if not np.isfinite(hessian).all():
            continue
        step = np.linalg.lstsq(restricted(-np.array(hessian), free), gradient * free)[0]
        # On the orthonormal basis, a step's length is the root mean square of its change in eta.
        shifts = np.linalg.norm(step.reshape(len(model.family.per_response()), -1), axis=1)
        responses = np.array(effects.responses)
        variances = np.bincount(responses[own], sds[own] ** 2, shifts.size)
        if step @ gradient > _CLEAR and np.any(shifts**2 > _LARGE_SHARE * variances):
            trial[:p] += step
            trial[places[entries]] = on_diagonal * np.hypot(sds, shifts[responses])[rows[entries]]
            yield trial
