"""The Gaussian copula's density against SciPy, enumeration and a score worked by hand."""

import itertools

import jax
import mpmath
import numpy as np
import oracles
import pytest
from scipy import stats
from simulated import FAMILIES

import qcjax as qc

R = np.array([[1, 0.6, -0.3, 0.4], [0.6, 1, 0.1, 0.5], [-0.3, 0.1, 1, 0.2], [0.4, 0.5, 0.2, 1]])
TIME = np.array([0.0, 1, 3, 4.5])
GAPS = np.abs(TIME[:, None] - TIME)
LOADINGS = np.array([[0.7, 0], [0.5, 0.6], [-0.4, 0.3], [0.2, -0.8]])


def loglik(family, copula, eta, y, **more):
    work = jax.jit(lambda eta: qc.group_log_prob(family, copula, eta, y, ~np.isnan(y), **more))
    return np.asarray(work(eta + np.zeros_like(y)))


@pytest.mark.parametrize(
    ("copula", "matrix"),
    [
        (qc.GaussianCopula(shared=-0.2), 1.2 * np.eye(4) - 0.2),
        (qc.GaussianCopula(rho=0.7), 0.7**GAPS),
        (qc.GaussianCopula(shared=0.3, serial=0.5, rho=0.7), 0.3 + 0.5 * 0.7**GAPS),
        (qc.GaussianCopula(R), R),
        (qc.GaussianCopula(loadings=LOADINGS), LOADINGS @ LOADINGS.T),
    ],
)
def test_gaussian_bases_give_the_multivariate_normal(copula, matrix, x64):
    # Padding lies between the real slots of the second group.
    y = np.array([[0.3, -1.0, 2.0, 0.5], [1.0, np.nan, 60.0, -0.5]])
    matrix = 1.3**2 * np.where(np.eye(4), 1, matrix)
    wanted = [
        stats.multivariate_normal.logpdf(row[seen] - 0.7, cov=matrix[np.ix_(seen, seen)])
        for row, seen in zip(y, ~np.isnan(y), strict=True)
    ]
    np.testing.assert_allclose(loglik(qc.Gaussian(1.3), copula, 0.7, y, time=TIME), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_against_scipys_normal_cdf(name, x64):
    (family, mean), rng = FAMILIES[name], np.random.default_rng(0)
    eta = family.predictor(mean) + rng.normal(0, 0.3, 4)
    bases = [oracles.base(family, mu) for mu in family.mean(eta)]
    y = np.array([[base.rvs(random_state=rng) for base in bases] for _ in range(3)], float)
    wanted = [oracles.copula_log_density(bases, R, row) for row in y]
    found = loglik(family, qc.GaussianCopula(R, points=4096), eta, y)
    np.testing.assert_allclose(found, wanted, atol=3e-4 if family.discrete else 1e-9)


def test_mixed_traits_with_a_point_mass_and_a_missing_one(x64):
    families = [qc.Bernoulli(), qc.Gaussian(), qc.Binomial(3), qc.ZeroInflated(qc.Gamma(3.0), 0.3)]
    y = np.array([[1, 0.7, 2, 0], [0, 2.0, 0, 1.5], [1, np.nan, 3, 0.4]])
    bases = [stats.bernoulli(0.5), stats.norm(), stats.binom(3, 0.5)]
    bases.append(oracles.WithZeros(stats.gamma(3, scale=1 / 3), 0.3))
    wanted = [oracles.copula_log_density(bases, R, row) for row in y]
    found = loglik(families, qc.GaussianCopula(R, points=4096), 0.0, y)
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_masses_sum_to_one_and_draws_follow_them(x64):
    family, copula = qc.Ordinal([-0.5, 0.8]), qc.GaussianCopula(R, points=2048)
    y, eta = (
        np.array(list(itertools.product(range(3), repeat=4)), float),
        np.array([-0.5, 0.2, 1, 0]),
    )
    mass = np.exp(loglik(family, copula, eta, y))
    assert mass.sum() == pytest.approx(1, abs=2e-4)
    for j in range(4):
        margin = np.bincount(y[:, j].astype(int), mass)
        np.testing.assert_allclose(margin, family.masses(eta[j]), atol=1e-4)
    draws = qc.group_sample(jax.random.key(0), family, copula, np.tile(eta, (20_000, 1)))
    counts = np.bincount((draws @ 3 ** np.arange(4)[::-1]).astype(int), minlength=81)
    assert stats.chisquare(counts, 20_000 * mass / mass.sum()).pvalue > 1e-3


def test_the_score_of_a_pair_against_the_hand_formula(x64):
    """For two probit responses of 1, the probability is the bivariate normal CDF at eta."""
    eta, rho, normal = np.array([0.4, -0.9]), 0.6, stats.norm

    def pair(eta, rho):
        copula = qc.GaussianCopula(shared=rho, points=16384)
        return qc.group_log_prob(qc.Bernoulli(link="probit"), copula, eta[None], np.ones((1, 2)))[0]

    value, score = jax.jit(jax.value_and_grad(pair, (0, 1)))(eta, rho)
    joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    by_eta = normal.pdf(eta) * normal.cdf((eta[::-1] - rho * eta) / np.sqrt(1 - rho**2))
    # Plackett's identity: the derivative in the correlation is the density.
    wanted = np.append(by_eta, joint.pdf(eta)) / joint.cdf(eta)
    assert value == pytest.approx(np.log(joint.cdf(eta)), abs=1e-5)
    np.testing.assert_allclose(np.hstack(score), wanted, rtol=1e-4)


@pytest.mark.slow
def test_a_binomial_slot_with_no_trials_says_nothing(x64):
    """The other slot is then alone in its group, and has the binomial's own score."""
    family, y = qc.Binomial(np.array([[4.0, 0.0]])), np.array([[3.0, 0.0]])

    def total(eta, shared):
        return qc.group_log_prob(family, qc.GaussianCopula(shared=shared), eta[None], y)[0]

    value, score = jax.jit(jax.value_and_grad(total, (0, 1)))(np.array([0.5, -0.3]), 0.4)
    p = stats.logistic.cdf(0.5)
    assert value == pytest.approx(stats.binom.logpmf(3, 4, p), abs=1e-3)
    np.testing.assert_allclose(np.hstack(score), [3 - 4 * p, 0, 0], atol=2e-3)


def test_counts_whose_tails_are_too_small_for_a_float(x64):
    """A Poisson count of 900 at a mean of 1 has a tail of 1e-2270, and a normal score of 102."""
    counts, rho, other = [40, 140, 170, 900], 0.5, 0.3
    y = np.column_stack([counts, np.full(4, other)])
    found = loglik([qc.Poisson(), qc.Gaussian()], qc.GaussianCopula(shared=rho), 0.0, y)

    def score(count):
        log_tail = mpmath.log(mpmath.gammainc(count + 1, 0, 1, regularized=True))
        return mpmath.findroot(
            lambda z: mpmath.log(mpmath.ncdf(-z)) - log_tail, mpmath.sqrt(-2 * log_tail)
        )

    for count, value in zip(counts, found, strict=True):
        ends = [(rho * other - score(k)) / np.sqrt(1 - rho**2) for k in (count - 1, count)]
        wanted = float(mpmath.log(mpmath.ncdf(ends[0]) - mpmath.ncdf(ends[1])))
        assert value == pytest.approx(wanted + stats.norm.logpdf(other), abs=2e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs a matrix"),
        ({"shared": 1.0}, "between -1 and 1"),
        ({"shared": 0.6, "serial": 0.6, "rho": 0.5}, "sum of at most 1"),
        ({"matrix": [[1, 2], [2, 1]]}, "positive definite"),
        ({"matrix": [[2, 0], [0, 2]]}, "ones on the matrix's diagonal"),
        ({"matrix": np.eye(2), "rho": 0.5}, "alone"),
        ({"loadings": [[1.2], [0.1], [0.1]]}, "sum below 1"),
        ({"rho": 0.5, "points": 100}, "power of 2"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(qc.InputError, match=words):
        qc.GaussianCopula(**arguments)


def test_too_many_discrete_responses_are_refused():
    y = np.ones((1, 101))
    with pytest.raises(qc.InputError, match=r"101 discrete responses.*limit is 100"):
        loglik(qc.Bernoulli(), qc.GaussianCopula(shared=0.1), 0.0, y)


@pytest.mark.slow
def test_second_derivatives_are_finite_all_along_both_tails(x64):
    counts = np.arange(0.0, 6_000, 20)
    y, copula = np.column_stack([counts, counts[::-1]]), qc.GaussianCopula(shared=0.9, points=16)

    def logliks(eta):
        return qc.group_log_prob(qc.Poisson(), copula, eta + 0 * y, y)

    slopes, curves = jax.jit(lambda eta: jax.jvp(jax.jacfwd(logliks), (eta,), (1.0,)))(7.0)
    assert np.isfinite(slopes).all() and np.isfinite(curves).all() and np.median(curves) < 0


@pytest.mark.parametrize(
    "arguments",
    [
        {"shared": 1.5},
        {"rho": -1.5},
        {"shared": 0.6, "serial": 0.6, "rho": 0.5},
        {"matrix": np.array([[2, 0.5], [0.5, 2]])},
        {"loadings": np.array([[1.2], [0.1], [0.1]])},
    ],
)
def test_bad_arguments_that_are_traced_are_not_made_valid(arguments):
    assert not jax.jit(lambda given: qc.GaussianCopula(**given).is_valid())(arguments)


def test_the_serial_part_keeps_its_gradient_when_it_leaves_no_noise():
    def reported(serial):
        return qc.GaussianCopula(shared=0.5, serial=serial, rho=0.3).report()["serial"]

    assert jax.jit(jax.grad(reported))(0.5) == pytest.approx(1)
