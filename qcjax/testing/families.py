"""Checking that all that a family states follows from its `log_prob`."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.covariance.exchangeable import Independent
from qcjax.distribution.tilted import standardized
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.families.consistency import (
    PROPERTIES,
    MassRule,
    candidate_rules,
    compare,
    log_density,
    stated_moments,
)
from qcjax.families.moments import Tails
from qcjax.families.own_links import central_means
from qcjax.likelihood.draws import group_sample
from qcjax.runtime.compiled import fetch
from qcjax.runtime.options import seldom
from qcjax.testing.derivatives import check_derivatives
from qcjax.testing.failures import PYTREE, Place, checking, in_float64

_TOLERANCE = 1e-4
# The quantiles near which the tails and the draws are checked.
_LEVELS = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
_DRAWS = 8192


def _single_rows(family: Family) -> Iterator[Family]:
    """The families of single responses: each trait's, and the first and last of any arrays'."""
    for member in family.per_response():
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(member)))
        for row in sorted({0, math.prod(shape) - 1}):

            def pick(leaf: Any, row: int = row, shape: tuple[int, ...] = shape) -> Any:
                return np.asarray(np.broadcast_to(leaf, shape).flat[row]) if np.ndim(leaf) else leaf

            yield jax.tree.map(pick, member)


def _nearby(family: Family) -> Family:
    """The family with other values of its parameters, since a slip can vanish at 0 or 1."""
    moved = []
    for x, domain in zip(family.coordinates(), family.domains(), strict=True):
        lower, upper = domain.coordinate_bounds()
        step = 0.2 if domain.kind == "positive" else 0.1 * max(abs(x), 0.2)
        # The step is towards the further bound, and well short of it.
        room = upper - x if upper - x >= x - lower else lower - x
        moved.append(x + math.copysign(min(step, abs(room) / 5), room))
    return in_float64(family.at(np.array(moved)).plain())


def _has_variance(family: Family, eta: float) -> bool:
    stated = stated_moments(family, eta)
    return math.isfinite(eta + stated["mean"]) and 0 < stated["variance"] < math.inf


def _usual_predictors(family: Family) -> list[float]:
    """Linear predictors that give a small, a middling and a large mean."""
    lowest, highest = map(float, family.mean_range())
    etas = list(map(float, family.predictor(central_means(lowest, highest))))
    link = family.transform
    if not all(_has_variance(family, eta) for eta in etas):
        # A family need not say which means it can have, nor invert a `mean` of its own.
        etas = list(map(float, link.predictor(central_means(*link.mean_range))))
        if link.is_linear:
            etas = [eta for eta in etas if _has_variance(family, eta)] or etas
    below = -1.3
    if link.is_linear and lowest < below and _has_variance(family, below):
        etas += [below] * bool(np.isfinite(log_density(family, below)(np.array([below]))))
    return etas


def _check_tree(family: Family, place: Place) -> None:
    """Check that JAX can take the family as an argument, and that it works elementwise."""
    for path, leaf in jax.tree_util.tree_leaves_with_path(family):
        if not eqx.is_array_like(leaf):
            place.fail(
                PYTREE,
                (f"its leaf {jax.tree_util.keystr(path)} is", repr(leaf)),
                ("JAX needs", "an array or a number"),
                "Declare the field with equinox.field(static=True).",
            )
    arrays, rest = eqx.partition(family, eqx.is_inexact_array)

    def parts(arrays: Family, y: Float[Array, "3 2"]) -> list[Array]:
        family = eqx.combine(arrays, rest)
        return [family.log_prob(y, y), standardized(family, y, y)]

    def with_gradient(arrays: Family, y: Float[Array, "3 2"]) -> Any:
        return jax.vjp(parts, arrays, y)[0]

    def stacked() -> Any:
        several = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), arrays)
        return jax.vmap(with_gradient)(several, jnp.ones((4, 3, 2)))

    for name, result in zip(("log_prob", "the residual"), jax.eval_shape(stacked), strict=True):
        if result.shape[1:] != (3, 2):
            found = f"{name} has the shape", str(result.shape[1:])
            place.fail("elementwise results", found, ("its arguments have", "(3, 2)"))


def _check_moments(family: Family, etas: Sequence[float], place: Place) -> list[MassRule]:
    """Check the total mass and the moments, and return the distribution at each eta."""
    stated, rules = [stated_moments(family, eta) for eta in etas], []
    for eta, own in zip(etas, stated, strict=True):
        if not math.isfinite(own["mean"]):
            found = "it is stated as", own["mean"]
            place.at(eta=eta).fail("the mean", found, ("it should be", "finite"))
        if not 0 < own["variance"] < math.inf:
            found = "it is stated as", own["variance"]
            place.at(eta=eta).fail("the variance", found, ("it should be", "positive and finite"))
        rules.append(dict(candidate_rules(family, eta, own["mean"], own["variance"] ** 0.5, None)))

    # The family must be one kind of distribution at every eta. A family that has `contains` has
    # said what its support is, and so gets only the first of the candidates for that.
    declared = type(family).contains is not Family.contains
    verdicts = []
    for label in (label for label in rules[0] if not (declared and label[1])):
        chosen = [each[label] for each in rules]
        faults = [compare(*given, _TOLERANCE) for given in zip(chosen, stated, etas, strict=True)]
        if not any(faults) and all(rule.is_resolved for rule in chosen):
            return chosen
        verdicts.append((chosen, faults))

    # Report on the kind whose probabilities come nearest to 1, since the user meant that one.
    def distance(verdict: tuple[list[MassRule], Any]) -> float:
        totals = np.array([rule.expectation(np.ones(1))[0] for rule in verdict[0]])
        return max(np.nan_to_num(np.abs(np.log(totals)), nan=np.inf).max(), _TOLERANCE)

    chosen, faults = min(verdicts, key=distance)
    for eta, rule, fault in zip(etas, chosen, faults, strict=True):
        if fault and fault.name != PROPERTIES[0]:
            values = ("it is stated as", fault.stated), ("log_prob gives", fault.found)
            place.at(eta=eta).fail(f"the {fault.name}", *values)
        if fault or not rule.is_resolved:
            place.at(eta=eta).fail(
                "the total mass",
                ("log_prob gives", fault.found if fault else rule.fine.sum()),
                ("it should be", 1),
                "Give log_prob all its constants, or write `contains` for its support.",
            )
    return chosen


def _cut_points(family: Family, rule: MassRule) -> Float[np.ndarray, "levels"]:
    """Values near the usual quantiles, inside the support and below its upper end."""
    order = np.argsort(rule.points)
    sums = np.r_[0, np.cumsum(rule.fine[order])]
    below = sums[np.searchsorted(rule.points[order], rule.edges, side="right")]
    inside = (below > 1e-6) & (below < sums[-1] - 1e-6) & np.asarray(family.contains(rule.edges))
    if not inside.any():
        return np.zeros(0)
    return rule.edges[inside][np.abs(below[inside] - _LEVELS[:, None]).argmin(axis=1)]


@seldom
def _pieces(
    family: Family, y: Float[Array, "points"], eta: Float[Array, ""]
) -> tuple[Array, Array, Array, Tails | None]:
    """The log density, whole and from its parts; the residual; and the tails, if there are any."""
    eta, tails = jnp.full_like(y, eta), None
    with contextlib.suppress(NotImplementedError):
        tails = Tails(*(jnp.broadcast_to(part, y.shape) for part in family.tails(y, eta)))
    split = family.log_kernel(y, eta) + family.log_constant(y)
    return family.log_prob(y, eta), split, standardized(family, y, eta), tails


@seldom
def _draw(family: Family, eta: Float[Array, ""]) -> Float[Array, "draws"]:
    return group_sample(jax.random.key(0), family, Independent(), jnp.full((_DRAWS, 1), eta))[:, 0]


def _check_draws(
    family: Family, eta: float, rule: MassRule, cuts: Float[np.ndarray, "levels"], place: Place
) -> None:
    draws = fetch(_draw, family, np.asarray(eta))
    remedy = "Draws rely on `discrete` and on `support_range`, so check those."
    for stray in draws[~(np.isfinite(draws) & np.asarray(family.contains(draws)))][:1]:
        place.fail("draws", ("one is", stray), ("all should lie in", family.support), remedy)
    for y in cuts:
        share, error = rule.expectation(1.0 * (rule.points <= y))
        place.at(y=y).agree(
            "draws",
            (f"the share of {_DRAWS} draws that are at most y is", np.mean(draws <= y)),
            ("log_prob gives", share),
            error + 5 * math.sqrt(abs(share * (1 - share)) / _DRAWS) + 3 / _DRAWS,
            remedy,
        )


def _check_tails(family: Family, eta: float, rule: MassRule, place: Place) -> None:
    """Check the tails and the draws, and the other forms of the density and of the residual."""
    if not (cuts := _cut_points(family, rule)).size:
        return
    whole, split, residuals, tails = fetch(_pieces, family, cuts, np.asarray(eta))
    r = (rule.points - rule.centre) / rule.size
    for k, y in enumerate(cuts):
        here, below, own = place.at(y=y), rule.points <= y, (y - rule.centre) / rule.size
        found = "log_kernel + log_constant is", split[k]
        here.agree("log_kernel", found, ("log_prob is", whole[k]), 1e-6 * (1 + abs(whole[k])))
        found = "`residual` gives", residuals[k]
        here.agree("the residual", found, ("(y - mean) / sd is", own), 1e-6 * (1 + abs(own)))
        if tails is None:
            continue
        # Since r and r^2 - 1 have mean 0, either side gives the partial moments. The more accurate
        # is taken, as a heavy tail or a pole may lie on the other.
        sides = [[below], [~below], *([x * below, -x * ~below] for x in (r, r * r - 1))]
        for name, stated, values in zip(Tails._fields, tails, sides, strict=True):
            value, error = min((rule.expectation(1.0 * v) for v in values), key=lambda e: e[1])
            found = f"`{name}` is stated as", stated[k]
            here.agree("tails", found, ("log_prob gives", value), error + _TOLERANCE)
    # The search for a quantile starts from the first four moments.
    if tails is not None and math.isfinite(stated_moments(family, eta).get("kurtosis", math.nan)):
        _check_draws(family, eta, rule, cuts, place)


def _check_at(family: Family, etas: Sequence[float]) -> None:
    place = Place.of(family)
    for eta, rule in zip(etas, _check_moments(family, etas, place), strict=True):
        check_derivatives(family, eta, rule, place.at(eta=eta))
        _check_tails(family, eta, rule, place.at(eta=eta))


def check_family(family: Family, eta: Any = None) -> None:
    """Check a family against its own `log_prob`, by sums or integrals in float64.

    The checks are made at the family's parameters and at others nearby. They are:

    - use as a pytree, under `jit`, `grad` and `vmap`;
    - a total mass of 1;
    - the mean and the variance, and the skewness and the kurtosis if the family states them;
    - first and second derivatives that are finite, and agree with finite differences;
    - a score of mean 0, and the information identity, in eta and in each parameter. These do not
      hold for a parameter that moves an end of the support, so such a one is passed over;
    - `tails`, if the family has them; and draws, if it also states a finite kurtosis.

    Args:
        family: the family. If it holds arrays with a value for each response, such as trials, the
            first and the last response are checked.
        eta: the linear predictors at which to check it. By default, three or four that give a
            small, a middling and a large mean.

    Raises:
        AssertionError: naming the first property that fails, the point and both values.

    Examples:
        >>> import jax
        >>> import qcjax as qc
        >>> class Logistic(qc.Family):
        ...     link: str = "identity"
        ...
        ...     def log_prob(self, y, eta):
        ...         return jax.scipy.stats.logistic.logpdf(y, eta)
        ...
        ...     def variance(self, mu):
        ...         return 1.0
        >>> qc.testing.check_family(Logistic())
        Traceback (most recent call last):
        AssertionError: Logistic fails the check of the variance at eta = 0.3: it is stated as 1,
        but log_prob gives 3.289868.
    """
    if not isinstance(family, Family):
        raise InputError(f"Got {family!r}. Give an instance of a family, such as qc.Poisson().")
    given = None if eta is None else np.asarray(eta, float).ravel().tolist()
    if given is not None and not (given and np.isfinite(given).all()):
        raise InputError(f"eta is {eta!r}. Give one or more finite numbers.")
    with checking():
        for single in _single_rows(in_float64(family).plain()):
            with (place := Place.of(single)).tracing():
                _check_tree(single, place)
                etas = given or _usual_predictors(single)
                _check_at(single, etas)
                if single.domains():
                    nearby = _nearby(single)
                    # The moments of some families exist only for a part of a parameter's range.
                    if etas := [eta for eta in etas if _has_variance(nearby, eta)]:
                        _check_at(nearby, etas)
