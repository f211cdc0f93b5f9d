"""jaxopt, imported without its notice of retirement, on which users of qcjax cannot act."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import LBFGSB, OptStep
    from jaxopt.base import IterativeSolver

__all__ = ["LBFGSB", "IterativeSolver", "OptStep"]
