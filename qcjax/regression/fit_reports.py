"""What every fit reports: its estimates, Wald inference and summary."""

import abc
import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qcjax.design.responses import family_name
from qcjax.design.sample import Sample
from qcjax.errors import InputError, check_alpha, unknown
from qcjax.estimation.fitting import FitContents
from qcjax.estimation.standard_errors import COV_TYPES, CovType
from qcjax.inference.degrees_of_freedom import degrees_of_freedom
from qcjax.inference.implied_moments import (
    Implied,
    implied,
    implies_independence,
    summary_subsample,
)
from qcjax.inference.variables import Variable, variables_in
from qcjax.regression.summary import Summary, general_notes, response_notes
from qcjax.runtime.settings import working


@functools.lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of text costs as much as an evaluation of a small fit."""
    return pd.Index(names)


class FitReports(abc.ABC):
    """Estimates and Wald inference, shared by longitudinal and multivariate fits."""

    def __init__(self, analysis: FitContents, derived: dict[str, Any] | None = None) -> None:
        self._analysis, self._record, self._fitted = analysis, analysis.record, analysis.fitted
        # What needs a pass over the data is computed on first use, or comes from a saved file.
        self._derived = derived or {}
        if self._record.processes > 1 and analysis.sample is not None:
            # The processes must work these out together, so they cannot wait for a first use.
            _ = self._freedom

    @property
    def _fingerprint(self) -> str:
        if "fingerprint" not in self._derived and (sample := self._analysis.sample):
            self._derived["fingerprint"] = sample.fingerprint()
        return self._derived["fingerprint"]

    @property
    def _correlation(self) -> np.ndarray:
        """The numbers of `implied_correlation`. Computing them also finds the summary's advice."""
        if "correlation" not in self._derived and (sample := self._analysis.sample):
            if implies_independence(self._fitted):
                # This is known without the moments, whose kernel would have to be compiled.
                self._derived["correlation"] = self._zero_correlation(sample)
                return self._derived["correlation"]
            with working(), np.errstate(all="ignore"):
                try:
                    cells = implied(self._fitted, sample, summary_subsample(self._fitted, sample))
                except NotImplementedError:
                    cells = None
                self._derived["correlation"] = self._summarize_correlation(cells)
        return self._derived["correlation"]

    @property
    def _freedom(self) -> np.ndarray:
        if "freedom" not in self._derived and (sample := self._analysis.sample):
            with working():
                self._derived["freedom"] = degrees_of_freedom(self._record, self._fitted, sample)
        return self._derived["freedom"]

    @property
    def _variables(self) -> dict[str, Variable]:
        """What the fit saw of each variable. An older saved fit lists none."""
        if "variables" not in self._derived and (sample := self._analysis.sample):
            self._derived["variables"] = variables_in(sample)
        return {name: Variable(*own) for name, own in self._derived.get("variables", {}).items()}

    @property
    def _typical_freedom(self) -> float:
        """For what depends on all the coefficients."""
        return float(np.median(self._freedom[: self._fitted.model.n_coefficients]))

    @abc.abstractmethod
    def _summarize_correlation(self, cells: Implied | None) -> np.ndarray:
        """The implied correlation; NaN if the family does not give the moments for `cells`."""

    @abc.abstractmethod
    def _zero_correlation(self, sample: Sample) -> np.ndarray:
        """The implied correlation of independent responses; NaN where the sample has no pair."""

    @property
    def _family_name(self) -> str:
        return ", ".join(map(family_name, self._fitted.model.family.per_response()))

    @property
    def _covariance_name(self) -> str:
        return self._fitted.covariance_name

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<{type(self).__name__} {self.formula!r}: loglik {self.loglik:.3f}, {state}>"

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(
            values, _index(tuple(self._record.estimates.names)).view(), name=name, copy=True
        )

    @property
    def formula(self) -> str:
        return self._record.formula

    @property
    def params(self) -> pd.Series:
        """Coefficients; any for zeros, or cuts; then `random.`, `cov.` and `family.` parameters."""
        return self._series(self._record.estimates.values, "estimate")

    @property
    def cov_type(self) -> str:
        return self._record.cov_type

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors of the fit's `cov_type`; NaN for a parameter on its boundary."""
        variances = np.diag(self._record.estimates.covariances[self.cov_type])
        return self._series(np.sqrt(np.maximum(variances, 0)), "std_error")

    @property
    def df_inference(self) -> pd.Series:
        """Each parameter's degrees of freedom in tests and intervals. Few mean a noisy sandwich."""
        return self._series(self._freedom, "df")

    @property
    def _statistics(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._record.estimates.values / self.std_errors.to_numpy()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against 0. For an SD or another scale, use `lr_test` instead."""
        return self._series(2 * special.stdtr(self._freedom, -np.abs(self._statistics)), "p_value")

    @property
    def loglik(self) -> float:
        """The full loglikelihood, without the ridge."""
        return self._record.loglik

    @property
    def objective(self) -> float:
        """What was maximized: the loglikelihood less the ridge."""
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

    @property
    def aic(self) -> float:
        self._refuse_if_weighted("AIC")
        return 2 * self._record.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the log of `nobs`, as in lme4 and statsmodels."""
        self._refuse_if_weighted("BIC")
        return math.log(self.nobs) * self._record.n_parameters - 2 * self.loglik

    @property
    def nobs(self) -> int:
        """How many rows of the table were used."""
        return self._record.nobs

    @property
    def n_groups(self) -> int:
        return self._record.n_groups

    @property
    def n_dropped(self) -> int:
        """How many rows were left out for missing values."""
        return self._record.n_dropped

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The parameters whose estimate is an end of their range."""
        return self._record.estimates.at_boundary

    @property
    def cov_shape(self) -> pd.Series:
        """Shares or correlations within Gamma, which stay finite when its scale is infinite."""
        return pd.Series(self._record.estimates.shape, dtype=float, name="estimate")

    @property
    def events(self) -> dict[str, str]:
        """For each response given by two labels, the one that counts as 1."""
        return {name: pair[1] for name, pair in self._fitted.recipe.labels.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        return tuple(concern.message for concern in self._record.concerns)

    def cov_params(self, cov_type: CovType | None = None) -> pd.DataFrame:
        """The covariance of `params`: `"robust"`, `"model"`, or by default the fit's own."""
        if cov_type not in (None, *COV_TYPES):
            raise unknown("cov_type", cov_type, COV_TYPES)
        if cov_type == "model":
            self._refuse_if_weighted("covariance from the information alone")
        estimates = self._record.estimates
        matrix = estimates.covariances[cov_type or self.cov_type]
        return pd.DataFrame(matrix, estimates.names, estimates.names, copy=True)

    @staticmethod
    def _critical(alpha: float, df: Any) -> Any:
        check_alpha(alpha)
        return special.stdtrit(df, 1 - alpha / 2)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns `lower` and `upper`.

        They stay in range: those of positive parameters are made on the log scale.
        """
        names = _index(tuple(self._record.estimates.names)).view()
        return pd.DataFrame(self._ends(alpha).T, names, ["lower", "upper"])

    def _ends(self, alpha: float) -> np.ndarray:
        estimates = self._record.estimates
        (lowest, highest), values = estimates.ranges, estimates.values
        reach = np.outer([-1, 1], self._critical(alpha, self._freedom) * self.std_errors.to_numpy())
        with np.errstate(all="ignore"):
            positive = (lowest == 0) & (highest == np.inf)
            ends = np.where(positive, values * np.exp(reach / values), values + reach)
        return np.clip(ends, lowest, highest)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: term, estimate, std_error, statistic, p_value, lower, upper."""
        estimates, (lower, upper) = self.params, self._ends(alpha)
        return pd.DataFrame(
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

    @abc.abstractmethod
    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        """The summary's title, the facts of the model, and notes on what it implies."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table to print."""
        record = self._record
        title, facts, notes = self._describe()
        figures = [
            ("Log-likelihood", f"{self.loglik:.3f}"),
            *(
                [("Weights", str(self._fitted.recipe.roles.weights))]
                if self._weighted
                else [("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]
            ),
            ("Converged", "yes" if self.converged else "NO"),
            ("Solver", record.solver),
            ("Std. errors", "sandwich" if self.cov_type == "robust" else "observed information"),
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
        return Summary(
            title=f"{title}: {self.formula}",
            facts=facts,
            figures=figures,
            table=self.tidy(alpha),
            n_coefficients=coefficients,
            statistic="t" if self.cov_type == "robust" else "z",
            alpha=alpha,
            at_boundary=self.at_boundary,
            notes=notes,
        )


def contents_of(fit: FitReports) -> FitContents:
    """What lies behind a fit, for the layers above. Users get the fit alone."""
    return fit._analysis
