"""Random numbers that do not depend on how the groups are divided into chunks.

Each group has a key of its own, made from the seed and from its number in the table. What it draws
is then the same on every device, in any chunk, and however far it is padded. The functions here
also take a plain JAX key, and then do just what `jax.random` does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Int


class GroupKeys(NamedTuple):
    """A key for each of some groups."""

    key: Array
    #: The number of each group in its table.
    groups: Int[Array, " groups"]

    @staticmethod
    def of(seed: Int[Array, "2"], purpose: int, groups: Int[Array, " groups"]) -> "GroupKeys":
        """The keys from a seed of two 32-bit words. Each `purpose` gets independent ones."""
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return GroupKeys(jax.random.fold_in(key, purpose), groups)


#: One JAX key for all the groups, or a key for each.
Keys = Array | GroupKeys


def split(keys: Keys) -> list[Keys]:
    """Two independent sets of keys."""
    if isinstance(keys, GroupKeys):
        return [keys._replace(key=key) for key in jax.random.split(keys.key)]
    return list(jax.random.split(keys))


def fold_in(keys: Keys, number: Any) -> Keys:
    """Other keys, which are independent for each `number`."""
    if isinstance(keys, GroupKeys):
        return keys._replace(key=jax.random.fold_in(keys.key, number))
    return jax.random.fold_in(keys, number)


def draw(sampler: Callable[..., Array], keys: Keys, shape: tuple[int, ...], dtype: Any) -> Array:
    """Call a `sampler` of `jax.random`, for a shape that ends in (slots, groups)."""
    if not isinstance(keys, GroupKeys):
        return sampler(keys, shape, dtype)

    # JAX counts through an array in row-major order. With the slots outermost, more slots of
    # padding do not change the numbers of the earlier ones.
    def of_group(number: Array) -> Array:
        return sampler(jax.random.fold_in(keys.key, number), shape[-2::-1], dtype)

    return jax.vmap(of_group)(keys.groups).T
