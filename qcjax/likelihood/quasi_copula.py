"""The quasi-copula distribution of one vector, with a dense Gamma."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import as_float, cast, is_concrete
from qcjax.covariance.base import Covariance, Slots
from qcjax.covariance.components import check_semidefinite
from qcjax.distribution.groups import Groups
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quantiles import Level, quantile
from qcjax.distribution.residuals import base_terms, bearable
from qcjax.distribution.tilted import Tilt, residual_moments, response_moments, tails
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.likelihood.arguments import by_slot
from qcjax.runtime.meshes import array_entry

_HIGHEST = jax.lax.Precision.HIGHEST
_tails, _quantile = eqx.filter_jit(tails), eqx.filter_jit(quantile)


class _Dense(Covariance):
    gamma: Float[Array, "d d"]

    def matrix(self, slots: Slots) -> Float[Array, "d d"]:
        return self.gamma

    def recall(self, memory: Any, previous: Array, slot: Array, slots: Slots) -> tuple[Any, Array]:
        memory = memory.at[slot - 1].set(previous)
        return memory, jnp.sum(self.gamma[slot] * memory)


@eqx.filter_jit
def _draw(dist: "QuasiCopula", key: Array, count: int) -> Float[Array, "count d"]:
    def wide(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], (dist.size, count))

    slots = Slots(jnp.ones((dist.size, count), bool))
    groups = Groups(
        dist.family, _Dense(dist.gamma), dist.c, wide(dist.eta), slots, wide(dist.linear)
    )
    return Mixture(groups, None).sample(key).T


class QuasiCopula(eqx.Module):
    """The quasi-copula distribution of one vector of d responses.

    Its density is prod f(y) (c + r' Gamma r / 2) / (c + tr(Gamma) / 2), where f are the base
    densities and r the standardized residuals. Its margins and conditionals are again of this
    class. It is a pytree, in the dtype of `base_mean`. For a batch of distributions, use
    `jax.vmap`.

    Args:
        families: one family, or one for each component.
        base_mean: the means of the bases, (d,). They are not the means of the responses.
        gamma: a positive semidefinite matrix, (d, d).
        c: the constant beside the quadratic form. 0 gives the limit of infinite Gamma.

    Examples:
        >>> import qcjax as qc
        >>> pair = qc.QuasiCopula(qc.Gaussian(), [0.0, 0.0], [[1.0, 1.0], [1.0, 1.0]])
        >>> round(float(pair.correlation()[0, 1]), 3)
        0.333
        >>> round(float(pair.conditional([0], [1.0]).mean()[0]), 3)
        0.5
    """

    family: Family
    eta: Float[Array, "d"]
    gamma: Float[Array, "d d"]
    c: Float[Array, ""]
    #: The term in r alone, which conditioning brings.
    linear: Float[Array, "d"]

    def __init__(
        self, families: Family | Sequence[Family], base_mean: Any, gamma: Any, *, c: Any = 1.0
    ) -> None:
        mean, shape = as_float(base_mean), np.shape(gamma)
        if mean.ndim != 1 or not mean.size or shape != 2 * mean.shape:
            raise InputError(
                f"base_mean and gamma have shapes {mean.shape} and {shape}. Give (d,) and (d, d); "
                "for a batch of distributions, use jax.vmap."
            )
        if is_concrete(gamma):
            check_semidefinite(gamma, "Gamma")
        self.family = cast(by_slot(families, (1, mean.size)), mean.dtype)
        self.eta = self.family.predictor(mean[:, None])[:, 0]
        gamma, self.c = jnp.asarray(gamma, mean.dtype), jnp.asarray(c, mean.dtype)
        self.gamma, self.linear = (gamma + gamma.T) / 2, jnp.zeros_like(mean)
        if is_concrete(self.c, gamma, self._total) and not (self.c >= 0 and self._total > 0):
            raise InputError(f"c is {c}. Give 0 or more, and above 0 if Gamma is 0.")
        fine = (self.family.variance(mean[:, None])[:, 0] > 0) & jnp.isfinite(self.eta)
        if is_concrete(fine):
            for j, value in enumerate(np.asarray(mean)):
                member = self._member(j)
                lowest, highest = member.mean_range()
                if not (fine[j] and lowest < value < np.max(highest)):
                    raise InputError(
                        f"base_mean[{j}] is {value:g}. For {type(member).__name__} with the "
                        f"{member.link} link, give a mean above {lowest:g} and below "
                        f"{np.max(highest):g}."
                    )

    @property
    def size(self) -> int:
        """The number of components."""
        return self.eta.shape[-1]

    @property
    def base_mean(self) -> Float[Array, "d"]:
        """The means of the base distributions, (d,)."""
        return self.family.mean(self.eta[:, None])[:, 0]

    @property
    def _total(self) -> Float[Array, ""]:
        return self.c + jnp.trace(self.gamma) / 2

    @property
    def _tilt(self) -> Tilt:
        return Tilt.of(self.linear[:, None], jnp.diagonal(self.gamma)[:, None], self._total)

    def _member(self, index: int) -> Family:
        member = self.family.in_slot(index, lambda member: member)
        return jax.tree.map(jnp.squeeze, member)

    def _quadratic(self, r: Float[Array, "d n"], shrink: Float[Array, "n"]) -> Float[Array, "n"]:
        """The density's polynomial times shrink^2, for residuals times shrink, (d, n)."""
        pull = jnp.matmul(self.gamma, r, precision=_HIGHEST) / 2 + jnp.outer(self.linear, shrink)
        return self.c * shrink**2 + jnp.sum(r * pull, axis=0)

    @eqx.filter_jit
    def _terms(
        self, y: Float[Array, "d n"]
    ) -> tuple[Float[Array, "n"], Float[Array, "d n"], Float[Array, "n"]]:
        eta = jnp.broadcast_to(self.eta[:, None], y.shape)
        base, r, shift = base_terms(self.family, y, eta, jnp.ones(y.shape, bool))
        return (
            base,
            r,
            jnp.zeros_like(base) if shift is None else bearable(shift, jnp.trace(self.gamma)),
        )

    def log_prob(self, y: Any) -> Float[Array, "*batch"]:
        """The log density.

        Args:
            y: responses, (..., d).

        Returns:
            An array (...). It is -inf outside the support.
        """
        return self._log_prob(jnp.asarray(y, self.eta.dtype))

    @array_entry
    @eqx.filter_jit
    def _log_prob(self, y: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        if y.shape[-1:] != (self.size,):
            raise InputError(f"y has shape {y.shape}. Give (..., {self.size}).")
        base, r, shift = self._terms(y.reshape(-1, self.size).T)
        value = jnp.maximum(self._quadratic(r, jnp.exp(-shift)), 0)
        ratio = jnp.log(value / self._total) + 2 * shift
        return jnp.where(base == -jnp.inf, base, base + ratio).reshape(y.shape[:-1])

    @array_entry
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Float[Array, "*shape d"]:
        """Exact draws.

        If every component is continuous, they carry pathwise gradients, which are unbiased for the
        gradient of a smooth function's mean. If any is discrete or has excess zeros, such gradients
        would be biased, and all are 0.

        Args:
            key: a JAX random key.
            shape: how many draws, as a number or a shape.

        Returns:
            An array (*shape, d) of floats.
        """
        shape = tuple(np.atleast_1d(shape).astype(int).tolist())
        return _draw(self, key, math.prod(shape)).reshape(*shape, self.size)

    @eqx.filter_jit
    def mean(self) -> Float[Array, "d"]:
        """The exact mean, which differs from `base_mean` if a base is skewed.

        Returns:
            An array (d,).
        """
        return response_moments(self.family, self.eta[:, None], self._tilt).mean[:, 0]

    @eqx.filter_jit
    def variance(self) -> Float[Array, "d"]:
        """The exact variances.

        Returns:
            An array (d,).
        """
        return response_moments(self.family, self.eta[:, None], self._tilt).variance[:, 0]

    @eqx.filter_jit
    def covariance(self) -> Float[Array, "d d"]:
        """The exact covariance matrix.

        Returns:
            An array (d, d).
        """
        mean, variance = residual_moments(self.family, self.eta[:, None], self._tilt)
        between = self.gamma / self._total - mean * mean.T
        sigma = jnp.sqrt(self.family.variance_at(self.eta[:, None]))
        return sigma * sigma.T * jnp.where(jnp.eye(self.size, dtype=bool), variance, between)

    def correlation(self) -> Float[Array, "d d"]:
        """The exact correlation matrix.

        Returns:
            An array (d, d).
        """
        spread = jnp.sqrt(self.variance())
        return self.covariance() / jnp.outer(spread, spread)

    def _positions(self, indices: Any) -> list[int]:
        try:
            chosen = [operator.index(index) for index in np.atleast_1d(indices).tolist()]
        except (TypeError, jax.errors.TracerArrayConversionError):
            chosen = None
        if chosen is not None and np.asarray(indices).dtype != bool:
            places = [index % self.size for index in chosen if -self.size <= index < self.size]
            if len(set(places)) == len(chosen):
                return places
        raise InputError(
            f"The indices are {indices}. Give distinct whole numbers from 0 to {self.size - 1}, "
            "which under jit must be constants."
        )

    def _keeping(
        self, kept: list[int], c: Float[Array, ""], linear: Float[Array, "d"]
    ) -> "QuasiCopula":
        """The distribution of the components `kept`, with this constant and this linear term."""
        if not kept:
            raise InputError("No component would be left. Keep at least one.")
        at, part = np.array(kept), object.__new__(QuasiCopula)
        fields = {"family": self.family.among(kept), "eta": self.eta[at], "c": c}
        fields |= {"gamma": self.gamma[np.ix_(at, at)], "linear": linear[at]}
        for name, value in fields.items():
            object.__setattr__(part, name, value)
        return part

    def marginal(self, indices: Any) -> "QuasiCopula":
        """The distribution of some components, with the others integrated out.

        Args:
            indices: the components to keep, from 0, in the order wanted.

        Returns:
            A `QuasiCopula` of those components.
        """
        kept = self._positions(indices)
        others = ~np.isin(np.arange(self.size), kept)
        c = self.c + jnp.sum(jnp.diagonal(self.gamma) * others) / 2
        return self._keeping(kept, c, self.linear)

    def conditional(self, indices: Any, values: Any) -> "QuasiCopula":
        """The distribution of the other components, given the values of some.

        Args:
            indices: the components that are known, from 0.
            values: their values, one for each.

        Returns:
            A `QuasiCopula` of the other components, in their original order.
        """
        given, values = (
            self._positions(indices),
            jnp.atleast_1d(jnp.asarray(values, self.eta.dtype)),
        )
        if values.shape != (len(given),):
            raise InputError(f"values has shape {values.shape}. Give one for each of {given}.")
        if not given:
            return self
        seen = self._keeping(given, self.c, self.linear)
        base, r, shift = seen._terms(values[:, None])
        possible = base[0] > -jnp.inf
        if is_concrete(possible) and not possible:
            raise InputError(
                f"The values {np.asarray(values)} lie outside the support of the components "
                f"{given}. Give values that their families can take."
            )
        # Far in the tails, everything is scaled down together.
        shrink = jnp.where(possible, jnp.exp(-shift[0]), jnp.nan)
        pull = jnp.sum(self.gamma[:, np.array(given)] * r.T, axis=1)
        rest = [j for j in range(self.size) if j not in given]
        c = seen._quadratic(r, shrink[None])[0]
        part = self._keeping(rest, c, shrink * (shrink * self.linear + pull))
        return eqx.tree_at(lambda part: part.gamma, part, part.gamma * shrink**2)

    def _component(self, index: int | None) -> tuple[Family, Array, Tilt]:
        if index is None and self.size > 1:
            raise InputError(f"Say which component: give index, from 0 to {self.size - 1}.")
        (j,) = self._positions(index or 0)
        return self._member(j), self.eta[j], Tilt(*(part[j, 0] for part in self._tilt))

    @array_entry
    def cdf(self, y: Any, index: int | None = None) -> Float[Array, "*shape"]:
        """One component's marginal distribution function, P(Y[index] <= y).

        Args:
            y: values, in any shape.
            index: the component, from 0. A distribution of one component needs none.

        Returns:
            Probabilities, in the shape of `y`.
        """
        return _tails(*self._component(index), jnp.asarray(y, self.eta.dtype))[0]

    @array_entry
    def quantile(self, p: Any, index: int | None = None) -> Float[Array, "*shape"]:
        """One component's marginal quantiles: the least y with `cdf(y, index) >= p`.

        They have derivatives in `p` and in the parameters, which are 0 at a point mass.

        Args:
            p: probabilities, in any shape.
            index: the component, from 0. A distribution of one component needs none.

        Returns:
            Quantiles, in the shape of `p`. They are NaN where `p` is outside [0, 1].
        """
        family, eta, tilt = self._component(index)
        p, (lowest, highest) = jnp.asarray(p, eta.dtype), family.support_range()
        inner = jnp.where((p > 0) & (p < 1), p, 0.5)
        # A count's CDF is rounded, and its quantile should still be that count.
        inner = inner * (1 - 32 * jnp.finfo(p.dtype).eps * family.discrete)
        y = _quantile(family, eta, tilt, Level(inner, 1 - inner))
        return jnp.select([p == 0, p == 1, (p > 0) & (p < 1)], [lowest, highest, y], jnp.nan)
