"""Families for the number of successes in a fixed number of trials."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, as_leaf, is_concrete
from qcjax.errors import InputError
from qcjax.families.links import Link
from qcjax.families.moments import Residual, Tails
from qcjax.families.series import log_factorial
from qcjax.families.shared import SplitFamily, is_count
from qcjax.families.tails import binomial_tails


class TrialsFamily(SplitFamily):
    """What the Bernoulli and the binomial share.

    The link applies to the probability of success p, whereas the mean is the count `trials * p`. In
    the code, q is 1 - p.
    """

    link: str | Link = eqx.field(static=True, default="logit", kw_only=True)

    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "log", "identity")
    discrete: ClassVar[bool] = True

    trials: eqx.AbstractVar[Float[EitherArray, "..."]]

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return is_count(y) & (y <= self.trials)

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return 0.0, self.trials

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.trials * self.transform.mean(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.transform.predictor(mu / self.trials)

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return mu * (1 - mu / self.trials)

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return (1 - 2 * mu / self.trials) / self.variance(mu) ** 0.5

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return 3 - 6 / self.trials + 1 / self.variance(mu)

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        log_p, log_q = self._logs(y, eta)
        return y * log_p + (self.trials - y) * log_q

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        p, q = map(jnp.exp, (self.transform.log_mean(eta), self.transform.log_complement(eta)))
        # With no trials no response is below the top of the support, so callers mask these tails.
        # They must still be finite, since a masked NaN spoils a gradient.
        return binomial_tails(y, jnp.where(self.trials == 0, 1, self.trials), p, q)

    def _logs(
        self, y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """log(p) and log(1 - p), in a form that is safe to multiply by successes and failures."""
        if self.link == "cloglog":
            # log(1 - p) = -exp(eta) overflows for a large eta, and 0 failures times that is NaN.
            # With no failures eta can be capped, since p is 1 to machine precision by then.
            eta = jnp.where((y == self.trials) & (eta > 30), 30, eta)
        return self.transform.log_mean(eta), self.transform.log_complement(eta)


class Bernoulli(TrialsFamily):
    """Binary responses, 0 or 1, with mean mu = P(Y = 1) and variance mu (1 - mu).

    It has no parameter of its own. Its name in `fit` is `"bernoulli"`, and there the response may
    also be a column with two labels.

    Args:
        link: `"logit"` (the default), `"probit"`, `"cloglog"`, `"log"`, `"identity"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Bernoulli(link="probit")
        >>> float(family.mean(0.0)), float(family.variance(0.5))
        (0.5, 0.25)
    """

    name: ClassVar[str] = "bernoulli"
    is_binary: ClassVar[bool] = True
    support: ClassVar[str] = "0 and 1"

    @property
    def trials(self) -> Float[EitherArray, "..."]:
        return 1.0

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        log_p, log_q = self._logs(y, eta)
        # The residual is sqrt(q / p) for a success and -sqrt(p / q) for a failure.
        return Residual(2 * y - 1, (y - 0.5) * (log_q - log_p))

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        # The only response below the top of the support is 0, so y just sets the shape.
        logs = self.transform.log_mean(eta), self.transform.log_complement(eta)
        p, q = (jnp.exp(log + 0 * y) for log in logs)
        return Tails(q, p, -jnp.exp((logs[0] + logs[1]) / 2 + 0 * y), p - q)

    def finite_support(self) -> tuple[int, ...]:
        return (0, 1)

    def support_remedy(self, value: float) -> str:
        return "Recode it as 0 and 1, name the `event`, or use the binomial family with its trials"


class Binomial(TrialsFamily):
    """The number of successes in independent trials, each with the probability p.

    The link applies to p. The mean is mu = trials * p, and the variance is mu (1 - p). Its name in
    `fit` is `"binomial"`, and there the trials may come from a column or from a response written as
    `cbind(successes, failures)`.

    Args:
        trials: a whole number from 1 up, or an array with one for each response.
        link: `"logit"` (the default), `"probit"`, `"cloglog"`, `"log"`, `"identity"` or a `Link`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Binomial(trials=10)
        >>> float(family.mean(0.0)), float(family.variance(5.0))
        (5.0, 2.5)
    """

    trials: Float[EitherArray, "..."] = eqx.field(converter=as_leaf)

    name: ClassVar[str] = "binomial"
    takes_trials: ClassVar[bool] = True
    support: ClassVar[str] = "the whole numbers from 0 to the number of trials"

    def __check_init__(self) -> None:
        # Only a single number is checked, since an array may hold anything in its padding.
        single = is_concrete(self.trials) and self.trials.ndim == 0
        if single and not (self.trials >= 1 and is_count(np.asarray(self.trials))):
            raise InputError(f"Binomial got trials={self.trials}. Give a whole number from 1 up.")

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return log_factorial(self.trials) - log_factorial(y) - log_factorial(self.trials - y)

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        log_p, log_q = self._logs(y, eta)
        # With no successes y - mean is -trials * p, and with no failures it is trials * q. That p
        # or q goes into the exponent, where it cannot underflow.
        none, every = y == 0, y == self.trials
        factor = jnp.where(none, -self.trials, jnp.where(every, y, y - self.mean(eta)))
        exponent = jnp.where(none, log_p, -log_p) + jnp.where(every, log_q, -log_q)
        return Residual(factor / jnp.sqrt(self.trials), exponent / 2)

    def default_trials(self) -> Float[EitherArray, "..."]:
        return self.trials

    def with_trials(self, trials: Float[EitherArray, "..."]) -> Self:
        return self.replace(trials=trials)

    def stand_in(
        self, keep: Float[Array, "..."], y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Self, Float[Array, "..."], Float[Array, "..."]]:
        _, y, eta = super().stand_in(keep, y, eta)
        return self.replace(trials=jnp.where(keep, self.trials, 1)), y, eta
