"""A free Gamma, for traits or for a few visits."""

from collections.abc import Sequence
from typing import ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.arrays import EitherArray, as_leaf, namespace
from qcjax.covariance.base import Covariance, Extent, Slots
from qcjax.errors import InputError
from qcjax.parameters import parameter

# An eigenvalue below this share of the trace counts as 0.
_SINGULAR = 1e-9
#: The column of `Slots` that gives each slot's row of Gamma, if that is not its own number.
VISIT = "(visit)"


class Unstructured(Covariance):
    """A Gamma with every entry free, for several traits or for a few planned visits.

    It is held as L L' for a lower triangular L, which keeps it positive semidefinite. An L with
    fewer columns than rows gives a Gamma of lower rank, with fewer parameters.

    Args:
        factor: L, (slots, rank). Entries above its diagonal must be 0.
        traits: a name for each slot.

    Examples:
        >>> import qcjax as qc
        >>> qc.Unstructured([[1.0, 0.0], [0.5, 1.0]]).gamma.tolist()
        [[1.0, 0.5], [0.5, 1.25]]
    """

    rank: int = eqx.field(static=True)
    traits: tuple[str, ...] = eqx.field(static=True)
    entries: Float[EitherArray, "*groups entries"] = parameter("root")

    name: ClassVar[str] = "unstructured"
    has_row_per_time: ClassVar[bool] = True

    def __init__(
        self, factor: Float[EitherArray, "slots rank"], traits: Sequence[str] | None = None
    ) -> None:
        factor = as_leaf(factor)
        if factor.ndim != 2 or not 1 <= factor.shape[1] <= factor.shape[0]:
            raise InputError(f"factor has shape {factor.shape}. Give (slots, rank), rank <= slots.")
        if isinstance(factor, np.ndarray) and np.triu(factor, 1).any():
            raise InputError("factor has entries above its diagonal. Give a Cholesky factor.")
        size, self.rank = factor.shape
        self.traits = tuple(map(str, range(size) if traits is None else traits))
        self.entries = factor[self._places()]

    def _places(self) -> tuple[Int[np.ndarray, "entries"], Int[np.ndarray, "entries"]]:
        return np.tril_indices(len(self.traits), m=self.rank)

    @property
    def factor(self) -> Float[EitherArray, "slots rank"]:
        index = np.zeros((len(self.traits), self.rank), int)
        index[self._places()] = np.arange(self.entries.size)
        return namespace(self.entries).tril(self.entries[index])

    @property
    def gamma(self) -> Float[EitherArray, "slots slots"]:
        factor = self.factor
        if isinstance(factor, np.ndarray):
            return factor @ factor.T
        return jnp.matmul(factor, factor.T, precision="highest")

    def _rows(self, slots: Slots) -> Float[Array, "slots rank"]:
        """The factor's row for each slot."""
        if VISIT not in slots.columns:
            return self.factor
        chosen = slots.columns[VISIT][:, None] == jnp.arange(len(self.traits))[None]
        return jnp.sum(chosen[:, :, None] * self.factor[None], axis=1)

    def matrix(self, slots: Slots) -> Float[Array, "slots slots"]:
        return jnp.matmul(self._rows(slots), self._rows(slots).T, precision="highest")

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        if VISIT in slots.columns:
            r = jnp.sum(
                jnp.where(
                    slots.columns[VISIT][None] == jnp.arange(len(self.traits))[:, None], r[None], 0
                ),
                axis=1,
            )
        elif r.size != len(self.traits):
            raise InputError(f"Gamma has {len(self.traits)} rows, but groups have {r.size} slots.")
        return jnp.sum(jnp.sum(self.factor * r[:, None], axis=0) ** 2)

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        return jnp.sum(self._rows(slots) ** 2, axis=1)

    def starts(self, extent: Extent) -> Sequence[Self]:
        if extent.correlation is None:
            return [self]
        values, vectors = np.linalg.eigh(extent.correlation)
        values, vectors = np.maximum(values[::-1], 1e-2), vectors[:, ::-1]

        def root(weights: Float[np.ndarray, "slots"]) -> Self:
            columns = (vectors * np.sqrt(weights))[:, : self.rank]
            return self.replace(entries=np.linalg.qr(columns.T).R.T[self._places()])

        # The first start is the traits' sample correlation, as in the paper. The second is mostly
        # its leading principal component, since many maxima have a Gamma of rank 1.
        return [root(values), root(values * np.where(np.arange(values.size), 0.05, 1))]

    def _pairs(self, name: str, offset: int = 0) -> dict[str, tuple[int, int]]:
        pairs = zip(*np.triu_indices(len(self.traits), offset), strict=True)
        return {f"{name}[{self.traits[j]},{self.traits[k]}]": (int(j), int(k)) for j, k in pairs}

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        return {label: (0.0, np.inf) for label, (j, k) in self._pairs("gamma").items() if j == k}

    def report(self) -> dict[str, Float[EitherArray, ""]]:
        gamma = self.gamma
        return {label: gamma[place] for label, place in self._pairs("gamma").items()}

    def scale_labels(self) -> set[str]:
        return set(self._pairs("gamma"))

    def edge_labels(self) -> set[str]:
        values = np.linalg.eigvalsh(self.gamma)
        return self.scale_labels() if values[-self.rank] <= _SINGULAR * values.sum() else set()

    def shape_report(self) -> dict[str, Float[EitherArray, ""]]:
        gamma = self.gamma
        size = np.sqrt(np.diag(gamma))
        shares = zip(self.traits, size**2 / np.trace(gamma), strict=True)
        pairs = self._pairs("correlation", 1).items()
        return {
            **{f"share[{trait}]": share for trait, share in shares},
            **{label: gamma[j, k] / (size[j] * size[k]) for label, (j, k) in pairs},
            "rank": np.sum(np.linalg.eigvalsh(gamma) > _SINGULAR * np.trace(gamma)),
        }

    def reads_times(self, unit_gaps: bool) -> bool:
        return False

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"entries": 1}

    def limits_for_new_rows(self, extent: Extent) -> dict[str, tuple[float, float]]:
        return {}

    def over_times(self, labels: Sequence[str]) -> Self:
        # A rank that was not full was the user's choice, and is kept.
        rank = len(labels) if self.rank == len(self.traits) else min(self.rank, len(labels))
        return cast(Self, Unstructured(np.eye(len(labels), rank), labels))


class Rotated(Unstructured):
    """Gamma = A L L' A' for given orthogonal axes A. A fit's kernel takes this form for traits.

    With A = I it is `Unstructured`. With Gamma's principal axes, L is diagonal and its entries are
    good coordinates even where Gamma is singular; see `solvers/principal_axes.py`.
    """

    axes: Float[EitherArray, "slots slots"]  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(self, source: Unstructured, axes: Float[EitherArray, "slots slots"]) -> None:
        self.rank, self.traits, self.entries = source.rank, source.traits, source.entries
        self.axes = axes

    @property
    def factor(self) -> Float[EitherArray, "slots rank"]:
        return jnp.matmul(self.axes, super().factor, precision="highest")

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        return jnp.sum(jnp.matmul(r, self.factor, precision="highest") ** 2)


def can_rotate(covariance: Covariance) -> bool:
    """Whether `Rotated` can stand for this structure. A user's subclass may be another model."""
    return type(covariance) is Unstructured
