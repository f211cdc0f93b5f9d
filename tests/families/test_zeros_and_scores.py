"""Excess zeros and ordered categories, against enumeration, glmmTMB, ordinal and statsmodels."""

import functools
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from simulated import long_table
from statsmodels.miscmodels.ordinal_model import OrderedModel

import qcjax as qc
from benchmarks.speed.responses import public_tables

# `python -m benchmarks.speed.responses --store` writes these.
PEERS = json.loads((Path(__file__).parent / "response_fits.json").read_text())
ARTICLES, WINE = public_tables().values()
CUTS, SCORES = np.array([-1.0, 0.2, 1.1]), np.array([-1, 0, 2, 3])


def inflated(base, share, top=45):
    y = np.arange(top)
    return stats.rv_discrete(
        values=(y, share * (y == 0) + (1 - share) * base.pmf(y) / base.cdf(top - 1))
    )


def ordered(eta, cuts=CUTS, scores=SCORES, cdf=special.expit):
    return stats.rv_discrete(values=(scores, np.diff(np.r_[0, cdf(cuts - eta), 1])))


def joint(bases, gamma):
    """Every outcome, and its probability."""
    y = np.array(list(itertools.product(*(base.xk for base in bases))), float)
    r = (y - [base.mean() for base in bases]) / [base.std() for base in bases]
    mass = np.prod([base.pmf(column) for base, column in zip(bases, y.T, strict=True)], axis=0)
    return y, mass * (1 + np.vecdot(r @ gamma, r) / 2) / (1 + np.trace(gamma) / 2)


@pytest.mark.slow
def test_the_distribution_is_the_enumerated_one(x64):
    bases = [inflated(stats.nbinom(4, 4 / 6.5), 0.3), ordered(0.4), ordered(-1, cdf=special.ndtr)]
    families = [qc.ZeroInflated(qc.NegativeBinomial(4.0), 0.3)]
    families += [qc.Ordinal(CUTS, SCORES, link=link) for link in ("logit", "probit")]
    gamma = np.array([[1, 0.5, -0.4], [0.5, 2, 0.3], [-0.4, 0.3, 0.7]])
    found = qc.QuasiCopula(families, [base.mean() for base in bases], gamma)
    y, mass = joint(bases, gamma)
    np.testing.assert_allclose(np.exp(found.log_prob(y)), mass, rtol=1e-8)
    np.testing.assert_allclose(found.mean(), mass @ y, rtol=1e-8)
    np.testing.assert_allclose(found.covariance(), np.cov(y.T, aweights=mass, ddof=0), rtol=1e-7)
    draws = np.asarray(found.sample(jax.random.key(0), 20_000))
    for j, base in enumerate(bases):
        values = base.xk[:4]
        cdf = np.array([mass @ (y[:, j] <= value) for value in values])
        np.testing.assert_allclose(found.cdf(values, j), cdf, rtol=1e-8)
        np.testing.assert_array_equal(found.quantile(cdf - 1e-6, j), values)
        np.testing.assert_allclose(np.mean(draws[:, j, None] <= values, axis=0), cdf, atol=0.012)


@pytest.mark.slow
def test_a_point_mass_beside_a_gamma(x64):
    found = qc.QuasiCopula(qc.ZeroInflated(qc.Gamma(3.0), 0.25), [1.5], [[2.0]])
    y, weights = oracles.nodes(base := stats.gamma(3, scale=2 / 3))
    y, mass = np.r_[0, y], np.r_[0.25, 0.75 * weights * base.pdf(y)]
    mass *= (1 + (y - 1.5) ** 2 / (mass @ (y - 1.5) ** 2)) / 2
    np.testing.assert_allclose(np.exp(found.log_prob(y[:, None])) * np.r_[1, weights], mass)
    assert found.variance()[0] == pytest.approx(mass @ y**2 - (mass @ y) ** 2)
    assert found.cdf(0.0) == pytest.approx(mass[0]) and found.quantile(mass[0] - 1e-6) == 0
    assert found.cdf(found.quantile(0.6)) == pytest.approx(0.6)
    assert found.cdf(y[60:62].mean()) == pytest.approx(mass[:61].sum(), abs=1e-4)


def test_scores_worked_by_hand(x64):
    eta, y, x = np.array([[0.3, 1.0, -0.5]]), np.array([[0.0, 3, 0]]), np.array([[1.0, 2, -1]])

    def zeros(eta, b):
        family = qc.ZeroInflated(qc.Poisson(), coefficients=b, covariates=[1 + 0 * x, x])
        return qc.group_log_prob(family, qc.Independent(), eta, y)[0]

    by_eta, by_b = jax.jit(jax.grad(zeros, (0, 1)))(eta, np.array([-0.4, 0.5]))
    share, mu = special.expit(0.5 * x - 0.4), np.exp(eta)
    excess = (y == 0) * share / (share + (1 - share) * np.exp(-mu))
    np.testing.assert_allclose(by_eta, (1 - excess) * (y - mu))
    np.testing.assert_allclose(by_b, [np.sum(excess - share), np.sum((excess - share) * x)])

    def scores(eta, cuts):
        return qc.group_log_prob(qc.Ordinal(cuts), qc.Independent(), eta, y + [[0, 0, 2]])[0]  # noqa: RUF005

    by_eta, by_cuts = jax.jit(jax.grad(scores, (0, 1)))(eta, CUTS)
    (a, _, _), (_, _, b), (_, c, d) = special.expit(CUTS - eta.T)
    np.testing.assert_allclose(by_eta[0], [a - 1, b, c + d - 1])
    np.testing.assert_allclose(by_cuts, [1 - a, -c * (1 - c) / (d - c), d * (1 - d) / (d - c) - b])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "beta", "binomial"])
def test_zeros_beside_glmmtmb(family):
    y = {"beta": "I(art / 20)", "binomial": "cbind(art, 20 - art)"}.get(family, "art")
    fit = qc.fit(
        f"{y} ~ fem + ment", ARTICLES, "id", family, covariance="independent", zero="~ ment"
    )
    assert list(fit.params.index[3:5]) == ["zero:Intercept", "zero:ment"] and len(fit.coef) == 3
    assert fit.converged and fit.loglik == pytest.approx(PEERS[family][0], abs=1e-3)
    assert np.all(np.abs(fit.params[:5] - PEERS[family][1:]) < 0.01 * fit.std_errors[:5])
    if family == "poisson":
        x = np.c_[np.ones(len(ARTICLES)), ARTICLES.fem == "Women", ARTICLES.ment]
        theirs = sm.ZeroInflatedPoisson(ARTICLES.art, x, x[:, ::2]).fit(
            np.roll(PEERS[family][1:], 2), "newton", disp=0
        )
        np.testing.assert_allclose(fit.predict(), theirs.predict(), rtol=1e-5)
        np.testing.assert_allclose(
            fit.predict(kind="zero"), 1 - theirs.predict(which="prob-main"), 1e-4
        )
        moved = x + np.array([0, 0, 1e-4])
        slope = (
            np.mean(theirs.model.predict(theirs.params, moved, moved[:, ::2]) - theirs.predict())
            / 1e-4
        )
        assert fit.marginal_effects("ment").estimate[0] == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit", "probit", "logit,mixed", "probit,mixed"])
def test_scores_beside_ordinal(name):
    formula, link = "rating ~ temp + contact" + " + (1 | judge)" * ("," in name), name.split(",")[0]
    fit = qc.fit(formula, WINE, "judge", "ordinal", link=link, covariance="independent")
    assert list(fit.params.index[2:6]) == ["cut[1|2]", "cut[2|3]", "cut[3|4]", "cut[4|5]"]
    assert fit.converged and fit.loglik == pytest.approx(PEERS[name][0], abs=1e-3)
    np.testing.assert_allclose(fit.params[:6], PEERS[name][1:], atol=1e-3)
    if name == "logit":
        x = 1.0 * np.c_[WINE.temp == "warm", WINE.contact == "yes"]
        theirs = OrderedModel(WINE.rating, x, distr=link).fit(method="newton", disp=0)
        np.testing.assert_allclose(fit.predict(kind="probabilities"), theirs.predict(), atol=1e-6)
        np.testing.assert_allclose(
            np.diag(fit.cov_params("model"))[:3] ** 0.5, theirs.bse[:3], 1e-4
        )
        # confint(clm(rating ~ temp + contact, data = wine))
        np.testing.assert_allclose(fit.profile_intervals("temp[T.warm]"), [[1.5098, 3.5952]], 2e-4)


@pytest.mark.slow
def test_labels_need_an_order_and_an_empty_category_is_reported(tmp_path):
    words = ["none", "mild", "odd", "bad", "worse", "worst"]
    table = WINE.assign(said=np.delete(words, 2)[WINE.rating - 1])
    more = {"groups": "judge", "family": "ordinal"}
    with pytest.raises(qc.InputError, match=r"no order.*levels"):
        qc.fit("said ~ temp", table, **more)
    with pytest.warns(qc.FitWarning, match="category 'odd'"):
        qc.fit("said ~ 0 + temp", table, levels=words, **more).save(tmp_path / "fit.json")
        fit = qc.load(tmp_path / "fit.json")
    plain, shares = qc.fit("rating ~ temp", table, **more), fit.predict(table, "probabilities")
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-6)
    assert list(shares) == words and not shares.odd.any() and "cut[mild|bad]" in fit.params
    np.testing.assert_allclose(shares.drop(columns="odd") @ np.arange(1, 6), plain.predict())
    assert list(fit.simulate(0, table).cat.categories) == words


@functools.cache
def counts():
    table = long_table(groups=400, spread=0.5)
    return table.assign(
        y=table.y * (np.random.default_rng(1).logistic(size=len(table)) > table.z - 1)
    )


@pytest.mark.slow
def test_check_suggests_zeros_and_no_excess_is_a_boundary():
    plain = qc.fit("y ~ x + (1 | id)", data := counts(), family="poisson")
    check = plain.check()
    assert check.table.observed["zeros"] == (data.y == 0).mean() and check.table.flagged["zeros"]
    assert 'zero="~ 1"' in check.messages[-1]
    better = qc.fit("y ~ x + (1 | id)", data, family="poisson", zero="~ z")
    assert not better.check().flagged and qc.lr_test(plain, better).p_value < 1e-10
    few = data.assign(y=np.random.default_rng(0).binomial(4, 0.6, len(data)))
    for term in ("", " + (1 | id)"):
        fit = qc.fit(f"y ~ x{term}", few, "id", "poisson", covariance="independent", zero="~ z")
        assert fit.converged and {"zero:Intercept", "zero:z"} <= set(fit.at_boundary)
        assert fit.params["zero:Intercept"] == -np.inf and np.isnan(fit.params["zero:z"])
        glm = sm.Poisson(few.y, sm.add_constant(few.x)).fit(disp=0)
        assert fit.loglik == pytest.approx(glm.llf) and "At the boundary" in fit.summary()


@pytest.mark.parametrize("family", ["poisson", "ordinal"])
@pytest.mark.slow
def test_a_chain_with_random_effects_is_the_enumerated_one(family, tmp_path):
    table = counts() if family == "poisson" else counts().assign(y=lambda t: t.y.clip(upper=3))
    zero = "~ z" if family == "poisson" else None
    fit = qc.fit("y ~ x + (1 | id)", table, family=family, covariance="markov", zero=zero)
    p, rows, mass = fit.params, table[:2].assign(y=[2, np.nan]), 0
    for (u,), weight in zip(*oracles.effects_grid([[p["random.sd[Intercept]"]]], 0.5), strict=True):
        etas = p.get("Intercept", 0) + p.x * rows.x.to_numpy() + u
        if family == "poisson":
            shares = special.expit(p["zero:Intercept"] + p["zero:z"] * rows.z)
            bases = list(
                map(functools.partial(inflated, top=90), map(stats.poisson, np.exp(etas)), shares)
            )
        else:
            bases = [ordered(eta, p.filter(like="cut").to_numpy(), np.arange(4)) for eta in etas]
        (a, b), theta = ((each.xk - each.mean()) / each.std() for each in bases), p["cov.theta"]
        link = (2 + theta * (b + fit.cov_shape["sign"] * a[:, None]) ** 2) / (
            2 + theta * (a[:, None] ** 2 + 1)
        )
        mass = mass + weight * np.outer(bases[0].pk, bases[1].pk) * link
    values = np.arange(len(mass))
    fit.save(tmp_path / "fit.json")
    fit = qc.load(tmp_path / "fit.json")
    np.testing.assert_allclose(
        fit.predict(rows), [mass.sum(1) @ values, mass.sum(0) @ values], 1e-4
    )
    later = stats.rv_discrete(values=(values, mass[2] / mass[2].sum()))
    wanted = [later.mean(), later.std(), *later.ppf([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(fit.predict_conditional(rows).iloc[1], wanted, rtol=1e-3)


@pytest.mark.slow
def test_as_traits_in_a_fit_and_a_scan():
    rng, n = np.random.default_rng(0), 1_500
    g, (x, shared) = rng.binomial(2, 0.3, (n, 400)), rng.normal(size=(2, n))
    eta = 0.4 * x + 0.3 * shared + 0.3 * g[:, 0]
    table = pd.DataFrame({"IID": range(n), "x": x, "g": g[:, 0]})
    table["pain"] = np.array(["no", "some", "much"])[np.digitize(rng.logistic(eta), [0, 1])]
    table["cost"] = (rng.random(n) < 0.6) * rng.poisson(np.exp(0.5 + eta / 2))
    table.loc[:100, "cost"] = np.nan
    more = {"levels": {"pain": ["no", "some", "much"]}, "zero": {"cost": "~ 1"}}
    fit = functools.partial(
        qc.fit_multivariate, data=table, families=["ordinal", "poisson"], **more
    )
    apart, joined = fit("pain + cost ~ x + g", covariance="independent"), fit("pain + cost ~ x + g")
    assert {"pain:cut[no|some]", "cost:zero:Intercept"} <= set(joined.params.index)
    np.testing.assert_allclose(joined.predict(kind="probabilities").sum(axis=1), 1)
    traits = "pain:ordinal:no<some<much,cost:poisson:zero"
    found = qc.scan(g, table, traits, covariates=["x"], refit_threshold=1e-3)
    row, errors = found.table.iloc[0], apart.std_errors[["pain:g", "cost:g"]].to_numpy()
    assert found.table.CHISQ[1:].mean() == pytest.approx(2, abs=0.3)
    np.testing.assert_allclose(
        row[["BETA_pain", "BETA_cost"]].astype(float), joined.coef.loc["g"], 1e-3
    )
    gaps = row[["GLM_BETA_pain", "GLM_BETA_cost"]].to_numpy(float) - apart.coef.loc["g"]
    assert np.all(np.abs(gaps) < 0.2 * errors)
    np.testing.assert_allclose(row[["GLM_SE_pain", "GLM_SE_cost"]].astype(float), errors, 0.1)


def test_a_users_family_with_a_second_predictor():
    class Uneven(qc.TwoPredictors):
        link: str = "identity"
        prefix = "log_sd"

        def log_prob(self, y, eta):
            return jax.scipy.stats.norm.logpdf(y, eta, jax.numpy.exp(self.second))

        def variance(self, mu):
            return jax.numpy.exp(2 * self.second) + 0 * mu

    table = long_table("gaussian")
    fit = qc.fit("y ~ arm", table, "id", Uneven(formula="~ 0 + arm"), covariance="independent")
    np.testing.assert_allclose(
        np.exp(fit.params.filter(like="log_sd:")), table.groupby("arm").y.std(ddof=0)
    )


@pytest.mark.parametrize("trait", ["ordinal", "poisson:zero"])
@pytest.mark.slow
def test_a_large_effect_with_calls_missing_by_the_trait(trait):
    rng, n = np.random.default_rng(0), 3_000
    g = rng.binomial(2, 0.3, (n, 200)).astype(float)
    y = np.digitize(rng.logistic(1.2 * g[:, 0]), [-0.5, 0.5, 1.5])
    if trait != "ordinal":
        y = (rng.random(n) < 0.6) * rng.poisson(np.exp(0.5 + 0.4 * g[:, 0]))
    g[np.isin(y, [1, 2] if trait == "ordinal" else range(1, 99)) & (rng.random(n) < 0.7)] = np.nan
    table, more = (
        pd.DataFrame({"IID": range(n), "y": y, "g": g[:, 0]}),
        {"covariance": "independent"},
    )
    found = qc.scan(g, table, f"y:{trait}", refit="none").table
    fit = qc.fit("y ~ g", table, "IID", trait[:7], zero="~ 1" if "zero" in trait else None, **more)
    assert found.GLM_BETA_y[0] == pytest.approx(fit.coef.g, abs=0.03 * fit.std_errors.g)
    assert found.GLM_SE_y[0] == pytest.approx(fit.std_errors.g, rel=0.15)
    assert (found.GLM_BETA_y / found.GLM_SE_y)[1:].std() == pytest.approx(1, abs=0.15)


def test_numbers_listed_as_levels_are_their_own_scores():
    plain, listed = (
        qc.fit("I(rating - 1) ~ temp", WINE, "judge", "ordinal", levels=levels)
        for levels in (None, list("01234"))
    )
    pd.testing.assert_series_equal(plain.predict(), listed.predict())
