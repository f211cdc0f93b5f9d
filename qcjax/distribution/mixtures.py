"""Groups with random effects: moments over the effects, draws, and the effects given the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.distribution.groups import Dependent
from qcjax.distribution.quadrature import Integral, Rule, in_range, moved
from qcjax.distribution.tilted import Moments, residual_moments, response_moments, standardized

_TRIES, _PROPOSALS = 20, 100
#: Nodes past this squared length have no weight, and moments could overflow there.
FARTHEST = 200


def _earlier(values: Array) -> Array:
    return jnp.roll(values, 1, axis=0)


class Mixture(NamedTuple):
    """Arrays are (slots, groups). Without `loadings` there are no effects."""

    #: The groups at effects of 0.
    given: Dependent
    loadings: Array | None
    #: For averages over the effects.
    rule: Rule | None = None

    def _inside(self, eta: Array) -> Array:
        return jnp.all(in_range(self.given.family, eta) | ~self.given.slots.mask, axis=0)

    def average(self, work: Callable[[Dependent], Array]) -> Array:
        """The mean of `work` over the effects that keep a group's means in range."""
        given, loadings, rule = self
        if loadings is None or rule is None:
            return work(given)
        work = jax.jit(work)

        def add(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            v, log_weight = rule.node(number, len(loadings))
            eta = moved(given.eta, loadings, v[:, None])
            fine = self._inside(eta) & (v @ v < FARTHEST)
            weight = jnp.where(fine, jnp.exp(log_weight - v @ v / 2), 0)
            found = work(given.at(jnp.where(fine, eta, given.eta)))
            return state[0] + weight * found, state[1] + weight

        shape = jax.eval_shape(work, given)
        start = jnp.zeros(shape.shape, shape.dtype), jnp.zeros_like(given.eta[0])
        total, weight = jax.lax.fori_loop(0, rule.count ** len(loadings), add, start)
        return total / weight

    def moments(self) -> tuple[Moments, Array]:
        """Each response's, and its covariance with the one before."""
        centre = self.given.family.mean(self.given.eta)

        def about_centre(groups: Dependent) -> Array:
            family, (tilt, product, _) = groups.family, groups.products(jnp.zeros_like(centre))
            mu = family.mean(groups.eta)
            size, (mean, variance) = jnp.sqrt(family.variance_at(groups.eta)), _finite(groups, tilt)
            gap = mu - centre + size * mean
            within = size * _earlier(size) * (product - mean * _earlier(mean))
            return jnp.stack([gap, gap**2 + size**2 * variance, gap * _earlier(gap) + within])

        gap, square, product = self.average(about_centre)
        return Moments(centre + gap, square - gap**2), product - gap * _earlier(gap)

    def pair_correlations(self, mean: Array, variance: Array) -> Array:
        """Terms that add up, over a group, to the correlations of its pairs, in both orders."""
        units = jnp.where(self.given.slots.mask, jax.lax.rsqrt(variance), 0)

        def pairs(values: Array) -> Array:
            return values * (jnp.sum(values, axis=0, keepdims=True) - values)

        def given_effects(groups: Dependent) -> Array:
            mu = groups.family.mean(groups.eta)
            weights = units * jnp.sqrt(groups.family.variance_at(groups.eta))
            tilt, _, products = groups.products(weights)
            shift = weights * _finite(groups, tilt).mean
            return products - pairs(shift) + pairs(units * (mu - mean) + shift)

        return self.average(given_effects)

    def sample(self, key: Array) -> Array:
        if self.loadings is None:
            return self.given.sample(key)
        given, loadings = jax.lax.stop_gradient((self.given, self.loadings))
        key, effects = jax.random.split(key)

        def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, eta, done = state
            v = jax.random.normal(
                jax.random.fold_in(effects, count), loadings[:, 0].shape, eta.dtype
            )
            fresh = moved(given.eta, loadings, v)
            taken = ~done & self._inside(fresh)
            return count + 1, jnp.where(taken[None], fresh, eta), done | taken

        start = jnp.asarray(0), given.eta, jnp.zeros(given.eta.shape[1], bool)
        eta = jax.lax.while_loop(lambda now: (now[0] < _TRIES) & ~now[2].all(), draw, start)[1]
        return given.at(eta).sample(key)


def _finite(groups: Dependent, tilt: Any) -> Moments:
    """The residual's moments. Where a mean has rounded to its end, they multiply a spread of 0."""
    found = residual_moments(groups.family, groups.eta, tilt)
    spread = groups.family.variance_at(groups.eta) > 0
    return Moments(*(jnp.where(spread, part, 0) for part in found))


def mean_of(groups: Dependent, tilt: Any) -> Array:
    mu = groups.family.mean(groups.eta)
    spread = groups.family.variance_at(groups.eta) > 0
    return jnp.where(spread, response_moments(groups.family, groups.eta, tilt).mean, mu)


def mass_of(groups: Dependent, tilt: Any, y: Array) -> Array:
    """The marginal probability of responses `y` that have one."""
    family, eta = groups.family, groups.eta
    mass = jnp.exp(family.log_prob(y, eta))
    return jnp.where(mass > 0, mass * tilt.weight(standardized(family, y, eta)), 0)


class Proposals(NamedTuple):
    """Standardized effects, (proposals, effects, groups), and their keys in a race among them."""

    z: AnyArray
    #: Gumbel noise, less the log density of the proposal.
    keys: AnyArray

    @staticmethod
    def of(rng: np.random.Generator, effects: int, groups: int) -> "Proposals":
        """From Student's t on 4 df. A kernel that drew them would compile twice as long."""
        waits = rng.standard_exponential((3, _PROPOSALS, 1, groups))
        z = rng.standard_normal((_PROPOSALS, effects, groups)) * np.sqrt(2 / (waits[0] + waits[1]))
        log_density = -(4 + effects) / 2 * np.log1p(np.sum(z * z, axis=1) / 4)
        return Proposals(z, -np.log(waits[2, :, 0]) - log_density)


def effects_draw(over: Integral, log_density: Callable[[Array], Array], offers: Proposals) -> Array:
    """A draw of v from its posterior, by resampling the proposals."""

    def race(best: tuple[Array, Array], offer: Proposals) -> tuple[tuple[Array, Array], None]:
        v, log_prior = over.usable(offer.z)
        score = log_density(v) + log_prior + offer.keys
        return (jnp.where(score > best[1], v, best[0]), jnp.fmax(score, best[1])), None

    mode = over.placement.mode
    return jax.lax.scan(race, (mode, mode[0] - jnp.inf), offers)[0][0]
