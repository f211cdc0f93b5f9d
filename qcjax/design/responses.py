"""Reads the responses as numbers, and checks them against their families."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from qcjax.design.categories import Categories, find_categories, scored
from qcjax.design.label_slips import slip_hint
from qcjax.design.sample import Recipe, Roles
from qcjax.design.terms.formulas import Sides, response_name
from qcjax.design.terms.learning import Learner
from qcjax.design.terms.matrices import response_column
from qcjax.errors import InputError, listing, unknown
from qcjax.families.base import Family, response_strips
from qcjax.families.shared import is_count
from qcjax.runtime.devices import Team
from qcjax.tables.frames import is_numeric, label_codes, numbers, row_name

# If just one of a binary response's labels is among these, it is the event, however they sort.
_EVENT_WORDS = {"yes", "y", "true", "case", "event", "dead", "died", "affected", "ja", "oui", "si"}


def trial_counts(trials: Any, frame: pd.DataFrame) -> Float[np.ndarray, "rows"]:
    """The binomial's trials for each row, from a column, a column's name or a number."""
    if isinstance(trials, pd.Series):
        frame, trials = trials.to_frame(), trials.name
    # A column may hold 0 trials in some rows, but 0 for all rows can only be a mistake.
    named = isinstance(trials, str)
    if not named and np.ndim(np.asarray(trials)):
        raise InputError(
            "trials must be one number or a column's name. Put the counts in a column."
        )
    counts = numbers(frame[trials], "trials") if named else np.full(len(frame), trials, dtype=float)
    wrong = ~(is_count(counts) & (counts >= (0 if named else 1)))
    if wrong.any():
        first = int(np.argmax(wrong))
        where = (
            f"{trials!r} is {counts[first]:g} in {row_name(frame.index[first])}"
            if named
            else f"is {trials}"
        )
        raise InputError(
            f"The number of trials {where}. Give whole numbers from {int(not named)} up."
        )
    return counts


def _two_labels(column: pd.Series, event: object) -> tuple[str, str] | None:
    """The labels of a binary response to read as 0 and as 1, or None to read it as numbers.

    The label for 1 is the user's `event` if there is one. Otherwise it is the one that the file
    codes as 1, or a word such as "yes", or else the later of the two in order.
    """
    if is_numeric(column) and event is None:
        return None
    if (codes := label_codes(column)) is not None and codes.nunique() == 2:
        named = {_label(code): _label(column[codes == code].iloc[0]) for code in codes.unique()}
        # A file with value labels says which of them is 1, whatever their words suggest.
        event = "1" if event is None and set(named) == {"0", "1"} else event
        if event is not None and _label(event) not in named.values():
            event = named.get(_label(event), event)
    values = (
        column.cat.remove_unused_categories().cat.categories if column.dtype == "category" else None
    )
    labels = sorted(map(_label, column.unique())) if values is None else list(map(_label, values))
    if event is None and set(labels) <= {"0", "1"}:
        return None
    if len(labels) != 2:
        numeric = pd.to_numeric(pd.Series(labels), errors="coerce").notna().any()
        if numeric and event is None:
            return None
        raise InputError(
            f"The response {column.name!r} has the labels {listing(labels)}. The bernoulli family "
            "needs exactly two: merge them, or make the others missing."
            + next(filter(None, (slip_hint(label, labels) for label in labels[:12])), "")
        )
    if event is not None and _label(event) not in labels:
        raise unknown(f"event for the response {column.name!r}", event, labels)
    if event is None and pd.to_numeric(pd.Series(labels), errors="coerce").notna().any():
        return None
    usual = [label for label in labels if label.casefold() in _EVENT_WORDS]
    chosen = _label(event) if event is not None else usual[0] if len(usual) == 1 else labels[1]
    return labels[1 - labels.index(chosen)], chosen


def _label(value: object) -> str:
    """A value as text, in which 1.0 and 1 are the same."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def _coded(column: pd.Series, labels: tuple[str, str]) -> Float[np.ndarray, "rows"]:
    """0 for the first of the labels and 1 for the second. Any other value is an error."""
    codes, values = pd.factorize(column)
    for code, value in enumerate(values):
        if _label(value) not in labels:
            raise InputError(
                f"The response {column.name!r} is {_label(value)!r} in "
                f"{row_name(column.index[int(np.argmax(codes == code))])}. Give {listing(labels)}."
                + slip_hint(value, labels)
            )
    return np.array([float(labels.index(_label(value))) for value in values])[codes]


def read_response(
    column: pd.Series, family: Family, event: object, labels: tuple[str, str] | None
) -> tuple[Float[np.ndarray, "rows"], tuple[str, str] | None]:
    """One response as floats in the family's support, with NaN where it is missing.

    Also returns the labels that were read as 0 and 1, if any. `labels` gives those of an earlier
    fit, and `event` is the user's choice of the label for 1.
    """
    seen = ~pd.isna(column.array)
    observed = column if seen.all() else column[seen]
    if event is not None and not family.is_binary:
        raise InputError(f"event={event!r} needs the bernoulli family. Remove one of the two.")
    if labels is None and family.is_binary and len(observed):
        labels = _two_labels(observed, event)
    y = numbers(observed, "response") if labels is None else _coded(observed, labels)
    if not seen.all():
        known = y
        y = np.full(seen.size, np.nan)
        y[seen] = known
    inside = ~seen
    for strip in response_strips(family, y.size):
        inside[strip] |= np.asarray(family.contains(y[strip]))
    if not inside.all():
        first = int(np.argmin(inside))
        raise InputError(
            f"The response {column.name!r} is {y[first]:.12g} in {row_name(column.index[first])} "
            f"({np.sum(~inside)} such in all), outside the support of the {family_name(family)} "
            f"family: {family.support}. {family.support_remedy(y[first])}."
        )
    return y, labels


def stacked(rows: list[Float[np.ndarray, "rows"] | None], filler: float, size: int) -> Any:
    """An array of shape (responses, rows), with `filler` for each None; None if all are None."""
    if all(row is None for row in rows):
        return None
    full = [np.full(size, filler) if row is None else row for row in rows]
    return full[0][None] if len(full) == 1 else np.stack(full)


class Responses(NamedTuple):
    """The responses of a table as numbers, and how their labels were coded."""

    y: Float[np.ndarray, "responses rows"]
    trials: Float[np.ndarray, "responses rows"] | None
    labels: dict[str, tuple[str, str]]
    categories: dict[str, Categories]
    #: The binomial cells with 0 trials. They are missing in `y`, and have 1 in `trials`.
    untried: Bool[np.ndarray, "responses rows"]


def read_responses(
    sides: Sides,
    frame: pd.DataFrame,
    roles: Roles,
    family: Family,
    known: Recipe | None,
    learner: Learner,
    wanted: bool,
) -> Responses:
    """Read every response of the formula, coding labels as the `known` fit did, if there is one.

    If the responses are not `wanted`, as for a prediction, they are NaN and only trials are read.
    """
    ys, counts = [], []
    untried = np.zeros((len(sides.responses), len(frame)), bool)
    labels, categories = (dict(known.labels), dict(known.categories)) if known else ({}, {})
    for j, (term, member) in enumerate(zip(sides.responses, family.per_response(), strict=True)):
        name, trials = response_name(term), None
        given = roles.trials[j] if roles.trials else None
        if (own := sides.trials[j]) is not None:
            if given is not None:
                raise InputError("cbind() gives the trials already. Leave out `trials`.")
            given = own if isinstance(own, int | float) else response_column(own, frame, learner)
        if (default := member.default_trials()) is not None:
            trials = trial_counts(default if given is None else given, frame)
        column = pd.Series(np.nan, frame.index, name=name)
        column = response_column(term, frame, learner) if wanted else column
        event = roles.events[j] if roles.events else None
        if member.is_ordered and event is None:
            if not categories.get(name):
                categories[name] = find_categories(column, member.category_labels())
            y = scored(column, categories[name])
        else:
            y, pair = read_response(column, member.with_trials(trials), event, labels.get(name))
            labels |= {name: pair} if pair else {}
        if trials is not None and not trials.all():
            untried[j] = trials == 0
            y, trials = np.where(untried[j], np.nan, y), np.maximum(trials, 1)
        ys.append(y)
        counts.append(trials)
    size = len(frame)
    return Responses(
        stacked(ys, np.nan, size), stacked(counts, 1, size), labels, categories, untried
    )


def shaped(family: Family, recipe: Recipe) -> Family:
    """The family with as many cuts and second coefficients as the table calls for."""
    members = []
    for name, member in zip(recipe.responses, family.per_response(), strict=True):
        if name in recipe.categories:
            scores = [score for _, score in recipe.categories[name] if score is not None]
            member = member.with_categories(scores)
        if name in recipe.seconds:
            member = member.with_second_terms([len(own.names) for own in recipe.seconds[name]])
        members.append(member)
    return family.with_per_response(members)


def check_varies(y: Float[np.ndarray, "rows"], name: object, team: Team) -> None:
    """Refuse a response that has the same value in all rows, across all processes."""
    ends = team.gather([y.min(initial=np.inf), y.max(initial=-np.inf)])
    lowest, highest = ends[:, 0].min(), ends[:, 1].max()
    if lowest >= highest:
        what = f"is {lowest:g}" if lowest == highest else "is missing"
        raise InputError(
            f"The response {name!r} {what} in every row used, so there is nothing to fit. "
            "Check the column and any filter on the rows."
        )


def family_name(family: Family) -> str:
    """The family's name for messages. A user's family may have only that of its class."""
    return family.name or type(family).__name__
