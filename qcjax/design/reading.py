"""From a user's table to a sample: for a fit, or for a fitted model."""

import dataclasses
from typing import Any, Literal

import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import VarianceComponents
from qcjax.covariance.exchangeable import Exchangeable, Independent
from qcjax.design import formulas, matrices
from qcjax.design.across_processes import all_or_none, check_same_design, check_separate_groups
from qcjax.design.basis import orthonormalize
from qcjax.design.covariance_inputs import distinct_times, feature_columns, gather_features
from qcjax.design.grouping import Grouping, check_groups, group_rows
from qcjax.design.responses import check_varies, read_response, trial_counts
from qcjax.design.sample import LongSample, Recipe, Roles, Sample, WideSample
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.families.binary import Binomial
from qcjax.families.mixed import members_of
from qcjax.runtime.devices import ALONE, Team
from qcjax.tables.column_types import drop_incomplete, typed_columns
from qcjax.tables.frames import as_frame, numbers

#: What a table must hold: each row's response; whichever it has; or none, and then no times.
Needs = Literal["responses", "history", "covariates"]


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
    terms: list[Any], frame: pd.DataFrame, roles: Roles, family: Family, labels: Any, absent: bool
) -> tuple[np.ndarray, np.ndarray | None, dict[str, tuple[str, str]]]:
    """The responses, their trials, and any labels that were read as 0 and 1."""
    ys, counts, found = [], [], {}
    for j, (term, member) in enumerate(zip(terms, members_of(family), strict=True)):
        name, trials = formulas.response_name(term), None
        if isinstance(member, Binomial):
            given = roles.trials[j] if roles.trials else None
            trials = trial_counts(member.trials if given is None else given, frame)
        column = pd.Series(np.nan, frame.index, name=name) if absent else None
        column = matrices.response_column(term, frame, roles.context) if column is None else column
        event = roles.events[j] if roles.events else None
        y, pair = read_response(column, member.with_trials(trials), event, labels.get(name))
        found |= {name: pair} if pair else {}
        ys.append(y)
        counts.append(trials)
    return _stack(ys, np.nan, len(frame)), _stack(counts, 1, len(frame)), found  # pyright: ignore


def _read(
    data: Any,
    roles: Roles,
    family: Family,
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> Sample:
    """The sample, with the raw design as its basis."""
    table, traits = as_frame(data), len(members_of(family))
    others = [*roles.columns(), *feature_columns(covariance)]
    sides = formulas.parse(
        roles.formula, table.columns, others, roles.context, known and known.spec
    )
    if len(sides.responses) != traits:
        raise InputError(
            f"The formula {roles.formula!r} has {len(sides.responses)} responses. Give one, or "
            "use fit_multivariate."
        )
    outcomes = [] if needs == "covariates" else sides.response_columns
    values = [roles.time, *covariance.columns(), *outcomes, *sides.covariate_columns]
    ids = [name for name in (roles.groups, *feature_columns(covariance)) if name not in values]
    used = typed_columns(table, [*others, *outcomes, *sides.covariate_columns], ids)
    matrices.check_types(sides.terms, used, known and known.spec)
    optional = [name for name in outcomes if name not in (*others, *sides.covariate_columns)]
    optional = optional if traits > 1 or needs == "history" else []
    frame, lacking = drop_incomplete(used, optional, keep_empty=needs == "history")

    y, trials, labels = _responses(
        sides.responses, frame, roles, family, known.labels if known else {}, not outcomes
    )
    offsets = [None if name is None else numbers(frame[name], "offset") for name in roles.offsets]
    matrix = matrices.materialize(
        known.spec if known else sides.terms, frame, sides.covariate_columns, roles.context
    )
    names = [formulas.response_name(term) for term in sides.responses]
    recipe = known or Recipe(roles, names, labels, matrix.names, matrix.spec, np.zeros(0), None)
    if matrix.names != recipe.terms:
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
    if recipe.roles.groups is None:
        return WideSample(recipe, *common)

    subjects = frame.index.to_series() if roles.groups is None else frame[roles.groups]
    grouping = group_rows(subjects, None if roles.time is None else frame[roles.time])
    if known is None:
        recipe = dataclasses.replace(recipe, times=distinct_times(covariance, grouping))
    features = gather_features(covariance, table, frame, roles.groups, grouping, recipe.times)
    return LongSample(recipe, *common, grouping, features, _is_timed(covariance, grouping))


def _check_trait(sample: Sample, j: int, team: Team) -> None:
    name, seen = sample.recipe.responses[j], ~np.isnan(sample.y[j])
    y = sample.y[j] if sample.trials is None else sample.y[j] / sample.trials[j]
    check_varies(y if sample.complete else y[seen], name, team)
    if team.total(int(not seen.all())):
        try:
            orthonormalize(sample.basis[:, seen], sample.recipe.terms, team)
        except InputError as error:
            raise InputError(f"Among the rows that have {name!r}: {error}") from None


def read_sample(
    data: Any, roles: Roles, family: Family, covariance: Covariance, team: Team = ALONE
) -> Sample:
    """Read and check the table of a fit."""
    with all_or_none(team):
        sample = _read(data, roles, family, covariance, None, "responses")
    check_same_design(sample.recipe, team)
    if isinstance(sample, LongSample):
        check_separate_groups(sample.grouping.labels, roles.groups, team)
        check_groups(sample.grouping, roles.groups, not isinstance(covariance, Independent), team)
    for j in range(len(sample.y)):
        _check_trait(sample, j, team)
    basis, transform = orthonormalize(sample.basis, sample.recipe.terms, team)
    recipe = dataclasses.replace(sample.recipe, transform=transform)
    return dataclasses.replace(sample, recipe=recipe, basis=basis)


def read_again(
    data: Any, recipe: Recipe, family: Family, covariance: Covariance, needs: Needs, **roles: Any
) -> Sample:
    """Read another table as a fit read its own, but for the `roles` that are changed."""
    changed = dataclasses.replace(recipe.roles, **roles)
    sample = _read(data, changed, family, covariance, recipe, needs)
    return dataclasses.replace(sample, basis=recipe.transform.T @ sample.basis)
