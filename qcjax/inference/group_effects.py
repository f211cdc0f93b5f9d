"""The posterior distribution of each group's random effects, given its responses.

Its moments come from the fit's adaptive quadrature, and draws from sampling importance resampling.
With many effects, both come from the fit's importance sample over each cluster.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from qcjax.design.factors import factor_name
from qcjax.design.sample import Sample
from qcjax.distribution.mixtures import Proposals, effects_draw
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.cluster_posterior import ClusterPosterior
from qcjax.inference.shared_effects import ByFactor, given_effects, shifted
from qcjax.likelihood.marginal import Nodes
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.random_keys import GroupKeys, Purpose, draw, split

# Quadrature is less accurate for a group's posterior moments than for its loglikelihood, so they
# get this many more nodes than the fit had.
_EXTRA_NODES = 6
_PROPOSALS = 100


def _by_group(
    fitted: FittedModel, kernel: Callable[..., Array], sample: Sample, *extras: Any
) -> Float[np.ndarray, "*values groups"]:
    """Run a kernel that gives values for each group, and gather them in the sample's order."""
    folded, rows = fitted.folded(sample)
    results = folded.each_chunk(kernel, rows, *extras)
    values = np.empty((*results[0][1].shape[:-1], sample.sizes.size))
    for block, result in results:
        values[..., block.groups] = result[..., : block.groups.size]
    return values


def _posterior(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array
) -> Float[Array, "2*effects groups"]:
    """The posterior means and then the posterior SDs, in the units of the user's covariates."""
    nodes = Nodes(model, x, chunk)
    factor = model.effects_at(x).user_factor()
    mean, covariance = nodes.integral.moments(nodes.log_density)
    variance = jnp.einsum("ab,bcg,ac->ag", factor, covariance, factor)
    return jnp.concatenate([factor @ mean, jnp.sqrt(jnp.maximum(variance, 0))])


def _of_each_factor(
    fitted: FittedModel, sample: Sample
) -> Iterator[Float[np.ndarray, "2*effects levels"]]:
    """What `_posterior` gives, for each factor of a model with many effects."""
    random = fitted.model.effects_at(fitted.x)
    found = ClusterPosterior(fitted, sample).moments()
    for own, (mean, covariance) in zip(random.of_factors(), found, strict=True):
        factor = random.user_factor()[np.ix_(own, own)]
        variance = np.einsum("ab,bcg,ac->ag", factor, covariance, factor, optimize=True)
        yield np.concatenate([factor @ mean, np.sqrt(np.maximum(variance, 0))])


def posterior_effects(fitted: FittedModel, sample: Sample) -> dict[str, pd.DataFrame]:
    """The table of `random_effects` for each factor."""
    random, rule = fitted.model.random, fitted.model.rule
    assert random is not None and rule is not None
    if sample.factors is None:
        finer = fitted.with_nodes(int(rule.count) + _EXTRA_NODES)
        values = [_by_group(finer, _posterior, sample)]
    else:
        values = _of_each_factor(fitted, sample)
    tables, factors = {}, map(factor_name, fitted.recipe.roles.factor_columns())
    each = zip(factors, sample.partitions(), random.of_factors(), values, strict=True)
    for factor, (_, labels), own, numbers in each:
        names = [random.names[k] for k in own]
        columns = [*names, *(f"sd[{name}]" for name in names)]
        tables[factor] = pd.DataFrame(numbers.T, labels.rename(factor), columns)
    return tables


def _proposals(keys: GroupKeys, effects: int) -> Proposals:
    """Draws from Student's t on 4 degrees of freedom, whose tails cover any posterior's."""
    size = _PROPOSALS, keys.groups.size
    first, second = split(keys)
    uniform = draw(jax.random.uniform, first, (3, *size), float)
    normal = draw(jax.random.normal, second, (effects, *size), float)
    z = normal * jnp.sqrt(-2 / jnp.log(uniform[0] * uniform[1]))
    log_density = -(4 + effects) / 2 * jnp.log1p(jnp.sum(z * z, axis=0) / 4)
    return Proposals(z.swapaxes(0, 1), -jnp.log(-jnp.log(uniform[2])) - log_density)


def _draw(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, groups: Array, seed: Array
) -> Float[Array, "effects groups"]:
    """One posterior draw of each group's standardized effects, chosen among proposals."""
    nodes = Nodes(model, x, chunk)
    proposals = _proposals(GroupKeys.of(seed, Purpose.EFFECTS, groups), len(chunk.effects))
    return effects_draw(nodes.integral, nodes.log_density, proposals)


def given_drawn_effects(
    fitted: FittedModel, sample: Sample, seed: np.ndarray
) -> tuple[FittedModel, Sample, ByFactor]:
    """Condition on one draw of the random effects from their posterior.

    This returns the model without random effects, the sample with the draw added to its offset, and
    the standardized draw itself. If the model holds, the data and the draw are distributed as if
    they had been simulated together. So the data can be checked given the draw, and the draw should
    be standard normal.
    """
    if sample.factors is not None:
        drawn = ClusterPosterior(fitted, sample).draw(seed)
        return *given_effects(fitted, sample, drawn), drawn
    factor = fitted.model.effects_at(fitted.x).factor
    v = _by_group(fitted, _draw, sample, seed)
    given = shifted(sample, (factor @ v)[:, sample.group_numbers()])
    return fitted.without_effects(), dataclasses.replace(given, effects=None), [v]
