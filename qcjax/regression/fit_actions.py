"""What can be done with any fit: prediction, simulation, tests, checks and saving.

Each method hands its work to a module of `inference` or `storage`. Most of those are imported on
first use, so that a plain fit starts sooner.
"""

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
from qcjax.estimation.objectives import cluster_objective, objective_of
from qcjax.estimation.reml import as_fitted
from qcjax.inference import prediction, satterthwaite
from qcjax.inference.reml_limits import names_to_profile
from qcjax.regression import idle_options
from qcjax.regression.fit_effects import FitEffects
from qcjax.runtime.settings import working
from qcjax.tables.frames import as_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qcjax.inference.bootstrap import Bootstrap
    from qcjax.inference.check_result import Check
    from qcjax.inference.wald import Test


class FitMethods(FitEffects):
    """The methods that longitudinal and multivariate fits share."""

    def _own_rows(self, data: Any) -> Sample:
        """The rows that were fitted, for methods that fit again."""
        sample = self._rows(data, "responses")
        if self._record.processes > 1 or not self.converged:
            raise InputError("This needs a fit that converged, made within one process.")
        if data is not None and sample.fingerprint() != self._fingerprint:
            raise InputError("These are not the rows that were fitted. Give the original table.")
        return sample

    def _single_quantity(self, table: pd.DataFrame) -> Any:
        """Unwrap a table of one quantity: to a Series, or to a column for each trait."""
        return table.droplevel(1, axis=1) if table.columns.nlevels > 1 else table.iloc[:, 0]

    def predict(
        self,
        new: Any = None,
        kind: str = "mean",
        *,
        interval: bool = False,
        alpha: float = 0.05,
        group_size: int | None = None,
        effects: bool | str | Sequence[str] = False,
    ) -> Any:
        """Predict from the covariates alone, without the other responses of a row's group.

        Args:
            new: a table of covariates. By default, the rows that were fitted. Incomplete rows get
                NaN.
            kind: what to predict. `"mean"` is E[Y], averaged over any random effects. `"base_mean"`
                is the mean of the base distribution, and `"linear"` the linear predictor with any
                offset; both are at random effects of 0, and an ordinal response's predictor has no
                intercept. `"probabilities"` gives those of an ordinal response's categories, and
                `"zero"` the probability of an excess zero.
            interval: whether to add a standard error and a confidence interval. They are for the
                predicted quantity itself; `predict_conditional` gives the spread of a new response.
            alpha: one minus the confidence level.
            group_size: the number of rows to assume in each row's group, on which a quasi-copula's
                E[Y] depends. By default it is the group's size in `new`, or, if that has no column
                of groups, the commonest size in the fit. Under the Markov form E[Y] depends on the
                earlier rows instead, and under the Gaussian copula on no other row.
            effects: True to predict at the fitted random effects of each row's levels, as lme4
                does; or the names of the factors to treat so. A level that is new or missing gives
                a warning, and its effects are treated as without this option. It has no `interval`.

        Returns:
            A Series of shape (rows,), or for a multivariate fit a table of shape (rows, traits).
            With `interval`, a table whose columns are the `kind`, `std_error`, `lower` and `upper`.
            With `"probabilities"`, a table with a column for each category; with `interval` too,
            `probability`, `std_error`, `lower` and `upper` under each category. In a multivariate
            fit, those columns lie under a first level that names the traits.

        Examples:
            >>> import pandas as pd
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.predict(pd.DataFrame({"age": [30, 60]})).round(1).tolist()
            [20.9, 15.9]
        """
        with self._working():
            by_level = not isinstance(effects, bool | np.bool_ | None) or bool(effects)
            if new is None and group_size is None:
                sample, size = self._rows(None, None), None
            else:
                table = self._rows(None, None).table if new is None else new
                sample, size = prediction.marginal_rows(self._fitted, table, group_size, by_level)
            if by_level:
                sample = self._at_fitted_effects(sample, effects, interval)
            idle_options.of_prediction(self._fitted, kind, interval, alpha, group_size)
            critical = None
            if interval and satterthwaite.has_satterthwaite(self._fitted):
                critical = self._critical(alpha, satterthwaite.cell_freedom(self._fitted, sample))
            elif interval:
                critical = self._critical(alpha, self._typical_freedom)
            if kind == "probabilities":
                every_row = new is not None
                return prediction.probabilities(self._fitted, sample, size, every_row, critical)
            columns = prediction.predict(self._fitted, sample, kind, size, critical)
        table = prediction.as_table(sample, columns, every_row=new is not None)
        return table if interval else self._single_quantity(table)

    def predict_conditional(
        self, new: Any = None, quantiles: Sequence[float] = (0.025, 0.5, 0.975)
    ) -> pd.DataFrame:
        """Predict each response given the others that were observed in its group.

        To forecast a next visit, add its row with the response missing. The estimates are taken as
        known, so their uncertainty is not included.

        Args:
            new: a table with the covariates, groups and responses. By default, the rows that were
                fitted.
            quantiles: the probabilities at which to give quantiles, each strictly between 0 and 1.

        Returns:
            A table with a row for each row, and the columns `mean`, `std_dev`, and `q0.025` and so
            on. In a multivariate fit they lie under a first level that names the traits.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.predict_conditional(quantiles=()).iloc[0].round(1).to_dict()
            {'mean': 21.3, 'std_dev': 6.1}
        """
        with self._working():
            sample = self._rows(new, "history")
            columns = prediction.conditional(self._fitted, sample, quantiles)
        return prediction.as_table(sample, columns, every_row=new is not None)

    def simulate(self, seed: Any = None, data: Any = None) -> Any:
        """Draw new responses from the fitted model, with new random effects if it has any.

        Args:
            seed: a whole number or a NumPy generator. By default, each call draws differently.
            data: a table with the covariates and groups. By default, the rows that were fitted.

        Returns:
            A Series of shape (rows,), or for a multivariate fit a table of shape (rows, traits).

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.simulate(seed=1).shape
            (3074,)
        """
        with self._working():
            sample = self._rows(data, "covariates")
            draws = {sample.recipe.responses[0]: prediction.simulate(self._fitted, sample, seed)}
        drawn = self._single_quantity(
            prediction.as_table(sample, draws, every_row=data is not None)
        )
        for name, categories in self._fitted.recipe.categories.items():
            if isinstance(drawn, pd.Series):
                return labelled(drawn, categories)
            drawn[name] = labelled(drawn[name], categories)
        return drawn

    def marginal_effects(
        self,
        variables: Sequence[str] | None = None,
        data: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average effects on E[Y]: a slope for each number, and contrasts for each factor.

        Unlike coefficients, these are in the response's own units, and can be compared between
        models of dependence.

        Args:
            variables: names of the table's columns. By default, all that the formula uses.
            data: the rows to average over. By default, those that were fitted. The contrasts are
                the fit's own whatever these rows hold, so the treated alone give the effect in the
                treated.
            by: the name of a column, or a list of names. The effects are then averaged within each
                of its values, over the rows that have it. It need not be in the formula.
            alpha: one minus the confidence level.

        Returns:
            A table with a row for each contrast and response, and the columns `response`,
            `variable`, `contrast`, any of `by`, `estimate`, `std_error`, `p_value`, `lower` and
            `upper`.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.marginal_effects().set_index("variable")["estimate"].round(2).to_dict()
            {'age': -0.17}
        """
        from qcjax.inference.marginal_effects import marginal_effects

        with self._working():
            if data is None or prediction.has_groups(self._fitted, as_frame(data)):
                sample, size = self._rows(data, "covariates"), None
            else:
                sample, size = prediction.marginal_rows(self._fitted, data, None)
            table, df = marginal_effects(self._fitted, sample, size, variables, self._variables, by)
        value, error = table["estimate"], table["std_error"]
        df = self._typical_freedom if df is None else df
        margin = self._critical(alpha, df) * error
        p = 2 * special.stdtr(df, -np.abs(value / error))
        return table.assign(p_value=p, lower=value - margin, upper=value + margin)

    def wald_test(self, contrasts: Any) -> "Test":
        """Test linear contrasts of the parameters jointly, with the fit's `cov_type`.

        A term that is part of an interaction is tested at one value of the other variables, and the
        result says which.

        Args:
            contrasts: an equation such as `"a - b = 0"`, the name of a parameter or of a factor, or
                a list of those. Or a matrix of shape (contrasts, coefficients) or (contrasts,
                parameters), whose rows are tested against 0.

        Returns:
            A `Test`, with each contrast's estimate and standard error.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> round(fit.wald_test("age = 0").statistic, 1)
            27.3
        """
        from qcjax.inference.interactions import coefficients_of
        from qcjax.inference.wald import wald_test

        covariance = self.cov_params().to_numpy()
        known = coefficients_of(self._fitted.recipe)
        return wald_test(
            contrasts,
            self.params,
            covariance,
            self._record.n_coefficients,
            self._contrast_freedom,
            known,
            self._fitted,
        )

    def profile_intervals(
        self, names: Sequence[str] | None = None, alpha: float = 0.05, *, data: Any = None
    ) -> pd.DataFrame:
        """Confidence intervals from the profile likelihood.

        Unlike Wald intervals, they exist for an estimate on its boundary. But they assume that the
        model is right, and a fit with weights has none. A REML fit profiles its restricted
        likelihood, which does not hold the coefficients, so they have none.

        Args:
            names: the parameters. By default, all that can be profiled.
            alpha: one minus the confidence level.
            data: for a loaded fit, the table that was fitted.

        Returns:
            A table with a row for each name, and the columns `lower` and `upper`.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.profile_intervals(["age"]).loc["age"].round(3).to_dict()
            {'lower': -0.01, 'upper': -0.008}
        """
        from qcjax.inference.profiles import POINTS_MULTIPLE, profile_intervals

        check_alpha(alpha)
        self._refuse_if_weighted("profile")
        with self._working():
            fitted, sample = self._fitted.for_refits(POINTS_MULTIPLE), self._own_rows(data)
            of_rows: Any = objective_of if sample.factors is None else cluster_objective
            objective = of_rows(fitted.model, sample, Options().site())
            objective = as_fitted(objective, fitted.recipe, fitted.reml)
            names = names_to_profile(fitted, list(self.params.index), names)
            return profile_intervals(objective, fitted, sample, self.params, names, alpha)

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
        """Refit the model to many resampled or simulated data sets, by REML if the fit was.

        Args:
            replicates: how many data sets. Percentile intervals need some hundreds.
            kind: `"cluster"` resamples whole groups, or the clusters of many effects, and does not
                assume the model. `"parametric"` draws new responses from the fit.
            seed: a whole number or a NumPy generator.
            progress: whether to show a progress bar. By default, in a terminal or a notebook.
            device: where to compute, as in `fit`. By default, on the fit's own device.
            data: for a loaded fit, the table that was fitted.

        Returns:
            A `Bootstrap`, with the estimates of every replicate that converged.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.bootstrap(replicates=2).samples.shape
            (2, 3)
        """
        from qcjax.inference.bootstrap import bootstrap

        if kind == "parametric":
            self._refuse_if_weighted("parametric bootstrap")
        elif kind == "cluster":
            self._refuse_if_few_clusters("cluster bootstrap", "Give kind='parametric'.")
        site = self._device.site() if device is None else Options(device=device).site()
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
        """Test whether the data have the means, variances and correlations that the fit implies.

        Args:
            data: a table with the covariates, groups and responses. By default, the rows that were
                fitted.
            seed: for the draws that randomize the residuals of discrete responses, pick random
                effects, and subsample weighted rows.
            alpha: the level of all the tests together, by Bonferroni's correction.

        Returns:
            A `Check`. Printing it gives the table of tests, a verdict, and a model to try next.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.check().flagged  # These counts vary far more than a Poisson allows.
            True
        """
        from qcjax.inference.checking import check

        check_alpha(alpha)
        idle_options.of_check(self._fitted, seed)
        with self._working():
            return check(self._fitted, self._rows(data, "responses"), seed, alpha)

    def plot(self, data: Any = None, *, seed: Any = 0) -> "Figure":
        """Draw the results of `check`. This needs matplotlib.

        Args:
            data: as in `check`.
            seed: as in `check`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.plot().savefig("check.png")
        """
        from qcjax.plots.checks import check_figure

        result = self.check(data, seed=seed)
        return check_figure(result._cells, result.table, self.formula)

    def save(self, path: str | os.PathLike[str], *, effects: bool = True) -> None:
        """Write the fit to a JSON file for `qc.load`. The rows of data are not saved.

        Args:
            path: the file to write. One that exists is replaced.
            effects: whether to save any fitted random effects, which `predict` can use. They come
                with their levels' labels, so give False if subjects' IDs must stay out of the file.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.save("smoking.json")
        """
        from qcjax.storage.fit_file import save
        from qcjax.storage.json_values import encode

        if not isinstance(effects, bool | np.bool_):
            raise InputError(f"effects is {effects!r}. Give True or False.")
        further = self._effects_to_save() if effects else {}
        # A fit that was loaded from an older file lacks this.
        with contextlib.suppress(InputError):
            further["response_fingerprint"] = self._response_fingerprint
        variables = {}
        for name, variable in self._variables.items():
            # The file cannot hold durations or periods, so such variables are left out. Their
            # marginal effects then take their range from the rows that are given.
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
                **self._grid_to_save(),
                **further,
            },
            path,
        )
