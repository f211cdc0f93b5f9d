"""From the solver's coordinates to a `RegressionModel` in the units of the user's table."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.design.padded_reading import check_paddable, coding, shown_terms
from qcjax.design.sample import Recipe
from qcjax.design.terms.second_terms import with_places
from qcjax.errors import FitWarning
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.regression_model import RegressionModel
from qcjax.families.base import Family
from qcjax.likelihood.constants import constant, only_parameters_as_leaves
from qcjax.parameters import Reciprocal


def _plain_if_finite(value: Any) -> Any:
    """A reciprocal parameter as itself, unless it is infinite, which no optimizer could move."""
    return 1 / value.inverse if isinstance(value, Reciprocal) and np.all(value.inverse) else value


def _mean_model(
    beta: Float[np.ndarray, "coefficients"], family: Family, recipe: Recipe
) -> tuple[Float[np.ndarray, "terms *traits"], Family]:
    """The coefficients and the family, as a fit reports them."""
    coef = (recipe.whole_transform() @ beta).reshape(len(recipe.responses), -1)
    members = []
    for own, name, member in zip(coef, recipe.responses, family.per_response(), strict=True):
        values = [_plain_if_finite(item.value) for item in member.declared()]
        for second, places in with_places(recipe.seconds.get(name, ())):
            values[places] = second.transform @ values[places]
        member = only_parameters_as_leaves(member.with_values(values))
        if name in recipe.categories:
            # The solver holds the first cut at 0, and estimates minus that cut as the intercept.
            intercept = recipe.terms.index("Intercept")
            member, own[intercept] = member.replace(first=jnp.asarray(-own[intercept])), 0
        members.append(member)
    coef = coef[:, [recipe.terms.index(term) for term in shown_terms(recipe)]]
    return coef.T if recipe.roles.groups is None else coef[0], family.with_per_response(members)


def _effects(random: RandomEffects) -> tuple[RandomEffects, Float[np.ndarray, "effects effects"]]:
    """The effects with a Cholesky factor in the user's units, and its rotation to the fit's own.

    A QR decomposition gives both, and unlike Cholesky's algorithm it allows a singular covariance.
    """
    given = random.user_factor()
    factor, rotation = np.zeros_like(given), np.zeros_like(given)
    for block in set(random.blocks):
        own = np.ix_(*[np.equal(random.blocks, block)] * 2)
        q, r = np.linalg.qr(given[own].T)
        signs = np.where(np.diag(r) < 0, -1, 1)
        factor[own], rotation[own] = r.T * signs, (q * signs).T
    return random.replace(entries=jnp.asarray(factor[random.places()]), _units=None), rotation


def _in_own_time(covariance: Covariance) -> Covariance:
    """The covariance with its decay for each of the user's units of time, if a float can hold it.

    The decay in one second may round to 1 in float32, and that in a century may underflow.
    """
    settled, floats = covariance.settled(), jnp.finfo(jnp.result_type(float))

    def fits(decay: Any) -> bool:
        # A decay acts through its logarithm, which should keep four digits.
        return bool(np.all((decay > floats.tiny**0.5) & (1 - decay > 1e4 * floats.epsneg)))

    pairs = zip(covariance.declared(), settled.declared(), strict=True)
    for (name, _, before), (_, _, after) in pairs:
        if before is not after and fits(before) and not fits(after):
            message = (
                f"cov.{name} is {np.min(after):.12g} for each unit of time, too near an end of its "
                f"range for {floats.dtype}. So model.covariance.{name} is for about one gap "
                "between rows, and model.covariance.report() converts it. To avoid this, give the "
                "time in a unit nearer to those gaps."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
            return covariance
    return settled


def _limits(fitted: FittedModel, covariance: Covariance) -> dict[Any, tuple[float, float]]:
    """The bounds that the fitted groups set, such as that on compound symmetry's negative rho."""
    limits, start = {}, fitted.model.c_index + 1
    for item in covariance.declared():
        own = slice(start, start := start + int(np.prod(item.shape)))
        if item.domain.kind == "real" and own.stop > own.start:
            lower, upper = fitted.bounds.lower[own].min(), fitted.bounds.upper[own].max()
            limits[type(covariance), item.name] = float(lower), float(upper)
    return limits


def regression_model(fitted: FittedModel, nodes: int | None) -> RegressionModel:
    """The fit's model, in JAX's default precision. `nodes` are those that gave its `loglik`."""
    recipe, model = fitted.recipe, fitted.model
    check_paddable(recipe)
    at = model.at(model.at_unit_c(fitted.x))
    coef, family = _mean_model(at.beta, at.family, recipe)
    covariance = only_parameters_as_leaves(_in_own_time(at.covariance))
    random, rotation = (None, None) if at.random is None else _effects(at.random)
    required = coding(recipe)
    if recipe.times is None and not covariance.reads_times(unit_gaps=False):
        del required["times"]
    return RegressionModel(
        coef=jnp.asarray(coef),
        family=family,
        covariance=covariance,
        random=random,
        # Only the ratio of Gamma to c matters. But at infinite Gamma, c is the one way back.
        c=constant(at.c) if at.c > 0 else jnp.asarray(at.c),
        nodes=None if model.rule is None else int(nodes or model.rule.count),
        _rotation=None if rotation is None else constant(rotation),
        _limits=tuple(_limits(fitted, covariance).items()),
        _coding=tuple(required.items()),
    )
