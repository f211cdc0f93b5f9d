"""Base densities and standardized residuals, scaled so that they cannot overflow.

Far from the maximum a residual can be as large as exp(700), and the likelihood's second derivatives
take high powers of it. So a family gives each residual as a factor times exp(exponent). Where an
exponent is too large, all of the group's residuals are divided by exp(shift), and the shift is
added back on the log scale, as in the log-sum-exp trick.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.families.base import Family, Residual


def _headroom(dtype: Any) -> float:
    """The largest log of a residual whose powers in second derivatives are still finite."""
    return math.log(float(jnp.finfo(dtype).max)) / 12


def overflow_shift(
    residual: Residual, observed: Bool[Array, "slots groups"]
) -> Float[Array, "groups"] | None:
    """Each group's shift, which is 0 for all ordinary data. None if the family needs none."""
    if jnp.ndim(residual.exponent) == 0:
        return None
    largest = jnp.max(jnp.where(observed, residual.exponent, 0), axis=0)
    return jax.lax.stop_gradient(jnp.maximum(largest - _headroom(largest.dtype), 0))


def bearable(
    shift: Float[Array, "*groups"], trace: Float[Array, "*groups"]
) -> Float[Array, "*groups"]:
    """The shift, limited where Gamma's `trace` is 0.

    The density's numerator is then only the constant c, which a full shift would round to 0.
    """
    return jnp.where(trace > 0, shift, jnp.minimum(shift, _headroom(shift.dtype)))


def scaled_residuals(
    residual: Residual, observed: Bool[Array, "slots groups"], shift: Float[Array, "*groups"] | None
) -> Float[Array, "slots groups"]:
    """The standardized residuals over exp(`shift`), with 0 where nothing is observed."""
    if shift is None:
        return jnp.where(observed, residual.factor, 0)
    return jnp.where(observed, residual.factor * jnp.exp(residual.exponent - shift[None]), 0)


def supported(
    family: Family,
    y: Float[Array, "slots groups"],
    eta: Float[Array, "slots groups"],
    mask: Bool[Array, "slots groups"],
) -> tuple[Float[Array, "groups"], tuple[Family, Array, Array, Array]]:
    """Each group's sum of log base densities; and the rows in a form that is safe to compute on.

    The sum is -inf if a response lies outside the support, and NaN if one is NaN. The rows are the
    family, y and eta, with harmless values in such places and in padding, and a mask of the rest.
    """
    inside = family.contains(y)
    outside = jnp.where(mask & ~inside, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf), 0)
    keep = mask & inside
    family, y, eta = family.stand_in(keep, y, eta)
    base = jnp.sum(jnp.where(keep, family.log_prob(y, eta), outside), axis=0)
    return base, (family, y, eta, keep)


def base_terms(
    family: Family,
    y: Float[Array, "slots groups"],
    eta: Float[Array, "slots groups"],
    mask: Bool[Array, "slots groups"],
) -> tuple[Float[Array, "groups"], Float[Array, "slots groups"], Float[Array, "groups"] | None]:
    """Each group's sum of log base densities; then its scaled residuals, and their shift."""
    base, (family, y, eta, keep) = supported(family, y, eta, mask)
    residual = family.residual(y, eta)
    shift = overflow_shift(residual, keep)
    return base, scaled_residuals(residual, keep, shift), shift
