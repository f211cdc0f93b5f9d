"""The tail of a weighted sum of chi-squares, and the Cauchy combination. Both work in logs."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.runtime.compiled import fetch
from qcjax.schedules import EIGENVALUE_CELLS, EIGENVALUE_WIDTHS

# The contour is a hyperbola whose arms lean to the right with this slope, so that the integrand
# falls off quickly for any number of terms. The trapezoidal rule, with this step and this many
# nodes, then has a relative error of about 1e-7.
_LEAN, _STEP, _NODES = 0.5, 0.125, 48
# The saddlepoint is found by bisection on a logarithmic scale, within these limits.
_LIMIT, _BISECTIONS = 60.0, 24
# A p-value of 1 would cancel any evidence in a Cauchy combination, so none counts as above this.
_LARGEST_P = 0.999


def log_tail(
    weights: Float[Array, "terms"], df: Float[Array, "terms"], q: Float[Array, ""]
) -> Float[Array, ""]:
    """log P(Q > q), where Q sums `weights` times independent chi-squares with these `df`.

    With K for the cumulant generating function of Q, the probability is the integral of
    exp(K(s) - s q) / (2 pi i s) up a contour to the right of 0. To the left of 0, that integral is
    the probability less 1. The contour crosses the real axis at the integrand's saddlepoint, where
    nothing cancels, so the relative error is small however far out q lies.
    """
    largest = weights.max()
    weights, q = weights / largest, jnp.maximum(q / largest, 1e-15)
    upper = q > jnp.sum(df * weights)

    def point(x: Array) -> tuple[Array, Array]:
        """A point c that rises with x, on the side of the smaller tail; and 1 - 2 c `weights`."""
        c = jnp.where(upper, jax.nn.sigmoid(x) / 2, -jnp.exp(-x))
        return c, 1 - weights + weights * jnp.where(upper, jax.nn.sigmoid(-x), 1 - 2 * c)

    def bisect(k: Array, x: Array) -> Array:
        c, gaps = point(x)
        slope = jnp.sum(df * weights / gaps) - q - 1 / c
        return x - jnp.sign(slope) * _LIMIT * 0.5 ** (k + 1)

    c, gaps = point(jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros(())))
    rates = 2 * weights / gaps
    width = jax.lax.rsqrt(jnp.sum(df * rates**2) / 2 + 1 / c**2)
    t = _STEP * (np.arange(_NODES) + 0.5)
    across, up = width * _LEAN * (np.cosh(t) - 1), width * np.sinh(t)
    # The real and imaginary parts of each (1 - 2 s weight) / (1 - 2 c weight) on the contour.
    real, imaginary = 1 - across[:, None] * rates, -up[:, None] * rates
    modulus = -jnp.sum(df * jnp.log(real**2 + imaginary**2), axis=1) / 4 - across * q
    phase = -jnp.sum(df * jnp.arctan2(imaginary, real), axis=1) / 2 - up * q
    ds = width * (_LEAN * np.sinh(t) + 1j * np.cosh(t))
    integrand = jnp.exp(modulus + 1j * phase) * ds / (c + across + 1j * up)
    integral = jnp.abs(jnp.sum(integrand.imag)) * _STEP / np.pi
    smaller = jnp.log(integral) - jnp.sum(df * jnp.log(gaps)) / 2 - c * q
    return jnp.where(upper, smaller, jnp.log1p(-jnp.exp(smaller)))


def log_tails(
    weights: Float[Array, "sums terms"], df: Float[Array, "sums terms"], q: Float[Array, "sums"]
) -> Float[Array, "sums"]:
    return jax.vmap(log_tail)(weights, df, q)


def quadratic_log10p(
    sums: Sequence[tuple[Float[np.ndarray, "terms"], Float[np.ndarray, "terms"], float]],
) -> Float[np.ndarray, "sums"]:
    """-log10 of the tail for each of these arguments of `log_tail`, in a few padded batches."""
    narrowest, growth = EIGENVALUE_WIDTHS
    sizes, found = np.array([len(each[0]) for each in sums]), np.empty(len(sums))
    powers = np.searchsorted(narrowest * growth ** np.arange(12), sizes)
    for power in np.unique(powers).tolist():
        width, chosen = narrowest * growth**power, np.flatnonzero(powers == power)
        rows = max(EIGENVALUE_CELLS // width, 1)
        for batch in np.split(chosen, range(rows, chosen.size, rows)):
            (weights, df), q = np.zeros((2, rows, width)), np.ones(rows)
            weights[:, 0] = df[:, 0] = 1
            for row, k in enumerate(batch):
                weights[row, : sizes[k]], df[row, : sizes[k]], q[row] = sums[k]
            found[batch] = fetch(log_tails, weights, df, q)[: batch.size]
    return np.abs(found) / np.log(10)


def cauchy_combination(
    log10p: Float[np.ndarray, "tests"], groups: Int[np.ndarray, "tests"]
) -> Float[np.ndarray, "groups"]:
    """-log10 of each group's combined p-value (Liu and Xie 2020). Tests that are NaN do not count.

    Each p-value becomes a Cauchy deviate, cot(pi p). Their mean has nearly a Cauchy tail, however
    the tests are correlated.
    """
    count, known = groups.max() + 1, ~np.isnan(log10p)
    log10p, groups = np.maximum(log10p[known], -np.log10(_LARGEST_P)), groups[known]
    # A p-value below 1e-100 has the deviate 1 / (pi p). So all of a group's deviates can be divided
    # by one power of ten, which keeps them from overflowing, and is restored at the end.
    excess, shift = np.maximum(log10p - 100, 0), np.zeros(count)
    np.maximum.at(shift, groups, excess)
    deviates = 10 ** (excess - shift[groups]) / np.tan(np.pi * 10 ** (excess - log10p))
    sizes = np.bincount(groups, minlength=count)
    mean = np.bincount(groups, deviates, count) / np.where(sizes > 0, sizes, np.nan)
    return shift - np.log10(np.arctan2(1, mean) / np.pi)
