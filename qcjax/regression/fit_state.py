"""What every fit holds, and what it derives from its rows when that is first needed."""

import abc
import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float

from qcjax.design.sample import Sample
from qcjax.errors import InputError
from qcjax.estimation.fitting import FitContents
from qcjax.inference.degrees_of_freedom import degrees_of_freedom
from qcjax.inference.implied_moments import (
    Implied,
    implied,
    implies_independence,
    summary_subsample,
)
from qcjax.inference.satterthwaite import contrast_freedom, has_satterthwaite, parameter_freedom
from qcjax.inference.shared_correlations import implied_correlations
from qcjax.inference.variables import Variable, variables_in
from qcjax.runtime.devices import DeviceChoice
from qcjax.runtime.settings import working


class FitState(abc.ABC):
    """A fit's contents and its device. What it derives is kept, and is saved with it."""

    # This serves a fit that was pickled by an older release.
    _device = DeviceChoice()

    def __init__(
        self, analysis: FitContents, derived: dict[str, Any] | None = None, device: Any = None
    ) -> None:
        self._device = DeviceChoice(device)
        self._analysis, self._record, self._fitted = analysis, analysis.record, analysis.fitted
        # What needs a pass over the data is computed on first use, or comes from a saved file.
        self._derived = derived or {}
        if self._record.processes > 1 and analysis.sample is not None:
            # The processes must work these out together, so they cannot wait for a first use.
            _ = self._freedom

    def _working(self) -> contextlib.AbstractContextManager[None]:
        """The context for whatever a fit computes. In it, all kernels run on the fit's devices."""
        return working(self._device.site())

    @property
    def _fingerprint(self) -> str:
        """A hash of the responses and their groups, which tells whether two fits share rows."""
        if "fingerprint" not in self._derived and (sample := self._analysis.sample):
            self._derived["fingerprint"] = sample.fingerprint()
        return self._derived["fingerprint"]

    @property
    def _response_fingerprint(self) -> str:
        """The same without the groups, for fits that have different grouping factors."""
        if "response_fingerprint" not in self._derived:
            if (sample := self._analysis.sample) is None:
                raise InputError(
                    f"{self._record.formula!r} was saved by an older qcjax, and can be compared "
                    "only with fits that have the same groups. Fit it again."
                )
            self._derived["response_fingerprint"] = sample.fingerprint(by_groups=False)
        return self._derived["response_fingerprint"]

    @property
    def _correlation(self) -> np.ndarray:
        """The numbers of `implied_correlation`. Computing them also finds the summary's advice."""
        if "correlation" not in self._derived and (sample := self._analysis.sample):
            if sample.factors is not None:
                with self._working(), np.errstate(all="ignore"):
                    self._derived["correlation"] = implied_correlations(self._fitted, sample)
                return self._derived["correlation"]
            if implies_independence(self._fitted):
                # This is known without the moments, whose kernel would have to be compiled.
                self._derived["correlation"] = self._zero_correlation(sample)
                return self._derived["correlation"]
            with self._working(), np.errstate(all="ignore"):
                try:
                    cells = implied(self._fitted, sample, summary_subsample(self._fitted, sample))
                except NotImplementedError:
                    cells = None
                self._derived["correlation"] = self._summarize_correlation(cells)
        return self._derived["correlation"]

    @property
    def _freedom(self) -> Float[np.ndarray, "parameters"]:
        """Each parameter's degrees of freedom."""
        if "freedom" not in self._derived and has_satterthwaite(self._fitted):
            count = len(self._record.estimates.names)
            self._derived["freedom"] = parameter_freedom(self._fitted, count)
        if "freedom" not in self._derived and (sample := self._analysis.sample):
            with self._working():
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
        """The coefficients' median degrees of freedom, for quantities that use them all."""
        return float(np.median(self._freedom[: self._fitted.model.n_coefficients]))

    def _contrast_freedom(self, matrix: Float[np.ndarray, "contrasts parameters"]) -> float:
        """The degrees of freedom of one contrast, or of a joint test of several.

        They are the harmonic mean of those of the parameters involved, unless the fit has
        Satterthwaite's for every contrast.
        """
        if has_satterthwaite(self._fitted):
            covariance = self._record.estimates.covariances["model"]
            return contrast_freedom(self._fitted, matrix, covariance)
        involved = self._freedom[matrix.any(axis=0)]
        with np.errstate(divide="ignore"):
            return float(1 / np.mean(1 / involved)) if involved.size else self._typical_freedom

    @abc.abstractmethod
    def _summarize_correlation(self, cells: Implied | None) -> np.ndarray:
        """The implied correlation. `cells` is None if the family lacks the moments needed."""

    @abc.abstractmethod
    def _zero_correlation(self, sample: Sample) -> np.ndarray:
        """The implied correlation of independent responses; NaN where the sample has no pair."""
