"""The summary of a fit: the notes on how to read it, and its layout as text and as HTML."""

import dataclasses
import html
import itertools
import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.design.categories import order_text
from qcjax.design.sample import Recipe
from qcjax.errors import listing, printable
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.standard_errors import Estimates
from qcjax.families.base import Family
from qcjax.tables.printing import figure, html_table, wrapped

# By the prefix of a parameter's name, what it is that leaves the parameter undefined by being 0.
_VANISHED = {"cov": "Gamma", "random": "an SD"}
# With fewer degrees of freedom than this, a note says that an interval rests on a few groups.
_FEW_DEGREES = 4
# Common factors that explain more than this share of a variance leave it none of its own.
_WHOLLY_EXPLAINED = 0.999


def _undefined(name: str) -> str:
    """Why a parameter on a boundary has no value."""
    if "dispersion:" in name:
        return f"{name} (undefined in that limit)"
    return f"{name} (undefined while {_VANISHED.get(name.split('.')[0], 'the excess')} is 0)"


def _boundary_notes(estimates: Estimates) -> list[str]:
    """Notes that name the estimates on a boundary, and say what follows from that."""
    named = dict(zip(estimates.names, estimates.values, strict=True))
    if not (values := {name: named[name] for name in estimates.at_boundary}):
        return []
    parts = [
        _undefined(name) if math.isnan(value) else f"{name} = {value:.4g}"
        for name, value in values.items()
    ]
    if sum(name.startswith("cov.gamma[") for name in values) > 1:
        parts = [
            "Gamma, which is singular or infinite",
            *(p for p in parts if "cov.gamma[" not in p),
        ]
    if sum(name.startswith("copula.corr[") for name in values) > 1:
        parts = [
            "the correlation matrix, which is singular",
            *(p for p in parts if "copula.corr[" not in p),
        ]
    for vanished, idle in [("copula.serial", "copula.rho"), ("copula.rho", "copula.serial")]:
        if values.get(vanished) == 0 and values.get(idle):
            parts[parts.index(f"{idle} = {values[idle]:.4g}")] = (
                f"{idle} (arbitrary while {vanished} is 0)"
            )
    notes = [
        f"At the boundary: {', '.join(parts)}. No Wald interval applies there, and the other "
        "standard errors take these values as fixed."
    ]
    if any(name.startswith("cov.") and math.isinf(value) for name, value in values.items()):
        notes.append(
            "Infinite Gamma is a proper density, but the most dependence and overdispersion "
            "that the model can express. The data may hold more."
        )
    return notes


def _shape_notes(estimates: Estimates, is_copula: bool) -> list[str]:
    """Notes that give `cov_shape`, and name any boundary that shows only there."""
    shape = {name: value for name, value in estimates.shape.items() if math.isfinite(value)}
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in shape.items())
    if not (shape and is_copula):
        return [f"Shape of Gamma: {listed}."] if shape else []
    fixed = "That is a boundary, which the standard errors take as fixed."
    if (noise := shape.get("noise")) is not None:
        note = f"The rest of a normal score's variance, {noise:.3g}, is independent noise."
        return [note if noise else f"{note} {fixed}"]
    explained: dict[str, float] = {}
    for name, value in shape.items():
        trait = name.removeprefix("loading[").rpartition(",")[0]
        explained[trait] = explained.get(trait, 0) + value**2
    notes = [f"The common factors have {listed}."]
    if whole := [trait for trait, share in explained.items() if share > _WHOLLY_EXPLAINED]:
        notes.append(
            f"The factors explain all the variance of {listing(whole)} (a Heywood case), which "
            "is a boundary. Another rank may fit better."
        )
    return notes


def response_notes(recipe: Recipe, family: Family) -> list[str]:
    """Notes on ordinal responses, excess zeros, dispersion formulas and weights."""
    notes = []
    for name, categories in recipe.categories.items():
        order = order_text(categories)
        notes.append(f"{name} is ordered {order}. A positive coefficient favours higher ones.")
        if any(score not in (None, label) for label, score in categories):
            notes.append(f"Means and quantiles of {name} count its categories as 1, 2 and so on.")
    if any(member.has_excess_zeros for member in family.per_response()):
        notes.append(
            "The zero: coefficients give the logit of an excess zero. The others describe what "
            "remains."
        )
    for name, member in zip(recipe.responses, family.per_response(), strict=True):
        if (own := member.dispersion_predictor()) is not None:
            trait = "" if recipe.roles.groups else f"{name}:"
            meaning = own.base.spread_meaning and f", where {own.base.spread_meaning}"
            notes.append(
                f"The {trait}dispersion: coefficients give log({own.spread.name}){meaning}."
            )
    if recipe.roles.weights is not None:
        notes.append("The loglikelihood is weighted, so it gives no AIC or likelihood ratio.")
    return notes


def _vague_effects(
    estimates: Estimates, freedom: Float[np.ndarray, "parameters"], weighted: bool
) -> list[str]:
    """A note if the random effects' Wald intervals are too wide to be of use."""
    errors = np.sqrt(np.diag(estimates.covariances["robust"]))
    effects, sds = (np.char.startswith(estimates.names, word) for word in ("random.", "random.sd["))
    if (sds & (errors > estimates.values)).any():
        note = "An SD is within one standard error of 0, so its interval is very wide."
    elif (effects & (freedom < _FEW_DEGREES)).any():
        note = "A few groups decide the random effects' errors, so their intervals are very wide."
    else:
        return []
    return [note if weighted else f"{note} profile_intervals() gives the model's own."]


def general_notes(
    record: FitStatistics,
    recipe: Recipe,
    freedom: Float[np.ndarray, "parameters"],
    coefficients: int,
) -> list[str]:
    """Notes on what the parameters mean, on dropped rows, and on the standard errors.

    `coefficients` counts the rows of the table's first block, with any for zeros and cuts.
    """
    estimates, labels = record.estimates, recipe.labels
    notes = [
        f"The event in {name} is {pair[1]!r}, against {pair[0]!r}." for name, pair in labels.items()
    ]
    if any(name.startswith("random.") for name in estimates.names):
        notes.append("Coefficients compare rows at the same random effects, as within a subject.")
    if any(name.startswith("cov.") for name in estimates.names):
        notes.append(
            "Coefficients act on the base mean, from which E[Y] differs as Gamma grows. "
            "The cov. parameters describe Gamma, not the responses' covariance."
        )
    if is_copula := any(name.startswith("copula.") for name in estimates.names[coefficients:]):
        notes.append(
            "Each response has exactly its family's distribution, so coefficients compare "
            "populations, as in GEE. The copula. parameters describe the correlation of the "
            "responses' normal scores."
        )
    notes += _boundary_notes(estimates)
    notes += _shape_notes(estimates, is_copula)
    if record.maxima > 1:
        notes.append(
            f"The likelihood has several maxima. This is the best of {record.maxima} found."
        )
    if record.lacking:
        lacking = ", ".join(f"{name} {count}" for name, count in record.lacking.items())
        notes.append(f"Rows dropped for missing values: {record.n_dropped} (missing: {lacking}).")
    if record.cov_type == "robust":
        if estimates.raised:
            notes.append(
                "With so large a Gamma the plain sandwich can be far too small, so "
                "it was raised towards that of the independence fit wherever it fell short."
            )
        notes += _vague_effects(estimates, freedom, recipe.roles.weights is not None)
        freedom = freedom[: coefficients or 1]
        span = " to ".join(dict.fromkeys(f"{df:.0f}" for df in (freedom.min(), freedom.max())))
        notes.append(f"The coefficients' tests and intervals use t with {span} degrees of freedom.")
        if freedom.min() < _FEW_DEGREES:
            notes.append("So few mean that a handful of groups decide a standard error.")
    return notes


def reml_notes(record: FitStatistics, freedom: Float[np.ndarray, "parameters"]) -> list[str]:
    """Notes on a REML fit's degrees of freedom, and on what its likelihood can be compared with."""
    limit = "A REML loglikelihood, AIC or BIC compares only REML fits with the same fixed terms."
    if record.cov_type == "robust":
        return [limit, "cov_type='model' gives the standard errors and tests of lmerTest."]
    own = freedom[: record.n_coefficients]
    own = own[np.isfinite(own)] if np.isfinite(own).any() else own
    span = " to ".join(dict.fromkeys(f"{df:.1f}" for df in (own.min(), own.max())))
    return [
        f"The coefficients' tests and intervals use t with {span} degrees of freedom, by "
        "Satterthwaite's method. The other parameters' use the normal distribution.",
        limit,
    ]


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The result of `fit.summary()`. `print` it, or search it with `in`.

    Attributes:
        title: the kind of fit, and its formula.
        facts: pairs of a label and its text, on the model and the data.
        figures: likewise, on the likelihood and how it was maximized.
        table: a row for each parameter, as from `fit.tidy()`.
        n_coefficients: how many of those rows are coefficients or cuts. They come first.
        statistic: `"t"` with the sandwich or REML, and otherwise `"z"`.
        alpha: one minus the confidence level of the intervals.
        at_boundary: the names of the parameters whose estimate is an end of their range.
        notes: warnings, and what else a reader must know.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> summary = fit.summary()
        >>> dict(summary.facts)["Family"]
        'poisson, log link'
        >>> "Implied correlation" in summary
        True
        >>> summary.as_text() == str(summary), summary.as_html().startswith("<div>")
        (True, True)
    """

    title: str
    facts: list[tuple[str, str]]
    figures: list[tuple[str, str]]
    table: pd.DataFrame
    n_coefficients: int
    statistic: str
    alpha: float
    at_boundary: tuple[str, ...]
    notes: list[str]

    def _cells(self) -> list[list[str]]:
        """The table as text, with its header as the first row."""
        ends = [f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        rows = [["", "coef", "std err", self.statistic, f"P>|{self.statistic}|", *ends]]
        for index, (term, value, error, statistic, p, *interval) in enumerate(
            self.table.to_numpy()
        ):
            # A Wald test against 0 is not valid for a variance, and is of no interest for a
            # dispersion or a cut.
            tested = index < self.n_coefficients and not math.isnan(p) and "cut[" not in term
            test = [f"{statistic:.2f}", f"{p:.3f}"] if tested else ["", ""]
            spread = "boundary" if term in self.at_boundary else figure(error)
            rows.append([printable(term), figure(value), spread, *test, *map(figure, interval)])
        return rows

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) + 3 for column in zip(*cells, strict=True)]
        widths[0] += max(78 - sum(widths), 0)
        rows = [
            (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))).rstrip()
            for row in cells
        ]
        width = sum(widths)
        left = [f"{name + ':':<14}{printable(value)}" for name, value in self.facts]
        right = [f"{name + ':':<16}{value}" for name, value in self.figures]
        column = max(40, *(len(line) + 2 for line in left))
        head = [
            (a.ljust(column) + b).rstrip()
            for a, b in itertools.zip_longest(left, right, fillvalue="")
        ]
        split = 1 + self.n_coefficients
        thick, thin = "=" * width, "-" * width
        body = [rows[0], thin, *rows[1:split], *([thin, *rows[split:]] if rows[split:] else [])]
        notes = [wrapped(note, width) for note in self.notes]
        return "\n".join([printable(self.title), thick, *head, thick, *body, thick, *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "; ".join(f"{name}: {value}" for name, value in (*self.facts, *self.figures))
        title, *text = (html.escape(printable(line)) for line in (self.title, facts, *self.notes))
        head, *notes = (f"<p>{line}</p>" for line in text)
        return f"<div><h4>{title}</h4>{head}{html_table(self._cells())}{''.join(notes)}</div>"

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def as_text(self) -> str:
        """The summary as plain text.

        Returns:
            The same as `str(summary)`.
        """
        return str(self)

    def as_html(self) -> str:
        """The summary as HTML.

        Returns:
            One `<div>` element, as a notebook shows it.
        """
        return self._repr_html_()
