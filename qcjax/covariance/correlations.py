"""Structures for the correlation matrix of a Gaussian copula's normal scores.

Correlations are held on Fisher's scale, z = arctanh(correlation). The likelihood is nearer to
quadratic there, and any value gives a valid matrix.
"""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, as_leaf, is_concrete, namespace
from qcjax.covariance.autoregressive import power, whole_if_near
from qcjax.covariance.unstructured import VISIT
from qcjax.distribution.slots import Extent, Slots
from qcjax.errors import InputError
from qcjax.parameters import Parametric, parameter

#: A correlation of 1 leaves no density, so a search stops at this z, which is 1 - 3e-8.
LARGEST_Z = 9.0
_ANY_Z = (-LARGEST_Z, LARGEST_Z)
# A rho may be negative only if time is counted in steps: that is, if the shortest and the typical
# gap are at most these. Whether 300 or 301 days have passed is no reason for a change of sign.
_STEPS_APART = (2, 12)
# Otherwise rho is held over the shortest gap, but over no less than this share of the typical one.
_LEAST_UNIT = 0.01

Number = Float[EitherArray, ""]
Ranges = dict[str, tuple[float, float]]


def fisher(correlation: Float[EitherArray, "*shape"]) -> Float[EitherArray, "*shape"]:
    correlation = as_leaf(correlation)
    limit = math.tanh(LARGEST_Z - 1e-6)
    xp = namespace(correlation)
    return as_leaf(xp.arctanh(xp.clip(correlation, -limit, limit)))


def _tanh(z: Float[EitherArray, "*shape"]) -> Float[EitherArray, "*shape"]:
    return namespace(z).tanh(z)


class Correlation(Parametric):
    """A structure for the matrix. `report` gives its parameters as users see them."""

    name: ClassVar[str]
    uses_gaps: ClassVar[bool] = False
    alternates: ClassVar[bool] = False
    has_row_per_time: ClassVar[bool] = False

    @abc.abstractmethod
    def off_diagonal(self, slots: Slots) -> Float[Array, "#slots #slots"]:
        """One group's correlations. The diagonal may hold any finite value."""

    @abc.abstractmethod
    def starts(self, extent: Extent) -> Sequence[Self]:
        """The values from each of which a fit searches."""

    @abc.abstractmethod
    def ranges(self, extent: Extent) -> Ranges:
        """The range of each entry of `report`."""

    @abc.abstractmethod
    def edge_labels(self) -> set[str]:
        """The entries of `report` that are on a boundary, or that one there leaves undefined."""

    def extreme_if_flat(self) -> Bool[np.ndarray, "parameters"]:
        """The parameters whose likelihood is flat only if the data push them to an extreme."""
        return np.ones(len(self.domains()), bool)

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        """Whether the matrix is positive definite for this group."""
        return self.is_valid()

    def shape_report(self) -> dict[str, Number]:
        return {}

    def over_times(self, labels: Sequence[str]) -> Self:
        return self


class ExchangeableCorrelation(Correlation):
    """One correlation for every pair."""

    z: Number = parameter(bounds=_ANY_Z, default=0.0)

    name: ClassVar[str] = "exchangeable"

    def off_diagonal(self, slots: Slots) -> Float[Array, "#slots #slots"]:
        return jnp.tanh(self.z)[None, None]

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        return self.is_valid() & (_tanh(self.z) * (jnp.sum(slots.mask) - 1) > -1)

    def starts(self, extent: Extent) -> Sequence[Self]:
        return [self.replace(z=fisher(0.3))]

    def ranges(self, extent: Extent) -> Ranges:
        largest = extent.largest_group
        return {"shared": (-1 / namespace(largest).maximum(largest - 1, 1), 1.0)}

    def limits(self, extent: Extent) -> Ranges:
        return {"z": (fisher(self.ranges(extent)["shared"][0] * (1 - 1e-6)), LARGEST_Z)}

    def report(self) -> dict[str, Number]:
        return {"shared": _tanh(self.z)}

    def edge_labels(self) -> set[str]:
        return {"shared"} if abs(self.z) >= LARGEST_Z else set()


def _is_signed(extent: Extent) -> Bool[EitherArray, ""]:
    """Whether a fit to these groups lets rho be negative, and so holds it per unit of time."""
    shortest, typical = _STEPS_APART
    return extent.alternates & (extent.spacing[0] <= shortest) & (extent.gap <= typical)


class AR1Correlation(Correlation):
    """The correlation rho ** gap, for the gap between two times."""

    z: Number = parameter(bounds=_ANY_Z, default=0.0)
    #: The gap over which `z` holds. A fit takes one from the data, so that its search does not
    #: depend on the unit of time.
    unit: Number = eqx.field(default=1.0, converter=as_leaf)

    name: ClassVar[str] = "ar1"
    uses_gaps: ClassVar[bool] = True
    alternates: ClassVar[bool] = True

    def off_diagonal(self, slots: Slots) -> Float[Array, "slots slots"]:
        time = jnp.arange(slots.mask.size, dtype=self.z.dtype) if slots.time is None else slots.time
        both = slots.mask[:, None] & slots.mask[None]
        gaps = whole_if_near(jnp.where(both, jnp.abs(time[:, None] - time[None]), 0))
        return power(jnp.tanh(self.z), gaps / jax.lax.stop_gradient(self.unit))

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        # Tied times give a correlation of 1, and a negative rho has no power over part of a step.
        pairs = slots.mask[:, None] & slots.mask[None] & ~np.eye(slots.mask.size, dtype=bool)
        return self.is_valid() & jnp.all(~pairs | (jnp.abs(self.off_diagonal(slots)) < 1))

    def _starting_at(self, correlation: float, extent: Extent) -> Self:
        """A copy with this correlation over the typical gap."""
        xp = namespace(extent.gap, extent.alternates)
        # A gap below the unit is a fractional power, which leaves 0 with an infinite slope. A fast
        # decay would then lie so near 0 that a search would step over it, and stay there.
        short = xp.maximum(extent.spacing[0], _LEAST_UNIT * extent.gap)
        unit = as_leaf(xp.where(_is_signed(extent), 1.0, short))
        return self.replace(z=fisher(correlation ** (unit / extent.gap)), unit=unit)

    def starts(self, extent: Extent) -> Sequence[Self]:
        first, signed = self._starting_at(0.5, extent), _is_signed(extent)
        if is_concrete(extent.gap, signed) and not (signed and extent.gap > 1):
            return [first]
        # Even gaps hide rho's sign, so there can be a maximum on each side of 0.
        return [first, first.replace(z=namespace(first.z).where(signed, -first.z, first.z))]

    def ranges(self, extent: Extent) -> Ranges:
        return {"rho": (0.0 - _is_signed(extent), 1.0)}

    def limits(self, extent: Extent) -> Ranges:
        return {"z": (-LARGEST_Z * _is_signed(extent), LARGEST_Z)}

    def report(self) -> dict[str, Number]:
        xp, rho, plain = namespace(self.z, self.unit), _tanh(self.z), self.unit == 1
        return {"rho": xp.where(plain, rho, xp.where(plain, 1, rho) ** (1 / self.unit))}

    def edge_labels(self) -> set[str]:
        return {"rho"} if self.z == 0 or abs(self.z) >= LARGEST_Z else set()


class ExchangeableAR1Correlation(AR1Correlation):
    """The correlation shared + serial * rho ** gap.

    It splits a score's variance into a lasting part, one that fades with time, and noise.
    """

    shared_z: Number = parameter(bounds=(0, LARGEST_Z), default=0.0)
    #: The share of the remaining variance that is serial, and not noise.
    serial_share: Number = parameter(bounds=(0, 1), default=1.0)

    name: ClassVar[str] = "exchangeable+ar1"
    alternates: ClassVar[bool] = False

    def off_diagonal(self, slots: Slots) -> Float[Array, "slots slots"]:
        shared = jnp.tanh(self.shared_z)
        return shared + (1 - shared) * self.serial_share * super().off_diagonal(slots)

    def starts(self, extent: Extent) -> Sequence[Self]:
        # A slow decay and a lasting part can stand in for each other, which can give two maxima.
        found = [
            self._starting_at(rho, extent).replace(
                shared_z=fisher(shared), serial_share=as_leaf(share)
            )
            for shared, share, rho in [(0.3, 0.7, 0.4), (0.02, 0.6, 0.9)]
        ]
        first, signed = found[0], _is_signed(extent)
        if is_concrete(signed) and not signed:
            return found
        # Without a serial part rho has no gradient, so a search cannot cross to a negative one.
        return [*found, first.replace(z=namespace(first.z).where(signed, -first.z, first.z))]

    def ranges(self, extent: Extent) -> Ranges:
        return {"shared": (0.0, 1.0), "serial": (0.0, 1.0)} | super().ranges(extent)

    def report(self) -> dict[str, Number]:
        shared = _tanh(self.shared_z)
        return {"shared": shared, "serial": (1 - shared) * self.serial_share} | super().report()

    def shape_report(self) -> dict[str, Number]:
        return {"noise": (1 - _tanh(self.shared_z)) * (1 - self.serial_share)}

    def extreme_if_flat(self) -> Bool[np.ndarray, "parameters"]:
        # Beside a shared part, the serial one is often vague without being extreme.
        return np.array([label == "shared_z" for label in self.labels()])

    def edge_labels(self) -> set[str]:
        edges = {"shared"} if not 0 < self.shared_z < LARGEST_Z else set()
        return edges | (
            {"serial", "rho"} if self.serial_share == 0 or super().edge_labels() else set()
        )


class UnstructuredCorrelation(Correlation):
    """Every correlation free; or, with a `rank`, those of that many common factors.

    The correlations are the products of the rows of a lower triangular matrix of loadings. Each
    loading is a partial correlation times the SD that the earlier ones leave unexplained
    (Lewandowski, Kurowicka and Joe, 2009).
    """

    names: tuple[str, ...] = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    #: The partial correlations, on Fisher's scale.
    z: Float[EitherArray, "entries"] = parameter(bounds=_ANY_Z)

    name: ClassVar[str] = "unstructured"
    has_row_per_time: ClassVar[bool] = True

    @classmethod
    def independent(cls, names: Sequence[str], rank: int | None = None) -> Self:
        made = cls(tuple(names), rank, np.zeros(0))
        return made.replace(z=np.zeros(made._places()[0].size))

    def _places(self) -> tuple[Int[np.ndarray, "entries"], ...]:
        size = len(self.names)
        return (
            np.tril_indices(size, -1) if self.rank is None else np.tril_indices(size, 0, self.rank)
        )

    def with_loadings(self, loadings: Float[EitherArray, "size columns"]) -> Self:
        """A copy with these lower triangular loadings, whose rows are no longer than 1."""
        xp = namespace(loadings)
        unexplained = 1 - xp.cumsum(loadings**2, axis=1) + loadings**2
        places = self._places()
        return self.replace(z=fisher(loadings[places] / xp.sqrt(unexplained[places])))

    def loadings(self) -> Float[EitherArray, "size columns"]:
        size, xp = len(self.names), namespace(self.z)
        index = np.full((size, self.rank or size), -1)
        index[self._places()] = np.arange(self.z.size)
        z = xp.where(index >= 0, self.z[index], 0)
        # Without a rank, each variable's own column takes all of its remaining variance.
        partial = xp.tanh(z) + (np.eye(size, dtype=z.dtype) if self.rank is None else 0)
        logs = xp.log(xp.cosh(z))
        earlier = np.triu(np.ones((z.shape[1],) * 2, z.dtype), 1)
        return partial * xp.exp(-xp.sum(logs[:, :, None] * earlier[None], axis=1))

    def off_diagonal(self, slots: Slots) -> Float[Array, "slots slots"]:
        rows, size = jnp.asarray(self.loadings()), len(self.names)
        if VISIT in slots.columns:
            chosen = slots.columns[VISIT][:, None] == jnp.arange(size)[None]
            rows = jnp.sum(chosen[:, :, None] * rows[None], axis=1)
        elif slots.mask.size != size:
            raise InputError(
                f"The matrix has {size} rows, but groups have {slots.mask.size} slots."
            )
        return jnp.sum(rows[:, None] * rows[None], axis=2)

    def starts(self, extent: Extent) -> Sequence[Self]:
        size = len(self.names)
        seen = 0.3 + 0.7 * np.eye(size) if extent.correlation is None else extent.correlation
        # Correlations from different pairs of rows need not form a valid matrix.
        values, vectors = np.linalg.eigh(seen)
        root = (vectors * np.sqrt(np.maximum(values, 1e-2)))[:, ::-1]
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        if self.rank is None:
            return [self.with_loadings(np.linalg.cholesky(0.9 * root @ root.T + np.eye(size) / 10))]
        # A factor model can have several maxima, so the last factor also starts from the next
        # principal component.
        choices = [[*range(self.rank - 1), last] for last in (self.rank - 1, self.rank)]
        return [self.with_loadings(0.8 * np.linalg.qr(root[:, some].T).R.T) for some in choices]

    def _pairs(self) -> dict[str, tuple[int, int]]:
        pairs = zip(*np.triu_indices(len(self.names), 1), strict=True)
        return {f"corr[{self.names[j]},{self.names[k]}]": (int(j), int(k)) for j, k in pairs}

    def ranges(self, extent: Extent) -> Ranges:
        return dict.fromkeys(self._pairs(), (-1.0, 1.0))

    def report(self) -> dict[str, Number]:
        rows = self.loadings()
        matrix = (rows[:, None] * rows[None]).sum(axis=2)
        return {label: matrix[place] for label, place in self._pairs().items()}

    def shape_report(self) -> dict[str, Number]:
        if self.rank is None:
            return {}
        rows = self.loadings()
        # A factor's sign is arbitrary, so it is chosen to make the loadings mostly positive.
        rows = rows * np.where(rows.sum(axis=0) < 0, -1, 1)
        places = zip(*self._places(), strict=True)
        return {f"loading[{self.names[j]},{k + 1}]": rows[j, k] for j, k in places}

    def edge_labels(self) -> set[str]:
        singular = self.rank is None and np.any(np.abs(self.z) >= LARGEST_Z)
        return set(self._pairs()) if singular else set()

    def over_times(self, labels: Sequence[str]) -> Self:
        return self.independent(labels, self.rank)


CORRELATIONS: dict[str, type[Correlation]] = {
    structure.name: structure
    for structure in (
        ExchangeableCorrelation,
        AR1Correlation,
        ExchangeableAR1Correlation,
        UnstructuredCorrelation,
    )
}
