"""Link functions, which map a mean mu to a linear predictor eta.

A likelihood needs log(mu) and log(1 - mu). Links compute these straight from eta where they can,
since mu itself rounds to 0 or 1 long before its logarithms lose their meaning.
"""

import abc

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, namespace, special
from qcjax.families.series import log1p_of_share


class Link(abc.ABC):
    """A link function and its inverse."""

    @abc.abstractmethod
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The inverse link."""

    @abc.abstractmethod
    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The link itself."""

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(mu)."""
        return jnp.log(self.mean(eta))

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(1 - mu), for a mean that is a probability."""
        return jnp.log1p(-self.mean(eta))


class Identity(Link):
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return eta

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu


class Inverse(Link):
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 1 / eta

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 1 / mu

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(eta)


class Log(Link):
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return namespace(eta).exp(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return namespace(mu).log(mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return eta

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(-jnp.expm1(eta))


class Logit(Link):
    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(eta).expit(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return special(mu).logit(mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(eta < 0, eta, 0) - self._shared_term(eta)

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(eta < 0, 0, -eta) - self._shared_term(eta)

    @staticmethod
    def _shared_term(eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """log(1 + exp(-|eta|)), which both logarithms share."""
        # With `where` in place of `abs`, this takes the same branch at eta = 0 as its callers do,
        # so that the derivatives are right there too.
        return log1p_of_share(jnp.exp(jnp.where(eta < 0, eta, -eta)))


class Probit(Link):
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
    "identity": Identity(),
    "log": Log(),
    "inverse": Inverse(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
}
