"""The derivatives that a scan takes from a family, beside hand formulas and SciPy's densities."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as densities
from scipy import optimize, special, stats

import qcjax as qc
from qcjax.gwas.association.glms import derivatives
from qcjax.gwas.association.glms.nuisance import maximize_jointly
from qcjax.runtime.settings import working
from qcjax.schedules import GLM_LONG_RUN, GLM_SHORT_RUN

ETA = np.linspace(0.1, 2.5, 60)
# For each link: the mean, its derivative, and its second derivative over its first.
LINKS = {
    "identity": lambda eta: (eta, 1 + 0 * eta, 0 * eta),
    "log": lambda eta: (np.exp(eta), np.exp(eta), 1 + 0 * eta),
    "inverse": lambda eta: (1 / eta, -1 / eta**2, -2 / eta),
    "logit": lambda eta: (p := special.expit(eta), p * (1 - p), 1 - 2 * p),
    "probit": lambda eta: (stats.norm.cdf(eta), stats.norm.pdf(eta), -eta),
    "cloglog": lambda eta: (-np.expm1(-(e := np.exp(eta))), e * np.exp(-e), 1 - e),
}


class Logistic(qc.Family):
    scale: float = qc.parameter("positive", default=1.0)
    link: str = "identity"

    def log_prob(self, y, eta):
        return densities.logistic.logpdf(y, eta, self.scale)

    def variance(self, mu):
        return (jnp.pi * self.scale) ** 2 / 3


class StudentT(Logistic):
    """With 3 degrees of freedom, its information is twice the inverse of its variance."""

    def log_prob(self, y, eta):
        return densities.t.logpdf(y, 3, eta, self.scale)

    def variance(self, mu):
        return 3 * self.scale**2


def assert_rows(family, y, score, weight, curvature, trials=None):
    assert derivatives.has_exact_information(family, y, ETA, trials)
    found = derivatives.row_derivatives(family, y, ETA, trials)
    np.testing.assert_allclose(found.score, score, 1e-6, 1e-9)
    np.testing.assert_allclose(found.weight, weight, 1e-6, 1e-9)
    np.testing.assert_allclose(found.link_curvature, curvature, 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        (qc.Gaussian(2.0), lambda mu: 4),
        (qc.Bernoulli(), lambda mu: mu * (1 - mu)),
        (qc.Bernoulli(link="probit"), lambda mu: mu * (1 - mu)),
        (qc.Bernoulli(link="cloglog"), lambda mu: mu * (1 - mu)),
        (qc.Poisson(link="identity"), lambda mu: mu),
        (qc.NegativeBinomial(3.0), lambda mu: mu + mu**2 / 3),
        (qc.Gamma(3.0, link="inverse"), lambda mu: mu**2 / 3),
    ],
)
def test_exponential_dispersion_families(family, variance):
    y = np.arange(ETA.size) % 2 + (0 if family.discrete else 0.5)
    mu, slope, curvature = LINKS[family.link](ETA)
    assert_rows(family, y, slope * (y - mu) / variance(mu), slope**2 / variance(mu), curvature)


def test_binomial_rows_have_their_own_trials():
    trials, y = 2.0 + np.arange(ETA.size) % 5, np.arange(ETA.size) % 3
    p, slope, curvature = LINKS["logit"](ETA)
    assert_rows(qc.Binomial(1), y, y - trials * p, trials * slope, curvature, trials)


def test_beta():
    y, (mu, slope, curvature) = np.linspace(0.9, 0.1, ETA.size), LINKS["logit"](ETA)
    a, b = 5 * mu, 5 * (1 - mu)
    score = 5 * slope * (special.logit(y) - special.digamma(a) + special.digamma(b))
    weight = 25 * slope**2 * (special.polygamma(1, a) + special.polygamma(1, b))
    assert_rows(qc.Beta(5.0), y, score, weight, curvature)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordinal(link):
    cuts, category = np.array([0, 0.7, 2]), np.arange(ETA.size) % 4
    cdf, density, curvature = LINKS[link](cuts[:, None] - ETA)
    mass = np.diff(cdf, axis=0, prepend=0, append=1)
    first = np.diff(-density, axis=0, prepend=0, append=0)
    second = np.diff(density * curvature, axis=0, prepend=0, append=0)
    weight = np.sum(first**2 / mass, axis=0)
    assert_rows(
        qc.Ordinal(cuts, [1, 2, 4, 7], link=link),
        np.array([1.0, 2, 4, 7])[category],
        (first / mass)[category, np.arange(ETA.size)],
        weight,
        np.sum(first * second / mass, axis=0) / weight,
    )


def test_excess_zeros_among_counts():
    y, mu, counts = np.arange(ETA.size) % 4, np.exp(ETA), np.arange(100)[:, None]
    ordinary = 0.7 * stats.poisson.pmf(counts, mu)
    mass = ordinary + 0.3 * (counts == 0)
    scores = ordinary * (counts - mu) / mass
    weight = np.sum(mass * scores**2, axis=0)
    assert_rows(qc.ZeroInflated(qc.Poisson(), 0.3), y, scores[y, np.arange(y.size)], weight, 1)


def test_excess_zeros_among_positive_numbers():
    y = np.arange(ETA.size) % 4
    score = np.where(y == 0, 0, 3 * (y / np.exp(ETA) - 1))
    assert_rows(qc.ZeroInflated(qc.Gamma(3.0), 0.3), y, score, 0.7 * 3, 1)


def test_the_observed_information_and_the_slope_of_the_weight():
    family, y, mu = qc.NegativeBinomial(3.0), np.arange(ETA.size) % 7, np.exp(ETA)
    observed = derivatives.row_derivatives(family, y, ETA).observed
    np.testing.assert_allclose(observed, 3 * mu * (3 + y) / (3 + mu) ** 2)
    np.testing.assert_allclose(derivatives.log_weight_slopes(family, y, ETA), 3 / (3 + mu))


def test_a_mean_outside_its_range_has_no_weight():
    found = derivatives.row_derivatives(qc.Poisson(link="identity"), np.zeros(2), np.r_[-1.0, 2])
    np.testing.assert_allclose(found.weight, [np.nan, 0.5])


def test_arrays_of_any_shape_use_two_kernels(monkeypatch):
    shapes, fetch = set(), derivatives.fetch
    monkeypatch.setattr(
        derivatives, "fetch", lambda *given: shapes.add(given[3].shape) or fetch(*given)
    )
    for shape in [(1,), (3, 7), (GLM_SHORT_RUN + 1,), (GLM_LONG_RUN,), (3, GLM_LONG_RUN - 5)]:
        y, eta = np.random.default_rng(0).normal(size=(2, *shape))
        found = derivatives.row_derivatives(qc.Gaussian(2.0), y, eta)
        np.testing.assert_allclose(found.score, (y - eta) / 4, atol=1e-14)
    assert shapes == {(GLM_SHORT_RUN,), (GLM_LONG_RUN,)}


@pytest.mark.parametrize("start", [1e-7, 0.9])
@pytest.mark.parametrize("share", [0.0, 0.3])
def test_the_share_of_excess_zeros_is_found_from_afar_and_at_its_bound(start, share):
    rng, n = np.random.default_rng(0), 1_000
    # The binomial has fewer zeros than a Poisson, so with no excess the maximum is at a share of 0.
    y = 1.0 * rng.binomial(4, 0.5, n) * (rng.random(n) >= share)
    with working():
        family = qc.ZeroInflated(qc.Poisson(), start)
        family, eta = maximize_jointly(
            family, np.ones(1, bool), np.ones((1, n)), y, np.full(n, np.log(y.mean())), None
        )
    mean = optimize.brentq(lambda mu: mu / -np.expm1(-mu) - y[y > 0].mean(), 0.1, 10)
    mean = max(mean, y.mean())
    assert np.exp(eta[0]) == pytest.approx(mean, abs=1e-3)
    assert float(family.probability) == pytest.approx(1 - y.mean() / mean, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "law"), [(Logistic(), stats.logistic), (StudentT(), stats.t(3))]
)
@pytest.mark.slow
def test_a_users_family_gets_its_own_maximum_likelihood_estimate(family, law):
    rng, n = np.random.default_rng(0), 1_000
    g = rng.binomial(2, [0.3, 0.3, 0.01, 0.01, 0.97, 0.2], (n, 6)).astype(float)
    x = rng.normal(size=n)
    y = 0.5 * x + 0.8 * g[:, 0] + 1.5 * g[:, 2] + 2 * law.rvs(size=n, random_state=rng)
    g[(y > 0) & (rng.random(n) < 0.5), 5] = np.nan
    table = pd.DataFrame({"x": x, "y": y})
    found = qc.scan(g, table, {"y": family}, covariates=["x"], refit="none").table

    def loss(point, design, y):
        return y.size * point[-1] - law.logpdf((y - design @ point[:-1]) / np.exp(point[-1])).sum()

    gaps_of_least_squares = []
    for k, called in enumerate(~np.isnan(g.T)):
        design = np.column_stack([g[:, k], np.ones(n), x])[called]
        least_squares = np.linalg.lstsq(design, y[called])[0]
        best = optimize.minimize(loss, [*least_squares, 0.7], (design, y[called])).x[0]
        assert found.GLM_BETA_y[k] == pytest.approx(best, abs=0.05 * found.GLM_SE_y[k])
        gaps_of_least_squares.append(abs(least_squares[0] - best) / found.GLM_SE_y[k])
        # The information in a location is 1/3 for the logistic, and 2/3 for this t.
        information = (1 if law is stats.logistic else 2) / 3 / 2**2
        se = np.sqrt(np.linalg.inv(design.T @ design)[0, 0] / information)
        assert found.GLM_SE_y[k] == pytest.approx(se, rel=0.2)
    # The quasi-likelihood estimate, from the mean and variance alone, would not have passed.
    assert max(gaps_of_least_squares) > 0.2
