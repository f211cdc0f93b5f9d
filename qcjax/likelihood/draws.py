"""Draws for a caller's (groups, slots) arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.mixtures import Mixture
from qcjax.families.base import Family
from qcjax.likelihood.arguments import Arranged, arrange
from qcjax.runtime.meshes import array_entry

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
    """Draw responses for padded groups. The draws are exact.

    If every response is continuous, they carry pathwise gradients, which are unbiased for the
    gradient of a smooth function's mean. In two cases those would be biased, and all gradients are
    0: if any response is discrete or has excess zeros, and if random effects could take a mean out
    of its range, as under a gamma's identity link.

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
        return _sample(part.distribution(random, z), own)

    return arranged.shown(
        arranged.run(draw, np.arange(arranged.eta.shape[1]), arranged.effects(random, z))
    )
