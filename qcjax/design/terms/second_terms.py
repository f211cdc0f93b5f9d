"""The terms of a family's second linear predictor, such as those for excess zeros."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from qcjax.design.basis import orthonormalize
from qcjax.design.terms import formulas
from qcjax.design.terms.dots import with_dot_as
from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.runtime.devices import Team


@dataclasses.dataclass(frozen=True)
class Second:
    """What a fit learned about the terms of a second predictor."""

    spec: Any
    names: list[str]
    #: The user's coefficients are this matrix times the coefficients on the orthonormal basis.
    transform: Float[np.ndarray, "terms terms"]


def second_sides(
    family: Family, columns: Any, context: Any, mean_terms: Any, known: Second | None
) -> formulas.Sides | None:
    """Parse the formula of the family's second predictor; None if it has no such predictor.

    A dot stands for `mean_terms`, the fixed terms of the mean. If an earlier fit's terms are
    `known`, they are used in place of the formula's.
    """
    if (given := family.second_formula()) is None:
        return None
    left, _, right = given.rpartition("~")
    formula, learned = f"y ~ {with_dot_as(right, mean_terms)}", known and known.spec
    sides = None if left.strip() else formulas.parse(formula, columns, columns, context, learned)
    if sides is None or sides.effects or sides.offsets:
        raise InputError(
            f"Cannot use {family.second_prefix()}={given!r}. Give terms alone, as in '~ 1' or "
            "'~ age + C(arm)', with no response, offset or random effect."
        )
    return sides


def on_basis(second: Second, x: Float[np.ndarray, "terms rows"], team: Team) -> Second:
    """`second` with the transform that makes its covariates orthonormal. Aliasing is an error."""
    _, transform, aliases = orthonormalize(x.copy(), second.names, team)
    if aliases:
        raise InputError(
            f"In the second formula, such as that for zeros, {listing(aliases)} is constant or "
            "follows from the other terms in the rows used. Remove it."
        )
    return dataclasses.replace(second, transform=transform)
