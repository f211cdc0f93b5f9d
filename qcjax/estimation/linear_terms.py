"""The reported parameters that are linear functions of the solver's coordinates.

The solver works on an orthonormal basis of the design, and on the gaps between an ordinal family's
cuts. One matrix takes a point to the user's coefficients, to those of any second linear predictor,
and to the cuts themselves.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import Recipe
from qcjax.design.terms.second_terms import Second, with_places
from qcjax.families.base import Family
from qcjax.likelihood.model import Model


class Layout(NamedTuple):
    """The names of the linear parameters, and the matrix that computes them from a point.

    The coefficients of the base means come first. Then, response by response, come those of any
    second predictor and any cuts.
    """

    names: list[str]
    #: A row of zeros stands for a coefficient that was dropped for one trait.
    matrix: Float[np.ndarray, "parameters coordinates"]
    #: How many of the names are coefficients of the base means.
    n_coefficients: int
    #: Which of the family's coordinates are reported here, and so not as `family.` parameters.
    taken: tuple[bool, ...]

    def values(
        self, model: Model, x: Float[np.ndarray, "coordinates"]
    ) -> Float[np.ndarray, "parameters"]:
        """The parameters at `x`. A coefficient that was dropped is NaN."""
        used = self.matrix.any(axis=0)
        values = np.where(self.matrix.any(axis=1), self.matrix[:, used] @ x[used], np.nan)
        for places in model.zero_places():
            # If even a row with extreme covariates has no chance of an excess zero, the intercept
            # is reported as minus infinity, and the slopes have no meaning.
            if x[places[0]] + 5 * np.linalg.norm(x[places[1:]]) < -15:
                own = self.matrix[:, places].any(axis=1)
                values[own] = np.where(self.matrix[own, places[0]] != 0, -np.inf, np.nan)
        return values


def coefficient_names(recipe: Recipe) -> list[str]:
    """The terms; or, for several traits, `trait:term` for each trait in turn."""
    if recipe.roles.groups is not None:
        return recipe.terms
    return [f"{trait}:{term}" for trait in recipe.responses for term in recipe.terms]


def second_names(recipe: Recipe, response: str, second: Second) -> list[str]:
    """The names of a second predictor's coefficients, such as `zero:age` or `smoke:zero:age`."""
    trait = "" if recipe.roles.groups else f"{response}:"
    return [f"{trait}{second.prefix}:{term}" for term in second.names]


def first_coordinates(family: Family) -> list[int]:
    """Where each response's parameters begin among the family's coordinates."""
    sizes = (len(member.domains()) for member in family.per_response())
    return list(itertools.accumulate(sizes, initial=0))


def zero_runs(family: Family, recipe: Recipe) -> tuple[tuple[int, int], ...] | None:
    """The value for `Model.zeros`: where the family's coordinates give a logit of excess zeros.

    There is one (start, stop) for each zero-inflated response whose logit has an intercept.
    """
    each = zip(recipe.responses, family.per_response(), first_coordinates(family), strict=False)
    runs = (
        (start, start + len(recipe.seconds[name][0].names))
        for name, member, start in each
        if member.has_excess_zeros and recipe.seconds[name][0].names[0] == "Intercept"
    )
    return tuple(runs) or None


def layout_of(model: Model, recipe: Recipe) -> Layout:
    # Row k of the identity picks coordinate k, so combinations of its rows are rows of the matrix.
    unit = np.eye(model.size)
    coefficients = recipe.whole_transform() @ unit[: model.n_coefficients]
    own = dict(zip(coefficient_names(recipe), coefficients, strict=True))
    others = {}
    taken = np.zeros(model.size, bool)
    family = model.family
    for name, _member, start in zip(
        recipe.responses, family.per_response(), first_coordinates(family), strict=False
    ):
        trait = "" if recipe.roles.groups else f"{name}:"
        first = model.family_index + start
        for second, span in with_places(recipe.seconds.get(name, ())):
            places = slice(first + span.start, first + span.stop)
            labels = second_names(recipe, name, second)
            others |= dict(zip(labels, second.transform @ unit[places], strict=True))
            taken[places] = True
        if name in recipe.categories:
            labels = [label for label, score in recipe.categories[name] if score is not None]
            places = slice(first, first + len(labels) - 2)
            # The first cut is minus the intercept, and each later one adds a gap.
            cuts = np.cumsum([-own.pop(f"{trait}Intercept"), *unit[places]], axis=0)
            pairs = zip(itertools.pairwise(labels), cuts, strict=True)
            others |= {f"{trait}cut[{a}|{b}]": row for (a, b), row in pairs}
            taken[places] = True
    rows = np.array([*own.values(), *others.values()])
    return Layout(
        [*own, *others], rows, len(own), tuple(taken[model.family_index : model.c_index].tolist())
    )
