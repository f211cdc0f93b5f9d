"""Broadcasting over batch axes, for both the NumPyro and the TFP adapter.

qcjax's functions of arrays take a single axis of groups. Those libraries expect any number of
leading batch axes, which broadcast among the arguments. `Batched` lines those axes up, flattens
them into one for each call, and restores them in the result.

Each argument has a *rank*: the number of its trailing axes that belong to one group. It is 1 for
`eta`, which has a value for each slot, and 0 for `c`. All axes before those are batch axes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import as_float, as_leaf, is_concrete
from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.mixtures import has_pathwise_gradients
from qcjax.distribution.quadrature import check_nodes
from qcjax.distribution.quantiles import is_continuous
from qcjax.distribution.tilted import Moments
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.likelihood.arguments import check_kinds, checked_effects
from qcjax.likelihood.draws import group_sample
from qcjax.likelihood.kernel import group_log_prob
from qcjax.likelihood.moments import group_moments
from qcjax.likelihood.ranks import map_parameters
from qcjax.runtime.meshes import array_entry

#: A function to apply to each array. It takes the argument's name, the array and its rank.
Change = Callable[[str, Any, int], Any]


def _split_shape(array: Any, rank: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """An array's shape in two parts: its batch axes, and its last `rank` axes."""
    shape = (1,) * (rank - array.ndim) + array.shape
    return shape[: len(shape) - rank], shape[len(shape) - rank :]


def _array(values: Any) -> Any:
    return values if values is None or eqx.is_array(values) else jnp.asarray(values)


def _effect_covariates(random: Any, z: Any, covariance: Covariance) -> Any:
    """`z` as an array, once it has been checked against the random effects."""
    if random is None and z is None:
        return None
    count = len(checked_effects(random, covariance).names)
    z = np.ones((1, 1)) if z is None and count == 1 else _array(z)
    if np.ndim(z) < 2 or z.shape[-1] != count:
        found = "is missing" if z is None else f"has shape {z.shape}"
        raise InputError(f"z {found}. Give (..., slots, {count}), with a column for each effect.")
    return z


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batched:
    """The arguments of `group_log_prob`, with batch axes that broadcast against each other.

    `eta` is broadcast to the full shape. The other arrays keep axes of length 1, but have as many
    batch axes as `eta`. So they stay aligned when `vmap` or `scan` stacks distributions by adding
    an axis in front of every array.
    """

    family: Family | Sequence[Family]
    covariance: Covariance
    eta: Float[Array, "*batch slots"]
    mask: Any
    time: Any
    columns: Mapping[str, Any] | None
    c: Any
    random: RandomEffects | None
    z: Any
    nodes: int = dataclasses.field(metadata={"static": True})
    #: The names of the columns that hold a matrix for each group, and so have rank 2.
    matrices: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(
        family: Any,
        covariance: Covariance,
        eta: Any,
        mask: Any,
        time: Any,
        columns: Any,
        c: Any,
        random: Any,
        z: Any,
        nodes: int,
    ) -> "Batched":
        """Check a user's arguments, convert them to arrays and align their batch axes."""
        check_kinds(family, covariance)
        if not jnp.ndim(eta := as_float(eta)):
            raise InputError("eta is one number. Give (groups, slots), or (slots,) for one group.")
        columns = {name: _array(values) for name, values in (columns or {}).items()}
        matrices = tuple(
            k for k, v in columns.items() if covariance.column_rank(k, np.shape(v)) == 2
        )
        mask, time, c = _array(mask), _array(time), as_leaf(c)
        z = _effect_covariates(random, z, covariance)
        check_nodes(nodes, 1)
        return Batched(
            family, covariance.plain(), eta, mask, time, columns, c, random, z, nodes, matrices
        ).broadcast()

    def arguments(self) -> dict[str, Any]:
        """The fields, as keyword arguments of `group_log_prob`."""
        return {name: value for name, value in vars(self).items() if name != "matrices"}

    def _families(self) -> Sequence[Family]:
        return self.family if isinstance(self.family, Sequence) else self.family.per_response()

    def is_reparameterized(self) -> bool:
        """Whether draws carry unbiased pathwise gradients. If not, they carry none."""
        return all(has_pathwise_gradients(one, self.random is not None) for one in self._families())

    def interval(self) -> tuple[float, float] | None:
        """The ends of the interval on which every slot has a density, if there is one.

        With a mask there is none, since the density does not fall off in a slot of padding.
        """
        if self.mask is not None or not all(map(is_continuous, self._families())):
            return None
        ranges = [family.support_range() for family in self._families()]
        if not all(isinstance(end, int | float) for ends in ranges for end in ends):
            return None
        return ranges[0] if len(set(ranges)) == 1 else None  # pyright: ignore[reportReturnType]

    def _map(self, change: Change, in_dependence: Change | None = None) -> "Batched":
        """Apply `change` to every array, or any `in_dependence` to Gamma's and the effects'."""
        in_dependence, random = in_dependence or change, self.random
        if random is not None:
            units = random._units
            random = random.replace(
                entries=in_dependence("random", random.entries, 1),
                _units=None if units is None else in_dependence("random", units, 2),
            )

        def each(name: str, tree: Any, rank: int) -> Any:
            return jax.tree.map(lambda a: change(name, a, rank) if eqx.is_array(a) else a, tree)

        # The parameters of a single family may vary over the slots, so they have rank 1. Where each
        # slot has a family of its own, they have rank 0.
        family_rank = 0 if isinstance(self.family, Sequence) or self.family.is_per_response else 1
        return Batched(
            eta=each("eta", self.eta, 1),
            mask=each("mask", self.mask, 1),
            time=each("time", self.time, 1),
            columns={
                name: each(name, values, 2 if name in self.matrices else 1)
                for name, values in (self.columns or {}).items()
            },
            c=each("c", self.c, 0),
            family=each("A parameter of the family", self.family, family_rank),
            covariance=map_parameters(in_dependence, self.covariance),
            random=random,
            z=each("z", self.z, 2),
            nodes=self.nodes,
            matrices=self.matrices,
        )

    def broadcast(self, shape: tuple[int, ...] = (), name: str = "The batch") -> "Batched":
        """Align all the batch axes, and broadcast `eta` against them and against `shape`.

        The last axis of `shape` is that of the slots. `name` is what an error calls it.
        """
        whole = self.eta.shape

        def join(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
            nonlocal whole
            try:
                whole = np.broadcast_shapes(whole, shape)
            except ValueError:
                raise InputError(
                    f"{name} has shape {given}, which does not fit groups of shape {whole[:-1]} "
                    f"with {whole[-1]} slots. Give axes that broadcast: the groups', then the "
                    "slots' in eta, y, mask, time, columns, z and a single family's parameters."
                ) from None

        def measure(name: str, array: Any, rank: int, by_slot: bool = True) -> Any:
            batch, own = _split_shape(array, rank)
            join(name, array.shape, (*batch, own[0] if own and by_slot else 1))
            return array

        def aligned(_: str, array: Any, rank: int) -> Any:
            batch, own = _split_shape(array, rank)
            return array.reshape((1,) * (len(whole) - 1 - len(batch)) + batch + own)

        # A first pass finds the full shape. The last axis of a covariance's parameter, such as one
        # over variance components, is not an axis of slots.
        self._map(measure, functools.partial(measure, by_slot=False))
        join(name, shape, shape)
        return dataclasses.replace(self._map(aligned), eta=jnp.broadcast_to(self.eta, whole))

    def _select(self, pick: Callable[[Array, int], Array]) -> "Batched":
        """Apply `pick` to each array that differs between groups, broadcast to the batch shape.

        `pick` takes the array and its rank. An array that all groups share just loses its batch
        axes.
        """

        def change(_: str, array: Any, rank: int) -> Any:
            batch, own = _split_shape(array, rank)
            if math.prod(batch) == 1:
                return array.reshape(own)
            return pick(jnp.broadcast_to(array, self.eta.shape[:-1] + own), rank)

        return dataclasses.replace(self._map(change), eta=pick(self.eta, 1))

    def sliced(self, index: Any) -> "Batched":
        """The distributions that `index` selects along the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        if not any(part is Ellipsis for part in index):
            index = (*index, ...)
        if is_concrete(index):
            # NumPy raises for an index out of range, where JAX would take the last group.
            np.broadcast_to(0, self.eta.shape[:-1])[index]
        return self._select(lambda array, rank: array[*index, *[slice(None)] * rank]).broadcast()

    def _flat(self) -> dict[str, Any]:
        """The arguments of `group_log_prob`, with the batch axes flattened into one of groups."""
        groups, slots = math.prod(self.eta.shape[:-1]), self.eta.shape[-1]
        flat = self._select(
            lambda array, rank: array.reshape(groups, *_split_shape(array, rank)[1])
        )
        mask = None if flat.mask is None else jnp.broadcast_to(flat.mask, (groups, slots))
        family = jax.tree.map(lambda a: a.reshape(()) if np.shape(a) == (1,) else a, flat.family)
        random, z = flat.random, flat.z
        if random is not None:
            z = jnp.broadcast_to(z, (groups, slots, z.shape[-1]))
            if random.entries.ndim > 1:
                # Effects with a factor for each group are standard normal ones on other covariates.
                factors = jax.vmap(lambda own: own.factor)(random.replace(_units=None))
                z = (z if mask is None else jnp.where(mask[..., None], z, 0)) @ factors
                random = RandomEffects(np.ones(z.shape[-1]))
        return flat.arguments() | {"mask": mask, "family": family, "random": random, "z": z}

    def log_prob(self, y: Any) -> Float[Array, "..."]:
        return self._log_prob(_array(y))

    @array_entry
    def _log_prob(self, y: Float[Array, "... slots"]) -> Float[Array, "..."]:
        wide = self.broadcast(y.shape, "y")
        flat, shape = wide._flat(), wide.eta.shape
        y = jnp.broadcast_to(y, shape).reshape(flat["eta"].shape)
        return group_log_prob(y=y, **flat).reshape(shape[:-1])

    @array_entry
    def sample(self, key: Array, sample_shape: tuple[int, ...]) -> Float[Array, "... slots"]:
        shape = (*sample_shape, *self.eta.shape)
        if not math.prod(shape):
            return jnp.zeros(shape, self.eta.dtype)
        # With no batch axes, the last axis of the draws serves as the axis of groups, so that those
        # draws are made in one vectorized call.
        wide = self.broadcast(shape[-2:])
        flat = wide._flat()
        del flat["nodes"]
        keys = jax.random.split(key, math.prod(shape) // wide.eta.size)
        if len(keys) == 1:
            return group_sample(keys[0], **flat).reshape(shape)
        return jax.vmap(lambda key: group_sample(key, **flat))(keys).reshape(shape)

    @array_entry
    def moments(self) -> Moments:
        return Moments(*(part.reshape(self.eta.shape) for part in group_moments(**self._flat())))
