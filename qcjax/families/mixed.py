"""A different family for each trait of a multivariate model."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace
from qcjax.families.base import Family
from qcjax.families.links import Link
from qcjax.families.moments import Residual
from qcjax.parameters import Declared


class _EachLink(Link):
    """The links of several traits. It claims none of the properties that only some links have."""

    members: tuple[Link, ...]

    name = "mixed"
    mean_range = (0.0, np.inf)
    takes_any_predictor = False

    def mean(self, eta: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return namespace(eta).stack([link.mean(eta[j]) for j, link in enumerate(self.members)])

    def predictor(self, mu: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return namespace(mu).stack([link.predictor(mu[j]) for j, link in enumerate(self.members)])


def _runs(places: list[int]) -> list[slice]:
    """These places as slices of consecutive ones, which XLA copies faster than it gathers."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


class Mixed(Family):
    """A family for each position on the first axis of its arguments.

    Each method applies every member to its own row of the arrays, and stacks the results.

    Attributes:
        members: the family of each trait.
        traits: the traits' names, which label the members' parameters, as in `sigma[height]`.
    """

    members: tuple[Family, ...]
    traits: tuple[str, ...] = eqx.field(static=True)
    link: str = eqx.field(static=True, default="mixed", init=False)

    name: ClassVar[str] = "mixed"
    links: ClassVar[tuple[str, ...]] = ("mixed",)
    is_per_response: ClassVar[bool] = True

    @property
    def transform(self) -> Link:
        return _EachLink(tuple(member.transform for member in self.members))

    def per_response(self) -> tuple[Family, ...]:
        return self.members

    def with_per_response(self, families: Sequence[Family]) -> Self:
        return self.replace(members=tuple(families))

    def linear_parameters(self) -> list[bool]:
        return [linear for member in self.members for linear in member.linear_parameters()]

    def _each(self, method: str, *arrays: Float[EitherArray, "traits ..."]) -> list[Any]:
        """The result of a method for each member, on that member's row of the arrays."""
        return [
            getattr(member, method)(*(array[slot] for array in arrays))
            for slot, member in enumerate(self.members)
        ]

    def _kinds(self) -> list[list[int]]:
        """The slots, gathered so that the members of each list differ only in their arrays."""
        kinds: dict[Any, list[int]] = {}
        for slot, member in enumerate(self.members):
            leaves, tree = jax.tree.flatten(member)
            forms = (leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)
            kinds.setdefault((tree, *forms), []).append(slot)
        return list(kinds.values())

    def _batch(self, slots: list[int]) -> tuple[Family, Family]:
        """For members of one kind: their arrays, stacked on a new first axis; and all the rest."""
        arrays, rest = eqx.partition([self.members[j] for j in slots], eqx.is_array)
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays), rest[0]

    def by_trait(self, work: Callable[..., Any], *arrays: Float[EitherArray, "traits ..."]) -> Any:
        """`work(member, *rows)` for each member and its rows of the arrays, stacked, in JAX.

        Members of one kind run as a batch, so that their code is compiled once. `work` returns a
        pytree of arrays, with the same shapes for every member.
        """

        def of_kind(slots: list[int]) -> Any:
            if len(slots) == 1:
                found = work(self.members[slots[0]], *(array[slots[0]] for array in arrays))
                return jax.tree.map(lambda result: result[None], found)
            batch, rest = self._batch(slots)
            rows = (jnp.concatenate([array[run] for run in _runs(slots)]) for array in arrays)
            return jax.vmap(lambda own, *rows: work(eqx.combine(own, rest), *rows))(batch, *rows)

        kinds = self._kinds()
        # Without the barrier XLA would compute all kinds in one loop, which it cannot vectorize.
        results = [jax.lax.optimization_barrier(of_kind(slots)) for slots in kinds]
        order = _runs(np.argsort(np.concatenate(kinds)).tolist())

        def in_order(*parts: Array) -> Array:
            joined = jnp.concatenate(parts)
            return jnp.concatenate([joined[run] for run in order])

        return jax.tree.map(in_order, *results)

    def _stacked(
        self, method: str, *arrays: Float[EitherArray, "traits ..."]
    ) -> Float[EitherArray, "traits ..."]:
        results = self._each(method, *arrays)
        xp = namespace(*results)
        shape = np.broadcast_shapes(*map(np.shape, (arrays[0][0], *results)))
        # A user's family may give one number for all, such as a constant variance.
        return xp.stack([xp.broadcast_to(result, shape) for result in results])

    def log_prob(
        self, y: Float[Array, "traits ..."], eta: Float[Array, "traits ..."]
    ) -> Float[Array, "traits ..."]:
        return self._stacked("log_prob", y, eta)

    def log_kernel(
        self, y: Float[Array, "traits ..."], eta: Float[Array, "traits ..."]
    ) -> Float[Array, "traits ..."]:
        return self.by_trait(lambda member, y, eta: member.log_kernel(y, eta), y, eta)

    def log_constant(self, y: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("log_constant", y)

    def variance(self, mu: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("variance", mu)

    def skewness(self, mu: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("skewness", mu)

    def kurtosis(self, mu: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("kurtosis", mu)

    def variance_at(
        self, eta: Float[EitherArray, "traits ..."]
    ) -> Float[EitherArray, "traits ..."]:
        return self._stacked("variance_at", eta)

    def skewness_at(
        self, eta: Float[EitherArray, "traits ..."]
    ) -> Float[EitherArray, "traits ..."]:
        return self._stacked("skewness_at", eta)

    def kurtosis_at(
        self, eta: Float[EitherArray, "traits ..."]
    ) -> Float[EitherArray, "traits ..."]:
        return self._stacked("kurtosis_at", eta)

    def mean(self, eta: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("mean", eta)

    def predictor(self, mu: Float[EitherArray, "traits ..."]) -> Float[EitherArray, "traits ..."]:
        return self._stacked("predictor", mu)

    def contains(self, y: Float[EitherArray, "traits ..."]) -> Bool[EitherArray, "traits ..."]:
        return self._stacked("contains", y)

    def residual(self, y: Float[Array, "traits ..."], eta: Float[Array, "traits ..."]) -> Residual:
        has_exponent = []

        def of_member(member: Family, y: Array, eta: Array) -> tuple[Array, Array]:
            factor, exponent = member.residual(y, eta)
            has_exponent.append(eqx.is_array(exponent) or exponent != 0)
            return factor, jnp.broadcast_to(jnp.asarray(exponent, factor.dtype), factor.shape)

        factors, exponents = self.by_trait(of_member, y, eta)
        return Residual(factors, exponents) if any(has_exponent) else Residual(factors)

    def stand_in(
        self,
        keep: Bool[Array, "traits ..."],
        y: Float[Array, "traits ..."],
        eta: Float[Array, "traits ..."],
    ) -> tuple[Self, Float[Array, "traits ..."], Float[Array, "traits ..."]]:
        members, ys, etas = zip(*self._each("stand_in", keep, y, eta), strict=True)
        return self.replace(members=members), jnp.stack(ys), jnp.stack(etas)

    def with_trials(self, trials: Float[EitherArray, "traits ..."]) -> Self:
        return self.replace(members=tuple(self._each("with_trials", trials)))

    def with_covariates(self, covariates: Sequence[Float[EitherArray, "terms ..."] | None]) -> Self:
        pairs = zip(self.members, covariates, strict=True)
        return self.replace(members=tuple(member.with_covariates([own]) for member, own in pairs))

    def in_slot(self, slot: int | Int[EitherArray, ""], work: Callable[[Family], Any]) -> Any:
        if isinstance(slot, int):
            return work(self.members[slot])
        # The slot is traced, so the choice needs a compiled switch. Members of the same structure
        # share a branch, which selects their parameters, since each branch adds to compile time.
        kinds = self._kinds()

        def branch(slots: list[int]) -> Callable[[], Any]:
            rank = jnp.argmax(jnp.asarray(slots) == slot)
            batch, rest = self._batch(slots)
            return lambda: work(eqx.combine(jax.tree.map(lambda leaf: leaf[rank], batch), rest))

        kind = {index: k for k, slots in enumerate(kinds) for index in slots}
        chosen = jnp.asarray([kind[index] for index in range(len(kind))])[slot]
        return jax.lax.switch(chosen, [branch(slots) for slots in kinds])

    def among(self, slots: Sequence[int]) -> Self:
        members, traits = zip(*((self.members[j], self.traits[j]) for j in slots), strict=True)
        return self.replace(members=members, traits=traits)

    def declared(self) -> list[Declared]:
        return [
            item._replace(name=f"{item.name}[{trait}]")
            for trait, member in zip(self.traits, self.members, strict=True)
            for item in member.declared()
        ]

    def with_values(self, values: Sequence[Float[EitherArray, "traits ..."]]) -> Self:
        remaining = iter(values)
        members = [
            member.with_values([next(remaining) for _ in member.declared()])
            for member in self.members
        ]
        return self.replace(members=tuple(members))
