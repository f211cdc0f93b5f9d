"""What is known of groups besides their responses: of one group's slots, and of a whole table."""

import dataclasses

import jax
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.errors import InputError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slots:
    """What is known of one group's slots besides the responses.

    Attributes:
        mask: true for real slots, false for padding.
        time: each slot's time, or None.
        columns: other values for each slot, by name.
        ordered: whether the real slots come first, by rising time.
    """

    mask: AnyArray
    time: AnyArray | None = None
    columns: dict[str, AnyArray] = dataclasses.field(default_factory=dict)
    ordered: bool = dataclasses.field(default=False, metadata={"static": True})

    def column(self, name: str) -> Array:
        if name not in self.columns:
            raise InputError(f"The covariance needs {name!r}. Pass columns={{{name!r}: values}}.")
        return self.columns[name]


@dataclasses.dataclass(frozen=True)
class Extent:
    """The facts about a data set that set a covariance's bounds and starts."""

    largest_group: AnyArray
    #: The median step in time; whether steps are whole numbers, some odd; whether all are whole.
    gap: AnyArray = 1.0
    alternates: AnyArray = True
    whole: AnyArray = True
    #: The sample correlation of the slots, when they are traits.
    correlation: np.ndarray | None = None
    #: The share of the residuals' correlation that outlasts a typical gap, if the data show it.
    decay: float | None = None
    #: The smallest gap; the least and the mean by which others exceed it, or 0 if none does.
    spacing: tuple[AnyArray, AnyArray, AnyArray] = (1.0, 0.0, 0.0)


def spacing_of(gaps: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`Extent.spacing`, from gaps of which some may be NaN."""
    xp = namespace(gaps)
    step = xp.nanmin(gaps)
    longer = gaps - step > 1e-6 * step
    mean = xp.sum(xp.where(longer, gaps - step, 0)) / xp.maximum(longer.sum(), 1)
    return step, xp.min(xp.where(longer, gaps - step, mean)), mean
