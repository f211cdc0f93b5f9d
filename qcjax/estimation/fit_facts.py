"""The facts of a fit that need no data to report."""

import dataclasses

from qcjax.estimation.concerns import Concern
from qcjax.estimation.standard_errors import Estimates


@dataclasses.dataclass(frozen=True)
class FitStatistics:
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
    size_range: tuple[int, int]
    #: How many values each column lacked.
    lacking: dict[str, int]
    converged: bool
    evaluations: int
    maxima: int
    concerns: list[Concern]
    processes: int
    #: With random effects, what another rule of quadrature changed in `loglik`.
    loglik_error: float = 0.0
