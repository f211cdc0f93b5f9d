"""Degrees of freedom, draws and conditional predictions for rows that share many effects.

Given the effects, the rows are independent, and the effects are just an offset. So the kernels for
a model without effects do the rest.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.design.sample import Sample
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.predictive import predictive
from qcjax.distribution.quadrature import Rule, in_range
from qcjax.errors import InputError
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.estimation.objectives import cluster_objective
from qcjax.inference.cluster_posterior import ClusterPosterior
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.random_keys import GroupKeys, Purpose

#: For each factor, the effects of its levels.
ByFactor = list[Float[np.ndarray, "effects levels"]]
_TRIES = 20


def cluster_freedom(
    fitted: FittedModel, sample: Sample, influence: Float[np.ndarray, "parameters coordinates"]
) -> Float[np.ndarray, "parameters"]:
    """Satterthwaite's degrees of freedom of the sandwich, from the clusters' scores alone.

    Each row of `influence` is a parameter's gradient times the inverse information.
    """
    objective = cluster_objective(fitted.model, sample, Site(find_devices(None)))
    shares = (influence @ objective.cluster_scores(fitted.x)) ** 2
    clusters = shares.shape[1]
    with np.errstate(all="ignore"):
        df = 2 * shares.sum(axis=1) ** 2 / (clusters * shares.var(axis=1))
    return np.clip(np.nan_to_num(df, nan=clusters), 1, clusters - 1)


def shifted(sample: Sample, effects: Float[np.ndarray, "effects rows"]) -> Sample:
    """The sample with each row's `effects`, on the orthonormal basis, added to its offset."""
    assert sample.effects is not None and sample.recipe.effects is not None
    offset = np.zeros(sample.y.shape) if sample.offset is None else sample.offset.copy()
    responses = sample.recipe.effects.responses or [0] * len(effects)
    for j, z, own in zip(responses, sample.effects, effects, strict=True):
        offset[j] += z * own
    return dataclasses.replace(sample, offset=offset)


def given_effects(fitted: FittedModel, sample: Sample, v: ByFactor) -> tuple[FittedModel, Sample]:
    """The model and the rows given the standardized effects `v`. The rows are then independent."""
    assert sample.factors is not None
    factor = (random := fitted.model.effects_at(fitted.x)).factor
    each = zip(random.of_factors(), v, sample.factors.codes, strict=True)
    effects = [(factor[np.ix_(own, own)] @ values)[:, codes] for own, values, codes in each]
    given = dataclasses.replace(shifted(sample, np.vstack(effects)), effects=None, factors=None)
    return fitted.without_effects(), given


def _responses(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    rows: Int[Array, " groups"],
    seed: Int[Array, "2"],
) -> Float[Array, "slots groups"]:
    """New responses, with NaN where the effects have put the mean out of its family's range."""
    given = mixture_of(model, x, chunk).given
    inside = in_range(given.family, given.eta)
    given = given.at(given.family.stand_in(inside, given.eta, given.eta)[2])
    return jnp.where(inside, given.sample(GroupKeys.of(seed, Purpose.RESPONSES, rows)), jnp.nan)


def simulate(
    fitted: FittedModel, sample: Sample, seed: Int[np.ndarray, "2"]
) -> Float[np.ndarray, "cells"]:
    """Draw each level's effects, and then the responses.

    A cluster is drawn again if its effects put a mean out of range, as they can under the identity
    link for counts. The effects are drawn on the host, so they are the same on every device.
    """
    assert sample.factors is not None and fitted.model.random is not None
    stream, units = np.random.default_rng([*seed, Purpose.RESPONSES]), sample.unit_numbers()
    shapes = list(zip(fitted.model.random.of_factors(), sample.factors.labels, strict=True))
    y, pending = np.full(units.size, np.nan), np.ones(units.size, bool)
    for _ in range(_TRIES):
        v = [stream.normal(size=(len(own), len(labels))) for own, labels in shapes]
        model, rows = given_effects(fitted, sample, v)
        y = np.where(pending, model.cells(_responses, rows, seed), y)
        if not (pending := np.bincount(units, np.isnan(y))[units] > 0).any():
            return y
    raise InputError(
        f"In {_TRIES} draws, the random effects always took some row's mean out of its family's "
        "range, so nothing can be simulated. Fit with the family's default link."
    )


def _under_normal_predictor(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Array,
    levels: Float[Array, "quantiles"],
    rule: Rule,
) -> Float[Array, "2+quantiles slots groups"]:
    """Each cell's mean, SD and quantiles. The chunk's responses hold the SD of its predictor."""
    given, nothing = mixture_of(model, x, chunk).given, jnp.zeros_like(chunk.slots.mask)
    y = given.family.stand_in(nothing, chunk.y, given.eta)[1]
    return predictive(Mixture(given, chunk.y[None], rule), y, nothing, levels)


def conditional(
    fitted: FittedModel, sample: Sample, levels: Float[np.ndarray, "quantiles"]
) -> Float[np.ndarray, "2+quantiles cells"]:
    """Each cell's mean, SD and quantiles, given all the other observed cells.

    Its linear predictor is taken as normal given those, which is exact for Gaussian responses.
    """
    if not fitted.model.covariance.is_independent:
        raise InputError(
            "With both random terms and a Gamma, a trait depends on the others of its row in a way "
            "that predict_conditional cannot follow. Use predict(effects=True), or fit without "
            "`covariance`."
        )
    mean, spread = ClusterPosterior(fitted, sample).rows_given_others()
    given = fitted.without_effects().with_parameters(beta=np.zeros(fitted.model.n_coefficients))
    rows = dataclasses.replace(sample, offset=mean, y=spread, complete=True, effects=None)
    return given.cells(_under_normal_predictor, rows, levels, Rule.of(1))
