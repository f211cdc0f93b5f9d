"""The tail of a quadratic form and the Cauchy combination, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from qcjax.gwas.genes.tails import cauchy_combination, quadratic_log10p
from qcjax.gwas.reports.statistics import log10p


def tails(weights, df, values):
    return quadratic_log10p([(np.array(weights, float), np.array(df, float), q) for q in values])


@pytest.mark.parametrize("df", [1, 2, 3, 30, 15_000])
def test_one_weight_gives_the_chi_square_tail(df):
    q = df * np.array([0, 1e-9, 1e-3, 0.3, 0.99, 1, 1.01, 1.5, 4, 30, 1e4, 1e7])
    np.testing.assert_allclose(tails([2.5], [df], 2.5 * q), log10p(q, df), rtol=1e-9, atol=1e-6)


def test_distinct_weights_give_the_tail_of_a_sum_of_exponentials():
    weights, q = np.array([1, 0.7, 0.2, 0.03, 1e-4]), np.array([0.5, 2, 3.86, 10, 60, 5e3, 1e6])
    factors = [np.prod(w / (w - weights[weights != w])) for w in weights]
    exact = -special.logsumexp(-q[:, None] / (2 * weights), b=factors, axis=1) / np.log(10)
    assert exact[-1] > 200_000
    np.testing.assert_allclose(tails(weights, [2] * 5, q), exact, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("q", [8, 11, 14, 40])
def test_one_large_weight_among_many_small(q):
    # Matching moments fails here, since the tail is that of the large term alone.
    def integrand(x):
        return stats.chi2.pdf(x, 1_000) * stats.chi2.sf(q - 0.01 * x, 1)

    exact = integrate.quad(integrand, 600, 1_500, points=[min(100 * q, 1_400)], epsabs=0)[0]
    assert tails([1, 0.01], [1, 1_000], [q])[0] == pytest.approx(-np.log10(exact), abs=1e-6)


def test_the_cauchy_combination():
    p = np.array([[0.3, 0.8, 0.05], [1e-6, 0.5, 0.9], [0.2, 0.2, 0.2]])
    exact = stats.cauchy.sf(np.tan(np.pi * (0.5 - p)).mean(axis=1))
    found = cauchy_combination(-np.log10(p).ravel(), np.repeat(range(3), 3))
    np.testing.assert_allclose(found, -np.log10(exact), rtol=1e-8)


def test_the_cauchy_combination_at_its_extremes():
    given = [[5_000, 1], [400, 400], [100.2, 99.9], [7, np.nan], [np.nan, np.nan], [9, 0]]
    found = cauchy_combination(np.ravel(given), np.repeat(range(6), 2))
    middle = -np.log10(stats.hmean([10**-100.2, 10**-99.9]))
    wanted = [5_000 - np.log10(2), 400, middle, 7, np.nan, 9 - np.log10(2)]
    np.testing.assert_allclose(found, wanted, atol=1e-5)
