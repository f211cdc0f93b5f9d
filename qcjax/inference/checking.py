"""Checking a model: observed moments beside implied ones, and tests on quantile residuals.

Each response is put through its distribution function given the earlier responses of its group
(Rosenblatt, 1952), with a random draw to fill any jump (Dunn and Smyth, 1996). Under the model
these residuals are independent and uniform, so their normal scores are independent standard
normals, and tests on them have a known reference. Having fitted the parameters makes the tests
conservative. With random effects, the residuals are conditional on one draw of the effects from
their posterior, which keeps that reference.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy import special

from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.inference import advice
from qcjax.inference.check_result import Check
from qcjax.inference.correlation_checks import (
    Finding,
    between_neighbours,
    between_traits,
    given_many_effects,
    normal_test,
    pearson_residuals,
    two_sided,
    within_groups,
)
from qcjax.inference.group_effects import given_drawn_effects
from qcjax.inference.implied_moments import Implied, implied
from qcjax.inference.prediction import as_table, masses, seed_words
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.options import seldom
from qcjax.runtime.random_keys import GroupKeys, Purpose

# Normal scores are cut off here, so that a response of probability 0 does not make them infinite.
_LARGEST_SCORE = 8


@seldom
def _quantile_residuals(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, groups: Array, seed: Array
) -> Float[Array, "2 slots groups"]:
    """Each residual u, and 1 - u, which is computed apart to keep the upper tail accurate."""
    key = GroupKeys.of(seed, Purpose.RESIDUALS, groups)
    return jnp.stack(mixture_of(model, x, chunk).given.rosenblatt(key, chunk.y, chunk.observed))


def _normality_test(scores: Float[np.ndarray, "cells"]) -> float:
    """The p-value of the Kolmogorov-Smirnov test against the standard normal."""
    n = scores.size
    distance = np.abs(np.sort(special.ndtr(scores)) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    return special.kolmogorov(distance * np.sqrt(n))


def _margins(cells: pd.DataFrame, given: pd.DataFrame, suffix: str) -> Iterator[Finding]:
    """The mean, the variance and the distribution of one response.

    The mean is tested on the cells `given` any random effects, which have lighter tails. The
    variance is tested by the chi-square sum of the squared normal scores.
    """
    z = cells["score"].to_numpy()
    gaps = (given["y"] - given["mean"]).groupby(given["group"]).sum().to_numpy()
    p = normal_test(gaps.sum(), max(gaps @ gaps, given["variance"].sum()))
    yield Finding(f"mean{suffix}", cells["y"].mean(), cells["mean"].mean(), np.nan, p)
    squares = ((cells["y"] - cells["mean"]) ** 2).mean()
    p = two_sided(special.chdtr(z.size, z @ z))
    yield Finding(f"variance{suffix}", squares, cells["variance"].mean(), np.nan, p)
    yield Finding(f"distribution{suffix}", np.nan, np.nan, np.nan, _normality_test(z))


def _zeros(cells: pd.DataFrame, fitted: FittedModel, sample: Sample) -> Iterator[Finding]:
    """The share of zeros, for each response that can have too many."""
    members = dict(zip(sample.recipe.responses, fitted.model.family.per_response(), strict=True))
    names = [
        name
        for name, member in members.items()
        if member.has_atom or (member.discrete and not (member.is_binary or member.is_ordered))
    ]
    if names:
        cells = cells.assign(zero=masses(fitted, sample, None, np.zeros((1, len(members))))[0])
    for name in names:
        own = cells[(cells["response"] == name) & cells["y"].notna()]
        seen = (own["y"] == 0).to_numpy()
        chance = own["zero"].to_numpy()
        gaps = np.bincount(own["group"], seen - chance)
        # A misfit inflates the empirical variance of the gaps, and so would hide itself. That
        # variance is capped at what perfect correlation within groups would give.
        most = np.sum(np.bincount(own["group"], np.sqrt(np.abs(chance * (1 - chance)))) ** 2)
        # It is also at least the variance under independence, and at least 1, so that a single
        # unlikely zero does not reject the model.
        p = normal_test(gaps.sum(), max(min(gaps @ gaps, most), chance @ (1 - chance), 1))
        suffix = "" if len(members) == 1 else f" of {name}"
        yield Finding(f"zeros{suffix}", seen.mean(), chance.mean(), np.nan, p)


def _cells(moments: Implied, sample: Sample, score: Float[np.ndarray, "cells"]) -> pd.DataFrame:
    """A row for each response in each row of the data, with its implied moments and residuals."""
    mean, variance = moments.response()
    cells = pd.DataFrame(
        {"y": sample.y.ravel(), "mean": mean, "variance": variance, "score": score}
    )
    return cells.assign(
        pearson=pearson_residuals(moments, sample),
        group=sample.group_numbers(),
        response=np.repeat(sample.recipe.responses, len(sample.rows)),
    )


def _unweighted_subsample(fitted: FittedModel, sample: Sample, seed: Any) -> Sample:
    """Keep each row, or each group, with a chance in proportion to its weight.

    What is kept is like a simple random sample of the population, so the tests need no weights.
    """
    assert sample.weights is not None
    units = np.arange(sample.weights.size)
    if not (isinstance(sample, LongSample) and sample.by_row):
        units = sample.unit_numbers()[: units.size]
    draws = np.random.default_rng([*seed_words(seed), 1]).random(units.max() + 1)[units]
    kept = np.zeros(len(sample.table))
    kept[sample.rows] = draws * sample.weights.max() < sample.weights
    name = str(fitted.recipe.roles.weights)
    return fitted.read(sample.table.assign(**{name: kept}), "responses")


def check(fitted: FittedModel, sample: Sample, seed: Any, alpha: float) -> Check:
    """Run every test. They share the level `alpha` by Bonferroni's correction."""
    if sample.weights is None:
        return _check(fitted, sample, seed, alpha)
    found = _check(fitted, some := _unweighted_subsample(fitted, sample, seed), seed, alpha)
    note = (
        f"For the weights, the check takes {len(some.rows)} of {len(sample.rows)} rows, drawn in "
        "proportion to them."
    )
    return dataclasses.replace(found, messages=(note, *found.messages))


def _check(fitted: FittedModel, sample: Sample, seed: Any, alpha: float) -> Check:
    fitted.check_admits(sample)
    words = seed_words(seed)
    # Whatever is named `given` is conditional on a draw of the random effects, if there are any.
    given_fit, given_sample, effects = fitted, sample, None
    if fitted.model.random is not None:
        given_fit, given_sample, effects = given_drawn_effects(fitted, sample, words)
    tails = given_fit.cells(_quantile_residuals, given_sample, words)
    lower, upper = np.where(np.isnan(sample.y.ravel()), np.nan, tails)
    score = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
    score = np.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)
    moments = given_moments = implied(fitted, sample)
    cells = given = _cells(moments, sample, score)
    if effects is not None:
        given_moments = implied(given_fit, given_sample)
        given = _cells(given_moments, given_sample, score)

    long = isinstance(sample, LongSample)
    findings, overdispersed = [], []
    members = fitted.model.family.per_response()
    for name, member in zip(sample.recipe.responses, members, strict=True):
        own = (cells["response"] == name) & cells["y"].notna()
        suffix = "" if long else f" of {name}"
        part = given[own]
        findings += _margins(cells[own], part, suffix)
        excess_variance = ((part["y"] - part["mean"]) ** 2 - part["variance"]).sum()
        if member.without_excess_zeros().with_free_dispersion and excess_variance > 0:
            overdispersed.append(f"variance{suffix}")
    if sample.factors is not None:
        findings += given_many_effects(
            given, given_moments, given_fit, given_sample, sample.factors
        )
    elif isinstance(sample, LongSample):
        findings += within_groups(cells, moments, fitted, sample)
    else:
        findings += between_traits(cells, moments, fitted, sample)
    if effects and isinstance(given_sample, LongSample) and given_sample.sizes.max() > 1:
        found = between_neighbours(given, given_moments, given_fit, given_sample)
        reach = found.reach if fitted.model.covariance.domains() else np.nan
        findings.append(found._replace(quantity=advice.NEIGHBOURS + advice.GIVEN, reach=reach))
    for k, drawn in enumerate(effects or ()):
        name = advice.EFFECTS + ("" if sample.factors is None else f" of {sample.factors.names[k]}")
        findings.append(Finding(name, np.nan, np.nan, np.nan, _normality_test(drawn.ravel())))
    # The test of zeros needs independent groups, which with many effects are the rows given them.
    many = sample.factors is not None
    findings += _zeros(given, given_fit, given_sample) if many else _zeros(cells, fitted, sample)
    table = pd.DataFrame(findings).set_index("quantity")
    # Written so that a test that could not be computed, whose p-value is NaN, is flagged too.
    table["flagged"] = ~(table["p_value"] >= alpha / len(table))
    residuals = as_table(sample, {"residual": lower}, every_row=False)
    residuals = residuals["residual"] if long else residuals.droplevel(1, axis=1)
    messages = tuple(advice.verdict(table, alpha, overdispersed, fitted, sample))
    return Check(table, residuals, messages, cells.dropna(subset="y"))
