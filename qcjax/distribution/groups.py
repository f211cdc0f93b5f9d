"""Marginals, conditionals and draws for padded groups, without forming Gamma.

Arrays are (slots, groups), as in the likelihood.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qcjax.distribution.quantiles import Level, quantile, random_levels
from qcjax.distribution.slots import Slots
from qcjax.distribution.tilted import Tilt, standardized, tails
from qcjax.families.base import Family

if TYPE_CHECKING:
    from qcjax.covariance.base import Covariance


class Weight(NamedTuple):
    """What multiplies the base densities, as a function of one slot's residual."""

    log_size: Array
    shape: Callable[[Array], Array]


class Dependent(eqx.Module):
    """Independent groups, whose responses have base densities and depend on one another."""

    family: Family
    covariance: "Covariance"
    c: Array
    eta: Array
    slots: Slots

    def at(self, eta: Array) -> Self:
        return dataclasses.replace(self, eta=eta)

    @abc.abstractmethod
    def marginal(self) -> Tilt: ...

    def marginal_at_size(self, size: Array) -> Tilt:
        """Each response's margin, if its group had `size` rows like its present ones."""
        return self.marginal()

    def exact_conditional(self, y: Array, observed: Array) -> Tilt | None:
        """Each slot's distribution given the other `observed` ones, if it has a closed form."""
        return None

    @abc.abstractmethod
    def products(self, weights: Array) -> tuple[Tilt, Array, Array]:
        """`marginal`; E[r r'] of each slot and the one before; and terms that add up, over a group,
        to the sum of w w' E[r r'] over all its pairs, in both orders."""

    @abc.abstractmethod
    def left_out(self, y: Array, observed: Array, slot: Array) -> Weight:
        """For the `observed` slots and one more, with the rest summed out."""

    @abc.abstractmethod
    def _sweep(self, visit: Callable[..., tuple[Array, Array, Any]], inputs: Any) -> Any:
        """Go through the slots, with each one's distribution given those before it.

        `visit` returns the slot's response, whether it is known, and its result.
        """

    def sample(self, key: Array) -> Array:
        """The paper's sequential scheme, by exact inversion of each conditional."""

        def visit(family: Family, eta: Array, tilt: Tilt, given: Any) -> tuple[Array, Array, Any]:
            y = quantile(family, eta, tilt, given[0])
            return y, given[1], y

        levels = random_levels(key, self.eta.shape, self.eta.dtype)
        return self._sweep(visit, (levels, self.slots.mask))

    def levels(self, key: Array, y: Array, observed: Array) -> Level:
        """The inverse of `sample`: independent uniforms, if `y` follows the model."""

        def visit(family: Family, eta: Array, tilt: Tilt, given: Any) -> tuple[Array, Array, Any]:
            y, known, share = given
            if not (family.discrete or family.has_atom):
                return y, known, Level(*tails(family, eta, tilt, y))
            ends = jnp.stack([y, y - 1 if family.discrete else jnp.where(y == 0, -1, y)])
            both = jax.vmap(lambda end: tails(family, eta, tilt, end))(ends)
            return (
                y,
                known,
                Level(*(share[0] * at + (1 - share[0]) * before for at, before in both)),
            )

        shares = jax.random.uniform(key, (len(y), 1, y.shape[1]), y.dtype)
        return self._sweep(visit, (y, observed, shares))


class Groups(Dependent):
    """Each group has the density prod f (c + linear' r + r' Gamma r / 2)."""

    linear: Array | None = None

    def _each(self, work: Callable[..., Any], *arrays: Any) -> Any:
        return jax.vmap(work, in_axes=-1, out_axes=-1)(*arrays, self.slots)

    def diagonal(self) -> Array:
        def one(slots: Slots) -> Array:
            return jnp.where(slots.mask, self.covariance.diagonal(slots), 0).astype(self.eta.dtype)

        return self._each(one)

    def times(self, vectors: Array) -> Array:
        """Gamma times a vector for each group."""
        return self._each(jax.grad(self.covariance.quadratic), vectors) / 2

    def below_diagonal(self) -> Array:
        """Gamma[j, j - 1] in each slot j but the first."""

        def one(zeros: Array, slots: Slots) -> Array:
            memory, recall = self.covariance.memory(zeros, slots), self.covariance.recall

            def entry(slot: Array) -> Array:
                return recall(memory, zeros[0] + 1, slot, slots)[1]

            # All slots at once, unless each needs a memory as long as the group.
            places = jnp.arange(zeros.size)
            long = any(jnp.ndim(leaf) for leaf in jax.tree.leaves(memory))
            return jax.lax.map(entry, places) if long else jax.vmap(entry)(places)

        return self._each(one, jnp.zeros_like(self.eta))

    def total(self) -> Array:
        return self.c + self.diagonal().sum(axis=0, keepdims=True) / 2

    def marginal(self) -> Tilt:
        linear = jnp.zeros_like(self.eta) if self.linear is None else self.linear
        return Tilt.of(linear, self.diagonal(), self.total())

    def products(self, weights: Array) -> tuple[Tilt, Array, Array]:
        total = jnp.where(self.total() > 0, self.total(), 1)
        pairs = weights * (self.times(weights) - self.diagonal() * weights)
        return self.marginal(), self.below_diagonal() / total, pairs / total

    def marginal_at_size(self, size: Array) -> Tilt:
        rows = jnp.maximum(self.slots.mask.sum(axis=0, keepdims=True), 1)
        total = self.c + (self.total() - self.c) * size / rows
        return Tilt.of(jnp.zeros_like(self.eta), self.diagonal(), total)

    def exact_conditional(self, y: Array, observed: Array) -> Tilt:
        return Tilt.of(*self._given(y, observed))

    def left_out(self, y: Array, observed: Array, slot: Array) -> Weight:
        linear, diagonal, total = (part[slot] for part in self._given(y, observed))
        return Weight(
            jnp.log(jnp.where(total > 0, total, 1)), Tilt.of(linear, diagonal, total).weight
        )

    def _given(self, y: Array, observed: Array) -> tuple[Array, Array, Array]:
        family, y, eta = self.family.stand_in(observed, y, self.eta)
        r, diagonal = jnp.where(observed, standardized(family, y, eta), 0), self.diagonal()
        pull = self.times(r)
        terms = jnp.where(observed, r * pull, diagonal)
        linear = pull - diagonal * r
        own = jnp.where(observed, linear * r + diagonal * (r * r - 1) / 2, 0)
        return linear, diagonal, self.c + terms.sum(axis=0, keepdims=True) / 2 - own

    def _sweep(self, visit: Callable[..., tuple[Array, Array, Any]], inputs: Any) -> Any:
        diagonal, covariance = self.diagonal(), self.covariance
        ahead = jax.lax.cumsum(diagonal, reverse=True) / 2

        def step(state: tuple[Any, Array, Array], item: Any) -> tuple[Any, Any]:
            (memory, previous, settled), (slot, eta, gamma, ahead, linear, given) = state, item
            memory, pull = self._each(
                lambda memory, previous, slots: covariance.recall(memory, previous, slot, slots),
                memory,
                previous,
            )
            pull = jnp.where(self.slots.mask[slot], pull if linear is None else pull + linear, 0)
            tilt = Tilt.of(pull, gamma, settled + ahead)

            def work(family: Family) -> tuple[Array, Array, Any]:
                y, known, result = visit(family, eta, tilt, given)
                return jnp.where(known, standardized(family, y, eta), 0), known, result

            r, known, result = self.family.in_slot(slot, work)
            settled += pull * r + gamma * jnp.where(known, r * r, 1) / 2
            return (memory, r, settled), result

        zeros = jnp.zeros_like(self.eta)
        memory = jax.vmap(covariance.memory, in_axes=(-1, -1), out_axes=-1)(zeros, self.slots)
        items = (jnp.arange(len(zeros)), self.eta, diagonal, ahead, self.linear, inputs)
        return jax.lax.scan(step, (memory, zeros[0], self.c + zeros[0]), items)[1]
