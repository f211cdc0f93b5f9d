"""The cluster bootstrap and the parametric bootstrap (Davison and Hinkley, 1997).

This module reports on the replicates, which `refits.py` draws and fits.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qcjax.design.sample import Sample
from qcjax.errors import ConvergenceWarning, InputError, check_alpha, printable, unknown
from qcjax.estimation.dispersion_limits import limits_of_refit
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.standard_errors import user_values
from qcjax.inference.cluster_refits import refit_clusters
from qcjax.inference.prediction import seed_words
from qcjax.inference.refits import Replicates, refit
from qcjax.progress import progress_bar
from qcjax.runtime.devices import Site

KINDS = ("cluster", "parametric")
# A Gaussian copula's replicates take this multiple of the points for second derivatives. The fit
# found that more points than that hardly move the maximum.
_POINTS_MULTIPLE = 4


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `fit.bootstrap()`.

    Attributes:
        kind: `"cluster"` or `"parametric"`.
        params: the estimates of the original fit, of shape (parameters,).
        samples: a table of shape (replicates, parameters), with a row for each replicate that
            converged.
        n_failed: how many replicates did not converge.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> result = fit.bootstrap(replicates=2)  # Use some hundreds in earnest.
        >>> result.std_errors.index.tolist()
        ['Intercept', 'age', 'cov.theta']
        >>> result.conf_int().columns.tolist()
        ['lower', 'upper']
    """

    kind: str
    params: pd.Series
    samples: pd.DataFrame
    n_failed: int

    @property
    def std_errors(self) -> pd.Series:
        """Each parameter's standard deviation over the replicates, as a Series like `params`.

        It is infinite for a parameter that is infinite in some replicate.
        """
        infinite = self.samples.abs() == np.inf
        return self.samples.mask(infinite).std().mask(infinite.any(), np.inf).rename("std_error")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals. Each limit is the estimate of one replicate, rounded outwards.

        Args:
            alpha: one minus the confidence level.

        Returns:
            A table with a row for each parameter, and the columns `lower` and `upper`.
        """
        check_alpha(alpha)
        ends: dict[str, Any] = {"lower": (alpha / 2, "lower"), "upper": (1 - alpha / 2, "higher")}
        return pd.DataFrame(
            {end: self.samples.quantile(q, interpolation=way) for end, (q, way) in ends.items()}
        )

    def __repr__(self) -> str:
        table = pd.concat([self.params, self.std_errors, self.conf_int()], axis=1)
        counts = f"{len(self.samples)} replicates, {self.n_failed} more failed"
        head = f"{self.kind.capitalize()} bootstrap: {counts}"
        return f"{head}\n{table.rename(index=printable).to_string()}"


def bootstrap(
    fitted: FittedModel,
    sample: Sample,
    params: pd.Series,
    kind: str,
    replicates: int,
    seed: Any,
    site: Site,
    progress: bool | None,
    unidentified: Sequence[str],
) -> Bootstrap:
    """Run the replicates. The parameters named as `unidentified` get NaN in all of them."""
    if kind not in KINDS:
        raise unknown("kind of bootstrap", kind, KINDS)
    if not (isinstance(replicates, int | np.integer) and replicates >= 2):
        raise InputError(f"replicates is {replicates!r}. Give a whole number, 2 or more.")
    model = fitted.model
    draws = Replicates(int(replicates), kind == "cluster", seed_words(seed), sample.unit_sizes.size)
    with progress_bar("Bootstrap", replicates, progress) as advance:
        run = refit if sample.factors is None else refit_clusters
        points, converged = run(fitted.for_refits(_POINTS_MULTIPLE), sample, draws, site, advance)
    layout = fitted.layout
    rows = [user_values(model, x, layout) for x in points[converged]]
    for row, x in zip(rows, points[converged], strict=True):
        for name, limit in limits_of_refit(model, x, sample).items():
            row[layout.names.index(name)] = limit
    if failed := int(np.sum(~converged)):
        message = (
            f"{failed} of {replicates} bootstrap refits did not converge and are left out, which "
            "can narrow the intervals. A rare level or separation is the usual cause."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    samples = pd.DataFrame(
        np.reshape(rows, (-1, len(params))), np.flatnonzero(converged), params.index
    )
    # Each refit starts from the estimates and would hardly move along a flat ridge, so its spread
    # there would be misleadingly small.
    samples[list(unidentified)] = np.nan
    return Bootstrap(kind, params, samples, failed)
