"""The fitted random effects of a fit's levels, which it reports, predicts from and saves."""

import contextlib
from typing import Any

import pandas as pd

from qcjax.design.sample import Sample
from qcjax.errors import InputError
from qcjax.regression.fit_means import FitMeans
from qcjax.tables.frames import cell_text


class FitEffects(FitMeans):
    """The methods for random effects. Their modules are imported on first use."""

    def _rows(self, data: Any, needs: Any) -> Sample:
        """The rows of `data`, which must have what `needs` names, or else the rows fitted."""
        if data is not None:
            return self._fitted.read(data, needs)
        if self._analysis.sample is None:
            raise InputError("A loaded fit holds no rows of data. Give the table as an argument.")
        return self._analysis.sample

    def _require_effects(self) -> None:
        if self._fitted.model.random is None:
            exact = self._fitted.model.covariance.has_exact_margins
            remedy = "Use" if exact else "Add a term such as (1 | id), or use"
            raise InputError(
                f"{self.formula!r} has no random effects. {remedy} predict_conditional()."
            )

    @property
    def _effects(self) -> dict[str, pd.DataFrame]:
        """By factor, the effects of the levels that were fitted. A saved fit may hold them."""
        from qcjax.inference.group_effects import posterior_effects

        if "effects" not in self._derived:
            if (sample := self._analysis.sample) is None:
                raise InputError(
                    "This saved fit holds no rows of data and no fitted effects. Give "
                    "random_effects() or predict_conditional() a table with the responses, or fit "
                    "and save it again."
                )
            with self._working():
                tables = posterior_effects(self._fitted, sample)
            self._derived["effects"] = {
                name: {"levels": own.index, "columns": list(own), "values": own.to_numpy()}
                for name, own in tables.items()
            }
        return {
            name: pd.DataFrame(
                own["values"], pd.Index(own["levels"], name=name), own["columns"], copy=True
            )
            for name, own in self._derived["effects"].items()
        }

    def _effects_to_save(self) -> dict[str, Any]:
        """The entry of a saved fit for its effects; empty if it has none to save."""
        from qcjax.storage.json_values import encode

        known = self._analysis.sample is not None or "effects" in self._derived
        # Each process of a distributed fit has seen only its own groups.
        if self._fitted.model.random is None or not known or self._record.processes > 1:
            return {}
        saved = {}
        for name in self._effects:
            own = self._derived["effects"][name]
            # The file cannot hold every type of label, and predictions match them as text anyway.
            saved[name] = own | {"levels": list(map(cell_text, own["levels"]))}
            with contextlib.suppress(InputError):
                encode(own["levels"])
                saved[name] = own
        return {"effects": saved}

    def _at_fitted_effects(self, sample: Sample, effects: Any, interval: bool) -> Sample:
        """The rows to predict, with the fitted effects that `predict` was asked to use."""
        from qcjax.inference.known_levels import at_fitted_effects, chosen_factors

        self._require_effects()
        if interval:
            raise InputError(
                "A prediction at fitted effects has no interval, since one that took them as known "
                "would be far too narrow. Leave out `interval`; predict_conditional() gives the "
                "spread of a new response, with the uncertainty of the effects."
            )
        chosen = chosen_factors(self._fitted, effects, "effects")
        return at_fitted_effects(self._fitted, sample, self._effects, chosen)

    def random_effects(self, data: Any = None, *, factor: str | None = None) -> Any:
        """Each level's random effects given the responses: their posterior means and SDs.

        The estimates are taken as known, so their uncertainty is not included.

        Args:
            data: a table with the covariates, groups and responses. By default, the rows that were
                fitted.
            factor: the name of one grouping factor, such as `"school"` or `"pupil:school"`.

        Returns:
            A table of shape (levels, 2 * effects), indexed by level. The means come first, in
            columns such as `Intercept`, and then the standard deviations, as in `sd[Intercept]`.
            If the fit has several factors and none is named, a dict of such tables by factor.

        Examples:
            >>> import qcjax as qc
            >>> fit = qc.fit("smoke ~ age + (1 | seqn)", qc.datasets.nhefs())
            >>> fit.random_effects().columns.tolist()
            ['Intercept', 'sd[Intercept]']
        """
        from qcjax.inference.group_effects import posterior_effects
        from qcjax.inference.known_levels import chosen_factors

        self._require_effects()
        names = chosen_factors(self._fitted, True if factor is None else [factor], "factor")
        if data is None:
            tables = self._effects
        else:
            with self._working():
                tables = posterior_effects(self._fitted, self._rows(data, "responses"))
        return tables[names[0]] if len(names) == 1 else tables
