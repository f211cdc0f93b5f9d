"""From a user's table to a sample: for a fit, or for a fitted model."""

import dataclasses
import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import VarianceComponents
from qcjax.covariance.exchangeable import Exchangeable, Independent
from qcjax.design import formulas, matrices
from qcjax.design.across_processes import all_or_none, check_same_design, check_separate_groups
from qcjax.design.aliasing import on_known_basis, on_new_basis
from qcjax.design.covariance_inputs import distinct_times, feature_columns, gather_features
from qcjax.design.grouping import Grouping, check_groups, group_rows
from qcjax.design.learning import Learner, not_learned
from qcjax.design.random_terms import new_effects, random_terms
from qcjax.design.responses import check_varies, read_response, trial_counts
from qcjax.design.sample import LongSample, Recipe, Roles, Sample, WideSample
from qcjax.design.term_checks import check_types
from qcjax.design.time_steps import in_steps
from qcjax.errors import InputError, InputWarning
from qcjax.families.base import Family
from qcjax.families.binary import Binomial
from qcjax.families.mixed import members_of
from qcjax.runtime.devices import ALONE, Team
from qcjax.tables.column_types import drop_incomplete, typed_columns
from qcjax.tables.frames import as_frame, numbers

#: What a table must hold: each row's response; whichever it has; or none, and then no times.
Needs = Literal["responses", "history", "covariates"]


class UnlearnedWarning(InputWarning):
    """A saved fit of format 1 holds a term that it computes afresh from the rows given."""


def _is_timed(covariance: Covariance, grouping: Grouping) -> bool:
    if isinstance(covariance, Exchangeable | VarianceComponents):
        return False
    # Unit steps are AR(1)'s default, and its cheaper kernel.
    return not (covariance.name == "ar1" and np.all(np.nan_to_num(grouping.gaps(), nan=1) == 1))


def _stack(rows: list[np.ndarray | None], filler: float, size: int) -> np.ndarray | None:
    if all(row is None for row in rows):
        return None
    full = [np.full(size, filler) if row is None else row for row in rows]
    return full[0][None] if len(full) == 1 else np.stack(full)


def _responses(
    terms: list[Any],
    frame: pd.DataFrame,
    roles: Roles,
    family: Family,
    labels: Any,
    learner: Learner | None,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, tuple[str, str]]]:
    """The responses, their trials, and any labels read as 0 and 1. With no `learner`, none is."""
    ys, counts, found = [], [], {}
    for j, (term, member) in enumerate(zip(terms, members_of(family), strict=True)):
        name, trials = formulas.response_name(term), None
        if isinstance(member, Binomial):
            given = roles.trials[j] if roles.trials else None
            trials = trial_counts(member.trials if given is None else given, frame)
        column = (
            pd.Series(np.nan, frame.index, name=name)
            if learner is None
            else matrices.response_column(term, frame, learner)
        )
        event = roles.events[j] if roles.events else None
        y, pair = read_response(column, member.with_trials(trials), event, labels.get(name))
        found |= {name: pair} if pair else {}
        ys.append(y)
        counts.append(trials)
    return _stack(ys, np.nan, len(frame)), _stack(counts, 1, len(frame)), found  # pyright: ignore


def _respelled(table: pd.DataFrame, names: list[Any]) -> dict[Any, str]:
    """For each name that one column has but for letter case, that column and the name."""
    found = {}
    for name in names:
        if isinstance(name, str) and name not in table.columns:
            alike = [own for own in table.columns if str(own).casefold() == name.casefold()]
            found |= {alike[0]: name} if len(alike) == 1 else {}
    return found


def _read(
    data: Any,
    roles: Roles,
    family: Family,
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> tuple[Sample, list[str], list[str]]:
    """The sample, with the raw design as its basis; that design's names; any unlearned terms."""
    table, traits = as_frame(data), len(members_of(family))
    others = [*roles.columns(), *feature_columns(covariance)]
    how, notes = (others, roles.context, known and known.spec), []
    sides = formulas.parse(roles.formula, table.columns, *how)
    if spellings := _respelled(table, [*others, *sides.response_columns, *sides.covariate_columns]):
        table = table.rename(columns=spellings)
        sides = formulas.parse(roles.formula, table.columns, *how)
        notes = [f"The column {own!r} is taken for {name!r}." for own, name in spellings.items()]
        warnings.warn(" ".join(notes), InputWarning, stacklevel=5)
    if len(sides.responses) != traits:
        raise InputError(
            f"The formula {roles.formula!r} has {len(sides.responses)} responses. Give one, or "
            "use fit_multivariate."
        )
    outcomes = [] if needs == "covariates" else sides.response_columns
    values = [roles.time, *covariance.columns(), *outcomes, *sides.covariate_columns]
    ids = [name for name in (roles.groups, *feature_columns(covariance)) if name not in values]
    used = typed_columns(table, [*others, *outcomes, *sides.covariate_columns], ids)
    notes += check_types(sides.terms, used, known and known.spec)
    specs = known.effects.specs if known and known.effects else [None] * len(sides.effects)
    for terms, spec in zip(sides.effects, specs, strict=True):
        check_types(terms, used, spec)
    optional = [name for name in outcomes if name not in (*others, *sides.covariate_columns)]
    optional = optional if traits > 1 or needs == "history" else []
    frame, lacking = drop_incomplete(used, optional, keep_empty=needs == "history")
    if known is None and len(frame) < len(table) and "groupby" in roles.formula:
        notes.append(
            "The formula's groupby sees only the complete rows. To use the others too, as for a "
            "baseline, make that term a column first."
        )
        warnings.warn(notes[-1], InputWarning, stacklevel=5)

    states = (
        (known.response_state, getattr(known.spec, "transform_state", {})) if known else ({}, {})
    )
    left, right = (Learner(roles.context, state, not known, roles.groups) for state in states)
    y, trials, labels = _responses(
        sides.responses,
        frame,
        roles,
        family,
        known.labels if known else {},
        left if outcomes else None,
    )
    offsets = [None if name is None else numbers(frame[name], "offset") for name in roles.offsets]
    matrix = matrices.materialize(
        known.spec if known else sides.terms, frame, sides.covariate_columns, right
    )
    names = [formulas.response_name(term) for term in sides.responses]
    recipe = known or Recipe(
        roles,
        names,
        labels,
        matrix.names,
        matrix.spec,
        np.zeros(0),
        None,
        response_state=left.state,
        notes=notes,
    )
    if [name for name in matrix.names if name not in recipe.aliases] != recipe.terms:
        raise InputError(
            f"These rows give the terms {matrix.names}, but the fit has {recipe.terms}. Give each "
            "column the type that it had in the fitted table."
        )
    offset, complete = _stack(offsets, 0, len(frame)), not np.isnan(y).any()
    common = (
        table.copy(deep=False),
        frame.index,
        lacking,
        matrix.values,
        y,
        offset,
        trials,
        complete,
    )
    more = matrix.names, [*left.unlearned, *right.unlearned]
    if recipe.roles.groups is None:
        return WideSample(recipe, *common), *more

    subjects = frame.index.to_series() if roles.groups is None else frame[roles.groups]
    time, coded = None if roles.time is None else frame[roles.time], not known or known.coded_times
    grouping = group_rows(subjects, time, coded)
    if known is None:
        times = distinct_times(covariance, grouping)
        recipe = dataclasses.replace(recipe, times=times, coded_times=True)
    if recipe.time_step is not None and roles.time is not None:
        grouping = in_steps(grouping, recipe.time_step, roles.time, frame.index)
    features = gather_features(covariance, table, frame, roles.groups, grouping, recipe.times)
    parts = []
    for terms, spec in zip(sides.effects, specs, strict=True):
        learner = Learner(
            roles.context, getattr(spec, "transform_state", {}), not known, roles.groups
        )
        parts.append(matrices.materialize(spec or terms, frame, sides.covariate_columns, learner))
    if parts and known is None:
        recipe = dataclasses.replace(
            recipe, effects=new_effects(parts, random_terms(roles.formula))
        )
    z = np.vstack([part.values for part in parts]) if parts else None
    return LongSample(
        recipe, *common, grouping, features, _is_timed(covariance, grouping), z
    ), *more


def read_sample(
    data: Any, roles: Roles, family: Family, covariance: Covariance, team: Team = ALONE
) -> Sample:
    """Read and check the table of a fit."""
    with all_or_none(team):
        sample, *_ = _read(data, roles, family, covariance, None, "responses")
    check_same_design(sample.recipe, team)
    if isinstance(sample, LongSample):
        check_separate_groups(sample.grouping.labels, roles.groups, team)
        # An effect for each row is overdispersion, which only counts can tell from their spread.
        hidden = sample.effects is not None and (not family.discrete or family.name == "bernoulli")
        check_groups(
            sample.grouping, roles.groups, hidden or not isinstance(covariance, Independent), team
        )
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
