"""Stacks of chunks, so that one launch works through several without leaving the cache."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.runtime.padding import Block
from qcjax.runtime.threads import cores, in_parallel

#: Any pytree of arrays.
Chunk = Any
_MOST_CHUNKS, _MOST_BYTES, _FEWEST_CELLS = 8, 2**24, 2**13
# Each check of an index is one more function to compile.
_ONWARD = {"allow_negative_indices": False}


class Batch(NamedTuple):
    """Chunks on a new first axis. Its length is fixed, and only the first `used` count."""

    chunks: Chunk
    used: AnyArray


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A CPU device takes such an array without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _stacked(chunks: Iterator[Chunk]) -> Iterator[Batch]:
    for first in chunks:
        leaves, tree = jax.tree.flatten(first)
        room = min(max(_MOST_BYTES // sum(leaf.nbytes for leaf in leaves), 1), _MOST_CHUNKS)
        stacks = [aligned_zeros((room, *leaf.shape), leaf.dtype) for leaf in leaves]
        used = 0
        for chunk in itertools.chain([first], itertools.islice(chunks, room - 1)):
            for stack, leaf in zip(stacks, jax.tree.leaves(chunk), strict=True):
                stack[used] = leaf
            used += 1
        yield Batch(tree.unflatten(stacks), np.asarray(used, np.int32))


def batches(
    blocks: Iterable[Block], chunk: Callable[[Block], Chunk], passes: int = 1
) -> list[Batch]:
    """Stack the chunks of each run of blocks of one shape. The cores share the copying.

    `passes` is how often a kernel goes over each cell.
    """
    alike = [list(run) for _, run in itertools.groupby(blocks, lambda block: block.mask.shape)]
    # Each core gets a batch, unless they are too small to be worth a thread.
    steps = [
        min(
            _MOST_CHUNKS,
            max(-(-len(run) // cores()), _FEWEST_CELLS // (passes * run[0].mask.size), 1),
        )
        for run in alike
    ]
    runs = [
        run[k : k + step]
        for run, step in zip(alike, steps, strict=True)
        for k in range(0, len(run), step)
    ]
    return in_parallel(lambda share: [b for run in share for b in _stacked(map(chunk, run))], runs)


def sum_over_chunks(
    work: Callable[[Chunk], tuple[Array, Array]], batch: Batch
) -> tuple[Array, Array]:
    """The sum of the first results of `work` over the chunks, and the stack of the second."""

    def chunk(index: Any) -> Chunk:
        return jax.tree.map(
            lambda stack: jax.lax.dynamic_index_in_dim(stack, index, 0, False, **_ONWARD),
            batch.chunks,
        )

    # Traced once, for both the shapes and the loop.
    work = jax.jit(work)
    summed, stacked = jax.eval_shape(work, chunk(0))

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        part, item = work(chunk(index))
        return state[0] + part, jax.lax.dynamic_update_index_in_dim(
            state[1], item, index, 0, **_ONWARD
        )

    stack = jnp.zeros((len(jax.tree.leaves(batch.chunks)[0]), *stacked.shape), stacked.dtype)
    return jax.lax.fori_loop(0, batch.used, step, (jnp.zeros(summed.shape, summed.dtype), stack))
