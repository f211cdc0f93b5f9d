"""Estimated marginal means over a reference grid, and contrasts between them (Lenth, 2016).

Each estimate is carried with its slope along each of the fit's `error_directions`. Averages and
differences are then taken of both alike, and the norm of the slopes is the delta method's standard
error.
"""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import special

from qcjax.covariance.exchangeable import Independent
from qcjax.design.sample import Sample
from qcjax.design.terms import formulas
from qcjax.design.terms.learning import Learner
from qcjax.design.terms.matrices import materialize
from qcjax.errors import InputError, InputWarning, listing
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference import linear_functions, prediction
from qcjax.inference.multiplicity import adjust_family
from qcjax.inference.reference_grid import Grid, level_among, offset_columns, value_text
from qcjax.inference.variables import pooled_names, terms_of
from qcjax.likelihood.model import Chunk, Model
from qcjax.schedules import GRID_ROWS
from qcjax.tables.annotated import annotated
from qcjax.tables.column_types import typed_columns

SCALES = ("link", "response")
_OWN_COLUMNS = [
    "response",
    "contrast",
    "estimate",
    "std_error",
    "df",
    "statistic",
    "p_value",
    "lower",
    "upper",
]
#: The degrees of freedom of a contrast, from its weights on the reported parameters.
Freedom = Callable[[Float[np.ndarray, "1 parameters"]], float]


def _mean_with_slopes(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Any, size: Any, root: Array
) -> Float[Array, "1+errors slots groups"]:
    return prediction.with_error_slopes(model, x, chunk, "mean", size, root)


def _alone(fitted: FittedModel, table: pd.DataFrame) -> tuple[Sample, Any]:
    """Read rows that each stand for a group of the commonest size, and give that size."""
    groups = fitted.recipe.roles.groups
    if groups in pooled_names(fitted.recipe, [*table.columns, groups]):
        table = table.assign(**{groups: np.arange(len(table))})
    sample, size = prediction.marginal_rows(fitted, table, None)
    # A formula that reads the groups' column has brought it into the grid.
    return sample, np.float64(fitted.typical_size) if groups in table.columns else size


def _in_reference_group(
    fitted: FittedModel, grid: Grid, table: pd.DataFrame
) -> tuple[Sample, Float[np.ndarray, "cells visits"]]:
    """Expand each cell into a whole group, and give each visit's weight in the cell's mean.

    A cell that names one of the group's times takes that visit. Any other takes all equally.
    """
    roles, reference, source = fitted.recipe.roles, grid.reference, fitted.source
    if not all(isinstance(own, np.ndarray) for own in source.known_matrices().values()):
        raise InputError(
            "Each group has its own matrix in Gamma, so a cell of the grid has no single E[Y]. "
            "Use scale='link', or marginal_effects(), which averages over the fitted groups."
        )
    size = len(reference.visits or range(fitted.typical_size))
    cell, visit = np.divmod(np.arange(len(table) * size), size)
    rows, counted = table.iloc[cell].reset_index(drop=True), np.ones((len(table), size), bool)
    changed = {"groups": "(group)" if roles.groups in rows else roles.groups}
    if roles.time and reference.visits:
        times = reference.column(roles.time, reference.visits).iloc[visit].reset_index(drop=True)
        if roles.time not in rows:
            rows[roles.time] = times
        elif grid.values[roles.time] != [reference.means.get(roles.time)]:
            same = (rows[roles.time] == times).to_numpy().reshape(counted.shape)
            named = same.sum(axis=1) > 0
            counted = same | ~named[:, None]
            rows[roles.time] = rows[roles.time].where(~named[cell], times)
        rows["(time)"], changed["time"] = times, "(time)"
    rows[changed["groups"]] = cell
    # A response's own distribution does not depend on which rows share a nested level with it.
    rows = rows.assign(**{name: 0 for name in source.nested_factors().values() if name not in rows})
    return fitted.read(rows, "covariates", **changed), counted / counted.sum(axis=1, keepdims=True)


def _expected(
    fitted: FittedModel, grid: Grid, table: pd.DataFrame
) -> Float[np.ndarray, "responses cells 1+errors"]:
    """E[Y] in each cell, with its slopes. It is NaN if the cell is not estimable."""
    if prediction.mean_needs_rows(fitted):
        (sample, shares), size = _in_reference_group(fitted, grid, table), None
    else:
        (sample, size), shares = _alone(fitted, table), np.ones((len(table), 1))
    fitted.warn_of_pole(sample)
    root = prediction.error_directions(fitted)
    found = fitted.for_averages().cells(_mean_with_slopes, sample, size, root, fold=False)
    found = found.reshape(-1, *sample.y.shape)
    for j, values in enumerate(found[0]):
        member = sample.member(fitted.model.family, j)
        lowest, highest = member.support_range()
        stray = ~((values >= lowest) & (values <= highest))
        if (stray if sample.estimable is None else stray & sample.estimable[j]).any():
            raise InputError(
                f"In some cell of the grid, the {member.link} link gives a mean outside the "
                "family's range. Choose values nearer the data with at=, or use scale='link'."
            )
    found = found if sample.estimable is None else np.where(sample.estimable, found, np.nan)
    found = found.reshape(*found.shape[:2], *shares.shape)
    return np.moveaxis(np.sum(np.where(shares > 0, found, 0) * shares, axis=-1), 0, -1)


class Means(NamedTuple):
    """Some marginal means, or contrasts between them."""

    #: The rows of the design, averaged alike, and the names of its columns.
    design: Float[np.ndarray, "means columns"]
    columns: list[str]
    offset: Float[np.ndarray, "responses means"]
    #: On the scale of the response: E[Y] with its slopes, and the ends of its range.
    expected: Float[np.ndarray, "responses means 1+errors"] | None
    ends: Float[np.ndarray, "2 responses means"] | None
    notes: list[str]

    def differences(self, later: Int[np.ndarray, " pairs"], earlier: Any) -> "Means":
        pairs = np.stack([self.design[later], self.design[earlier]], axis=1)
        expected = self.expected
        return self._replace(
            design=linear_functions.combine(np.array([[1.0, -1.0]]), pairs)[:, 0],
            offset=self.offset[:, later] - self.offset[:, earlier],
            expected=None if expected is None else expected[:, later] - expected[:, earlier],
            ends=None,
        )


def _scale_notes(fitted: FittedModel, grid: Grid, scale: str) -> list[str]:
    """What the estimates are, in words."""
    recipe, members = fitted.recipe, fitted.model.family.per_response()
    if scale == "link":
        links = dict.fromkeys(str(member.link) for member in members)
        note = f"On the scale of the linear predictor ({', '.join(links)} link)"
        if any(member.has_excess_zeros for member in members):
            note += ", apart from the excess zeros"
        return [f"{note}."]
    notes = ["On the scale of the response: E[Y] is taken in each cell, and then averaged."]
    if prediction.mean_needs_rows(fitted) and (visits := grid.reference.visits):
        times = ", ".join(map(value_text, visits[:12])) + ", ..." * (len(visits) > 12)
        notes.append(f"E[Y] is that in a group seen at {recipe.roles.time} = {times}.")
    elif recipe.roles.groups and not (
        fitted.source.is_independent or fitted.source.has_exact_margins
    ):
        notes.append(f"E[Y] is that in a group of {fitted.typical_size} rows, the commonest size.")
    for name, member in zip(recipe.responses, members, strict=True):
        if name in recipe.categories:
            notes.append(f"For {name}, it is the mean score of the categories.")
        elif member.default_trials() is not None:
            notes.append(f"For {name}, it is the number of successes, and not their share.")
        elif not member.discrete and re.match(r"[\w.]+\(", name):
            notes.append(f"Y is {name}: unlike in emmeans, its means are not transformed back.")
    return notes


def grid_means(fitted: FittedModel, grid: Grid, scale: str) -> Means:
    """The mean for each combination of the grid's shown variables."""
    recipe, context, names = fitted.recipe, fitted.recipe.roles.context, list(grid.values)
    columns = [*names, recipe.roles.groups]
    in_terms = [formulas.needed_columns([term], columns, context) for term in terms_of(recipe.spec)]
    additive = [*in_terms, offset_columns(recipe, names)]
    cells, weights = grid.average(additive if scale == "link" else None)
    shown, read = grid.cells(grid.shown), list(dict.fromkeys(itertools.chain(*in_terms)))
    plain = dataclasses.replace(fitted, source=Independent())
    design, offset, expected, ends = [], [], [], []
    step = max(GRID_ROWS // len(cells), 1)
    for some in np.split(shown, range(step, len(shown), step)):
        table, shape = grid.table(np.concatenate(some[:, None] + cells)), (len(some), len(cells))
        try:
            sample, _ = _alone(plain, table)
        except InputError as error:
            raise InputError(
                f"The formula fails on the grid, whose values at= sets. {error}"
            ) from None
        # The sample's own design has lost its aliased columns, which decide what is estimable.
        state = getattr(recipe.spec, "transform_state", {})
        learner = Learner(context, state, False, recipe.roles.groups)
        matrix = materialize(recipe.spec, typed_columns(sample.table, read), read, learner)
        design.append(
            linear_functions.combine(weights[None], matrix.values.T.reshape(*shape, -1))[:, 0]
        )
        offsets = np.zeros(sample.y.shape) if sample.offset is None else sample.offset
        offset.append(offsets.reshape(-1, *shape) @ weights)
        if scale == "response":
            each = _expected(fitted, grid, table)
            expected.append(weights @ each.reshape(len(each), *shape, -1))
            members = (sample.member(fitted.model.family, j) for j in range(len(each)))
            limits = [np.broadcast_arrays(*own.support_range(), offsets[0])[:2] for own in members]
            ends.append(np.swapaxes(limits, 0, 1).reshape(2, -1, *shape) @ weights)
    notes = _scale_notes(fitted, grid, scale)
    used = names if expected else list(itertools.chain(*additive))
    if idle := [name for name in grid.shown if name not in used]:
        notes.append(f"The linear predictor does not read {listing(idle)}. Try scale='response'.")
    return Means(
        np.concatenate(design),
        matrix.names,  # pyright: ignore
        np.concatenate(offset, axis=1),
        np.concatenate(expected, axis=1) if expected else None,
        np.concatenate(ends, axis=2) if ends else None,
        notes + grid.notes(used),
    )


class _Estimates(NamedTuple):
    value: Float[np.ndarray, " means"]
    slopes: Float[np.ndarray, "means errors"]
    df: Float[np.ndarray, " means"]
    #: Why any of them is NaN.
    reasons: list[str]

    @property
    def error(self) -> Float[np.ndarray, " means"]:
        return np.linalg.norm(self.slopes, axis=1)

    def columns(self) -> dict[str, Float[np.ndarray, " means"]]:
        return {"estimate": self.value, "std_error": self.error, "df": self.df}


def _estimates(
    fitted: FittedModel, record: FitStatistics, means: Means, j: int, freedom: Freedom
) -> _Estimates:
    """The estimates for response `j`. Both scales take the link scale's degrees of freedom."""
    recipe, response = fitted.recipe, fitted.recipe.responses[j]
    rows = means.design, means.columns, recipe, response
    matrix = linear_functions.on_parameters(*rows, record.estimates.names)
    if means.expected is None:
        both = linear_functions.with_slopes(matrix, fitted)
        both[:, 0] += means.offset[j]
        both[linear_functions.violations(*rows).any(axis=1)] = np.nan
    else:
        both = means.expected[j].copy()
    reasons = []
    lost: Bool[np.ndarray, " means"] = np.isnan(both[:, 0])
    if lost.any():
        dropped = listing([*recipe.aliases, *recipe.trait_aliases.get(response, ())])
        reasons.append(
            f"{lost.sum()} of {lost.size} estimates for {response} are NaN: they need combinations "
            f"of values that the fit never saw, so that it dropped {dropped}. Choose other values "
            "with at=, or fit fewer terms."
        )
    if (blank := linear_functions.lacks_error(matrix, record) & ~lost).any():
        both[blank] = np.nan
        reasons.append(
            f"{blank.sum()} of {blank.size} estimates for {response} are NaN: they need a "
            "coefficient that the data do not determine. See the fit's warnings."
        )
    df = np.array([freedom(row[None]) for row in matrix])
    return _Estimates(both[:, 0], both[:, 1:], np.where(lost | blank, np.nan, df), reasons)


def _labels(grid: Grid, names: list[str]) -> pd.DataFrame:
    """A column for each of these variables. A name that the results also use gets an underscore."""
    table = grid.table(grid.cells(names))[names]
    return table.rename(columns={name: f"{name}_" for name in _OWN_COLUMNS})


def _finished(parts: dict[str, pd.DataFrame], notes: list[str], reasons: list[str]) -> pd.DataFrame:
    """Stack the responses' tables, and warn of what is NaN."""
    for reason in reasons:
        warnings.warn(reason, InputWarning, stacklevel=4)
    table = pd.concat(parts, names=["response", None]).reset_index(0, drop=len(parts) == 1)
    return annotated(table.reset_index(drop=True), [*notes, *reasons])


def means_table(
    fitted: FittedModel,
    record: FitStatistics,
    grid: Grid,
    scale: str,
    alpha: float,
    freedom: Freedom,
) -> pd.DataFrame:
    """The result of `fit.marginal_means`."""
    means, labels = grid_means(fitted, grid, scale), _labels(grid, grid.shown)
    parts, reasons = {}, []
    for j, response in enumerate(fitted.recipe.responses):
        found = _estimates(fitted, record, means, j, freedom)
        margin = special.stdtrit(found.df, 1 - alpha / 2) * found.error
        ends = (-np.inf, np.inf) if means.ends is None else means.ends[:, j]
        lower, upper = prediction.bounded_interval(found.value, margin, *ends)
        parts[response] = labels.assign(**found.columns(), lower=lower, upper=upper)
        reasons += found.reasons
    notes = list(means.notes)
    if scale == "link" and fitted.recipe.categories:
        notes.append("An ordinal response's predictor is measured from the mean of its cuts.")
    return _finished(parts, [*notes, f"Intervals are at {100 * (1 - alpha):g}%."], reasons)


def _pairs(grid: Grid, compared: list[str], reference: Any) -> tuple[list[str], np.ndarray]:
    """The name of each combination of the variables compared, and the pairs to subtract."""
    cells = list(itertools.product(*(grid.values[name] for name in compared)))
    if len(cells) < 2:
        raise InputError("A contrast needs two or more values. Name a factor, or give more in at=.")
    if reference is None:
        pairs = [(b, a) for a, b in itertools.combinations(range(len(cells)), 2)]
    else:
        given = list(reference) if isinstance(reference, list | tuple) else [reference]
        if len(given) != len(compared):
            raise InputError(
                f"reference is {reference!r}. Give one level of each of {listing(compared)}."
            )
        levels = map(level_among, compared, given, map(grid.values.__getitem__, compared))
        base = cells.index(tuple(levels))
        pairs = [(k, base) for k in range(len(cells)) if k != base]
    names = [" ".join(map(value_text, cell)) for cell in cells]
    return [f"({name})" if set(name) & set("-/") else name for name in names], np.array(pairs)


def contrasts_table(
    fitted: FittedModel,
    record: FitStatistics,
    grid: Grid,
    scale: str,
    alpha: float,
    freedom: Freedom,
    by: list[str],
    reference: Any,
    adjust: str,
    ratios: dict[str, bool],
) -> pd.DataFrame:
    """The result of `fit.contrasts`. `ratios` marks the responses to exponentiate."""
    names, pairs = _pairs(grid, grid.shown[len(by) :], reference)
    labels = _labels(grid, by)
    later, earlier = np.concatenate(len(names) * np.arange(len(labels))[:, None, None] + pairs).T
    labels = labels.loc[labels.index.repeat(len(pairs))]
    means = grid_means(fitted, grid, scale).differences(later, earlier)
    parts, reasons, notes = {}, [], list(means.notes)
    for j, response in enumerate(fitted.recipe.responses):
        found = _estimates(fitted, record, means, j, freedom)
        # A contrast that the model fixes, as between two offsets, has no test.
        statistic = found.value / np.where(found.error > 0, found.error, np.nan)
        p, level = 2 * special.stdtr(found.df, -np.abs(statistic)), np.full(later.size, alpha)
        for family in np.arange(later.size).reshape(-1, len(pairs)):
            own = family[~np.isnan(p[family])]
            p[own], level[own] = adjust_family(
                adjust, p[own], found.slopes[own], found.df[own], alpha
            )
        margin = special.stdtrit(found.df, 1 - level / 2) * found.error
        sign = "/" if ratios.get(response) else "-"
        table = labels.assign(
            contrast=[f"{names[b]} {sign} {names[a]}" for b, a in pairs]
            * (later.size // len(pairs)),
            **found.columns(),
            statistic=statistic,
            p_value=p,
            lower=found.value - margin,
            upper=found.value + margin,
        )
        parts[response] = linear_functions.exponentiated(table, sign == "/")
        reasons += found.reasons
    if any(ratios.values()):
        notes[0] += " A ratio is exp() of a difference on that scale."
    notes.append(f"Intervals are at {100 * (1 - alpha):g}%.")
    if len(pairs) > 1:
        scope = by + ["response"] * (len(parts) > 1)
        family = f"{len(pairs)} contrasts" + f" within each {' and '.join(scope)}" * bool(scope)
        notes[-1] += {
            "simultaneous": f" They and the p-values are simultaneous over the {family}.",
            "holm": f" They are Bonferroni's, and the p-values Holm's, over the {family}.",
            "none": f" Nothing is adjusted for the {family}.",
        }[adjust]
    return _finished(parts, notes, reasons)
