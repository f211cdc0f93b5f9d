"""Random numbers that do not depend on how the groups are divided into chunks.

Each group has a stream of its own, made from the seed and from its number in the table. What it
draws is then the same on every device, in any chunk, and however far it is padded. The generator is
SplitMix64 (Steele, Lea and Flood, 2014), whose nth number is a function of its seed and of n. JAX's
own would do as well, but with a key for each group it is far slower to compile and to run on a CPU.

The functions here also take a plain JAX key, and then do just what `jax.random` does.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt64


def _splitmix(seed: UInt64[Array, "..."], index: Any) -> UInt64[Array, "..."]:
    """The number at this index, from 0, in the stream of `seed`. It needs JAX's 64-bit types."""
    z = seed + (jnp.asarray(index).astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


class Purpose(enum.IntEnum):
    """What is drawn. Each has keys of its own, so that data that were simulated with some seed are
    independent of the draws with which the same seed checks them.
    """

    RESPONSES = 0
    RESIDUALS = 1
    EFFECTS = 2


class GroupKeys(NamedTuple):
    """A key for each of some groups. Like JAX's, it is either drawn from or split, never both."""

    key: UInt64[Array, ""]
    #: The number of each group in its table.
    groups: Int[Array, " groups"]

    @staticmethod
    def of(seed: Int[Array, "2"], purpose: int, groups: Int[Array, " groups"]) -> "GroupKeys":
        """The keys from a seed of two 32-bit words. Each `purpose` gets independent ones."""
        high, low = jnp.asarray(seed, jnp.uint64)
        return GroupKeys(_splitmix(high << 32 | low, int(purpose)), groups)


#: One JAX key for all the groups, or a key for each.
Keys = Array | GroupKeys


def fold_in(keys: Keys, number: Any) -> Keys:
    """Other keys, which are independent for each `number`."""
    if isinstance(keys, GroupKeys):
        return keys._replace(key=_splitmix(keys.key, number))
    return jax.random.fold_in(keys, number)


def split(keys: Keys) -> list[Keys]:
    """Two independent sets of keys."""
    if isinstance(keys, GroupKeys):
        return [fold_in(keys, 0), fold_in(keys, 1)]
    return list(jax.random.split(keys))


def _uniform(bits: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform numbers strictly between 0 and 1."""
    return ((bits >> 12).astype(jnp.int64).astype(float) + 0.5) * 2.0**-52


_FROM_BITS: dict[Callable[..., Array], Callable[[Array], Array]] = {
    jax.random.bits: lambda bits: bits,
    jax.random.uniform: _uniform,
    jax.random.normal: lambda bits: math.sqrt(2) * jax.lax.erf_inv(2 * _uniform(bits) - 1),
}


def draw(sampler: Callable[..., Array], keys: Keys, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draw by `jax.random.bits`, `uniform` or `normal`, in a shape that ends in (slots, groups)."""
    if not isinstance(keys, GroupKeys):
        return sampler(keys, shape, dtype)
    # The slots are counted slowest, so that slots of padding do not move the numbers of real ones.
    index = jnp.arange(math.prod(shape[:-1])).reshape(shape[-2::-1]).T
    bits = _splitmix(_splitmix(keys.key, keys.groups), index[..., None])
    return _FROM_BITS[sampler](bits).astype(dtype)
