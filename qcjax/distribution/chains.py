"""Margins, conditionals and draws under the Markov form.

Whatever came before it, a response has its base density times a quadratic in its residual. So the
three coefficients of a quadratic carry all that is known of the past, and one sum over a grid takes
them to the next slot. This is the forward-backward algorithm of hidden Markov models, with
quadratics as its messages.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.distribution.grids import atoms
from qcjax.distribution.groups import Tilted, Weight
from qcjax.distribution.tilted import Tilt, standardized
from qcjax.families.base import Family

if TYPE_CHECKING:
    from qcjax.covariance.markov import Markov

GRID_POINTS = 64


def _at(
    quadratic: Float[Array, "3 groups"], r: Float[Array, "points groups"]
) -> Float[Array, "points groups"]:
    """The value at `r` of a quadratic, whose coefficients come with the constant first."""
    return quadratic[0] + r * (quadratic[1] + r * quadratic[2])


class _Link(NamedTuple):
    """The factor that links a residual r to the one before it, r'.

    It is (c + theta (r + sign r')^2 / 2) / (c + theta (r'^2 + 1) / 2).
    """

    c: Float[Array, "groups"]
    theta: Float[Array, "groups"]
    sign: Float[Array, ""]

    def below(self, earlier: Float[Array, "*points groups"]) -> Float[Array, "*points groups"]:
        """The factor's denominator."""
        return self.c + self.theta * (earlier**2 + 1) / 2

    def onward(
        self,
        mass: Float[Array, "points groups"],
        earlier: Float[Array, "*points groups"],
        total: Float[Array, "groups"],
    ) -> Float[Array, "3 groups"]:
        """The forward step: the sum of the factor over a `mass` on each r', as a quadratic in r.

        The constant follows from the exact `total` of the masses, so the grid's error cannot build
        up.
        """
        mass = mass * self.theta / self.below(earlier)
        linear, square = self.sign * jnp.sum(mass * earlier, axis=0), jnp.sum(mass, axis=0) / 2
        return jnp.stack([total - square, linear, square])

    def back(
        self, mass: Float[Array, "points groups"], r: Float[Array, "points groups"]
    ) -> Float[Array, "3 groups"]:
        """The backward step: the sum of the numerator over a `mass` on each r, as a quadratic in
        r'.
        """
        m0, m1, m2 = (jnp.sum(mass * r**k, axis=0) for k in range(3))
        theta = self.theta
        return jnp.stack([self.c * m0 + theta * m2 / 2, theta * self.sign * m1, theta * m0 / 2])


class Chains(Tilted):
    """Independent groups under the Markov form."""

    covariance: "Markov"  # pyright: ignore[reportGeneralTypeIssues]

    def _links(self, wanted: Any = True) -> Callable[[Any], _Link]:
        """A function from a slot to the link that leads into it.

        Past the last slot, and wherever `wanted` is false, the link has theta = 0 and so no effect.
        """
        theta = jnp.where(wanted, self.covariance.strengths(self.slots), 0)
        theta = jnp.pad(theta, [(0, 1), (0, 0)])
        c = jnp.where(theta > 0, self.c, jnp.where(self.c > 0, self.c, 1))
        lanes, sign = jnp.arange(theta.shape[1]), self.covariance.direction

        def link(slot: Any) -> _Link:
            place = (slot, lanes) if jnp.ndim(slot) else slot
            return _Link(c[place], theta[place], sign)

        return link

    def _forward(self, weights: Float[Array, "slots groups"]) -> tuple[Array, ...]:
        """The forward pass, which gives three results for each slot.

        They are the quadratic of its margin; E[r r'] with the slot before; and the mean of r times
        the sum of the earlier residuals, each with its weight.
        """
        links, zeros = self._links(), jnp.zeros_like(self.eta[0])
        # Padding between real slots passes the state on, and the link is to the next real one.
        places = jnp.where(self.slots.mask, jnp.arange(len(self.eta))[:, None], len(self.eta))
        following = jnp.pad(
            jax.lax.cummin(places, reverse=True)[1:],
            [(0, 1), (0, 0)],
            constant_values=len(self.eta),
        )

        def step(state: tuple[Array, ...], slot: Int[Array, ""]) -> tuple[Any, Any]:
            def work(family: Family) -> tuple[Any, Any]:
                eta, link = self.eta[slot], links(following[slot])
                _, mass, r = atoms(family, eta, GRID_POINTS)
                skewness = family.skewness_at(eta)
                mean, near, far = (part[1] + part[2] * skewness for part in state)
                own, past = (mass * _at(part, r) for part in state[::2])
                last = link.onward(own * r, r, mean)
                earlier = link.onward(past, r, state[2][0] + state[2][2]) + weights[slot] * last
                moved = (link.onward(own, r, 1 + zeros), last, earlier)
                moved = jax.tree.map(
                    lambda *pair: jnp.where(self.slots.mask[slot], *pair), moved, state
                )
                return moved, (state[0], near, far)

            return self.family.in_slot(slot, work)

        nothing = jnp.stack([zeros] * 3)
        start = (nothing.at[0].set(1), nothing, nothing)
        return jax.lax.scan(step, start, jnp.arange(len(self.eta)))[1]

    def marginal(self) -> Tilt:
        return self.products(jnp.zeros_like(self.eta))[0]

    def products(
        self, weights: Float[Array, "slots groups"]
    ) -> tuple[Tilt, Float[Array, "slots groups"], Float[Array, "slots groups"]]:
        quadratics, near, far = self._forward(weights)
        return Tilt(quadratics[:, 1], quadratics[:, 2]), near, 2 * weights * far

    def left_out(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        slot: Int[Array, ""],
    ) -> Weight:
        family, y, eta = self.family.stand_in(observed, y, self.eta)
        seen = jnp.where(observed, standardized(family, y, eta), 0)
        unseen, ones = self.slots.mask & ~observed, jnp.ones_like(eta[0])
        # Slots past the last observed one sum to 1, and need no grid.
        links, onward = self._links(jax.lax.cumsum(1 * observed, reverse=True) > 0), self._links()

        def over(
            place: Int[Array, ""],
            open_: Bool[Array, "groups"],
            work: Callable[[Array, Array], Array],
        ) -> Array:
            """Sum `work(mass, r)` over a slot's grid where `open_`, and elsewhere take its
            response.
            """
            known = work(ones[None], seen[place][None])

            def summed(family: Family) -> Array:
                return jnp.where(
                    open_, work(*atoms(family, self.eta[place], GRID_POINTS)[1:]), known
                )

            return jax.lax.cond(
                open_.any(), lambda: self.family.in_slot(place, summed), lambda: known
            )

        def scaled(found: Array, log_size: Array) -> tuple[Array, Array]:
            size = found[0] + found[2]
            return found / size, log_size + jnp.log(size)

        def forth(place: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
            def work(
                mass: Float[Array, "points groups"], r: Float[Array, "points groups"]
            ) -> Array:
                mass = mass * _at(state[0], r)
                return onward(place + 1).onward(mass, r, jnp.sum(mass, axis=0))

            return scaled(over(place, unseen[place] & self.slots.mask[slot], work), state[1])

        def back(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            place = len(eta) - 1 - count

            def work(
                mass: Float[Array, "points groups"], r: Float[Array, "points groups"]
            ) -> Array:
                return links(place).back(mass * _at(state[0], r) / links(place + 1).below(r), r)

            return scaled(over(place, unseen[place] & (links(place).theta > 0), work), state[1])

        unit = jnp.stack([ones, 0 * ones, 0 * ones])
        past, log_past = jax.lax.fori_loop(0, slot, forth, (unit, 0 * ones))
        start = (unit, jnp.log(links(len(eta)).c))
        future, log_future = jax.lax.fori_loop(0, len(eta) - 1 - slot, back, start)
        link = links(slot + 1)
        return Weight(
            log_past + log_future, lambda r: _at(past, r) * _at(future, r) / link.below(r)
        )

    def _in_sequence(self, visit: Callable[..., tuple[Array, Array, Any]], inputs: Any) -> Any:
        links = self._links()

        def step(earlier: Float[Array, "groups"], item: Any) -> tuple[Array, Any]:
            slot, eta, given = item
            link = links(slot)
            tilt = Tilt.of(link.theta * link.sign * earlier, link.theta, link.below(earlier))

            def work(family: Family) -> tuple[Array, Any]:
                y, known, result = visit(family, eta, tilt, given)
                return jnp.where(known, standardized(family, y, eta), earlier), result

            return self.family.in_slot(slot, work)

        items = (jnp.arange(len(self.eta)), self.eta, inputs)
        return jax.lax.scan(step, jnp.zeros_like(self.eta[0]), items)[1]
