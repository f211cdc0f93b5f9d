"""Random effects against brute-force integration, closed forms and lme4."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special, stats
from simulated import FAMILIES, long_table

import qcjax as qc
from benchmarks.shared.public_sets import CASES
from qcjax.estimation.fitting import Options
from qcjax.estimation.objectives import objective_of

# `python -m benchmarks.accuracy.public_data_study --store` writes these.
LME4 = json.loads((Path(__file__).parent / "lme4_fits.json").read_text())
FACTOR = np.array([[0.6, 0], [-0.2, 0.3]])


def joint(family, gamma, eta, y):
    """The density of each group at each point of eta, (points, groups, slots)."""
    bases = [oracles.base(family, mu) for mu in np.moveaxis(family.mean(eta), -1, 0)]
    return np.exp(oracles.log_density(bases, gamma, y + 0 * eta))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_integral(name, x64):
    (family, mean), rng = FAMILIES[name], np.random.default_rng(0)
    eta, z = family.predictor(mean) + rng.normal(0, 0.3, (2, 3)), np.c_[np.ones(3), [-1, 0, 1]]
    y = oracles.base(family, family.mean(eta)).rvs(random_state=rng)
    u, mass = oracles.effects_grid(FACTOR, 0.25)
    wanted = mass @ joint(family, 0.8 * np.ones((3, 3)), eta + (u @ z.T)[:, None], y)
    loglik = jax.jit(
        functools.partial(qc.group_log_prob, random=qc.RandomEffects(FACTOR), z=z, nodes=21)
    )
    np.testing.assert_allclose(
        loglik(family, qc.RandomIntercept(0.8), eta, y), np.log(wanted), atol=1e-5
    )


def test_arrays_under_jit_grad_and_vmap(x64):
    y, mask = np.array([[3.0, 0, np.nan], [40, 55, 47]]), np.array([[1, 1, 0], [1, 1, 1]], bool)

    def loglik(point):
        eta = np.where(mask, 1, np.nan) * 0 + point[0] + np.zeros((2, 3))
        random = qc.RandomEffects(point[1])
        return qc.group_log_prob(
            qc.Poisson(), qc.Markov(point[2]), eta, y, mask, random=random, nodes=31
        ).sum()

    point, steps = np.array([2.0, 1.1, 0.5]), 1e-4 * np.eye(3)
    values = jax.jit(jax.vmap(loglik))(np.vstack([point + steps, point - steps])).reshape(2, 3)
    np.testing.assert_allclose(
        jax.jit(jax.grad(loglik))(point), (values[0] - values[1]) / 2e-4, 1e-4
    )


@pytest.mark.parametrize(
    ("name", "random"),
    [
        *((name, "1") for name in ("sleepstudy", "Oxboys", "ohio", "cbpp", "epil", "Fatalities")),
        *((name, "1 + t") for name in ("sleepstudy", "Oxboys")),
    ],
)
def test_beside_lme4(name, random):
    fit, wanted = CASES[name].fit(CASES[name].table(), random), LME4[name][random]
    assert fit.converged and fit.loglik == pytest.approx(wanted["loglik"], abs=0.01)
    # R puts the levels of a factor in the same order here.
    count = len(wanted["estimates"])
    assert np.all(np.abs(fit.params[:count] - wanted["estimates"]) < 0.02 * fit.std_errors[:count])


@functools.cache
def sleep():
    table = CASES["sleepstudy"].table()
    return table, qc.fit("y ~ t + (t | id)", table, cov_type="model")


def test_a_linear_mixed_model_has_closed_forms():
    (table, fit), z = sleep(), np.c_[np.ones(10), np.arange(10)]
    a, b, first, second, corr, sigma = fit.params
    prior = np.outer([first, second], [first, second]) * np.array([[1, corr], [corr, 1]])
    v, gaps = (
        z @ prior @ z.T + sigma**2 * np.eye(10),
        (table.y - a - b * table.t).to_numpy().reshape(18, 10),
    )
    inverse = np.linalg.inv(v)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=v).logpdf(gaps).sum())
    effects = fit.random_effects()
    assert (
        list(effects) == ["Intercept", "t", "sd[Intercept]", "sd[t]"] and effects.index.name == "id"
    )
    np.testing.assert_allclose(effects.iloc[:, :2], gaps @ inverse @ z @ prior, atol=1e-8)
    np.testing.assert_allclose(
        effects.iloc[0, 2:] ** 2, np.diag(prior - prior @ z.T @ inverse @ z @ prior)
    )
    np.testing.assert_allclose(
        fit.cov_params().iloc[:2, :2], np.linalg.inv(18 * z.T @ inverse @ z), 1e-6
    )
    correlation = v / np.sqrt(np.outer(np.diag(v), np.diag(v)))
    assert fit.implied_correlation["mean"] == pytest.approx(np.diag(correlation, 1).mean())
    implied = fit.check().table.implied["correlation of all pairs"]
    assert implied == pytest.approx((correlation.sum() - 10) / 90)
    rows = pd.concat([table[:10], table[10:20].assign(y=np.nan)])
    means = np.r_[table.y[:10] - inverse @ gaps[0] / np.diag(inverse), z @ [a, b]]
    sds = np.r_[np.diag(inverse) ** -0.5, np.diag(v) ** 0.5]
    wanted = np.c_[means, sds, stats.norm.ppf([[0.025, 0.5, 0.975]], means[:, None], sds[:, None])]
    np.testing.assert_allclose(fit.predict_conditional(rows), wanted, atol=0.02)


@pytest.mark.slow
def test_profiles_are_those_of_lme4():
    # confint(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))
    wanted = [[14.3815, 37.7160], [3.8012, 8.7534], [-0.4815, 0.6850]]
    np.testing.assert_allclose(
        sleep()[1].profile_intervals(list(sleep()[1].params.index[2:5])), wanted, 2e-4
    )


def test_spellings_and_tests_between_them():
    table, full = sleep()
    one, apart = (qc.fit(f"y ~ t + {term}", table) for term in ("(1 | id)", "(t || id)"))
    spelled = qc.fit("y ~ (1|id) + t + (0 + t|id)", table)
    pd.testing.assert_series_equal(apart.params, spelled.params)
    test = qc.lr_test(one, full)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert qc.lr_test(apart, full).reference == "chi-square(1)"
    with pytest.raises(qc.InputError, match="random effects"):
        qc.lr_test(apart, qc.fit("y ~ t + I(t**2) + I(t**3) + (1 | id)", table))
    far = qc.fit("y ~ t + (t | id)", table.assign(t=table.t + 2020))
    assert far.loglik == pytest.approx(full.loglik) and not far.at_boundary


@functools.cache
def counts(covariance=None):
    table = long_table(spread=0.7)
    return table, qc.fit("y ~ x + (1 | id)", table, family="poisson", covariance=covariance)


def test_derivatives_are_those_of_the_value():
    fit = CASES["Fatalities"].fit(CASES["Fatalities"].table(), "1", covariance="markov")
    _, fitted, sample = fit._analysis
    objective = objective_of(fitted.model.with_nodes(65), sample, Options().site())
    x = fitted.x + 0.01 * (np.arange(fitted.x.size) < fitted.model.c_index)
    found, scale = objective(x), np.abs(np.diag(objective(x).hessian))[:-2] ** -0.5
    for k, step in enumerate(1e-3 * scale):
        up, down = (objective(x + sign * step * np.eye(x.size)[k]) for sign in (1, -1))
        assert (up.value - down.value) / 2e-3 == pytest.approx(
            found.gradient[k] * scale[k], abs=1e-4
        )
        curve = (up.gradient - down.gradient)[:-2] / 2e-3 * scale
        np.testing.assert_allclose(curve, found.hessian[k, :-2] * scale * scale[k], atol=1e-4)


@pytest.mark.slow
def test_predictions_of_counts_are_the_integrated_ones():
    table, fit = counts()
    (a, b, sd), rows = fit.params, table[table.id == 0]
    np.testing.assert_allclose(fit.predict(), np.exp(a + b * table.x + sd**2 / 2))
    np.testing.assert_allclose(fit.predict(kind="linear"), a + b * table.x)
    assert fit.marginal_effects().estimate[0] == pytest.approx(b * fit.predict().mean(), rel=1e-6)
    u, mass = oracles.effects_grid([[sd]])
    mu = np.exp(a + b * rows.x.to_numpy() + u)
    each = stats.poisson.pmf(rows.y.to_numpy(), mu)
    posterior = mass * each.prod(axis=1) / (mass @ each.prod(axis=1))
    assert fit.random_effects().Intercept[0] == pytest.approx(posterior @ u[:, 0])
    own = mass * each[:, 1:].prod(axis=1) @ stats.poisson.pmf(np.arange(200), mu[:, :1])
    own = stats.rv_discrete(values=(np.arange(200), own / own.sum()))
    wanted = [own.mean(), own.std(), *own.ppf([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(fit.predict_conditional(rows).iloc[0], wanted, rtol=1e-5)


@pytest.mark.slow
def test_check_bootstraps_and_saving(tmp_path):
    table, fit = counts()
    assert not fit.check().flagged and len(axes := fit.plot().axes) == 4
    assert axes[-1].get_legend_handles_labels()[1] == ["implied", "observed"]
    for kind in ("cluster", "parametric"):
        found = fit.bootstrap(60, kind)
        np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=0.3)
    fit.save(tmp_path / "fit.json")
    loaded = qc.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.random_effects(table), fit.random_effects())


def test_with_an_sd_of_0_it_is_the_fit_without_effects():
    table = long_table(spread=0)
    table["y"] = np.random.default_rng(0).binomial(4, 0.5, len(table))
    mixed, plain = (
        qc.fit("y ~ x + (1 | id)", table, family="poisson"),
        qc.fit("y ~ x", table, "id", "poisson", covariance="independent"),
    )
    assert mixed.at_boundary == ("random.sd[Intercept]",) and mixed.params.iloc[2] == 0
    assert mixed.loglik == pytest.approx(plain.loglik) and qc.lr_test(plain, mixed).p_value == 1
    np.testing.assert_allclose(mixed.std_errors[:2], plain.std_errors, rtol=1e-5)
    lower, upper = mixed.profile_intervals("random.sd[Intercept]").iloc[0]
    assert lower == 0 < upper < 0.2
    assert mixed.check(seed=0).table["implied"].filter(like="correlation").eq(0).all()


@pytest.mark.slow
def test_means_near_the_pole_of_the_inverse_link_come_with_a_warning():
    table, rng = long_table(), np.random.default_rng(0)
    eta = 6 + table.x.clip(-2, 2) / 2 + rng.normal(0, 0.6, table.id.max() + 1)[table.id]
    table["y"] = rng.gamma(20, 1 / (20 * eta))
    fit = qc.fit("y ~ x + (1 | id)", table, family="gamma", link="inverse")
    (a, b, sd), v = fit.params.iloc[:3], np.linspace(-6, 6, 601)
    expected = np.average(1 / (a + sd * v), weights=stats.norm.pdf(v))
    np.testing.assert_allclose(fit.predict(table.assign(x=0)), expected, rtol=1e-5)
    near = table.assign(x=table.x + (3 * sd - a) / b).query("x > (2 * @sd - @a) / @b")
    assert (fit.predict(near, kind="base_mean") > 0).all()
    for work in (fit.predict, lambda rows: fit.marginal_effects(data=rows)):
        with pytest.warns(qc.FitWarning, match="inverse link's mean is infinite"):
            work(near)


def test_a_correlation_of_1_is_a_boundary():
    fit = CASES["bacteria"].fit(CASES["bacteria"].table(), "1 + t")
    assert fit.converged and fit.at_boundary == ("random.corr[Intercept,t]",)
    assert fit.params.iloc[-1] == pytest.approx(1) and fit.std_errors.count() == len(fit.params) - 1


def test_binary_pairs_with_a_large_sd():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(1200) // 2, "x": rng.normal(size=1200)})
    table["y"] = 1 * (table.x + rng.normal(0, 5, 600)[table.id] > rng.logistic(size=1200))
    fit = qc.fit("y ~ x + (1 | id)", table, family="bernoulli")
    u, mass = oracles.effects_grid([[fit.params.iloc[2]]])
    each = special.expit((2 * table.y.to_numpy() - 1) * (fit.predict(kind="linear").to_numpy() + u))
    assert fit.loglik == pytest.approx(
        np.log(mass @ (each[:, ::2] * each[:, 1::2])).sum(), abs=0.01
    )
    np.testing.assert_allclose(fit.predict(), np.abs(1 - table.y - mass @ each), atol=1e-4)
    with pytest.warns(qc.FitWarning, match="may be off by"):
        coarse = qc.fit("y ~ x + (1 | id)", table, family="bernoulli", nodes=9)
    assert coarse.converged and coarse.loglik_error > 0.1


@pytest.mark.slow
def test_the_advice_is_a_call_that_runs():
    data = CASES["sleepstudy"].table()
    fit = qc.fit("y ~ t", data, "id", time="t")
    assert "beyond what a quasi-copula can express" in " ".join(fit.summary().notes)
    better = eval(fit.check().messages[-1])
    assert better.formula == "y ~ t + (1 | id)" and "cov.theta" in better.params
    assert better.aic < fit.aic - 50 and not better.check().flagged
    assert 'covariance="markov"' in sleep()[1].check().messages[-1]


def test_the_command(command, tmp_path):
    table, fit = counts()
    table.to_csv(file := tmp_path / "t.csv", index=False)
    printed = command("fit", file, "y ~ x + (1 | id)", "--family", "poisson", "--json").stdout
    assert json.loads(printed)["params"] == pytest.approx(fit.params.to_dict())


def test_a_factor_between_groups_has_variances_but_no_correlation():
    table = sleep()[0].assign(arm=lambda t: np.where(t.id % 2, "a", "b"))
    for term in ("(arm | id)", "(0 + arm | id)"):
        with pytest.raises(qc.InputError, match=r"cannot tell apart.*0 \+ arm \|\| id"):
            qc.fit(f"y ~ t + {term}", table)
    apart = qc.fit("y ~ t * arm + (0 + arm || id)", table)
    assert apart.converged and apart.loglik >= qc.fit("y ~ t * arm + (1 | id)", table).loglik


@pytest.mark.parametrize(
    ("formula", "how"),
    [
        ("y ~ x + (1 + x | id)", {"family": "poisson"}),
        ("more ~ x + (1 | id)", {"family": "poisson", "link": "identity"}),
    ],
)
def test_implied_moments_are_plain_averages_over_the_nodes(formula, how):
    table = long_table().sample(frac=0.9, random_state=0).assign(more=lambda t: t.y + 3)
    fit = qc.fit(formula, table, **how)
    _, fitted, sample = fit._analysis
    factor = fitted.parameters.random.factor
    points, masses = np.polynomial.hermite_e.hermegauss(int(fitted.for_averages().model.rule.count))
    index = np.indices([points.size] * len(factor)).reshape(len(factor), -1).T
    eta = fitted.parameters.beta @ sample.basis + points[index] @ factor.T @ sample.effects
    mu = eta if "link" in how else np.exp(eta)
    same = np.equal.outer(*[sample.group_numbers()] * 2)
    # A group leaves out the nodes at which one of its means is not positive.
    weights = masses[index].prod(axis=1)[:, None] * ~((mu <= 0) @ same)
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * mu, axis=0)
    gaps = np.sqrt(weights) * (mu - mean)
    variance = mean + np.sum(gaps**2, axis=0)
    correlation = gaps.T @ gaps / np.sqrt(np.outer(variance, variance))
    wanted = {
        "mean": mean.mean(),
        "variance": variance.mean(),
        "correlation of neighbours": correlation[tuple(sample.grouping.neighbours())].mean(),
        "correlation of all pairs": correlation[same & ~np.eye(len(same), dtype=bool)].mean(),
        "correlation of neighbours given the effects": 0,
    }
    found = fit.check().table["implied"][list(wanted)]
    np.testing.assert_allclose(found, list(wanted.values()), rtol=1e-9, atol=1e-12)


def test_independence_implies_no_correlation_and_needs_no_moments(monkeypatch):
    # Every group has the same responses, so the SD's estimate is 0.
    table = pd.DataFrame({"id": np.arange(120) // 3, "y": np.tile([1, 2, 4], 40)})
    mixed = qc.fit("y ~ 1 + (1 | id)", table, family="poisson")
    assert mixed.params["random.sd[Intercept]"] == 0
    assert not mixed.check().table["implied"].filter(like="correlation").any()
    monkeypatch.delattr("qcjax.inference.implied_moments._implied")
    for fit in (mixed, qc.fit("y ~ 1", table, "id", "poisson", covariance="independent")):
        assert "neighbouring responses: 0.000." in fit.summary()
        assert not fit.implied_correlation.any()
