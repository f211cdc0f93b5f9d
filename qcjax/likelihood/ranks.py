"""Covariance parameters that have a value for each group, as a neural network may give them.

A parameter's *rank* is its number of axes for one group. Any axes before those run over groups.
"""

from collections.abc import Callable
from typing import Any

from qcjax.covariance.base import Covariance
from qcjax.errors import InputError


def map_parameters(change: Callable[[str, Any, int], Any], covariance: Covariance) -> Covariance:
    """Apply `change(name, value, rank)` to each parameter that could differ between groups."""
    ranks = covariance.parameter_ranks()
    return covariance.with_values(
        [
            change(name, value, ranks[name]) if name in ranks else value
            for name, _, value in covariance.declared()
        ]
    )


def group_axes(covariance: Covariance) -> dict[str, tuple[int, ...]]:
    """The shape of the axes over groups, for each parameter that has some."""
    ranks = covariance.parameter_ranks()
    return {
        item.name: item.shape[:extra]
        for item in covariance.declared()
        if item.name in ranks and (extra := len(item.shape) - ranks[item.name]) > 0
    }


def check_shared(covariance: Covariance) -> None:
    """Refuse parameters that differ between groups, since a fit estimates one value for all."""
    for name, shape in group_axes(covariance).items():
        raise InputError(
            f"{type(covariance).__name__} has {name} for each group, {shape}, but a fit "
            "estimates one for all groups. Give one, or leave it out."
        )
