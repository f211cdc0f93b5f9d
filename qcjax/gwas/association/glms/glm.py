"""Each trait's generalized linear model on the covariates, with no variant and no dependence.

These are the single-trait null models. They give the score for each trait's own test, and the start
from which a variant's effect in that trait, GLM_BETA, is estimated.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.families.base import Family
from qcjax.gwas.association.glms.derivatives import (
    RowDerivatives,
    as_argument,
    has_exact_information,
    log_weight_slopes,
    quasi_weight_factor,
    row_derivatives,
)
from qcjax.gwas.association.glms.nuisance import maximize_jointly
from qcjax.gwas.association.glms.pool import Pool
from qcjax.gwas.association.glms.scoring import fisher_scoring
from qcjax.runtime.compiled import call
from qcjax.runtime.transfers import to_host

# Directions of the basis are dropped if their information is below these shares of the largest.
# Before a fit, that finds redundant terms. After it, it also finds coefficients that have run off
# to infinity, as for a level of a factor that has no case.
_REDUNDANT, _SEPARATED = 1e-12, 1e-7
# A fit has converged when the squared length of its step, in standard errors, is below this.
_DECREMENT = 1e-8


class Nonlinearity(NamedTuple):
    """How far a trait's loglikelihood is from a quadratic in eta.

    It tells when one step from the null model is accurate enough as an estimate of an effect.
    """

    #: The weighted mean of mu'' / mu'.
    link_curvature: float
    #: The weighted mean of the derivative of the log weight in eta.
    weight_slope: float
    #: The loglikelihood is nearly quadratic over changes in eta that are small beside 1 / `rate`.
    rate: float
    #: The root mean square of the expected less the observed information, over the mean expected.
    information_noise: float


@dataclasses.dataclass(frozen=True)
class Glm:
    """One trait's GLM. It holds the rows that have the trait, sorted by person."""

    family: Family
    #: The number of each row's person.
    subjects: Int[np.ndarray, "rows"]
    y: Float[np.ndarray, "rows"]
    trials: Float[np.ndarray, "rows"] | None
    #: Spans the covariates. Once the GLM is fitted, its information matrix is the identity.
    basis: Float[np.ndarray, "terms rows"]
    eta: Float[np.ndarray, "rows"]
    #: If the coefficients were fitted to only some of the rows, the nonlinearity among those.
    subset_nonlinearity: Nonlinearity | None = None
    #: If the variant acts on the slope over time, each row's time less the mean time.
    trend: Float[np.ndarray, "rows"] | None = None
    #: For a family whose expected information is not known exactly, see `quasi_weight_factor`.
    quasi_factor: float | None = None

    def by_subject(
        self, values: Float[np.ndarray, "rows"], order: int, size: int
    ) -> Float[np.ndarray, "people"]:
        """Turn the rows' derivatives of this `order` in eta into each person's in the effect."""
        values = values if self.trend is None else values * self.trend**order
        return np.bincount(self.subjects, values, size)

    @functools.cached_property
    def has_repeats(self) -> bool:
        """Whether anyone has more than one row."""
        return bool(np.any(np.diff(self.subjects) == 0))

    @property
    def may_be_overdispersed(self) -> bool:
        """False for a single yes or no from each person, whose mean fixes its variance."""
        return self.has_repeats or not self.family.is_binary

    @property
    def family_of_rows(self) -> Family:
        """The family, with the rows' numbers of trials."""
        return self.family if self.trials is None else self.family.with_trials(self.trials)

    @functools.cached_property
    def null(self) -> RowDerivatives:
        """The derivatives with no variant in the model."""
        return row_derivatives(self.family, self.y, self.eta, self.trials, self.quasi_factor)

    @functools.cached_property
    def firth_adjusted(self) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "terms"]]:
        """The scores with Firth's adjustment, and the gradient that they give."""
        leverage = self.null.weight * np.einsum("kr,kr->r", self.basis, self.basis)
        score = self.null.score + leverage * self.null.link_curvature / 2
        return score, self.basis @ score

    @functools.cached_property
    def gradient(self) -> Float[np.ndarray, "terms"]:
        return self.basis @ self.null.score

    @property
    def information_gap(self) -> Float[np.ndarray, "rows"]:
        """The expected information less the observed."""
        return self.null.weight - self.null.observed

    @functools.cached_property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected, as it is under a canonical link."""
        return bool(np.abs(self.information_gap).sum() <= 1e-10 * self.null.weight.sum())

    @functools.cached_property
    def nonlinearity(self) -> Nonlinearity:
        if self.subset_nonlinearity:
            return self.subset_nonlinearity
        weight, curvature = self.null.weight, self.null.link_curvature
        if self.is_canonical:
            # The weight is then proportional to mu', which saves compiling another kernel.
            slope = curvature
        else:
            slope = log_weight_slopes(self.family, self.y, self.eta, self.trials, self.quasi_factor)
        # If eta has no units, a change of 1 is large whatever the trait.
        least_rate = float(not self.family.transform.has_units)
        if self.quasi_factor is not None:
            # The weights may be constant while the score is far from linear, as in a location
            # family. Such a score bends over about one standard deviation of the response.
            least_rate = max(least_rate, np.sqrt(weight.mean()))
        trend = np.ones_like(weight) if self.trend is None else self.trend
        shares = weight * trend**2 / (weight @ trend**2)
        rates = [curvature * trend, slope * trend, least_rate * trend]
        return Nonlinearity(
            link_curvature=float(shares @ rates[0]),
            weight_slope=float(shares @ rates[1]),
            rate=float(np.sqrt(max(shares @ rate**2 for rate in rates))),
            information_noise=float(np.sqrt(np.mean(self.information_gap**2)) / weight.mean()),
        )

    def _whitened(self, least: float) -> "Glm":
        """With a basis whose information is the identity, less the directions that have none."""
        values, vectors = np.linalg.eigh((self.basis * self.null.weight) @ self.basis.T)
        kept = values > least * values[-1]
        whitened = (vectors[:, kept] / np.sqrt(values[kept])).T @ self.basis
        glm = dataclasses.replace(self, basis=whitened)
        # The rows' derivatives do not depend on the basis, so the cached ones still hold.
        vars(glm)["null"] = self.null
        return glm

    @property
    def _nuisance(self) -> Bool[np.ndarray, "coordinates"]:
        """Which of the family's parameters must be estimated again whenever the coefficients are.

        Those are the thresholds of ordered categories, the share of excess zeros, and all the
        parameters of a family that is not exponential. A dispersion matters too little.
        """
        return np.array(self.family.linear_parameters(), bool) | (self.quasi_factor is not None)

    @property
    def refits_nuisance(self) -> bool:
        return bool(self._nuisance.any())

    def fitted(self, free: Bool[np.ndarray, "coordinates"] | None = None) -> "Glm":
        """At the maximum likelihood estimates. The family's `free` parameters are estimated too."""
        free = self._nuisance if free is None else free
        glm = self._with_best_coefficients()
        if not free.any():
            return glm
        family, eta = maximize_jointly(glm.family, free, glm.basis, glm.y, glm.eta, glm.trials)
        factor = glm.quasi_factor and quasi_weight_factor(family, glm.y, eta, glm.trials)
        glm = dataclasses.replace(glm, family=family, eta=eta, quasi_factor=factor)
        return glm._with_best_coefficients()

    def _with_best_coefficients(self) -> "Glm":
        basis = self._whitened(_REDUNDANT).basis
        pool, factor = Pool.of_one(basis, self.y, self.eta, self.trials), self.quasi_factor
        best = call(fisher_scoring, self.family, as_argument(factor), pool, np.array(_DECREMENT))
        change = to_host(best.coefficients)[0, : len(basis)]
        glm = dataclasses.replace(self, basis=basis, eta=self.eta + change @ basis)
        return glm._whitened(_SEPARATED)

    def with_variant(self, genotype: Float[np.ndarray, "people"]) -> tuple[float, float] | None:
        """A variant's effect and its variance, by a full fit to the people who have a call."""
        called = genotype >= 0
        if (null := self.among(called)) is None:
            return None
        g = genotype[called][null.subjects] * (1.0 if null.trend is None else null.trend)
        terms = np.vstack([null.basis, g])
        full = dataclasses.replace(null, basis=terms).fitted()
        # The fit changes its basis, so the effect is recovered by regressing the change in eta.
        weighted = terms * full.null.weight
        inverse = np.linalg.pinv(weighted @ terms.T, 1e-13)
        return inverse[-1] @ weighted @ (full.eta - null.eta), inverse[-1, -1]

    def among(self, called: Bool[np.ndarray, "people"]) -> "Glm | None":
        """The GLM of some people alone, fitted again. None if the trait is constant among them."""
        rows = np.flatnonzero(called[self.subjects])
        if not rows.size or np.ptp(self.y[rows]) == 0:
            return None
        return Glm(
            self.family,
            (np.cumsum(called) - 1)[self.subjects[rows]],
            self.y[rows],
            None if self.trials is None else self.trials[rows],
            self.basis.take(rows, axis=1),
            self.eta[rows],
            trend=None if self.trend is None else self.trend[rows],
            quasi_factor=self.quasi_factor,
        ).fitted()

    def extrapolated_from(self, called: Bool[np.ndarray, "people"]) -> "Glm | None":
        """The GLM of everyone, at the estimates from the `called` alone.

        None if there are no such estimates, or if they put anyone's mean out of its range.
        """
        if (subset := self.among(called)) is None:
            return None
        rows = np.flatnonzero(called[self.subjects])
        basis = self.basis.take(rows, axis=1)
        change = np.linalg.lstsq(basis @ basis.T, basis @ (subset.eta - self.eta[rows]))[0]
        glm = dataclasses.replace(
            self,
            family=subset.family,
            eta=self.eta + change @ self.basis,
            subset_nonlinearity=subset.nonlinearity,
            quasi_factor=subset.quasi_factor,
        )
        return glm._whitened(_REDUNDANT) if np.isfinite(glm.null.weight).all() else None


def trait_glms(fitted: FittedModel, sample: Sample) -> Iterator[Glm]:
    """Fit each trait's GLM, starting from the estimates of the joint null model."""
    beta, families = jax.tree.map(np.asarray, (fitted.parameters.beta, fitted.parameters.family))
    subjects = sample.group_numbers()[: len(sample.rows)]
    order = np.argsort(subjects, kind="stable")
    predictors = beta.reshape(len(sample.y), -1) @ sample.basis
    predictors = predictors if sample.offset is None else predictors + sample.offset
    dependent = fitted.model.kinds or fitted.model.random is not None
    for j, family in enumerate(families.per_response()):
        rows = order[~np.isnan(sample.y[j, order])]
        y, eta = sample.y[j, rows], predictors[j, rows]
        trials = None if sample.trials is None else sample.trials[j, rows]
        factor = None
        if not has_exact_information(family, y, eta, trials):
            factor = quasi_weight_factor(family, y, eta, trials)
        basis = sample.basis.take(rows, axis=1)
        glm = Glm(family, subjects[rows], y, trials, basis, eta, quasi_factor=factor)
        # The joint model ascribes some of a trait's dispersion to the dependence. Where the
        # dispersion affects the coefficients, the GLM needs its own estimate of it.
        free = None
        if dependent and family.parameters_move_slopes and not glm.refits_nuisance:
            free = np.ones(len(family.domains()), bool)
        best = glm.fitted(free)
        if dependent and len(best.basis) < len(basis):
            # With few cases, the dependence can account for all those of one sex, say, and send
            # their base mean to 0. They then have no weight, and a fit cannot bring them back. So
            # it starts again with everyone alike.
            offset = np.zeros(rows.size) if sample.offset is None else sample.offset[j, rows]
            level = np.average(eta - offset, weights=glm.null.weight)
            best = dataclasses.replace(glm, eta=offset + level).fitted(free)
        yield best
