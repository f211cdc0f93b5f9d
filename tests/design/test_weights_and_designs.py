"""Sampling weights, an unstructured Gamma over visits, and lme4's cbind() and offset()."""

import functools
import json

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from simulated import long_table

import qcjax as qc

TABLE = long_table(spread=0.5).assign(w=lambda t: t.id % 4)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["x + z", "x + (1 | id)"])
def test_weights_are_repeated_groups_on_any_scale(terms):
    copies = pd.concat(
        TABLE[k < TABLE.w].assign(id=lambda t, k=k: t.id + 1e3 * k) for k in range(3)
    )
    wanted = qc.fit(f"y ~ {terms}", copies, "id", "poisson")
    found, scaled = (
        qc.fit(f"y ~ {terms}", TABLE.assign(w=TABLE.w * unit), "id", "poisson", weights="w")
        for unit in (1, 1e-4)
    )
    np.testing.assert_allclose(found.params, wanted.params, rtol=1e-4)
    assert found.loglik == pytest.approx(wanted.loglik) and found.n_groups == 112
    np.testing.assert_allclose(found.std_errors, scaled.std_errors, rtol=1e-6)
    np.testing.assert_allclose(
        found.marginal_effects().estimate, wanted.marginal_effects().estimate, 1e-3
    )
    assert "weight of 0" in found.summary() and "AIC:" not in found.summary()
    assert "in proportion" in found.check().messages[0] and len(
        found.predict(TABLE.drop(columns="w"))
    ) == len(TABLE)
    drawn = functools.partial(found.bootstrap, kind="parametric")
    for work in (
        drawn,
        lambda: found.aic,
        lambda: qc.lr_test(found, scaled),
        found.profile_intervals,
    ):
        with pytest.raises(qc.InputError, match="no true likelihood"):
            work()


def test_weights_by_row_give_the_weighted_sandwich(command, tmp_path):
    table = TABLE.assign(w=0.2 + TABLE.z)
    fit = qc.fit("y ~ x", table, "id", "poisson", covariance="independent", weights="w")
    x = sm.add_constant(table.x).to_numpy()
    theirs = sm.GLM(table.y, x, sm.families.Poisson(), freq_weights=table.w).fit()
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-7)
    assert fit.loglik == pytest.approx(theirs.llf)
    scores = (
        pd.DataFrame(x.T * (table.w * theirs.resid_response).to_numpy()).T.groupby(table.id).sum()
    )
    influence, n = scores.to_numpy() @ theirs.cov_params().to_numpy(), len(table)
    np.testing.assert_allclose(
        fit.cov_params(), influence.T @ influence * 150 / 149 * (n - 1) / (n - 2), 1e-5
    )
    np.testing.assert_allclose(fit.bootstrap(100).std_errors, fit.std_errors, rtol=0.25)
    table.to_csv(file := tmp_path / "t.csv", index=False)
    words = ["--groups", "id", "--family", "poisson", "--covariance", "independent", "--json"]
    printed = json.loads(command("fit", file, "y ~ x", "--weights", "w", *words).stdout)
    assert printed["params"] == pytest.approx(fit.params.to_dict()) and printed["aic"] is None


@pytest.mark.parametrize(
    ("weights", "words"),
    [(TABLE.z, "varies within the group id = '0'"), (-TABLE.w, "is -1 in row")],
)
def test_bad_weights(weights, words):
    with pytest.raises(qc.InputError, match=words):
        qc.fit("y ~ x", TABLE.assign(w=weights), "id", "poisson", weights="w")


@pytest.mark.slow
def test_an_unstructured_gamma_over_visits(x64):
    import jax

    rng, factor = np.random.default_rng(0), np.array([[1, 0, 0], [0.6, 0.7, 0], [-0.5, 0, 0.6]])
    x = rng.normal(size=(900, 3))
    y = qc.group_sample(jax.random.key(0), qc.Poisson(), qc.Unstructured(factor), 1 + 0.3 * x)
    table = pd.DataFrame(
        {"id": np.arange(2700) // 3, "t": [0, 6, 24] * 900, "x": x.ravel(), "y": y.ravel()}
    )
    whole = qc.fit("y ~ x", table, "id", "poisson", covariance="unstructured", time="t")
    truth = [1, 0.3, *(factor @ factor.T)[np.triu_indices(3)]]
    assert np.all(np.abs(whole.params - truth) < 3 * whole.std_errors)
    some = table.sample(frac=0.8, random_state=0)
    fit = qc.fit("y ~ x", some, "id", "poisson", covariance="unstructured", time="t")
    gamma, total = np.zeros((3, 3)), 0
    gamma[np.triu_indices(3)] = gamma.T[np.triu_indices(3)] = fit.params[2:]
    for _, rows in some.groupby("id"):
        visits = np.searchsorted([0, 6, 24], rows.t)
        bases = [stats.poisson(mu) for mu in np.exp(fit.coef @ [1 + 0 * rows.x, rows.x])]
        total += oracles.log_density(bases, gamma[np.ix_(visits, visits)], rows.y)
    assert fit.loglik == pytest.approx(total) and "cov.gamma[6,24]" in fit.params
    assert qc.lr_test(qc.fit("y ~ x", some, "id", "poisson", covariance="cs"), fit).df == 4
    assert not whole.check().flagged
    with pytest.raises(qc.InputError, match="no row for the time 7"):
        fit.predict(table.replace({"t": {6: 7}}))


def test_the_spellings_of_lme4(tmp_path):
    table = TABLE.assign(**{"all seen": TABLE.y + TABLE.t, "o": np.log(TABLE.t) / 4 + TABLE.z})
    wanted = qc.fit("y ~ x", table, "id", "binomial", trials="all seen", offset="o")
    for response in ("cbind(y, `all seen` - y)", "cbind(y, t)"):
        fit = qc.fit(f"{response} ~ offset(log(t) / 4) + x + offset(z)", table, "id", "binomial")
        pd.testing.assert_series_equal(fit.params, wanted.params)
        fit.save(tmp_path / "fit.json")
        new = table if response == "cbind(y, t)" else table.drop(columns="y")
        np.testing.assert_allclose(qc.load(tmp_path / "fit.json").predict(new), wanted.predict())
    with pytest.raises(qc.InputError, match="needs the binomial"):
        qc.fit("cbind(y, t) ~ x", table, "id", "poisson")
