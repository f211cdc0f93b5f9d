"""Predicting at the fitted effects of the levels that a fit has seen."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.design.factors import factor_name, factor_values
from qcjax.design.label_slips import slip_hint
from qcjax.design.sample import Sample
from qcjax.design.used_columns import respelled
from qcjax.errors import InputError, InputWarning, counted, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.shared_effects import shifted
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import cell_text


def chosen_factors(fitted: FittedModel, given: Any, argument: str) -> list[str]:
    """The names of the factors that a user asks for: all for True, or those that are named."""
    columns = {frozenset(own): factor_name(own) for own in fitted.recipe.roles.factor_columns()}
    names = list(columns.values())
    if isinstance(given, bool | np.bool_):
        return names
    if not isinstance(given, Sequence):
        raise InputError(f"{argument} is {given!r}. Give the name of a factor, as in {names[0]!r}.")
    found = []
    for name in [given] if isinstance(given, str) else given:
        # a:b and b:a are one factor.
        found.append(name if name in names else columns.get(frozenset(str(name).split(":"))))
        if found[-1] is None:
            raise unknown("grouping factor", name, names)
    return found


def _places(sample: Sample, columns: Sequence[str], known: pd.Index) -> Int[np.ndarray, "rows"]:
    """Each row's place among a factor's `known` levels; or -1, with a warning, if it has none.

    Labels are matched as text, so that the ID 7 is found whether a table holds 7, 7.0 or "7".
    """
    table = sample.table.rename(columns=respelled(sample.table, list(columns)))
    name, places = factor_name(columns), np.full(len(sample.rows), -1)
    averaged = f"taken at no fitted effect of {name!r}"
    if absent := [column for column in columns if column not in table.columns]:
        message = f"The table has no column {absent[0]!r}, so every row is {averaged}."
        warnings.warn(f"{message} To say so, name the other factors.", InputWarning, stacklevel=5)
        return places
    frame = typed_columns(table, columns, columns).iloc[sample.rows]
    reasons = []
    if (named := frame.notna().all(axis=1).to_numpy()).any():
        codes, labels = pd.factorize(factor_values(frame[named], columns))
        texts, known = pd.Index(list(map(cell_text, labels))), pd.Index(list(map(cell_text, known)))
        places[named] = (found := known.get_indexer(texts))[codes]
        if new := int(np.sum(places[named] < 0)):
            first = texts[found < 0][0]
            hint = slip_hint(first, known)
            reasons.append(f"{new} with a level that the fit did not see, first {first!r}.{hint}")
    if missing := int(np.sum(~named)):
        reasons.append(f"{missing} with no level.")
    if reasons:
        rows = counted(int(np.sum(places < 0)), "row")
        message = f"For {rows}, the effects of {name!r} are unknown, and are averaged over: "
        warnings.warn(message + " And ".join(reasons), InputWarning, stacklevel=5)
    return places


def at_fitted_effects(
    fitted: FittedModel, sample: Sample, tables: Mapping[str, pd.DataFrame], chosen: list[str]
) -> Sample:
    """The rows with the fitted effects of their known levels in the offset, and no longer random.

    `tables` are those of `random_effects`. The effects of unknown levels, and of the factors that
    are not `chosen`, stay random, so a mean averages over them.
    """
    effects, random = fitted.recipe.effects, fitted.model.random
    assert effects is not None and random is not None and sample.effects is not None
    values, z = np.zeros(sample.effects.shape), sample.effects.copy()
    each = zip(fitted.recipe.roles.factor_columns(), random.of_factors(), strict=True)
    for columns, own in each:
        if (name := factor_name(columns)) not in chosen:
            continue
        places = _places(sample, columns, tables[name].index)
        means = tables[name].to_numpy()[:, : len(own)].T
        on_basis = np.linalg.solve(effects.transform[np.ix_(own, own)], means)
        values[own] = np.where(places >= 0, on_basis[:, places], 0)
        z[own] *= places < 0
    return dataclasses.replace(shifted(sample, values), effects=z)
