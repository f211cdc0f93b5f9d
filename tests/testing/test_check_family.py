"""`check_family` passes the built-in families and other right ones, and catches planted slips."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from simulated import FAMILIES

import qcjax as qc
from qcjax.testing import check_family


class Softplus(qc.Link):
    def mean(self, eta):
        return jax.nn.softplus(eta)

    def predictor(self, mu):
        return mu + jnp.log(-jnp.expm1(-mu))


def slow(value, name):
    return pytest.param(value, marks=pytest.mark.slow, id=name)


# Each link is taken with one family, since the families reach their links in the same way.
BUILT_IN = [
    pytest.param(qc.Gaussian(jnp.float32(1.3)), id="gaussian"),
    slow(qc.Bernoulli(link="cloglog"), "bernoulli"),
    *(slow(FAMILIES[name][0], name) for name in ("negative_binomial", "gamma")),
    slow(qc.Poisson(link=Softplus()), "poisson"),
    slow(qc.Geometric(link="identity"), "geometric"),
    slow(qc.Exponential(link="inverse"), "exponential"),
    slow(qc.Binomial(np.array([3, 40]), link="probit"), "binomial"),
    slow(qc.Beta(), "beta"),
    slow(qc.Ordinal([-1.0, 0.5], [1, 2, 5]), "ordinal"),
    slow(qc.ZeroInflated(qc.Poisson(), 0.3), "zeros"),
    slow(qc.ZeroInflated(qc.Gamma(4.0), 0.2), "hurdle"),
]


@pytest.mark.parametrize("family", BUILT_IN)
def test_built_in_families_pass(family):
    check_family(family)


def own(log_prob, variance, link="identity", **more):
    """A family with one positive parameter `s`, which is 1. Each function takes it first."""

    def method(function):
        return (lambda self, *given: function(self.s, *given)) if callable(function) else function

    methods = {"log_prob": log_prob, "variance": variance} | more
    fields = {"__annotations__": {"s": float, "link": str}, "link": link}
    fields["s"] = qc.parameter("positive", default=1.0)
    return type("Own", (qc.Family,), fields | {k: method(f) for k, f in methods.items()})()


def normal(s, y, eta):
    return stats.norm.logpdf(y, eta, s)


def square(s, mu):
    return s**2


def normal_tails(s, y, eta):
    r = (y - eta) / s
    return qc.Tails(special.ndtr(r), special.ndtr(-r), -stats.norm.pdf(r), -r * stats.norm.pdf(r))


def skewed_laplace(s, y, eta):
    """The difference of exponentials with means 2 s and s, centred so that its kink is off eta."""
    x = y - eta + s
    return -jnp.where(x > 0, x / (2 * s), -x / s) - jnp.log(3 * s)


def truncated_mean(s, eta):
    return jnp.exp(eta) / -jnp.expm1(-jnp.exp(eta))


RIGHT = [
    slow(own(skewed_laplace, lambda s, mu: 5 * s**2), "kinked"),
    slow(own(lambda s, y, e: stats.t.logpdf(y, 2.5, e, s), lambda s, mu: 5 * s**2), "heavy tails"),
    slow(
        own(
            lambda s, y, eta: stats.norm.logpdf(jnp.log(y), eta - s**2 / 2, s) - jnp.log(y),
            lambda s, mu: mu**2 * jnp.expm1(s**2),
            "log",
        ),
        "lognormal",
    ),
    slow(
        own(lambda s, y, eta: stats.uniform.logpdf(y, eta - s, 2 * s), lambda s, mu: s**2 / 3),
        "moving support",
    ),
    slow(
        own(
            lambda s, y, e: y * e - special.gammaln(y + 1) - jnp.log(jnp.expm1(jnp.exp(e))),
            None,
            "log",
            mean=truncated_mean,
            variance_at=lambda s, e: truncated_mean(s, e) * (1 + jnp.exp(e) - truncated_mean(s, e)),
        ),
        "zero-truncated",
    ),
]


@pytest.mark.parametrize("family", RIGHT)
def test_right_families_of_other_kinds_pass(family):
    check_family(family)


def complete(**changes):
    methods = {"skewness": lambda s, mu: 0 * mu, "kurtosis": lambda s, mu: 3 + 0 * mu}
    return own(normal, square, **methods | {"tails": normal_tails} | changes)


def plus(term):
    return own(lambda s, y, eta: normal(s, y, eta) + term(s, y, eta), square)


def held(x):
    return jax.lax.stop_gradient(x)


SLIPS = {
    "the total mass": plus(lambda s, y, eta: 0.001),
    "the mean": own(lambda s, y, eta: normal(s, y, eta + 0.001), square),
    # This one is right at the given s = 1.
    "the variance": own(normal, lambda s, mu: s),
    "the skewness": complete(skewness=lambda s, mu: 0.01),
    "the kurtosis": complete(kurtosis=lambda s, mu: 0.0),
    "tails": complete(tails=lambda *given: normal_tails(*given)._replace(second=0.0)),
    "draws": complete(support_range=lambda s: (0.0, math.inf)),
    "finite first derivatives": plus(lambda s, y, e: 0 * jnp.where(y > e, jnp.sqrt(y - e), 0)),
    "first derivatives": own(lambda s, y, eta: normal(s, y, held(eta)), square),
    "second derivatives": plus(lambda s, y, eta: (eta - held(eta)) ** 2),
    "a score of mean 0": plus(lambda s, y, eta: jnp.log(s)),
    "the information identity": plus(lambda s, y, eta: (s - 1) ** 2),
    "use as a pytree": own(lambda s, y, e: normal(1, y, e) - math.log(s), square),
    "elementwise results": own(lambda *given: normal(*given).sum(), square),
}


@pytest.mark.parametrize("name", [n if n == "use as a pytree" else slow(n, n) for n in SLIPS])
def test_a_planted_slip_is_named(name):
    with pytest.raises(AssertionError, match=f"Own fails the check of {name} at s = .*, but "):
        check_family(SLIPS[name])


def test_a_failure_gives_the_point_and_both_values():
    words = "variance at s = 2, eta = 0.7: it is stated as 2, but log_prob gives 4."
    with pytest.raises(AssertionError, match=words):
        check_family(SLIPS["the variance"].replace(s=np.asarray(2.0)), eta=0.7)
