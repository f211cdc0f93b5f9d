"""What every fit reports: its estimates, Wald inference and summary."""

import abc
import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from qcjax.covariance.copula_names import as_copula, correlation_name
from qcjax.design.responses import family_name
from qcjax.errors import InputError, check_alpha, unknown
from qcjax.estimation.fitting import FitContents
from qcjax.estimation.standard_errors import COV_TYPES, CovType
from qcjax.inference.intervals import wald_limits
from qcjax.inference.linear_functions import exponentiated, logs_of_ratios
from qcjax.regression import idle_options
from qcjax.regression.fit_state import FitState
from qcjax.regression.summary import Summary, general_notes, reml_notes, response_notes


@functools.lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    """A cached index. Building an index of text costs as much as an evaluation of a small fit."""
    return pd.Index(names)


class FitReports(FitState):
    """Estimates and Wald inference, shared by longitudinal and multivariate fits."""

    @property
    def _family_name(self) -> str:
        return ", ".join(map(family_name, self._fitted.model.family.per_response()))

    @property
    def _covariance_name(self) -> str:
        return self._fitted.covariance_name

    @property
    def _dependence_facts(self) -> list[tuple[str, str]]:
        if (copula := as_copula(self._fitted.model.covariance)) is None:
            return [("Covariance", self._covariance_name)]
        points = [("Points", f"{self._fitted.points} for each group")] * bool(self._fitted.points)
        return [("Correlation", correlation_name(copula.structure)), *points]

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<{type(self).__name__} {self.formula!r}: loglik {self.loglik:.3f}, {state}>"

    def _series(self, values: Float[np.ndarray, "parameters"], name: str) -> pd.Series:
        return pd.Series(
            values, _index(tuple(self._record.estimates.names)).view(), name=name, copy=True
        )

    @property
    def formula(self) -> str:
        """The formula that was fitted, as text."""
        return self._record.formula

    @property
    def params(self) -> pd.Series:
        """All estimates, as a Series of shape (parameters,) indexed by name.

        The coefficients come first, followed by any for excess zeros and any cuts of an ordinal
        response. Then come the `random.` parameters of any random effects, the `cov.` parameters of
        Gamma or the `copula.` ones of a Gaussian copula, and the `family.` parameters, such as a
        dispersion.
        """
        return self._series(self._record.estimates.values, "estimate")

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: `"robust"` (the sandwich) or `"model"` (information).

        A fit with many effects has the second, whatever was asked, if its clusters are too few.
        """
        return self._record.cov_type

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors of the fit's `cov_type`, as a Series like `params`.

        A parameter on its boundary has none, and gets NaN.
        """
        variances = np.diag(self._record.estimates.covariances[self.cov_type])
        return self._series(np.sqrt(np.maximum(variances, 0)), "std_error")

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of t in tests and intervals, as a Series like `params`.

        They follow Satterthwaite's rule. A small number means that a few groups decide that
        sandwich standard error. With `cov_type="model"` they are infinite, except for the
        coefficients of a REML fit, which have lmerTest's.
        """
        return self._series(self._freedom, "df")

    @property
    def _statistics(self) -> Float[np.ndarray, "parameters"]:
        with np.errstate(all="ignore"):
            return self._record.estimates.values / self.std_errors.to_numpy()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against 0, as a Series like `params`.

        They are not valid for an SD or another scale, whose 0 is a boundary. Use `lr_test` for
        those.
        """
        return self._series(2 * special.stdtr(self._freedom, -np.abs(self._statistics)), "p_value")

    @property
    def reml(self) -> bool:
        """Whether the fit is by restricted maximum likelihood (REML)."""
        return self._fitted.reml is not None

    @property
    def loglik(self) -> float:
        """The loglikelihood at the estimates, with all constants and without any ridge.

        For a REML fit it is the restricted one, as `lmer` and `gls` give it.
        """
        return self._record.loglik

    @property
    def loglik_error(self) -> float:
        """An estimate of the numerical error in `loglik`. It is 0 if no integral was needed.

        Random effects need one, and so do discrete responses under the Gaussian copula.
        """
        return self._record.loglik_error

    @property
    def objective(self) -> float:
        """What was maximized: the loglikelihood less any ridge penalty."""
        return self._record.objective

    @property
    def _weighted(self) -> bool:
        return self._fitted.recipe.roles.weights is not None

    def _refuse_if_weighted(self, what: str) -> None:
        if self._weighted:
            raise InputError(
                f"With sampling weights there is no true likelihood, and so no {what}. Use "
                "wald_test(), conf_int() or the cluster bootstrap."
            )

    def _refuse_if_few_clusters(self, what: str, remedy: str) -> None:
        if (facts := self._record.factors) is not None and facts.too_few_clusters:
            raise InputError(f"This fit has no {what}, since {facts.too_few_clusters}. {remedy}")

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 * parameters - 2 * loglik`. A fit with weights refuses it."""
        self._refuse_if_weighted("AIC")
        return 2 * self._record.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `log(nobs) * parameters - 2 * loglik`.

        It counts rows and not groups, as lme4 and statsmodels do. A fit with weights refuses it.
        """
        self._refuse_if_weighted("BIC")
        return math.log(self.nobs) * self._record.n_parameters - 2 * self.loglik

    @property
    def nobs(self) -> int:
        """How many rows of the table were used."""
        return self._record.nobs

    @property
    def n_groups(self) -> int:
        """How many independent groups were used.

        With many effects they are the clusters, which no factor's level links. In any other
        multivariate fit, each row is a group.
        """
        return self._record.n_groups

    @property
    def n_dropped(self) -> int:
        """How many rows were left out for missing values."""
        return self._record.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the search ended at a point that passed the test for a maximum."""
        return self._record.converged

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The names of the parameters whose estimate is an end of their range."""
        return self._record.estimates.at_boundary

    @property
    def cov_shape(self) -> pd.Series:
        """The shape of Gamma apart from its size, as a Series indexed by name.

        It holds shares of variance components, correlations within an unstructured Gamma, or the
        Markov form's sign. These stay finite when Gamma is infinite. For a Gaussian copula it holds
        any factors' loadings, or the share of noise in `"exchangeable+ar1"`. Otherwise it is empty.
        """
        return pd.Series(self._record.estimates.shape, dtype=float, name="estimate")

    @property
    def events(self) -> dict[str, str]:
        """For each response that was given as two labels, the label that counts as 1."""
        return {name: pair[1] for name, pair in self._fitted.recipe.labels.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning that the fit gave about its estimates."""
        return tuple(concern.message for concern in self._record.concerns)

    def cov_params(self, cov_type: CovType | None = None) -> pd.DataFrame:
        """The estimated covariance matrix of `params`.

        Args:
            cov_type: `"robust"` for the sandwich, or `"model"` for the inverse of the observed
                information. The default is the fit's own. A fit with weights has only the first,
                and one with too few clusters only the second.

        Returns:
            A table of shape (parameters, parameters), labelled by name on both axes.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.cov_params("model").shape
            (3, 3)
        """
        if cov_type not in (None, *COV_TYPES):
            raise unknown("cov_type", cov_type, COV_TYPES)
        if cov_type == "model":
            self._refuse_if_weighted("covariance from the information alone")
        if cov_type == "robust":
            self._refuse_if_few_clusters("sandwich", "Use cov_params('model').")
        estimates = self._record.estimates
        matrix = estimates.covariances[cov_type or self.cov_type]
        return pd.DataFrame(matrix, estimates.names, estimates.names, copy=True)

    @staticmethod
    def _critical(alpha: float, df: Any) -> Any:
        """The critical value of a two-sided t test."""
        check_alpha(alpha)
        return special.stdtrit(df, 1 - alpha / 2)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald confidence intervals.

        They stay within each parameter's range. Those of positive parameters are made on the log
        scale, and those of a Gaussian copula's correlations on Fisher's.

        Args:
            alpha: one minus the confidence level.

        Returns:
            A table with a row for each parameter, and the columns `lower` and `upper`.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.conf_int().loc["age"].round(3).to_dict()
            {'lower': -0.013, 'upper': -0.006}
        """
        names = _index(tuple(self._record.estimates.names)).view()
        return pd.DataFrame(self._ends(alpha).T, names, ["lower", "upper"])

    def _ends(self, alpha: float) -> Float[np.ndarray, "2 parameters"]:
        """The lower and the upper limits of the Wald intervals."""
        margins = self._critical(alpha, self._freedom) * self.std_errors.to_numpy()
        return wald_limits(self._record.estimates, margins, self._fitted.model.covariance)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates and their Wald inference in one table.

        Args:
            alpha: one minus the confidence level.
            exponentiate: whether to report ratios of means, odds or hazards, for the coefficients
                on a log, logit or cloglog scale. Their standard errors are by the delta method.

        Returns:
            A table with a row for each parameter, and the columns `term`, `estimate`, `std_error`,
            `statistic`, `p_value`, `lower` and `upper`. With `exponentiate`, a further column,
            `exponentiated`, marks the rows that were.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.tidy()["term"].tolist()
            ['Intercept', 'age', 'cov.theta']
        """
        estimates, (lower, upper) = self.params, self._ends(alpha)
        table = pd.DataFrame(
            {
                "term": estimates.index,
                "estimate": estimates.to_numpy(),
                "std_error": self.std_errors.to_numpy(),
                "statistic": self._statistics,
                "p_value": self.pvalues.to_numpy(),
                "lower": lower,
                "upper": upper,
            }
        )
        if not exponentiate:
            return table
        if not (chosen := estimates.index.isin(logs_of_ratios(self._fitted))).any():
            idle_options.no_ratios()
        return exponentiated(table, chosen).assign(exponentiated=chosen)

    @abc.abstractmethod
    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        """The summary's title, the facts of the model, and notes on what it implies."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table to print, with notes on how to read it.

        Args:
            alpha: one minus the confidence level of the intervals.

        Returns:
            A `Summary`, which prints as text and shows as HTML in a notebook.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> str(fit.summary()).splitlines()[0]
            'Quasi-copula fit: smoke ~ age'
        """
        record = self._record
        title, facts, notes = self._describe()
        information = "information" if self.reml else "observed information"
        sampled = record.factors is not None and record.loglik_nodes
        figures = [
            ("REML loglik" if self.reml else "Log-likelihood", f"{self.loglik:.3f}"),
            *[("Its error", f"about {self.loglik_error:.3f}")]
            * bool((self._fitted.points or sampled) and math.isfinite(self.loglik_error)),
            *(
                [("Weights", str(self._fitted.recipe.roles.weights))]
                if self._weighted
                else [("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]
            ),
            ("Converged", "yes" if self.converged else "NO"),
            ("Solver", record.solver),
            ("Std. errors", "sandwich" if self.cov_type == "robust" else information),
        ]
        if record.ridge:
            figures += [("Ridge", f"{record.ridge:g}"), ("Penalized", f"{record.objective:.3f}")]
        notes = [*(f"WARNING: {message}" for message in self.warnings), *notes]
        notes += [
            *self._fitted.recipe.notes,
            *response_notes(self._fitted.recipe, self._fitted.model.family),
        ]
        coefficients = len(self._fitted.layout.names)
        notes += general_notes(record, self._fitted.recipe, self._freedom, coefficients)
        notes += reml_notes(record, self._freedom) if self.reml else []
        return Summary(
            title=f"{title}{' by REML' * self.reml}: {self.formula}",
            facts=facts,
            figures=figures,
            table=self.tidy(alpha),
            n_coefficients=coefficients,
            statistic="t" if self.cov_type == "robust" or self.reml else "z",
            alpha=alpha,
            at_boundary=self.at_boundary,
            notes=notes,
        )


def contents_of(fit: FitReports) -> FitContents:
    """The statistics, model and sample behind a fit, for the scan and the command line."""
    return fit._analysis
