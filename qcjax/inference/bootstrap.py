"""The cluster and the parametric bootstrap, as batches of the traced fit."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qcjax.design.sample import LongSample, Sample
from qcjax.errors import ConvergenceWarning, InputError, check_alpha, printable, unknown
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.estimation.standard_errors import user_values
from qcjax.inference.prediction import chunk_key, seed_words
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.progress import progress_bar
from qcjax.runtime.compiled import fetch, pack
from qcjax.runtime.devices import Site
from qcjax.runtime.padding import Block
from qcjax.runtime.threads import in_parallel
from qcjax.solvers.newton import MAX_EVALUATIONS, restricted
from qcjax.solvers.start import reshaped, with_some_excess
from qcjax.solvers.traced import Candidates, best_of, drained

KINDS = ("cluster", "parametric")
_BATCH = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `fit.bootstrap()`.

    Attributes:
        samples: a row of parameters for each replicate that converged.
        n_failed: how many did not.
    """

    kind: str
    params: pd.Series
    samples: pd.DataFrame
    n_failed: int

    @property
    def std_errors(self) -> pd.Series:
        """Infinite for a parameter that is infinite in some replicate."""
        infinite = self.samples.abs() == np.inf
        return self.samples.mask(infinite).std().mask(infinite.any(), np.inf).rename("std_error")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in the columns `lower` and `upper`."""
        check_alpha(alpha)
        ends: dict[str, Any] = {"lower": (alpha / 2, "lower"), "upper": (1 - alpha / 2, "higher")}
        return pd.DataFrame(
            {end: self.samples.quantile(q, interpolation=way) for end, (q, way) in ends.items()}
        )

    def __repr__(self) -> str:
        table = pd.concat([self.params, self.std_errors, self.conf_int()], axis=1)
        counts = f"{len(self.samples)} replicates, {self.n_failed} more failed"
        head = f"{self.kind.capitalize()} bootstrap: {counts}"
        return f"{head}\n{table.rename(index=printable).to_string()}"


def _refits(
    model: Model,
    x: Array,
    bounds: Bounds,
    candidates: Candidates,
    chunks: list[Chunk],
    draws: Any,
    together: int,
) -> tuple[Array, Array]:
    """`draws` holds weights for each chunk's groups, or else keys."""

    def one(draw: Any) -> tuple[Array, Array]:
        if isinstance(draw, list):
            data = [
                chunk._replace(weights=w if chunk.weights is None else w * chunk.weights)
                for chunk, w in zip(chunks, draw, strict=True)
            ]
        else:
            ys = (
                mixture_of(model, x, c).sample(chunk_key(draw, jnp.uint32(k)))
                for k, c in enumerate(chunks)
            )
            data = [chunk._replace(y=y) for chunk, y in zip(chunks, ys, strict=True)]
        point, found, converged = best_of(model, data, candidates, bounds, MAX_EVALUATIONS)
        free = (bounds.lower < bounds.upper)[: model.n_coefficients]
        information = restricted(model.coefficient_information(found.hessian), free)
        return point, converged & ~drained(information, jnp.trace(information))

    return jax.lax.map(one, draws, batch_size=together or None)


def _whole_buckets(sample: Sample) -> list[Block]:
    """One block for each width, since a traced fit holds all of its chunks at once."""
    buckets = []
    for _, run in itertools.groupby(sample.blocks(), key=lambda block: len(block.rows)):
        rows, mask, groups = (np.concatenate(parts, axis=-1) for parts in zip(*run, strict=True))
        used = (
            slice(mask.sum(axis=0).max() if isinstance(sample, LongSample) else None),
            slice(groups.size),
        )
        buckets.append(Block(rows[used], mask[used], groups))
    return buckets


def _candidates(fitted: FittedModel, sample: Sample) -> Candidates:
    """Each maximum of the original data, moved off the boundary; then other shapes of Gamma."""
    model, shapes = fitted.model, []
    points = [with_some_excess(model, x) for x in (fitted.x, *fitted.rivals)]
    if model.indices("scale", "root").size:
        usual = np.concatenate([np.zeros(model.c_index + 1), model.covariance.coordinates()])
        lifted = (
            np.where(model.marks("scale", "root") & (x == 0), 1e-2 * usual, x) for x in points
        )
        points = [model.with_strength(x, np.clip(model.strength(x), 0.02, 0.98)) for x in lifted]
        shapes = reshaped(model, points[0], sample.extent()) if model.indices("scale").size else []
    return Candidates(np.array(points + shapes), np.repeat([0, 3], [len(points), len(shapes)]))


def bootstrap(
    fitted: FittedModel,
    sample: Sample,
    params: pd.Series,
    kind: str,
    replicates: int,
    seed: Any,
    site: Site,
    progress: bool | None,
    unidentified: Sequence[str],
) -> Bootstrap:
    if kind not in KINDS:
        raise unknown("kind of bootstrap", kind, KINDS)
    if not (isinstance(replicates, int | np.integer) and replicates >= 2):
        raise InputError(f"replicates is {replicates!r}. Give a whole number, 2 or more.")
    model, buckets, groups = fitted.model, _whole_buckets(sample), sample.sizes.size
    chunks = site.place([sample.chunk(block, model.family) for block in buckets], split=False)
    fixed = [pack(item) for item in (model, fitted.x, fitted.bounds, _candidates(fitted, sample))]
    words, on_cpu = seed_words(seed), site.platform == "cpu"
    size = _BATCH if on_cpu else 10 * _BATCH

    def batch(first: int) -> tuple[np.ndarray, np.ndarray]:
        # Each replicate has its own stream, so neither batches nor threads change the result.
        streams = [np.random.default_rng([*words, first + k]) for k in range(size)]
        if kind == "cluster":
            counts = np.array(
                [np.bincount(s.integers(groups, size=groups), minlength=groups) for s in streams],
                float,
            )
            draws = [counts[:, block.groups] for block in buckets]
        else:
            draws = np.array([seed_words(stream) for stream in streams])
        return fetch(_refits, *fixed, chunks, draws, 0 if on_cpu else size)

    with progress_bar("Bootstrap", replicates, progress) as advance:

        def work(firsts: Sequence[int]) -> list[tuple[np.ndarray, np.ndarray]]:
            return [(batch(first), advance(min(size, replicates - first)))[0] for first in firsts]

        results = in_parallel(work, range(0, replicates, size))
    points, converged = (np.concatenate(parts)[:replicates] for parts in zip(*results, strict=True))
    layout = fitted.layout
    rows = [user_values(model, x, layout) for x in points[converged]]
    if failed := int(np.sum(~converged)):
        message = (
            f"{failed} of {replicates} bootstrap refits did not converge and are left out, which "
            "can narrow the intervals. A rare level or separation is the usual cause."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    samples = pd.DataFrame(
        np.reshape(rows, (-1, len(params))), np.flatnonzero(converged), params.index
    )
    # Each refit starts from the estimates, and so would hardly move along a flat ridge.
    samples[list(unidentified)] = np.nan
    return Bootstrap(kind, params, samples, failed)
