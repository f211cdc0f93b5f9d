"""What every structure for Gamma provides. Methods see one group."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.errors import InputError
from qcjax.parameters import Parametric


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


class Covariance(Parametric):
    """A structure for the positive semidefinite matrix Gamma.

    A subclass writes `matrix`; fields made with `parameter` are estimated. Override `quadratic`
    and `diagonal` as well if they can be had without the matrix.
    """

    name: ClassVar[str] = ""

    @abc.abstractmethod
    def matrix(self, slots: Slots) -> Array:
        """Gamma for one group. Rows and columns of padding may hold any finite value."""

    def quadratic(self, r: Array, slots: Slots) -> Array:
        """r' Gamma r, for an `r` that is zero on padding."""
        return r @ self.matrix(slots) @ r

    def diagonal(self, slots: Slots) -> Array:
        """The diagonal of Gamma, or one number if it is constant."""
        return jnp.diagonal(self.matrix(slots))

    def columns(self) -> tuple[str, ...]:
        """The numeric columns of the table that `slots.columns` must hold."""
        return ()

    def diagonal_sum(self, among: Array, slots: Slots) -> Array:
        diagonal = self.diagonal(slots)
        if jnp.ndim(diagonal) == 0:
            return diagonal * jnp.sum(among, dtype=jnp.result_type(diagonal))
        return jnp.sum(jnp.where(among, diagonal, 0))

    def memory(self, zeros: Array, slots: Slots) -> Any:
        """What `recall` starts from. `zeros` has one entry for each slot."""
        return zeros

    def recall(self, memory: Any, previous: Array, slot: Array, slots: Slots) -> tuple[Any, Array]:
        """Take in the residual of the slot before, and give sum Gamma[slot, k] r[k] over k < slot.

        Draws call this for each slot in turn, so a structure that keeps less than all of r makes
        them linear in the size of the group.
        """
        memory = memory.at[slot - 1].set(previous)
        unit = (jnp.arange(memory.size) == slot).astype(memory.dtype)
        return memory, jax.jvp(lambda r: self.quadratic(r, slots), (memory,), (unit,))[1] / 2

    def admits(self, slots: Slots) -> AnyArray:
        """Whether Gamma is positive semidefinite for this group."""
        return self.is_valid()

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        """Bounds that depend on the data, by label."""
        return {}

    def starts(self, extent: Extent) -> Sequence[Self]:
        """Shapes to begin from, the usual one first. A fit finds the scale itself."""
        return [self]

    def shape_report(self) -> dict[str, AnyArray]:
        """Derived numbers that stay finite when Gamma is infinite."""
        return {}

    def edge_labels(self) -> set[str]:
        """Entries of `report` at an edge of their range that no bound describes."""
        return set()

    def settled(self) -> Self:
        """The same Gamma, free of any units that `starts` chose."""
        return self

    def n_estimated(self) -> int:
        """How many parameters it adds to a fit."""
        return len(self.domains())

    def scale_labels(self) -> set[str]:
        """The entries of `report` that are proportional to Gamma."""
        pairs = zip(self.labels(), self.domains(), strict=True)
        return {label for label, domain in pairs if domain.kind == "scale"}


class Structured(Covariance):
    """A Gamma given by its quadratic form. The matrix is formed only when it is asked for."""

    @abc.abstractmethod
    def quadratic(self, r: Array, slots: Slots) -> Array: ...

    @abc.abstractmethod
    def diagonal(self, slots: Slots) -> Array: ...

    def matrix(self, slots: Slots) -> Array:
        origin = jnp.zeros(slots.mask.shape, jnp.result_type(self.diagonal(slots)))
        return jax.hessian(lambda r: self.quadratic(jnp.where(slots.mask, r, 0), slots) / 2)(origin)
