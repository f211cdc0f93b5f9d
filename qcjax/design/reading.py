"""From a user's table to a sample: for a fit, or for a fitted model."""

import dataclasses
import re
import warnings
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.design.across_processes import all_or_none, check_same_design, check_separate_groups
from qcjax.design.aliasing import on_known_basis, on_new_basis
from qcjax.design.covariance_inputs import (
    Features,
    distinct_times,
    feature_columns,
    gather_features,
)
from qcjax.design.grouping import Grouping, check_groups, group_rows
from qcjax.design.label_slips import slip_note
from qcjax.design.responses import Responses, check_varies, read_responses, stacked
from qcjax.design.rounded_times import STEPS, Steps, rounded_steps, unrounded
from qcjax.design.sample import LongSample, Recipe, Roles, Sample, WideSample
from qcjax.design.terms import formulas, matrices
from qcjax.design.terms.dots import dot_places
from qcjax.design.terms.learning import Learner, not_learned
from qcjax.design.terms.random_terms import new_effects, random_terms
from qcjax.design.terms.second_terms import Second, second_sides
from qcjax.design.terms.term_checks import check_types
from qcjax.design.time_steps import in_steps
from qcjax.design.weights import read_weights
from qcjax.errors import InputError, InputWarning, counted
from qcjax.families.base import Family
from qcjax.runtime.devices import ALONE, Team
from qcjax.tables.column_types import drop_incomplete, typed_columns
from qcjax.tables.frames import as_frame, numbers

#: What a table must hold: each row's response; whichever it has; or none, and then no times.
Needs = Literal["responses", "history", "covariates"]


class UnlearnedWarning(InputWarning):
    """A saved fit of format 1 holds a term that it computes afresh from the rows given."""


def _is_timed(covariance: Covariance, grouping: Grouping) -> bool:
    """Whether the likelihood needs the times themselves, and not just the order that they give."""
    with_unit_gaps = covariance.reads_times(unit_gaps=True)
    if with_unit_gaps == covariance.reads_times(unit_gaps=False):
        # The gaps make no difference, which saves a pass over the rows.
        return with_unit_gaps
    return covariance.reads_times(bool(np.all(np.nan_to_num(grouping.gaps(), nan=1) == 1)))


def _respelled(table: pd.DataFrame, names: list[Any]) -> dict[Any, str]:
    """For each name that one column has but for letter case, that column and the name."""
    found = {}
    for name in names:
        if isinstance(name, str) and name not in table.columns:
            alike = [own for own in table.columns if str(own).casefold() == name.casefold()]
            found |= {alike[0]: name} if len(alike) == 1 else {}
    return found


class _Parsed(NamedTuple):
    table: pd.DataFrame
    sides: formulas.Sides
    #: For each response, those of its family's second predictor, or None.
    seconds: list[formulas.Sides | None]
    #: All that the terms need.
    columns: list[str]
    notes: list[str]


def _parse(
    table: pd.DataFrame, roles: Roles, family: Family, others: list[str], known: Recipe | None
) -> _Parsed:
    members, reserved = family.per_response(), [*others, roles.weights]
    sides = formulas.parse(
        roles.formula, table.columns, reserved, roles.context, known and known.spec
    )
    if len(sides.responses) != len(members):
        raise InputError(
            f"The formula {roles.formula!r} has {len(sides.responses)} responses. Give one, or "
            "use fit_multivariate."
        )
    if any(member.is_ordered for member in members):
        # The cuts are intercepts, whether or not the formula has one.
        terms = formulas.with_intercept(sides.terms)
        if terms is not sides.terms and len(members) > 1:
            raise InputError("An ordinal trait needs the formula's intercept. Put it back.")
        sides = sides._replace(terms=terms)
    learned = (
        [known.seconds.get(name) for name in known.responses] if known else [None] * len(members)
    )
    seconds = [
        second_sides(member, table.columns, roles.context, sides.terms, own)
        for member, own in zip(members, learned, strict=True)
    ]
    columns = [name for each in (sides, *seconds) if each for name in each.covariate_columns]
    parsed = _Parsed(table, sides, seconds, list(dict.fromkeys(columns)), [])
    if spellings := _respelled(table, [*others, *sides.response_columns, *columns]):
        notes = [f"The column {own!r} is taken for {name!r}." for own, name in spellings.items()]
        warnings.warn(" ".join(notes), InputWarning, stacklevel=6)
        return _parse(table.rename(columns=spellings), roles, family, others, known)._replace(
            notes=notes
        )
    return parsed


def _further_terms(parsed: _Parsed, known: Recipe | None) -> list[tuple[Any, Any]]:
    """Each random term's terms, then each second predictor's; with what the fit learned of them."""
    terms = [*parsed.sides.effects, *(each.terms for each in parsed.seconds if each)]
    return list(zip(terms, known.specs[1:] if known else [None] * len(terms), strict=True))


def _usable_rows(
    parsed: _Parsed,
    roles: Roles,
    others: list[str],
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The complete rows of the columns used, typed and checked; and how many each column lacks."""
    outcomes = [] if needs == "covariates" else parsed.sides.response_columns
    values = [roles.time, *covariance.columns(), *outcomes, *parsed.columns]
    ids = [name for name in (roles.groups, *feature_columns(covariance)) if name not in values]
    used = typed_columns(parsed.table, [*others, *outcomes, *parsed.columns], ids)
    for terms, spec in [(parsed.sides.terms, known and known.spec), *_further_terms(parsed, known)]:
        parsed.notes.extend(n for n in check_types(terms, used, spec) if n not in parsed.notes)
    optional = [name for name in outcomes if name not in (*others, *parsed.columns)]
    optional = optional if len(parsed.seconds) > 1 or needs == "history" else []
    frame, lacking = drop_incomplete(used, optional, keep_empty=needs == "history")
    if known is None and len(frame) < len(used) and "groupby" in roles.formula:
        parsed.notes.append(
            "The formula's groupby sees only the complete rows. To use the others too, as for a "
            "baseline, make that term a column first."
        )
        warnings.warn(parsed.notes[-1], InputWarning, stacklevel=6)
    return frame, lacking


def _doubts(
    parsed: _Parsed, frame: pd.DataFrame, roles: Roles, covariance: Covariance, fresh: bool
) -> list[str]:
    """Messages about what is likely to be a slip, in the labels or in the formula."""
    ids = {roles.groups, *feature_columns(covariance)}
    # A formula that calls a method of a column, such as str.lower, may have tidied its labels.
    notes = [
        slip_note(column, name in ids)
        for name, column in frame.items()
        if name in ids
        or (fresh and not re.search(rf"\b{re.escape(str(name))}`?\.\w", roles.formula))
    ]
    if fresh and any(dot_places(terms) for terms, _ in random_terms(roles.formula).parts):
        notes.append("A dot in a random term had no effect. Name the effects, as in (1 + t | id).")
    return [note for note in notes if note]


def _rows_with_trials(read: Responses, needs: Needs) -> np.ndarray:
    """A binomial response with no trials holds no information, so it counts as missing."""
    absent = np.isnan(read.y) if needs == "responses" else read.untried
    kept = ~np.asarray(read.untried.any(axis=0) & absent.all(axis=0))
    if not kept.any():
        raise InputError("The number of trials is 0 in every row. Check the column of trials.")
    return kept


def _offsets(sides: formulas.Sides, frame: pd.DataFrame, roles: Roles, learner: Learner) -> Any:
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
    subjects = frame.index.to_series() if roles.groups is None else frame[roles.groups]
    time = None if roles.time is None else frame[roles.time]
    grouping = group_rows(subjects, time, fresh or recipe.coded_times)
    if fresh:
        times = distinct_times(covariance, grouping)
        recipe = dataclasses.replace(recipe, times=times, coded_times=True)
    if steps := recipe.response_state.get(STEPS):
        grouping = unrounded(grouping, Steps(**steps))
    if recipe.time_step is not None and roles.time is not None:
        grouping = in_steps(grouping, recipe.time_step, roles.time, frame.index)
    features = gather_features(covariance, table, frame, roles.groups, grouping, recipe.times)
    return recipe, grouping, features


def _read(
    data: Any,
    roles: Roles,
    family: Family,
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> tuple[Sample, list[str], list[str]]:
    """The sample, with the raw design as its basis; that design's names; any unlearned terms."""
    weighted = [] if roles.weights is None or needs != "responses" else [roles.weights]
    table = as_frame(data)
    # An offset may be one number for all rows.
    constants = [each for each in roles.offsets if isinstance(each, Real) and each not in table]
    in_roles = [
        name for name in roles.columns() if not (isinstance(name, Real) and name in constants)
    ]
    others = [*in_roles, *feature_columns(covariance), *weighted]
    table, sides, seconds, columns, notes = parsed = _parse(table, roles, family, others, known)
    frame, lacking = _usable_rows(parsed, roles, others, covariance, known, needs)
    # Rows may have weights of their own only if the likelihood is a product over rows.
    by_row = covariance.is_independent and not sides.effects
    weights = None
    if weighted:
        groups = None if by_row or roles.groups is None else frame[roles.groups]
        weights = read_weights(frame[weighted[0]], groups)
        if idle := int(np.sum(weights == 0)):
            frame, weights = frame[weights > 0], weights[weights > 0]
            notes.append(f"{idle} rows were dropped for a weight of 0.")

    def learner(state: dict[str, Any]) -> Learner:
        return Learner(roles.context, state, not known, roles.groups)

    def matrix_of(terms: Any, spec: Any) -> tuple[matrices.Matrix, Learner]:
        own = learner(getattr(spec, "transform_state", {}))
        return matrices.materialize(spec or terms, frame, columns, own), own

    left = learner(known.response_state if known else {})
    read = read_responses(sides, frame, roles, family, known, left, needs != "covariates")
    if read.untried.any() and not (kept := _rows_with_trials(read, needs)).all():
        frame, weights = frame[kept], None if weights is None else weights[kept]
        notes.append(f"Left out {counted(int(np.sum(~kept)), 'row')} with no trials.")
        left = learner(known.response_state if known else {})
        read = read_responses(sides, frame, roles, family, known, left, needs != "covariates")
    if cells := int(read.untried.sum()):
        notes.append(f"Took {counted(cells, 'response')} with no trials as missing.")
    offset = _offsets(sides, frame, roles, left)
    matrix, right = matrix_of(sides.terms, known and known.spec)
    further = [matrix_of(*pair)[0] for pair in _further_terms(parsed, known)]
    names, parts = list(map(formulas.response_name, sides.responses)), further[: len(sides.effects)]
    owners = [name for name, each in zip(names, seconds, strict=True) if each]
    own = dict(zip(owners, further[len(parts) :], strict=True))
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
        effects=new_effects(parts, random_terms(roles.formula)) if parts else None,
        categories=read.categories,
        seconds={name: Second(m.spec, m.names, np.zeros(0)) for name, m in own.items()},
    )
    if [name for name in matrix.names if name not in recipe.aliases] != recipe.terms:
        raise InputError(
            f"These rows give the terms {matrix.names}, but the fit has {recipe.terms}. Give each "
            "column the type that it had in the fitted table."
        )
    rows = table.copy(deep=False), frame.index, lacking
    common = *rows, matrix.values, read.y, offset, read.trials, not np.isnan(read.y).any()
    named: dict[str, Any] = {"seconds": {k: m.values for k, m in own.items()}, "weights": weights}
    named["estimable"] = ~read.untried if cells else None
    for doubt in _doubts(parsed, frame, roles, covariance, not known):
        notes.append(doubt)
        warnings.warn(doubt, InputWarning, stacklevel=5)
    more = matrix.names, [*left.unlearned, *right.unlearned]
    if recipe.roles.groups is None:
        return WideSample(recipe, *common, **named), *more
    recipe, grouping, features = _grouped(recipe, roles, covariance, table, frame, not known)
    z = np.vstack([part.values for part in parts]) if parts else None
    timed = _is_timed(covariance, grouping)
    return LongSample(recipe, *common, grouping, features, timed, z, by_row, **named), *more


def _with_equal_steps(sample: LongSample, covariance: Covariance, team: Team) -> LongSample:
    """AR(1) and the Markov form use only the gaps, and must not be fitted to their rounding."""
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
    """Read and check the table of a fit."""
    with all_or_none(team):
        sample, *_ = _read(data, roles, family, covariance, None, "responses")
    check_same_design(sample.recipe, team)
    if isinstance(sample, LongSample):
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
    return on_new_basis(sample, team)


def read_again(
    data: Any, recipe: Recipe, family: Family, covariance: Covariance, needs: Needs, **roles: Any
) -> Sample:
    """Read another table as a fit read its own, but for the `roles` that are changed."""
    changed = dataclasses.replace(recipe.roles, **roles)
    sample, names, unlearned = _read(data, changed, family, covariance, recipe, needs)
    sample = on_known_basis(sample, names)
    if unlearned:
        # The basis is orthonormal on the fitted rows, and hardly on any others.
        gram = sample.basis @ sample.basis.T / len(sample.rows)
        if not np.allclose(gram, np.eye(len(gram)), rtol=0, atol=1e-9):
            raise not_learned(unlearned[0])
        warnings.warn(str(not_learned(unlearned[0])), UnlearnedWarning, stacklevel=5)
    return sample
