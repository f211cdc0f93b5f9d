"""Parameters that a gradient step cannot push out of range."""

import math
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import as_float, is_concrete
from qcjax.covariance.base import Covariance, Extent
from qcjax.errors import InputError
from qcjax.parameters import Parametric

Module = TypeVar("Module", bound=Parametric)
# How far inside a bound to start, since the bound itself lies at infinity.
_INSIDE = 1e-4


def _bounded(raw: Array, lower: float, upper: float) -> Array:
    if math.isfinite(lower) and math.isfinite(upper):
        return jnp.clip(lower + (upper - lower) * jax.nn.sigmoid(raw), lower, upper)
    distance = jax.nn.softplus(raw) + jnp.finfo(raw.dtype).tiny ** 0.25
    if math.isfinite(lower):
        return lower + distance
    return upper - distance if math.isfinite(upper) else raw


def _unbounded(value: Array, lower: float, upper: float) -> Array:
    if math.isfinite(lower) and math.isfinite(upper):
        share = jnp.clip((value - lower) / (upper - lower), _INSIDE, 1 - _INSIDE)
        return jax.scipy.special.logit(share)
    if not (math.isfinite(lower) or math.isfinite(upper)):
        return value
    distance = value - lower if math.isfinite(lower) else upper - value
    distance = jnp.where(distance > 0, jnp.where(jnp.isinf(distance), 1e8, distance), _INSIDE)
    return distance + jnp.log(-jnp.expm1(-distance))


def _comparable(leaf: Any) -> Hashable:
    """An array by its contents; a traced one, or any other object, by its identity."""
    if not (eqx.is_array_like(leaf) and is_concrete(leaf)):
        return leaf if isinstance(leaf, str) else id(leaf)
    array = np.asarray(leaf)
    return array.dtype.str, array.shape, array.tobytes()


class _Fixed:
    """Hides a module's other arrays, such as trials, from optimizers.

    It is part of a tree's structure, so two are equal if they differ only in their parameters.
    Otherwise each new `Unconstrained` would compile again.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        leaves, structure = jax.tree.flatten(module.with_values([None] * len(module.declared())))
        self._key = structure, tuple(map(_comparable, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Unconstrained(eqx.Module, Generic[Module]):
    """A family or a covariance held as free real numbers. Train this, and use its `value`.

    Args:
        module: the family or covariance to start from.
        largest_group: lets compound symmetry's rho go down to -1 / (largest_group - 1), and not
            just to 0.
        whole_gaps: set it false if times differ by fractions; AR(1)'s rho then stays from 0 up.
    """

    raw: tuple[Array, ...]
    _fixed: _Fixed = eqx.field(static=True, repr=False)
    _ranges: tuple[tuple[float, float], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, module: Module, *, largest_group: int | None = None, whole_gaps: bool = True
    ) -> None:
        if not isinstance(module, Parametric):
            raise InputError(f"Got {module!r}. Give a family or a covariance.")
        extent = Extent(largest_group or math.inf, alternates=whole_gaps)
        limits = module.limits(extent) if isinstance(module, Covariance) else {}
        ranges, raw = [], []
        for name, domain, value in module.plain().declared():
            lower, upper = map(float, limits.get(name, (domain.lower, domain.upper)))
            value = as_float(value)
            outside = jnp.any((value < lower) | (value > upper))
            if is_concrete(outside) and outside:
                raise InputError(
                    f"{name} is {value}, outside {lower:g} to {upper:g}. Start it inside, or give "
                    "largest_group to allow a negative rho."
                )
            ranges.append((lower, upper))
            raw.append(_unbounded(value, lower, upper))
        self.raw, self._fixed, self._ranges = tuple(raw), _Fixed(module), tuple(ranges)

    @property
    def value(self) -> Module:
        """The family or covariance, with every parameter in range."""
        pairs = zip(self.raw, self._ranges, strict=True)
        return self._fixed.module.with_values([_bounded(raw, *ends) for raw, ends in pairs])
