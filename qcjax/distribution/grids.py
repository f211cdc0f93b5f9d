"""Numerical sums over a base distribution, for moments that have no closed form.

The points are spaced by a sinh transform, densely near the mean and sparsely in the tails. For a
continuous family the sum is then the trapezoid rule, which converges quickly for smooth densities.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.families.base import Family


class Grid(NamedTuple):
    """Rising responses at which to evaluate a density.

    For a discrete family they take in every count near the centre, and skip some further out.
    """

    y: Float[Array, "points groups"]
    #: The length of the interval of responses that each point stands for.
    width: Float[Array, "points groups"]
    #: The part of that length which lies at or below the point.
    lower: Float[Array, "points groups"]


def scale_of(family: Family) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """To and from a scale on which the support is the whole line."""
    (lowest, highest), pad = family.support_range(), 1.0 * family.discrete
    if lowest == -math.inf:
        return jnp.positive, jnp.positive
    if isinstance(highest, float) and highest == math.inf:
        return lambda y: jnp.log(y + pad), lambda t: jnp.exp(t) - pad
    return (
        lambda y: jnp.log(y + pad) - jnp.log(highest + pad - y),
        lambda t: (highest + 2 * pad) * jax.nn.sigmoid(t) - pad,
    )


def grid(
    family: Family, centre: Float[Array, "groups"], spread: Float[Array, "groups"], points: int
) -> Grid:
    """A grid of this many `points` for each group, around a `centre` with a `spread`."""
    if (support := family.finite_support()) is not None:
        y = jnp.array(support)[:, None] + jnp.zeros_like(centre)
        return Grid(y, jnp.ones_like(y), jnp.ones_like(y))
    family, centre, spread = jax.lax.stop_gradient((family, centre, spread))
    forth, back = scale_of(family)
    middle, unit = jax.jvp(forth, (centre,), (spread,))
    unit = unit if family.support_range()[0] == -math.inf else jnp.minimum(unit, 1.5)
    reach = 3.6 if family.discrete else 5.0
    z, step = jnp.linspace(-reach, reach, points)[:, None], 2 * reach / (points - 1)
    y, width = jax.jvp(back, (middle + unit * jnp.sinh(z),), (step * unit * jnp.cosh(z),))
    if not family.discrete:
        return Grid(y, width, width / 2)
    ranks = jnp.arange(points)[:, None]
    y = jax.lax.cummax(jnp.maximum(jnp.rint(y), 0) - ranks) + ranks
    down, up = jnp.diff(y, axis=0, prepend=y[:1] - 1), jnp.diff(y, axis=0, append=y[-1:] + 1)
    return Grid(y, (down + up) / 2, (down + 1) / 2)


class Atoms(NamedTuple):
    """A discrete approximation to a base distribution: a mass at each point of a grid."""

    grid: Grid
    mass: Float[Array, "points groups"]
    #: The standardized residuals.
    r: Float[Array, "points groups"]


def atoms(family: Family, eta: Float[Array, "groups"], points: int) -> Atoms:
    """The base distribution of one slot in each group, on a grid. The masses sum to 1."""
    mu = family.mean(eta)
    # A mean that has rounded to an end of its range leaves no variance.
    spread = jnp.sqrt(jnp.maximum(family.variance_at(eta), 1e-100))
    if family.has_excess_zeros:
        # The excess zeros come first, and then the base on its own grid.
        own, mass, _ = atoms(family.without_excess_zeros(), eta, points)
        share = family.excess_probability()
        found = Grid(
            *(
                jnp.concatenate([first + 0 * mu[None], rest])
                for first, rest in zip((0, 1, 1), own, strict=True)
            )
        )
        mass = jnp.concatenate([(share + 0 * mu)[None], (1 - share) * mass])
        return Atoms(found, mass, jnp.where(mass > 0, (found.y - mu) / spread, 0))
    found = grid(family, mu, spread, points)
    inside = family.contains(found.y)
    y = jnp.where(inside, found.y, family.typical)
    mass = jnp.where(inside, jnp.exp(family.log_prob(y, eta[None])) * found.width, 0)
    return Atoms(found, mass / jnp.sum(mass, axis=0), jnp.where(mass > 0, (y - mu) / spread, 0))
