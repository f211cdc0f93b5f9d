"""The steps that longitudinal and multivariate fits share."""

import dataclasses
import math
from numbers import Real

import numpy as np

from qcjax.covariance.base import Covariance
from qcjax.errors import InputError, unknown
from qcjax.families.base import Family
from qcjax.regression.basis import Basis
from qcjax.regression.estimates import COV_TYPES
from qcjax.solvers.search import SOLVERS


@dataclasses.dataclass(frozen=True)
class Options:
    ridge: float = 0.0
    solver: str = "newton"
    cov_type: str = "robust"

    def check(self, covariance: Covariance) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.cov_type not in COV_TYPES:
            raise unknown("cov_type", self.cov_type, COV_TYPES)
        if not (isinstance(self.ridge, Real) and 0 <= self.ridge < math.inf):
            raise InputError(f"ridge is {self.ridge!r}. Give a finite number, 0 or more.")
        if self.ridge and covariance.domains() and not covariance.scale_labels():
            raise InputError(
                f"The ridge acts on scale parameters, and {type(covariance).__name__} has none. "
                "Declare one with parameter('scale'), or leave the ridge out."
            )


def residual_shift(family: Family, basis: Basis, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The change in coefficients that raises every mean by about one typical residual."""
    with np.errstate(all="ignore"):
        mu = np.asarray(family.mean(eta))
        size = np.sqrt(np.mean(np.square(y - mu)))
        step = 1e-3 * np.minimum(
            size, np.min(np.minimum(mu - family.mean_range()[0], family.mean_range()[1] - mu))
        )
        slope = np.median(step / (np.asarray(family.predictor(mu + step)) - eta))
        shift = np.nan_to_num(size / slope, nan=1.0, posinf=1.0, neginf=1.0)
    if family.link not in ("identity", "inverse"):
        shift = min(shift, 2.0)
    return shift * basis.values.mean(axis=1)


def edge_signs(family: Family, y: np.ndarray) -> np.ndarray:
    lowest, highest = family.mean_range()
    return (y >= highest).astype(int) - (y <= lowest)
