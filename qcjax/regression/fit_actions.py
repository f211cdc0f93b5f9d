"""What can be done with any fit. Each method hands its work to a module, imported on use."""

import contextlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from qcjax.design.categories import labelled
from qcjax.design.sample import Sample
from qcjax.errors import InputError, check_alpha
from qcjax.estimation.fitting import Options
from qcjax.estimation.objectives import objective_of
from qcjax.inference import prediction
from qcjax.regression import idle_options
from qcjax.regression.fit_reports import FitReports
from qcjax.runtime.settings import working
from qcjax.tables.frames import as_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qcjax.inference.bootstrap import Bootstrap
    from qcjax.inference.check_result import Check
    from qcjax.inference.wald import Test


class FitMethods(FitReports):
    def _rows(self, data: Any, needs: Any) -> Sample:
        if data is not None:
            return self._fitted.read(data, needs)
        if self._analysis.sample is None:
            raise InputError("A loaded fit holds no rows of data. Give the table as an argument.")
        return self._analysis.sample

    def _own_rows(self, data: Any) -> Sample:
        """The rows that were fitted, for methods that fit again."""
        sample = self._rows(data, "responses")
        if self._record.processes > 1 or not self.converged:
            raise InputError("This needs a fit that converged, made within one process.")
        if data is not None and sample.fingerprint() != self._fingerprint:
            raise InputError("These are not the rows that were fitted. Give the original table.")
        return sample

    def _alone(self, table: pd.DataFrame) -> Any:
        """The one column of a longitudinal fit, or one for each trait."""
        return table.droplevel(1, axis=1) if table.columns.nlevels > 1 else table.iloc[:, 0]

    def predict(
        self,
        new: Any = None,
        kind: str = "mean",
        *,
        interval: bool = False,
        alpha: float = 0.05,
        group_size: int | None = None,
    ) -> Any:
        """Predict from the covariates: a Series, or for traits a DataFrame.

        Args:
            new: a table; by default, the rows fitted. Incomplete rows get NaN.
            kind: `"mean"`, E[Y], over any random effects; `"base_mean"`; or `"linear"`, the linear
                predictor with any offset, which for an ordinal response has no intercept. The
                last two are at effects of 0. `"probabilities"` gives a table with those of an
                ordinal response's categories, and `"zero"` that of an excess zero.
            interval: add the columns std_error, lower and upper, for the mean itself.
            group_size: E[Y] depends on the size of a row's group. By default that is its size
                in `new`; without the groups column, the commonest size in the fit. Under the
                Markov form it depends on the earlier rows instead.
        """
        with working():
            if new is None and group_size is None:
                sample, size = self._rows(None, None), None
            else:
                table = self._rows(None, None).table if new is None else new
                sample, size = prediction.marginal_rows(self._fitted, table, group_size)
            idle_options.of_prediction(self._fitted, kind, interval, alpha, group_size)
            if kind == "probabilities":
                if interval:
                    raise InputError("Probabilities come with no interval. Leave out `interval`.")
                return prediction.probabilities(self._fitted, sample, size, new is not None)
            critical = self._critical(alpha, self._typical_freedom) if interval else None
            columns = prediction.predict(self._fitted, sample, kind, size, critical)
        table = prediction.as_table(sample, columns, every_row=new is not None)
        return table if interval else self._alone(table)

    def predict_conditional(
        self, new: Any = None, quantiles: Sequence[float] = (0.025, 0.5, 0.975)
    ) -> pd.DataFrame:
        """Predict each response given the others that were observed in its group.

        For a next visit, add its row with the response missing. The columns are mean, std_dev,
        and q0.025 and so on; they take the estimates as known.
        """
        with working():
            sample = self._rows(new, "history")
            columns = prediction.conditional(self._fitted, sample, quantiles)
        return prediction.as_table(sample, columns, every_row=new is not None)

    def simulate(self, seed: Any = None, data: Any = None) -> Any:
        """Draw responses for the rows fitted, or for `data`: a Series, or a table of traits."""
        with working():
            sample = self._rows(data, "covariates")
            draws = {sample.recipe.responses[0]: prediction.simulate(self._fitted, sample, seed)}
        drawn = self._alone(prediction.as_table(sample, draws, every_row=data is not None))
        for name, categories in self._fitted.recipe.categories.items():
            if isinstance(drawn, pd.Series):
                return labelled(drawn, categories)
            drawn[name] = labelled(drawn[name], categories)
        return drawn

    def marginal_effects(
        self, variables: Sequence[str] | None = None, data: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average effects on E[Y]: a slope for each number, and contrasts for each factor.

        Args:
            variables: by default, all those of the formula.
            data: the rows to average over; by default, those fitted. The contrasts are the fit's
                own whatever these rows hold, so the treated alone give the effect in the treated.
        """
        from qcjax.inference.marginal_effects import marginal_effects

        with working():
            if data is None or prediction.has_groups(self._fitted, as_frame(data)):
                sample, size = self._rows(data, "covariates"), None
            else:
                sample, size = prediction.marginal_rows(self._fitted, data, None)
            table = marginal_effects(self._fitted, sample, size, variables, self._variables)
        value, error = table["estimate"], table["std_error"]
        reach = self._critical(alpha, self._typical_freedom) * error
        p = 2 * special.stdtr(self._typical_freedom, -np.abs(value / error))
        return table.assign(p_value=p, lower=value - reach, upper=value + reach)

    def wald_test(self, contrasts: Any) -> "Test":
        """Test contrasts jointly, with the fit's `cov_type`.

        Give an equation such as `"a - b = 0"`, a parameter's or a factor's name, a list of those,
        or a matrix with a column for each coefficient. A term that is part of an interaction is
        tested at one value of the other variables, and the result says which.
        """
        from qcjax.inference.interactions import coefficients_of
        from qcjax.inference.wald import wald_test

        covariance = self.cov_params().to_numpy()
        known = coefficients_of(self._fitted.recipe, self._fitted.model.family)
        return wald_test(
            contrasts, self.params, covariance, self._record.n_coefficients, self._freedom, known
        )

    def profile_intervals(
        self, names: Sequence[str] | None = None, alpha: float = 0.05, *, data: Any = None
    ) -> pd.DataFrame:
        """Profile likelihood intervals, which hold at a boundary too. They assume the model."""
        from qcjax.inference.profiles import profile_intervals

        check_alpha(alpha)
        self._refuse_if_weighted("profile")
        with working():
            objective = objective_of(self._fitted.model, self._own_rows(data), Options().site())
            return profile_intervals(objective, self._fitted, list(self.params.index), names, alpha)

    def bootstrap(
        self,
        replicates: int = 200,
        kind: str = "cluster",
        *,
        seed: Any = 0,
        progress: bool | None = None,
        device: Any = None,
        data: Any = None,
    ) -> "Bootstrap":
        """Refit to resampled groups (`"cluster"`) or to draws from the fit (`"parametric"`)."""
        from qcjax.inference.bootstrap import bootstrap

        if kind == "parametric":
            self._refuse_if_weighted("parametric bootstrap")
        site = Options(device=device).site()
        with working(site):
            return bootstrap(
                self._fitted,
                self._own_rows(data),
                self.params,
                kind,
                replicates,
                seed,
                site,
                progress,
                self._record.estimates.unidentified,
            )

    def check(self, data: Any = None, *, seed: Any = 0, alpha: float = 0.05) -> "Check":
        """Compare the data with what the fit implies, by tests that share the level `alpha`."""
        from qcjax.inference.checking import check

        check_alpha(alpha)
        idle_options.of_check(self._fitted, seed)
        with working():
            return check(self._fitted, self._rows(data, "responses"), seed, alpha)

    def plot(self, data: Any = None, *, seed: Any = 0) -> "Figure":
        """Draw `check`, as a matplotlib figure."""
        from qcjax.plots.checks import check_figure

        result = self.check(data, seed=seed)
        return check_figure(result._cells, result.table, self.formula)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its rows of data, for `qc.load`."""
        from qcjax.storage.fit_file import save
        from qcjax.storage.json_values import encode

        variables = {}
        for name, variable in self._variables.items():
            # The file cannot hold durations or periods. Their effects then rest on the rows given.
            with contextlib.suppress(InputError):
                encode(variable)
                variables[name] = variable
        save(
            self._analysis,
            {
                "fingerprint": self._fingerprint,
                "freedom": self._freedom,
                "correlation": self._correlation,
                "advice": self._derived.get("advice", []),
                "variables": variables,
            },
            path,
        )
