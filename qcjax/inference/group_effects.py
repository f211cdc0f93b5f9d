"""Each group's random effects, given its responses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qcjax.design.sample import LongSample
from qcjax.distribution.mixtures import Proposals, effects_draw
from qcjax.estimation.fitted_model import FittedModel
from qcjax.likelihood.marginal import Nodes
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.padding import Block


def _by_group(
    fitted: FittedModel, kernel: Callable[..., Array], sample: LongSample, **how: Any
) -> np.ndarray:
    folded, rows = fitted.folded(sample)
    results = folded.each_chunk(kernel, rows, **how)
    values = np.empty((*results[0][1].shape[:-1], sample.sizes.size))
    for block, result in results:
        values[..., block.groups] = result[..., : block.groups.size]
    return values


def _posterior(model: Model, x: Array, chunk: Chunk, _: Array) -> Array:
    nodes, factor = Nodes(model, x, chunk), model.effects_at(x).user_factor()
    mean, covariance = nodes.integral.moments(nodes.log_density)
    variance = jnp.einsum("ab,bcg,ac->ag", factor, covariance, factor)
    return jnp.concatenate([factor @ mean, jnp.sqrt(jnp.maximum(variance, 0))])


def posterior_effects(fitted: FittedModel, sample: LongSample) -> pd.DataFrame:
    assert fitted.model.random is not None and fitted.model.rule is not None
    names = list(fitted.model.random.names)
    # A group's own error in the loglikelihood is less than that in its moments.
    values = _by_group(fitted.with_nodes(int(fitted.model.rule.count) + 6), _posterior, sample)
    groups = sample.grouping.labels.rename(fitted.recipe.roles.groups)
    return pd.DataFrame(values.T, groups, [*names, *(f"sd[{name}]" for name in names)])


def _draw(model: Model, x: Array, chunk: Chunk, offers: Proposals) -> Array:
    nodes = Nodes(model, x, chunk)
    return effects_draw(nodes.integral, nodes.log_density, offers)


def given_drawn_effects(
    fitted: FittedModel, sample: LongSample, seed: np.ndarray
) -> tuple[FittedModel, LongSample, np.ndarray]:
    """The model without random effects, and the sample with one posterior draw as its offset.

    If the model holds, data and draw are as if simulated together, so the one can be checked
    given the other. The draws, standardized, come third.
    """
    factor = fitted.model.effects_at(fitted.x).factor

    def offers(number: int, block: Block) -> Proposals:
        rng = np.random.default_rng([*seed, 2, number])
        return Proposals.of(rng, len(factor), block.mask.shape[1])

    v = _by_group(fitted, _draw, sample, own=offers)
    effects = (factor @ v)[:, sample.group_numbers()]
    offset = np.sum(effects * sample.effects, axis=0, keepdims=True)
    offset = offset if sample.offset is None else offset + sample.offset
    return fitted.without_effects(), dataclasses.replace(sample, offset=offset, effects=None), v
