"""Fitting repeated measures from a long table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.covariance import CovarianceSpec, make_covariance
from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import as_copula
from qcjax.design.sample import LongSample, Roles, Sample
from qcjax.design.terms.formulas import has_trials
from qcjax.design.terms.random_terms import random_terms
from qcjax.distribution.score_limits import check_tails
from qcjax.errors import InputError
from qcjax.estimation.concerns import warn
from qcjax.estimation.fitting import Options, analyse
from qcjax.estimation.standard_errors import CovType
from qcjax.families import make_family
from qcjax.families.base import Family
from qcjax.families.links import Link
from qcjax.inference.correlation_checks import neighbours_out_of_reach
from qcjax.inference.implied_moments import Implied, neighbour_correlation
from qcjax.inference.own_families import with_families_checked
from qcjax.regression import copula_choice
from qcjax.regression.factor_summary import factor_lines, factor_notes
from qcjax.regression.fit_actions import FitMethods
from qcjax.regression.idle_options import time_note, warn_if_idle


class Fit(FitMethods):
    """A fit to repeated measures, as `fit` returns it.

    Its properties give the estimates and the statistics of the fit. Its methods predict, simulate,
    test and check.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> fit.nobs, fit.n_groups, fit.n_dropped, fit.converged
        (3074, 1537, 0, True)
        >>> fit.params.round(2).to_dict()
        {'Intercept': 3.29, 'age': -0.01, 'cov.theta': 6.55}
        >>> fit.std_errors.round(3)["age"].item()
        0.002
        >>> round(fit.loglik), round(fit.aic)
        (-21254, 42515)
        >>> fit.implied_correlation.round(2).to_dict()
        {'mean': 0.46, 'min': 0.45, 'max': 0.46}
    """

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the base mean, as a Series of shape (terms,)."""
        return self.params.iloc[: self._record.n_coefficients]

    @property
    def implied_correlation(self) -> Any:
        """The correlation that the fit implies for successive responses of a group.

        It can differ from pair to pair, so the Series holds its `mean`, `min` and `max`. They are
        NaN if no group has two rows, or if a user's family lacks the moments needed.

        With many effects it is a table of those three, with a row for each factor. It gives the
        intraclass correlation: that of two responses with the same covariates which share a level
        of the factor, and so of any in which it is nested, but of no other.
        """
        labels = ["mean", "min", "max"]
        if (facts := self._record.factors) is not None:
            return pd.DataFrame(self._correlation, facts.names, labels, copy=True)
        return pd.Series(self._correlation, labels, name="correlation", copy=True)

    def _summarize_correlation(self, cells: Implied | None) -> Float[np.ndarray, "3"]:
        sample = self._analysis.sample
        if cells is None or not isinstance(sample, LongSample) or sample.sizes.max() < 2:
            return np.full(3, np.nan)
        values = neighbour_correlation(cells, sample)
        # A fit with no Gamma to estimate makes no claim about it, and so gets no advice.
        if self._fitted.model.covariance.domains():
            self._derived["advice"] = neighbours_out_of_reach(cells, self._fitted, sample)
        values = values[~np.isnan(values)] if np.isfinite(values).any() else values
        return np.array([values.mean(), values.min(), values.max()])

    def _zero_correlation(self, sample: Sample) -> Float[np.ndarray, "3"]:
        return np.full(3, 0.0 if sample.sizes.max() > 1 else np.nan)

    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        model, roles = self._fitted.model, self._fitted.recipe.roles
        facts = [
            ("Family", f"{self._family_name}, {model.family.link} link"),
            *self._dependence_facts,
            ("Rows used", f"{self.nobs}"),
            ("Rows dropped", f"{self.n_dropped}"),
        ]
        named = [("Time", roles.time), ("Offset", *roles.offsets), ("Trials", *roles.trials)]
        named = [(role, str(column)) for role, column in named if column is not None]
        if self._record.factors is not None:
            means = self.implied_correlation["mean"].items()
            listed = "; ".join(f"{name} {value:.3f}" for name, value in means)
            notes = [f"Implied correlation of two like rows in one level: {listed}."]
            notes += [*factor_notes(self._record), *filter(None, [time_note(self._fitted)])]
            facts += [*factor_lines(self._record, roles.clusters), *named]
            return "Mixed model fit", facts, notes
        smallest, largest = self._record.size_range
        ragged = f"{smallest} to {largest}, mean {self.nobs / self.n_groups:.1f}"
        facts += [
            ("Groups", f"{self.n_groups} ({roles.groups})"),
            ("Group sizes", ragged if smallest < largest else f"{largest}"),
            *named,
        ]
        if model.rule is not None and model.random is not None:
            each = " each" if len(model.random.names) > 1 else ""
            facts.append(("Quadrature", f"{model.rule.count} adaptive nodes{each}"))
        dependent = model.covariance.domains() or model.random is not None
        mean, lowest, highest = self._correlation if dependent else (0, 0, 0)
        spread = f" on average ({lowest:.3f} to {highest:.3f})" if highest - lowest > 5e-4 else ""
        implied = f"{mean:.3f}{spread}" if np.isfinite(mean) else "unknown for this family"
        kind = "Gaussian copula" if model.covariance.has_exact_margins else "Quasi-copula"
        return (
            f"{kind if model.random is None else 'Mixed model'} fit",
            facts,
            [
                f"Implied correlation of neighbouring responses: {implied}.",
                *self._derived.get("advice", []),
                *filter(None, [time_note(self._fitted)]),
            ],
        )


def specify(
    formula: str,
    groups: str | None,
    family: str | Family,
    covariance: CovarianceSpec | None,
    link: str | Link | None,
    time: str | None,
    offset: str | float | None,
    trials: str | int | None,
    event: Any,
    context: Mapping[str, Any] | None,
    weights: str | None,
    zero: str | None,
    levels: Sequence[Any] | None,
    copula: str,
    correlation: str | None,
    dispersion: str | None,
) -> tuple[Roles, Family, Covariance]:
    """The model that these arguments of `fit` describe. `pad` passes them by the same names."""
    terms = random_terms(formula if isinstance(formula, str) else "")
    effects_groups, factors, clusters = terms.groups, terms.factors, None
    if effects_groups is not None:
        is_the_factor = len(factors) == 1 and str(groups).casefold() == effects_groups.casefold()
        groups, clusters = effects_groups, None if is_the_factor else groups
        factors = () if factors == ((groups,),) else factors
    if copula_choice.is_gaussian(copula, correlation, covariance):
        covariance = copula_choice.for_visits(correlation)
    if covariance is None:
        covariance = "random_intercept" if effects_groups is None else "independent"
    counted = "cbind()" if has_trials(formula) else trials
    family = make_family(family, link, counted, zero, levels, dispersion)
    if groups is None:
        raise InputError(
            "Give `groups`, the column that identifies subjects, or a term such as (1 | id). For "
            "several responses, use fit_multivariate."
        )
    covariance = make_covariance(covariance)
    if given := as_copula(covariance):
        covariance = copula_choice.like(given)
        check_tails(family)
    if covariance.has_exact_margins and effects_groups is not None:
        raise InputError(
            "The Gaussian copula takes no random terms, since its coefficients act on the mean "
            "over all subjects. Remove them and give `groups`: correlation='exchangeable' plays "
            "the part of a random intercept. Or leave out `copula`."
        )
    if covariance.has_row_per_time and time is None:
        raise InputError(
            "An unstructured matrix has a row for each visit, so give their column as `time`. For "
            "a row of traits for each subject, use fit_multivariate."
        )
    offsets: tuple[Any, ...] = (offset,)
    roles = Roles(
        formula,
        groups,
        time,
        offsets,
        (trials,),
        (event,),
        context or {},
        weights,
        factors,
        clusters,
    )
    return roles, family, covariance


def fit(
    formula: str,
    data: Any,
    groups: str | None = None,
    family: str | Family = "gaussian",
    *,
    covariance: CovarianceSpec | None = None,
    link: str | Link | None = None,
    time: str | None = None,
    offset: str | float | None = None,
    trials: str | int | None = None,
    event: Any = None,
    ridge: float = 0.0,
    solver: str = "newton",
    cov_type: CovType = "robust",
    device: Any = None,
    distributed: bool = False,
    context: Mapping[str, Any] | None = None,
    nodes: int | None = None,
    weights: str | None = None,
    zero: str | None = None,
    levels: Sequence[Any] | None = None,
    copula: str = "quasi",
    correlation: str | None = None,
    dispersion: str | None = None,
    reml: bool = False,
) -> Fit:
    """Fit a quasi-copula regression to repeated measures, by maximum likelihood in float64.

    Args:
        formula: such as `"y ~ x * C(arm) + log(dose)"`, in formulaic's language. As in lme4, it
            may hold random terms such as `(1 + t | id)`, `(1 + t || id)`, `(1 | school/pupil)` or
            `(1 | id) + (1 | item)`, an offset such as `offset(log(days))`, and a binomial response
            such as `cbind(k, n - k)`. Several factors, or more than three effects, make a model
            with *many effects*, which takes no `covariance`, `nodes`, `solver` or `distributed`.
        data: a pandas or Polars DataFrame with a row for each measurement. Rows that lack a
            value in any column used are dropped and counted.
        groups: the column that identifies independent subjects. Random terms give them too; but
            if all their factors are nested in this column, the sandwich is clustered by it.
        family: a name, such as `"poisson"`, or a `Family`. Its parameters are estimated.
        covariance: the dependence within a group: `"random_intercept"`, `"ar1"`, `"cs"`,
            `"markov"`, `"independent"`, `"unstructured"` over a few times, or a `Covariance` such
            as `VarianceComponents(["intercept", "slope(x)"])`. The default is the first. With
            random effects it is `"independent"`, which gives lme4's model.
        link: the link for a family given by name, if not its default: a name or a `Link`.
        time: the column that orders each group. AR(1) and the Markov form use its gaps, and
            without it the order of the rows. It changes no estimate under a covariance that
            treats a group's rows alike.
        offset: a column, or a number, added to the linear predictor.
        trials: the binomial's trials: a column or a number.
        event: which of a binary response's two labels counts as 1. The summary names it.
        ridge: subtracts `ridge * groups * sum(scale ** 2) / 2` from the loglikelihood, where
            the scales are theta or sigma2. It keeps Gamma finite. The Gaussian copula takes none.
        solver: `"newton"`, `"lbfgs"` or `"block"`. All end with the same test of convergence.
        cov_type: `"robust"` for the sandwich, or `"model"` for the observed information. Many
            effects get the second if they leave too few independent clusters, as crossed ones do.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a `jax.Device`; or, to shard the groups, `"all"`, a
            list of devices or a mesh. By default, JAX's own.
        distributed: fit across the processes of `jax.distributed`. Each calls this with its own
            groups, and each gets the whole fit.
        context: further functions and constants that the formula may name.
        nodes: quadrature nodes for each random effect. By default, as many as bring the
            loglikelihood within 0.01 of the exact one.
        weights: a column of sampling weights, one for each group. Under independence with no
            random effects, they may vary by row.
        zero: a formula for the logit of an excess zero, such as `"~ 1"` or `"~ age"`. A dot
            stands for the mean's fixed terms.
        levels: the categories of an ordinal response, from the lowest up.
        copula: `"quasi"`, or `"gaussian"` for the Gaussian copula. That can give dependence of any
            strength, and its coefficients act on E[Y], as in GEE. It takes no `covariance` and no
            random terms.
        correlation: for the Gaussian copula, that of a group's normal scores: `"exchangeable"`,
            the default; `"ar1"`, which reads the gaps in `time`; their sum with noise,
            `"exchangeable+ar1"`; or `"unstructured"` over a few times.
        dispersion: a formula for the log of the family's spread, such as `"~ C(visit)"`: of the
            Gaussian's `sigma`, the negative binomial's `r`, the gamma's `shape`, the beta's
            `precision`, or the one positive parameter of your own family. A dot stands for the
            mean's fixed terms.
        reml: fit by restricted maximum likelihood, which corrects the variances for the
            coefficients that were estimated. It is for the Gaussian family with the identity link:
            with random terms, the Gaussian copula or independence. With `cov_type="model"`, tests
            and intervals then have Satterthwaite's degrees of freedom, as in lmerTest.

    Returns:
        A `Fit`. Print its `summary()`, and run its `check()` before relying on the model.

    Raises:
        InputError: if the arguments or the data cannot be fitted. The message says what to change.

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> fit = qc.fit("smoke ~ age", data, groups="seqn", family="poisson")
        >>> fit.coef.round(3).to_dict()
        {'Intercept': 3.293, 'age': -0.009}
    """
    roles, base, covariance = specify(
        formula,
        groups,
        family,
        covariance,
        link,
        time,
        offset,
        trials,
        event,
        context,
        weights,
        zero,
        levels,
        copula,
        correlation,
        dispersion,
    )
    if nodes is not None and covariance.has_exact_margins:
        raise InputError(
            f"nodes={nodes!r} is for random effects, and the Gaussian copula has none. It chooses "
            "its own number of points. Leave `nodes` out."
        )
    if nodes is not None and not (isinstance(formula, str) and random_terms(formula).groups):
        raise InputError(f"nodes={nodes!r} is for random effects. Add a term such as (1 | id).")
    options = Options(ridge, solver, cov_type, device, distributed, nodes, reml)
    analysis = analyse(data, roles, base, covariance, options)
    analysis = with_families_checked(analysis, options)
    warn_if_idle(analysis, options, [family], [levels])
    warn(analysis.record.concerns)
    return Fit(analysis, device=device)
