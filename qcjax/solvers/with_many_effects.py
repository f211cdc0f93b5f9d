"""The search for a model with nested, crossed or multivariate random effects.

A linear model's likelihood is exact, and Newton's method is all that it needs. Any other is first
approached under a coarse rule. Each of the rule's two stages then gets more points until they no
longer move the maximum. The value can need still more, so it is found last.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qcjax.covariance.base import Extent
from qcjax.covariance.many_effects import ManyEffects
from qcjax.likelihood.clusters import points
from qcjax.likelihood.clusters.part import is_linear
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Bounds, Model
from qcjax.matrices import restricted
from qcjax.solvers.cluster_objective import ClusterObjective, FirstOrder, Sizes
from qcjax.solvers.factor_starts import within_starts
from qcjax.solvers.newton import NewtonState, Point, Solution, curvature_scale, newton
from qcjax.solvers.search import Multistart, Optimum
from qcjax.solvers.start import effect_entries, with_gamma_coordinates, without_dependence

# A finer rule is enough if it moves no estimate by more than this many standard errors, since its
# own error is about half of that at most. If it moves none by a fifth of this, the coarser will do.
_SETTLED = 0.05
# The decrement at which a search has converged. Its last step is then about 0.01 standard errors,
# and is taken without being evaluated.
_LAST_DECREMENT = 1e-4
# The error that is sought in the loglikelihood of up to so many responses. It then grows as the
# root of their number, so each cluster is integrated as accurately in a table of any size.
_ERROR, _AT_CELLS = 0.05, 25_000
# The outer points' weights have degenerated if, in some cluster, their logs have more than this
# variance, and they count for less than this share of the points.
_DEGENERATE_VARIANCE, _DEGENERATE_EFFICIENCY = 3.0, 0.2
# No rule takes more points for each row than this.
_MOST_POINTS = 50_000
# The `Model.strength` with which a Gamma starts.
_FIRST_STRENGTH = 0.2
# A rule is chosen again, up to so many times, while the maximum is this many standard errors away.
_ROUNDS, _NEAR = 5, 1.5
_MOST_STEPS = 40
# Where eta has no units, a search gives up once an SD passes the first of these. It takes new
# sites if an SD has grown by more than the second.
_LARGEST_SD, _MOST_GROWTH = 20, 0.5


def allowed_error(cells: int) -> float:
    """The error in the loglikelihood past which a fit warns."""
    return 4 * _ERROR * max(cells / _AT_CELLS, 1) ** 0.5


def linear_threshold(cells: int) -> float:
    """The decrement at which a linear model has converged. Its last step about squares that."""
    return 1e-9 * cells


def _negligible(model: Model, found: Solution, loss: float) -> Point:
    """The maximum, with each entry of the effects' factor put at 0 if it is negligible.

    It is if that lowers the loglikelihood by less than `loss`. An entry below the diagonal is left
    alone unless its column's diagonal goes to 0.
    """
    assert model.random is not None
    x, places = found.x.copy(), np.flatnonzero(effect_entries(model))
    small = (x * x * np.abs(np.diag(found.evaluation.hessian)) < 2 * loss)[places]
    rows, columns = model.random.places()
    x[places[small & small[rows == columns][columns]]] = 0
    return x


def _linear_maximum(objective: ClusterObjective, bounds: Bounds, start: Point) -> Optimum:
    model = objective.model
    search = Multistart(objective, bounds, None, linear_threshold(objective.rows), model)
    assert model.random is not None
    search.slack = 0.0
    search.search_from(start)
    for other in list(within_starts(objective, search.best.x, start, bounds)):
        search.search_from(other)
    factor = model.effects_at(_negligible(model, search.best, 1e-7)).factor
    if not (np.diag(factor).all() and search.best.converged):
        # A maximum with a singular covariance may be only a local one, so try from larger effects.
        rows, columns = model.random.places()
        other, entries = start.copy(), effect_entries(model)
        other[entries] = (rows == columns) * np.abs([start, search.best.x])[:, entries].max()
        search.search_from(other)
    return search.finish(objective)


class _Scale(NamedTuple):
    """The inverse of the information at a point, by which changes are put in standard errors."""

    covariance: Float[np.ndarray, "coordinates coordinates"]

    @staticmethod
    def at(model: Model, found: Solution, bounds: Bounds) -> "_Scale":
        free, scale = ~model.held(found.x, bounds), curvature_scale(found.evaluation)
        observed = -np.nan_to_num(found.evaluation.hessian) * np.outer(scale, scale)
        # The small ridge gives a direction with no information a large error, not a negative one.
        values, vectors = np.linalg.eigh(restricted(observed, free))
        root = (free * scale)[:, None] * vectors / np.sqrt(np.abs(values) + 1e-6)
        return _Scale(root @ root.T)

    def length(self, step: Point) -> float:
        """The most that a step moves any free coordinate, in standard errors."""
        errors = np.sqrt(np.diag(self.covariance))
        return float(np.max(np.abs(step[errors > 0]) / errors[errors > 0]))


class _Refinement:
    """The choice of a rule, by comparing each with the next finer one at one point."""

    def __init__(self, objective: ClusterObjective) -> None:
        self.objective = objective
        #: For each stage, the error in the value that its latest comparison suggests.
        self.errors = [0.0, 0.0]

    def points_per_row(self, sizes: Sizes) -> int:
        rule = self.objective.rule(sizes)
        return int(rule.inner.count * rule.outer.count)

    def _finer(self, sizes: Sizes, stage: int) -> Iterator[Sizes]:
        for size in points.choices(self.objective.dimensions[stage]):
            finer = sizes._replace(**{Sizes._fields[stage]: size})
            if size > sizes[stage] and self.points_per_row(finer) <= _MOST_POINTS:
                yield finer

    def _compare(self, stage: int, sizes: Sizes, before: FirstOrder, now: FirstOrder) -> None:
        changes = self.objective.weights * (now.weights.value - before.weights.value)
        error = abs(changes.sum())
        if points.is_sampled(self.objective.dimensions[stage]):
            # The clusters' errors are independent, and four times the draws halve each of them.
            error = max(error, np.linalg.norm(changes)) / 2
        if stage == 1 and self.objective.samples_outer_effects:
            # With few clusters a small change may be luck, so the weights' spread counts too.
            spread = 1 / now.weights.efficiency - 1 if sizes.reweighted else now.weights.variance
            error = max(error, np.sqrt(self.objective.weights**2 @ np.abs(spread) / sizes.outer))
        self.errors[stage] = float(error)

    def _is_degenerate(self, x: Point) -> bool:
        sizes = self.objective.sizes
        sizes = sizes._replace(outer=max(sizes.outer, 64), reweighted=True)
        _, variance, efficiency = self.objective.first_order(x, sizes, derived=False).weights
        return bool(
            np.any((variance > _DEGENERATE_VARIANCE) & (efficiency < _DEGENERATE_EFFICIENCY))
        )

    def for_maximum(self, x: Point, scale: _Scale) -> Point:
        """Give the objective a rule that places the maximum well enough. Returns its gradient."""
        objective, sizes = self.objective, self.objective.sizes
        if objective.samples_outer_effects:
            sizes = sizes._replace(reweighted=not self._is_degenerate(x))
        before = objective.first_order(x, sizes)
        for stage in (0, 1):
            for finer in self._finer(sizes, stage):
                now = objective.first_order(x, finer)
                self._compare(stage, finer, before, now)
                move = scale.length(scale.covariance @ (now.gradient - before.gradient))
                # A rule that is kept must also give the value, for profiles and the like.
                if move < _SETTLED / 5 and self.errors[stage] < _ERROR / 5:
                    break
                sizes, before = finer, now
                if move < _SETTLED:
                    break
        objective.use(sizes)
        return before.gradient

    def for_value(self, x: Point) -> tuple[float, float, Sizes]:
        """What finer rules add to the value at `x`; the error that remains; and their sizes."""
        objective, sizes = self.objective, self.objective.sizes
        wanted = allowed_error(objective.rows) / 4
        if sizes.reweighted and max(self.errors) <= wanted:
            return 0.0, math.hypot(*self.errors), sizes
        first = before = objective.first_order(x, sizes, derived=False)
        for stage in (0, 1) if sizes.reweighted else (0,):
            for finer in self._finer(sizes, stage):
                if self.errors[stage] <= wanted:
                    break
                now = objective.first_order(x, finer, derived=False)
                self._compare(stage, finer, before, now)
                sizes, before = finer, now
        # If the weights are lognormal, their mean log is half its variance below their log mean.
        shortfall = 0.0 if sizes.reweighted else objective.weights @ before.weights.variance / 2
        return before.value - first.value, float(shortfall + math.hypot(*self.errors)), sizes


def _is_moderate(model: Model, x: Point, before: Point) -> bool:
    """Whether the step from `before` moves each effect by at most twice its response's largest SD.

    Where the objective is not concave, Newton's method proposes longer steps. They are seldom
    good, and their sites are slow to find.
    """
    old, new = model.effects_at(before), model.effects_at(x)
    assert isinstance(old, ManyEffects)
    alike = np.equal.outer(old.responses, old.responses)
    largest = np.max(alike * np.linalg.norm(old.factor, axis=1), axis=1)
    return bool(np.all(np.linalg.norm(new.factor - old.factor, axis=1) <= 2 * largest))


def _unitless_sds(model: Model, x: Point) -> Float[np.ndarray, "effects"]:
    """The SDs of the effects on a scale such as the logit, and 0 for any on a scale with units."""
    effects, members = model.effects_at(x), model.family.per_response()
    assert isinstance(effects, ManyEffects)
    has_units = np.array([members[j].transform.has_units for j in effects.responses])
    return np.linalg.norm(effects.factor, axis=1) * ~has_units


def _has_run_off(model: Model, x: Point) -> bool:
    """Whether an SD has grown so large that the effects must predict the responses perfectly."""
    return bool(_unitless_sds(model, x).max() > _LARGEST_SD)


def _approach(objective: ClusterObjective, x: Point, bounds: Bounds) -> Solution:
    """Go to within about a standard error of the maximum, with new sites at every point.

    If the rule is too coarse for the effects, its gradient disagrees with its value and only short
    steps are accepted. The search then stops at once, so that the rule can be refined.
    """
    reached = [x]

    def stop_early(x: Point, now: NewtonState) -> bool:
        is_near, rejected = now.decrement < 1, np.array_equal(x, reached[0]) and now.iter_num > 1
        reached[0] = now.target if is_near else x
        if _has_run_off(objective.model, x):
            return True
        return bool(is_near or (rejected and now.fraction**2 * now.decrement < 0.01))

    def within_reach(x: Point) -> Evaluation:
        return (
            objective(x)
            if _is_moderate(objective.model, x, reached[0])
            else Evaluation.of_nothing(x)
        )

    objective.holds_sites = False
    found = newton(within_reach, x, bounds, 0, _MOST_STEPS, stop_early, slack=1.0)
    return found._replace(x=reached[0])


def _with_gamma(model: Model, x: Point, extent: Extent) -> Point:
    x = with_gamma_coordinates(model, x, model.covariance.starts(extent)[0].coordinates())
    x = np.where(model.marks("scale") & (x == 0), 1, x)
    return model.with_strength(x, _FIRST_STRENGTH) if model.indices("scale", "root").size else x


def _sampled_maximum(
    objective: ClusterObjective, bounds: Bounds, start: Point, extent: Extent
) -> Optimum:
    model, refinement = objective.model, _Refinement(objective)
    plain = without_dependence(model, bounds, start)
    found = _approach(objective, start, plain)
    for other in list(within_starts(objective, found.x, start, plain)):
        rival = _approach(objective, other, plain)
        found = rival if rival.evaluation.value > found.evaluation.value else found
    if model.covariance.domains():
        found = _approach(objective, _with_gamma(model, found.x, extent), bounds)
    search = Multistart(objective, bounds, None, _LAST_DECREMENT, model)
    for left in reversed(range(_ROUNDS)):
        if _has_run_off(model, found.x):
            search.found = [found._replace(converged=False)]
            return search.finish(objective)._replace(
                error=np.nan, nodes=refinement.points_per_row(objective.sizes)
            )
        x, scale = found.x, _Scale.at(model, found, bounds)
        objective.holds_sites = False
        gradient = refinement.for_maximum(x, scale)
        # The sites and the rule were chosen at `x`, and serve only near it.
        is_far = scale.length(step := scale.covariance @ gradient) > _NEAR
        if left and is_far:
            found = _approach(objective, x, bounds)
            continue
        objective.holds_sites, search.found = True, []
        is_short = np.all(np.abs(step) < curvature_scale(found.evaluation))
        search.search_from(x + step if is_short else x)
        found = search.best
        # Sites that were made for much smaller effects can put a false peak on a rising likelihood.
        growth = np.max(_unitless_sds(model, found.x) - _unitless_sds(model, x))
        if not (scale.length(found.x - x) > _NEAR or growth > _MOST_GROWTH):
            break
    else:
        found = found._replace(converged=False)
    # The points' error can leave a maximum a hair away from an SD of 0.
    search.found = [found._replace(x=_negligible(model, found, 1e-3))]
    optimum = search.finish(objective)
    gain, error, sizes = refinement.for_value(optimum.x)
    top = optimum.evaluation
    return optimum._replace(
        evaluation=top._replace(value=top.value + gain, loglik=top.loglik + gain),
        error=error,
        nodes=refinement.points_per_row(sizes),
        approximate=not sizes.reweighted,
    )


def maximize_with_many_effects(
    objective: ClusterObjective, bounds: Bounds, start: Point, extent: Extent
) -> Optimum:
    """The maximum from `start`, which has rough sizes for the effects and Gamma = 0."""
    if is_linear(objective.model):
        return _linear_maximum(objective, bounds, start)
    return _sampled_maximum(objective, bounds, start, extent)
