"""Quantiles of a tilted base density. At uniform probabilities they give exact draws.

Small counts are found by adding up masses, and everything else by root finding. The work is
elementwise, and a *lane* is one element of a flattened array.

The searches are not differentiated. A continuous quantile gets its derivatives from the equation
F(y) = p instead, so that draws have implicit reparameterization gradients (Figurnov, Mohamed and
Mnih, 2018).
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.distribution.tilted import Tilt, response_moments, standardized, tails
from qcjax.families.base import Family
from qcjax.families.ordinal import Ordinal
from qcjax.runtime.random_keys import Keys, draw

_LARGEST_SEQUENTIAL, _MOST_STEPS = 64, 200
# A vectorized root search lasts as long as its slowest lane. On a CPU it is therefore quicker to
# give it a few lanes at a time.
_LANES = {"cpu": 256}


class Level(NamedTuple):
    """A probability p, held with 1 - p so that both tails keep their digits."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]


def random_levels(key: Keys, shape: tuple[int, ...], dtype: Any) -> Level:
    """Uniform probabilities from 63 random bits, which reach 1e-19 in either tail in any dtype."""
    coarse, fine = draw(jax.random.bits, key, (2, *shape), jnp.uint32)
    tail = (coarse.astype(dtype) + ((fine >> 1).astype(dtype) + 0.5) * 2.0**-31) * 2.0**-33
    low = (fine & 1) == 1
    return Level(jnp.where(low, tail, 1 - tail), jnp.where(low, 1 - tail, tail))


def _sequential_search(
    family: Family, eta: Float[Array, "lanes"], tilt: Tilt, level: Level
) -> tuple[Float[Array, "lanes"], Bool[Array, "lanes"]]:
    """The quantiles of small counts, by adding up the masses from 0.

    Returns the counts, and a mask of the lanes that are left for the root search.
    """
    mu = family.mean(eta)
    scale = jax.lax.rsqrt(family.variance_at(eta))
    # A running sum has no digits left for the far upper tail.
    short = (mu < _LARGEST_SEQUENTIAL / 2) & (level.upper > jnp.finfo(eta.dtype).eps ** 0.5)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, left, y = state
        mass = jnp.where(family.contains(k), jnp.exp(family.log_prob(k, eta)), 0)
        left = left - mass * tilt.weight((k - mu) * scale)
        return k + 1, left, jnp.where((left > 0) & (y == k), k + 1, y)

    k, _, y = jax.lax.while_loop(
        lambda state: (state[0] < _LARGEST_SEQUENTIAL) & jnp.any(state[2] == state[0]),
        step,
        (jnp.zeros((), eta.dtype), jnp.where(short, level.lower, -1), jnp.zeros_like(eta)),
    )
    return y, ~short | (y == k)


def _bracketed_root(
    excess: Callable[[Float[Array, "lanes"]], Float[Array, "lanes"]],
    low: Float[Array, "lanes"],
    high: Float[Array, "lanes"],
    guess: Float[Array, "lanes"],
    whole: bool,
) -> Float[Array, "lanes"]:
    """The least point in (low, high] at which the rising function `excess` reaches 0.

    This is Chandrupatla's (1997) method, which takes a step of inverse quadratic interpolation
    where that is safe, and otherwise bisects. With `whole`, it tries only whole numbers.
    """
    eps = jnp.finfo(low.dtype).eps

    def tolerance(a: Array, b: Array) -> Array:
        size = 2 * eps * jnp.minimum(jnp.abs(a), jnp.abs(b))
        return jnp.maximum(size, 1) if whole else size + eps

    def unsettled(a: Array, b: Array) -> Array:
        return jnp.abs(b - a) > tolerance(a, b) * (1 if whole else 2)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, a, fa, b, fb, x = state
        margin = tolerance(a, b)
        x = jnp.clip(x, jnp.minimum(a, b) + margin, jnp.maximum(a, b) - margin)
        x = jnp.where(unsettled(a, b), jnp.ceil(x) if whole else x, a)
        fx = jnp.where(x == a, fa, excess(x))
        kept = (fx >= 0) == (fa >= 0)
        c, fc = jnp.where(kept, a, b), jnp.where(kept, fa, fb)
        a, fa, b, fb = x, fx, jnp.where(kept, b, a), jnp.where(kept, fb, fa)
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        curve = fa / (fb - fa) * fc / (fb - fc)
        curve += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), curve, 0.5)
        return count + 1, a, fa, b, fb, a + share * (b - a)

    far = jnp.full_like(low, jnp.inf)
    _, a, _, b, _, _ = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & unsettled(state[1], state[3]).any(),
        step,
        (jnp.asarray(0), low, -far, high, far, guess),
    )
    return jnp.maximum(a, b)


def _root_search(
    family: Family, eta: Float[Array, "lanes"], tilt: Tilt, level: Level
) -> Float[Array, "lanes"]:
    """Any quantile, as a root of the log odds of the distribution function.

    The search runs on a scale on which the support is the whole line.
    """
    precision, (mean, variance) = jnp.finfo(eta.dtype), response_moments(family, eta, tilt)
    lowest, highest = family.support_range()
    # Cantelli's inequality brackets the quantile.
    odds = jnp.sqrt(level.lower) / jnp.sqrt(level.upper)
    reach = 1.5 * jnp.sqrt(jnp.maximum(variance, 1e-6 * family.variance_at(eta)))
    low, high = mean - reach / odds, mean + reach * odds
    if family.discrete:
        low, high = jnp.maximum(jnp.floor(low), 0) - 1, jnp.minimum(jnp.ceil(high), highest)
        forth = back = jnp.positive
    elif lowest == -math.inf:
        forth, back = (
            lambda y: jnp.arcsinh((y - mean) / reach),
            lambda t: mean + reach * jnp.sinh(t),
        )
    else:
        # Small shapes put mass below the smallest float; the draw must stay inside the support.
        least, most = 4 * precision.tiny, highest * (1 - precision.eps)
        low, high = jnp.maximum(low, least), jnp.clip(high, least, most)
        forth, back = jnp.log, jnp.exp
        if highest < math.inf:
            forth, back = jax.scipy.special.logit, lambda t: jnp.minimum(jax.nn.sigmoid(t), most)

    def excess(t: Array) -> Array:
        lower, upper = tails(family, eta, tilt, back(t))
        # The slack lets a level that is exactly a count's CDF give that count back.
        slack = 64 * precision.eps if family.discrete else 0
        return jnp.log(lower / level.lower) - jnp.log(upper / level.upper) + slack

    found = back(_bracketed_root(excess, forth(low), forth(high), forth(mean), family.discrete))
    if family.has_atom:
        found = jnp.where(level.lower <= tails(family, eta, tilt, 0 * eta)[0], 0, found)
    return jnp.where(jnp.isfinite(mean), found, jnp.nan)


def _category(
    family: Ordinal, eta: Float[Array, "*shape"], tilt: Tilt, level: Level
) -> Float[Array, "*shape"]:
    """The quantile of an ordered response, by adding up its categories' masses."""
    total, y = 0, family.scores[0] + 0 * eta
    for mass, (score, later) in zip(family.masses(eta), pairwise(family.scores), strict=False):
        total += mass * tilt.weight(standardized(family, score + 0 * eta, eta))
        y = jnp.where(total < level.lower * (1 - 8 * jnp.finfo(eta.dtype).eps), later, y)
    return y


def is_continuous(family: Family) -> bool:
    """Whether no response has a point mass, so that draws move smoothly with the parameters."""
    return not any(member.discrete or member.has_atom for member in family.per_response())


def quantile(
    family: Family, eta: Float[Array, "*shape"], tilt: Tilt, level: Level
) -> Float[Array, "*shape"]:
    """The least y with P(Y <= y) >= p, for p strictly between 0 and 1.

    It has derivatives in all its arguments. They are 0 where y has a point mass.
    """
    given = family, eta, tilt, level
    return _search(*given) if family.discrete else _continuous_quantile(given)


@eqx.filter_custom_jvp
def _continuous_quantile(given: tuple[Family, Array, Tilt, Level]) -> Float[Array, "*shape"]:
    return _search(*given)


@_continuous_quantile.def_jvp
def _quantile_change(arguments: Any, changes: Any) -> tuple[Array, Array]:
    """Since F(y) - p stays at 0, y changes by minus its change at a fixed y, over the density."""
    found = _continuous_quantile(*arguments)
    family, eta, tilt, _ = arguments[0]
    # A quantile stays where it is at a point mass at 0, or if it is too small for its dtype.
    moves = found - family.support_range()[0] > 2**10 * jnp.finfo(found.dtype).tiny
    y = jnp.where(moves, found, family.typical)

    def excess(given: tuple[Family, Array, Tilt, Level]) -> Array:
        family, eta, tilt, level = given
        lower, upper = tails(family, eta, tilt, y)
        # The smaller tail is the one that keeps its digits.
        return jnp.where(level.lower < 0.5, lower - level.lower, level.upper - upper)

    eta = jnp.broadcast_to(eta, y.shape)
    density = jnp.exp(family.log_prob(y, eta)) * tilt.weight(standardized(family, y, eta))
    moves &= density > 0
    change = eqx.filter_jvp(excess, arguments, changes)[1]
    change = jnp.where(moves, -change / jnp.where(moves, density, 1), 0)
    return found, change.astype(found.dtype)


def _search(
    family: Family, eta: Float[Array, "*shape"], tilt: Tilt, level: Level
) -> Float[Array, "*shape"]:
    """`quantile`, without derivatives."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((family, eta, tilt, level))))
    if not math.prod(shape):
        return jnp.zeros(shape, eta.dtype)
    if family.is_ordered:
        return jax.lax.stop_gradient(_category(cast(Ordinal, family), eta, tilt, level))

    def flat(leaf: Any) -> Array:
        return jnp.broadcast_to(jax.lax.stop_gradient(leaf), shape).ravel()

    family = jax.tree.map(lambda leaf: flat(leaf) if jnp.ndim(leaf) else leaf, family)
    given = (jax.lax.stop_gradient(family), *jax.tree.map(flat, (eta, tilt, level)))
    size = math.prod(shape)
    y, pending = _sequential_search(*given) if family.discrete else (given[1], jnp.ones(size, bool))
    lanes = min(size, _LANES.get(jax.default_backend(), size))

    def run(part: Array, y: Float[Array, "*shape"]) -> Array:
        wanted = jnp.minimum(part * lanes + 1 + jnp.arange(lanes), ranks[-1])
        chosen = jnp.searchsorted(ranks, wanted)
        some = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[chosen] if jnp.ndim(leaf) else leaf, given
        )
        return y.at[chosen].set(_root_search(*some).astype(y.dtype))

    ranks = jnp.cumsum(pending)
    return jax.lax.fori_loop(jnp.zeros_like(ranks[-1]), -(-ranks[-1] // lanes), run, y).reshape(
        shape
    )
