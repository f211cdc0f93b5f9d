"""The parameters that are linear in the solver's coordinates: coefficients and cuts."""

import itertools
from typing import NamedTuple, cast

import numpy as np

from qcjax.design.sample import Recipe
from qcjax.families.base import Family
from qcjax.families.two_predictors import TwoPredictors
from qcjax.likelihood.model import Model


class Layout(NamedTuple):
    """The coefficients of the base means come first; then, response by response, the others."""

    names: list[str]
    #: (names, coordinates). A row of zeros is a coefficient that was dropped for one trait.
    matrix: np.ndarray
    n_coefficients: int
    #: Which of the family's coordinates these stand for.
    taken: tuple[bool, ...]

    def values(self, model: Model, x: np.ndarray) -> np.ndarray:
        used = self.matrix.any(axis=0)
        values = np.where(self.matrix.any(axis=1), self.matrix[:, used] @ x[used], np.nan)
        for places in model.zero_places():
            # No row is within reach of an excess zero, so only that much is known.
            if x[places[0]] + 5 * np.linalg.norm(x[places[1:]]) < -15:
                own = self.matrix[:, places].any(axis=1)
                values[own] = np.where(self.matrix[own, places[0]] != 0, -np.inf, np.nan)
        return values


def coefficient_names(recipe: Recipe) -> list[str]:
    if recipe.roles.groups is not None:
        return recipe.terms
    return [f"{trait}:{term}" for trait in recipe.responses for term in recipe.terms]


def _starts(family: Family) -> list[int]:
    sizes = (len(member.domains()) for member in family.per_response())
    return list(itertools.accumulate(sizes, initial=0))


def zero_runs(family: Family, recipe: Recipe) -> tuple[tuple[int, int], ...] | None:
    """`Model.zeros`"""
    each = zip(recipe.responses, family.per_response(), _starts(family), strict=False)
    runs = (
        (start, start + len(recipe.seconds[name].names))
        for name, member, start in each
        if member.has_excess_zeros and recipe.seconds[name].names[0] == "Intercept"
    )
    return tuple(runs) or None


def layout_of(model: Model, recipe: Recipe) -> Layout:
    unit, p = np.eye(model.size), model.n_coefficients
    own = dict(zip(coefficient_names(recipe), recipe.whole_transform() @ unit[:p], strict=True))
    others, taken = {}, np.zeros(model.size, bool)
    family = model.family
    for name, member, start in zip(
        recipe.responses, family.per_response(), _starts(family), strict=False
    ):
        trait, first = "" if recipe.roles.groups else f"{name}:", model.family_index + start
        if (second := recipe.seconds.get(name)) is not None:
            places = slice(first, first + len(second.names))
            labels = (
                f"{trait}{cast(TwoPredictors, member).prefix}:{term}" for term in second.names
            )
            others |= dict(zip(labels, second.transform @ unit[places], strict=True))
            taken[places] = True
        if name in recipe.categories:
            labels = [label for label, score in recipe.categories[name] if score is not None]
            places = slice(first, first + len(labels) - 2)
            cuts = np.cumsum([-own.pop(f"{trait}Intercept"), *unit[places]], axis=0)
            pairs = zip(itertools.pairwise(labels), cuts, strict=True)
            others |= {f"{trait}cut[{a}|{b}]": row for (a, b), row in pairs}
            taken[places] = True
    rows = np.array([*own.values(), *others.values()])
    return Layout(
        [*own, *others], rows, len(own), tuple(taken[model.family_index : model.c_index].tolist())
    )
