"""A response given the others of its group, under random effects or the Markov form.

There is no closed form, so the density is summed on a grid. With random effects, their space is
first reflected so that only its first axis moves this response's predictor. The distribution is
then a mixture along that one axis, whose steps are made fine enough to leave it smooth. The other
axes get the usual Gauss-Hermite rule.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, Int

from qcjax.distribution.grids import Grid, atoms, grid, scale_of
from qcjax.distribution.groups import Tilted
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quadrature import in_range, integral, moved, times
from qcjax.families.base import Family

_POINTS, _COMMON_POINTS, _MOST_STEPS = 128, 256, 150
# The first axis is sampled at z = 4 sinh(t / 4), for evenly spaced t up to this limit. That reaches
# 12 standard deviations.
_REACH = 7.3
_interpolate = jax.vmap(jnp.interp, in_axes=-1, out_axes=-1)


def _reflected(
    z: Float[Array, "effects groups"], direction: Float[Array, "effects groups"]
) -> Float[Array, "effects groups"]:
    """The Householder reflection of z that takes the first axis along `direction`."""
    size = jnp.linalg.norm(direction, axis=0)
    mirror = direction.at[0].add(jnp.where(direction[0] < 0, -size, size) + (size == 0))
    return z - 2 * mirror * jnp.sum(mirror * z, axis=0) / jnp.sum(mirror * mirror, axis=0)


def _normal_scores(share: Array) -> Array:
    """The probit of a probability. Distribution functions are nearly straight on this scale."""
    return ndtri(jnp.clip(share, 1e-15, 1 - 1e-15))


def _cumulative(
    family: Family, own: Grid, mass: Float[Array, "points groups"]
) -> Float[Array, "points groups"]:
    """The distribution function at each point of a grid, from the masses there."""
    found = jnp.cumsum(mass, axis=0) - mass * jnp.nan_to_num(1 - own.lower / own.width)
    if not family.discrete:
        # Euler and Maclaurin's correction to the trapezoid rule.
        padded = jnp.pad(mass, [(1, 1), (0, 0)])
        found -= (padded[2:] - padded[:-2]) / 24
    return found


def _one_slot(
    mixture: Mixture,
    y: Float[Array, "slots groups"],
    observed: Bool[Array, "slots groups"],
    levels: Float[Array, "quantiles"],
    slot: Int[Array, ""],
) -> Float[Array, "2+quantiles groups"]:
    """The mean, the standard deviation and the quantiles at `levels`, for one slot."""
    given, loadings, rule = mixture
    others = observed & (jnp.arange(len(y)) != slot)[:, None]
    lanes = jnp.zeros_like(y[0])
    effects = 0 if loadings is None else len(loadings)
    if loadings is None or rule is None:
        over, direction, centre = None, lanes[None], given.eta[slot]
    else:
        over = integral(given.family, y, others, given.eta, loadings, rule)
        direction = times(over.placement.root.swapaxes(0, 1), loadings[:, slot])
        centre = moved(given.eta, loadings, over.placement.mode)[slot]

    def at(z: Float[Array, "effects groups"]) -> tuple[Array, Callable[[Array], Array]]:
        """The log weight of these effects, and the shape of the slot's density."""
        groups, log_weight = given, lanes
        if over is not None:
            v, log_weight = over.usable(z)
            groups = given.at(moved(given.eta, over.loadings, v))
            rows = given.family.log_kernel(y, groups.eta)
            log_weight += jnp.sum(jnp.where(others, rows, 0), axis=0)
        log_size, shape = cast(Tilted, groups).left_out(y, others, slot)
        return log_weight + log_size, shape

    def work(family: Family) -> Array:
        # Any excess zeros are the first of the atoms, and stand apart from the grid.
        core, spikes = family.without_excess_zeros(), int(family.has_excess_zeros)
        mu, slope = jax.jvp(core.mean, (centre,), (jnp.linalg.norm(direction, axis=0),))
        variance = jnp.maximum(core.variance_at(centre), 1e-100)
        common = grid(core, mu, jnp.sqrt(variance + slope**2), _COMMON_POINTS).y
        bend = 0 if family.transform.is_power else jnp.linalg.norm(direction, axis=0)
        ratio = jnp.maximum(jnp.abs(slope) / jnp.sqrt(variance), bend)
        steps = jnp.clip(jnp.ceil(_REACH * ratio / 0.4), 14, _MOST_STEPS) if effects else lanes
        inner = 1 if rule is None else rule.count ** (effects - 1)
        along = _reflected(direction, direction)[0]
        peak = at(0 * direction)[0]
        forth, back = scale_of(family)
        if family.discrete:
            forth = back = jnp.positive

        def add(number: Int[Array, ""], sums: tuple[Array, Array]) -> tuple[Array, Array]:
            t = (number - steps) * _REACH / jnp.maximum(steps, 1)

            eta = centre + along * 4 * jnp.sinh(t / 4)
            fine = in_range(family, eta) & (number <= 2 * steps)
            base = atoms(family, jnp.where(fine, eta, centre), _POINTS)

            def gather(rest: Array, total: Array) -> Array:
                z, log_weight = (4 * jnp.sinh(t / 4))[None], 0
                if rule is not None and effects > 1:
                    more, log_weight = rule.node(rest, effects - 1)
                    z = jnp.concatenate([z, more[:, None] + lanes])
                log_own, shape = at(_reflected(z, direction))
                weight = jnp.exp(log_own + log_weight - peak) * jnp.cosh(t / 4)
                return total + jnp.where(fine & (weight > 0), weight * shape(base.r), 0)

            mass = jnp.nan_to_num(base.mass) * jax.lax.fori_loop(0, inner, gather, 0 * base.r)
            gaps = jnp.where(mass > 0, base.grid.y - mu, 0)
            spike = jnp.sum(mass[:spikes], axis=0)
            moments = jnp.stack([*(jnp.sum(mass * gaps**k, axis=0) for k in range(3)), spike])
            if not levels.size:
                return sums[0] + moments, sums[1]
            points, rest = Grid(*(part[spikes:] for part in base.grid)), moments[0] - spike
            own = _normal_scores(_cumulative(family, points, mass[spikes:]) / rest)
            share = ndtr(_interpolate(forth(common), forth(points.y), own))
            share = jnp.where(common < points.y[0], 0, share)
            return sums[0] + moments, sums[1] + spike + jnp.where(rest > 0, rest * share, 0)

        start = jnp.zeros((4, lanes.size)), jnp.zeros_like(common)
        count = 2 * jnp.max(jnp.nan_to_num(steps)).astype(int) + 1
        (total, first, second, spike), cumulative = jax.lax.fori_loop(0, count, add, start)
        found = [mu + first / total, jnp.sqrt(second / total - (first / total) ** 2)]
        wanted = _normal_scores(levels)[:, None] + lanes
        rising = jax.lax.cummax(_normal_scores(cumulative / total))
        if family.is_ordered:
            ends = jnp.take_along_axis(common, jnp.sum(rising[:-1] < wanted[:, None], axis=1), 0)
        else:
            ends = back(_interpolate(wanted, rising, forth(common)))
            ends = jnp.abs(jnp.ceil(ends - 1e-9)) if family.discrete else ends
        return jnp.concatenate(
            [jnp.stack(found), jnp.where(levels[:, None] <= spike / total, 0, ends)]
        )

    return given.family.in_slot(slot, work)


def predictive(
    mixture: Mixture,
    y: Float[Array, "slots groups"],
    observed: Bool[Array, "slots groups"],
    levels: Float[Array, "quantiles"],
) -> Float[Array, "2+quantiles slots groups"]:
    """For each response given the others: its mean, its standard deviation and its quantiles."""

    def one(slot: Int[Array, ""]) -> Array:
        return jax.lax.cond(
            mixture.given.slots.mask[slot].any(),
            lambda: _one_slot(mixture, y, observed, levels, slot),
            lambda: jnp.zeros((2 + levels.size, y.shape[1])),
        )

    return jax.lax.map(one, jnp.arange(len(y))).swapaxes(0, 1)
