"""The terms of a family's second linear predictors, such as those for excess zeros or dispersion.

A response may have several. Their covariates are then stacked in one array, in the order of their
coefficients among the family's parameters.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from jaxtyping import Float

from qcjax.design.basis import orthonormalize
from qcjax.design.terms import formulas
from qcjax.design.terms.dots import dot_places, subtractions, with_dot_as
from qcjax.errors import InputError, listing
from qcjax.families.two_predictors import TwoPredictors
from qcjax.runtime.devices import Team


@dataclasses.dataclass(frozen=True)
class Second:
    """What a fit learned about the terms of a second predictor."""

    #: The predictor's name, such as `zero`.
    prefix: str
    spec: Any
    names: list[str]
    #: The user's coefficients are this matrix times the coefficients on the orthonormal basis.
    transform: Float[np.ndarray, "terms terms"]


def with_places(seconds: Iterable[Second]) -> Iterator[tuple[Second, slice]]:
    """Each of a response's second predictors, with its part of their covariates or coefficients."""
    start = 0
    for second in seconds:
        yield second, slice(start, start := start + len(second.names))


def second_sides(
    predictor: TwoPredictors, columns: Any, context: Any, mean_terms: Any, known: Second | None
) -> formulas.Sides:
    """Parse the formula of a second predictor.

    A dot stands for `mean_terms`, the fixed terms of the mean. If an earlier fit's terms are
    `known`, they are used in place of the formula's.
    """
    given = predictor.formula
    left, _, right = given.rpartition("~")
    formula, learned = f"y ~ {with_dot_as(right, mean_terms)}", known and known.spec
    sides = None if left.strip() else formulas.parse(formula, columns, columns, context, learned)
    if sides is None or sides.effects or sides.offsets:
        raise InputError(
            f"Cannot use {predictor.prefix}={given!r}. Give terms alone, as in '~ 1' or "
            "'~ age + C(arm)', with no response, offset or random effect."
        )
    return sides


def idle_subtractions(predictor: TwoPredictors, mean_terms: Any) -> list[str]:
    """A message for each subtraction from a second formula's dot that removes no term.

    The terms behind a dot are written elsewhere, so it is easy to subtract `x` where the mean has
    `scale(x)`. The formula must already have passed `second_sides`.
    """
    given = predictor.formula
    right = given.rpartition("~")[2]
    if not dot_places(right):
        return []

    def terms_of(text: str) -> set[Any] | None:
        try:
            return set(formulas.split(f"y ~ {with_dot_as(text, mean_terms)}", ())[1])
        except (FormulaicError, InputError):
            # Without the subtraction it may be no formula, as when that fills a bracket.
            return None

    messages = []
    for start, stop in subtractions(right):
        subtracted = right[start + 1 : stop].strip()
        # A number says whether there is an intercept, which needs none to be there before.
        if not subtracted.isdigit() and terms_of(right[:start] + right[stop:]) == terms_of(right):
            messages.append(
                f"In {predictor.prefix}={given!r}, subtracting {subtracted} removes no term. "
                f"The dot stands for {listing(map(str, mean_terms))}. Write it as it is there."
            )
    return messages


def on_basis(second: Second, x: Float[np.ndarray, "terms rows"], team: Team) -> Second:
    """`second` with the transform that makes its covariates orthonormal. Aliasing is an error."""
    _, transform, aliases = orthonormalize(x.copy(), second.names, team)
    if aliases:
        raise InputError(
            f"In the second formula, that for {second.prefix}, {listing(aliases)} is constant or "
            "follows from the other terms in the rows used. Remove it."
        )
    return dataclasses.replace(second, transform=transform)
