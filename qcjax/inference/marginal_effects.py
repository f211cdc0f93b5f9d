"""Average marginal effects on the mean of the response, with errors by the delta method.

A factor gets the mean difference between each level and its reference, and a number gets the mean
slope. The fit decides what is compared: the levels, the reference and the size of a step. The rows
only say what to average over.
"""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from qcjax.design.reading import UnlearnedWarning
from qcjax.design.sample import Sample
from qcjax.design.weights import read_weights
from qcjax.errors import InputError, InputWarning, counted, listing, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.prediction import error_directions, has_groups, with_error_slopes
from qcjax.inference.satterthwaite import effect_freedom, has_satterthwaite
from qcjax.inference.variables import Variable, jumps, pooled_names, recovered, variable_names
from qcjax.likelihood.model import Chunk, Model
from qcjax.tables.column_types import typed_columns

#: A label, the column after and before, and the size of the change.
Contrast = tuple[str, pd.Series, pd.Series, float]
# The half-width of the central difference of the formula's columns, as a share of a variable's
# range.
_STEP_SHARE = 1e-7
# Each subgroup takes a pass over all the rows.
_MOST_SUBGROUPS = 100
_OWN_COLUMNS = [
    "response",
    "variable",
    "contrast",
    "estimate",
    "std_error",
    "p_value",
    "lower",
    "upper",
]


def _sums(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Any,
    root: Float[Array, "errors coordinates"],
    size: Any,
) -> Float[Array, "1+errors slots"]:
    """The weighted sum of E[Y] over a chunk's groups, then its slope along each error.

    The chunk's responses hold the cells' weights.
    """
    both = with_error_slopes(model, x, chunk, "mean", size, root)
    return jnp.sum(jnp.where(chunk.observed[None], both * chunk.y[None], 0), axis=-1)


def _columns_of(chunk: Chunk) -> dict[str, Any]:
    """The parts of a chunk that a numeric variable can move."""
    return {
        "design": chunk.design,
        "offset": chunk.offset,
        "effects": chunk.effects,
        "seconds": chunk.seconds,
        "trials": chunk.trials,
        "columns": {
            name: column
            for name, column in chunk.slots.columns.items()
            if jnp.issubdtype(column.dtype, jnp.floating)
        },
    }


def _change_of_sums(
    model: Model,
    x: Float[Array, "coordinates"],
    before: Chunk,
    after: Chunk,
    root: Float[Array, "errors coordinates"],
    size: Any,
) -> Float[Array, "1+errors slots"]:
    """The first-order change in `_sums` over a small step in a variable, by the chain rule.

    The formula's columns are computed on the host by formulaic, which may run any Python, so
    autodiff cannot see how they depend on the variable. Their central difference is the only
    finite difference here. Autodiff carries it through the model.
    """

    def sums(parts: dict[str, Any]) -> Array:
        parts = dict(parts)
        slots = dataclasses.replace(
            before.slots, columns={**before.slots.columns, **parts.pop("columns")}
        )
        return _sums(model, x, before._replace(slots=slots, **parts), None, root, size)

    ends = _columns_of(before), _columns_of(after)
    middle = jax.tree.map(lambda start, end: (start + end) / 2, *ends)
    step = jax.tree.map(lambda start, end: end - start, *ends)
    return jax.jvp(sums, (middle,), (step,))[1]


def _weights(sample: Sample) -> Any:
    """The fit's sampling weights, if these rows have the column."""
    if sample.weights is not None:
        return sample.weights
    if (name := sample.recipe.roles.weights) is None or name not in sample.table.columns:
        return 1.0
    return read_weights(typed_columns(sample.table, [name])[name].iloc[sample.rows], None)


class _Rows:
    """The rows to average over, in which one column at a time can be changed."""

    def __init__(
        self, fitted: FittedModel, sample: Sample, size: Any, names: list[str], subgroups: Any
    ) -> None:
        self.fitted = fitted
        self.size = size
        self.root = error_directions(fitted)
        self.table = sample.table.reset_index(drop=True)
        roles = fitted.recipe.roles
        self.roles: dict[str, Any] = {}
        if roles.id_columns() and not has_groups(fitted, self.table):
            self.roles = {"groups": None, "time": None}
        elif roles.time in names:
            # A change in the time as a covariate leaves the visits' order and gaps as they are.
            self.roles = {"time": "(time)"}
            self.table = self.table.assign(**{"(time)": self.table[roles.time]})
        estimable = sample.estimable
        self.counted = np.ones(sample.y.shape, bool) if estimable is None else estimable
        self.weights = self.counted * _weights(sample)
        #: The number of each row's subgroup, or -1 if it has none.
        self.subgroups = subgroups

    def read(self, name: str, values: pd.Series) -> Sample:
        """The rows with one column set to these values."""
        # Rows that were left out get NaN, and so stay out. They are not removed, since a user's
        # matrices count on their places.
        with warnings.catch_warnings(action="error", category=UnlearnedWarning):
            try:
                changed = self.table.assign(**{name: values.reindex(self.table.index)})
                return self.fitted.read(changed, "covariates", **self.roles)
            except UnlearnedWarning as warning:
                raise InputError(str(warning)) from None

    def can_read(self, name: str, values: pd.Series) -> bool:
        """Whether the formula is defined at these values."""
        try:
            self.read(name, values)
        except InputError:
            return False
        return True

    def _means(
        self, kernel: Any, start: Sample, end: Sample | None = None
    ) -> Float[np.ndarray, "1+errors responses subgroups"]:
        """Each subgroup's mean of a kernel's sums; NaN if a counted cell is no longer estimable.

        The other subgroups' rows stay in, since E[Y] may depend on all the rows of a group.
        """
        how: dict[str, Any] = {}
        found = []
        if end is not None:
            how = {"own": lambda _, block: end.chunk(block, self.fitted.model.family)}
        for number in range(self.subgroups.max() + 1):
            counted = self.counted & (self.subgroups == number)
            # The weights take the responses' place, and cells that do not count are missing.
            weights = np.where(counted, self.weights, np.nan)
            rows = dataclasses.replace(start, y=weights, complete=False)
            results = self.fitted.each_chunk(kernel, rows, self.root, self.size, **how)
            sums = [part for _, part in results]
            if self.fitted.recipe.roles.groups is not None:
                sums = [part.sum(axis=1, keepdims=True) for part in sums]
            lost = np.zeros(len(counted), bool)
            for own in (start, end or start):
                if own.estimable is not None:
                    lost |= np.any(counted & ~own.estimable, axis=1)
            with np.errstate(invalid="ignore"):
                found.append(np.where(lost, np.nan, np.sum(sums, axis=0) / np.nansum(weights, 1)))
        return np.stack(found, axis=-1)

    def average(
        self, name: str, values: pd.Series
    ) -> Float[np.ndarray, "1+errors responses subgroups"]:
        """The mean of E[Y] with a column set to these values, then its slope along each error."""
        return self._means(_sums, self.read(name, values))

    def small_change(
        self, name: str, after: pd.Series, before: pd.Series
    ) -> Float[np.ndarray, "1+errors responses subgroups"]:
        """The change in `average` over a small step in a column."""
        end = self.read(name, after)
        return self._means(_change_of_sums, self.read(name, before), end)


def _subgroups(sample: Sample, by: Any) -> tuple[Int[np.ndarray, " rows"], pd.DataFrame]:
    """Each row's subgroup, or -1 if it lacks a value of `by`; and the values of each subgroup."""
    names = list(dict.fromkeys([by] if isinstance(by, str) else by or ()))
    if not names:
        return np.zeros(len(sample.rows), int), pd.DataFrame(index=[0])
    frame = typed_columns(sample.table, names).iloc[sample.rows]
    grouped = frame.groupby(names, observed=True)
    if not 0 < grouped.ngroups <= _MOST_SUBGROUPS:
        raise InputError(
            f"by={by!r} gives {grouped.ngroups} subgroups, and the limit is {_MOST_SUBGROUPS}. "
            "Give a column with a few values, such as one made by pandas.cut."
        )
    numbers = grouped.ngroup().fillna(-1).to_numpy(int)
    if lacking := int(np.sum(numbers < 0)):
        message = f"{counted(lacking, 'row')} with no value of {listing(names)} are in no subgroup."
        warnings.warn(message, InputWarning, stacklevel=4)
    labels = grouped.size().index.to_frame(index=False)
    return numbers, labels.rename(columns={name: f"{name}_" for name in _OWN_COLUMNS})


def _between_levels(column: pd.Series, levels: list[Any]) -> Iterator[Contrast]:
    """Each level against the first, with every row set to the one and then to the other."""
    dtype = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
    if dtype is not None and not set(levels) <= set(dtype.categories):
        dtype = pd.CategoricalDtype(levels, dtype.ordered)
    for level in levels[1:]:
        after, before = (pd.Series(value, column.index, dtype) for value in (level, levels[0]))
        yield f"{level} vs {levels[0]}", after, before, 1.0


def _per_day(column: pd.Series, variable: Variable) -> Contrast:
    """For a date or a duration, a step of one day, moved back where it would leave the range."""
    day, extent = pd.Timedelta(days=1), variable.highest - variable.lowest
    step = day if variable.guessed and not extent else min(day, extent)
    before = column - (column + step - variable.highest).clip(pd.Timedelta(0), step)
    return "slope per day", before + step, before, step / day


def _slope(rows: _Rows, name: str, column: pd.Series, variable: Variable) -> Contrast:
    """For a number, a small step to either side, shifted where it would leave the range."""
    values = column.astype(float)
    lowest, highest = variable.lowest, variable.highest
    step = _STEP_SHARE * (highest - lowest)
    if variable.guessed:
        # A range that was guessed from a few rows may be a single point, and must then be widened.
        step = max(step, _STEP_SHARE * abs(highest) / 10) or _STEP_SHARE
        if highest - lowest < 2 * step:
            if rows.can_read(name, values + 2 * step):
                highest = highest + 2 * step
            else:
                lowest = lowest - 2 * step
    # No step leads further out of the fitted range, where a spline or a log may be undefined.
    lowest, highest = values.clip(upper=lowest), values.clip(lower=highest)
    before = (values - step).clip(upper=highest - 2 * step).clip(lower=lowest)
    return "slope", (before + 2 * step).clip(upper=highest), before, 2 * step


def _changes(
    rows: _Rows, name: str, column: pd.Series, variable: Variable, by_levels: bool
) -> Iterator[tuple[str, Float[np.ndarray, "1+errors responses subgroups"]]]:
    """Each contrast's label, with its effect and that effect's slope along each error."""
    if by_levels:
        contrasts = _between_levels(column, variable.levels or [])
    elif column.dtype.kind in "Mm":
        contrasts = [_per_day(column, variable)]
    else:
        contrasts = [_slope(rows, name, column, variable)]
    recipe = rows.fitted.recipe
    for label, after, before, size in contrasts:
        if label == "slope":
            change = rows.small_change(name, after, before)
        else:
            change = rows.average(name, after) - rows.average(name, before)
        change = change / (size or np.nan)
        if label == "slope" and (recipe.aliases or recipe.trait_aliases):
            # With aliased terms, the effect may not be estimable, and a small step can hide that
            # within rounding. A step to the far end of the range shows it, as a NaN.
            ends = variable.lowest, variable.highest
            far = np.where(column > sum(ends) / 2, *ends)
            change += 0 * rows.average(name, pd.Series(far, column.index))
        yield label, change


def marginal_effects(
    fitted: FittedModel,
    sample: Sample,
    size: Any,
    chosen: Sequence[str] | None,
    variables: Mapping[str, Variable],
    by: Any = None,
) -> tuple[pd.DataFrame, Float[np.ndarray, " effects"] | None]:
    """A table of the response, variable, contrast, each of `by`, estimate and std_error.

    `chosen` names the variables wanted, and `variables` is what the fit saw of them. `size` is the
    group size to assume, or None for the rows' own. With the table come the effects' own degrees of
    freedom, if the fit has those.
    """
    fitted.warn_of_pole(sample)
    recipe = fitted.recipe
    pooled = pooled_names(recipe, sample.table.columns)
    known = variable_names(recipe, sample.table.columns)
    if not set(known) <= set(variables):
        variables = recovered(sample) | dict(variables)
    known = [name for name in known if name not in pooled & {*recipe.roles.id_columns()}]
    subgroups, labels = _subgroups(sample, by)
    rows = _Rows(fitted.for_averages().for_margins(), sample, size, known, subgroups)
    typed = typed_columns(sample.table, known)
    found, doubtful = [], []
    for name in [chosen] if isinstance(chosen, str) else chosen or known:
        if name not in known:
            raise unknown("variable of the formula", name, known)
        variable = variables[name]
        steps = name not in pooled and jumps(name, variables, recipe)
        if name in pooled or (steps and variable.levels is None):
            how = "jump" if steps else "use the other rows of its group"
            message = (
                f"{name!r} has no marginal effect, since its terms {how}. Make each such term a "
                "column, and fit again."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
            found += [
                (response, name, "none", np.nan, np.nan, np.nan * rows.root[:, 0])
                for response in recipe.responses
                for _ in range(len(labels))
            ]
            continue
        by_levels = steps or variable.categorical
        column = typed[name].iloc[sample.rows]
        changes = list(_changes(rows, name, column, variable, by_levels))
        # A slope holds whatever the fitted range was, unless the terms are flat between jumps.
        if variable.guessed and (by_levels or not changes[0][1].any()):
            doubtful.append(name)
        found += [
            (response, name, label, effect[0], np.linalg.norm(effect[1:]), effect[1:])
            for label, change in changes
            for response, own in zip(recipe.responses, np.moveaxis(change, 0, -1), strict=True)
            for effect in own
        ]
    if doubtful:
        message = (
            f"This saved fit does not hold the values that {listing(doubtful)} took, so the "
            "contrasts come from the rows given. Give rows with all of its values, or fit and "
            "save it again."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if not found:
        raise InputError("The formula has no variable, so there is no effect to compute.")
    if lost := dict.fromkeys(row[1] for row in found if np.isnan(row[3]) and row[2] != "none"):
        message = (
            f"Some effects of {listing(lost)} are NaN: they average over combinations of values "
            "that the fit never saw. Give data= with the rows for which all of them exist."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    table = pd.DataFrame([row[:5] for row in found], columns=_OWN_COLUMNS[:5])
    slopes = np.array([row[5] for row in found])
    freedom = effect_freedom(fitted, rows.root, slopes) if has_satterthwaite(fitted) else None
    labels = labels.iloc[table.index % len(labels)].reset_index(drop=True)
    return pd.concat([table.iloc[:, :3], labels, table.iloc[:, 3:]], axis=1), freedom
