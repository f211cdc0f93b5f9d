"""Checking a family's derivatives: against differences, and by Bartlett's two identities.

They are taken in theta, which is eta followed by the coordinates in which solvers move the family's
parameters.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.distribution.tilted import standardized
from qcjax.families.base import Family
from qcjax.families.consistency import MassRule
from qcjax.runtime.compiled import fetch
from qcjax.runtime.options import seldom
from qcjax.testing.failures import Place

_BATCH = 4096
# The steps of the differences, in standard errors of a single response. No one step suits both a
# density with a kink and one that has lost digits, so a derivative need agree with only one.
_STEPS = 10.0 ** -np.arange(2, 8)
# The quantiles of the responses at which differences are taken.
_LEVELS = np.array([0.03, 0.21, 0.43, 0.72, 0.96])
_SCORE_REMEDY = "Check that log_prob has every term that depends on the parameters."


class _Derivatives(NamedTuple):
    value: Float[np.ndarray, "points"]
    gradient: Float[np.ndarray, "points theta"]
    hessian: Float[np.ndarray, "points theta theta"]


@seldom
def _differentiate(
    family: Family, method: str, y: Float[Array, "points"], theta: Float[Array, "points theta"]
) -> tuple[Array, Array, Array]:
    def function(theta: Float[Array, "theta"], y: Float[Array, ""]) -> Float[Array, ""]:
        moved, rows = family.at(theta[1:]), (y[None], theta[:1])
        return (moved.log_prob(*rows) if method == "log_prob" else standardized(moved, *rows))[0]

    def with_gradient(theta: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(theta, y)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.vmap(jax.jacfwd(with_gradient, has_aux=True))(theta, y)
    return value, gradient, hessian


def _derivatives(
    family: Family, method: str, y: Float[np.ndarray, "points"], theta: Float[np.ndarray, "..."]
) -> _Derivatives:
    """Those of `log_prob` or of the residual, in batches of one length, which compile once."""
    theta = np.broadcast_to(theta, (y.size, theta.shape[-1]))
    rows = np.resize(np.arange(y.size), (-(-y.size // _BATCH), _BATCH))
    parts = [fetch(_differentiate, family, method, y[batch], theta[batch]) for batch in rows]
    return _Derivatives(*(np.concatenate(each)[: y.size] for each in zip(*parts, strict=True)))


def _names(family: Family) -> list[str]:
    forms = {"positive": "log({})", "reciprocal": "1/{}"}
    pairs = zip(family.labels(), family.domains(), strict=True)
    return ["eta", *(forms.get(domain.kind, "{}").format(label) for label, domain in pairs)]


def _check_finite(
    found: _Derivatives, y: Float[np.ndarray, "points"], method: str, names: list[str], place: Place
) -> None:
    for order, values in (("first", found.gradient), ("second", found.hessian)):
        for row, *entry in np.argwhere(~np.isfinite(values))[:1]:
            terms = " and ".join(names[k] for k in entry)
            place.at(y=y[row]).fail(
                f"finite {order} derivatives",
                (f"that of {method} in {terms} is", values[row, *entry]),
                ("it should be", "finite"),
                "A NaN in the unused branch of jnp.where is a common cause.",
            )


def _check_differences(
    family: Family,
    method: str,
    y: Float[np.ndarray, "points"],
    theta: Float[np.ndarray, "theta"],
    scale: Float[np.ndarray, "theta"],
    place: Place,
) -> None:
    """Compare each derivative with the differences of the one below it."""
    names, here = _names(family), _derivatives(family, method, y, theta)
    _check_finite(here, y, method, names, place)
    for j, name in enumerate(names):
        steps = np.r_[_STEPS, -_STEPS] * scale[j]
        moved = np.repeat(theta + np.outer(steps, np.arange(theta.size) == j), y.size, axis=0)
        near = _derivatives(family, method, np.tile(y, steps.size), moved)
        orders = [("first", name, here.value, near.value, here.gradient[:, j], scale[j])]
        for k, other in enumerate(names):
            below = here.gradient[:, k], near.gradient[:, k]
            terms = f"{name} and {other}"
            orders.append(("second", terms, *below, here.hessian[:, k, j], scale[j] * scale[k]))
        for order, terms, centre, around, automatic, unit in orders:
            # One-sided differences are for a parameter on its bound, or a response on a kink.
            sided = (around.reshape(steps.size, -1) - centre) / steps[:, None]
            slopes = np.r_[sided.reshape(2, _STEPS.size, -1).mean(axis=0), sided]
            best = np.argmin(np.nan_to_num(np.abs(slopes - automatic), nan=np.inf), axis=0)
            for row, slope in enumerate(slopes[best, np.arange(y.size)]):
                place.at(y=y[row]).agree(
                    f"{order} derivatives",
                    (f"autodiff gives that of {method} in {terms} as", automatic[row]),
                    ("finite differences give", slope),
                    1e-4 * abs(automatic[row]) + 1e-5 / unit,
                    "Look for a stop_gradient, a custom derivative, or a branch at one value.",
                )


def _keeps_support(
    family: Family,
    y: Float[np.ndarray, "points"],
    theta: Float[np.ndarray, "theta"],
    scale: Float[np.ndarray, "theta"],
) -> Bool[np.ndarray, "theta"]:
    """Which parts of theta leave the ends of the support in place, as the identities require."""
    ends, kept = np.array([y.min(), y.max()]), []
    for step in np.diag(1e-3 * scale):
        moved = np.repeat([theta - step, theta + step], 2, axis=0)
        kept.append(np.isfinite(_derivatives(family, "log_prob", np.tile(ends, 2), moved).value))
    # A step beyond a parameter's own bound spoils both ends, and says nothing of the support.
    bounds = np.array([(-np.inf, np.inf), *(d.coordinate_bounds() for d in family.domains())])
    outside = np.c_[theta - 1e-3 * scale < bounds[:, 0], theta + 1e-3 * scale > bounds[:, 1]]
    return np.logical_and.reduce(np.array(kept) | np.repeat(outside, 2, axis=1), axis=1)


def _curvature_of_mean(
    family: Family,
    rule: MassRule,
    theta: Float[np.ndarray, "theta"],
    steps: Float[np.ndarray, "2 theta"],
) -> tuple[float, float]:
    """Minus the second derivative of E[log_prob] along two steps, by differences; and its error.

    Where a density has a kink, as Laplace's does, its second derivative holds a point mass. These
    differences include that, whereas autodiff cannot see it.
    """
    corners = sum(
        a * b * _derivatives(family, "log_prob", rule.points, theta + [a, b] @ steps / 2).value
        for a, b in itertools.product((1, -1), repeat=2)
    )
    value, error = rule.expectation(np.where(np.isfinite(corners), -corners, 0))
    area = steps[0].sum() * steps[1].sum()
    return value / area, error / area


def check_derivatives(family: Family, eta: float, rule: MassRule, place: Place) -> None:
    """Check the derivatives at `eta`, where `rule` holds the family's distribution."""
    rule = rule.among(np.maximum(rule.fine, rule.coarse) > 1e-100)
    y, names, theta = rule.points, _names(family), np.r_[eta, family.coordinates()]
    order = np.argsort(y)
    lower, upper = np.cumsum(rule.fine[order]), np.cumsum(rule.fine[order][::-1])[::-1]
    # Far enough out, any formula overflows. That matters only for responses that could be seen.
    likely = order[(np.minimum(lower, upper) > 1e-9) & ~rule.unresolved[order]]
    found = _derivatives(family, "log_prob", y, theta)
    _check_finite(_Derivatives(*(a[likely] for a in found)), y[likely], "log_prob", names, place)
    score, hessian = (np.where(np.isfinite(a), a, 0) for a in found[1:])

    spread = np.sqrt(rule.fine @ score**2)
    scale = np.clip(1 / spread, 1e-6 * np.abs(theta) + 1e-12, np.maximum(np.abs(theta), 1))
    usual = np.unique(y[order][np.searchsorted(lower, _LEVELS * lower[-1])])
    for method in ("log_prob", "the residual"):
        _check_differences(family, method, usual, theta, scale, place)

    regular = np.flatnonzero(_keeps_support(family, y[likely], theta, scale))
    for j in regular:
        mean, error = rule.expectation(score[:, j])
        place.agree(
            "a score of mean 0",
            (f"the score for {names[j]} has the mean", mean),
            ("it should be", 0),
            error + 1e-3 * spread[j] + 1e-9,
            _SCORE_REMEDY,
        )
    for j, k in itertools.combinations_with_replacement(regular, 2):
        product, error = rule.expectation(score[:, j] * score[:, k])
        curvature, further = rule.expectation(-hessian[:, j, k])
        size = spread[j] * spread[k] + 1e-6
        if abs(product - curvature) <= error + further + 1e-3 * size:
            continue
        rough, further = _curvature_of_mean(family, rule, theta, np.diag(0.01 * scale)[[j, k]])
        if not abs(product - rough) <= error + further + 0.02 * size:
            place.fail(
                "the information identity",
                (f"the scores for {names[j]} and {names[k]} have the mean product", product),
                ("minus the mean second derivative is", curvature),
                _SCORE_REMEDY,
            )
