"""The Markov form against enumeration and a score worked by hand."""

import functools
import itertools

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from simulated import FAMILIES

import qcjax as qc

TIME = np.array([0.0, 1, 3, 4.5])


@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_score(name, x64):
    (family, mean), rng = FAMILIES[name], np.random.default_rng(0)
    eta, sign = family.predictor(mean) + rng.normal(0, 0.3, 4), 1 - 2 * (len(name) % 2)
    bases = [oracles.base(family, mu) for mu in family.mean(eta)]
    y = np.array([each.rvs(random_state=rng) for each in bases], float)
    # Padding lies between the real slots, and holds NaN.
    holes = functools.partial(np.insert, obj=2, values=np.nan)

    def loglik(eta, theta, rho):
        markov, mask = qc.Markov(theta, rho, sign), ~np.isnan(holes(y))[None]
        return qc.group_log_prob(family, markov, eta[None], holes(y)[None], mask, time=holes(TIME))[
            0
        ]

    value, found = jax.jit(jax.value_and_grad(loglik, (0, 1, 2)))(holes(eta), 1.7, 0.6)
    excess = np.diff(TIME) - 1
    assert value == pytest.approx(oracles.chain_log_density(bases, 1.7 * 0.6**excess, sign, y))
    rows = [oracles.row_derivatives(family, *pair) for pair in zip(y, eta, strict=True)]
    wanted = oracles.chain_score(rows, excess, 1.7, 0.6, sign)
    np.testing.assert_allclose(np.hstack(found), np.insert(np.hstack(wanted), 2, 0), atol=1e-10)


@pytest.mark.parametrize("c", [0.0, 1.0])
@pytest.mark.parametrize("random", [None, qc.RandomEffects(1.2)])
@pytest.mark.slow
def test_masses_sum_to_one_and_draws_follow_them(c, random, x64):
    y = np.array(list(itertools.product(range(3), repeat=4)), float)
    model, more = (qc.Binomial(2), qc.Markov(2.0, 0.5)), {"time": TIME, "c": c, "random": random}
    eta = np.array([-0.5, 0.2, 1, 0])
    mass = np.exp(qc.group_log_prob(*model, eta + 0 * y, y, nodes=25, **more))
    assert mass.sum() == pytest.approx(1, abs=1e-8)
    draws = qc.group_sample(jax.random.key(0), *model, np.tile(eta, (20_000, 1)), **more)
    counts = np.bincount((draws @ 3 ** np.arange(4)[::-1]).astype(int), minlength=81)
    assert stats.chisquare(counts, 20_000 * mass / mass.sum()).pvalue > 1e-3


def test_times_must_rise():
    with pytest.raises(qc.InputError, match="do not rise"):
        qc.group_log_prob(qc.Poisson(), qc.Markov(), np.ones((1, 2)), np.ones((1, 2)), time=[2, 1])


@functools.cache
def chains(sign):
    rng = np.random.default_rng(1)
    x, time = rng.normal(size=(600, 4)), 7 * np.cumsum(rng.integers(1, 4, (600, 4)), axis=1)
    with jax.enable_x64(True):
        markov = qc.Markov(2.0, 0.9, sign, step=7)
        y = qc.group_sample(jax.random.key(1), qc.Poisson(), markov, 0.5 + 0.3 * x, time=time)
    table = pd.DataFrame(
        {"id": np.arange(2400) // 4, "x": x.ravel(), "t": time.ravel(), "y": y.ravel()}
    )
    return table, qc.fit("y ~ x", table, "id", "poisson", covariance="markov", time="t")


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fit_finds_the_sign_and_the_decay(sign):
    fit = chains(sign)[1]
    assert fit.cov_shape["sign"] == sign and fit.aic == 8 - 2 * fit.loglik and not fit.at_boundary
    assert np.all(np.abs(fit.params - [0.5, 0.3, 2.0, 0.9]) < 3 * fit.std_errors)
    assert not fit.check().flagged


@pytest.mark.slow
def test_moments_and_conditionals_are_the_enumerated_ones():
    table, fit = chains(1)
    rows, (a, b, theta, rho) = table[:4], fit.params
    y = np.stack(np.meshgrid(*[np.arange(19)] * 4, indexing="ij"), axis=-1).reshape(-1, 4)
    bases = [stats.poisson(mu) for mu in np.exp(a + b * rows.x)]
    mass = np.exp(oracles.chain_log_density(bases, theta * rho ** (np.diff(rows.t) - 7), 1, y))
    np.testing.assert_allclose(fit.predict(rows[::-1])[::-1], mass @ y, rtol=1e-6)
    for seen in ([0, 1, 2, 3], [0], [0, 3]):
        found = fit.predict_conditional(rows.assign(y=rows.y[seen]), [0.1, 0.9]).to_numpy()
        for j in range(4):
            others = [k for k in seen if k != j]
            own = np.bincount(
                y[:, j], mass * np.all(y[:, others] == rows.y[others].to_numpy(), axis=1)
            )
            own = stats.rv_discrete(values=(np.arange(19), own / own.sum()))
            np.testing.assert_allclose(
                found[j], [own.mean(), own.std(), *own.ppf([0.1, 0.9])], 1e-5
            )


@pytest.mark.slow
def test_with_equal_gaps_there_is_no_rho(tmp_path):
    table = chains(1)[0]
    fit, plain = (
        qc.fit("y ~ x", table, "id", "poisson", covariance=kind)
        for kind in ("markov", "independent")
    )
    assert list(fit.params.index) == ["Intercept", "x", "cov.theta"]
    test = qc.lr_test(plain, fit)
    assert test.df == 1 and test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_series_equal(qc.load(tmp_path / "fit.json").predict(table), fit.predict())


def test_months_are_equal_gaps_and_a_longer_one_draws_a_warning():
    table = chains(1)[0].assign(t=lambda t: t.index % 4)
    table["date"] = pd.to_datetime({"year": 2023, "month": table.t + 1, "day": 1})
    dated, numbered = (
        qc.fit("y ~ x", table, "id", "poisson", covariance="markov", time=t) for t in ("date", "t")
    )
    pd.testing.assert_series_equal(dated.params, numbered.params)
    with pytest.warns(qc.InputWarning, match="knows no decay"):
        numbered.predict_conditional(table[:2].assign(t=[0, 100]), [])
