"""Average marginal effects on the mean of the response."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qcjax.covariance.markov import Markov
from qcjax.design.reading import UnlearnedWarning
from qcjax.design.sample import Sample
from qcjax.design.terms import formulas
from qcjax.design.weights import read_weights
from qcjax.errors import InputError, InputWarning, listing, unknown
from qcjax.estimation.fitted_model import Fitted
from qcjax.inference.prediction import error_directions, with_slopes
from qcjax.likelihood.model import Chunk, Model
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric

_MOST_STEPS = 12


def _sums(model: Model, x: Array, chunk: Chunk, _: Array, root: Array) -> Array:
    both = with_slopes(model, x, chunk, "mean", None, root)
    # Here the responses are the cells' weights in the average.
    return jnp.sum(jnp.where(chunk.observed[None], both * chunk.y[None], 0), axis=-1)


def _contrasts(
    column: pd.Series, factor: bool, share: float
) -> Iterator[tuple[str, Any, Any, float]]:
    """A label, the column after and before, and the size of the change."""
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if column.dtype.kind in "Mm" and not factor:
        day = min(pd.Timedelta(days=1), levels[-1] - levels[0])
        before = column.clip(upper=levels[-1] - day)
        yield "slope per day", before + day, before, day / pd.Timedelta(days=1)
    elif factor or not is_numeric(column) or set(levels) <= {0, 1}:
        for level in levels[1:]:
            after, before = (pd.Series(v, column.index, column.dtype) for v in (level, levels[0]))
            yield f"{level} vs {levels[0]}", after, before, 1.0
    else:
        # Steps stay within the data, beyond which a spline or a log may be undefined.
        values, step = column.astype(float), share * float(levels[-1] - levels[0])
        before = (values - step).clip(levels[0], levels[-1] - 2 * step)
        yield "slope", (before + 2 * step).clip(upper=levels[-1]), before, 2 * step


def _jumps(design: Callable[[np.ndarray], np.ndarray], values: pd.Series) -> bool:
    """Whether the terms jump somewhere in the values' range.

    Each row takes a stretch of the range and halves it, keeping the half that changes more.
    """
    edges = np.linspace(values.min(), values.max(), len(values) + 1)
    low, high = edges[:-1], edges[1:]
    at_low, at_high = design(low), design(high)
    least = 0.3 * np.abs(at_high - at_low).max()
    for _ in range(12):
        at_middle = design(middle := (low + high) / 2)
        left = np.abs(at_middle - at_low).max(axis=0) > np.abs(at_high - at_middle).max(axis=0)
        low, at_low = np.where(left, low, middle), np.where(left, at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left, at_middle, at_high)
        if np.abs(at_high - at_low).max() <= least:
            return False
    return True


def _weights(sample: Sample) -> Any:
    """The fit's sampling weights, if these rows have the column."""
    if sample.weights is not None:
        return sample.weights
    if (name := sample.recipe.roles.weights) is None or name not in sample.table.columns:
        return 1.0
    return read_weights(typed_columns(sample.table, [name])[name].iloc[sample.rows], None)


def marginal_effects(
    fitted: Fitted, sample: Sample, variables: Sequence[str] | None
) -> pd.DataFrame:
    """Columns response, variable, contrast, estimate and std_error."""
    fitted.warn_of_pole(sample)
    fitted = fitted.for_averages()
    # The grids of the Markov form's moments move in jumps, which a longer step averages out.
    share = 1e-5 if isinstance(fitted.source, Markov) else 1e-7
    recipe, root = fitted.recipe, error_directions(fitted)
    specs = [recipe.spec, *(second.spec for second in recipe.seconds.values())]
    terms = [term for spec in specs for term in getattr(spec, "formula", spec)]
    known = formulas.needed_columns(terms, sample.table.columns, recipe.roles.context)
    computed = [f for term in terms for f in term.factors if not formulas.is_lookup(f)]
    factors, inside, pooled = set(map(formulas.factor_column, computed)), set(), set()
    for factor in computed:
        names = formulas.factor_columns(factor, sample.table.columns, recipe.roles.context)
        inside.update(names)
        pooled.update(names if recipe.roles.groups in names and "groupby" in factor.expr else ())
    known = [name for name in known if name not in pooled & {recipe.roles.groups}]
    table, typed = sample.table.reset_index(drop=True), typed_columns(sample.table, known)
    # A change in the time as a covariate leaves the visits' order and gaps as they are.
    roles = {"time": "(time)"} if recipe.roles.time in known else {}
    table = table.assign(**{"(time)": table[recipe.roles.time]}) if roles else table
    counted = np.ones(sample.y.shape, bool) if sample.estimable is None else sample.estimable
    used, weights = table.index.isin(sample.rows), counted * _weights(sample)

    def read(name: str, values: pd.Series) -> Sample:
        # The rows that were left out stay out, but keep their place in users' matrices.
        with warnings.catch_warnings(action="error", category=UnlearnedWarning):
            try:
                changed = table.assign(**{name: values.reindex(table.index)})
                return fitted.read(changed, "covariates", **roles)
            except UnlearnedWarning as warning:
                raise InputError(str(warning)) from None

    def stepped(name: str, column: pd.Series) -> bool:
        if name not in inside - factors or not is_numeric(column) or column.isin([0, 1]).all():
            return False
        return _jumps(lambda values: read(name, pd.Series(values, column.index)).terms(), column)

    def average(name: str, values: pd.Series) -> np.ndarray:
        rows = read(name, values)
        # A cell counts as observed if it enters the average.
        rows = dataclasses.replace(rows, y=np.where(counted, weights, np.nan))
        sums = [part for _, part in fitted.each_chunk(_sums, rows, root)]
        if recipe.roles.groups is not None:
            sums = [part.sum(axis=1, keepdims=True) for part in sums]
        lost = False if rows.estimable is None else np.any(counted & ~rows.estimable, axis=1)
        return np.where(lost, np.nan, np.sum(sums, axis=0) / weights.sum(axis=1))

    found = []
    for name in [variables] if isinstance(variables, str) else variables or known:
        if name not in known:
            raise unknown("variable of the formula", name, known)
        column = typed.loc[used, name]
        steps = name not in pooled and stepped(name, column)
        if name in pooled or (steps and column.nunique() > _MOST_STEPS):
            how = "jump" if steps else "use the other rows of its group"
            message = (
                f"{name!r} has no marginal effect, since its terms {how}. Make each such term a "
                "column, and fit again."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
            found += [(response, name, "none", np.nan, np.nan) for response in recipe.responses]
            continue
        for label, after, before, size in _contrasts(column, steps or name in factors, share):
            change = (average(name, after) - average(name, before)) / (size or np.nan)
            if label == "slope" and (recipe.aliases or recipe.trait_aliases):
                # A small step can hide within rounding that it leaves what the fit determines.
                change += 0 * average(name, column.min() + (column.max() - column))
            found += [
                (response, name, label, effect[0], np.linalg.norm(effect[1:]))
                for response, effect in zip(recipe.responses, change.T, strict=True)
            ]
    if not found:
        raise InputError("The formula has no variable, so there is no effect to compute.")
    if lost := dict.fromkeys(row[1] for row in found if np.isnan(row[3]) and row[2] != "none"):
        message = (
            f"Some effects of {listing(lost)} are NaN: they average over combinations of values "
            "that the fit never saw. Give data= with the rows for which all of them exist."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return pd.DataFrame(
        found, columns=["response", "variable", "contrast", "estimate", "std_error"]
    )
