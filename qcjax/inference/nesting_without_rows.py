"""Nesting as far as names can tell it, for two saved fits, which hold no rows to compare."""

from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.special_cases import covariance_boundaries_by_name, effects_boundaries_by_name
from qcjax.design.terms.formulas import split
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.nested_dependence import covariance_bounds


def _named_effects(fitted: FittedModel, by_factor: bool) -> RandomEffects | None:
    """The random effects, with the columns of each one's factor in its name if `by_factor`."""
    if (random := fitted.model.random) is None or not by_factor:
        return random
    each = zip(fitted.recipe.roles.factor_columns(), random.of_factors(), strict=True)
    names = (f"{random.names[k]} {sorted(columns)}" for columns, own in each for k in own)
    return random.replace(names=tuple(names))


def boundaries_by_name(
    small: FittedModel, large: FittedModel, regrouped: bool
) -> dict[str, int | None]:
    """For each part of the model, the restrictions on a boundary; None if it is not nested."""
    same_times = small.recipe.roles.time == large.recipe.roles.time
    return _predictor_boundaries(small, large) | {
        "covariance": covariance_boundaries_by_name(
            small.parameters.covariance,
            large.model.covariance,
            covariance_bounds(large).lower,
            same_times,
        ),
        "random effects": effects_boundaries_by_name(
            _named_effects(small, regrouped), _named_effects(large, regrouped)
        ),
    }


def _second_terms(fitted: FittedModel) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
    """By response, the terms of its dispersion; and those of any excess zeros or the like."""
    recipe, spreads, others = fitted.recipe, {}, {}
    for name, member in zip(recipe.responses, fitted.model.family.per_response(), strict=True):
        found = {second.prefix: set(second.names) for second in recipe.seconds.get(name, ())}
        own = member.dispersion_predictor()
        spreads[name] = {"Intercept"} if own is None else found.pop(own.prefix)
        others |= dict(zip([name], found.values(), strict=False))
    return spreads, others


def _predictor_boundaries(small: FittedModel, large: FittedModel) -> dict[str, int | None]:
    inner, outer = small.recipe, large.recipe
    terms = set(inner.terms) <= set(outer.terms) and inner.roles.offsets == outer.roles.offsets
    # A formula's offset() is not among its terms.
    terms &= _offsets(inner.roles.formula) == _offsets(outer.roles.formula)
    (narrow, few), (wide, many) = _second_terms(small), _second_terms(large)
    zeros = all(own <= many.get(name, set()) for name, own in few.items())
    spreads = all(own <= wide.get(name, set()) for name, own in narrow.items())
    # Having no excess zeros is a boundary, which holds all of their coefficients at once.
    added = sum(len(own) for name, own in many.items() if name not in few)
    return {
        "terms or offset": 0 if terms and inner.responses == outer.responses else None,
        "trials": 0 if inner.roles.trials == outer.roles.trials else None,
        "terms for zeros": added if zeros else None,
        "terms for dispersion": 0 if spreads else None,
    }


def _offsets(formula: str) -> set[str]:
    return {term for term in map(str, split(formula, ("(dot)",))[1]) if term.startswith("offset(")}
