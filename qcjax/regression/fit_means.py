"""From a fit to a paper's table: tests of terms, marginal means and their contrasts.

The modules that do the work are imported on first use.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, InputWarning, check_alpha, unknown
from qcjax.inference.degrees_of_freedom import degrees_of_freedom
from qcjax.inference.satterthwaite import has_satterthwaite
from qcjax.regression import idle_options
from qcjax.regression.fit_embedding import FitEmbedding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qcjax.inference.reference_grid import Grid, Reference
    from qcjax.inference.term_tests import Hypothesis

Names = str | Sequence[str]


def _listed(names: Any) -> list[str]:
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"Expected the name of a column, or a list of names, and got {names!r}.")
    return list(names)


class FitMeans(FitEmbedding):
    """The methods that work on a reference grid."""

    def _reference(self, data: Any = None) -> "Reference":
        """What the grid needs from the fitted rows: from `data`, the fit's own, or its file."""
        from qcjax.inference.reference_grid import Reference, reference_of

        if data is not None:
            sample = self._fitted.read(data, "responses")
            if sample.fingerprint() != self._fingerprint:
                raise InputError(
                    "These are not the rows that were fitted. Give the original table as data=, "
                    "and choose other values with at=."
                )
            return reference_of(self._fitted, sample)
        if "reference" not in self._derived:
            if self._analysis.sample is None:
                raise InputError(
                    "This saved fit does not hold the means and levels of its variables. Give the "
                    "table that was fitted, as data=."
                )
            self._derived["reference"] = reference_of(self._fitted, self._analysis.sample)._asdict()
        return Reference.restored(self._derived["reference"])

    def _hypotheses(self, data: Any = None) -> list[tuple[str, "Hypothesis"]]:
        from qcjax.inference.term_tests import hypotheses

        names = self._record.estimates.names
        return list(hypotheses(self._fitted.recipe, names, self._reference(data)))

    def _term_freedom(self, tested: list[tuple[str, "Hypothesis"]]) -> dict[str, float]:
        """With the sandwich, the degrees of freedom of each term's test.

        Those of a term's coefficients change with the reference level. So Satterthwaite's rule is
        applied to the term's own contrasts, which treat all levels alike. That takes the rows, and
        without them the result is empty.
        """
        record, sample = self._record, self._analysis.sample
        tested = [(term, own) for term, own in tested if len(own.matrix)]
        can_compute = self.cov_type == "robust" and sample is not None and record.processes == 1
        if "term_freedom" not in self._derived and can_compute and tested:
            assert sample is not None
            matrices = [own.matrix for _, own in tested]
            # A test across traits repeats the contrasts of each trait's own test.
            rows, places = np.unique(np.vstack(matrices), axis=0, return_inverse=True)
            directions = rows @ record.estimates.directions
            estimates = dataclasses.replace(record.estimates, directions=directions)
            with self._working():
                record = dataclasses.replace(record, estimates=estimates)
                each = degrees_of_freedom(record, self._fitted, sample)[places.ravel()]
            parts = np.split(each, np.cumsum([len(own) for own in matrices])[:-1])
            self._derived["term_freedom"] = {
                term: float(1 / np.mean(1 / part))
                for (term, _), part in zip(tested, parts, strict=True)
            }
        return self._derived.get("term_freedom", {})

    def _grid_to_save(self) -> dict[str, Any]:
        """What a saved fit needs for these methods. What a file cannot hold is left out."""
        from qcjax.storage.json_values import encode

        found = {}
        # A formula may run any code, and its failure on made-up rows must not lose the fit.
        with contextlib.suppress(Exception):
            if self.cov_type == "robust":
                found["term_freedom"] = self._term_freedom(self._hypotheses())
        with contextlib.suppress(InputError):
            encode(stored := self._reference().stored())
            found["reference"] = stored
        return found

    def _warn_if_distributed(self) -> None:
        if self._record.processes > 1:
            message = "Numbers' means and factors' frequencies are those of one process's rows."
            warnings.warn(message, InputWarning, stacklevel=3)

    def _grid(self, shown: list[str], scale: str, at: Any, weights: str, data: Any) -> "Grid":
        from qcjax.inference.marginal_means import SCALES
        from qcjax.inference.reference_grid import Grid

        if scale not in SCALES:
            raise unknown("scale", scale, SCALES)
        grid = Grid.of(self._reference(data), shown, at, weights)
        if weights == "observed" and not grid.observed:
            idle_options.idle("weights='observed'", "no factor is left to average over")
        if grid.observed and grid.reference.cells is None:
            raise InputError(
                "The factors' levels occur in too many combinations for a saved fit to hold their "
                "frequencies. Give the table that was fitted, as data=."
            )
        self._warn_if_distributed()
        return grid

    def anova(self, *, data: Any = None) -> pd.DataFrame:
        """Test each term of the formula, by Wald tests of type III with the fit's `cov_type`.

        A term that is part of an interaction is tested on average over the other factors' levels,
        with equal weights, and at the means of other numbers. So the tests do not depend on labels,
        reference levels or contrasts, nor on whether a number was centred. To compare two fits,
        use `qc.lr_test`.

        Args:
            data: the table that was fitted. Only a loaded fit can need it, and then says so.

        Returns:
            A table indexed by term, with the columns `statistic` (on the chi-square scale), `df`,
            `df_denominator` and `p_value`. The reference is F with the sandwich or REML, and
            chi-square where `df_denominator` is infinite. Several traits have a row for each, as
            in `bmi:age`, and a row `age` that tests the term in all of them at once. A term with no
            test gets NaN, and a warning says why.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ sex * C(year)", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.anova()["df"].to_dict()
            {'sex': 1, 'C(year)': 1, 'sex:C(year)': 1}
        """
        from qcjax.inference.term_tests import term_table
        from qcjax.tables.annotated import annotated

        if not (tested := self._hypotheses(data)):
            raise InputError("The formula has no term but its intercept, so none can be tested.")
        known = self._term_freedom(tested)
        table, notes, reasons = term_table(
            self._fitted,
            self._record,
            tested,
            lambda term, matrix: known.get(term) or self._contrast_freedom(matrix),
        )
        if notes:
            self._warn_if_distributed()
        for reason in reasons:
            warnings.warn(reason, InputWarning, stacklevel=2)
        kind = "sandwich" if self.cov_type == "robust" else "model's own"
        head = [f"Wald tests of type III, with the {kind} covariance."]
        if has_satterthwaite(self._fitted):
            head[0] += " F is statistic / df, with Satterthwaite's degrees of freedom."
        if any("on average" in note for note in notes):
            head[0] += " Averages give each level equal weight."
        if len(self._fitted.recipe.responses) > 1:
            head.append("A term with no trait's name is tested in all the traits at once.")
        return annotated(table, [*head, *notes, *reasons])

    def marginal_means(
        self,
        variables: Names,
        by: Names | None = None,
        *,
        scale: str = "link",
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        alpha: float = 0.05,
        data: Any = None,
    ) -> pd.DataFrame:
        """The adjusted mean at each level of some variables, as R's emmeans gives it.

        The means are taken over a *reference grid*. That crosses the levels of all factors, and
        holds each number at its mean. A number with only two values counts as a factor.

        Args:
            variables: the name of a column of the table, or a list of names.
            by: further names, at each of whose levels the means are given.
            scale: `"link"` averages the linear predictor, with any offset. `"response"` averages
                E[Y], as `predict` gives it: over any random effects, and with any excess zeros.
            at: by name, a value or a list of values to use in place of the grid's own, as in
                `{"age": [40, 60]}`. A variable that is not shown is averaged equally over them.
            weights: how to average over the other factors. `"equal"` counts each combination of
                their levels once, and `"observed"` as often as it occurs in the fitted rows.
            alpha: one minus the confidence level.
            data: the table that was fitted. Only a loaded fit can need it, and then says so.

        Returns:
            A table with a column for each of `by` and `variables`, and then `estimate`,
            `std_error`, `df`, `lower` and `upper`. With several traits it begins with `response`.
            It prints with notes on the grid, which are in its `attrs["notes"]`. A mean that needs
            an empty cell is NaN, and a warning says why.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ sex * C(year)", qc.datasets.nhefs(), "seqn", "poisson")
            >>> means = fit.marginal_means("year", by="sex", scale="response")
            >>> means["estimate"].round(1).tolist()
            [23.6, 16.3, 18.3, 15.2]
        """
        from qcjax.inference.marginal_means import means_table

        check_alpha(alpha)
        grid = self._grid([*_listed(by), *_listed(variables)], scale, at, weights, data)
        with self._working():
            return means_table(
                self._fitted, self._record, grid, scale, alpha, self._contrast_freedom
            )

    def contrasts(
        self,
        variables: Names,
        by: Names | None = None,
        *,
        scale: str = "link",
        reference: Any = None,
        adjust: str = "simultaneous",
        exponentiate: bool = False,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        alpha: float = 0.05,
        data: Any = None,
    ) -> pd.DataFrame:
        """Differences between the `marginal_means` of some variables, with tests.

        Args:
            variables: the name of the column whose levels are compared. With a list of names,
                their combinations are.
            by: further names, within each of whose levels the comparisons are made.
            scale: as in `marginal_means`.
            at: likewise.
            weights: likewise.
            alpha: likewise.
            data: likewise.
            reference: a level with which each of the others is compared; for several variables, a
                tuple. By default all pairs are compared, each later level less the earlier.
            adjust: how to allow for making several comparisons, within each level of `by` and each
                trait. `"simultaneous"` uses their joint t distribution, as Tukey's and Dunnett's
                methods do. `"holm"` gives Holm's p-values and Bonferroni's intervals. Or `"none"`.
            exponentiate: whether to turn differences on a log, logit or cloglog scale into ratios
                of means, odds or hazards.

        Returns:
            A table with a column for each of `by`, and then `contrast`, `estimate`, `std_error`,
            `df`, `statistic`, `p_value`, `lower` and `upper`. A contrast is labelled `b - a`, or
            `b / a` if it is a ratio. Traits, notes and NaN are as in `marginal_means`.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ sex * C(year)", qc.datasets.nhefs(), "seqn", "poisson")
            >>> ratios = fit.contrasts("year", by="sex", exponentiate=True)
            >>> ratios.round(2)[["sex", "contrast", "estimate"]].to_numpy().tolist()
            [[0, '1982 / 1971', 0.68], [1, '1982 / 1971', 0.83]]
        """
        from qcjax.inference.linear_functions import gives_ratios
        from qcjax.inference.marginal_means import contrasts_table
        from qcjax.inference.multiplicity import ADJUSTMENTS

        check_alpha(alpha)
        if adjust not in ADJUSTMENTS:
            raise unknown("adjustment", adjust, ADJUSTMENTS)
        grid = self._grid([*_listed(by), *_listed(variables)], scale, at, weights, data)
        if exponentiate and scale != "link":
            raise InputError("exponentiate=True makes ratios on the link scale. Give scale='link'.")
        ratios = gives_ratios(self._fitted) if exponentiate else {}
        if exponentiate and not any(ratios.values()):
            idle_options.no_ratios()
        common = self._fitted, self._record, grid, scale, alpha, self._contrast_freedom
        with self._working():
            return contrasts_table(*common, _listed(by), reference, adjust, ratios)

    def plot_means(
        self,
        variables: Names,
        by: Names | None = None,
        *,
        scale: str = "link",
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        alpha: float = 0.05,
        data: Any = None,
    ) -> "Figure":
        """Draw the `marginal_means` with their intervals. This needs matplotlib.

        Args:
            variables: as in `marginal_means`. The first runs along the horizontal axis.
            by: likewise. Each of its levels gets a colour, as do those of any further variables.
            scale: as in `marginal_means`.
            at: likewise.
            weights: likewise.
            alpha: likewise.
            data: likewise.

        Returns:
            A matplotlib figure, with a panel for each response.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ sex * C(year)", qc.datasets.nhefs(), "seqn", "poisson")
            >>> fit.plot_means("year", by="sex", scale="response").savefig("means.png")
        """
        from qcjax.inference.marginal_means import means_table
        from qcjax.inference.reference_grid import value_text
        from qcjax.plots.means import means_figure

        check_alpha(alpha)
        if not (names := _listed(variables)):
            raise InputError("A plot needs a variable for its horizontal axis. Name one.")
        grid = self._grid([*_listed(by), *names[1:], names[0]], scale, at, weights, data)
        with self._working():
            table = means_table(
                self._fitted, self._record, grid, scale, alpha, self._contrast_freedom
            )
        members = zip(
            self._fitted.recipe.responses, self._fitted.model.family.per_response(), strict=True
        )
        titles = [
            f"mean of {name}" if scale == "response" else f"{name}, on the {own.link} scale"
            for name, own in members
        ]
        levels = {name: list(map(value_text, grid.values[name])) for name in grid.shown}
        is_number = not grid.reference.variables[names[0]].categorical
        return means_figure(table, titles, levels, grid.values[names[0]] if is_number else None)
