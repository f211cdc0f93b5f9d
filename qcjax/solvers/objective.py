"""The function that a fit maximizes, for a whole data set.

It is the loglikelihood plus `Model.penalty`. The data stay on the device, in batches of chunks of
groups. A kernel sums over each batch, and the host adds up those sums.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, cast

import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.covariance.unstructured import Rotated, Unstructured, can_rotate
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.marginal import Pairs, keeps_groups_apart, marginal_derivatives
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.batches import Batch, sum_over_chunks
from qcjax.runtime.compiled import Packed, call, pack, unpack
from qcjax.runtime.devices import Site
from qcjax.runtime.options import is_small
from qcjax.runtime.threads import in_parallel
from qcjax.runtime.transfers import to_host
from qcjax.schedules import DIRECTIONS
from qcjax.solvers.newton import Point

Result = TypeVar("Result")


def chunk_sums(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, pairs: Pairs | None = None
) -> tuple[Float[Array, "sums"], Float[Array, "2 components groups"]]:
    """A chunk's `Evaluation`, flattened; and each group's b and c for the MM update.

    With `pairs` there is no Gamma to update, and the directional derivatives take that place.
    """
    result = marginal_derivatives(model, x, chunk, pairs)
    each = result.components if result.directional is None else result.directional
    return result.totals.flat(), each


def batch_sums(
    model: Model, x: Float[Array, "coordinates"], batch: Batch, pairs: Pairs | None = None
) -> tuple[Float[Array, "sums"], Float[Array, "chunks 2 components groups"]]:
    """The one kernel that a fit compiles. The GLM start, MM and Newton all run on it."""
    return sum_over_chunks(lambda chunk: chunk_sums(model, x, chunk, pairs), batch)


class Objective:
    """A model together with its data. Calling it with a point gives the `Evaluation` there.

    The design in the batches may have `spare` columns of zeros after the model's own, so that
    models with different numbers of terms share a kernel. The kernel then sees `wide_model` and
    `widened` points, while callers see only the model's own coordinates.

    A stratified subsample gives each batch one of the `weights`. Its `groups` and `rows` are then
    weighted counts.
    """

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
        self.groups = groups
        self.rows = rows
        self.site = site
        self._spare = spare
        self.batches = site.place_or_stream(batches, aligned=True)
        self._weights = np.ones(len(self.batches)) if weights is None else np.array(weights)
        self.evaluations = 0
        self._threaded = site.platform == "cpu" and len(site.devices) == 1
        stacks = (unpack(batch.structure, batch.arrays).chunks for batch in self.batches)
        self._is_small = all(is_small(stack.y.shape) for stack in stacks)
        self._adopt(model)

    def _adopt(self, model: Model) -> None:
        p = model.n_coefficients
        self.model = model
        self.wide_model = dataclasses.replace(model, n_coefficients=p + self._spare)
        #: Whether Gamma's factor can be given in other axes; see `principal_axes.py`.
        self.rotates = model.family.is_per_response and can_rotate(model.covariance)
        in_kernel = self.wide_model
        if self.rotates:
            # The usual axes are one choice among others, so that one kernel serves them all.
            self._usual_axes = np.eye(len(model.family.per_response()))
            covariance = Rotated(cast(Unstructured, model.covariance), self._usual_axes)
            in_kernel = dataclasses.replace(in_kernel, covariance=covariance)
        self._packed = pack(in_kernel)
        #: Whether the kernel takes directions. A small table's does, though only the degrees of
        #: freedom need them, since compiling another kernel would take as long as the whole fit.
        self.takes_directions = self._is_small and keeps_groups_apart(model)
        unused = np.zeros((2, DIRECTIONS, self.wide_model.size))
        self._pairs = pack(unused if self.takes_directions else None)
        #: Where the model's own coordinates stand among those of the wide one.
        self.places = np.r_[:p, p + self._spare : self._spare + model.size]
        self._latest: tuple[bytes, Evaluation] | None = None
        self._components: list[Array] = []

    def _with_axes(self, axes: Float[np.ndarray, "traits traits"]) -> Packed:
        """The packed model in other axes. Packing it anew would take as long as a small kernel."""
        arrays = [axes if array is self._usual_axes else array for array in self._packed.arrays]
        return self._packed._replace(arrays=arrays)

    def widened(self, x: Point) -> Float[np.ndarray, "wide_coordinates"]:
        """`x` as a point of `wide_model`, with 0 for each spare coefficient."""
        wide = np.zeros(x.size + self._spare)
        wide[self.places] = x
        return wide

    def with_model(self, model: Model) -> "Objective":
        """Another model on the same data, which are not copied."""
        other = copy.copy(self)
        other._adopt(model)
        return other

    def with_chunks(self, change: Callable[[int, Chunk], Chunk]) -> "Objective":
        """The same model on data of which some arrays are replaced. The others are not copied.

        `change` gets the number of each batch and its stacked chunks.
        """
        other = self.with_model(self.model)
        other.batches = []
        for number, placed in enumerate(self.batches):
            chunks, used = unpack(placed.structure, placed.arrays)
            batch = Batch(change(number, chunks), used)
            if placed.placement and placed.placement.streamed:
                other.batches.append(pack(batch)._replace(placement=placed.placement))
            else:
                other.batches.append(self.site.place(batch, aligned=True))
        return other

    def use_nodes(self, count: int) -> None:
        """Change to a quadrature rule with this many nodes for each effect, in place."""
        self._adopt(self.model.with_nodes(count))

    def value_with(self, count: int, x: Point) -> float:
        """The value at `x` under a rule with `count` nodes. No derivative is computed."""
        return float(self.with_model(self.model.with_nodes(count, derived=False))(x).value)

    def components(
        self,
    ) -> tuple[Float[np.ndarray, "groups components"], Float[np.ndarray, "groups components"]]:
        """The MM update's b and c, at the point that was evaluated last."""
        if self.takes_directions:
            # There is no Gamma, and the kernel gave directional derivatives in their place.
            return np.zeros((0, 0)), np.zeros((0, 0))
        chunks = [chunk for stack in to_host(self._components) for chunk in stack]
        terms = np.concatenate(chunks, axis=-1)
        # Groups with no trace, such as those that are only padding, add nothing.
        terms = np.compress(terms[1].any(axis=0), terms, axis=-1)
        b, c = self.site.team.join(terms.T).T
        return b.T, c.T

    def over_batches(self, work: Callable[[Packed], Result]) -> list[Result]:
        """`work` for each batch, on all the cores if the device is one CPU."""

        def of_share(share: Sequence[Packed]) -> list[Result]:
            return list(map(work, share))

        return in_parallel(of_share, self.batches) if self._threaded else of_share(self.batches)

    def __call__(
        self, x: Point, axes: Float[np.ndarray, "traits traits"] | None = None
    ) -> Evaluation:
        """If the objective `rotates`, `x` may hold Gamma's factor in other `axes`."""
        if axes is not None:
            self._latest = None
            return self._evaluate(self._with_axes(axes), x)
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = x.tobytes(), self._evaluate(self._packed, x)
        return self._latest[1]

    def _evaluate(self, model: Packed, x: Point) -> Evaluation:
        point = pack(self.widened(x))

        def work(share: Sequence[Packed]) -> list[tuple[np.ndarray, Array]]:
            # Launch every kernel before waiting for the first result.
            launched = [call(batch_sums, model, point, batch, self._pairs) for batch in share]
            return [(to_host(sums), components) for sums, components in launched]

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
        self._components = [components for _, components in results]
        return found
