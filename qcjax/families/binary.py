"""Bases for successes out of a fixed number of trials."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, as_leaf, is_concrete
from qcjax.errors import InputError
from qcjax.families.base import Residual, SplitFamily, Tails, count_tails, is_count
from qcjax.families.incomplete import Side
from qcjax.families.series import log_factorial


class TrialsFamily(SplitFamily):
    """Successes in `trials` tries. The link is on the probability; the mean is a count."""

    link: str = eqx.field(static=True, default="logit", kw_only=True)

    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "log", "identity")
    discrete: ClassVar[bool] = True

    trials: eqx.AbstractVar[AnyArray]

    def contains(self, y: AnyArray) -> AnyArray:
        return is_count(y) & (y <= self.trials)

    def mean_range(self) -> tuple[AnyArray, AnyArray]:
        return 0.0, self.trials

    def mean(self, eta: AnyArray) -> AnyArray:
        return self.trials * self.transform.mean(eta)

    def predictor(self, mu: AnyArray) -> AnyArray:
        return self.transform.predictor(mu / self.trials)

    def variance(self, mu: AnyArray) -> AnyArray:
        return mu * (1 - mu / self.trials)

    def skewness(self, mu: AnyArray) -> AnyArray:
        return (1 - 2 * mu / self.trials) / self.variance(mu) ** 0.5

    def kurtosis(self, mu: AnyArray) -> AnyArray:
        return 3 - 6 / self.trials + 1 / self.variance(mu)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        log_p, log_q = self._logs(y, eta)
        return y * log_p + (self.trials - y) * log_q

    def tails(self, y: Array, eta: Array) -> Tails:
        p, q = map(jnp.exp, (self.transform.log_mean(eta), self.transform.log_complement(eta)))
        rest = self.trials - y
        sides = Side(1 / rest, q, (y + 1) * q), Side(1 / (y + 1), p, rest * p)
        return count_tails(y, self.trials * p, -1 / self.trials, *sides)

    def _logs(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if self.link == "cloglog":
            # Here log(1 - p) = -exp(eta) overflows; with no failures it has no say by then.
            eta = jnp.where((y == self.trials) & (eta > 30), 30, eta)
        return self.transform.log_mean(eta), self.transform.log_complement(eta)


class Bernoulli(TrialsFamily):
    """Responses 0 and 1. Links: logit, probit, cloglog, log, identity."""

    name: ClassVar[str] = "bernoulli"
    is_binary: ClassVar[bool] = True
    support: ClassVar[str] = "0 and 1"

    @property
    def trials(self) -> AnyArray:
        return 1.0

    def residual(self, y: Array, eta: Array) -> Residual:
        log_p, log_q = self._logs(y, eta)
        return Residual(2 * y - 1, (y - 0.5) * (log_q - log_p))

    def tails(self, y: Array, eta: Array) -> Tails:
        logs = self.transform.log_mean(eta), self.transform.log_complement(eta)
        p, q = (jnp.exp(log + 0 * y) for log in logs)
        return Tails(q, p, -jnp.sqrt(p * q), p - q)

    def finite_support(self) -> tuple[int, ...]:
        return (0, 1)

    def support_remedy(self, value: float) -> str:
        return "Recode it as 0 and 1, name the `event`, or use the binomial family with its trials"


class Binomial(TrialsFamily):
    """Successes out of `trials`, a number or one for each response. Links as for the Bernoulli."""

    trials: AnyArray = eqx.field(converter=as_leaf)

    name: ClassVar[str] = "binomial"
    takes_trials: ClassVar[bool] = True
    support: ClassVar[str] = "the whole numbers from 0 to the number of trials"

    def __check_init__(self) -> None:
        # An array may hold anything in its padding.
        single = is_concrete(self.trials) and self.trials.ndim == 0
        if single and not (self.trials >= 1 and is_count(np.asarray(self.trials))):
            raise InputError(f"Binomial got trials={self.trials}. Give a whole number from 1 up.")

    def log_constant(self, y: AnyArray) -> AnyArray:
        return log_factorial(self.trials) - log_factorial(y) - log_factorial(self.trials - y)

    def residual(self, y: Array, eta: Array) -> Residual:
        log_p, log_q = self._logs(y, eta)
        none, every = y == 0, y == self.trials
        factor = jnp.where(none, -self.trials, jnp.where(every, y, y - self.mean(eta)))
        exponent = jnp.where(none, log_p, -log_p) + jnp.where(every, log_q, -log_q)
        return Residual(factor / jnp.sqrt(self.trials), exponent / 2)

    def default_trials(self) -> AnyArray:
        return self.trials

    def with_trials(self, trials: AnyArray) -> Self:
        return self.replace(trials=trials)

    def stand_in(self, keep: Array, y: Array, eta: Array) -> tuple[Self, Array, Array]:
        _, y, eta = super().stand_in(keep, y, eta)
        return self.replace(trials=jnp.where(keep, self.trials, 1)), y, eta
