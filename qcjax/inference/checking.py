"""Is the model right? Observed moments beside implied ones, and sequential residuals.

Under the model the residuals' normal scores are independent standard normals, so tests on them
have a known reference. Fitting the parameters makes the tests conservative. With random effects,
the residuals are given one posterior draw of those, which keeps that reference.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.families.counts import Poisson
from qcjax.inference import advice
from qcjax.inference import implied_moments as implications
from qcjax.inference.check_result import Check
from qcjax.inference.group_effects import given_drawn_effects
from qcjax.inference.prediction import as_table, chunk_key, masses, seed_words
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.options import seldom


class Finding(NamedTuple):
    quantity: str
    observed: float
    implied: float
    #: For a correlation, the most extreme one of its sign that a quasi-copula can give.
    reach: float
    p_value: float


def _two_sided(lower: float) -> float:
    return 2 * min(lower, 1 - lower)


def _normal_test(gap: float, variance: float) -> float:
    return 2 * special.ndtr(-abs(gap) / np.sqrt(variance)) if variance else 1.0


def _ratio(products: np.ndarray, squares: np.ndarray, expected: float) -> tuple[float, float]:
    """A correlation from each group's sums, and the sandwich test that it is the `expected` one."""
    observed = products.sum() / squares.sum()
    spread = np.sum((products - observed * squares) ** 2)
    return observed, _normal_test((observed - expected) * squares.sum(), spread)


def _paired(
    cells: pd.DataFrame, pairs: tuple[np.ndarray, np.ndarray], expected: float
) -> tuple[float, float]:
    """The correlation of pairs of cells, and its p-value.

    Two tests must agree. That of the scores holds in small samples but also answers to a wrong
    family; that of the correlation itself does neither.
    """
    a, b, u, v = (
        (values := cells[name].to_numpy()[side]) / np.sqrt(values @ values)
        for name in ("pearson", "score")
        for side in pairs
    )
    group = cells["group"].to_numpy()[pairs[0]]
    observed, p = _ratio(np.bincount(group, a * b), np.bincount(group, a * a + b * b) / 2, expected)
    return observed, max(p, _normal_test(u @ v, 1 / u.size))


def _between_traits(
    cells: pd.DataFrame, model: Any, fitted: FittedModel, sample: Sample
) -> Iterator[Finding]:
    expected, places = (
        implications.trait_correlation(model, fitted, sample),
        np.arange(len(cells)).reshape(sample.y.shape),
    )
    for (j, first), (k, second) in itertools.combinations(enumerate(expected.index), 2):
        both = ~np.isnan(sample.y[j] + sample.y[k])
        if both.sum() > 2:
            pairs, value = (places[j, both], places[k, both]), expected.to_numpy()[j, k]
            observed, p = _paired(cells, pairs, value)
            reach = implications.reach(model, fitted, sample, pairs, 2, np.sign(observed) or 1)
            yield Finding(f"correlation of {first} and {second}", observed, value, reach, p)


@seldom
def _levels(model: Model, x: Array, chunk: Chunk, number: Array, seed: Array) -> Array:
    # A key of its own, or data drawn with the same seed would echo in their residuals.
    key = chunk_key(seed, number + jnp.uint32(2**31))
    return jnp.stack(mixture_of(model, x, chunk).given.rosenblatt(key, chunk.y, chunk.observed))


def _normality(scores: np.ndarray) -> float:
    n = scores.size
    distance = np.abs(np.sort(special.ndtr(scores)) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    return special.kolmogorov(distance * np.sqrt(n))


def _margins(cells: pd.DataFrame, given: pd.DataFrame, suffix: str) -> Iterator[Finding]:
    """The tests are on the cells `given` any random effects, which have lighter tails."""
    n, z = len(cells), cells["score"].to_numpy()
    gaps = (given["y"] - given["mean"]).groupby(given["group"]).sum().to_numpy()
    p = _normal_test(gaps.sum(), max(gaps @ gaps, given["variance"].sum()))
    yield Finding(f"mean{suffix}", cells["y"].mean(), cells["mean"].mean(), np.nan, p)
    squares, p = ((cells["y"] - cells["mean"]) ** 2).mean(), _two_sided(special.chdtr(n, z @ z))
    yield Finding(f"variance{suffix}", squares, cells["variance"].mean(), np.nan, p)
    yield Finding(f"distribution{suffix}", np.nan, np.nan, np.nan, _normality(z))


def _zeros(cells: pd.DataFrame, fitted: FittedModel, sample: Sample) -> Iterator[Finding]:
    """Their share, for each response that can have too many."""
    members = dict(zip(sample.recipe.responses, fitted.model.family.per_response(), strict=True))
    names = [
        name
        for name, member in members.items()
        if member.has_atom or (member.discrete and member.name not in ("bernoulli", "ordinal"))
    ]
    if names:
        cells = cells.assign(zero=masses(fitted, sample, None, np.zeros((1, len(members))))[0])
    for name in names:
        own = cells[(cells["response"] == name) & cells["y"].notna()]
        seen, implied = (own["y"] == 0).to_numpy(), own["zero"].to_numpy()
        gaps = np.bincount(own["group"], seen - implied)
        # A misfit swells the gaps' own spread, but no dependence gives more than this.
        most = np.sum(np.bincount(own["group"], np.sqrt(np.abs(implied * (1 - implied)))) ** 2)
        # With a variance of at least 1, a single unlikely zero is no verdict.
        p = _normal_test(gaps.sum(), max(min(gaps @ gaps, most), implied @ (1 - implied), 1))
        suffix = "" if len(members) == 1 else f" of {name}"
        yield Finding(f"zeros{suffix}", seen.mean(), implied.mean(), np.nan, p)


def _neighbours(
    cells: pd.DataFrame, model: Any, fitted: FittedModel, sample: LongSample
) -> Finding:
    expected = implications.neighbour_correlation(model, sample).mean()
    observed, p = _paired(cells, sample.grouping.neighbours(), expected)
    # Alternating signs let neighbours be about as negative as they can be positive.
    reach = np.copysign(implications.neighbours_reach(model, fitted, sample), observed)
    return Finding(advice.NEIGHBOURS, observed, expected, reach, p)


def _all_pairs(residuals: np.ndarray, sample: LongSample, expected: float) -> tuple[float, float]:
    e, starts = residuals[sample.grouping.rows(np.arange(residuals.size))], sample.grouping.starts
    sums, squares = np.add.reduceat(e, starts), np.add.reduceat(e * e, starts)
    return _ratio(sums**2 - squares, (sample.sizes - 1) * squares, expected)


def _within_groups(
    cells: pd.DataFrame, model: Any, fitted: FittedModel, sample: LongSample
) -> Iterator[Finding]:
    sizes, z = sample.sizes, cells["score"].to_numpy()
    if sizes.max() > 1:
        yield _neighbours(cells, model, fitted, sample)
    if sizes.max() > 2:
        expected = implications.pair_correlation(fitted, sample)
        observed, p = _all_pairs(cells["pearson"].to_numpy(), sample, expected)
        between = np.sum(np.bincount(cells["group"], z) ** 2 / sizes) / (z @ z)
        p = max(p, _two_sided(special.betainc(sizes.size / 2, (z.size - sizes.size) / 2, between)))
        yield Finding(advice.ALL_PAIRS, observed, expected, np.nan, p)


def out_of_reach(model: implications.Implied, fitted: FittedModel, sample: LongSample) -> list[str]:
    """Notes for a summary, if neighbours are clearly more alike than such a model can give."""
    if fitted.model.random is not None or sample.sizes.max() < 2:
        return []
    (mean, variance), (one, other) = model.response(), sample.grouping.neighbours()
    e = np.nan_to_num((sample.y[0] - mean) / np.sqrt(variance))
    a, b, group = e[one], e[other], sample.group_numbers()[one]
    sums = np.bincount(group, a * b), np.bincount(group, a * a + b * b) / 2
    observed, p = _ratio(
        *sums, float(np.nanmean(implications.neighbour_correlation(model, sample)))
    )
    if not p < 0.01:
        return []
    reach = np.copysign(implications.neighbours_reach(model, fitted, sample), observed)
    if not abs(observed) > abs(reach):
        return []
    changes = advice.more_dependence(fitted, observed, _all_pairs(e, sample, 0)[0])
    return [
        advice.beyond_reach(advice.NEIGHBOURS, observed, reach),
        *advice.next_step(fitted, changes),
    ]


def traits_out_of_reach(
    model: implications.Implied, fitted: FittedModel, sample: Sample, expected: np.ndarray
) -> list[str]:
    """The same for traits, among the three most alike pairs that miss their `expected` values."""
    (mean, variance), names, misfits = model.response(), sample.recipe.responses, []
    e = ((sample.y.ravel() - mean) / np.sqrt(variance)).reshape(sample.y.shape)
    for j, k in itertools.combinations(range(len(names)), 2):
        if (both := np.isfinite(e[j] + e[k])).sum() > 2:
            a, b = (own / np.linalg.norm(own) for own in (e[j, both], e[k, both]))
            observed, p = _ratio(a * b, (a * a + b * b) / 2, expected[j, k])
            misfits += [(observed, j, k)] if p < 0.01 else []
    notes = []
    for observed, j, k in sorted(misfits, key=lambda found: -abs(found[0]))[:3]:
        both = np.flatnonzero(np.isfinite(e[j] + e[k]))
        pairs = j * e.shape[1] + both, k * e.shape[1] + both
        reach = implications.reach(model, fitted, sample, pairs, 2, np.sign(observed) or 1)
        if abs(observed) > abs(reach):
            name = f"correlation of {names[j]} and {names[k]}"
            notes.append(advice.beyond_reach(name, observed, reach))
    return [*notes, advice.AS_IN_GEE] if notes else []


def _cells(model: implications.Implied, sample: Sample, score: np.ndarray) -> pd.DataFrame:
    (mean, variance), y = model.response(), sample.y.ravel()
    cells = pd.DataFrame({"y": y, "mean": mean, "variance": variance, "score": score})
    return cells.assign(
        pearson=(y - mean) / np.sqrt(variance),
        group=sample.group_numbers(),
        response=np.repeat(sample.recipe.responses, len(sample.rows)),
    )


def _self_weighted(fitted: FittedModel, sample: Sample, seed: Any) -> Sample:
    """Rows, or whole groups, each kept with a chance in proportion to its weight."""
    assert sample.weights is not None
    units = np.arange(sample.weights.size)
    if isinstance(sample, LongSample) and not sample.by_row:
        units = sample.group_numbers()
    draws = np.random.default_rng([*seed_words(seed), 1]).random(units.max() + 1)[units]
    kept = np.zeros(len(sample.table))
    kept[sample.rows] = draws * sample.weights.max() < sample.weights
    name = str(fitted.recipe.roles.weights)
    return fitted.read(sample.table.assign(**{name: kept}), "responses")


def check(fitted: FittedModel, sample: Sample, seed: Any, alpha: float) -> Check:
    if sample.weights is None:
        return _check(fitted, sample, seed, alpha)
    found = _check(fitted, some := _self_weighted(fitted, sample, seed), seed, alpha)
    note = (
        f"For the weights, the check takes {len(some.rows)} of {len(sample.rows)} rows, drawn in "
        "proportion to them."
    )
    return dataclasses.replace(found, messages=(note, *found.messages))


def _check(fitted: FittedModel, sample: Sample, seed: Any, alpha: float) -> Check:
    fitted.check_admits(sample)
    plain, rows, effects, words = fitted, sample, None, seed_words(seed)
    if fitted.model.random is not None and isinstance(sample, LongSample):
        plain, rows, effects = given_drawn_effects(fitted, sample, words)
    lower, upper = np.where(np.isnan(sample.y.ravel()), np.nan, plain.cells(_levels, rows, words))
    score = np.clip(np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper)), -8, 8)
    model = inner = implications.implied(fitted, sample)
    cells = given = _cells(model, sample, score)
    if effects is not None:
        inner = implications.implied(plain, rows)
        given = _cells(inner, rows, score)

    long = isinstance(sample, LongSample)
    findings, poisson = [], []
    for name, member in zip(
        sample.recipe.responses, fitted.model.family.per_response(), strict=True
    ):
        own = (cells["response"] == name) & cells["y"].notna()
        findings += _margins(cells[own], given[own], "" if long else f" of {name}")
        part = given[own]
        if (
            isinstance(member.without_excess_zeros(), Poisson)
            and ((part["y"] - part["mean"]) ** 2 - part["variance"]).sum() > 0
        ):
            poisson.append(findings[-2].quantity)
    if isinstance(sample, LongSample):
        findings += _within_groups(cells, model, fitted, sample)
    else:
        findings += _between_traits(cells, model, fitted, sample)
    if effects is not None and isinstance(rows, LongSample):
        if rows.sizes.max() > 1:
            found = _neighbours(given, inner, plain, rows)
            reach = found.reach if plain.model.covariance.domains() else np.nan
            findings.append(found._replace(quantity=advice.NEIGHBOURS + advice.GIVEN, reach=reach))
        findings.append(
            Finding(advice.EFFECTS, np.nan, np.nan, np.nan, _normality(effects.ravel()))
        )
    findings += _zeros(cells, fitted, sample)
    table = pd.DataFrame(findings).set_index("quantity")
    # A test that could not be computed is no pass.
    table["flagged"] = ~(table["p_value"] >= alpha / len(table))
    residuals = as_table(sample, {"residual": lower}, every_row=False)
    residuals = residuals["residual"] if long else residuals.droplevel(1, axis=1)
    messages = tuple(advice.verdict(table, alpha, poisson, fitted))
    return Check(table, residuals, messages, cells.dropna(subset="y"))
