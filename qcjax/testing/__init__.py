"""Numerical checks of your own families, covariances and derivatives. They need no test runner."""

from qcjax.testing.covariances import check_covariance
from qcjax.testing.families import check_family
from qcjax.testing.scores import check_score

__all__ = ["check_covariance", "check_family", "check_score"]
