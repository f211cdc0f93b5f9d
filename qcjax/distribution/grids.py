"""Sums over a base distribution, for moments that have no closed form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.families.base import Family


class Grid(NamedTuple):
    """Rising responses, (points, groups): every count near the centre, and further apart beyond."""

    y: Array
    #: The stretch of responses that each stands for.
    width: Array
    #: The part of that stretch which lies at or below it.
    lower: Array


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


def grid(family: Family, centre: Array, spread: Array, points: int) -> Grid:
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
    """A base distribution on its grid."""

    grid: Grid
    mass: Array
    #: The standardized residuals.
    r: Array


def atoms(family: Family, eta: Array, points: int) -> Atoms:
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
