"""Draws and moments for a caller's (groups, slots) arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.tilted import Moments, response_moments
from qcjax.families.base import Family
from qcjax.likelihood.arguments import Arranged, arrange
from qcjax.runtime.meshes import array_entry


def _distribution(
    arranged: Arranged,
    random: RandomEffects | None = None,
    z: Float[Array, "effects slots groups"] | None = None,
) -> Mixture:
    family, _, eta = arranged.family.stand_in(arranged.slots.mask, arranged.eta, arranged.eta)
    bases = arranged.bases(z)._replace(family=family, eta=eta)
    return arranged.dependence(random).distribution(bases)


def _shown(
    arranged: Arranged, values: Float[Array, "slots groups"]
) -> Float[Array, "groups slots"]:
    """Values in the caller's layout, with 0 in padding and NaN for invalid parameters."""
    return jnp.where(arranged.slots.mask, jnp.where(arranged.valid[None], values, jnp.nan), 0).T


_sample = eqx.filter_jit(Mixture.sample)


@array_entry
def group_sample(
    key: Array,
    family: Family | Sequence[Family],
    covariance: Covariance,
    eta: Any,
    mask: Any = None,
    *,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    c: Any = 1.0,
    random: RandomEffects | None = None,
    z: Any = None,
) -> Float[Array, "groups slots"]:
    """Draw responses for padded groups. The draws are exact, and carry no gradient.

    Args:
        key: a JAX random key.
        family: the base distribution, or a list with one for each slot.
        covariance: the structure of Gamma.
        eta: linear predictors, (groups, slots).
        mask: true for real slots, (groups, slots).
        time: times for `AR1` or `Markov`, (groups, slots) or (slots,).
        columns: arrays like `time` that the covariance names.
        c: the constant beside the quadratic form. 0 gives the limit of infinite Gamma.
        random: random effects, which are drawn anew for each group.
        z: their covariates, (groups, slots, effects) or (slots, effects). By default, ones.

    Returns:
        An array (groups, slots) in the dtype of `eta`, with 0 in padding.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> gamma = qc.RandomIntercept(0.5)
        >>> qc.group_sample(jax.random.key(0), qc.Bernoulli(), gamma, jnp.zeros((4, 3))).shape
        (4, 3)
    """
    arranged = arrange(family, covariance, eta, mask, time, columns, c)

    def draw(part: Arranged, numbers: Any, z: Float[Array, "effects slots groups"] | None) -> Array:
        # Groups that are drawn one at a time each need a key of their own.
        own = key if part is arranged else jax.random.fold_in(key, numbers[0])
        return _sample(_distribution(part, random, z), own)

    return _shown(
        arranged, arranged.run(draw, np.arange(arranged.eta.shape[1]), arranged.effects(random, z))
    )


@array_entry
def group_moments(
    family: Family | Sequence[Family], covariance: Covariance, eta: Any, mask: Any, **more: Any
) -> Moments:
    """The mean and variance of each response, (groups, slots)."""

    def moments(part: Arranged) -> Moments:
        groups = _distribution(part).given
        return response_moments(groups.family, groups.eta, groups.marginal())

    arranged = arrange(family, covariance, eta, mask, **more)
    return Moments(*(_shown(arranged, values) for values in arranged.run(moments)))
