"""Nesting as far as names can tell it, for two saved fits, which hold no rows to compare."""

from qcjax.covariance.special_cases import covariance_boundaries_by_name, effects_boundaries_by_name
from qcjax.design.sample import Recipe
from qcjax.design.terms.formulas import split
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.nested_dependence import covariance_bounds


def boundaries_by_name(small: FittedModel, large: FittedModel) -> dict[str, int | None]:
    """For each part of the model, the restrictions on a boundary; None if it is not nested."""
    same_times = small.recipe.roles.time == large.recipe.roles.time
    return _predictor_boundaries(small.recipe, large.recipe) | {
        "covariance": covariance_boundaries_by_name(
            small.model.covariance,
            large.model.covariance,
            covariance_bounds(large).lower,
            same_times,
        ),
        "random effects": effects_boundaries_by_name(small.model.random, large.model.random),
    }


def _predictor_boundaries(inner: Recipe, outer: Recipe) -> dict[str, int | None]:
    terms = set(inner.terms) <= set(outer.terms) and inner.roles.offsets == outer.roles.offsets
    # A formula's offset() is not among its terms.
    terms &= _offsets(inner.roles.formula) == _offsets(outer.roles.formula)
    zeros = all(
        name in outer.seconds and set(own.names) <= set(outer.seconds[name].names)
        for name, own in inner.seconds.items()
    )
    # Having no excess zeros is a boundary, which holds all of their coefficients at once.
    added = sum(len(own.names) for name, own in outer.seconds.items() if name not in inner.seconds)
    return {
        "terms or offset": 0 if terms and inner.responses == outer.responses else None,
        "trials": 0 if inner.roles.trials == outer.roles.trials else None,
        "terms for zeros": added if zeros else None,
    }


def _offsets(formula: str) -> set[str]:
    return {term for term in map(str, split(formula, ("(dot)",))[1]) if term.startswith("offset(")}
