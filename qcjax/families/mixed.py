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
        return self._stacked("log_kernel", y, eta)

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
        factors, exponents = zip(*self._each("residual", y, eta), strict=True)
        if all(jnp.ndim(exponent) == 0 for exponent in exponents):
            return Residual(jnp.stack(factors))
        whole = [jnp.broadcast_to(exponent, factors[0].shape) for exponent in exponents]
        return Residual(jnp.stack(factors), jnp.stack(whole))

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
        kinds: dict[Any, list[int]] = {}
        for index, member in enumerate(self.members):
            leaves, tree = jax.tree.flatten(member)
            kinds.setdefault((tree, *map(jnp.shape, leaves)), []).append(index)

        def branch(indices: list[int]) -> Callable[[], Any]:
            rank = jnp.argmax(jnp.asarray(indices) == slot)
            alike = [self.members[index] for index in indices]
            return lambda: work(jax.tree.map(lambda *leaves: jnp.stack(leaves)[rank], *alike))

        kind = {index: k for k, indices in enumerate(kinds.values()) for index in indices}
        chosen = jnp.asarray([kind[index] for index in range(len(kind))])[slot]
        return jax.lax.switch(chosen, [branch(indices) for indices in kinds.values()])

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
