"""The parts of jaxopt that the solvers use.

Importing jaxopt warns that it is no longer maintained. Users of qcjax can do nothing about that, so
the warning is silenced here.
"""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import LBFGSB, OptStep
    from jaxopt.base import IterativeSolver

__all__ = ["LBFGSB", "IterativeSolver", "OptStep"]
