"""Stacking chunks, so that one launch of a kernel can loop over several of them.

A chunk is kept small enough for the processor's cache, but then launching a kernel for each would
cost too much time in Python. A batch of chunks needs only one launch.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from qcjax.arrays import EitherArray
from qcjax.runtime.hardware import CPU
from qcjax.runtime.padding import Block
from qcjax.runtime.threads import cores, in_parallel
from qcjax.schedules import (
    FEWEST_CELLS_PER_THREAD,
    LONG_STACK,
    MOST_STACKED_BYTES,
    MOST_STACKED_CHUNKS,
    SMALL_CHUNK,
)

#: Any pytree of arrays.
Chunk = Any
# Indices here are never negative. Saying so spares XLA from compiling a test for each of them.
_NONNEGATIVE = {"allow_negative_indices": False}
# XLA's CPU backend uses a NumPy array in place only if its address is a multiple of this.
_ALIGNMENT = 64


class Batch(NamedTuple):
    """Chunks of one shape, stacked along a new first axis.

    That axis has a fixed length, so that one kernel serves every batch. Only the first `used`
    chunks hold data, and the rest are zeros that are never visited.
    """

    chunks: Chunk
    used: Int[EitherArray, ""]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array of zeros, aligned in memory so that a CPU device can use it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _stack_length(block: Block) -> int:
    """The most chunks like this one in a batch. A table's subsamples get the table's own length."""
    if block.mask.size > 2 * CPU.chunk_cells:
        # Chunks this large have a shape of their table's own, so spare places would share nothing.
        return min(block.bucket_chunks, MOST_STACKED_CHUNKS)
    is_long = block.mask.size >= 2 * SMALL_CHUNK and block.bucket_chunks > cores() * LONG_STACK // 2
    return LONG_STACK if is_long else MOST_STACKED_CHUNKS


def stacked(
    chunks: Iterator[Chunk], most: int, most_bytes: float = MOST_STACKED_BYTES
) -> Iterator[Batch]:
    """Copy chunks of one shape into batches of at most this many chunks and bytes."""
    for first in chunks:
        leaves, tree = jax.tree.flatten(first)
        chunk_bytes = sum(leaf.nbytes for leaf in leaves)
        room = max(int(min(most_bytes / chunk_bytes, most)), 1)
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
    """Build the chunk for each block, and stack the chunks into batches, using all the cores.

    Args:
        blocks: the rows of each chunk. Only consecutive blocks of one shape share a batch.
        chunk: gathers the arrays for one block.
        passes: how often a kernel goes over each cell, as for several quadrature nodes. The more
            work a cell takes, the smaller the batch that is worth a thread of its own.
    """
    runs = []
    for _, same_shape in itertools.groupby(blocks, lambda block: block.mask.shape):
        alike = list(same_shape)
        # Divide the chunks evenly among the cores, unless such a share would not repay a thread.
        even_share = math.ceil(len(alike) / cores())
        least_share = FEWEST_CELLS_PER_THREAD // (passes * alike[0].mask.size)
        length = min(max(even_share, least_share), _stack_length(alike[0]))
        runs += [alike[start : start + length] for start in range(0, len(alike), length)]

    def stack(share: Sequence[list[Block]]) -> list[Batch]:
        return [b for run in share for b in stacked(map(chunk, run), _stack_length(run[0]))]

    return in_parallel(stack, runs)


def sum_over_chunks(
    work: Callable[[Chunk], tuple[Array, Array]], batch: Batch
) -> tuple[Array, Array]:
    """Apply `work` to each used chunk of a batch, in a compiled loop.

    `work` returns two arrays. The result is the sum of the first over the chunks, and the stack of
    the second, which has zeros in the places of unused chunks.
    """

    def chunk(index: Any) -> Chunk:
        return jax.tree.map(
            lambda stack: jax.lax.dynamic_index_in_dim(stack, index, 0, False, **_NONNEGATIVE),
            batch.chunks,
        )

    # `jit` remembers the trace, so finding the shapes and building the loop share one.
    work = jax.jit(work)
    summed, each = jax.eval_shape(work, chunk(0))

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        part, item = work(chunk(index))
        return state[0] + part, jax.lax.dynamic_update_index_in_dim(
            state[1], item, index, 0, **_NONNEGATIVE
        )

    stack = jnp.zeros((len(jax.tree.leaves(batch.chunks)[0]), *each.shape), each.dtype)
    return jax.lax.fori_loop(0, batch.used, step, (jnp.zeros(summed.shape, summed.dtype), stack))
