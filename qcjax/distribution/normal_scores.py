"""Responses as normal scores: z = the standard normal quantile of F(y), for a base's F.

A continuous response gives one score. A response with a point mass gives only an interval, from the
score of the value below it to its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.distribution.normal import OPEN, barrier, inverse_cdf
from qcjax.families.base import Family
from qcjax.families.mixed import Mixed


def _least_tail(dtype: jnp.dtype) -> float:
    """The smallest tail probability whose derivatives are still ordinary floats."""
    return float(jnp.finfo(dtype).tiny) ** 0.9


def score_of(
    lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The normal quantile of a probability that is given with its complement."""
    low, least = lower < upper, _least_tail(lower.dtype)
    tail = jnp.where(low, lower, upper)
    z = inverse_cdf(jnp.where(tail > least, tail, least))
    return jnp.where(low, z, -z)


def _log_far_tail(
    family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"], far: Array
) -> Float[Array, "*shape"]:
    """The log of a tail that is too small for a float, from the density's rate of decay there.

    The tail is taken as geometric or exponential. Its relative error is about 1 / z^2, and so
    below 0.1% wherever it is used in float64.
    """
    if not family.discrete:
        height, slope = jax.jvp(lambda y: family.log_prob(y, eta), (y,), (jnp.ones_like(y),))
        return height - jnp.log(jnp.abs(jnp.where(far, slope, 1)))
    here, above = jax.vmap(lambda y: family.log_prob(y, eta))(jnp.stack([y, y + 1]))
    decay = jnp.abs(jnp.where(far, here - above, 1))
    return jnp.minimum(here, above) - jnp.log(-jnp.expm1(-decay))


def _far_score(log_tail: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The size of the score with this far tail, from the series for Mills's ratio."""
    start = -2 * log_tail - math.log(2 * math.pi)
    square = start - jnp.log(start)
    return jnp.sqrt(start - jnp.log(square) - 2 / square)


class _Position(NamedTuple):
    """Where a value lies in its distribution."""

    #: The probabilities at or below it, and above it.
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    #: The log of the smaller one, wherever that is too small for a float.
    log_far_tail: Float[Array, "*shape"]
    #: -1 if it is below all of the distribution, 1 if none is above it, and otherwise 0.
    outside: Float[Array, "*shape"]

    @staticmethod
    def of(family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]) -> "_Position":
        lowest, highest = family.support_range()
        below = (y < lowest) if family.discrete or family.has_atom else (y <= lowest)
        outside = jnp.where(below, -1, y >= highest)
        y = jnp.where(outside == 0, y, lowest if family.discrete else family.typical)
        lower, upper = barrier(family.tail_probabilities(y, eta))
        least = _least_tail(lower.dtype)
        log_tail = jnp.full_like(lower, math.log(least))
        if family.finite_support() is None:
            far = jnp.minimum(lower, upper) <= least
            log_tail = jnp.where(far, _log_far_tail(family, y, eta, far), log_tail)
        return _Position(lower, upper, log_tail, outside + jnp.zeros_like(lower))

    def score(self) -> Float[Array, "*shape"]:
        lower, upper, log_tail, outside = barrier(self)
        z, far = score_of(lower, upper), jnp.minimum(lower, upper) <= _least_tail(lower.dtype)
        z = jnp.where(far, jnp.sign(z) * _far_score(log_tail), z)
        return jnp.where(outside == 0, z, outside * OPEN)


def normal_scores(
    family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The score of any `y`, a whole number if the family is discrete. It may be `OPEN`."""
    if family.is_normal:
        return family.residual(y, eta).factor
    return _Position.of(family, y, eta).score()


def _ends(family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]) -> _Position:
    """The positions of the two ends of a response's interval, on a new first axis."""
    if family.discrete:
        return jax.vmap(lambda y: _Position.of(family, y, eta))(jnp.stack([y - 1, y]))
    own = _Position.of(family, y, eta)
    below = own._replace(outside=jnp.where(y == 0, -1, own.outside)) if family.has_atom else own
    return jax.tree.map(lambda *pair: jnp.stack(pair), below, own)


def _exact(family: Family, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]) -> Array:
    """A normal response's score, as both ends of its interval."""
    return jnp.stack([normal_scores(family, y, eta)] * 2)


def score_intervals(
    family: Family,
    y: Float[Array, "slots groups"],
    eta: Float[Array, "slots groups"],
    observed: Bool[Array, "slots groups"],
) -> Float[Array, "2 slots groups"]:
    """The two ends of each response's interval of scores, which are equal if it is continuous."""
    if not family.is_per_response:
        ends = _exact(family, y, eta) if family.is_normal else _ends(family, y, eta).score()
    else:
        is_normal = np.array([member.is_normal for member in family.per_response()])
        normal, others, parts = np.flatnonzero(is_normal), np.flatnonzero(~is_normal), []

        def of_traits(work: Callable[..., Any], traits: Int[np.ndarray, "some"]) -> Any:
            some = cast(Mixed, family.among(traits.tolist()))
            return some.by_trait(work, *(jnp.stack([a[j] for j in traits]) for a in (y, eta)))

        if normal.size:
            parts += list(of_traits(_exact, normal))
        if others.size:
            # These go through the normal quantile together, so that it is compiled only once.
            parts += list(of_traits(_ends, others).score())
        ends = jnp.stack([parts[k] for k in np.argsort(np.r_[normal, others])], axis=1)
    return barrier(jnp.where(observed[None], ends, 0).astype(eta.dtype))
