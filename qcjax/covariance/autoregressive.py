"""The first-order autoregressive structure."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from qcjax.arrays import EitherArray, as_leaf, namespace
from qcjax.covariance.base import Extent, Slots, Structured
from qcjax.parameters import parameter


def whole_if_near(gaps: Float[EitherArray, "*gaps"]) -> Float[EitherArray, "*gaps"]:
    """Make whole numbers of gaps that miss them only by floating-point error, as 1.1 - 0.1 does.

    A negative rho has a power only over whole gaps.
    """
    xp = namespace(gaps)
    nearest = xp.rint(gaps)
    return xp.where(xp.abs(gaps - nearest) < 1e-9 * xp.minimum(nearest, 1), nearest, gaps)


def power(rho: Float[Array, ""], gap: Float[Array, "*gaps"]) -> Float[Array, "*gaps"]:
    """rho ** gap, written so that its derivatives are right at rho = 0.

    It is NaN for a negative rho and a fractional gap.
    """
    size = jnp.exp(gap * jnp.log(jnp.where(rho == 0, 1, jnp.abs(rho))))
    parity = gap - 2 * jnp.floor(gap / 2)
    sign = jnp.where((rho >= 0) | (parity == 0), 1, jnp.where(parity == 1, -1, jnp.nan))
    general = jnp.where(rho == 0, gap == 0, sign * size)
    return jnp.where(gap == 1, rho, jnp.where(gap == 2, rho * rho, general))


class AR1(Structured):
    """A first-order autoregressive Gamma, for dependence that fades with time.

    Gamma[j, k] = sigma2 rho ** |t_j - t_k|, where t is the time, or without times the slot's
    position. Like every Gamma, it can give only weak correlation in large groups; `Markov` has no
    such limit.

    Args:
        sigma2: the scale of Gamma, 0 or more.
        rho: the decay for each unit of time, from -1 to 1. A negative one needs whole gaps.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> qc.AR1(sigma2=2.0, rho=0.5).matrix(slots)[0].tolist()
        [2.0, 1.0, 0.5]
    """

    sigma2: Float[EitherArray, "*groups"] = parameter("scale", default=1.0)
    rho: Float[EitherArray, "*groups"] = parameter(bounds=(-1, 1), default=0.0)
    # A fit measures time in typical gaps, so that the search does not depend on its unit.
    _unit: Float[EitherArray, ""] | None = eqx.field(default=None, init=False, repr=False)

    name: ClassVar[str] = "ar1"
    uses_gaps: ClassVar[bool] = True
    alternates: ClassVar[bool] = True

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        """r' Gamma r in linear time, by a recursion for each slot's decayed sum of earlier r."""
        if slots.time is not None and not slots.ordered:
            order = jnp.argsort(jnp.where(slots.mask, slots.time, jnp.inf))
            r, slots = r[order], Slots(slots.mask[order], slots.time[order], ordered=True)

        def step(past: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Array]:
            previous, decay = inputs
            past = (self.rho if decay is None else decay) * (past + previous)
            return past, past

        _, past = jax.lax.scan(step, jnp.zeros((), r.dtype), (r[:-1], self.decays(slots)), unroll=2)
        return self.sigma2 * (jnp.sum(r * r) + 2 * jnp.sum(r[1:] * past))

    def decays(self, slots: Slots) -> Float[Array, "slots-1"] | None:
        """The correlation of each ordered slot with the next, or None if it is always rho."""
        if slots.time is None:
            return None
        return self._decay(jnp.where(slots.mask[1:], jnp.diff(slots.time), 0))

    def _decay(self, gaps: Float[Array, "*gaps"]) -> Float[Array, "*gaps"]:
        return power(self.rho, whole_if_near(gaps) / (1 if self._unit is None else self._unit))

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        return self.sigma2

    def memory(self, zeros: Float[Array, "slots"], slots: Slots) -> Any:
        return zeros[0] if slots.time is None or slots.ordered else zeros

    def recall(
        self, memory: Any, previous: Float[Array, ""], slot: Int[Array, ""], slots: Slots
    ) -> tuple[Any, Float[Array, ""]]:
        if memory.ndim:
            return super().recall(memory, previous, slot, slots)
        decay = self.rho
        if slots.time is not None:
            gap = slots.time[slot] - slots.time[slot - 1]
            decay = self._decay(jnp.where(slots.mask[slot] & (slot > 0), gap, 0))
        memory = decay * (memory + previous)
        return memory, self.sigma2 * memory

    def limits(self, extent: Extent) -> dict[str, tuple[float, float]]:
        return {"rho": (0.0 - extent.alternates, 1.0)}

    def starts(self, extent: Extent) -> Sequence[Self]:
        xp, alternates = namespace(extent.gap, extent.alternates), extent.alternates
        lag, unit = xp.where(alternates, extent.gap, 1.0), xp.where(alternates, 1.0, extent.gap)
        # Each pair holds two starting correlations at the typical gap. The first is used if the
        # gaps allow a negative rho, and the second if they do not.
        pairs = [(0.5, 0.5), (0.1, 0.1), (0.9, 0.9), (1.0, 1.0), (-0.5, 0.3), (-1.0, 0.7)]
        if extent.decay is not None:
            pairs.insert(0, (extent.decay, extent.decay))
        targets = [xp.where(alternates, *pair) for pair in pairs]
        return [
            self.replace(rho=as_leaf(xp.sign(target) * xp.abs(target) ** (1 / lag)), _unit=unit)
            for target in targets
        ]

    def settled(self) -> Self:
        if self._unit is None:
            return self
        xp, plain = namespace(self.rho, self._unit), self._unit == 1
        rho = xp.where(plain, self.rho, xp.where(plain, 1, self.rho) ** (1 / self._unit))
        return self.replace(rho=rho, _unit=None)

    def report(self) -> dict[str, Float[EitherArray, ""]]:
        return {"sigma2": self.sigma2, "rho": self.settled().rho}

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"sigma2": 0, "rho": 0}

    def limits_for_new_rows(self, extent: Extent) -> dict[str, tuple[float, float]]:
        # Any rho has a power over whole gaps, even if they could not have told its sign.
        return {} if extent.whole else self.limits(extent)

    def reads_times(self, unit_gaps: bool) -> bool:
        # Without times, the gaps are taken as 1, by a cheaper kernel.
        return not unit_gaps
