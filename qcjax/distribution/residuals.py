"""Base densities and standardized residuals, scaled so that they cannot overflow."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.families.base import Family, Residual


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
