"""How many axes an argument has for one group. Any axes before those run over groups."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qcjax.covariance.autoregressive import AR1
from qcjax.covariance.base import Covariance
from qcjax.covariance.components import Known, Nested, VarianceComponents
from qcjax.covariance.exchangeable import CompoundSymmetry, RandomIntercept
from qcjax.covariance.markov import Markov
from qcjax.covariance.unstructured import Unstructured
from qcjax.errors import InputError

_BUILT_IN = {
    RandomIntercept: {"theta": 0},
    CompoundSymmetry: {"sigma2": 0, "rho": 0},
    AR1: {"sigma2": 0, "rho": 0},
    Markov: {"theta": 0, "rho": 0, "sign": 0},
    VarianceComponents: {"theta": 1},
    Unstructured: {"entries": 1},
}


def _ranks(covariance: Covariance) -> dict[str, int]:
    """A user's field is one number if it is a `float` with a default. Others are taken whole."""
    ranks = {
        item.name: 0
        for item in dataclasses.fields(covariance)
        if item.type in (float, "float") and isinstance(item.default, int | float)
    }
    for kind, known in _BUILT_IN.items():
        if isinstance(covariance, kind):
            ranks |= known
    return ranks


def map_parameters(change: Callable[[str, Any, int], Any], covariance: Covariance) -> Covariance:
    """Apply `change(name, value, rank)` to each parameter that could differ between groups."""
    ranks = _ranks(covariance)
    return covariance.with_values(
        [
            change(name, value, ranks[name]) if name in ranks else value
            for name, _, value in covariance.declared()
        ]
    )


def group_axes(covariance: Covariance) -> dict[str, tuple[int, ...]]:
    """The shape of the axes over groups, for each parameter that has some."""
    ranks = _ranks(covariance)
    return {
        item.name: item.shape[:extra]
        for item in covariance.declared()
        if item.name in ranks and (extra := len(item.shape) - ranks[item.name]) > 0
    }


def check_shared(covariance: Covariance) -> None:
    for name, shape in group_axes(covariance).items():
        raise InputError(
            f"{type(covariance).__name__} has {name} for each group, {shape}, but a fit "
            "estimates one for all groups. Give one, or leave it out."
        )


def column_rank(covariance: Covariance, name: str, values: Any) -> int:
    """2 for a matrix over the slots, and 1 for a value in each. Failing a name, shape decides."""
    parts = covariance.components if isinstance(covariance, VarianceComponents) else ()
    if any(isinstance(part, Known) and part.label == name for part in parts):
        return 2
    if name in (*covariance.columns(), *(p.column for p in parts if isinstance(p, Nested))):
        return 1
    shape = np.shape(values)
    return 2 if len(shape) > 2 and shape[-1] == shape[-2] else 1
