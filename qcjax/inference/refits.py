"""Fitting a model again to each replicate of a bootstrap.

A resampled group is given its count as a weight, so that every replicate has the same shapes. If
the table's data fit in one launch, a kernel runs a batch of whole refits. A larger table is
refitted as it was fitted, by a search on the host, so that its data can be streamed. Both schedules
take the same draws and the same starts.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.dispersion_limits import away_from_limits
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.reml import as_fitted
from qcjax.families.base import Family
from qcjax.inference.prediction import drawn_responses, seed_words
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.matrices import restricted
from qcjax.runtime.batches import Batch, batches, stacked, sum_over_chunks
from qcjax.runtime.compiled import fetch, pack
from qcjax.runtime.devices import Site
from qcjax.runtime.hardware import working_bytes
from qcjax.runtime.padding import Block
from qcjax.runtime.transfers import default_device
from qcjax.schedules import REFIT_CELLS_IN_TURN, REFITS_IN_TURN, REFITS_SIDE_BY_SIDE
from qcjax.solvers.newton import MAX_EVALUATIONS, decrement_threshold
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import Multistart
from qcjax.solvers.start import reshaped, with_some_excess
from qcjax.solvers.traced import Candidates, best_of, drained
from qcjax.solvers.with_gamma import stages_due

#: Each replicate's estimates, and whether they are a proper maximum.
Refits = tuple[Float[np.ndarray, "replicates coordinates"], Bool[np.ndarray, "replicates"]]


class Replicates(NamedTuple):
    """The data sets of a bootstrap."""

    number: int
    #: Whether groups are resampled. Otherwise new responses are drawn from the fit.
    resampled: bool
    seed: Int[np.ndarray, "2"]
    groups: int

    def draw(self, replicate: int) -> Int[np.ndarray, " groups"] | Int[np.ndarray, "2"]:
        """How often each group is in this replicate; or else the seed of its responses."""
        # Each replicate has its own stream, so neither batches nor threads change the result.
        stream = np.random.default_rng([*self.seed, replicate])
        if not self.resampled:
            return seed_words(stream)
        return np.bincount(stream.integers(self.groups, size=self.groups), minlength=self.groups)


def _counted(chunk: Chunk, counts: Any) -> Chunk:
    """The chunk with each group counted this many times."""
    return chunk._replace(weights=counts if chunk.weights is None else counts * chunk.weights)


def _refits(
    model: Model,
    x: Float[Array, "coordinates"],
    bounds: Bounds,
    candidates: Candidates,
    buckets: list[tuple[Chunk, Int[Array, "*chunks groups"]]],
    draws: Int[Array, "replicates _"],
    resampled: bool,
    together: int,
) -> tuple[Float[Array, "replicates coordinates"], Bool[Array, "replicates"]]:
    """The kernel of whole refits. `together` of them run side by side, or none do if it is 0."""

    def replicate(chunk: Chunk, groups: Array, draw: Array) -> Chunk:
        if resampled:
            return _counted(chunk, draw[groups].astype(x.dtype))

        def responses(item: tuple[Chunk, Array]) -> Array:
            return drawn_responses(model, x, *item, draw)

        item = chunk, groups
        return chunk._replace(
            y=jax.lax.map(responses, item) if groups.ndim > 1 else responses(item)
        )

    def one(draw: Array) -> tuple[Array, Array]:
        data = [replicate(*bucket, draw) for bucket in buckets]
        point, found, converged = best_of(model, data, candidates, bounds, MAX_EVALUATIONS)
        free = (bounds.lower < bounds.upper)[: model.n_coefficients]
        information = restricted(model.coefficient_information(found.hessian), free)
        return point, converged & ~drained(information, jnp.trace(information))

    return jax.lax.map(one, draws, batch_size=together or None)


def _buckets(sample: Sample, cells: int) -> list[list[Block]]:
    """For each width, equal blocks of up to twice as many `cells`, with their padding trimmed.

    A traced fit compiles code for each bucket, and loops over the bucket's blocks.
    """
    buckets = []
    for _, run in itertools.groupby(sample.blocks(), key=lambda block: len(block.rows)):
        parts = zip(*((block.rows, block.mask, block.groups) for block in run), strict=True)
        rows, mask, groups = (np.concatenate(part, axis=-1) for part in parts)
        slots = mask.sum(axis=0).max() if isinstance(sample, LongSample) else len(mask)
        count = min(max(slots * groups.size // cells, 1), groups.size)
        used, spare = np.s_[:slots, : groups.size], [(0, 0), (0, -groups.size % count)]
        whole = Block(np.pad(rows[used], spare, "edge"), np.pad(mask[used], spare), groups)
        buckets.append(whole.shares(count))
    return buckets


def _stack(sample: Sample, family: Family, blocks: list[Block]) -> tuple[Chunk, np.ndarray]:
    """A bucket's chunk and its groups' numbers. Several are stacked on a new first axis."""
    items = ((sample.chunk(block, family), block.group_numbers()) for block in blocks)
    if len(blocks) == 1:
        return next(items)
    return next(stacked(items, len(blocks), math.inf)).chunks


def candidates_of(fitted: FittedModel, sample: Sample) -> Candidates:
    """The points from which each refit starts.

    First come the maxima of the original data, moved a little off any boundary so that a search can
    leave it. Other shapes of Gamma follow. A Gaussian copula that the fit searched from several
    starts has those too, since a replicate's best maximum may lie near any of them.
    """
    model = fitted.model
    shapes = []
    points = [with_some_excess(model, x) for x in (fitted.x, *fitted.rivals)]
    points = [away_from_limits(model, x, sample) for x in points]
    if model.covariance.has_exact_margins:
        points += reshaped(model, points[0], sample.extent())
    if model.indices("scale", "root").size:
        usual = np.concatenate([np.zeros(model.c_index + 1), model.covariance.coordinates()])
        lifted = (
            np.where(model.marks("scale", "root") & (x == 0), 1e-2 * usual, x) for x in points
        )
        points = [model.with_strength(x, np.clip(model.strength(x), 0.02, 0.98)) for x in lifted]
        shapes = reshaped(model, points[0], sample.extent()) if model.indices("scale").size else []
    return Candidates(np.array(points + shapes), np.repeat([0, 3], [len(points), len(shapes)]))


def _in_kernels(
    fitted: FittedModel,
    sample: Sample,
    buckets: list[list[Block]],
    replicates: Replicates,
    together: int,
    site: Site,
    advance: Callable[[int], Any],
) -> Refits:
    """Run batches of whole refits. Each device has a copy of the data, and takes whole batches."""
    model = fitted.model
    data = [_stack(sample, model.family, blocks) for blocks in buckets]
    placed = {device: Site([device]).place(data, aligned=True) for device in site.devices}
    fixed = [pack(item) for item in (model, fitted.x, fitted.bounds, candidates_of(fitted, sample))]
    size = together or min(max(REFIT_CELLS_IN_TURN // sample.y.size, 1), REFITS_IN_TURN)

    def batch(first: int) -> Refits:
        draws = np.array([replicates.draw(first + k) for k in range(size)], np.uint32)
        own = placed[default_device()]
        found = fetch(_refits, *fixed, own, draws, replicates.resampled, together)
        advance(min(size, replicates.number - first))
        return found

    results = site.share_out(batch, range(0, replicates.number, size))
    points, converged = map(np.concatenate, zip(*results, strict=True))
    return points[: replicates.number], converged[: replicates.number]


def _responses(
    model: Model,
    x: Float[Array, "coordinates"],
    batch: Batch,
    groups: Int[Array, "chunks groups"],
    seed: Int[Array, "2"],
) -> Float[Array, "chunks slots groups"]:
    """New responses for a batch of chunks."""

    def of_chunk(item: tuple[Chunk, Array]) -> tuple[Array, Array]:
        return jnp.zeros(()), drawn_responses(model, x, *item, seed)

    return sum_over_chunks(of_chunk, Batch((batch.chunks, groups), batch.used))[1]


def _in_chunks(
    fitted: FittedModel,
    sample: Sample,
    replicates: Replicates,
    site: Site,
    advance: Callable[[int], Any],
) -> Refits:
    """Run one refit after another. Each has all the devices, or all the cores of a CPU."""
    model, candidates = fitted.model, candidates_of(fitted, sample)
    stacks = batches(
        sample.blocks(site.hardware, len(site.devices)),
        lambda block: (sample.chunk(block, model.family), block.group_numbers()),
    )
    chunks, groups = zip(*(stack.chunks for stack in stacks), strict=True)
    plain = [Batch(own, stack.used) for own, stack in zip(chunks, stacks, strict=True)]
    rows = int(np.count_nonzero(~np.isnan(sample.y)))
    original = Objective(model, plain, replicates.groups, rows, site)

    def objective_for(draw: np.ndarray) -> Objective:
        def change(k: int, placed: Chunk) -> Chunk:
            if replicates.resampled:
                # The weights are multiplied on the host, where the original ones are too.
                counted = _counted(chunks[k], draw[groups[k]].astype(float))
                return placed._replace(weights=counted.weights)
            batch = original.batches[k]
            return placed._replace(y=fetch(_responses, model, fitted.x, batch, groups[k], draw))

        return as_fitted(original.with_chunks(change), fitted.recipe, fitted.reml)

    found = []
    for replicate in range(replicates.number):
        objective, first = objective_for(replicates.draw(replicate)), candidates.points[0]
        search = Multistart.at(objective, first, fitted.bounds, decrement_threshold(rows))
        for point, stage in zip(*candidates, strict=True):
            if not search.found or _is_due(search, stage):
                search.search_from(point)
        found.append(search.best)
        advance(1)
    return np.array([best.x for best in found]), np.array([best.converged for best in found])


def _is_due(search: Multistart, stage: int) -> bool:
    """Whether a start of this stage is worth trying, after the searches so far."""
    model, best = search.model, search.best
    strength = model.strength(best.x) if model.indices("scale", "root").size else np.nan
    return stages_due(model, strength, not best.converged, len(search.other_maxima()) > 0)[stage]


def refit(
    fitted: FittedModel,
    sample: Sample,
    replicates: Replicates,
    site: Site,
    advance: Callable[[int], Any],
) -> Refits:
    """Fit every replicate. `advance` is told how many more are done."""
    hardware = site.hardware
    depth = sample.depth()
    buckets = _buckets(
        sample, min(hardware.chunk_cells, -(-hardware.cells_in_a_launch(depth) // 4))
    )
    cells = sum(block.mask.size for blocks in buckets for block in blocks)
    # All replicates share the data. Each has its own weights or responses, twice over at most, and
    # the working arrays of one chunk in each bucket.
    shared = sum(
        len(blocks) * array.nbytes
        for blocks in buckets
        for array in pack(sample.chunk(blocks[0], fitted.model.family)).arrays
    )
    own = 16 * cells + working_bytes(depth) * sum(blocks[0].mask.size for blocks in buckets)
    room = (hardware.launch_bytes - shared) // own
    # REML's objective is put together on the host, so it cannot run within a kernel.
    if room < 1 or shared > hardware.resident_bytes or fitted.reml is not None:
        return _in_chunks(fitted, sample, replicates, site, advance)
    together = 0
    if hardware.is_wide:
        # The replicates are spread evenly over the fewest launches that give each device as many.
        each = math.ceil(replicates.number / len(site.devices))
        together = math.ceil(each / math.ceil(each / min(room, REFITS_SIDE_BY_SIDE)))
    return _in_kernels(fitted, sample, buckets, replicates, together, site, advance)
