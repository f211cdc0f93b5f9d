"""Variance components: Gamma as a nonnegative combination of known matrices."""

import abc
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.arrays import EitherArray, as_leaf, is_concrete
from qcjax.covariance.base import Slots, Structured
from qcjax.errors import InputError, listing, unknown
from qcjax.parameters import parameter

Recalled = tuple[Array, Array]


def check_semidefinite(matrix: Any, what: str) -> Float[np.ndarray, "*groups slots slots"]:
    """Return the matrix (or a stack of them) in float64, or say why it cannot serve as Gamma."""
    single = getattr(matrix, "dtype", None) == np.float32
    try:
        matrix = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers. Give a square matrix.") from None
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise InputError(f"{what} has shape {matrix.shape}. Give a square matrix.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds {matrix[~np.isfinite(matrix)][0]}. Give finite numbers.")
    size = np.abs(matrix).max(axis=(-1, -2))
    slack = (1e-6 if single else 1e-9) * size * matrix.shape[-1]
    if np.any(np.abs(matrix - matrix.swapaxes(-1, -2)).max(axis=(-1, -2)) > slack):
        raise InputError(f"{what} is not symmetric. If that is rounding, use (M + M.T) / 2.")
    smallest = np.linalg.eigvalsh(matrix)[..., 0]
    if np.any(smallest < -slack):
        raise InputError(
            f"{what} is not positive semidefinite: it has the eigenvalue {np.min(smallest):.4g}. "
            "Check its entries, or set its negative eigenvalues to 0."
        )
    return matrix


class Component(eqx.Module):
    """One known matrix Omega. Its methods are those of a `Covariance`, for a weight of 1."""

    label: str = eqx.field(static=True)

    @abc.abstractmethod
    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]: ...

    def diagonal(self, slots: Slots) -> Float[EitherArray, "#slots"]:
        return 1.0

    def memory(self, zeros: Float[Array, "slots"]) -> Float[Array, "..."]:
        return zeros[0]

    @abc.abstractmethod
    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        """As for a `Covariance`."""


class Intercept(Component):
    """A matrix of ones."""

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(r) ** 2

    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        return memory + previous, memory + previous


class Identity(Component):
    """The identity matrix."""

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(r * r)

    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        return memory, memory


class Slope(Component):
    """x x', for the values x of a column."""

    column: str = eqx.field(static=True)

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(r * slots.column(self.column)) ** 2

    def diagonal(self, slots: Slots) -> Float[EitherArray, "#slots"]:
        return slots.column(self.column) ** 2

    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        x = slots.column(self.column)
        memory = memory + x[slot - 1] * previous
        return memory, x[slot] * memory


class Nested(Component):
    """1 where two rows have the same level of a factor, and 0 elsewhere."""

    column: str = eqx.field(static=True)

    def codes(self, slots: Slots) -> Int[Array, "slots"]:
        """The factor's levels, numbered from 0 within the group.

        A fit numbers them once on the host, and stores them in `slots.columns` under the label.
        """
        if self.label in slots.columns:
            return slots.columns[self.label]
        levels = slots.column(self.column)
        return jnp.searchsorted(jnp.sort(levels), levels)

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(jax.ops.segment_sum(r, self.codes(slots), r.shape[0]) ** 2)

    def memory(self, zeros: Float[Array, "slots"]) -> Float[Array, "..."]:
        return zeros

    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        codes = self.codes(slots)
        memory = memory.at[codes[slot - 1]].add(previous)
        return memory, memory[codes[slot]]


class Known(Component):
    """A matrix that the user gives.

    A fit works out each group's matrix from `source` beforehand, and stores it in `slots.columns`
    under the label.
    """

    source: Any

    def matrix(self, slots: Slots) -> Float[Array, "slots slots"]:
        if self.label in slots.columns or not eqx.is_array(self.source):
            return slots.column(self.label)
        if self.source.shape != 2 * slots.mask.shape:
            raise InputError(
                f"The matrix {self.label!r} has shape {self.source.shape}, but groups have "
                f"{slots.mask.shape[0]} slots. Give one row and column for each slot."
            )
        return self.source

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(r * jnp.matmul(self.matrix(slots), r, precision="highest"))

    def diagonal(self, slots: Slots) -> Float[EitherArray, "#slots"]:
        return jnp.diagonal(self.matrix(slots))

    def memory(self, zeros: Float[Array, "slots"]) -> Float[Array, "..."]:
        return zeros

    def recall(
        self,
        memory: Float[Array, "..."],
        previous: Float[Array, ""],
        slot: Int[Array, ""],
        slots: Slots,
    ) -> Recalled:
        memory = memory.at[slot - 1].set(previous)
        return memory, jnp.sum(jnp.asarray(self.matrix(slots))[slot] * memory)


ComponentSpec = (
    str
    | Float[EitherArray, "..."]
    | Mapping[Any, Float[EitherArray, "..."]]
    | Callable[[Any], Float[EitherArray, "..."]]
)


def _component(spec: ComponentSpec, label: str | None, position: int) -> Component:
    if not isinstance(spec, str):
        label = label or f"matrix{position}"
        if callable(spec) or isinstance(spec, Mapping) or not is_concrete(spec):
            return Known(label, spec)
        return Known(label, check_semidefinite(spec, f"The matrix {label!r}"))
    if spec in ("intercept", "identity"):
        return (Intercept if spec == "intercept" else Identity)(label or spec)
    if match := re.fullmatch(r"(slope|nested)\((.+)\)", spec):
        return (Slope if match[1] == "slope" else Nested)(label or spec, match[2].strip(" `"))
    choices = ["intercept", "identity", "slope(COLUMN)", "nested(COLUMN)"]
    raise unknown("variance component", spec, choices)


class VarianceComponents(Structured):
    """A Gamma that is a weighted sum of known matrices: the sum of theta[k] Omega[k].

    A fit estimates the weights, starting with the paper's MM updates. A component is one of these:

        "intercept"    a matrix of ones
        "identity"     the identity matrix
        "slope(x)"     x x', for the column x
        "nested(f)"    1 where two rows share a level of the column f
        a matrix       the same for all groups
        a dict         from each group to its matrix
        a function     from a group's rows, as a DataFrame, to its matrix

    Args:
        components: a list of components, or a dict from labels to components.
        theta: the weights, (components,), each 0 or more. By default they are all 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> gamma = qc.VarianceComponents(["intercept", "identity"], theta=[0.25, 1.0])
        >>> gamma.matrix(slots)[0].tolist()
        [1.25, 0.25, 0.25]
    """

    components: tuple[Component, ...]
    theta: Float[EitherArray, "*groups components"] = parameter("scale")

    name: ClassVar[str] = "variance_components"

    def __init__(
        self,
        components: Sequence[ComponentSpec] | Mapping[str, ComponentSpec],
        theta: Float[EitherArray, "*groups components"] | None = None,
    ) -> None:
        if isinstance(components, str) or eqx.is_array(components) or not len(components):
            raise InputError("Give a list of components, such as ['intercept', 'identity'].")
        named = isinstance(components, Mapping)
        pairs = components.items() if named else [(None, spec) for spec in components]
        self.components = tuple(
            _component(spec, label, position) for position, (label, spec) in enumerate(pairs, 1)
        )
        labels = [component.label for component in self.components]
        if len(set(labels)) < len(labels):
            raise InputError(f"The components {listing(labels)} repeat. Give each one once.")
        self.theta = as_leaf(np.ones(len(labels)) if theta is None else theta)
        if self.theta.shape[-1:] != (len(labels),):
            raise InputError(
                f"theta has shape {self.theta.shape}. Give one weight for each of "
                f"{listing(labels)}."
            )

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        terms = [self.theta[k] * part.quadratic(r, slots) for k, part in enumerate(self.components)]
        return functools.reduce(jnp.add, terms)

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        terms = [self.theta[k] * part.diagonal(slots) for k, part in enumerate(self.components)]
        return functools.reduce(jnp.add, terms)

    def memory(self, zeros: Float[Array, "slots"], slots: Slots) -> Any:
        return tuple(part.memory(zeros) for part in self.components)

    def recall(
        self, memory: Any, previous: Float[Array, ""], slot: Int[Array, ""], slots: Slots
    ) -> tuple[Any, Float[Array, ""]]:
        pairs = zip(self.components, memory, strict=True)
        memory, pulls = zip(
            *(part.recall(m, previous, slot, slots) for part, m in pairs), strict=True
        )
        return memory, jnp.sum(self.theta * jnp.stack(pulls))

    def columns(self) -> tuple[str, ...]:
        return tuple(part.column for part in self.components if isinstance(part, Slope))

    def labels(self) -> list[str]:
        return [f"theta[{part.label}]" for part in self.components]

    def shape_report(self) -> dict[str, Float[EitherArray, ""]]:
        if len(self.components) == 1:
            return {}
        shares = self.theta / self.theta.sum()
        return {f"share[{part.label}]": shares[k] for k, part in enumerate(self.components)}

    def reads_times(self, unit_gaps: bool) -> bool:
        return False

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"theta": 1}

    def is_dense(self) -> bool:
        return bool(self.known_matrices())

    def nested_factors(self) -> dict[str, str]:
        return {part.label: part.column for part in self.components if isinstance(part, Nested)}

    def known_matrices(self) -> dict[str, Any]:
        return {part.label: part.source for part in self.components if isinstance(part, Known)}

    def with_known_matrices(self, change: Callable[[str, Any], Any]) -> Self:
        parts = (
            Known(part.label, change(part.label, part.source)) if isinstance(part, Known) else part
            for part in self.components
        )
        return self.replace(components=tuple(parts))

    def as_argument(self) -> list[str]:
        return [part.label for part in self.components]
