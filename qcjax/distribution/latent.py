"""The latent normal vector of a Gaussian copula, given what its responses reveal.

A continuous response reveals its normal score exactly, and a discrete one only an interval. The
exact scores are conditioned on first, in closed form, which leaves a rectangle for the others. A
slot that is not observed is made independent of the rest, and so drops out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.distribution import rectangles
from qcjax.distribution.normal import OPEN, log_interval
from qcjax.distribution.rectangles import Points, Rectangle
from qcjax.families.base import Family
from qcjax.matrices import Square, cholesky


def _kinds(family: Family, slots: int) -> tuple[Int[np.ndarray, "exact"], Int[np.ndarray, "rest"]]:
    """The slots whose scores can be exact, and those whose scores can be intervals.

    A continuous family with excess zeros is among both. The intervals that tend to be narrowest
    come first, which lowers the error of their rectangle's probability.
    """
    members = family.per_response() if family.is_per_response else (family,) * slots
    exact = [j for j, member in enumerate(members) if not member.discrete]
    rest = [j for j, member in enumerate(members) if member.discrete or member.has_atom]
    rest.sort(key=lambda j: -len(members[j].finite_support() or range(10**6)))
    return np.array(exact, int), np.array(rest, int)


class Revealed(NamedTuple):
    """The scores as L e, for independent standard normal e, with the exact ones first."""

    #: The slot of each variable, and whether the variable is in use.
    order: Int[np.ndarray, "variables"]
    used: Bool[Array, "variables groups"]
    factor: Square
    inverse: Square
    #: The exact scores, and their e.
    z: Float[Array, "exact groups"]
    e: Float[Array, "exact groups"]
    #: The ends of the other variables' intervals.
    ends: Float[Array, "2 rest groups"]

    @staticmethod
    def of(
        family: Family,
        correlation: Float[Array, "slots slots groups"],
        intervals: Float[Array, "2 slots groups"],
        observed: Bool[Array, "slots groups"],
    ) -> "Revealed":
        exact, rest = _kinds(family, len(observed))
        order, count = np.concatenate([exact, rest]), exact.size
        can_be_exact, can_be_interval = (
            np.isin(np.arange(len(observed)), kind)[:, None] for kind in (exact, rest)
        )
        is_exact = can_be_exact & (~can_be_interval | (intervals[0] > -OPEN))
        used = jnp.concatenate([(observed & is_exact)[exact], (observed & ~is_exact)[rest]])
        if not np.array_equal(order, np.arange(len(observed))):
            correlation, intervals = correlation[order][:, order], intervals[:, order]
        identity = jnp.eye(order.size, dtype=intervals.dtype)[..., None]
        factor, inverse = cholesky(jnp.where(used[:, None] & used[None], correlation, identity))
        z = jnp.where(used[:count], intervals[1, :count], 0)
        # A continuous response at the very end of its support has no finite score, or density.
        z = jnp.where(jnp.abs(z) < OPEN, z, jnp.nan)
        e = jnp.sum(inverse[:count, :count] * z[None], axis=1)
        whole_line = np.array([-OPEN, OPEN], intervals.dtype)[:, None, None]
        ends = jnp.where(used[None, count:], intervals[:, count:], whole_line)
        return Revealed(order, used, factor, inverse, z, e, ends)

    @property
    def has_intervals(self) -> bool:
        return self.ends.shape[1] > 0

    def _rectangle(self) -> Rectangle:
        count = len(self.e)
        mean = jnp.sum(self.factor[count:, :count] * self.e[None], axis=1)
        return Rectangle(self.ends[0] - mean, self.ends[1] - mean, self.factor[count:, count:])

    def log_ratio(self, points: Points) -> Float[Array, "groups"]:
        """The log of the joint density over the product of the margins' densities."""
        count = len(self.e)
        identity = np.eye(count, dtype=self.e.dtype)[..., None]
        sd = jnp.sum(self.factor[:count, :count] * identity, axis=1)
        total = jnp.sum((self.z - self.e) * (self.z + self.e) / 2 - jnp.log(sd), axis=0)
        if not self.has_intervals:
            return total
        margins = jnp.sum(log_interval(*self.ends), axis=0)
        return total + rectangles.log_probability(self._rectangle(), points) - margins

    def draws(
        self, seeds: UInt32[Array, "groups"], block: Int[Array, ""]
    ) -> tuple[Float[Array, "variables points groups"], Float[Array, "points groups"]]:
        """Weighted draws of all e given the responses, and the logs of their weights."""
        if not self.has_intervals:
            return self.e[:, None], jnp.zeros_like(self.e[:1])
        e, log_weights = rectangles.draws(self._rectangle(), seeds, block)
        known = jnp.broadcast_to(self.e[:, None], (len(self.e), *log_weights.shape))
        return jnp.concatenate([known, e]), log_weights

    def scores(self, e: Float[Array, "variables groups"]) -> Float[Array, "slots groups"]:
        """The score of each observed slot at this value of e, and 0 for the others."""
        z = jnp.where(self.used, jnp.sum(self.factor * e[None], axis=1), 0)
        return jnp.zeros_like(z[: self.order.max() + 1]).at[self.order].add(z)
