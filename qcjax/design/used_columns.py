"""The first steps in reading a table: which columns a model uses, and which rows are complete."""

import re
import warnings
from itertools import chain
from typing import Any, Literal, NamedTuple

import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.design.covariance_inputs import (
    feature_columns,
)
from qcjax.design.label_slips import slip_note
from qcjax.design.sample import Recipe, Roles
from qcjax.design.terms import formulas
from qcjax.design.terms.dots import dot_places
from qcjax.design.terms.random_terms import random_terms
from qcjax.design.terms.second_terms import idle_subtractions, second_sides
from qcjax.design.terms.term_checks import check_types
from qcjax.errors import InputError, InputWarning
from qcjax.families.base import Family
from qcjax.tables.column_types import drop_incomplete, typed_columns

#: What is required of a table's responses. With "responses", as in a fit, rows without one are
#: dropped. With "history", the responses that are there are read and the other rows are kept, to be
#: predicted from them. With "covariates", no response is read.
Needs = Literal["responses", "history", "covariates"]


def respelled(table: pd.DataFrame, names: list[Any]) -> dict[Any, str]:
    """A map from column to name, for each absent name that matches one column but for case."""
    found = {}
    for name in names:
        if isinstance(name, str) and name not in table.columns:
            alike = [own for own in table.columns if str(own).casefold() == name.casefold()]
            found |= {alike[0]: name} if len(alike) == 1 else {}
    return found


class ParsedFormula(NamedTuple):
    """A formula matched to the columns of a table.

    Attributes:
        table: the table, with any column renamed that matched only when case was ignored.
        sides: the parts of the main formula.
        seconds: for each response, the parts of each of its second predictors' formulas.
        columns: the columns that the terms of all these formulas need.
        notes: messages on how doubtful input was read. Later steps append to this list.
    """

    table: pd.DataFrame
    sides: formulas.Sides
    seconds: list[list[formulas.Sides]]
    columns: list[str]
    notes: list[str]


def parse_against_table(
    table: pd.DataFrame, roles: Roles, family: Family, others: list[str], known: Recipe | None
) -> ParsedFormula:
    """Parse the main formula and those of any second predictors.

    `others` names the columns that have another role, such as the groups, which a dot in the
    formula leaves out. `known` is the recipe of an earlier fit, or None for a new fit.
    """
    members = family.per_response()
    reserved = [*others, roles.weights]
    sides = formulas.parse(
        roles.formula, table.columns, reserved, roles.context, known and known.spec
    )
    if len(sides.responses) != len(members):
        raise InputError(
            f"The formula {roles.formula!r} has {len(sides.responses)} responses. Give one, or "
            "use fit_multivariate, which takes repeated measures by a term such as (1 | id)."
        )
    if any(member.is_ordered for member in members):
        # An ordinal model's cuts act as intercepts, so it has one whatever the formula says.
        terms = formulas.with_intercept(sides.terms)
        if terms is not sides.terms and len(members) > 1:
            raise InputError("An ordinal trait needs the formula's intercept. Put it back.")
        sides = sides._replace(terms=terms)
    learned = iter(known.all_seconds if known else ())
    seconds = [
        [
            second_sides(own, table.columns, roles.context, sides.terms, next(learned, None))
            for own in member.second_predictors()
        ]
        for member in members
    ]
    columns = [name for each in chain([sides], *seconds) for name in each.covariate_columns]
    parsed = ParsedFormula(table, sides, seconds, list(dict.fromkeys(columns)), [])
    if spellings := respelled(table, [*others, *sides.response_columns, *columns]):
        notes = [f"The column {own!r} is taken for {name!r}." for own, name in spellings.items()]
        warnings.warn(" ".join(notes), InputWarning, stacklevel=6)
        return parse_against_table(
            table.rename(columns=spellings), roles, family, others, known
        )._replace(notes=notes)
    return parsed


def further_terms(parsed: ParsedFormula, known: Recipe | None) -> list[tuple[Any, Any]]:
    """The terms of each random term and then of each second predictor.

    Each is paired with the specification that an earlier fit learned for it, or with None.
    """
    terms = [*parsed.sides.effects, *(each.terms for each in chain(*parsed.seconds))]
    return list(zip(terms, known.specs[1:] if known else [None] * len(terms), strict=True))


def usable_rows(
    parsed: ParsedFormula,
    roles: Roles,
    others: list[str],
    covariance: Covariance,
    known: Recipe | None,
    needs: Needs,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The complete rows of the columns in use, and the number of missing values in each column.

    The columns' types are inferred and checked on the way.
    """
    outcomes = [] if needs == "covariates" else parsed.sides.response_columns
    values = [roles.time, *covariance.columns(), *outcomes, *parsed.columns]
    ids = [
        name for name in (*roles.id_columns(), *feature_columns(covariance)) if name not in values
    ]
    used = typed_columns(parsed.table, [*others, *outcomes, *parsed.columns], ids)
    for terms, spec in [(parsed.sides.terms, known and known.spec), *further_terms(parsed, known)]:
        parsed.notes.extend(n for n in check_types(terms, used, spec) if n not in parsed.notes)
    # A missing response need not cost its row, if there are other traits or it is to be predicted.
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


def likely_mistakes(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    roles: Roles,
    family: Family,
    covariance: Covariance,
    fresh: bool,
) -> list[str]:
    """Messages about probable typing errors, in the table's labels or in the formula.

    `fresh` is true for a new fit. In a later table only the labels of groups are checked, since an
    unknown level of a factor is an error there anyway.
    """
    ids = {*roles.id_columns(), *feature_columns(covariance)}
    # A formula that calls a method of a column, such as str.lower, may have tidied its labels.
    notes = [
        slip_note(column, name in ids)
        for name, column in frame.items()
        if name in ids
        or (fresh and not re.search(rf"\b{re.escape(str(name))}`?\.\w", roles.formula))
    ]
    if fresh and any(dot_places(terms) for terms, _ in random_terms(roles.formula).parts):
        notes.append("A dot in a random term had no effect. Name the effects, as in (1 + t | id).")
    if fresh:
        for member in family.per_response():
            for predictor in member.second_predictors():
                notes += idle_subtractions(predictor, parsed.sides.terms)
    return [note for note in dict.fromkeys(notes) if note]
