"""Correlations, conditionals and draws under the Gaussian copula.

The margins are the bases themselves. Everything else is worked out for the normal scores, and then
carried to the responses through the bases' distribution functions.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from qcjax.distribution.grids import atoms, grid
from qcjax.distribution.groups import Dependent
from qcjax.distribution.latent import Revealed
from qcjax.distribution.normal import cdf, density
from qcjax.distribution.normal_scores import normal_scores, score_intervals, score_of
from qcjax.distribution.quantiles import Level, quantile, random_levels
from qcjax.distribution.rectangles import BLOCK
from qcjax.distribution.slots import Slots
from qcjax.distribution.tilted import Tilt
from qcjax.families.base import Family
from qcjax.matrices import Square, cholesky
from qcjax.runtime.random_keys import Keys, draw, split

if TYPE_CHECKING:
    from qcjax.covariance.base import Covariance

#: The terms of the series for a correlation. They give four decimals while the scores' own
#: correlation is below 0.95, and two at 0.99.
HERMITE_TERMS = 100
# The points of a grid over one response, and the draws of the other responses' scores.
_GRID_POINTS, _DRAWS = 128, 512
# A score's conditional distribution is tabulated at this many points, over this many SDs each way.
_NODES, _REACH = 65, 8.0
_interpolate = jax.vmap(jnp.interp, in_axes=-1, out_axes=-1)


def correlations_of(copula: "Covariance", slots: Slots) -> Float[Array, "slots slots groups"]:
    return jax.vmap(copula.matrix, in_axes=-1, out_axes=-1)(slots)


def _hermite_coefficients(
    family: Family, eta: Float[Array, "groups"]
) -> Float[Array, "terms groups"]:
    """A standardized response's coefficients on the orthonormal Hermite polynomials of its score.

    On a grid, the response is a step function of its score. Integration by parts then turns each
    coefficient into a sum over the steps.
    """
    if family.is_normal:
        return (jnp.arange(HERMITE_TERMS) == 0)[:, None] + jnp.zeros_like(eta)[None]
    _, mass, r = atoms(family, eta, _GRID_POINTS)
    steps = jnp.where((mass[1:] > 0) & (mass[:-1] > 0), jnp.diff(r, axis=0), 0)
    z = score_of(jnp.cumsum(mass, axis=0)[:-1], jax.lax.cumsum(mass, reverse=True)[1:])
    spread = jnp.sqrt(jnp.sum(mass * r * r, axis=0) - jnp.sum(mass * r, axis=0) ** 2)

    def term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = state
        after = (z * now - jnp.sqrt(k - 1) * before) / jnp.sqrt(k)
        return (now, after), jnp.sum(now, axis=0) / jnp.sqrt(k)

    start = jnp.zeros_like(z), steps * density(z) / jnp.where(spread > 0, spread, 1)[None]
    return jax.lax.scan(term, start, jnp.arange(1, HERMITE_TERMS + 1, dtype=z.dtype))[1]


def _quantile(family: Family, eta: Array, z: Array) -> Array:
    """The response whose score is `z`."""
    if family.is_normal:
        return family.mean(eta) + jnp.sqrt(family.variance_at(eta)) * z
    zeros, least = jnp.zeros_like(z), jnp.finfo(z.dtype).tiny ** 0.9
    level = Level(jnp.maximum(cdf(z), least), jnp.maximum(cdf(-z), least))
    return quantile(family, eta + zeros, Tilt(zeros, zeros), level)


def _summary(
    family: Family,
    eta: Float[Array, "groups"],
    z: Float[Array, "nodes groups"],
    probits: Float[Array, "nodes groups"],
    levels: Float[Array, "quantiles"],
) -> Float[Array, "2+quantiles groups"]:
    """A response's mean, SD and quantiles, if its score is below `z` with these `probits`."""

    def probit(y: Array) -> Array:
        return _interpolate(normal_scores(family, y, eta[None]), z, probits)

    # Any excess zeros stand apart from the grid, which is placed by three quantiles of the rest.
    core, zeros = family.without_excess_zeros(), jnp.zeros_like(eta)[None]
    positive = cdf(-probit(zeros)) if family.has_excess_zeros else 1 + zeros
    above = jnp.concatenate(
        [positive * cdf(jnp.array([1.0, 0, -1]))[:, None], 1 - levels[:, None] + zeros]
    )
    found = _quantile(family, eta[None], _interpolate(score_of(1 - above, above), probits, z))
    low, centre, high = found[:3]
    points = grid(core, centre, jnp.maximum((high - low) / 2, 0.5 * family.discrete), _GRID_POINTS)
    inside = core.contains(points.y) & ((points.y != 0) | (not family.has_excess_zeros))
    y = jnp.where(inside, points.y, family.typical)
    if family.discrete:
        mass = jnp.diff(cdf(jax.vmap(probit)(jnp.stack([y - 1, y]))), axis=0)[0]
    else:
        mass = jax.jvp(lambda y: cdf(probit(y)), (y,), (jnp.ones_like(y),))[1]
    mass = jnp.where(inside, jnp.nan_to_num(mass) * points.width, 0)
    mass *= positive / jnp.maximum(jnp.sum(mass, axis=0, keepdims=True), 1e-300)
    mean = jnp.sum(mass * y, axis=0, keepdims=True)
    variance = jnp.sum(mass * (y - mean) ** 2, axis=0, keepdims=True) + (1 - positive) * mean**2
    return jnp.concatenate([mean, jnp.sqrt(variance), found[3:]])


class GaussianGroups(Dependent):
    """Independent groups under the Gaussian copula."""

    def _correlations(self) -> Float[Array, "slots slots groups"]:
        return correlations_of(self.covariance, self.slots).astype(self.eta.dtype)

    def _cholesky(self, used: Bool[Array, "slots groups"]) -> tuple[Square, Square]:
        identity = jnp.eye(len(used), dtype=self.eta.dtype)[..., None]
        return cholesky(jnp.where(used[:, None] & used[None], self._correlations(), identity))

    def _each_slot(self, work: Callable[..., Array], *arrays: Array) -> Array:
        """Stack `work(family, eta, *items)` over the slots, for each slot's item of the arrays."""

        def one(item: Any) -> Array:
            slot, *rest = item
            return self.family.in_slot(slot, lambda family: work(family, *rest))

        return jax.lax.map(one, (jnp.arange(len(self.eta)), self.eta, *arrays))

    def marginal(self) -> Tilt:
        return Tilt(jnp.zeros_like(self.eta), jnp.zeros_like(self.eta))

    def _mehler(self, pairs: Callable[[Array], Array], correlations: Array) -> Array:
        """Responses' correlations from their scores', by Mehler's series.

        The series is the sum over k of a_k b_k correlation^k, where a and b are the two responses'
        Hermite coefficients. `pairs` makes the products a_k b_k from one k's coefficients.
        """

        def add(total: Array, coefficients: Float[Array, "slots groups"]) -> tuple[Array, None]:
            return (total + pairs(coefficients)) * correlations, None

        terms = self._each_slot(_hermite_coefficients).swapaxes(0, 1)
        return jax.lax.scan(add, jnp.zeros_like(correlations), terms, reverse=True)[0]

    def pair_products(self) -> Float[Array, "slots slots groups"]:
        return self._mehler(lambda a: a[:, None] * a[None], self._correlations())

    def products(
        self, weights: Float[Array, "slots groups"]
    ) -> tuple[Tilt, Float[Array, "slots groups"], Float[Array, "slots groups"]]:
        slots = jnp.arange(len(weights))
        near = self._mehler(lambda a: a * jnp.roll(a, 1, 0), self._correlations()[slots, slots - 1])
        others = jnp.where((slots[:, None] != slots[None])[..., None], self.pair_products(), 0)
        return self.marginal(), near, weights * jnp.sum(others * weights[None], axis=1)

    def sample(self, key: Keys) -> Float[Array, "slots groups"]:
        e = score_of(*random_levels(key, self.eta.shape, self.eta.dtype))
        z = jnp.sum(self._cholesky(self.slots.mask)[0] * e[None], axis=1)
        return self._each_slot(_quantile, z)

    def _intervals(self, y: Array, observed: Array) -> Float[Array, "2 slots groups"]:
        return score_intervals(*self.family.stand_in(observed, y, self.eta), observed)

    def rosenblatt(
        self, key: Keys, y: Float[Array, "slots groups"], observed: Bool[Array, "slots groups"]
    ) -> Level:
        """Uniform residuals, from one draw of the scores given the responses.

        Under the model such a draw is itself multivariate normal, so whitening it gives independent
        standard normals. It is made by sampling importance resampling.
        """
        intervals = self._intervals(y, observed)
        revealed = Revealed.of(self.family, self._correlations(), intervals, observed)
        for_points, for_choice = split(key)
        seeds = draw(jax.random.bits, for_points, (1, y.shape[1]), jnp.uint32)[0]
        e, log_weights = _weighted_draws(revealed, seeds)
        noise = -jnp.log(-jnp.log(draw(jax.random.uniform, for_choice, log_weights.shape, y.dtype)))
        chosen = jnp.argmax(log_weights + noise, axis=0)
        z = revealed.scores(jnp.take_along_axis(e, chosen[None, None], axis=1)[:, 0])
        white = jnp.sum(self._cholesky(observed)[1] * z[None], axis=1)
        return Level(cdf(white), cdf(-white))

    def conditionals(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        levels: Float[Array, "quantiles"],
    ) -> Float[Array, "2+quantiles slots groups"]:
        """Given the others, a score is normal about a mean that depends on their scores.

        Those are known only within intervals, so its distribution is a mixture over draws of them.
        """
        intervals, correlations = self._intervals(y, observed), self._correlations()

        def of_score(slot: Int[Array, ""]) -> tuple[Array, Array]:
            others = observed & (jnp.arange(len(y)) != slot)[:, None]
            revealed = Revealed.of(self.family, correlations, intervals, others)
            with_slot = jnp.where(revealed.used, correlations[slot][revealed.order], 0)
            slopes = jnp.sum(revealed.inverse * with_slot[None], axis=1)
            e, log_weights = _weighted_draws(revealed, self.slots.seeds())
            weights = jnp.exp(log_weights - logsumexp(log_weights, axis=0, keepdims=True))
            means, within = jnp.sum(slopes[:, None] * e, axis=0), 1 - jnp.sum(slopes**2, axis=0)
            centre = jnp.sum(weights * means, axis=0)
            spread = jnp.sqrt(within + jnp.sum(weights * (means - centre) ** 2, axis=0))
            steps = jnp.linspace(-_REACH, _REACH, _NODES)[:, None]
            # Each node takes the nearer tail, which keeps its digits.
            z, side = centre + spread * steps, jnp.where(steps < 0, 1, -1)
            gaps = (z[None] - means[:, None]) * jax.lax.rsqrt(within)
            tail = jnp.sum(weights[:, None] * cdf(side * gaps), axis=0)
            return z, jax.lax.cummax(side * score_of(tail, 1 - tail))

        def summary(family: Family, eta: Array, z: Array, probits: Array) -> Array:
            return _summary(family, eta, z, probits, levels)

        return self._each_slot(summary, *jax.lax.map(of_score, jnp.arange(len(y)))).swapaxes(0, 1)


def _weighted_draws(
    revealed: Revealed, seeds: Array
) -> tuple[Float[Array, "variables draws groups"], Float[Array, "draws groups"]]:
    blocks = jnp.arange(_DRAWS // BLOCK if revealed.has_intervals else 1)
    e, log_weights = jax.lax.map(lambda block: revealed.draws(seeds, block), blocks)
    return jnp.concatenate(e, axis=1), jnp.concatenate(log_weights)
