"""From a caller's (groups, slots) arrays to the package's (slots, groups), with checks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import as_float, cast, is_concrete
from qcjax.covariance.base import Covariance, Slots
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.families.mixed import Mixed


class Arranged(NamedTuple):
    family: Family
    covariance: Covariance
    c: Array
    eta: Array
    slots: Slots
    #: Which groups the parameters are valid for.
    valid: Array


def by_slot(family: Family | Sequence[Family], shape: tuple[int, ...]) -> Family:
    """One family whose arrays run over the slots first. `shape` is (groups, slots)."""
    members = family if isinstance(family, list | tuple) else [family]
    if not all(isinstance(member, Family) for member in members):
        raise InputError(f"Got {family!r}. Give a family, such as qc.Poisson(), or a list of them.")
    if not isinstance(family, Family):
        if len(family) != shape[1]:
            raise InputError(f"There are {len(family)} families. Give one, or {shape[1]}.")
        return Mixed(tuple(family), tuple(map(str, range(len(family)))))

    def turn(leaf: Any) -> Any:
        if not np.ndim(leaf):
            return leaf
        pairs = zip(leaf.shape[::-1], shape[::-1], strict=False)
        if leaf.ndim > 2 or any(size not in (1, wanted) for size, wanted in pairs):
            raise InputError(
                f"A parameter of {type(family).__name__} has shape {leaf.shape}. Give one number, "
                f"or a shape that broadcasts to {shape}."
            )
        return jnp.broadcast_to(leaf, (len(jnp.atleast_2d(leaf)), shape[1])).T

    return family if isinstance(family, Mixed) else jax.tree.map(turn, family)


def make_slots(mask: Array, time: Any, columns: Mapping[str, Any] | None, dtype: Any) -> Slots:
    """Slots with whatever the padding held removed."""

    def turn(name: str, values: Any) -> Array:
        values = cast(jnp.asarray(values), dtype)
        keep = mask[:, :, None] & mask[:, None, :] if values.ndim == 3 else mask
        if values.shape not in (keep.shape, mask.shape[1:]):
            raise InputError(
                f"{name} has shape {values.shape}. Give (groups, slots) = {mask.shape}, or one "
                "value for each slot."
            )
        return jnp.moveaxis(jnp.where(keep, jnp.broadcast_to(values, keep.shape), 0), 0, -1)

    return Slots(
        mask.T,
        None if time is None else turn("time", time).astype(dtype),
        {name: turn(name, values) for name, values in (columns or {}).items()},
    )


def _admitted(covariance: Covariance, slots: Slots) -> Array:
    """If validity can be known now, every group must have it."""
    valid = jax.vmap(lambda one: jnp.asarray(covariance.admits(one)), in_axes=-1)(slots)
    if is_concrete(valid, slots.mask, covariance) and not np.all(valid):
        values = ", ".join(f"{name}={value}" for name, value in covariance.report().items())
        size = int(np.asarray(slots.mask).sum(axis=0)[np.argmin(valid)])
        raise InputError(
            f"{type(covariance).__name__}({values}) is not positive semidefinite for a group of "
            f"{size}. Keep its parameters within their bounds."
        )
    return valid


def arrange(
    family: Family | Sequence[Family],
    covariance: Covariance,
    eta: Any,
    mask: Any,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    c: Any = 1.0,
) -> Arranged:
    if not isinstance(covariance, Covariance):
        raise InputError(f"Got {covariance!r}. Give a covariance, such as qc.RandomIntercept(0.1).")
    eta = as_float(eta)
    mask = jnp.ones(eta.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if eta.ndim != 2 or eta.shape != mask.shape:
        raise InputError(
            f"eta and mask have shapes {eta.shape} and {mask.shape}. Give both as (groups, slots)."
        )
    family, covariance = cast((by_slot(family, eta.shape), covariance), eta.dtype)
    c, slots = jnp.asarray(c, eta.dtype), make_slots(mask, time, columns, eta.dtype)
    valid = _admitted(covariance, slots) & family.is_valid() & (c >= 0)
    return Arranged(family, covariance, c, eta.T, slots, valid)


def alongside(name: str, values: Any, eta: Array) -> Array:
    """A caller's (groups, slots) array, arranged like `eta`."""
    values = jnp.asarray(values, eta.dtype)
    if values.shape != eta.shape[::-1]:
        raise InputError(f"{name} has shape {values.shape}. Give (groups, slots) = {eta.T.shape}.")
    return values.T
