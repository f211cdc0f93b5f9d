"""Reads a user's table into a `Sample`, either for a new fit or for a model already fitted.

Both take the same steps: parse the formula, keep the usable rows, read the responses, evaluate the
terms, and sort the rows into groups. A new fit records its choices in a `Recipe`. A later table is
read by that recipe, which this package's functions take as `known`.
"""

import dataclasses
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import MOST_EFFECTS
from qcjax.design.across_processes import all_or_none, check_same_design, check_separate_groups
from qcjax.design.aliasing import on_known_basis, on_new_basis
from qcjax.design.covariance_inputs import (
    Features,
    distinct_times,
    feature_columns,
    gather_features,
)
from qcjax.design.factors import factor_values, read_factors
from qcjax.design.grouping import Grouping, check_groups, group_rows
from qcjax.design.identification import check_many_effects
from qcjax.design.responses import Responses, check_varies, read_responses, stacked
from qcjax.design.rounded_times import STEPS, Steps, rounded_steps, unrounded
from qcjax.design.sample import LongSample, Recipe, Roles, Sample, WideSample
from qcjax.design.terms import formulas, matrices
from qcjax.design.terms.learning import Learner, not_learned
from qcjax.design.terms.random_terms import new_effects, random_terms
from qcjax.design.terms.second_terms import Second
from qcjax.design.time_levels import LEVELS, on_levels, ranked_levels
from qcjax.design.time_steps import in_steps
from qcjax.design.used_columns import (
    Needs,
    further_terms,
    likely_mistakes,
    parse_against_table,
    usable_rows,
)
from qcjax.design.weights import read_weights
from qcjax.errors import InputError, InputWarning, counted
from qcjax.families.base import Family
from qcjax.runtime.devices import ALONE, Team
from qcjax.tables.frames import as_frame, numbers


class UnlearnedWarning(InputWarning):
    """A fit saved in format 1 has a term whose state was not saved, so it is computed afresh."""


def _is_timed(covariance: Covariance, grouping: Grouping) -> bool:
    """Whether the likelihood needs the times themselves, and not just the order that they give."""
    with_unit_gaps = covariance.reads_times(unit_gaps=True)
    if with_unit_gaps == covariance.reads_times(unit_gaps=False):
        # The gaps make no difference, which saves a pass over the rows.
        return with_unit_gaps
    return covariance.reads_times(bool(np.all(np.nan_to_num(grouping.gaps(), nan=1) == 1)))


def _rows_with_trials(read: Responses, needs: Needs) -> Bool[np.ndarray, "rows"]:
    """The rows to keep. A binomial response with 0 trials has no information, so is missing."""
    absent = np.isnan(read.y) if needs == "responses" else read.untried
    kept = ~np.asarray(read.untried.any(axis=0) & absent.all(axis=0))
    if not kept.any():
        raise InputError("The number of trials is 0 in every row. Check the column of trials.")
    return kept


def _offsets(
    sides: formulas.Sides, frame: pd.DataFrame, roles: Roles, learner: Learner
) -> Float[np.ndarray, "responses rows"] | None:
    """The sum of the offsets given as arguments and by offset() in the formula, or None."""

    def values(given: Any) -> np.ndarray:
        column = frame[given] if given in frame else pd.Series(given, frame.index, name=given)
        return numbers(column, "offset")

    named = [None if given is None else values(given) for given in roles.offsets]
    own = [numbers(matrices.response_column(t, frame, learner), "offset") for t in sides.offsets]
    named = stacked(named, 0, len(frame))
    if not own:
        return named
    return sum(own, np.zeros((len(sides.responses), len(frame))) if named is None else named)


def _grouped(
    recipe: Recipe,
    roles: Roles,
    covariance: Covariance,
    table: pd.DataFrame,
    frame: pd.DataFrame,
    fresh: bool,
) -> tuple[Recipe, Grouping, Features]:
    """Sort the rows into groups, and gather what the covariance needs to know about them.

    For a new fit, which is `fresh`, the recipe that is returned also records the distinct times.
    """
    if roles.groups is None or recipe.has_many_effects:
        subjects = frame.index.to_series()
    else:
        subjects = factor_values(frame, roles.factor_columns()[0])
    time = None if roles.time is None else frame[roles.time]
    if time is not None and (levels := recipe.response_state.get(LEVELS)):
        time = on_levels(time, list(levels), recipe.times is not None)
    grouping = group_rows(subjects, time, fresh or recipe.coded_times)
    if fresh:
        times = distinct_times(covariance, grouping)
        recipe = dataclasses.replace(recipe, times=times, coded_times=True)
        reads_ranks = times is not None or covariance.uses_gaps
        if time is not None and reads_ranks and (levels := ranked_levels(time)):
            state = recipe.response_state | {LEVELS: levels}
            recipe = dataclasses.replace(recipe, response_state=state)
    if steps := recipe.response_state.get(STEPS):
        grouping = unrounded(grouping, Steps(**steps))
    if recipe.time_step is not None and roles.time is not None:
        grouping = in_steps(grouping, recipe.time_step, roles.time, frame.index)
    features = gather_features(covariance, table, frame, roles.groups, grouping, recipe.times)
    return recipe, grouping, features


def _units(frame: pd.DataFrame, roles: Roles) -> pd.Series | None:
    """A label for each row's independent unit, or None if every row is one."""
    if not (columns := roles.factor_columns()):
        return None
    if len(columns) == 1 and roles.clusters is None:
        return factor_values(frame, columns[0])
    factors = read_factors(frame, columns, roles.clusters)
    if roles.clusters is not None:
        return frame[roles.clusters]
    # A cluster goes by the first of its levels of the factor that has the fewest.
    widest = min(columns, key=lambda own: len(factors.labels[columns.index(own)]))
    return factor_values(frame, widest).groupby(factors.clusters).transform("first")


def _check_no_gamma(covariance: Covariance, recipe: Recipe) -> None:
    """Refuse a covariance that the random terms of a long table rule out."""
    if recipe.has_many_effects and not covariance.is_independent:
        raise InputError(
            f"`covariance` acts within the groups of one factor with up to {MOST_EFFECTS} random "
            "effects, and this model has more factors or effects, or `groups` of its own. Leave "
            "`covariance` out, or keep one such term and leave out `groups`."
        )
    if recipe.roles.factors and covariance.known_matrices():
        raise InputError(
            f"Known matrices need their groups in one column. Make {recipe.roles.groups} a column."
        )


def _read(
    data: Any,
    roles: Roles,
    family: Family,
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> tuple[Sample, list[str], list[str]]:
    """The steps that a new fit and a later table share.

    Returns:
        The sample, whose `basis` is still the raw design matrix; the names of that matrix's
        columns; and the expressions in the formula for which the `known` recipe has no state.
    """
    weighted = [] if roles.weights is None or needs != "responses" else [roles.weights]
    table = as_frame(data)
    # An offset may be one number for all rows.
    constants = [each for each in roles.offsets if isinstance(each, Real) and each not in table]
    in_roles = [
        name for name in roles.columns() if not (isinstance(name, Real) and name in constants)
    ]
    others = [*in_roles, *feature_columns(covariance), *weighted]
    table, sides, _, columns, notes = parsed = parse_against_table(
        table, roles, family, others, known
    )
    frame, lacking = usable_rows(parsed, roles, others, covariance, known, needs)
    # Rows may have weights of their own only if the likelihood is a product over rows.
    by_row = covariance.is_independent and not sides.effects
    weights = None
    if weighted:
        weights = read_weights(frame[weighted[0]], None if by_row else _units(frame, roles))
        if idle := int(np.sum(weights == 0)):
            frame, weights = frame[weights > 0], weights[weights > 0]
            notes.append(f"{idle} rows were dropped for a weight of 0.")

    # `left` and `right`, below, evaluate the two sides of the formula.
    def learner(state: dict[str, Any]) -> Learner:
        return Learner(roles.context, state, not known, (known.roles if known else roles).groups)

    def matrix_of(terms: Any, spec: Any) -> tuple[matrices.Matrix, Learner]:
        own = learner(getattr(spec, "transform_state", {}))
        return matrices.materialize(spec or terms, frame, columns, own), own

    left = learner(known.response_state if known else {})
    read = read_responses(sides, frame, roles, family, known, left, needs != "covariates")
    if read.untried.any() and not (kept := _rows_with_trials(read, needs)).all():
        frame = frame[kept]
        weights = None if weights is None else weights[kept]
        notes.append(f"Left out {counted(int(np.sum(~kept)), 'row')} with no trials.")
        # Start again, so that the responses' transforms learn only from the rows that remain.
        left = learner(known.response_state if known else {})
        read = read_responses(sides, frame, roles, family, known, left, needs != "covariates")
    if cells := int(read.untried.sum()):
        notes.append(f"Took {counted(cells, 'response')} with no trials as missing.")
    offset = _offsets(sides, frame, roles, left)
    matrix, right = matrix_of(sides.terms, known and known.spec)
    further = [matrix_of(*pair)[0] for pair in further_terms(parsed, known)]
    names = list(map(formulas.response_name, sides.responses))
    random_matrices = further[: len(sides.effects)]
    remaining = iter(further[len(random_matrices) :])
    second_matrices = {
        name: {own.prefix: next(remaining) for own in member.second_predictors()}
        for name, member in zip(names, family.per_response(), strict=True)
        if member.second_predictors()
    }
    # The transforms to an orthonormal basis are empty here; `on_new_basis` fills them in.
    recipe = known or Recipe(
        roles,
        names,
        read.labels,
        matrix.names,
        matrix.spec,
        np.zeros(0),
        None,
        response_state=left.state,
        notes=notes,
        effects=new_effects(
            random_matrices, random_terms(roles.formula), names, roles.clusters is not None
        )
        if random_matrices
        else None,
        categories=read.categories,
        seconds={
            name: tuple(Second(prefix, m.spec, m.names, np.zeros(0)) for prefix, m in own.items())
            for name, own in second_matrices.items()
        },
    )
    if [name for name in matrix.names if name not in recipe.aliases] != recipe.terms:
        raise InputError(
            f"These rows give the terms {matrix.names}, but the fit has {recipe.terms}. Give each "
            "column the type that it had in the fitted table."
        )
    z = np.vstack([part.values for part in random_matrices]) if random_matrices else None
    factors = None
    if z is not None and recipe.effects is not None and recipe.effects.is_many:
        z = z[list(recipe.effects.columns)]
        if roles.factor_columns():
            factors = read_factors(frame, roles.factor_columns(), roles.clusters)
    fields: dict[str, Any] = {
        "table": table.copy(deep=False),
        "rows": frame.index,
        "lacking": lacking,
        "basis": matrix.values,
        "y": read.y,
        "offset": offset,
        "trials": read.trials,
        "complete": not np.isnan(read.y).any(),
        "estimable": ~read.untried if cells else None,
        "seconds": {
            name: np.vstack([m.values for m in own.values()])
            for name, own in second_matrices.items()
        },
        "weights": weights,
        "for_copula": covariance.has_exact_margins,
        "effects": z,
        "factors": factors,
    }
    for doubt in likely_mistakes(parsed, frame, roles, family, covariance, not known):
        notes.append(doubt)
        warnings.warn(doubt, InputWarning, stacklevel=5)
    unlearned = [*left.unlearned, *right.unlearned]
    if recipe.roles.groups is None:
        covariance.check_size(family, len(read.y), "Each row")
        return WideSample(recipe, **fields), matrix.names, unlearned
    _check_no_gamma(covariance, recipe)
    recipe, grouping, features = _grouped(recipe, roles, covariance, table, frame, not known)
    largest = int(grouping.sizes.argmax())
    whose = f"The group {str(grouping.labels[largest])!r}"
    covariance.check_size(family, int(grouping.sizes[largest]), whose)
    timed = _is_timed(covariance, grouping)
    sample = LongSample(
        recipe,
        grouping=grouping,
        features=features,
        timed=timed,
        by_row=by_row,
        **fields,
    )
    return sample, matrix.names, unlearned


def _with_equal_steps(sample: LongSample, covariance: Covariance, team: Team) -> LongSample:
    """Undo any rounding of equally spaced times, for a covariance that decays over the gaps."""
    if not covariance.uses_gaps or not (steps := rounded_steps(sample.grouping, team)):
        return sample
    recipe, grouping = sample.recipe, unrounded(sample.grouping, steps)
    note = (
        f"The gaps in {recipe.roles.time} are whole steps of {steps.step:.4g} but for rounding, "
        "and are taken as exactly that."
    )
    state = recipe.response_state | {STEPS: steps._asdict()}
    recipe = dataclasses.replace(recipe, response_state=state, notes=[*recipe.notes, note])
    return dataclasses.replace(
        sample, recipe=recipe, grouping=grouping, timed=_is_timed(covariance, grouping)
    )


def read_sample(
    data: Any, roles: Roles, family: Family, covariance: Covariance, team: Team = ALONE
) -> Sample:
    """Read and check the table of a new fit, and put its design on an orthonormal basis.

    In a distributed fit, each process of the `team` calls this with its own rows.
    """
    with all_or_none(team):
        sample, *_ = _read(data, roles, family, covariance, None, "responses")
    check_same_design(sample.recipe, team)
    if isinstance(sample, LongSample) and sample.factors is None:
        check_separate_groups(sample.grouping.labels, roles.groups, team)
        # In groups of one row, a random effect is just overdispersion. Counts can show that, but a
        # binary response cannot, and a continuous one confounds it with its own dispersion.
        shows_overdispersion = family.discrete and not family.is_binary
        effects_need_repeats = sample.effects is not None and not shows_overdispersion
        needs_repeats = effects_need_repeats or not covariance.is_independent
        check_groups(sample.grouping, roles.groups, needs_repeats, team)
        sample = _with_equal_steps(sample, covariance, team)
    shares = sample.y if sample.trials is None else sample.y / sample.trials
    for name, y in zip(sample.recipe.responses, shares, strict=True):
        check_varies(y if sample.complete else y[~np.isnan(y)], name, team)
    sample = on_new_basis(sample, team)
    if sample.factors is not None:
        check_many_effects(sample, family)
    return sample


def read_again(
    data: Any, recipe: Recipe, family: Family, covariance: Covariance, needs: Needs, **roles: Any
) -> Sample:
    """Read another table by the recipe of a fit.

    Keyword arguments replace fields of the recipe's `Roles`: `time=None`, say, reads no times. Any
    `groups`, even None, take the place of all the grouping factors.
    """
    if "groups" in roles:
        roles |= {"factors": (), "clusters": None}
    changed = dataclasses.replace(recipe.roles, **roles)
    sample, names, unlearned = _read(data, changed, family, covariance, recipe, needs)
    sample = on_known_basis(sample, names)
    if unlearned:
        # Such terms are right only for the fitted rows. Those can be recognized, since the basis is
        # orthonormal on them and is most unlikely to be so on any others.
        gram = sample.basis @ sample.basis.T / len(sample.rows)
        if not np.allclose(gram, np.eye(len(gram)), rtol=0, atol=1e-9):
            raise not_learned(unlearned[0])
        warnings.warn(str(not_learned(unlearned[0])), UnlearnedWarning, stacklevel=5)
    return sample
