"""Link functions, which map a mean mu to a linear predictor eta.

A likelihood needs log(mu) and log(1 - mu). Links compute these straight from eta where they can,
since mu itself rounds to 0 or 1 long before its logarithms lose their meaning.
"""

import abc
import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, is_concrete, namespace, special
from qcjax.errors import InputError
from qcjax.families.series import log1p_of_share


class Link(eqx.Module):
    """The class to extend for a link function of your own.

    Write `mean` and `predictor`, elementwise and with `jax.numpy`, and give an instance as the
    `link` of any family but the ordinal. Its fields, such as a power, are constants: a fit does not
    estimate them. If the mean can round to 0 or 1, `log_mean` and `log_complement` can be
    overridden to keep their digits.

    Attributes:
        name: how summaries name it. By default they use the name of the class.
        mean_range: the ends of the interval of means that it gives. By default they are found by
            evaluating it.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> class Softplus(qc.Link):
        ...     def mean(self, eta):
        ...         return jax.nn.softplus(eta)
        ...
        ...     def predictor(self, mu):
        ...         return mu + jnp.log(-jnp.expm1(-mu))
        >>> round(float(qc.Poisson(link=Softplus()).mean(0.0)), 4)
        0.6931
    """

    name: ClassVar[str] = ""
    mean_range: ClassVar[tuple[float, float]] = (math.nan, math.nan)

    # What a fit asks of `Family.transform`. For a user's link, `own_links.py` finds the answers.
    #: Whether the mean is eta itself.
    is_linear: ClassVar[bool] = False
    #: Whether the mean is a power of eta, and so looks the same on every scale.
    is_power: ClassVar[bool] = False
    #: Whether the mean is exp(eta), so that an offset is the log of an exposure.
    is_log: ClassVar[bool] = False
    #: Whether the size of eta follows the response's units. If not, a change of 1 is always large.
    has_units: ClassVar[bool] = False
    #: Whether the mean is infinite at eta = 0.
    has_pole: ClassVar[bool] = False
    #: Whether every real eta gives a mean in `mean_range`.
    takes_any_predictor: ClassVar[bool] = True

    # Equinox would wrap each method in a pytree at each use, which is slow.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        # A link is part of its family's structure, by which compiled kernels are told apart. So
        # its fields must be plain values, which can be hashed and compared.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not any(map(eqx.is_array, jax.tree.leaves(value))):
                continue
            if "domain" in field.metadata or not is_concrete(value) or np.ndim(value):
                raise InputError(
                    f"The field {field.name!r} of the link {type(self).__name__} must be a "
                    "constant: give a number or a tuple. To estimate it, make it a parameter of a "
                    "family with its own `mean` and `predictor`."
                )
            object.__setattr__(self, field.name, value.item())

    def __str__(self) -> str:
        fields = (field.name for field in dataclasses.fields(self) if field.name != "name")
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in fields)
        return (self.name or type(self).__name__) + (f"({settings})" if settings else "")

    def fingerprint(self) -> str:
        """Text that tells it from other links, for a scan's checkpoints."""
        return str(self)

    @property
    def harmless(self) -> float:
        """A linear predictor that is safe to compute with, to take the place of padding."""
        return float(self.predictor(np.float64(0.5)))

    @abc.abstractmethod
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The inverse link.

        Args:
            eta: the linear predictors.

        Returns:
            The mean for each; for a binomial, the probability of success.
        """

    @abc.abstractmethod
    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The link itself.

        Args:
            mu: the means.

        Returns:
            The linear predictor for each.
        """

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(mu)."""
        return jnp.log(self.mean(eta))

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(1 - mu), for a mean that is a probability."""
        return jnp.log1p(-self.mean(eta))


class Identity(Link):
    name = "identity"
    mean_range = (-math.inf, math.inf)
    is_linear = is_power = has_units = True

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return eta

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu


class Inverse(Link):
    name = "inverse"
    mean_range = (0.0, math.inf)
    is_power = has_units = has_pole = True
    takes_any_predictor = False

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 1 / eta

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 1 / mu

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(eta)


class Log(Link):
    name = "log"
    mean_range = (0.0, math.inf)
    is_log = True

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return namespace(eta).exp(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return namespace(mu).log(mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return eta

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(-jnp.expm1(eta))


class Logit(Link):
    name = "logit"
    mean_range = (0.0, 1.0)

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(eta).expit(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(mu).logit(mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(eta < 0, eta, 0) - self._shared_term(eta)

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(eta < 0, 0, -eta) - self._shared_term(eta)

    @staticmethod
    @jax.jit
    def _shared_term(eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(1 + exp(-|eta|)), which both logarithms share. Under `jit` it is traced once."""
        # With `where` in place of `abs`, this takes the same branch at eta = 0 as its callers do,
        # so that the derivatives are right there too.
        return log1p_of_share(jnp.exp(jnp.where(eta < 0, eta, -eta)))


class Probit(Link):
    name = "probit"
    mean_range = (0.0, 1.0)

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(eta).ndtr(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(mu).ndtri(mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        # Seven terms of the asymptotic series, in place of three, keep the far tail accurate.
        return jax.scipy.special.log_ndtr(eta, 7)

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.log_mean(-eta)


class ComplementaryLogLog(Link):
    name = "cloglog"
    mean_range = (0.0, 1.0)

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        xp = namespace(eta)
        # By eta = 7 the mean is exactly 1 in floating point. The cap keeps exp from overflowing.
        return -xp.expm1(-xp.exp(xp.minimum(eta, 7.0)))

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        xp = namespace(mu)
        return xp.log(-xp.log1p(-mu))

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        # For a small rate = exp(eta), use the series of log(1 - exp(-rate)), which cannot
        # underflow.
        small = eta < -5
        rate = jnp.exp(jnp.where(small, eta, -5))
        series = eta - rate / 2 + rate**2 / 24 - rate**4 / 2880
        return jnp.where(small, series, jnp.log(self.mean(jnp.where(small, 0, eta))))

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.exp(eta)


LINKS: dict[str, Link] = {
    link.name: link
    for link in (Identity(), Log(), Inverse(), Logit(), Probit(), ComplementaryLogLog())
}
