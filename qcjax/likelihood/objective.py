"""The objective of a whole data set: chunks stay on the device, and the host adds them up."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from qcjax.likelihood.compiled import Packed, call, in_parallel, pack, unpack
from qcjax.likelihood.derivatives import Evaluation, derivatives
from qcjax.likelihood.model import Chunk, Model

# Below this many cells, handing work to a thread costs more than it saves.
_THREADED_CELLS = 20_000


def chunk_sums(model: Model, x: Array, chunk: Chunk) -> tuple[Array, Array]:
    """The one kernel of a fit: the GLM start, MM and Newton all run on it."""
    result = derivatives(model, x, chunk)
    return result.totals.flat(), result.components


def place(tree: Any) -> Packed:
    structure, arrays = pack(tree)
    with jax.enable_x64(True):
        return Packed(structure, jax.device_put(arrays))


class Objective:
    """A model on placed chunks. Calling it evaluates a point."""

    def __init__(self, model: Model, chunks: Sequence[Packed], groups: int, rows: int) -> None:
        self.model, self.chunks, self.groups, self.rows = model, chunks, groups, rows
        self.evaluations = 0
        self._packed = place(model)
        self._size = model.size
        self._latest: tuple[bytes, Evaluation] | None = None
        self._components: list[Array] = []

    def with_model(self, model: Model) -> "Objective":
        other = Objective(model, self.chunks, self.groups, self.rows)
        other.evaluations = self.evaluations
        return other

    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """The MM update's b and c, (groups, scales), at the latest point. Padding gives zeros."""
        b, c = np.concatenate([np.asarray(part) for part in self._components], axis=-1)
        return b.T, c.T

    def unpacked(self) -> list[Chunk]:
        return [unpack(*chunk) for chunk in self.chunks]

    def __call__(self, x: np.ndarray) -> Evaluation:
        if self._latest is not None and self._latest[0] == x.tobytes():
            return self._latest[1]
        point = pack(x)

        def work(chunks: Sequence[Packed]) -> list[tuple[np.ndarray, Array]]:
            launched = [call(chunk_sums, self._packed, point, chunk) for chunk in chunks]
            return [(np.asarray(sums), components) for sums, components in launched]

        threaded = self.rows > _THREADED_CELLS and self.evaluations > 0
        results = in_parallel(work, self.chunks) if threaded else work(self.chunks)
        self.evaluations += 1
        with np.errstate(invalid="ignore", over="ignore"):
            totals = Evaluation.of(np.sum([sums for sums, _ in results], axis=0), self._size)
        self._latest = x.tobytes(), totals
        self._components = [components for _, components in results]
        return totals
