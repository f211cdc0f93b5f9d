"""Fits of the Gaussian copula, against nlme, closed forms and enumeration."""

import functools
import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, special, stats

import qcjax as qc
from benchmarks.shared.public_sets import CASES

# From benchmarks/accuracy/copula_peers.R. In Milk, the best fit has no part that all visits share,
# so it is the model that gls fits with a nugget.
GLS = {
    ("Orthodont", "exchangeable"): -217.428243,
    ("Orthodont", "ar1"): -221.590437,
    ("Orthodont", "unstructured"): -213.883234,
    ("Sitka", "ar1"): -23.759289,
    ("Sitka", "unstructured"): 20.569104,
    ("Milk", "exchangeable+ar1"): -35.069767,
}


@functools.cache
def series_fit(name, correlation):
    case = CASES[name]
    return case.fit(case.table(), copula="gaussian", correlation=correlation)


@pytest.mark.parametrize(
    ("name", "correlation"),
    [pytest.param(*key, marks=[pytest.mark.slow] * (key != ("Orthodont", "ar1"))) for key in GLS],
)
def test_gaussian_responses_give_gls(name, correlation):
    fit = series_fit(name, correlation)
    assert fit.converged and fit.loglik_error == 0
    assert fit.loglik == pytest.approx(GLS[name, correlation], abs=1e-4)


def test_gaussian_correlations_and_conditionals_are_the_normals():
    fit, table = series_fit("Orthodont", "ar1"), CASES["Orthodont"].table()
    rho, sigma = fit.params[["copula.rho", "family.sigma"]]
    assert fit.implied_correlation["mean"] == pytest.approx(rho**2)
    times = np.array([8, 10, 12, 14])
    precision = np.linalg.inv(sigma**2 * rho ** np.abs(times[:, None] - times))
    gaps = (table.y - fit.predict().to_numpy().ravel()).to_numpy().reshape(-1, 4)
    mean = table.y - (gaps @ precision / np.diag(precision)).ravel()
    sd = np.tile(np.diag(precision) ** -0.5, len(gaps))
    wanted = np.column_stack([mean, sd, mean + sd * stats.norm.ppf(0.9)])
    np.testing.assert_allclose(fit.predict_conditional(table, quantiles=[0.9]), wanted, rtol=1e-6)


@functools.cache
def mixed_fit():
    """A normal, a binary and a count trait, each of which some people lack."""
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(3), [[1, 0.6, 0.3], [0.6, 1, -0.4], [0.3, -0.4, 1]], 400)
    counts = stats.poisson(2).ppf(special.ndtr(z[:, 2]))
    table = pd.DataFrame({"a": z[:, 0], "b": 1.0 * (z[:, 1] > 0.4), "c": counts})
    table.loc[:19, "a"] = table.loc[10:39, "c"] = table.loc[50:59, "b"] = np.nan
    families = ["gaussian", "bernoulli", "poisson"]
    return qc.fit_multivariate("a + b + c ~ 1", table, families, copula="gaussian"), table


def margins_and_matrix(values):
    a, b, c, ab, ac, bc, sigma = values
    bases = [stats.norm(a, sigma), stats.bernoulli(special.expit(b)), stats.poisson(np.exp(c))]
    return bases, np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])


def logliks(values, table):
    bases, matrix = margins_and_matrix(values)
    return oracles.normal_and_pair_log_density(bases, matrix, table.to_numpy())


@pytest.mark.slow
def test_mixed_traits_reach_the_exact_maximum():
    fit, table = mixed_fit()
    estimates, errors = fit.params.to_numpy(), np.sqrt(np.diag(fit.cov_params("model")))
    assert fit.converged and 0 < fit.loglik_error < 0.02
    assert abs(fit.loglik - logliks(estimates, table).sum()) < 3 * fit.loglik_error

    def scores(values):
        return optimize.approx_fprime(values, logliks, 1e-6, table)

    own = scores(estimates)
    hessian = optimize.approx_fprime(estimates, lambda values: scores(values).sum(axis=0), 1e-4)
    bread = np.linalg.inv(-(hessian + hessian.T) / 2)
    assert np.abs(bread @ own.sum(axis=0) / errors).max() < 0.02
    np.testing.assert_allclose(errors, np.sqrt(np.diag(bread)), rtol=0.01)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(bread @ own.T @ own @ bread)), 0.01)
    again = qc.fit_multivariate(
        fit.formula, table, ["gaussian", "bernoulli", "poisson"], copula="gaussian"
    )
    assert again.loglik == fit.loglik and again.params.equals(fit.params)


@pytest.mark.slow
def test_mixed_correlations_and_conditionals_against_enumeration():
    fit, table = mixed_fit()
    columns = ["a", "b", "c"]
    cells = np.array(list(itertools.product(np.linspace(-7, 7, 141), range(2), range(16))))

    def masses(rows):
        mass = np.exp(logliks(fit.params.to_numpy(), pd.DataFrame(rows, columns=columns)))
        return np.nan_to_num(mass) / np.nansum(mass)

    covariance = np.cov(cells.T, aweights=masses(cells), ddof=0)
    wanted = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    np.testing.assert_allclose(fit.implied_correlation, wanted, atol=1e-4)

    some = table.iloc[[0, 15, 55, 100, 101]]
    found = fit.predict_conditional(some, quantiles=[0.7])
    for (index, row), (j, name) in itertools.product(some.iterrows(), enumerate(columns)):
        values = np.unique(cells[:, j])
        mass = masses(np.where(np.arange(3) == j, values[:, None], row.to_numpy()))
        mean = mass @ values
        sd = np.sqrt(mass @ (values - mean) ** 2)
        below = np.cumsum(mass)
        upper = values[np.argmax(below >= 0.7)] if j else np.interp(0.7, below - mass / 2, values)
        np.testing.assert_allclose(found[name].loc[index], [mean, sd, upper], atol=5e-3)


@pytest.mark.slow
def test_draws_from_the_fit_have_independent_uniform_residuals():
    fit, table = mixed_fit()
    checked = fit.check(fit.simulate(1, pd.concat([table] * 20, ignore_index=True)))
    assert not checked.table["flagged"].any()
    residuals = checked.residuals.dropna()
    assert all(stats.kstest(residuals[name], "uniform").pvalue > 1e-3 for name in residuals)
    assert np.abs(residuals.corr() - np.eye(3)).max().max() < 0.04


def series_with_decay(gaps, rho, seed=0):
    """A table drawn from an AR(1), and its greatest loglikelihood over decays near `rho`."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(gaps(rng, (27, 4)), axis=1)
    apart = np.abs(times[:, :, None] - times[:, None]).astype(float)
    y = np.linalg.cholesky(rho**apart) @ rng.normal(size=(27, 4, 1))

    def loglik(rho):
        factor = np.linalg.cholesky(rho**apart)
        ones, white = np.linalg.solve(factor, np.dstack([y**0, y])).reshape(-1, 2).T
        rest = white - ones * (ones @ white) / (ones @ ones)
        return stats.norm.logpdf(rest, 0, np.sqrt(np.mean(rest**2))).sum() - np.sum(
            np.log(np.diagonal(factor, axis1=1, axis2=2))
        )

    table = pd.DataFrame({"id": np.repeat(range(27), 4), "t": times.ravel(), "y": y.ravel()})
    return table, max(loglik(np.sign(rho) * abs(rho) ** k) for k in np.geomspace(0.3, 3, 200))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gaps", "rho"),
    [
        pytest.param(lambda rng, size: rng.choice([2, 2, 3], size), -0.8, id="mostly even gaps"),
        pytest.param(lambda rng, size: rng.integers(2e7, 4e7, size), 1 - 7e-9, id="in seconds"),
        pytest.param(lambda rng, size: rng.exponential(size=size), 1e-6, id="a fast decay"),
    ],
)
def test_ar1_reaches_its_maximum_however_the_times_are_spaced(gaps, rho):
    table, highest = series_with_decay(gaps, rho)
    fit = qc.fit("y ~ 1", table, "id", time="t", copula="gaussian", correlation="ar1")
    assert fit.converged and fit.loglik == pytest.approx(highest, abs=2e-3)


@pytest.mark.slow
def test_a_negative_rho_between_weekly_visits_is_found():
    table, highest = series_with_decay(lambda _, size: np.full(size, 7), -(0.6 ** (1 / 7)))
    with pytest.warns(qc.FitWarning, match="per step of 7"):
        fit = qc.fit("y ~ 1", table, "id", time="t", copula="gaussian", correlation="ar1")
    assert fit.loglik == pytest.approx(highest, abs=2e-3)


@pytest.mark.slow
def test_named_visits_keep_their_meaning_in_new_rows(tmp_path):
    table, names = series_with_decay(lambda _, size: np.ones(size, int), 0.7)[0], list("dcba")
    table["t"] = pd.Categorical.from_codes(table.t - 1, pd.Index(names), ordered=True)
    fit = qc.fit("y ~ 1", table, "id", time="t", copula="gaussian", correlation="unstructured")
    fit.save(tmp_path / "fit.json")
    late, r = table.iloc[2:4], fit.params["copula.corr[b,a]"]
    mean = fit.params["Intercept"]
    for time in (late.t, late.t.cat.remove_unused_categories(), late.t.astype(str)):
        for own in (fit, qc.load(tmp_path / "fit.json")):
            found = own.predict_conditional(late.assign(t=time))["mean"]
            np.testing.assert_allclose(found, mean + r * (late.y[::-1] - mean), rtol=1e-5)
    with pytest.raises(qc.InputError, match=r"'t' is 'z' in row 2.*knows only"):
        fit.predict_conditional(late.assign(t=late.t.cat.rename_categories({"a": "z"})))


@pytest.mark.slow
def test_an_empty_cell_is_reported_without_a_long_search():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(1 * (rng.standard_normal((300, 1)) > [-0.5, 0.5]), columns=["a", "b"])
    with pytest.warns(qc.FitWarning, match=r"corr\[a,b\].* towards -1 or 1"):
        fit = qc.fit_multivariate("a + b ~ 1", table, "bernoulli", copula="gaussian")
    # At a correlation of 1, the fit reproduces the shares of the three cells that occur.
    counts = table.value_counts().to_numpy()
    assert fit.loglik == pytest.approx(counts @ np.log(counts / 300), abs=0.05)
    assert fit._record.evaluations < 60
