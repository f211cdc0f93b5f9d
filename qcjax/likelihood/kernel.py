"""The quasi-copula loglikelihood of padded groups.

It has two stages, which the derivatives follow: elementwise terms for each row, then one term
for each group. Inside the package, arrays are (slots, groups): the long axis is the one that
the processor vectorizes.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import as_float, cast, is_concrete
from qcjax.covariance.base import Covariance, Slots
from qcjax.errors import InputError
from qcjax.families.base import Family, Residual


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


def scaled_residuals(residual: Residual, observed: Array, shift: Array | None) -> Array:
    if shift is None:
        return jnp.where(observed, residual.factor, 0)
    return jnp.where(observed, residual.factor * jnp.exp(residual.exponent - shift), 0)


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

    def one(r: Array, shift: Array | None, slots: Slots, missing: Array | None) -> GroupTerm:
        quadratic = covariance.quadratic(r, slots) / 2
        trace = covariance.diagonal_sum(slots.mask, slots) / 2
        # With c = 0 and no trace, as in a group that is all padding, the ratio's limit is 1.
        constant = jnp.where(c + trace > 0, c, 1)
        unseen = 0 if missing is None else covariance.diagonal_sum(missing, slots) / 2
        if shift is None:
            log_ratio = jnp.log((constant + unseen + quadratic) / (constant + trace))
            return GroupTerm(log_ratio, quadratic + unseen, trace)
        # Where Gamma is 0 only the constant is left, so it must not underflow.
        shift = jnp.where(trace > 0, shift, jnp.minimum(shift, _headroom(r.dtype)))
        shrink = jnp.exp(-2 * shift)
        log_ratio = jnp.log(((constant + unseen) * shrink + quadratic) / (constant + trace))
        return GroupTerm(log_ratio + 2 * shift, quadratic + unseen, trace)

    return jax.vmap(one, in_axes=-1)(r, shift, slots, missing)


def make_slots(mask: Array, time: Any, columns: Mapping[str, Any] | None, dtype: Any) -> Slots:
    """Slots from a caller's (groups, slots) arrays, with whatever the padding held removed."""

    def arrange(name: str, values: Any) -> Array:
        values = cast(jnp.asarray(values), dtype)
        keep = mask[:, :, None] & mask[:, None, :] if values.ndim == 3 else mask
        if values.shape not in (keep.shape, mask.shape[1:]):
            raise InputError(
                f"{name} has shape {values.shape}. Give (groups, slots) = {mask.shape}, or one "
                "value for each slot."
            )
        return jnp.moveaxis(jnp.where(keep, jnp.broadcast_to(values, keep.shape), 0), 0, -1)

    return Slots(
        mask.T,
        None if time is None else arrange("time", time).astype(dtype),
        {name: arrange(name, values) for name, values in (columns or {}).items()},
    )


def admitted(family: Family, covariance: Covariance, slots: Slots) -> Array:
    """Which groups the parameters are valid for. If that can be known now, all must be."""
    valid = jax.vmap(lambda one: jnp.asarray(covariance.admits(one)), in_axes=-1)(slots)
    if is_concrete(valid) and not np.all(valid):
        values = ", ".join(f"{name}={value}" for name, value in covariance.report().items())
        size = int(np.asarray(slots.mask).sum(axis=0)[np.argmin(valid)])
        raise InputError(
            f"{type(covariance).__name__}({values}) is not positive semidefinite for a group of "
            f"{size}. Keep its parameters within their bounds."
        )
    return valid & family.is_valid()


def group_log_prob(
    family: Family,
    covariance: Covariance,
    eta: Any,
    y: Any,
    mask: Any = None,
    *,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    c: Any = 1.0,
) -> Array:
    """The loglikelihood of each group, in the dtype of `eta`.

    Args:
        family: the base distribution.
        covariance: the structure of Gamma.
        eta: linear predictors, (groups, slots).
        y: responses, (groups, slots).
        mask: true for real slots. The others may hold anything, NaN included.
        time: times for `AR1`, (groups, slots) or (slots,), in any order.
        columns: arrays like `time` that the covariance names, such as a slope's covariate.
        c: the constant beside the quadratic form. 0 gives the limit of infinite Gamma.

    Returns:
        An array (groups,). It is -inf where a response is outside the support, and NaN where a
        traced parameter is outside its range.
    """
    if not isinstance(family, Family) or not isinstance(covariance, Covariance):
        raise InputError(
            f"Got {family!r} and {covariance!r}. Give a family and a covariance, such as "
            "qc.Poisson() and qc.RandomIntercept(theta=0.1)."
        )
    eta = as_float(eta)
    y = jnp.asarray(y, eta.dtype)
    mask = jnp.ones(y.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if eta.ndim != 2 or not eta.shape == y.shape == mask.shape:
        raise InputError(
            f"eta, y and mask have shapes {eta.shape}, {y.shape} and {mask.shape}. "
            "Give all three as (groups, slots)."
        )
    family, covariance = cast((family, covariance), eta.dtype)
    c = jnp.asarray(c, eta.dtype)
    slots = make_slots(mask, time, columns, eta.dtype)
    valid = admitted(family, covariance, slots) & (c >= 0)

    inside = family.contains(y)
    outside = jnp.where(mask & ~inside, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf), 0)
    keep = mask & inside
    safe, y, eta = family.stand_in(keep, y, eta)
    base = jnp.sum(jnp.where(keep, safe.log_prob(y, eta), outside), axis=1)
    residual = Residual(*(jnp.transpose(part) for part in safe.residual(y, eta)))
    shift = overflow_shift(residual, keep.T)
    term = group_terms(covariance, c, scaled_residuals(residual, keep.T, shift), shift, slots)
    total = jnp.where(base == -jnp.inf, base, base + term.log_ratio)
    return jnp.where(valid, total, jnp.nan)
