"""The first-order autoregressive structure."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, as_leaf, namespace
from qcjax.covariance.base import Extent, Slots, Structured
from qcjax.parameters import parameter


def power(rho: Array, gap: Array) -> Array:
    """rho ** gap with derivatives at rho = 0; NaN for a negative rho and a fractional gap."""
    size = jnp.exp(gap * jnp.log(jnp.where(rho == 0, 1, jnp.abs(rho))))
    parity = gap - 2 * jnp.floor(gap / 2)
    sign = jnp.where((rho >= 0) | (parity == 0), 1, jnp.where(parity == 1, -1, jnp.nan))
    general = jnp.where(rho == 0, gap == 0, sign * size)
    return jnp.where(gap == 1, rho, jnp.where(gap == 2, rho * rho, general))


class AR1(Structured):
    """Gamma[j, k] = sigma2 rho ** |t_j - t_k|, where t is the time or else the slot's position.

    A negative `rho` needs gaps that are whole numbers.
    """

    sigma2: AnyArray = parameter("scale", default=1.0)
    rho: AnyArray = parameter(bounds=(-1, 1), default=0.0)
    # A fit measures time in typical gaps, so that the search does not depend on its unit.
    _unit: AnyArray | None = eqx.field(default=None, init=False, repr=False)

    name: ClassVar[str] = "ar1"

    def quadratic(self, r: Array, slots: Slots) -> Array:
        if slots.time is not None and not slots.ordered:
            order = jnp.argsort(jnp.where(slots.mask, slots.time, jnp.inf))
            r, slots = r[order], Slots(slots.mask[order], slots.time[order], ordered=True)

        def step(past: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Array]:
            previous, decay = inputs
            past = (self.rho if decay is None else decay) * (past + previous)
            return past, past

        _, past = jax.lax.scan(step, jnp.zeros((), r.dtype), (r[:-1], self.decays(slots)), unroll=2)
        return self.sigma2 * (jnp.sum(r * r) + 2 * jnp.sum(r[1:] * past))

    def decays(self, slots: Slots) -> Array | None:
        """The correlation of each ordered slot with the next, or None if it is always rho."""
        if slots.time is None:
            return None
        gaps = jnp.where(slots.mask[1:], jnp.diff(slots.time), 0)
        return power(self.rho, gaps if self._unit is None else gaps / self._unit)

    def diagonal(self, slots: Slots) -> Array:
        return self.sigma2

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        return {"rho": (-1.0 if extent.alternates else 0.0, 1.0)}

    def starts(self, extent: Extent) -> list[Self]:
        unit = None if extent.alternates else as_leaf(extent.gap)
        lag = extent.gap if extent.alternates else 1.0
        # rho = 0 is flat unless most gaps are 1.
        first = (0.0, 0.5) if extent.alternates and lag == 1 else (0.5, 0.1)
        targets = (*first, 0.9, 1.0, *((-0.5, -1.0) if extent.alternates else ()))
        return [
            self.replace(rho=as_leaf(np.sign(target) * abs(target) ** (1 / lag)), _unit=unit)
            for target in targets
        ]

    def report(self) -> dict[str, AnyArray]:
        rho = self.rho
        if self._unit is not None:
            rho = namespace(rho).power(rho, 1 / self._unit)
        return {"sigma2": self.sigma2, "rho": rho}
