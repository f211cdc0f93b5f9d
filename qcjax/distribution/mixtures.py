"""Groups with random effects: moments over the effects, draws, and the effects given the data.

The effects are standardized to v ~ N(0, I). Their *loadings* say how much each moves each linear
predictor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, is_concrete
from qcjax.distribution.groups import Dependent
from qcjax.distribution.quadrature import Integral, Rule, in_range, moved
from qcjax.distribution.quantiles import is_continuous
from qcjax.distribution.tilted import Moments, residual_moments, response_moments, standardized
from qcjax.families.base import Family
from qcjax.runtime import random_keys
from qcjax.runtime.random_keys import Keys

_TRIES = 20
#: A node whose squared length exceeds this is skipped. Its weight is negligible, and the moments
#: could overflow there.
FARTHEST = 200


def _earlier(values: Float[Array, "slots groups"]) -> Float[Array, "slots groups"]:
    return jnp.roll(values, 1, axis=0)


def has_pathwise_gradients(family: Family, with_effects: bool) -> bool:
    """Whether the derivative of a function of a draw is unbiased for the derivative of its mean.

    It is not if any response has a point mass: the derivative misses the change in that mass, and
    so its effect on the other responses too. Nor is it if effects are drawn again when they put a
    mean out of range, since the derivative misses the change in which are accepted.
    """

    def stays_in_range(member: Family) -> bool:
        link, (lowest, highest) = member.transform, member.mean_range()
        if not (is_concrete(lowest, highest) and link.takes_any_predictor):
            return False
        return bool(np.all((lowest <= link.mean_range[0]) & (link.mean_range[1] <= highest)))

    members = family.per_response() if with_effects else ()
    return is_continuous(family) and all(map(stays_in_range, members))


class Mixture(NamedTuple):
    """The distribution of some groups' responses, mixed over their random effects.

    Without `loadings` there are no effects, and it is just the distribution `given`.
    """

    #: The groups at effects of 0.
    given: Dependent
    loadings: Float[Array, "effects slots groups"] | None
    #: For averages over the effects.
    rule: Rule | None = None

    def _inside(self, eta: Float[Array, "slots groups"]) -> Bool[Array, "groups"]:
        """Which groups have all of their means within the family's range."""
        return jnp.all(in_range(self.given.family, eta) | ~self.given.slots.mask, axis=0)

    def average(
        self, work: Callable[[Dependent], Float[Array, "... groups"]]
    ) -> Float[Array, "... groups"]:
        """The mean of `work(groups)` over the effects, by Gauss-Hermite quadrature.

        Effects that take one of a group's means out of the family's range get no weight.
        """
        given, loadings, rule = self
        if loadings is None or rule is None:
            return work(given)
        work = jax.jit(work)

        def add(number: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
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

    def moments(self) -> tuple[Moments, Float[Array, "slots groups"]]:
        """Each response's mean and variance, and its covariance with the response before it."""
        centre = self.given.family.mean(self.given.eta)

        def about_centre(groups: Dependent) -> Array:
            family, (tilt, product, _) = groups.family, groups.products(jnp.zeros_like(centre))
            mu, size = family.mean(groups.eta), jnp.sqrt(family.variance_at(groups.eta))
            # Without a barrier, XLA would compute these anew for each of their uses below.
            mu, size = jax.lax.optimization_barrier((mu, size))
            mean, variance = finite_moments(groups, tilt)
            gap = mu - centre + size * mean
            within = size * _earlier(size) * (product - mean * _earlier(mean))
            return jnp.stack([gap, gap**2 + size**2 * variance, gap * _earlier(gap) + within])

        gap, square, product = self.average(about_centre)
        return Moments(centre + gap, square - gap**2), product - gap * _earlier(gap)

    def pair_correlations(
        self, mean: Float[Array, "slots groups"], variance: Float[Array, "slots groups"]
    ) -> Float[Array, "slots groups"]:
        """A term for each slot. A group's terms sum to its ordered pairs' correlations."""
        units = jnp.where(self.given.slots.mask, jax.lax.rsqrt(variance), 0)

        def pairs(values: Float[Array, "slots groups"]) -> Array:
            return values * (jnp.sum(values, axis=0, keepdims=True) - values)

        def given_effects(groups: Dependent) -> Array:
            mu = groups.family.mean(groups.eta)
            weights = units * jnp.sqrt(groups.family.variance_at(groups.eta))
            tilt, _, products = groups.products(weights)
            shift = weights * finite_moments(groups, tilt).mean
            return products - pairs(shift) + pairs(units * (mu - mean) + shift)

        return self.average(given_effects)

    def sample(self, key: Keys) -> Float[Array, "slots groups"]:
        """Draw each group's effects, again if they put a mean out of range; then its responses.

        The draws have no gradient at all unless it would be unbiased.
        """
        given, loadings = self.given, self.loadings
        if not has_pathwise_gradients(given.family, loadings is not None):
            given, loadings = jax.lax.stop_gradient((given, loadings))
        if loadings is None:
            return given.sample(key)
        key, effects = random_keys.split(key)

        def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, kept, done = state
            v = random_keys.draw(
                jax.random.normal,
                random_keys.fold_in(effects, count),
                loadings[:, 0].shape,
                kept.dtype,
            )
            taken = ~done & self._inside(moved(given.eta, loadings, v))
            return count + 1, jnp.where(taken[None], v, kept), done | taken

        # The loop keeps only the standardized effects, which depend on no parameter.
        none = jnp.zeros_like(loadings[:, 0], given.eta.dtype)
        start = jnp.asarray(0), none, jnp.zeros(given.eta.shape[1], bool)
        v = jax.lax.while_loop(lambda now: (now[0] < _TRIES) & ~now[2].all(), draw, start)[1]
        return given.at(moved(given.eta, loadings, v)).sample(key)


def finite_moments(groups: Dependent, tilt: Any) -> Moments:
    """The residuals' moments, with 0 where a mean has rounded to an end of its range.

    The base has no variance there, so its skewness and kurtosis are not finite.
    """
    if groups.covariance.is_independent:
        # The residual is then the base's own, so the family need not give its higher moments.
        return Moments(jnp.zeros_like(groups.eta), jnp.ones_like(groups.eta))
    found = residual_moments(groups.family, groups.eta, tilt)
    spread = groups.family.variance_at(groups.eta) > 0
    return Moments(*(jnp.where(spread, part, 0) for part in found))


def mean_of(groups: Dependent, tilt: Any) -> Float[Array, "slots groups"]:
    """Each response's mean, if its margin has this `tilt`."""
    mu = groups.family.mean(groups.eta)
    spread = groups.family.variance_at(groups.eta) > 0
    return jnp.where(spread, response_moments(groups.family, groups.eta, tilt).mean, mu)


def mass_of(
    groups: Dependent, tilt: Any, y: Float[Array, "slots groups"]
) -> Float[Array, "slots groups"]:
    """The marginal probability of `y`, which must be a value with a point mass."""
    family, eta = groups.family, groups.eta
    mass = jnp.exp(family.log_prob(y, eta))
    return jnp.where(mass > 0, mass * tilt.weight(standardized(family, y, eta)), 0)


class Proposals(NamedTuple):
    """Proposed standardized effects, for sampling importance resampling."""

    z: Float[EitherArray, "proposals effects groups"]
    #: Gumbel noise, less the log density of the proposal.
    keys: Float[EitherArray, "proposals groups"]


def effects_draw(
    over: Integral,
    log_density: Callable[[Float[Array, "effects groups"]], Float[Array, "groups"]],
    offers: Proposals,
) -> Float[Array, "effects groups"]:
    """One draw of each group's v from its posterior, by sampling importance resampling.

    The proposal with the largest log weight plus Gumbel noise is taken, which picks each with a
    probability in proportion to its weight.
    """

    def race(best: tuple[Array, Array], offer: Proposals) -> tuple[tuple[Array, Array], None]:
        v, log_prior = over.usable(offer.z)
        score = log_density(v) + log_prior + offer.keys
        return (jnp.where(score > best[1], v, best[0]), jnp.fmax(score, best[1])), None

    mode = over.placement.mode
    return jax.lax.scan(race, (mode, mode[0] - jnp.inf), offers)[0][0]
