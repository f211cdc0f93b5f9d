"""Is the model right? Observed moments beside implied ones, and sequential residuals.

Under the model the residuals' normal scores are independent standard normals, so tests on them
have a known reference. Fitting the parameters makes the tests conservative.
"""

import dataclasses
import html
import itertools
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from qcjax.design.sample import LongSample, Sample
from qcjax.errors import printable
from qcjax.estimation.fitted_model import Fitted, groups_of
from qcjax.families.counts import Poisson
from qcjax.families.mixed import members_of
from qcjax.inference import implied_moments as implications
from qcjax.inference.prediction import as_table, chunk_key, seed_words
from qcjax.likelihood.model import Chunk, Model
from qcjax.tables.printing import figure, html_table

_ADVICE = {
    "mean": "The means are off. Look for a missing term, or try another link or family.",
    "variance": "The spread is off. Try a family whose variance grows otherwise with the mean.",
    "poisson": "The counts vary more than the model implies. Try the negative binomial family.",
    "distribution": "The residuals are not uniform, so the family has the wrong shape.",
    "correlation": "The correlation is off. Try another covariance.",
}
_STILL = (
    "Likelihood ratios, AIC, profile intervals and predictive quantiles rest on the model, so do "
    "not rely on them here. Sandwich tests of no effect are less exposed."
)


class Finding(NamedTuple):
    quantity: str
    observed: float
    implied: float
    #: For a correlation, the most extreme one of its sign that a quasi-copula can give.
    reach: float
    p_value: float


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """The result of `fit.check()`. `print` it.

    Attributes:
        table: for each quantity: observed, implied, reach, p_value and flagged.
        residuals: randomized quantile residuals, on the uniform scale. Each response is judged
            given the earlier ones of its group.
        messages: the verdict in words.
    """

    table: pd.DataFrame
    residuals: pd.Series | pd.DataFrame
    messages: tuple[str, ...]
    _cells: pd.DataFrame

    @property
    def flagged(self) -> bool:
        """Whether the data contradict the model."""
        return bool(self.table["flagged"].any())

    def _rows(self) -> list[list[str]]:
        return [["", "observed", "implied", "reach", "p", ""]] + [
            [
                printable(name),
                *map(figure, values),
                f"{p:.2g}" if p > 1e-16 else "<1e-16",
                "FLAG" * flag,
            ]
            for name, (*values, p, flag) in zip(
                self.table.index, self.table.to_numpy(), strict=True
            )
        ]

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(row[0]) for row in rows)
        lines = [
            (row[0].ljust(width) + "".join(cell.rjust(11) for cell in row[1:])).rstrip()
            for row in rows
        ]
        notes = [
            textwrap.fill(printable(text), 88, subsequent_indent="  ") for text in self.messages
        ]
        return "\n".join([*lines, "", *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + "".join(f"<p>{html.escape(m)}</p>" for m in self.messages)


def _levels(model: Model, x: Array, chunk: Chunk, number: Array, seed: Array) -> Array:
    # A key of its own, or data drawn with the same seed would echo in their residuals.
    key = chunk_key(seed, number + jnp.uint32(2**31))
    return jnp.stack(groups_of(model, x, chunk).levels(key, chunk.y, chunk.observed))


def _two_sided(lower: float) -> float:
    return 2 * min(lower, 1 - lower)


def _normal_test(gap: float, variance: float) -> float:
    return 2 * special.ndtr(-abs(gap) / np.sqrt(variance)) if variance else 1.0


def _margins(cells: pd.DataFrame, suffix: str) -> Iterator[Finding]:
    n, z = len(cells), cells["score"].to_numpy()
    gaps = (cells["y"] - cells["mean"]).groupby(cells["group"]).sum().to_numpy()
    p = _normal_test(gaps.sum(), max(gaps @ gaps, cells["variance"].sum()))
    yield Finding(f"mean{suffix}", cells["y"].mean(), cells["mean"].mean(), np.nan, p)
    squares, p = ((cells["y"] - cells["mean"]) ** 2).mean(), _two_sided(special.chdtr(n, z @ z))
    yield Finding(f"variance{suffix}", squares, cells["variance"].mean(), np.nan, p)
    distance = np.abs(np.sort(special.ndtr(z)) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    yield Finding(
        f"distribution{suffix}", np.nan, np.nan, np.nan, special.kolmogorov(distance * np.sqrt(n))
    )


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


def _within_groups(
    cells: pd.DataFrame, model: Any, fitted: Fitted, sample: LongSample
) -> Iterator[Finding]:
    sizes, pairs = sample.sizes, sample.grouping.neighbours()
    if not pairs[0].size:
        return
    expected = implications.neighbour_correlation(model, sample).mean()
    observed, p = _paired(cells, pairs, expected)
    # Alternating signs let neighbours be about as negative as they can be positive.
    reach = implications.reach(model, fitted, sample, pairs, np.repeat(sizes, sizes - 1), 1)
    reach = np.copysign(reach, observed)
    yield Finding("correlation of neighbours", observed, expected, reach, p)
    if sizes.max() < 3:
        return
    order, n = sample.grouping.rows(np.arange(len(cells))), len(cells)
    e, z = (cells[name].to_numpy()[order] for name in ("pearson", "score"))
    sums, score_sums = (np.add.reduceat(values, sample.grouping.starts) for values in (e, z))
    squares, expected = (
        np.add.reduceat(e * e, sample.grouping.starts),
        implications.pair_correlation(fitted, sample),
    )
    observed, p = _ratio(sums**2 - squares, (sizes - 1) * squares, expected)
    between = np.sum(score_sums**2 / sizes) / (z @ z)
    p = max(p, _two_sided(special.betainc(sizes.size / 2, (n - sizes.size) / 2, between)))
    yield Finding("correlation of all pairs", observed, expected, np.nan, p)


def _between_traits(
    cells: pd.DataFrame, model: Any, fitted: Fitted, sample: Sample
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


def _verdict(table: pd.DataFrame, alpha: float, poisson: list[str]) -> list[str]:
    """`poisson` names the variances of Poisson responses."""
    flagged = table[table["flagged"]]
    if flagged.empty:
        return [f"No evidence against the model at the {100 * alpha:g}% level."]
    beyond = flagged[flagged["observed"].abs() > flagged["reach"].abs()]
    wide = flagged.index[flagged["observed"] > flagged["implied"]].intersection(poisson)
    kinds = dict.fromkeys(
        "poisson" if name in wide else name.split()[0]
        for name in flagged.index.difference(beyond.index, sort=False)
    )
    messages = [f"The model does not fit: it fails on the {', the '.join(flagged.index)}."]
    messages += [
        f"The {name} is {row['observed']:.2f} in the data, beyond what a quasi-copula can express "
        f"here: at most about {row['reach']:.2f}. Use a mixed model (GLMM, as in lme4 or glmmTMB), "
        "or GEE: covariance='independent' gives its sandwich standard errors."
        for name, row in beyond.iterrows()
    ]
    skipped = ("correlation",) if len(beyond) else ()
    return [*messages, *(_ADVICE[kind] for kind in kinds if kind not in skipped), _STILL]


def check(fitted: Fitted, sample: Sample, seed: Any, alpha: float) -> Check:
    fitted.check_admits(sample)
    model, y = implications.implied(fitted, sample), sample.y.ravel()
    lower, upper = np.where(np.isnan(y), np.nan, fitted.cells(_levels, sample, seed_words(seed)))
    score = np.clip(np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper)), -8, 8)
    mean, variance = model.response()
    cells = pd.DataFrame({"y": y, "mean": mean, "variance": variance, "score": score})
    cells["pearson"] = (y - mean) / np.sqrt(variance)
    cells["group"] = sample.group_numbers()
    cells["response"] = np.repeat(sample.recipe.responses, len(sample.rows))

    long = isinstance(sample, LongSample)
    findings = [
        finding
        for name, part in cells.dropna(subset="y").groupby("response", sort=False)
        for finding in _margins(part, "" if long else f" of {name}")
    ]
    if isinstance(sample, LongSample):
        findings += _within_groups(cells, model, fitted, sample)
    else:
        findings += _between_traits(cells, model, fitted, sample)
    table = pd.DataFrame(findings).set_index("quantity")
    # A test that could not be computed is no pass.
    table["flagged"] = ~(table["p_value"] >= alpha / len(table))
    residuals = as_table(sample, {"residual": lower}, every_row=False)
    residuals = residuals["residual"] if long else residuals.droplevel(1, axis=1)
    poisson = [
        "variance" if long else f"variance of {name}"
        for name, member in zip(
            sample.recipe.responses, members_of(fitted.model.family), strict=True
        )
        if isinstance(member, Poisson)
    ]
    return Check(table, residuals, tuple(_verdict(table, alpha, poisson)), cells.dropna(subset="y"))
