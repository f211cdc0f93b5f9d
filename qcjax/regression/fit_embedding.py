"""What takes a fit into a caller's own JAX program: its model, and tables padded for it."""

import warnings
from typing import TYPE_CHECKING, Any

from qcjax.errors import InputError, InputWarning
from qcjax.regression.fit_reports import FitReports

if TYPE_CHECKING:
    from qcjax.design.padded_table import PaddedTable
    from qcjax.estimation.regression_model import RegressionModel


class FitEmbedding(FitReports):
    """The way from a fit to differentiable arrays. Its modules are imported on first use."""

    @property
    def model(self) -> "RegressionModel":
        """The fitted model as an Equinox module, with `log_prob` and `sample`.

        Its parameters are in the units of the table, and in JAX's default precision.
        """
        from qcjax.estimation.own_units import regression_model

        return regression_model(self._fitted, self._record.loglik_nodes)

    def pad(self, data: Any = None, *, width: int | None = None) -> "PaddedTable":
        """Turn a table into padded arrays for `model`, with the terms that this fit learned.

        Args:
            data: a table with the covariates and groups, and for `log_prob` the responses. By
                default, the one that was fitted. Incomplete rows are dropped, as in a fit.
            width: the number of slots. By default, the size of the largest group.

        Returns:
            A `PaddedTable`, in JAX's default precision.

        Examples:
            >>> import qcjax as qc
            >>> data = qc.datasets.nhefs()
            >>> fit = qc.fit("smoke ~ age", data, "seqn", "poisson")
            >>> fit.pad(data.head(5)).mask.tolist()
            [[True, True], [True, True], [True, False]]
        """
        from qcjax.design.padded_reading import padded, read_in_own_units

        fitted, own = self._fitted, self._analysis.sample
        if data is None and own is None:
            raise InputError("A loaded fit holds no rows of data. Give the table as an argument.")
        with self._working(), warnings.catch_warnings():
            if data is None and own is not None:
                # The fit has already given any warnings about its own table.
                warnings.simplefilter("ignore", InputWarning)
                data = own.table
            sample = read_in_own_units(data, fitted.recipe, fitted.model.family, fitted.source)
            fitted.check_admits(sample)
        return padded(sample, fitted.model.family, width)
