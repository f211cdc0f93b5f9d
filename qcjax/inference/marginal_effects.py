"""Average marginal effects on the mean of the response."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qcjax.covariance.markov import Markov
from qcjax.design import formulas
from qcjax.design.reading import UnlearnedWarning
from qcjax.design.sample import Sample
from qcjax.errors import InputError, InputWarning, listing, unknown
from qcjax.estimation.fitted_model import Fitted
from qcjax.inference.prediction import error_directions, with_slopes
from qcjax.likelihood.model import Chunk, Model
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric


def _sums(model: Model, x: Array, chunk: Chunk, _: Array, root: Array) -> Array:
    both = with_slopes(model, x, chunk, "mean", None, root)
    return jnp.sum(jnp.where(chunk.observed[None], both, 0), axis=-1)


def _contrasts(
    column: pd.Series, factor: bool, share: float
) -> Iterator[tuple[str, Any, Any, float]]:
    """A label, the column after and before, and the size of the change."""
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if factor or not is_numeric(column) or set(levels) <= {0, 1}:
        for level in levels[1:]:
            after, before = (pd.Series(v, column.index, column.dtype) for v in (level, levels[0]))
            yield f"{level} vs {levels[0]}", after, before, 1.0
        return
    # Steps stay within the data, beyond which a spline or a log may be undefined.
    values, step = column.astype(float), share * float(levels[-1] - levels[0])
    before = (values - step).clip(levels[0], levels[-1] - 2 * step)
    yield "slope", (before + 2 * step).clip(upper=levels[-1]), before, 2 * step


def marginal_effects(
    fitted: Fitted, sample: Sample, variables: Sequence[str] | None
) -> pd.DataFrame:
    """Columns response, variable, contrast, estimate and std_error."""
    fitted = fitted.for_averages()
    # The grids of the Markov form's moments move in jumps, which a longer step averages out.
    share = 1e-5 if isinstance(fitted.source, Markov) else 1e-7
    recipe, root = fitted.recipe, error_directions(fitted)
    terms = getattr(recipe.spec, "formula", recipe.spec)
    known = formulas.needed_columns(terms, sample.table.columns, recipe.roles.context)
    factors = {
        formulas.factor_column(factor)
        for term in terms
        for factor in term.factors
        if not formulas.is_lookup(factor)
    }
    table, typed = sample.table.reset_index(drop=True), typed_columns(sample.table, known)
    # A change in the time as a covariate leaves the visits' order and gaps as they are.
    roles = {"time": "(time)"} if recipe.roles.time in known else {}
    table = table.assign(**{"(time)": table[recipe.roles.time]}) if roles else table
    counted = np.ones(sample.y.shape, bool) if sample.estimable is None else sample.estimable
    used = table.index.isin(sample.rows)

    def average(name: str, values: pd.Series) -> np.ndarray:
        # The rows that were left out stay out, but keep their place in users' matrices.
        with warnings.catch_warnings(action="error", category=UnlearnedWarning):
            try:
                changed = table.assign(**{name: values.reindex(table.index)})
                rows = fitted.read(changed, "covariates", **roles)
            except UnlearnedWarning as warning:
                raise InputError(str(warning)) from None
        # A cell counts as observed if it enters the average.
        rows = dataclasses.replace(rows, y=np.where(counted, 1.0, np.nan))
        sums = [part for _, part in fitted.each_chunk(_sums, rows, root)]
        if recipe.roles.groups is not None:
            sums = [part.sum(axis=1, keepdims=True) for part in sums]
        lost = False if rows.estimable is None else np.any(counted & ~rows.estimable, axis=1)
        return np.where(lost, np.nan, np.sum(sums, axis=0) / counted.sum(axis=1))

    found = []
    for name in [variables] if isinstance(variables, str) else variables or known:
        if name not in known:
            raise unknown("variable of the formula", name, known)
        column = typed.loc[used, name]
        for label, after, before, size in _contrasts(column, name in factors, share):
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
    if lost := dict.fromkeys(row[1] for row in found if np.isnan(row[3])):
        message = (
            f"Some effects of {listing(lost)} are NaN: they average over combinations of values "
            "that the fit never saw. Give data= with the rows for which all of them exist."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return pd.DataFrame(
        found, columns=["response", "variable", "contrast", "estimate", "std_error"]
    )
