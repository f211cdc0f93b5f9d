"""What every fit reports."""

import abc
import dataclasses
import math

import numpy as np
import pandas as pd
from scipy import special

from qcjax.errors import InputError, unknown
from qcjax.regression.concerns import Concern
from qcjax.regression.estimates import COV_TYPES, CovType, Estimates
from qcjax.regression.summary import Summary, boundary_notes


@dataclasses.dataclass(frozen=True)
class Record:
    """The facts of a fit that need no data to report."""

    formula: str
    estimates: Estimates
    n_coefficients: int
    n_parameters: int
    cov_type: str
    solver: str
    ridge: float
    loglik: float
    objective: float
    nobs: int
    n_groups: int
    n_dropped: int
    lacking: dict[str, int]
    converged: bool
    evaluations: int
    maxima: int
    concerns: list[Concern]


class Results(abc.ABC):
    """Estimates and Wald inference, shared by longitudinal and multivariate fits."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<{type(self).__name__} {self.formula!r}: loglik {self.loglik:.3f}, {state}>"

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._record.estimates.names, name=name, copy=True)

    @property
    def formula(self) -> str:
        return self._record.formula

    @property
    def params(self) -> pd.Series:
        """Coefficients, then Gamma's parameters (`cov.`), then the family's (`family.`)."""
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
    def df_inference(self) -> float:
        """Degrees of freedom of the t reference: groups - 1 with the sandwich, else infinite."""
        return self.n_groups - 1 if self.cov_type == "robust" else math.inf

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against 0."""
        statistic = np.abs((self.params / self.std_errors).to_numpy())
        return self._series(2 * special.stdtr(self.df_inference, -statistic), "p_value")

    @property
    def loglik(self) -> float:
        """The full loglikelihood, without the ridge."""
        return self._record.loglik

    @property
    def objective(self) -> float:
        """What was maximized: the loglikelihood less the ridge."""
        return self._record.objective

    @property
    def aic(self) -> float:
        return 2 * self._record.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the log of `nobs`, as in lme4 and statsmodels."""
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
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        return tuple(concern.message for concern in self._record.concerns)

    def cov_params(self, cov_type: CovType | None = None) -> pd.DataFrame:
        """The covariance of `params`: `"robust"`, `"model"`, or by default the fit's own."""
        if cov_type not in (None, *COV_TYPES):
            raise unknown("cov_type", cov_type, COV_TYPES)
        estimates = self._record.estimates
        matrix = estimates.covariances[cov_type or self.cov_type]
        return pd.DataFrame(matrix, estimates.names, estimates.names, copy=True)

    def _critical(self, alpha: float) -> float:
        if not 0 < alpha < 1:
            raise InputError(f"alpha is {alpha}. Give a number between 0 and 1: 0.05 for 95%.")
        return float(special.stdtrit(self.df_inference, 1 - alpha / 2))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns `lower` and `upper`.

        They stay in range: those of positive parameters are made on the log scale.
        """
        estimates = self._record.estimates
        (lowest, highest), values = estimates.ranges, estimates.values
        reach = np.outer([-1, 1], self._critical(alpha) * self.std_errors.to_numpy())
        with np.errstate(all="ignore"):
            positive = (lowest == 0) & (highest == np.inf)
            ends = np.where(positive, values * np.exp(reach / values), values + reach)
        return pd.DataFrame(np.clip(ends, lowest, highest).T, estimates.names, ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: term, estimate, std_error, statistic, p_value, lower, upper."""
        statistic = (self.params / self.std_errors).rename("statistic")
        columns = [self.params, self.std_errors, statistic, self.pvalues, self.conf_int(alpha)]
        return pd.concat(columns, axis=1).rename_axis("term").reset_index()

    @abc.abstractmethod
    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        """The summary's title, the facts of the model, and notes on what it implies."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table to print."""
        record = self._record
        title, facts, notes = self._describe()
        figures = [
            ("Log-likelihood", f"{self.loglik:.3f}"),
            ("AIC", f"{self.aic:.2f}"),
            ("BIC", f"{self.bic:.2f}"),
            ("Converged", "yes" if self.converged else "NO"),
            ("Solver", record.solver),
            ("Std. errors", "sandwich" if self.cov_type == "robust" else "observed information"),
        ]
        if record.ridge:
            figures += [("Ridge", f"{record.ridge:g}"), ("Penalized", f"{record.objective:.3f}")]
        notes = [*(f"WARNING: {message}" for message in self.warnings), *notes]
        notes += boundary_notes(self.params[list(self.at_boundary)])
        if len(self.cov_shape) and np.isfinite(self.cov_shape).all():
            shape = ", ".join(f"{name} = {value:.3f}" for name, value in self.cov_shape.items())
            notes.append(f"Shape of Gamma: {shape}.")
        if record.maxima > 1:
            notes.append(f"Dependence is strong: this is the best of {record.maxima} maxima found.")
        if record.n_dropped:
            lacking = ", ".join(f"{name} {count}" for name, count in record.lacking.items())
            notes.append(
                f"Rows dropped for missing values: {record.n_dropped} (missing: {lacking})."
            )
        if self.cov_type == "robust":
            notes.append(f"Tests and intervals use t with {self.n_groups - 1} degrees of freedom.")
        return Summary(
            title=f"{title}: {self.formula}",
            facts=facts,
            figures=figures,
            table=self.tidy(alpha),
            n_coefficients=record.n_coefficients,
            statistic="t" if self.cov_type == "robust" else "z",
            alpha=alpha,
            at_boundary=self.at_boundary,
            notes=notes,
        )
