"""Stacks of vectors over people, which stay on the device from one pass to the next.

A stack is padded with zeros, both to the people of the slabs and to a whole multiple of vectors.
Only small matrices, such as the vectors' products with each other, go back to the host, which
decomposes them and decides when to stop.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from qcjax.runtime.compiled import call, fetch, unpack
from qcjax.runtime.devices import Site
from qcjax.runtime.threads import cores, in_parallel

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The number of vectors is padded to a multiple of this, so that few kernels are compiled.
VECTOR_MULTIPLE = 16


def rounded_up(count: int, multiple: int = VECTOR_MULTIPLE) -> int:
    return count + -count % multiple


def padded(
    values: Shaped[np.ndarray, "..."], shape: tuple[int, ...], dtype: Any = np.float32
) -> Shaped[np.ndarray, "..."]:
    """The values in the first corner of an array of zeros."""
    result = np.zeros(shape, dtype)
    result[tuple(map(slice, values.shape))] = values
    return result


def on_device(device: Any, tree: Any) -> Any:
    """A pytree with its arrays on this device."""
    placed = Site([device]).place(tree)
    return unpack(placed.structure, placed.arrays)


def on_all_devices(
    site: Site, work: Callable[[Any, Sequence[Item]], Result], items: Sequence[Item]
) -> list[Result]:
    """Deal the items out in turn, and call `work` with a device and each hand, all at once.

    Item k always goes to device k, modulo their number. A kernel uses only one core of a CPU, so
    there each core gets a hand of its own.
    """
    devices = site.devices
    if site.platform == "cpu":
        devices = devices * max(cores() // len(devices), 1)
    hands = [(device, items[k :: len(devices)]) for k, device in enumerate(devices[: len(items)])]
    return in_parallel(lambda share: [work(*hand) for hand in share], hands)


def dots(
    one: Float[Array, "vectors people"], other: Float[Array, "vectors people"]
) -> Float[Array, "vectors"]:
    """Within a kernel, each vector's product with its counterpart, summed in float64."""
    return jnp.sum(one * other, axis=1, dtype=jnp.float64)


def _inner_products(one: Array, other: Array, groups: int) -> Array:
    one, other = (each.reshape(groups, -1, each.shape[-1]).astype(float) for each in (one, other))
    return one @ other.mT


def inner_products(
    one: Float[Array, "rows people"], other: Float[Array, "columns people"], groups: int = 1
) -> Float[np.ndarray, "groups group_rows group_columns"]:
    """The products of all pairs of vectors, within each of some equal, consecutive groups."""
    return fetch(_inner_products, one, other, groups)


def _combinations(weights: Array, vectors: Array, start: Array | None) -> Array:
    people = vectors.shape[-1]
    sums = weights @ vectors.reshape(len(weights), -1, people).astype(weights.dtype)
    sums = sums.reshape(-1, people).astype(vectors.dtype)
    return sums if start is None else start + sums


def combinations(
    weights: Float[np.ndarray, "groups group_sums group_vectors"],
    vectors: Float[Array, "vectors people"],
    start: Float[Array, "sums people"] | None = None,
) -> Float[Array, "sums people"]:
    """Weighted sums of the vectors of each group, added to any `start`."""
    return call(_combinations, weights, vectors, start)
