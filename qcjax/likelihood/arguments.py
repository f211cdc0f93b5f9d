"""Checking a caller's arrays, and transposing them from (groups, slots) to (slots, groups).

Inside the package the groups are the last axis, since that is the one that a processor vectorizes.
"""

import typing
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import as_float, cast, is_concrete
from qcjax.covariance.base import Covariance, Slots
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.with_effects import WithEffects
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quadrature import Rule
from qcjax.distribution.score_limits import check_tails
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.families.mixed import Mixed
from qcjax.likelihood.ranks import group_axes, map_parameters


class Arranged(NamedTuple):
    """A caller's arguments, checked and in the package's own layout."""

    family: Family
    covariance: Covariance
    c: Float[Array, "*groups"]
    eta: Float[Array, "slots groups"]
    slots: Slots
    #: Which groups the parameters are valid for.
    valid: Bool[Array, "groups"]

    def bases(self, z: Float[Array, "effects slots groups"] | None = None) -> Bases:
        return Bases(self.family, self.eta, self.slots, self.c, z)

    def dependence(self, random: RandomEffects | None, rule: Rule | None = None) -> Dependence:
        if random is None:
            return self.covariance
        return WithEffects(cast(random, self.eta.dtype), self.covariance, rule)

    def distribution(
        self,
        random: RandomEffects | None = None,
        z: Float[Array, "effects slots groups"] | None = None,
        rule: Rule | None = None,
    ) -> Mixture:
        """The groups' joint distribution, with harmless values in their padding."""
        family, _, eta = self.family.stand_in(self.slots.mask, self.eta, self.eta)
        bases = self.bases(z)._replace(family=family, eta=eta)
        return self.dependence(random, rule).distribution(bases)

    def shown(self, values: Float[Array, "slots groups"]) -> Float[Array, "groups slots"]:
        """Values in the caller's layout, with 0 in padding and NaN for invalid parameters."""
        return jnp.where(self.slots.mask, jnp.where(self.valid[None], values, jnp.nan), 0).T

    def effects(
        self, random: RandomEffects | None, z: Any
    ) -> Float[Array, "effects slots groups"] | None:
        """The covariates of the random effects, (effects, slots, groups), with 0 in padding."""
        if random is None and z is None:
            return None
        random = checked_effects(random, self.covariance)
        if random.entries.ndim > 1:
            raise InputError(
                f"random holds {random.entries.shape[:-1]} sets of effects. Give one for all "
                "groups; for an SD in each group, multiply z by it."
            )
        dtype, shape = self.eta.dtype, (*self.eta.shape[::-1], len(random.names))
        z = jnp.ones((shape[1], 1), dtype) if z is None else jnp.asarray(z, dtype)
        if z.shape not in (shape, shape[1:]):
            raise InputError(f"z has shape {z.shape}. Give (groups, slots, effects) = {shape}.")
        return jnp.where(self.slots.mask[None], jnp.broadcast_to(z, shape).T, 0)

    def run(self, work: Callable[..., Any], *arrays: Any) -> Any:
        """Call `work(self, *arrays)`, which may assume that all groups share Gamma's parameters and
        c.

        If the groups have their own values, `work` is mapped over them and sees one at a time. The
        last axis of every array runs over the groups.
        """
        if not (self.c.ndim or group_axes(self.covariance)):
            return work(self, *arrays)
        groups = self.eta.shape[-1]
        wide, shared = eqx.partition((self._replace(covariance=None, c=None), arrays), np.ndim)
        wide = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], groups)), wide)

        def one(covariance: Covariance, c: Float[Array, ""], wide: Any) -> Any:
            part, arrays = eqx.combine(jax.tree.map(lambda a: a[..., None], wide), shared)
            result = work(part._replace(covariance=covariance, c=c), *arrays)
            return jax.tree.map(lambda a: a[..., 0], result)

        return _each_group(one, self.covariance, jnp.broadcast_to(self.c, groups), wide)


def _each_group(work: Callable[..., Any], covariance: Covariance, *arrays: Any) -> Any:
    """Map over the last axis of the arrays, with each group's own covariance."""
    own = {name: getattr(covariance, name) for name in group_axes(covariance)}
    return jax.vmap(lambda own, rest: work(covariance.replace(**own), *rest), (0, -1), -1)(
        own, arrays
    )


def _for_groups(name: str, value: Any, rank: int, groups: int) -> Any:
    """Check that a parameter with `rank` axes of its own is shared, or is given for each group."""
    shape = np.shape(value)
    batch, own = shape[: len(shape) - rank], shape[len(shape) - rank :]
    if batch not in ((), (1,), (groups,)):
        raise InputError(
            f"{name} has shape {shape}. Give {own or 'one number'} for all groups, or "
            f"{(groups, *own)} for one in each."
        )
    return value.reshape(own) if batch == (1,) else value


def checked_effects(random: Any, covariance: Covariance) -> RandomEffects:
    if covariance.has_exact_margins:
        raise InputError(
            "The Gaussian copula takes no random effects, since it keeps each base as the exact "
            "margin. Leave out `random` and `z`: GaussianCopula(shared=...) plays the part of a "
            "random intercept."
        )
    if not isinstance(random, RandomEffects):
        raise InputError(f"random is {random!r}. Give qc.RandomEffects(sd), or leave out z.")
    return random


def check_kinds(family: Any, covariance: Any) -> None:
    _check_family(family)
    if not isinstance(covariance, Covariance):
        raise InputError(f"Got {covariance!r}. Give a covariance, such as qc.RandomIntercept(0.1).")
    if covariance.has_exact_margins:
        for member in family if isinstance(family, list | tuple) else [family]:
            check_tails(member)


def _check_family(family: Any) -> None:
    members = family if isinstance(family, list | tuple) else [family]
    if not all(isinstance(member, Family) for member in members):
        raise InputError(f"Got {family!r}. Give a family, such as qc.Poisson(), or a list of them.")


def by_slot(family: Family | Sequence[Family], shape: tuple[int, ...]) -> Family:
    """One family whose array parameters have the slots first. `shape` is (groups, slots)."""
    _check_family(family)
    if isinstance(family, list | tuple):
        if len(family) != shape[1]:
            raise InputError(f"There are {len(family)} families. Give one, or {shape[1]}.")
        name = "A parameter of a family in the list"
        members = jax.tree.map(lambda leaf: _for_groups(name, leaf, 0, shape[0]), tuple(family))
        return Mixed(members, tuple(map(str, range(len(family)))))

    family = typing.cast(Family, family)

    def turn(leaf: Any) -> Any:
        if not np.ndim(leaf):
            return leaf
        pairs = zip(leaf.shape[::-1], shape[::-1], strict=False)
        if leaf.ndim > 2 or any(size not in (1, wanted) for size, wanted in pairs):
            raise InputError(
                f"A parameter of {type(family).__name__} has shape {leaf.shape}. Give one number, "
                f"or a shape that broadcasts to {shape}: {(shape[0], 1)} for one in each group."
            )
        return jnp.broadcast_to(leaf, (len(jnp.atleast_2d(leaf)), shape[1])).T

    return family if family.is_per_response else jax.tree.map(turn, family)


def make_slots(
    covariance: Covariance,
    mask: Bool[Array, "groups slots"],
    time: Any,
    columns: Mapping[str, Any] | None,
    dtype: Any,
) -> Slots:
    """The groups' `Slots`, with 0 in place of whatever the padding held, which may be NaN."""

    def turn(name: str, values: Any, rank: int) -> Array:
        values = cast(jnp.asarray(values), dtype)
        keep = mask[:, :, None] & mask[:, None, :] if rank == 2 else mask
        if values.shape not in (keep.shape, keep.shape[1:]):
            raise InputError(
                f"{name} has shape {values.shape}. Give (groups{', slots' * rank}) = {keep.shape}, "
                f"or {keep.shape[1:]} for all groups."
            )
        return jnp.moveaxis(jnp.where(keep, jnp.broadcast_to(values, keep.shape), 0), 0, -1)

    return Slots(
        mask.T,
        None if time is None else turn("time", time, 1).astype(dtype),
        {
            name: turn(name, values, covariance.column_rank(name, np.shape(values)))
            for name, values in (columns or {}).items()
        },
    )


def _admitted(covariance: Covariance, slots: Slots) -> Bool[Array, "groups"]:
    """Which groups have a valid Gamma. Outside of tracing, an invalid one raises an error."""
    valid = _each_group(lambda own, one: jnp.asarray(own.admits(one)), covariance, slots)
    if is_concrete(valid, slots.mask, covariance) and not np.all(valid):
        own = {name: getattr(covariance, name)[np.argmin(valid)] for name in group_axes(covariance)}
        covariance = covariance.replace(**own)
        values = ", ".join(f"{name}={value}" for name, value in covariance.report().items())
        if covariance.is_sequential:
            raise InputError(f"The times of group {np.argmin(valid)} do not rise. Sort its slots.")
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
    check_kinds(family, covariance)
    eta = as_float(eta)
    mask = jnp.ones(eta.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if eta.ndim != 2 or eta.shape != mask.shape:
        raise InputError(
            f"eta and mask have shapes {eta.shape} and {mask.shape}. Give both as (groups, slots)."
        )
    if group_axes(covariance):
        covariance = map_parameters(partial(_for_groups, groups=len(eta)), covariance.plain())
    family, covariance = cast((by_slot(family, eta.shape), covariance), eta.dtype)
    c = _for_groups("c", jnp.asarray(c, eta.dtype), 0, len(eta))
    slots = make_slots(covariance, mask, time, columns, eta.dtype)
    valid = _admitted(covariance, slots) & family.is_valid() & (c >= 0)
    return Arranged(family, covariance, c, eta.T, slots, valid)


def alongside(
    name: str, values: Any, eta: Float[Array, "slots groups"]
) -> Float[Array, "slots groups"]:
    """A caller's (groups, slots) array, arranged like `eta`."""
    values = jnp.asarray(values, eta.dtype)
    if values.shape != eta.shape[::-1]:
        raise InputError(f"{name} has shape {values.shape}. Give (groups, slots) = {eta.T.shape}.")
    return values.T
