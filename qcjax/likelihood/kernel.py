"""The loglikelihood of padded groups, for a caller's arrays."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.quadrature import Rule, check_nodes
from qcjax.families.base import Family
from qcjax.likelihood.arguments import Arranged, alongside, arrange
from qcjax.runtime.meshes import array_entry


def fixed_rule(nodes: int) -> Rule:
    """The rule with a Python number as its count, so that its loops have reverse derivatives."""
    return dataclasses.replace(Rule.of(int(nodes)), count=int(nodes))


def _log_prob(
    arranged: Arranged,
    y: Float[Array, "slots groups"],
    z: Float[Array, "effects slots groups"] | None,
    random: RandomEffects | None,
    nodes: int,
) -> Float[Array, "groups"]:
    value = arranged.dependence(random, fixed_rule(nodes)).log_density(arranged.bases(z), y)
    return jnp.where(arranged.valid, value, jnp.nan)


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
) -> Float[Array, "groups"]:
    """The loglikelihood of each group, in the dtype of `eta`.

    It is a plain JAX function, for `jit`, `grad` and `vmap`. Pad groups of different sizes to one
    width, and mark the real slots in `mask`.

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

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> y = jnp.array([[0.0, 2.0], [1.0, jnp.nan]])
        >>> gamma = qc.RandomIntercept(1.0)
        >>> logliks = qc.group_log_prob(qc.Poisson(), gamma, jnp.zeros((2, 2)), y, ~jnp.isnan(y))
        >>> [round(value, 3) for value in logliks.tolist()]
        [-3.386, -1.405]
    """
    arranged = arrange(family, covariance, eta, mask, time, columns, c)
    check_nodes(nodes, 1)
    work = functools.partial(_log_prob, random=random, nodes=nodes)
    return arranged.run(work, alongside("y", y, arranged.eta), arranged.effects(random, z))
