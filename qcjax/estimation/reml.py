"""Fitting by restricted maximum likelihood (REML): which models allow it, and what it reports.

A fit first finds the maxima of the plain likelihood, and goes on from those. Its loglikelihood has
the constants of lme4's `lmer` and nlme's `gls`, so it depends on the units of the fixed terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from qcjax.covariance.base import Covariance, Extent
from qcjax.design.responses import family_name
from qcjax.design.sample import Recipe, Roles, Sample
from qcjax.errors import FitWarning, InputError
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fit_facts import RemlFacts
from qcjax.estimation.information import along_any_ridge
from qcjax.estimation.objectives import SampleData
from qcjax.families.base import Family
from qcjax.likelihood.derivatives import Evaluation
from qcjax.likelihood.model import Model
from qcjax.matrices import restricted
from qcjax.runtime.devices import Team
from qcjax.solvers.newton import Point
from qcjax.solvers.restricted import AnyObjective, RestrictedObjective, maximize_restricted
from qcjax.solvers.search import Optimum
from qcjax.solvers.start import effect_entries, independent_point, with_gamma_coordinates

#: The most numbers in the information's slopes: coefficients squared, times the other parameters.
MOST_SLOPES = 50_000_000
# The restricted likelihood is flat in a parameter that keeps less than this share of its curvature.
_ABSORBED = 1e-7
_ABSORBED_MESSAGE = (
    "The fixed terms absorb a random effect or a variance, so REML has no information on it, and "
    "its estimate is arbitrary. So are the standard errors of those terms. A factor should be "
    "either fixed or random: remove one of the two."
)


def check_reml(reml: Any, roles: Roles, family: Family, covariance: Covariance) -> None:
    """Refuse REML unless the responses are jointly normal, with linear means."""
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml is {reml!r}. Give True or False.")
    if not reml:
        return
    for member in family.per_response():
        if not member.has_normal_posterior():
            zeros = " and excess zeros" if member.has_excess_zeros else ""
            raise InputError(
                "REML is for the gaussian family with the identity link, and this model has the "
                f"{family_name(member)} family with the {member.link} link{zeros}. Leave out "
                "`reml`, to fit by maximum likelihood."
            )
    if not (covariance.is_independent or covariance.has_exact_margins):
        name = covariance.name or type(covariance).__name__
        raise InputError(
            f"REML needs jointly normal responses, and the quasi-copula's covariance {name!r} does "
            "not give those. Use a random term such as (1 | id) with no `covariance`, or "
            "copula='gaussian', or covariance='independent'. Or leave out `reml`."
        )
    if roles.weights is not None:
        raise InputError(
            "With sampling weights there is no true likelihood, and so no restricted one. Leave "
            "out `reml` or `weights`. For unequal variances, use `dispersion`."
        )


def check_size(model: Model) -> None:
    """Refuse a model whose information has too many slopes to hold."""
    coefficients = model.n_coefficients
    if coefficients**2 * (others := model.size - coefficients - 1) > MOST_SLOPES:
        raise InputError(
            f"REML holds a matrix of the {coefficients} coefficients for each of the {others} "
            f"other parameters, and its limit is {MOST_SLOPES:,} numbers. Use fewer terms or a "
            "simpler correlation, or leave out `reml`."
        )


def as_fitted(objective: AnyObjective, recipe: Recipe, reml: RemlFacts | None) -> Any:
    """The objective that a fit maximized, for those who maximize it again."""
    return objective if reml is None else RestrictedObjective(objective, recipe.dropped())


def _interior_starts(model: Model, data: SampleData, extent: Extent) -> list[Point]:
    """Starts with moderate dependence, which owe nothing to the plain maximum."""
    x = independent_point(model, data.coefficients.ravel())
    if model.random is None:
        shapes = model.covariance.starts(extent) if model.covariance.domains() else []
        return [with_gamma_coordinates(model, x, shape.coordinates()) for shape in shapes]
    # Each effect starts as large as its response's residuals under independence.
    pairs = zip(data.parts, data.coefficients, strict=True)
    squares = [np.mean((part.y - part.predictor(beta)) ** 2) for part, beta in pairs]
    sds, effects = np.sqrt(data.site.team.mean(np.array(squares))), data.sample.recipe.effects
    assert effects is not None
    rows, columns = model.random.places()
    responses = np.array(effects.responses or [0] * len(effects.names))
    x[effect_entries(model)] = np.where(rows == columns, sds[responses[rows]], 0)
    return [x]


def _profiled(
    found: Evaluation,
    information: Float[np.ndarray, "coefficients coefficients"],
    free: Bool[np.ndarray, "coefficients"],
) -> Float[np.ndarray, "coordinates coordinates"]:
    """The Hessian in two blocks: minus I, and that of the restricted likelihood proper.

    The coefficients' covariance is then exactly the inverse of I, as in `lmer`. The other block has
    the coefficients profiled out, and so loses nothing by the want of cross terms.
    """
    p, hessian = len(free), np.zeros_like(found.hessian)
    cross = found.hessian[:p, p:] * free[:, None]
    taken = cross.T @ np.linalg.solve(restricted(information, free), cross)
    hessian[:p, :p], hessian[p:, p:] = -information, found.hessian[p:, p:] + taken
    return hessian


def _constant(recipe: Recipe) -> float:
    """What brings the restricted loglikelihood from the orthonormal basis to the user's design."""
    kept = ~recipe.dropped()
    log_determinant = np.linalg.slogdet(recipe.whole_transform()[np.ix_(kept, kept)]).logabsdet
    return float(kept.sum() * math.log(2 * math.pi) / 2 + log_determinant)


def _span(sample: Sample, team: Team) -> Float[np.ndarray, "probes"]:
    """Numbers that tell the space of the fixed terms from any other on the same rows.

    They are the sums of squares that the terms explain in a constant, and in pseudo-random columns
    made from the responses. So neither the terms' coding nor the order of the rows changes them.
    """
    hashes = np.zeros(len(sample.rows), np.uint64)
    for values in sample.y[np.argsort(sample.recipe.responses)]:
        own = pd.util.hash_array(np.nan_to_num(values, nan=np.inf) + 0.0)
        hashes = pd.util.hash_array(hashes ^ own)
    noise = hashes.astype("<u8").view("<i2").reshape(-1, 4) / 2**15
    noise -= team.total(noise.sum(axis=0)) / (rows := team.total(len(noise)))
    sums = team.total(sample.basis @ np.column_stack([np.ones(len(noise)), noise]))
    return np.sum(sums**2, axis=0) / rows / [rows, 1, 1, 1, 1]


class RemlMaximum(NamedTuple):
    """What REML adds to its `Optimum`."""

    constant: float
    span: Float[np.ndarray, "probes"]
    #: The slopes of the coefficients' information in the other coordinates.
    slopes: Float[np.ndarray, "rho coefficients coefficients"]
    concerns: list[Concern]

    def facts(
        self, covariance: Float[np.ndarray, "coordinates coordinates"], cov_type: str
    ) -> RemlFacts:
        """What a fit keeps. `covariance` is the inverse information of all the coordinates."""
        if cov_type != "model":
            return RemlFacts(self.constant, self.span, None)
        p = self.slopes.shape[1]
        own, others = covariance[:p, :p], covariance[p:, p:]
        moving = np.flatnonzero(np.diag(others) > 0)
        scale = np.sqrt(np.diag(others)[moving])
        values, vectors = np.linalg.eigh(others[np.ix_(moving, moving)] / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
        changes = -own @ np.tensordot(root, self.slopes[moving], 1) @ own
        return RemlFacts(self.constant, self.span, changes)


def by_reml(
    objective: AnyObjective, plain: Optimum, data: SampleData, extent: Extent
) -> tuple[Optimum, RemlMaximum]:
    """The maximum of the restricted likelihood, from that of the `plain` one."""
    sample, team, model = data.sample, data.site.team, plain.model
    aliased = sample.recipe.dropped()
    reml = RestrictedObjective(objective.with_model(model), aliased)
    optimum = maximize_restricted(reml, plain, _interior_starts(model, data, extent))
    optimum = along_any_ridge(reml, optimum)  # pyright: ignore[reportArgumentType]

    found, information = reml.with_information(optimum.x)
    hessian, concerns = found.hessian, []
    if np.isfinite(found.value):
        hessian = _profiled(found, information.matrix, ~aliased)
        before = np.abs(np.diag(reml.objective(optimum.x).hessian))
        absorbed = np.abs(np.diag(hessian)) < _ABSORBED * before
        # What is left of their curvature is rounding, which must not pass for information.
        hessian = np.where(absorbed[:, None] | absorbed, 0, hessian)
        concerns = [Concern(FitWarning, _ABSORBED_MESSAGE)] * bool(absorbed.any())
    constant = _constant(sample.recipe)
    found = found._replace(
        value=found.value + constant, loglik=found.loglik + constant, hessian=hessian
    )
    rest = RemlMaximum(constant, _span(sample, team), information.slopes, concerns)
    return optimum._replace(evaluation=found), rest
