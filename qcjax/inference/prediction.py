"""Predictions and draws for the rows of a table.

A marginal prediction uses the covariates alone, and gets its standard error by the delta method. A
conditional one also uses the other responses of a row's group. Kernels work on padded chunks, and
`FittedModel.cells` gathers their results into a value for each cell: one response in one row.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from qcjax.design.sample import Sample
from qcjax.distribution.groups import Dependent
from qcjax.distribution.mixtures import mass_of, mean_of
from qcjax.distribution.predictive import predictive
from qcjax.distribution.tilted import Tilt
from qcjax.errors import InputError, InputWarning, listing, unknown
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.inference import shared_effects
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.options import seldom
from qcjax.runtime.random_keys import GroupKeys, Purpose
from qcjax.tables.frames import as_frame, row_name

KINDS = ("mean", "base_mean", "linear", "probabilities", "zero")


def _value(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    kind: str,
    size: Float[Array, ""] | None,
) -> Float[Array, "slots groups"]:
    """The prediction of this `kind` for each cell of a chunk."""
    mixture = mixture_of(model, x, chunk)
    family, eta = mixture.given.family, mixture.given.eta
    if kind == "zero":
        shares = [member.excess_probability() for member in family.per_response()]
        parts = jnp.split(jnp.zeros_like(eta), len(shares))
        return jnp.concatenate([a + b for a, b in zip(shares, parts, strict=True)])
    if kind != "mean":
        return family.mean(eta)
    return mixture.average(lambda groups: mean_of(groups, _tilt(groups, size)))


def _tilt(groups: Dependent, size: Array | None) -> Tilt:
    """How dependence reweights each response's base, in its own group or in one of this size."""
    return groups.marginal() if size is None else groups.marginal_at_size(size)


@seldom
def _masses(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Array,
    size: Any,
    values: Float[Array, "values responses"],
) -> Float[Array, "values slots groups"]:
    """The marginal probability of each of the `values`, for each cell of a chunk."""

    def masses(groups: Dependent) -> Array:
        tilt, zeros = _tilt(groups, size), jnp.zeros_like(groups.eta)
        return jax.vmap(lambda y: mass_of(groups, tilt, y[:, None] + zeros))(values)

    return mixture_of(model, x, chunk).average(masses)


def masses(
    fitted: FittedModel, sample: Sample, size: Any, values: Float[np.ndarray, "values responses"]
) -> Float[np.ndarray, "values cells"]:
    """The marginal probability of each of the `values`, for each cell."""
    return fitted.for_averages().cells(_masses, sample, size, values)


@seldom
def _masses_with_errors(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array, root: Array, *how: Any
) -> Float[Array, "2 values slots groups"]:
    """`_masses`, and their standard errors."""
    both = _with_slopes(lambda x: _masses(model, x, chunk, _, *how), x, root)
    return jnp.stack([both[0], jnp.linalg.norm(both[1:], axis=0)])


def probabilities(
    fitted: FittedModel, sample: Sample, size: Any, every_row: bool, critical: float | None
) -> pd.DataFrame:
    """The probabilities of ordinal categories, in a column for each.

    With a `critical` value, each category has four columns, which include an interval. For traits,
    the columns lie under a first level with the traits' names.
    """
    known, names = fitted.recipe.categories, fitted.recipe.responses
    if not known:
        raise InputError("kind='probabilities' needs an ordinal response. Use kind='mean'.")
    values = np.full((max(map(len, known.values())), len(names)), np.nan)
    for name, own in known.items():
        values[: len(own), names.index(name)] = np.array([score for _, score in own], float)
    quantities = ["probability", "std_error", "lower", "upper"]
    if critical is None:
        found = masses(fitted, sample, size, values)
    else:
        how = error_directions(fitted), size, values
        both = fitted.for_averages().cells(_masses_with_errors, sample, *how, fold=False)
        each = zip(*both, strict=True)
        found = np.vstack([[p, se, *bounded_interval(p, critical * se, 0, 1)] for p, se in each])
    table = as_table(sample, dict(enumerate(found)), every_row)  # pyright: ignore
    parts = {}
    for name, own in known.items():
        part, labels = table if fitted.recipe.roles.groups else table[name], [k for k, _ in own]
        labels = labels if critical is None else pd.MultiIndex.from_product([labels, quantities])
        parts[name] = part.iloc[:, : len(labels)].set_axis(labels, axis=1)  # pyright: ignore
    return parts[names[0]] if fitted.recipe.roles.groups else pd.concat(parts, axis=1)


def _values(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array, kind: str, size: Any
) -> Float[Array, "slots groups"]:
    """`_value` with the arguments of a kernel."""
    return _value(model, x, chunk, kind, size)


def with_error_slopes(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    kind: str,
    size: Any,
    root: Float[Array, "errors coordinates"],
) -> Float[Array, "1+errors slots groups"]:
    """The prediction, then its derivative along each row of `root`, from `error_directions`.

    By the delta method, the norm of those derivatives is the prediction's standard error. The same
    holds for any sum or difference of predictions.
    """
    return _with_slopes(lambda x: _value(model, x, chunk, kind, size), x, root)


def _with_slopes(
    function: Callable[[Array], Array],
    x: Float[Array, "coordinates"],
    root: Float[Array, "errors coordinates"],
) -> Float[Array, "1+errors ..."]:
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (direction,))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(root)
    return jnp.concatenate([value[None], slopes])


def _with_errors(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, _: Array, *how: Any
) -> Float[Array, "2 slots groups"]:
    """The prediction and its standard error."""
    both = with_error_slopes(model, x, chunk, *how)
    return jnp.stack([both[0], jnp.linalg.norm(both[1:], axis=0)])


def error_directions(fitted: FittedModel) -> Float[np.ndarray, "errors coordinates"]:
    """A square root of the covariance of the solver's coordinates.

    The outer products of its rows add up to that covariance, so each row is one independent error
    of the estimates.
    """
    scale = np.sqrt(np.maximum(np.diag(fitted.uncertainty), 0))
    unit = np.where(scale > 0, scale, 1)
    # The correlation matrix is decomposed, so that small variances keep their accuracy.
    values, vectors = np.linalg.eigh(fitted.uncertainty / np.outer(unit, unit))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


def has_groups(fitted: FittedModel, table: pd.DataFrame) -> bool:
    """Whether the table has the fit's columns of groups, in any letter case.

    With many effects a row's margins depend on no other row, so its factors are never read.
    """
    wanted = {str(name).casefold() for name in fitted.recipe.roles.id_columns()}
    present = {str(name).casefold() for name in table.columns}
    return bool(wanted) and wanted <= present and not fitted.recipe.has_many_effects


def mean_needs_rows(fitted: FittedModel) -> bool:
    """Whether E[Y] depends on more of a row's group than its size: on its times or its columns."""
    roles, covariance = fitted.recipe.roles, fitted.for_margins().source
    by_rows = covariance.columns() or covariance.nested_factors() or covariance.known_matrices()
    by_times = covariance.has_row_per_time or (covariance.as_argument() is None and roles.time)
    return bool(roles.groups and (by_rows or by_times or covariance.is_sequential))


def marginal_rows(
    fitted: FittedModel, data: Any, group_size: int | None, unlabelled: bool = False
) -> tuple[Sample, Any]:
    """Read the rows to predict. Also give the group size to assume, or None for their own.

    E[Y] depends on Gamma's diagonal and trace. For most structures those follow from the size of
    the group alone, so the table needs no times, and may even lack the groups. With `unlabelled`,
    rows with no label of their group are kept where that is possible.
    """
    table, roles, fitted = as_frame(data), fitted.recipe.roles, fitted.for_margins()
    if group_size is not None and not (roles.groups and group_size >= 1):
        raise InputError(f"group_size is {group_size}. Give 1 or more, for a longitudinal fit.")
    covariance = fitted.source
    by_rows = covariance.columns() or covariance.nested_factors() or covariance.known_matrices()
    if not roles.groups:
        return fitted.read(table, "covariates", groups=None), None
    if by_rows or covariance.has_row_per_time:
        if group_size is not None:
            raise InputError("This covariance depends on a group's rows. Leave out group_size.")
        return fitted.read(table, "covariates"), None
    # Without Gamma a row's mean does not depend on its group, so the label may well be missing.
    is_alone = fitted.model.random is not None and covariance.is_independent and unlabelled
    grouped = has_groups(fitted, table) and group_size is None and not is_alone
    if covariance.is_sequential and group_size is not None:
        raise InputError("Under the Markov form, E[Y] needs the earlier rows, not group_size.")
    # The diagonal of a user's Gamma may depend on the times.
    timed = covariance.as_argument() is None and roles.time in table.columns
    if grouped and (timed or covariance.is_sequential):
        return fitted.read(table, "covariates"), None
    unread = {"time": None} if grouped else {"time": None, "groups": None}
    sample = fitted.read(table, "covariates", **unread)
    return sample, None if grouped else np.float64(group_size or fitted.typical_size)


def bounded_interval(
    value: Float[np.ndarray, "cells"], margin: Float[np.ndarray, "cells"], lowest: Any, highest: Any
) -> Float[np.ndarray, "2 cells"]:
    """A Wald interval with this `margin` of error, kept between `lowest` and `highest`.

    It is made on the logit scale of that range, which for an infinite `highest` is the log scale.
    """
    steps = np.outer([-1, 1], margin)
    if np.all(lowest == -np.inf):
        return value + steps
    with np.errstate(all="ignore"):
        share = (value - lowest) / (highest - lowest)
        odds = np.exp(steps / ((value - lowest) * (1 - share)))
        return np.where(margin > 0, lowest + (value - lowest) / (share + (1 - share) / odds), value)


def _linear(
    fitted: FittedModel, sample: Sample, critical: Any
) -> dict[str, Float[np.ndarray, "cells"]]:
    """x'beta plus the offset, for the coefficients as they are reported."""
    recipe, p = fitted.recipe, len(sample.basis)
    values, errors, transform = [], [], recipe.whole_transform()
    for j, name in enumerate(recipe.responses):
        own, design = slice(j * p, (j + 1) * p), sample.basis
        if name in recipe.categories:
            # The solver's intercept is minus the first cut, and so no part of the predictor.
            design = design - transform[own, own][recipe.terms.index("Intercept"), :, None]
        offset = 0 if sample.offset is None else sample.offset[j]
        values.append(fitted.parameters.beta[own] @ design + offset)
        if critical is not None:
            errors.append(np.linalg.norm(error_directions(fitted)[:, own] @ design, axis=0))
    value = np.concatenate(values)
    if critical is None:
        return {"linear": value}
    error = np.concatenate(errors)
    lower, upper = bounded_interval(value, critical * error, -np.inf, np.inf)
    return {"linear": value, "std_error": error, "lower": lower, "upper": upper}


def predict(
    fitted: FittedModel, sample: Sample, kind: str, size: Any, critical: Any
) -> dict[str, Float[np.ndarray, "cells"]]:
    """Columns with a value for each cell. With `critical` values, they include an interval.

    There may be one such value, or one for each cell.
    """
    if kind not in KINDS:
        raise unknown("kind of prediction", kind, KINDS)
    if kind == "zero" and not any(m.has_excess_zeros for m in fitted.model.family.per_response()):
        raise InputError("kind='zero' needs a fit with excess zeros. Fit it with zero='~ 1'.")
    if kind == "linear":
        return _linear(fitted, sample, critical)
    if kind == "mean":
        fitted.warn_of_pole(sample)
    fitted = fitted.for_averages()
    if critical is None:
        columns = {kind: fitted.cells(_values, sample, kind, size)}
    else:
        root = error_directions(fitted)
        value, error = fitted.cells(_with_errors, sample, kind, size, root, fold=False)
        columns = {kind: value, "std_error": error}
    values, ends = columns[kind].reshape(sample.y.shape), []
    for j in range(len(values)):
        member = sample.member(fitted.model.family, j)
        lowest, highest = (0, 1) if kind == "zero" else member.support_range()
        stray = ~((values[j] >= lowest) & (values[j] <= highest))
        if (stray := stray if sample.estimable is None else stray & sample.estimable[j]).any():
            raise InputError(
                f"In row {sample.rows[int(np.argmax(stray))] + 1} the {member.link} link gives a "
                "mean outside the family's range. Predict nearer the data, or use the default link."
            )
        if critical is not None:
            margins = (critical * columns["std_error"]).reshape(values.shape)
            ends.append(bounded_interval(values[j], margins[j], lowest, highest))
    return columns | (dict(zip(["lower", "upper"], np.hstack(ends), strict=True)) if ends else {})


def _conditional(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Array,
    levels: Float[Array, "quantiles"],
) -> Float[Array, "2+quantiles slots groups"]:
    """Each cell's mean, SD and quantiles, given the other observed cells of its group."""
    mixture, known = mixture_of(model, x, chunk), (chunk.y, chunk.observed, levels)
    found = mixture.given.conditionals(*known) if mixture.loadings is None else None
    return predictive(mixture, *known) if found is None else found


def conditional(fitted: FittedModel, sample: Sample, quantiles: Sequence[float]) -> dict[str, Any]:
    """The columns of `predict_conditional`, with a value for each cell."""
    levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
    if not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"quantiles are {quantiles}. Give numbers strictly between 0 and 1.")
    fitted.check_admits(sample)
    fitted.warn_of_pole(sample)
    names = ["mean", "std_dev", *(f"q{level:g}" for level in levels)]
    if sample.factors is not None:
        return dict(zip(names, shared_effects.conditional(fitted, sample, levels), strict=True))
    return dict(zip(names, fitted.cells(_conditional, sample, levels), strict=True))


def seed_words(seed: Any) -> Int[np.ndarray, "2"]:
    """Turn a user's seed into the two 32-bit words of a JAX key."""
    try:
        return np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.") from None


def drawn_responses(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    groups: Int[Array, " groups"],
    seed: Int[Array, "2"],
) -> Float[Array, "slots groups"]:
    """New responses for a chunk, whose `groups` have these numbers in their table."""
    return mixture_of(model, x, chunk).sample(GroupKeys.of(seed, Purpose.RESPONSES, groups))


def simulate(fitted: FittedModel, sample: Sample, seed: Any) -> Float[np.ndarray, "cells"]:
    fitted.check_admits(sample)
    if sample.factors is not None:
        return shared_effects.simulate(fitted, sample, seed_words(seed))
    return fitted.cells(drawn_responses, sample, seed_words(seed))


def as_table(
    sample: Sample, columns: dict[str, Float[np.ndarray, "cells"]], every_row: bool
) -> pd.DataFrame:
    """Label columns of cells with the index of the user's table.

    With `every_row`, the rows that were dropped are included, as NaN. Cells that aliasing leaves
    inestimable are NaN too. For traits, the columns lie under a first level with the traits' names.
    """
    values = np.stack([cells.reshape(sample.y.shape) for cells in columns.values()], axis=1)
    if sample.estimable is not None:
        values = np.where(sample.estimable[:, None], values, np.nan)
        if sample.recipe.aliases and (lost := np.flatnonzero(~sample.estimable.any(axis=0))).size:
            message = (
                f"{lost.size} rows get NaN, first {row_name(sample.rows[lost[0]])}: the fit saw no "
                f"such combination of values, and so dropped {listing(sample.recipe.aliases)}."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    labels = pd.MultiIndex.from_product([sample.recipe.responses, list(columns)])
    frame = pd.DataFrame(values.reshape(len(labels), -1).T, sample.rows, labels)
    frame = frame.reindex(range(len(sample.table))) if every_row else frame
    frame = frame.set_axis(sample.table.index[frame.index])
    return frame if sample.recipe.roles.groups is None else frame.droplevel(0, axis=1)
