"""Fitting repeated measures from a long table."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qcjax.covariance import CovarianceSpec, make_covariance
from qcjax.covariance.base import Covariance
from qcjax.families import make_family
from qcjax.families.base import Family
from qcjax.likelihood.model import Model
from qcjax.likelihood.objective import Objective
from qcjax.likelihood.devices import Site, find_devices
from qcjax.regression.concerns import find_concerns, warn
from qcjax.regression.estimates import CovType, estimate, small_sample_factor
from qcjax.regression.features import without_sources
from qcjax.regression.fitting import Options, edge_signs, residual_shift
from qcjax.regression.implied import first_pair_correlation
from qcjax.regression.responses import family_name
from qcjax.regression.results import Record, Results
from qcjax.regression.runtime import working
from qcjax.regression.sample import Roles, Sample, read_sample
from qcjax.regression.separation import escaping_terms
from qcjax.solvers.search import Optimum, maximize
from qcjax.solvers.start import rough_fit


class Fit(Results):
    """A longitudinal fit, as `fit` returns it."""

    def __init__(self, record: Record, roles: Roles, sample: Sample, optimum: Optimum) -> None:
        super().__init__(record)
        self._roles, self._sample, self._optimum = roles, sample, optimum

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the base mean, by term."""
        return self.params.iloc[: self._record.n_coefficients]

    @property
    def group_sizes(self) -> pd.Series:
        """How many rows each group contributed."""
        grouping = self._sample.grouping
        return pd.Series(
            grouping.sizes, grouping.labels.rename(self._roles.groups), name="rows", copy=True
        )

    @functools.cached_property
    def implied_correlation(self) -> pd.Series:
        """The exact correlation of a group's first two responses: its mean, min and max."""
        spread = first_pair_correlation(self._optimum.model, self._optimum.x, self._sample)
        return pd.Series(spread, ["mean", "min", "max"], name="correlation")

    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        model, sizes, roles = self._optimum.model, self._sample.grouping.sizes, self._roles
        ragged = f"{sizes.min()} to {sizes.max()}, mean {sizes.mean():.1f}"
        facts = [
            ("Family", f"{family_name(model.family)}, {model.family.link} link"),
            ("Covariance", model.covariance.name or type(model.covariance).__name__),
            ("Rows used", f"{self.nobs}"),
            ("Rows dropped", f"{self.n_dropped}"),
            ("Groups", f"{self.n_groups} ({roles.groups})"),
            ("Group sizes", ragged if sizes.min() < sizes.max() else f"{sizes[0]}"),
        ]
        named = [("Time", roles.time), ("Offset", roles.offset), ("Trials", roles.trials)]
        facts += [(role, str(column)) for role, column in named if column is not None]
        if not model.covariance.domains():
            return "Quasi-copula fit", facts, ["Implied correlation between responses: 0."]
        try:
            mean, lowest, highest = self.implied_correlation
            implied = f"{mean:.3f} on average ({lowest:.3f} to {highest:.3f})."
        except NotImplementedError as error:
            implied = f"unknown. {error}"
        notes = [
            f"Implied correlation of a group's first two responses: {implied}",
            "Coefficients act on the base mean, from which E[Y] differs as Gamma grows. "
            "The cov. parameters describe Gamma, not the responses' covariance.",
        ]
        return "Quasi-copula fit", facts, notes


def fit_sample(
    sample: Sample, roles: Roles, family: Family, covariance: Covariance, options: Options
) -> Fit:
    y, groups, p = sample.y, sample.grouping.sizes.size, len(sample.terms)
    coefficients, started = rough_fit(sample.bind(family), sample.basis.values, y, sample.offset)
    family = family.with_values([item.value for item in started.declared()])
    extent = sample.grouping.extent()
    ridge = options.ridge if covariance.domains() else 0.0
    model = Model.of(family, without_sources(covariance).starts(extent)[0], p, ridge)
    site = Site(find_devices(None))
    chunks = map(sample.chunk, sample.blocks())

    def shifts() -> np.ndarray:
        return residual_shift(started, sample.basis, y, sample.predictor(coefficients))[None]

    optimum = maximize(
        Objective(model, chunks, groups, len(y), site), extent, coefficients, shifts, options.solver
    )
    factor = small_sample_factor(groups, len(y), p)
    estimates = estimate(optimum, sample.terms, sample.basis.transform, factor)
    escaping = []
    if optimum.escapes.size:
        escaping = escaping_terms(
            optimum.escapes, sample.basis, sample.terms, edge_signs(started, y)
        )
    constant = float(np.sum(started.log_constant(y)))
    record = Record(
        formula=roles.formula,
        estimates=estimates,
        n_coefficients=p,
        n_parameters=model.size - 1,
        cov_type=options.cov_type,
        solver=options.solver,
        ridge=ridge,
        loglik=float(optimum.evaluation.loglik) + constant,
        objective=float(optimum.evaluation.value if ridge else optimum.evaluation.loglik)
        + constant,
        nobs=len(y),
        n_groups=groups,
        n_dropped=sample.dropped,
        lacking=sample.lacking,
        converged=optimum.converged,
        evaluations=optimum.evaluations,
        maxima=optimum.maxima,
        concerns=find_concerns(optimum, estimates, escaping, groups, options.cov_type),
    )
    return Fit(record, roles, sample, optimum)


def fit(
    formula: str,
    data: Any,
    groups: str,
    family: str | Family = "gaussian",
    *,
    covariance: CovarianceSpec = "random_intercept",
    link: str | None = None,
    time: str | None = None,
    offset: str | None = None,
    trials: str | int | None = None,
    ridge: float = 0.0,
    solver: str = "newton",
    cov_type: CovType = "robust",
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a quasi-copula regression to repeated measures, by maximum likelihood in float64.

    Args:
        formula: such as `"y ~ x * C(arm) + log(dose)"`, in formulaic's language.
        data: a pandas or Polars DataFrame with a row for each measurement. Rows that lack a
            value in any column used are dropped and counted.
        groups: the column that identifies independent subjects.
        family: a name, such as `"poisson"`, or a `Family`. Its parameters are estimated.
        covariance: `"random_intercept"`, `"ar1"`, `"cs"`, `"independent"`, or a `Covariance`
            such as `VarianceComponents(["intercept", "slope(x)"])`.
        link: the link for a family given by name, if not its default.
        time: the column that orders each group. AR(1) uses its gaps, and without it row order.
        offset: a column added to the linear predictor.
        trials: the binomial's trials: a column or a number.
        ridge: subtracts `ridge * groups * sum(scale ** 2) / 2` from the loglikelihood, where
            the scales are theta or sigma2. It keeps Gamma finite.
        solver: `"newton"`, `"lbfgs"` or `"block"`. All end with the same test of convergence.
        cov_type: `"robust"` for the sandwich, or `"model"` for the observed information.
        context: further functions and constants that the formula may name.
    """
    family, covariance = make_family(family, link, trials), make_covariance(covariance)
    options = Options(ridge, solver, cov_type)
    options.check(covariance)
    roles = Roles(formula, groups, time, offset, trials, context or {})
    with working():
        result = fit_sample(
            read_sample(data, roles, family, covariance), roles, family, covariance, options
        )
    warn(result._record.concerns)
    return result
