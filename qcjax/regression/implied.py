"""What a fitted model implies about the responses themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.covariance.base import Slots
from qcjax.distribution.moments import residual_covariance, residual_moments
from qcjax.likelihood.compiled import fetch, pack
from qcjax.likelihood.model import Chunk, Model
from qcjax.regression.sample import Sample


class Spread(NamedTuple):
    mean: float
    lowest: float
    highest: float


def _first_pair(model: Model, x: Array, chunk: Chunk) -> Array:
    """The exact correlation of each group's first two responses."""
    beta, family, c, covariance = model.at(x)

    def entries(slots: Slots) -> tuple[Array, Array, Array]:
        first, second = jnp.eye(2, slots.mask.size)
        gamma = jax.jvp(lambda r: covariance.quadratic(r, slots), (first,), (second,))[1] / 2
        diagonal = jnp.broadcast_to(covariance.diagonal(slots), slots.mask.shape)
        return gamma, diagonal, c + covariance.diagonal_sum(slots.mask, slots) / 2

    gamma, diagonal, total = jax.vmap(entries, in_axes=-1, out_axes=-1)(chunk.slots)
    family, total = chunk.bind(family), jnp.where(total > 0, total, 1)
    mean, variance = residual_moments(
        family, family.mean(chunk.predictor(beta)), diagonal, total[None]
    )
    return residual_covariance(gamma, total, mean[0], mean[1]) / jnp.sqrt(variance[0] * variance[1])


def first_pair_correlation(model: Model, x: np.ndarray, sample: Sample) -> Spread:
    if sample.grouping.sizes.max() < 2:
        return Spread(np.nan, np.nan, np.nan)
    packed = pack(model)
    values = np.concatenate(
        [
            fetch(_first_pair, packed, x, sample.chunk(block))[block.mask[1]]
            for block in sample.blocks()
        ]
    )
    return Spread(float(values.mean()), float(values.min()), float(values.max()))
