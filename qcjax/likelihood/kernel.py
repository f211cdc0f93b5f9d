"""The quasi-copula loglikelihood of padded groups.

It has two stages, which the derivatives follow: elementwise terms for each row, then one term
for each group. Inside the package, arrays are (slots, groups): the long axis is the one that
the processor vectorizes.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.covariance.base import Covariance, Slots
from qcjax.covariance.markov import Markov, before
from qcjax.covariance.random_effects import RandomEffects
from qcjax.families.base import Family, Residual
from qcjax.likelihood.arguments import Arranged, alongside, arrange
from qcjax.likelihood.quadrature import Rule, check_nodes, integral, moved
from qcjax.runtime.meshes import array_entry


class GroupTerm(NamedTuple):
    log_ratio: Array
    half_quadratic: Array
    half_trace: Array


def _headroom(dtype: Any) -> float:
    """A residual below exp(this) survives the powers that second derivatives take."""
    return math.log(float(jnp.finfo(dtype).max)) / 12


def overflow_shift(residual: Residual, observed: Array) -> Array | None:
    """For each group, the log of a factor to take out of its residuals. It is mostly 0."""
    if jnp.ndim(residual.exponent) == 0:
        return None
    largest = jnp.max(jnp.where(observed, residual.exponent, 0), axis=0)
    return jax.lax.stop_gradient(jnp.maximum(largest - _headroom(largest.dtype), 0))


def bearable(shift: Array, trace: Array) -> Array:
    """Where Gamma is 0 only the constant is left, so it must not underflow."""
    return jnp.where(trace > 0, shift, jnp.minimum(shift, _headroom(shift.dtype)))


def scaled_residuals(residual: Residual, observed: Array, shift: Array | None) -> Array:
    if shift is None:
        return jnp.where(observed, residual.factor, 0)
    return jnp.where(observed, residual.factor * jnp.exp(residual.exponent - shift[None]), 0)


def _chain_terms(
    markov: Markov, c: Array, r: Array, shift: Array | None, slots: Slots
) -> GroupTerm:
    """The sum of the logs of the Markov form's factors, and the means of their two sides."""
    theta, linked, earlier = markov.strengths(slots), markov.linked(slots), before(r, slots)
    above, below = theta * (r + markov.direction * earlier) ** 2 / 2, theta * earlier**2 / 2
    constant = jnp.where(linked & (c + theta > 0), c, 1)
    shrink = 1 if shift is None else jnp.exp(-2 * bearable(shift, markov.theta))[None]
    ratios = (constant * shrink + above) / ((constant + theta / 2) * shrink + below)
    pairs = jnp.maximum(jnp.sum(linked, axis=0), 1)
    sides = (jnp.sum(side, axis=0) / pairs for side in (above, below + theta / 2))
    return GroupTerm(jnp.sum(jnp.log(ratios), axis=0), *sides)


def group_terms(
    covariance: Covariance,
    c: Array,
    r: Array,
    shift: Array | None,
    slots: Slots,
    missing: Array | None = None,
) -> GroupTerm:
    """log((c + r' Gamma r / 2) / (c + tr(Gamma) / 2)) for each group.

    Padding enters neither sum. A `missing` slot is integrated out: it stays in the trace, and
    its diagonal entry takes its place above.
    """
    if isinstance(covariance, Markov):
        return _chain_terms(covariance, c, r, shift, slots)

    def one(r: Array, shift: Array | None, slots: Slots, missing: Array | None) -> GroupTerm:
        quadratic = covariance.quadratic(r, slots) / 2
        trace = covariance.diagonal_sum(slots.mask, slots) / 2
        # With c = 0 and no trace, as in a group that is all padding, the ratio's limit is 1.
        constant = jnp.where(c + trace > 0, c, 1)
        unseen = 0 if missing is None else covariance.diagonal_sum(missing, slots) / 2
        if shift is None:
            log_ratio = jnp.log((constant + unseen + quadratic) / (constant + trace))
            return GroupTerm(log_ratio, quadratic + unseen, trace)
        shift = bearable(shift, trace)
        shrink = jnp.exp(-2 * shift)
        log_ratio = jnp.log(((constant + unseen) * shrink + quadratic) / (constant + trace))
        return GroupTerm(log_ratio + 2 * shift, quadratic + unseen, trace)

    return jax.vmap(one, in_axes=-1)(r, shift, slots, missing)


def base_terms(
    family: Family, y: Array, eta: Array, mask: Array
) -> tuple[Array, Array, Array | None]:
    """For any `y`, in the support or not: each group's sum of log f, its residuals, their shift."""
    inside = family.contains(y)
    outside = jnp.where(mask & ~inside, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf), 0)
    keep = mask & inside
    family, y, eta = family.stand_in(keep, y, eta)
    base = jnp.sum(jnp.where(keep, family.log_prob(y, eta), outside), axis=0)
    residual = family.residual(y, eta)
    shift = overflow_shift(residual, keep)
    return base, scaled_residuals(residual, keep, shift), shift


def _log_prob(arranged: Arranged, y: Array, loadings: Array | None, nodes: int) -> Array:
    family, covariance, c, eta, slots, valid = arranged

    def given(eta: Array) -> Array:
        base, r, shift = base_terms(family, y, eta, slots.mask)
        term = group_terms(covariance, c, r, shift, slots)
        return jnp.where(base == -jnp.inf, base, base + term.log_ratio)

    if loadings is None:
        return jnp.where(valid, given(eta), jnp.nan)
    keep = slots.mask & family.contains(y)
    member, safe, eta = family.stand_in(keep, y, eta)
    loadings = jnp.where(keep[None], loadings, 0)
    rule = dataclasses.replace(Rule.of(nodes), count=nodes)

    def log_density(v: Array) -> Array:
        return given(moved(eta, loadings, v))

    wide = log_density if isinstance(covariance, Markov) else None
    over = integral(member, safe, keep, eta, loadings, rule, wide)
    return jnp.where(valid, over.log_total(log_density), jnp.nan)


@array_entry
def group_log_prob(
    family: Family | Sequence[Family],
    covariance: Covariance,
    eta: Any,
    y: Any,
    mask: Any = None,
    *,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    c: Any = 1.0,
    random: RandomEffects | None = None,
    z: Any = None,
    nodes: int = 15,
) -> Array:
    """The loglikelihood of each group, in the dtype of `eta`.

    Args:
        family: the base distribution, or a list with one for each slot.
        covariance: the structure of Gamma. A parameter may have a first axis over the groups.
        eta: linear predictors, (groups, slots).
        y: responses, (groups, slots).
        mask: true for real slots. The others may hold anything, NaN included.
        time: times for `AR1`, (groups, slots) or (slots,), in any order.
        columns: arrays like `time` that the covariance names, such as a slope's covariate.
        c: the constant beside the quadratic form, or one for each group. 0 gives the limit of
            infinite Gamma.
        random: effects to integrate out. Given them, the linear predictor is eta + z @ effects.
        z: their covariates, (groups, slots, effects) or (slots, effects). By default, ones.
        nodes: adaptive nodes for each effect. Check the result with more.

    Returns:
        An array (groups,). It is -inf where a response is outside the support, and NaN where a
        traced parameter is outside its range.
    """
    arranged = arrange(family, covariance, eta, mask, time, columns, c)
    check_nodes(nodes, 1)
    work = functools.partial(_log_prob, nodes=nodes)
    return arranged.run(work, alongside("y", y, arranged.eta), arranged.loadings(random, z))
