"""Margins, conditionals and draws for padded groups, without forming the matrix Gamma."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.distribution.quantiles import Level, quantile, random_levels
from qcjax.distribution.slots import Slots
from qcjax.distribution.tilted import Tilt, response_moments, standardized, tails
from qcjax.families.base import Family
from qcjax.runtime.random_keys import Keys, draw

if TYPE_CHECKING:
    from qcjax.covariance.base import Covariance


class Weight(NamedTuple):
    """The factor by which dependence multiplies the base densities, as one response varies.

    It is exp(`log_size`) times `shape` of that response's standardized residual.
    """

    log_size: Float[Array, "groups"]
    shape: Callable[[Float[Array, "points groups"]], Float[Array, "points groups"]]


class Dependent(eqx.Module):
    """The joint distribution of each group's responses, given any random effects.

    `Groups` is the quasi-copula, `Chains` the Markov form, and `GaussianGroups` the Gaussian
    copula.
    """

    family: Family
    covariance: "Covariance"
    c: Float[Array, ""]
    eta: Float[Array, "slots groups"]
    slots: Slots

    def at(self, eta: Float[Array, "slots groups"]) -> Self:
        """The same groups with other linear predictors."""
        return dataclasses.replace(self, eta=eta)

    @abc.abstractmethod
    def marginal(self) -> Tilt:
        """The marginal distribution of each response."""

    def marginal_at_size(self, size: Float[Array, ""]) -> Tilt:
        """Each response's margin, if its group had `size` rows like its present ones."""
        return self.marginal()

    def conditionals(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        levels: Float[Array, "quantiles"],
    ) -> Float[Array, "2+quantiles slots groups"] | None:
        """Each slot's mean, SD and quantiles at `levels`, given the other `observed` slots.

        It is None if the model has no way of its own, and `predictive.py` must sum over a grid.
        """
        return None

    def pair_products(self) -> Float[Array, "slots slots groups"]:
        """Off the diagonal, E[r r'] for each two slots. It serves models of several traits."""
        raise NotImplementedError

    @abc.abstractmethod
    def products(
        self, weights: Float[Array, "slots groups"]
    ) -> tuple[Tilt, Float[Array, "slots groups"], Float[Array, "slots groups"]]:
        """The margins, and the mean products of residuals from which correlations follow.

        The second result is E[r r'] for each slot and the one before it. The third has a term for
        each slot. Over a group, those add up to the sum of w w' E[r r'] over all ordered pairs of
        slots, where w are the `weights`.
        """

    @abc.abstractmethod
    def sample(self, key: Keys) -> Float[Array, "slots groups"]:
        """One draw of each group's responses."""

    @abc.abstractmethod
    def rosenblatt(
        self, key: Keys, y: Float[Array, "slots groups"], observed: Bool[Array, "slots groups"]
    ) -> Level:
        """Residuals that are independent and uniform under the model."""


class Tilted(Dependent):
    """A distribution in which each sequential conditional is a tilted base density."""

    @abc.abstractmethod
    def left_out(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        slot: Int[Array, ""],
    ) -> Weight:
        """The joint density of the `observed` slots and of `slot`, as a function of the latter.

        All other slots are integrated out.
        """

    @abc.abstractmethod
    def _in_sequence(self, visit: Callable[..., tuple[Array, Array, Any]], inputs: Any) -> Any:
        """Go through the slots in order, with each one's distribution given those before it.

        `visit(family, eta, tilt, input)` is called at each slot. It returns the slot's response,
        whether that is known, and a result. The results are stacked over the slots.
        """

    def sample(self, key: Keys) -> Float[Array, "slots groups"]:
        """Draw each response given those before it, by inverting its distribution function."""

        def visit(
            family: Family, eta: Float[Array, "groups"], tilt: Tilt, given: Any
        ) -> tuple[Array, Array, Any]:
            y = quantile(family, eta, tilt, given[0])
            return y, given[1], y

        levels = random_levels(key, self.eta.shape, self.eta.dtype)
        return self._in_sequence(visit, (levels, self.slots.mask))

    def rosenblatt(
        self, key: Keys, y: Float[Array, "slots groups"], observed: Bool[Array, "slots groups"]
    ) -> Level:
        """The Rosenblatt (1952) transform: each response's conditional distribution function.

        It is the inverse of `sample`, so under the model the results are independent and uniform.
        For a discrete response, a point is drawn within the jump (Dunn and Smyth, 1996).
        """

        def visit(
            family: Family, eta: Float[Array, "groups"], tilt: Tilt, given: Any
        ) -> tuple[Array, Array, Any]:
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

        shares = draw(jax.random.uniform, key, (len(y), 1, y.shape[1]), y.dtype)
        return self._in_sequence(visit, (y, observed, shares))


class Groups(Tilted):
    """The quasi-copula: a density in proportion to prod f (c + linear' r + r' Gamma r / 2).

    The term `linear` is absent from the model itself, and arises on conditioning.
    """

    linear: Float[Array, "slots groups"] | None = None

    def _each(self, work: Callable[..., Any], *arrays: Any) -> Any:
        """Apply `work` to each group's part of the arrays, followed by its `Slots`."""
        return jax.vmap(work, in_axes=-1, out_axes=-1)(*arrays, self.slots)

    def diagonal(self) -> Float[Array, "slots groups"]:
        def one(slots: Slots) -> Array:
            return jnp.where(slots.mask, self.covariance.diagonal(slots), 0).astype(self.eta.dtype)

        return self._each(one)

    def times(self, vectors: Float[Array, "slots groups"]) -> Float[Array, "slots groups"]:
        """Gamma times a vector for each group."""
        return self._each(jax.grad(self.covariance.quadratic), vectors) / 2

    def below_diagonal(self) -> Float[Array, "slots groups"]:
        """Gamma[j, j - 1] in each slot j but the first."""

        def one(zeros: Float[Array, "slots"], slots: Slots) -> Array:
            memory, recall = self.covariance.memory(zeros, slots), self.covariance.recall

            def entry(slot: Int[Array, ""]) -> Array:
                return recall(memory, zeros[0] + 1, slot, slots)[1]

            # Doing all slots at once takes quadratic memory if each state is as long as the group.
            places = jnp.arange(zeros.size)
            long = any(jnp.ndim(leaf) for leaf in jax.tree.leaves(memory))
            return jax.lax.map(entry, places) if long else jax.vmap(entry)(places)

        return self._each(one, jnp.zeros_like(self.eta))

    def total(self) -> Float[Array, "1 groups"]:
        """The normalizing constant, c + tr(Gamma) / 2."""
        return self.c + self.diagonal().sum(axis=0, keepdims=True) / 2

    def marginal(self) -> Tilt:
        linear = jnp.zeros_like(self.eta) if self.linear is None else self.linear
        return Tilt.of(linear, self.diagonal(), self.total())

    def products(
        self, weights: Float[Array, "slots groups"]
    ) -> tuple[Tilt, Float[Array, "slots groups"], Float[Array, "slots groups"]]:
        total = jnp.where(self.total() > 0, self.total(), 1)
        pairs = weights * (self.times(weights) - self.diagonal() * weights)
        return self.marginal(), self.below_diagonal() / total, pairs / total

    def marginal_at_size(self, size: Float[Array, ""]) -> Tilt:
        rows = jnp.maximum(self.slots.mask.sum(axis=0, keepdims=True), 1)
        total = self.c + (self.total() - self.c) * size / rows
        return Tilt.of(jnp.zeros_like(self.eta), self.diagonal(), total)

    def pair_products(self) -> Float[Array, "slots slots groups"]:
        return self._each(self.covariance.matrix) / self.total()[None]

    def conditionals(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        levels: Float[Array, "quantiles"],
    ) -> Float[Array, "2+quantiles slots groups"]:
        tilt = Tilt.of(*self._given(y, observed))
        mean, variance = response_moments(self.family, self.eta, tilt)
        level = Level(levels[:, None], 1 - levels[:, None])

        def one(slot: Array) -> Array:
            here = Tilt(tilt.linear[slot][None], tilt.square[slot][None])
            work = functools.partial(quantile, eta=self.eta[slot][None], tilt=here, level=level)
            return self.family.in_slot(slot, work)

        found = [jax.lax.map(one, jnp.arange(len(mean))).swapaxes(0, 1)] if levels.size else []
        return jnp.concatenate([mean[None], jnp.sqrt(variance)[None], *found])

    def left_out(
        self,
        y: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        slot: Int[Array, ""],
    ) -> Weight:
        linear, diagonal, total = (part[slot] for part in self._given(y, observed))
        return Weight(
            jnp.log(jnp.where(total > 0, total, 1)), Tilt.of(linear, diagonal, total).weight
        )

    def _given(
        self, y: Float[Array, "slots groups"], observed: Bool[Array, "slots groups"]
    ) -> tuple[
        Float[Array, "slots groups"], Float[Array, "slots groups"], Float[Array, "slots groups"]
    ]:
        """The arguments of `Tilt.of` for each slot, given the other observed slots."""
        family, y, eta = self.family.stand_in(observed, y, self.eta)
        r, diagonal = jnp.where(observed, standardized(family, y, eta), 0), self.diagonal()
        pull = self.times(r)
        terms = jnp.where(observed, r * pull, diagonal)
        linear = pull - diagonal * r
        own = jnp.where(observed, linear * r + diagonal * (r * r - 1) / 2, 0)
        return linear, diagonal, self.c + terms.sum(axis=0, keepdims=True) / 2 - own

    def _in_sequence(self, visit: Callable[..., tuple[Array, Array, Any]], inputs: Any) -> Any:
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
