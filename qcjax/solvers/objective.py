"""The objective of a whole data set: chunks stay on the device, and the host adds them up."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jax import Array

from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.marginal import marginal_derivatives
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import Packed, call, pack
from qcjax.runtime.devices import Site
from qcjax.runtime.threads import in_parallel


def chunk_sums(model: Model, x: Array, chunk: Chunk) -> tuple[Array, Array]:
    result = marginal_derivatives(model, x, chunk)
    return result.totals.flat(), result.components


def batch_sums(model: Model, x: Array, batch: Batch) -> tuple[Array, Array]:
    """The one kernel of a fit: the GLM start, MM and Newton all run on it."""
    return sum_over_chunks(lambda chunk: chunk_sums(model, x, chunk), batch)


class Objective:
    """A model on placed chunks. Calling it evaluates a point."""

    def __init__(
        self,
        model: Model,
        batches: Iterable[Batch],
        groups: int,
        rows: int,
        site: Site,
        spare: int = 0,
        weights: Sequence[float] | None = None,
    ) -> None:
        """The batches may have `spare` terms of zeros after the model's own.

        A stratified subsample gives each batch one of the `weights`. Its `groups` and `rows` are
        then weighted counts.
        """
        self.groups, self.rows, self.site, self._spare = groups, rows, site, spare
        self.batches = [site.place(batch, aligned=True) for batch in batches]
        self._weights = np.ones(len(self.batches)) if weights is None else np.array(weights)
        self.evaluations = 0
        self._threaded = site.platform == "cpu" and len(site.devices) == 1
        self._adopt(model)

    def _adopt(self, model: Model) -> None:
        p = model.n_coefficients
        self.model, self.wide_model = (
            model,
            dataclasses.replace(model, n_coefficients=p + self._spare),
        )
        self._packed = pack(self.wide_model)
        #: Where the model's own coordinates stand among those of the wide one.
        self.places = np.r_[:p, p + self._spare : self._spare + model.size]
        self._latest: tuple[bytes, Evaluation] | None = None
        self._components: list[Array] = []

    def widened(self, x: np.ndarray) -> np.ndarray:
        wide = np.zeros(x.size + self._spare)
        wide[self.places] = x
        return wide

    def with_model(self, model: Model) -> "Objective":
        other = copy.copy(self)
        other._adopt(model)
        return other

    def use_nodes(self, count: int) -> None:
        self._adopt(self.model.with_nodes(count))

    def value_with(self, count: int, x: np.ndarray) -> float:
        """The value alone, under another rule of quadrature."""
        return float(self.with_model(self.model.with_nodes(count, derived=False))(x).value)

    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """The MM update's b and c, (groups, scales), at the latest point."""
        chunks = [chunk for stack in self._components for chunk in np.asarray(stack)]
        terms = np.concatenate(chunks, axis=-1)
        terms = np.compress(terms[1].any(axis=0), terms, axis=-1)
        b, c = self.site.team.join(terms.T).T
        return b.T, c.T

    def __call__(self, x: np.ndarray) -> Evaluation:
        if self._latest is not None and self._latest[0] == x.tobytes():
            return self._latest[1]
        point = pack(self.widened(x))

        def work(share: Sequence[Packed]) -> list[tuple[np.ndarray, Array]]:
            launched = [call(batch_sums, self._packed, point, batch) for batch in share]
            return [(np.asarray(sums), components) for sums, components in launched]

        results = in_parallel(work, self.batches) if self._threaded else work(self.batches)
        self.evaluations += 1
        with np.errstate(invalid="ignore", over="ignore"):
            total = self.site.team.total(self._weights @ [sums for sums, _ in results])
            found = Evaluation.of(total, x.size + self._spare)
        if self._spare:
            own, square = self.places, np.ix_(self.places, self.places)
            found = Evaluation(
                *found[:2], found.gradient[own], found.hessian[square], found.meat[square]
            )
        self._latest = x.tobytes(), found
        self._components = [components for _, components in results]
        return self._latest[1]
