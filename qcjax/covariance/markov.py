"""The Markov form: a bivariate quasi-copula from each response to the next."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from qcjax.arrays import EitherArray, as_leaf, is_concrete, namespace
from qcjax.covariance.autoregressive import power, whole_if_near
from qcjax.covariance.base import Context, Covariance, Extent, GroupTerm, Slots
from qcjax.covariance.dependence import Bases
from qcjax.distribution.chains import GRID_POINTS, Chains
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.residuals import bearable
from qcjax.errors import InputError
from qcjax.parameters import parameter


def before(values: Shaped[Array, "slots *groups"], slots: Slots) -> Shaped[Array, "slots *groups"]:
    """The value of the real slot before each one, or 0. The first axis runs over slots."""
    if not slots.ordered:
        places = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
        latest = jax.lax.cummax(jnp.where(slots.mask, places, 0))
        values = jnp.take_along_axis(jnp.where(slots.mask, values, 0), latest, axis=0)
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


class Markov(Covariance):
    """The Markov form, for strong dependence between neighbouring responses in groups of any size.

    Each response, given the one before it, has the conditional distribution of a bivariate
    quasi-copula. The pair's Gamma is theta rho ** (gap - step) (1, sign)(1, sign)'. Neighbours can
    reach a correlation of about 0.5. The whole group has no Gamma, and its times must rise.

    Args:
        theta: the strength of dependence at the smallest gap, 0 or more.
        rho: the share of that strength which outlasts each further unit of time, from 0 to 1.
        sign: 1 if neighbours are alike, or -1 if they are unlike.
        step: the smallest gap. A fit takes it from the data.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> y = jnp.array([[1.0, 1.0], [1.0, -1.0]])
        >>> alike, unlike = qc.group_log_prob(qc.Gaussian(), qc.Markov(theta=2.0), 0 * y, y)
        >>> round(float(jnp.exp(alike - unlike)), 3)
        5.0
    """

    theta: Float[EitherArray, "*groups"] = parameter("scale", default=1.0)
    rho: Float[EitherArray, "*groups"] = parameter(bounds=(0, 1), default=1.0)
    # The sign has no gradient, so a search leaves it on the bound where it starts.
    sign: Float[EitherArray, "*groups"] = parameter(bounds=(-1, 1), default=1.0)
    step: Float[EitherArray, ""] = eqx.field(default=1.0, converter=as_leaf)
    # A power of rho between 0 and 1 has an infinite slope at rho = 0. A fit avoids those powers by
    # measuring time in this unit, the least by which any gap exceeds the smallest.
    _unit: Float[EitherArray, ""] | None = eqx.field(default=None, init=False, repr=False)
    # Whether the gaps vary. If they do not, the data say nothing of rho.
    _decays: bool = eqx.field(default=True, init=False, repr=False, static=True)

    name: ClassVar[str] = "markov"
    is_sequential: ClassVar[bool] = True
    uses_gaps: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if is_concrete(self.sign) and (abs(self.sign) != 1).any():
            raise InputError(f"Markov got sign={self.sign}. Give 1 or -1.")

    @property
    def direction(self) -> Float[Array, ""]:
        """The sign, as exactly 1 or -1, so that it has no gradient."""
        return jnp.where(self.sign < 0, -1, 1).astype(self.theta.dtype)

    def matrix(self, slots: Slots) -> Float[Array, "2 2"]:
        """The Gamma of two neighbours at the smallest gap. The whole group has none."""
        pair = jnp.stack([jnp.ones_like(self.direction), self.direction])
        return self.theta * jnp.outer(pair, pair)

    def linked(self, slots: Slots) -> Bool[Array, "slots *groups"]:
        """Which slots are real and have a real slot before them."""
        return slots.mask & before(slots.mask, slots).astype(bool)

    def strengths(self, slots: Slots) -> Float[Array, "slots *groups"]:
        """The theta that links each slot to the one before. It is 0 for the first and padding."""
        linked, theta = self.linked(slots), self.theta
        if slots.time is not None and self._decays:
            excess = slots.time - before(slots.time, slots) - self.step
            excess = jnp.where(linked & (excess > 1e-6 * self.step), excess, 0)
            unit = 1 if self._unit is None else self._unit
            theta = theta * power(self.rho, whole_if_near(excess / unit))
        return jnp.where(linked, theta, 0)

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        if slots.time is None:
            return self.is_valid()
        rising = ~self.linked(slots) | (slots.time > before(slots.time, slots))
        return self.is_valid() & rising.all()

    def starts(self, extent: Extent) -> Sequence[Self]:
        step, least, mean = extent.spacing
        xp, varies = namespace(least), least > 0
        unit = xp.where(varies, xp.maximum(least, 1e-6 * mean), 1.0)
        decays = not is_concrete(varies) or bool(varies)
        shared = {"step": as_leaf(step), "_unit": unit, "_decays": decays}
        return [
            self.replace(
                rho=xp.where(varies, kept ** (unit / xp.where(varies, mean, 1)), 1.0),
                sign=as_leaf(sign),
                **shared,
            )
            for kept in (0.7, 1.0, 0.1)[: 1 + 2 * decays]
            for sign in (1, -1)
        ]

    def settled(self) -> Self:
        if self._unit is None:
            return self
        return self.replace(rho=self.rho ** (1 / self._unit), _unit=None)

    def report(self) -> dict[str, Float[EitherArray, ""]]:
        return {"theta": self.theta} | ({"rho": self.settled().rho} if self._decays else {})

    def shape_report(self) -> dict[str, Float[EitherArray, ""]]:
        return {"sign": self.sign}

    def n_estimated(self) -> int:
        return len(self.report())

    def parameter_ranks(self) -> dict[str, int]:
        return super().parameter_ranks() | {"theta": 0, "rho": 0, "sign": 0}

    def group_terms(
        self,
        c: Float[Array, ""],
        statistics: Float[Array, "statistics slots groups"],
        context: Context,
    ) -> GroupTerm:
        """The sum of the logs of the factors that link neighbours, and the means of their sides."""
        r, slots, shift = statistics[0], context.slots, context.shift
        theta, linked, earlier = self.strengths(slots), self.linked(slots), before(r, slots)
        above, below = theta * (r + self.direction * earlier) ** 2 / 2, theta * earlier**2 / 2
        constant = jnp.where(linked & (c + theta > 0), c, 1)
        shrink = 1 if shift is None else jnp.exp(-2 * bearable(shift, self.theta))[None]
        ratios = (constant * shrink + above) / ((constant + theta / 2) * shrink + below)
        pairs = jnp.maximum(jnp.sum(linked, axis=0), 1)
        sides = (jnp.sum(side, axis=0) / pairs for side in (above, below + theta / 2))
        return GroupTerm(jnp.sum(jnp.log(ratios), axis=0), *sides)

    def distribution(self, bases: Bases) -> Mixture:
        return Mixture(Chains(bases.family, self, bases.c, bases.eta, bases.slots), None)

    def points_per_row(self) -> int:
        return GRID_POINTS

    def with_each_sign(self) -> Sequence[Self]:
        return [self.replace(sign=as_leaf(sign)) for sign in (-1, 1)]

    def strongest(self) -> Self:
        return self.replace(theta=as_leaf(1), rho=as_leaf(1), sign=as_leaf(1))

    def doubt_about_gaps(self, gaps: Float[np.ndarray, "gaps"]) -> str | None:
        if self._decays or not np.any(gaps > 1.01 * self.step):
            return None
        return (
            f"The fit's visits were all {float(self.step):g} apart, so it knows no decay, and "
            f"treats a gap of {np.nanmax(gaps):g} as one of those."
        )

    def is_dense(self) -> bool:
        return False
