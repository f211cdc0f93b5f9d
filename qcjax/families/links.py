"""Link functions. Each gives log(mu) and log(1 - mu) directly, which keeps the tails exact."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray, namespace, special
from qcjax.families.series import log1p_of_share


class Link(abc.ABC):
    @abc.abstractmethod
    def mean(self, eta: AnyArray) -> AnyArray: ...

    @abc.abstractmethod
    def predictor(self, mu: AnyArray) -> AnyArray: ...

    def log_mean(self, eta: Array) -> Array:
        return jnp.log(self.mean(eta))

    def log_complement(self, eta: Array) -> Array:
        return jnp.log1p(-self.mean(eta))


class Identity(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        return eta

    def predictor(self, mu: AnyArray) -> AnyArray:
        return mu


class Inverse(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        return 1 / eta

    def predictor(self, mu: AnyArray) -> AnyArray:
        return 1 / mu

    def log_mean(self, eta: Array) -> Array:
        return -jnp.log(eta)


class Log(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        return namespace(eta).exp(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        return namespace(mu).log(mu)

    def log_mean(self, eta: Array) -> Array:
        return eta

    def log_complement(self, eta: Array) -> Array:
        return jnp.log(-jnp.expm1(eta))


class Logit(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        return special(eta).expit(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        return special(mu).logit(mu)

    def log_mean(self, eta: Array) -> Array:
        return jnp.where(eta < 0, eta, 0) - self._excess(eta)

    def log_complement(self, eta: Array) -> Array:
        return jnp.where(eta < 0, 0, -eta) - self._excess(eta)

    @staticmethod
    def _excess(eta: Array) -> Array:
        # `where`, not `abs`: both logs then take the same branch at 0, with exact derivatives.
        return log1p_of_share(jnp.exp(jnp.where(eta < 0, eta, -eta)))


class Probit(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        return special(eta).ndtr(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        return special(mu).ndtri(mu)

    def log_mean(self, eta: Array) -> Array:
        return jax.scipy.special.log_ndtr(eta, 7)

    def log_complement(self, eta: Array) -> Array:
        return self.log_mean(-eta)


class ComplementaryLogLog(Link):
    def mean(self, eta: AnyArray) -> AnyArray:
        xp = namespace(eta)
        return -xp.expm1(-xp.exp(xp.minimum(eta, 7.0)))

    def predictor(self, mu: AnyArray) -> AnyArray:
        xp = namespace(mu)
        return xp.log(-xp.log1p(-mu))

    def log_mean(self, eta: Array) -> Array:
        small = eta < -5
        rate = jnp.exp(jnp.where(small, eta, -5))
        series = eta - rate / 2 + rate**2 / 24 - rate**4 / 2880
        return jnp.where(small, series, jnp.log(self.mean(jnp.where(small, 0, eta))))

    def log_complement(self, eta: Array) -> Array:
        return -jnp.exp(eta)


LINKS: dict[str, Link] = {
    "identity": Identity(),
    "log": Log(),
    "inverse": Inverse(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
}
