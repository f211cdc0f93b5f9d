"""The probability that a multivariate normal vector lies in a rectangle.

The method is sequential conditioning (Genz, 1992), known in econometrics as GHK. Write the vector
as L e, for its Cholesky factor L and independent standard normal e. Each e in turn is drawn within
the interval that the earlier ones leave it, and the product of those intervals' probabilities is an
unbiased estimate of the rectangle's.

The draws invert fixed uniform points, so the estimate is a smooth function of the parameters. The
points are Sobol's, folded by the tent map. Each group shifts their binary digits by its own seed,
so that the groups' errors cancel and do not pile up.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from qcjax.distribution.normal import barrier, cdf, in_lower_half, inverse_cdf
from qcjax.families.elementwise import elementwise

#: Points are taken in blocks of this many, so that memory does not grow with their number.
BLOCK = 16
MOST_POINTS = 2**15


class Rectangle(NamedTuple):
    """Limits on L e, where L is the lower triangular `factor`."""

    lower: Float[Array, "size groups"]
    upper: Float[Array, "size groups"]
    factor: Float[Array, "size size groups"]


class Points(NamedTuple):
    """Which points to use. The counts are arrays, so one compiled kernel serves them all."""

    seeds: UInt32[Array, "groups"]
    #: How many give the value and its gradient.
    for_value: Int[Array, ""]
    #: How many give the second derivatives. They cost far more, and need far less accuracy.
    for_curvature: Int[Array, ""]


@functools.cache
def _sobol(size: int) -> tuple[UInt32[np.ndarray, "size block"], UInt32[np.ndarray, "blocks size"]]:
    """The first block of Sobol's points, and the first point of every block.

    The sequence is linear in the binary digits, so the exclusive or of the two gives the rest.
    """
    from scipy.stats import qmc

    points = (qmc.Sobol(size, scramble=False).random(MOST_POINTS) * 2.0**32).astype(np.uint32)
    return points[:BLOCK].T.copy(), points[::BLOCK].copy()


def hashed(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Numbers that look random, by multiplying and shifting."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return words ^ (words >> 16)


def _uniforms(
    seeds: UInt32[Array, "groups"], size: int, block: Int[Array, ""], dtype: Any
) -> Float[Array, "size block groups"]:
    """One block of each group's points. They have 23 bits, so that float32 holds them exactly."""
    first, starts = _sobol(size)
    axes = hashed(jnp.arange(1, size + 1, dtype=jnp.uint32))
    shifts = hashed(hashed(seeds)[None] + axes[:, None]) ^ jnp.asarray(starts)[block][:, None]
    words = first[:, :, None] ^ shifts[:, None]
    folded = jnp.where(words >> 31 == 1, ~words, words) >> 8
    return (folded.astype(dtype) + 0.5) * 2.0**-23


# Its few partial derivatives are then found once, and not again for each direction of a Hessian.
@elementwise
def _truncated(
    lower: Float[Array, "*shape"], upper: Float[Array, "*shape"], u: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """A standard normal draw within an interval, and the log of its weight.

    The weight is the interval's probability. An interval so far out that this could underflow is
    first brought nearer, by taking one amount off the square of every point in it. That changes the
    density by a constant factor, and the weight then includes this factor and the Jacobian.
    """
    lower, upper, reflected = barrier(in_lower_half(lower, upper))
    limit = 15.0 if u.dtype == jnp.float64 else 7.0
    far = upper < -limit
    excess = jnp.where(far, upper * upper - limit**2, 0)
    lower = jnp.where(far, -jnp.sqrt(jnp.where(far, lower * lower - excess, 1)), lower)
    below, above = cdf(jnp.stack([lower, jnp.where(far, -limit, upper)]))
    # An interval of no length has probability 0, but must not make the others' draws NaN.
    mass = jnp.maximum(above - below, jnp.finfo(u.dtype).tiny ** 0.45)
    near = inverse_cdf(below + jnp.where(reflected, 1 - u, u) * mass)
    stretch = jnp.sqrt(1 + excess / jnp.where(far, near * near, 1))
    return jnp.where(reflected, -near, near) * stretch, jnp.log(mass / stretch) - excess / 2


def draws(
    box: Rectangle, seeds: UInt32[Array, "groups"], block: Int[Array, ""]
) -> tuple[Float[Array, "size block groups"], Float[Array, "block groups"]]:
    """One block of draws of e within the rectangle, and the logs of their weights."""
    size = len(box.lower)
    u = barrier(_uniforms(seeds, size, block, box.lower.dtype))
    # Dividing each row by its conditional SD here saves doing so for every point.
    units = 1 / jnp.sum(box.factor * np.eye(size, dtype=u.dtype)[..., None], axis=1)
    columns = (box.factor * units[:, None]).swapaxes(0, 1)

    def draw(means: Float[Array, "size block groups"], item: Any) -> tuple[Array, Any]:
        j, lower, upper, column, u = item
        mean = jax.lax.dynamic_index_in_dim(means, j, 0, False, allow_negative_indices=False)
        e, log_weight = _truncated(lower[None] - mean, upper[None] - mean, u)
        return means + column[:, None] * barrier(e)[None], (e, log_weight)

    items = jnp.arange(size), box.lower * units, box.upper * units, columns, u
    # In reverse mode, repeating a step takes less time than storing all of its parts would.
    step = jax.checkpoint(draw, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    e, log_weights = jax.lax.scan(step, jnp.zeros_like(u), items)[1]
    return e, jnp.sum(log_weights, axis=0)


def _log_block(
    box: Rectangle, seeds: UInt32[Array, "groups"], block: Int[Array, ""]
) -> Float[Array, "groups"]:
    """The log of the sum of one block's weights."""
    log_weights = draws(box, seeds, block)[1]
    peak = jax.lax.stop_gradient(jnp.max(log_weights, axis=0))
    return peak + jnp.log(jnp.sum(jnp.exp(log_weights - peak[None]), axis=0))


def _over_blocks(
    work: Callable[[Array], tuple[Array, Any]], count: Int[Array, ""], like: tuple[Array, Any]
) -> tuple[Float[Array, "groups"], Any]:
    """The log of the mean weight of `count` points, and a weighted mean over their blocks.

    `work(block)` gives the log of the block's total weight, and the arrays to be averaged.
    """

    def add(block: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        log_weight, values = work(block)
        peak = jax.lax.stop_gradient(jnp.maximum(state[0], log_weight))
        kept, new = jnp.exp(state[0] - peak), jnp.exp(log_weight - peak)
        sums = jax.tree.map(lambda a, b: _scaled(a, kept) + _scaled(b, new), state[2], values)
        return peak, state[1] * kept + new, sums

    zeros, sums = jax.tree.map(jnp.zeros_like, like)
    start = zeros + jnp.finfo(zeros.dtype).min, zeros, sums
    peak, total, sums = jax.lax.fori_loop(0, count // BLOCK, add, start)
    means = jax.tree.map(lambda a: _scaled(a, 1 / total), sums)
    return peak + jnp.log(total / count.astype(total.dtype)), means


def _scaled(values: Float[Array, "... groups"], by: Float[Array, "groups"]) -> Array:
    return values * jnp.broadcast_to(by, values.shape)


def _with_gradient(box: Rectangle, seeds: Array, count: Array) -> tuple[Array, Rectangle]:
    def work(block: Array) -> tuple[Array, Rectangle]:
        value, pull_back = jax.vjp(lambda box: _log_block(box, seeds, block), box)
        return value, pull_back(jnp.ones_like(value))[0]

    return _over_blocks(work, count, (box.lower[0], box))


def _along(gradient: Rectangle, change: Rectangle) -> Float[Array, "groups"]:
    parts = [(a * b).reshape(-1, a.shape[-1]) for a, b in zip(gradient, change, strict=True)]
    return functools.reduce(jnp.add, (jnp.sum(part, axis=0) for part in parts))


# Reverse-mode autodiff cannot run through a loop whose length is an array, and would keep every
# block in memory if it could. So each block is differentiated inside the loop, and these two rules
# hand the results to JAX. No derivative here is worked by hand.


@jax.custom_jvp
def _value_and_gradient(box: Rectangle, points: Points) -> tuple[Array, Rectangle]:
    return _with_gradient(box, points.seeds, points.for_value)


@_value_and_gradient.defjvp
def _(primals: tuple[Rectangle, Points], tangents: tuple[Rectangle, Any]) -> tuple[Any, Any]:
    (box, points), (change, _) = primals, tangents
    value, gradient = _value_and_gradient(box, points)

    def rough(box: Rectangle) -> Rectangle:
        return _with_gradient(box, points.seeds, points.for_curvature)[1]

    return (value, gradient), (_along(gradient, change), jax.jvp(rough, (box,), (change,))[1])


@jax.custom_jvp
def log_probability(box: Rectangle, points: Points) -> Float[Array, "groups"]:
    """The log probability of each group's rectangle."""

    def work(block: Array) -> tuple[Array, None]:
        return _log_block(box, points.seeds, block), None

    return _over_blocks(work, points.for_value, (box.lower[0], None))[0]


@log_probability.defjvp
def _(primals: tuple[Rectangle, Points], tangents: tuple[Rectangle, Any]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, _along(gradient, tangents[0])
