"""The facts of a fit that need no data to report."""

import dataclasses

import numpy as np
from jaxtyping import Float

from qcjax.estimation.clusters import FactorFacts
from qcjax.estimation.concerns import Concern
from qcjax.estimation.standard_errors import Estimates


@dataclasses.dataclass(frozen=True)
class RemlFacts:
    """What a fit by REML keeps besides. The names of the fields are stored in saved fits."""

    #: The part of the loglikelihood that is due to the number, units and coding of the fixed terms.
    constant: float
    #: A signature of the space that the fixed terms span, whatever their coding.
    span: Float[np.ndarray, "probes"]
    #: How the coefficients' covariance, on the orthonormal basis, changes with each independent
    #: error in the other estimates. Satterthwaite's degrees of freedom follow. None for a sandwich.
    covariance_changes: Float[np.ndarray, "errors coefficients coefficients"] | None


@dataclasses.dataclass(frozen=True)
class FitStatistics:
    """What a summary reports. The names of the fields are stored in saved fits."""

    formula: str
    estimates: Estimates
    #: How many of the estimates, counted from the first, are coefficients of the base means.
    n_coefficients: int
    #: The number of free parameters, as AIC and BIC count them.
    n_parameters: int
    cov_type: str
    solver: str
    ridge: float
    loglik: float
    #: What was maximized: `loglik`, less any ridge penalty.
    objective: float
    #: The number of rows used.
    nobs: int
    n_groups: int
    #: The number of the table's rows that were left out.
    n_dropped: int
    #: The sizes of the smallest group and of the largest.
    size_range: tuple[int, int]
    #: How many values were missing in each column that had any missing.
    lacking: dict[str, int]
    converged: bool
    #: How often the search evaluated the likelihood.
    evaluations: int
    #: How many distinct maxima it found, the reported one included.
    maxima: int
    concerns: list[Concern]
    #: The number of processes among which the data were divided.
    processes: int
    #: With random effects, the estimated error of the quadrature in `loglik`.
    loglik_error: float = 0.0
    #: The nodes for each effect that gave `loglik`. Older saved fits did not record them.
    loglik_nodes: int | None = None
    #: With many effects, their factors. `n_groups` and `size_range` then describe the clusters.
    factors: FactorFacts | None = None
