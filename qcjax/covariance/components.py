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

from qcjax.arrays import AnyArray, as_leaf, is_concrete
from qcjax.covariance.base import Slots, Structured
from qcjax.errors import InputError, listing, unknown
from qcjax.parameters import parameter

Recalled = tuple[Array, Array]


def check_semidefinite(matrix: Any, what: str) -> np.ndarray:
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
    """One known matrix Omega."""

    label: str = eqx.field(static=True)

    @abc.abstractmethod
    def quadratic(self, r: Array, slots: Slots) -> Array: ...

    def diagonal(self, slots: Slots) -> AnyArray:
        return 1.0

    def memory(self, zeros: Array) -> Array:
        return zeros[0]

    @abc.abstractmethod
    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        """As for a `Covariance`."""


class Intercept(Component):
    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.sum(r) ** 2

    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        return memory + previous, memory + previous


class Identity(Component):
    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.sum(r * r)

    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        return memory, memory


class Slope(Component):
    column: str = eqx.field(static=True)

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.sum(r * slots.column(self.column)) ** 2

    def diagonal(self, slots: Slots) -> AnyArray:
        return slots.column(self.column) ** 2

    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        x = slots.column(self.column)
        memory = memory + x[slot - 1] * previous
        return memory, x[slot] * memory


class Nested(Component):
    column: str = eqx.field(static=True)

    def codes(self, slots: Slots) -> Array:
        """The levels, numbered within the group. A fit does that once, under the label."""
        if self.label in slots.columns:
            return slots.columns[self.label]
        levels = slots.column(self.column)
        return jnp.searchsorted(jnp.sort(levels), levels)

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.sum(jax.ops.segment_sum(r, self.codes(slots), r.shape[0]) ** 2)

    def memory(self, zeros: Array) -> Array:
        return zeros

    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        codes = self.codes(slots)
        memory = memory.at[codes[slot - 1]].add(previous)
        return memory, memory[codes[slot]]


class Known(Component):
    """A user's matrix. A fit moves `source` into the slots, one matrix for each group."""

    source: Any

    def matrix(self, slots: Slots) -> Array:
        if self.label in slots.columns or not eqx.is_array(self.source):
            return slots.column(self.label)
        if self.source.shape != 2 * slots.mask.shape:
            raise InputError(
                f"The matrix {self.label!r} has shape {self.source.shape}, but groups have "
                f"{slots.mask.shape[0]} slots. Give one row and column for each slot."
            )
        return self.source

    def quadratic(self, r: Array, slots: Slots) -> Array:
        return jnp.sum(r * jnp.matmul(self.matrix(slots), r, precision="highest"))

    def diagonal(self, slots: Slots) -> AnyArray:
        return jnp.diagonal(self.matrix(slots))

    def memory(self, zeros: Array) -> Array:
        return zeros

    def recall(self, memory: Array, previous: Array, slot: Array, slots: Slots) -> Recalled:
        memory = memory.at[slot - 1].set(previous)
        return memory, jnp.sum(jnp.asarray(self.matrix(slots))[slot] * memory)


ComponentSpec = str | AnyArray | Mapping[Any, AnyArray] | Callable[[Any], AnyArray]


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
    """Gamma = sum of theta[k] Omega[k].

    Args:
        components: a list, or a dict from labels, of these:
            `"intercept"` (all ones); `"identity"`; `"slope(x)"` (x x' for the column x);
            `"nested(f)"` (1 where two rows share a level of the column f); one matrix for all
            groups; a dict from each group to its matrix; or a function from a group's rows, as
            a DataFrame, to its matrix.
        theta: the weights, on the last axis. A fit estimates them.
    """

    components: tuple[Component, ...]
    theta: AnyArray = parameter("scale")

    name: ClassVar[str] = "variance_components"

    def __init__(
        self,
        components: Sequence[ComponentSpec] | Mapping[str, ComponentSpec],
        theta: AnyArray | None = None,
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

    def quadratic(self, r: Array, slots: Slots) -> Array:
        terms = [self.theta[k] * part.quadratic(r, slots) for k, part in enumerate(self.components)]
        return functools.reduce(jnp.add, terms)

    def diagonal(self, slots: Slots) -> Array:
        terms = [self.theta[k] * part.diagonal(slots) for k, part in enumerate(self.components)]
        return functools.reduce(jnp.add, terms)

    def memory(self, zeros: Array, slots: Slots) -> Any:
        return tuple(part.memory(zeros) for part in self.components)

    def recall(self, memory: Any, previous: Array, slot: Array, slots: Slots) -> tuple[Any, Array]:
        pairs = zip(self.components, memory, strict=True)
        memory, pulls = zip(
            *(part.recall(m, previous, slot, slots) for part, m in pairs), strict=True
        )
        return memory, jnp.sum(self.theta * jnp.stack(pulls))

    def columns(self) -> tuple[str, ...]:
        return tuple(part.column for part in self.components if isinstance(part, Slope))

    def labels(self) -> list[str]:
        return [f"theta[{part.label}]" for part in self.components]

    def shape_report(self) -> dict[str, AnyArray]:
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
