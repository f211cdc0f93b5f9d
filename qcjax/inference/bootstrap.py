"""The cluster bootstrap and the parametric bootstrap (Davison and Hinkley, 1997).

One compiled kernel runs a batch of whole refits. A resampled group is given its count as a weight,
so that every replicate has the same shapes.
"""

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
from jaxtyping import Bool, Float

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
# Replicates in one launch on a CPU, which runs them in turn. An accelerator runs ten times as many,
# side by side.
_BATCH = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `fit.bootstrap()`.

    Attributes:
        kind: `"cluster"` or `"parametric"`.
        params: the estimates of the original fit, of shape (parameters,).
        samples: a table of shape (replicates, parameters), with a row for each replicate that
            converged.
        n_failed: how many replicates did not converge.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> result = fit.bootstrap(replicates=2)  # Use some hundreds in earnest.
        >>> result.std_errors.index.tolist()
        ['Intercept', 'age', 'cov.theta']
        >>> result.conf_int().columns.tolist()
        ['lower', 'upper']
    """

    kind: str
    params: pd.Series
    samples: pd.DataFrame
    n_failed: int

    @property
    def std_errors(self) -> pd.Series:
        """Each parameter's standard deviation over the replicates, as a Series like `params`.

        It is infinite for a parameter that is infinite in some replicate.
        """
        infinite = self.samples.abs() == np.inf
        return self.samples.mask(infinite).std().mask(infinite.any(), np.inf).rename("std_error")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals. Each limit is the estimate of one replicate, rounded outwards.

        Args:
            alpha: one minus the confidence level.

        Returns:
            A table with a row for each parameter, and the columns `lower` and `upper`.
        """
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
    x: Float[Array, "coordinates"],
    bounds: Bounds,
    candidates: Candidates,
    chunks: list[Chunk],
    draws: Any,
    together: int,
) -> tuple[Float[Array, "replicates coordinates"], Bool[Array, "replicates"]]:
    """Each replicate's estimates, and whether they are a proper maximum.

    For the cluster bootstrap, `draws` is a list with the weights of each chunk's groups. For the
    parametric one it holds the seeds. `together` replicates run side by side, or none do if it is
    0.
    """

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
    """Join the sample's blocks into one for each width, and trim their padding.

    A traced fit holds all of its chunks at once, and compiles code for each.
    """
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
    """The points from which each refit starts.

    First come the maxima of the original data, moved a little off any boundary so that a search can
    leave it. Other shapes of Gamma follow.
    """
    model = fitted.model
    shapes = []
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
    """Run the replicates. The parameters named as `unidentified` get NaN in all of them."""
    if kind not in KINDS:
        raise unknown("kind of bootstrap", kind, KINDS)
    if not (isinstance(replicates, int | np.integer) and replicates >= 2):
        raise InputError(f"replicates is {replicates!r}. Give a whole number, 2 or more.")
    model = fitted.model
    buckets = _whole_buckets(sample)
    groups = sample.sizes.size
    chunks = site.place([sample.chunk(block, model.family) for block in buckets], split=False)
    fixed = [pack(item) for item in (model, fitted.x, fitted.bounds, _candidates(fitted, sample))]
    words = seed_words(seed)
    on_cpu = site.platform == "cpu"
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
            done = []
            for first in firsts:
                done.append(batch(first))
                advance(min(size, replicates - first))
            return done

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
    # Each refit starts from the estimates and would hardly move along a flat ridge, so its spread
    # there would be misleadingly small.
    samples[list(unidentified)] = np.nan
    return Bootstrap(kind, params, samples, failed)
