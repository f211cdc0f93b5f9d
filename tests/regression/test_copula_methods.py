"""What a fit does, under the Gaussian copula.

With Gaussian responses the model is generalized least squares, which NumPy gives independently.
"""

import functools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from simulated import copula_fit, series_table, trait_table

import qcjax as qc

TABLE = series_table()
GAPS = np.abs(np.subtract.outer(*[np.arange(4)] * 2))
slow = pytest.mark.slow


def gls_loglik(matrix):
    """The loglikelihood of `y ~ x` with this correlation over the visits, at its best."""
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        return -1e9
    values, seen = np.zeros((TABLE.id.max() + 1, 4, 3)), np.zeros((TABLE.id.max() + 1, 4), bool)
    values[TABLE.id, TABLE.t] = np.c_[np.ones(n := len(TABLE)), TABLE.x, TABLE.y]
    seen[TABLE.id, TABLE.t] = True
    roots = np.linalg.cholesky(np.where(seen[:, :, None] & seen[:, None], matrix, np.eye(4)))
    white = np.linalg.solve(roots, values).reshape(-1, 3)
    squares = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0]
    return -n / 2 * (np.log(2 * np.pi * squares / n) + 1) - np.log(np.linalg.det(roots)).sum()


def summed(shared, serial, rho):
    return np.where(GAPS == 0, 1, shared + serial * rho**GAPS)


def text(printed):
    return " ".join(str(printed).split())


@functools.cache
def plain():
    return qc.fit("y ~ x", TABLE, "id", covariance="independent")


class NoTails(qc.Family):
    link: str = "identity"

    def log_prob(self, y, eta):
        return jax.scipy.stats.norm.logpdf(y, eta)

    def variance(self, mu):
        return 1.0


LONG = {"formula": "y ~ x", "data": TABLE, "groups": "id", "copula": "gaussian"}
WIDE = {"formula": "y + x ~ t", "data": TABLE, "copula": "gaussian"}
WAITS = TABLE.assign(y=TABLE.y.abs().mask(TABLE.index == 2, 0))
ONES, COPULA = np.ones((3, 2)), qc.GaussianCopula(shared=0.5)


@pytest.mark.parametrize(
    ("function", "arguments", "reason"),
    [
        (qc.fit, LONG | {"formula": "y ~ x + (1 | id)"}, "takes no random terms"),
        (qc.fit, LONG | {"ridge": 1}, "has no Gamma"),
        (qc.fit, LONG | {"nodes": 5}, "its own number of points"),
        (qc.fit, LONG | {"family": NoTails()}, "NoTails has none. Give it a method tails"),
        (qc.fit, LONG | {"family": "exponential", "data": WAITS}, "'y' is 0 in .* infinite"),
        (qc.pad, LONG | {"family": "exponential", "data": WAITS}, "'y' is 0 in .* infinite"),
        (qc.fit, LONG | {"copula": "quasi", "covariance": "gaussian"}, "give copula='gaussian'"),
        (qc.fit, LONG | {"covariance": COPULA, "correlation": "ar1"}, "has its own"),
        (qc.fit, LONG | {"covariance": qc.GaussianCopula(loadings=ONES[:, :1] / 2)}, "traits"),
        (qc.fit_multivariate, WIDE | {"ridge": 1}, "has no Gamma"),
        (qc.fit_multivariate, WIDE | {"families": ["gaussian", NoTails()]}, "NoTails has none"),
        (qc.fit_multivariate, WIDE | {"covariance": COPULA}, "that of traits is unstructured"),
    ],
)
def test_what_is_not_offered_is_refused_with_the_reason(function, arguments, reason):
    with pytest.raises(qc.InputError, match=reason):
        function(**arguments)


def test_the_functions_of_arrays_refuse_the_same():
    family, effects = qc.Gaussian(), qc.RandomEffects(1.0)
    for function, arguments in [
        (qc.group_log_prob, (family, COPULA, ONES, ONES)),
        (qc.group_sample, (jax.random.key(0), family, COPULA, ONES)),
        (qc.fit_arrays, (family, COPULA, ONES[..., None], ONES)),
    ]:
        with pytest.raises(qc.InputError, match="takes no random effects"):
            function(*arguments, random=effects)
    with pytest.raises(qc.InputError, match="The ridge acts on Gamma"):
        qc.fit_arrays(family, COPULA, ONES[..., None], ONES, ridge=1.0)
    with pytest.raises(qc.InputError, match="NoTails has none"):
        qc.group_log_prob(NoTails(), COPULA, ONES, ONES)


def test_a_scan_says_why_its_null_is_no_gaussian_copula(command):
    by_name = {"copula": "gaussian"}, {"correlation": "exchangeable"}
    for how in ({"covariance": COPULA}, {"covariance": "gaussian"}, *by_name):
        with pytest.raises(qc.InputError, match="null model cannot be the Gaussian copula"):
            qc.scan(ONES, {"y": np.arange(3.0)}, "y:gaussian", **how)
    result = command("gwas", "--bfile=absent", "--copula=gaussian")
    assert result.exit_code == 2 and "cannot be the Gaussian copula" in text(result.stderr)


def test_an_object_gives_its_form_and_the_command_gives_the_same_fit(command, tmp_path):
    fit = copula_fit()
    assert fit.loglik == pytest.approx(gls_loglik(summed(fit.params["copula.shared"], 0, 0)))
    assert fit.loglik_error == 0
    with pytest.warns(qc.InputWarning, match="points=64 has no effect"):
        given = qc.fit("y ~ x", TABLE, "id", covariance=qc.GaussianCopula(shared=0.9, points=64))
    assert given.params.equals(fit.params)
    TABLE.to_csv(file := tmp_path / "t.csv", index=False)
    flags = "--groups=id", "--family=gaussian", "--copula=gaussian", "--correlation=exchangeable"
    printed = json.loads(command("fit", file, "y ~ x", *flags, "--json").stdout)
    assert printed["params"] == pytest.approx(fit.params.to_dict())


def test_an_interval_for_a_correlation_is_symmetric_on_fishers_scale():
    fit, name = copula_fit(), "copula.shared"
    value, critical = fit.params[name], stats.t.ppf(0.975, fit.df_inference[name])
    margin = critical * fit.std_errors[name] / (1 - value**2)
    expected = np.tanh(np.arctanh(value) + np.array([-margin, margin]))
    np.testing.assert_allclose(fit.conf_int().loc[name], expected)


@slow
def test_the_interval_for_a_decay_does_not_depend_on_the_unit_of_time():
    by_step = copula_fit("ar1").conf_int().loc["copula.rho"]
    for unit in (1000, 0.05):
        scaled = TABLE.assign(t=unit * TABLE.t)
        fit = qc.fit(**LONG | {"data": scaled}, correlation="ar1", time="t")
        np.testing.assert_allclose(fit.conf_int().loc["copula.rho"] ** unit, by_step, atol=1e-5)


@slow
def test_the_summary_speaks_of_the_copula_and_survives_saving(tmp_path):
    fit = copula_fit("exchangeable+ar1")
    summary = fit.summary()
    assert summary.title == "Gaussian copula fit: y ~ x"
    assert dict(summary.facts)["Correlation"] == "exchangeable+ar1"
    assert not any(word in text(summary) for word in ("Gamma", "base mean", "Points"))
    shared, serial, rho = fit.params.filter(like="copula.")
    assert fit.cov_shape["noise"] == pytest.approx(1 - shared - serial)
    fit.save(tmp_path / "fit.json")
    for other in (qc.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(summary)
        np.testing.assert_allclose(other.simulate(0, TABLE), fit.simulate(0))
    with jax.enable_x64(True):
        total = float(fit.model.log_prob(fit.pad()).sum())
    assert total == pytest.approx(gls_loglik(summed(shared, serial, rho)))


@slow
def test_likelihood_ratios_know_what_is_nested(tmp_path):
    names = "exchangeable", "ar1", "exchangeable+ar1", "unstructured"
    fits = {"plain": plain()} | {name: copula_fit(name) for name in names}
    loaded = {}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
        loaded[name] = qc.load(tmp_path / name)
    for small, large, df, on_boundary in [
        ("plain", "exchangeable", 1, False),
        ("plain", "ar1", 1, False),
        ("plain", "exchangeable+ar1", 3, True),
        ("plain", "unstructured", 6, False),
        ("exchangeable", "exchangeable+ar1", 2, True),
        ("ar1", "exchangeable+ar1", 2, True),
        ("ar1", "unstructured", 5, False),
        ("exchangeable+ar1", "unstructured", 3, False),
    ]:
        for source in (fits, loaded):
            test = qc.lr_test(source[small], source[large])
            assert (test.df, "mixture" in test.reference) == (df, on_boundary), (small, large)
    shuffled = TABLE.assign(t=TABLE.t.map({0: 2, 1: 0, 2: 3, 3: 1}))
    for other in (
        qc.fit("y ~ x", TABLE, "id"),
        qc.fit("y ~ x + (1 | id)", TABLE),
        qc.fit(**LONG | {"data": shuffled}, correlation="ar1", time="t"),
    ):
        with pytest.raises(qc.InputError, match="not nested"):
            qc.lr_test(other, fits["exchangeable+ar1"])
    # At irregular times no decay can be negative, so independence is a boundary.
    jittered = TABLE.assign(t=TABLE.t + np.random.default_rng(0).uniform(0, 0.8, len(TABLE)))
    irregular = qc.fit(**LONG | {"data": jittered}, correlation="ar1", time="t")
    assert "mixture" in qc.lr_test(plain(), irregular).reference
    assert qc.compare(fits).covariance["ar1"] == "Gaussian copula, ar1"


@slow
def test_profile_limits_are_where_the_gls_likelihood_has_fallen_enough():
    fit = copula_fit("exchangeable+ar1")
    floor = fit.loglik - stats.chi2.ppf(0.8, 1) / 2
    estimates = fit.params.filter(like="copula.")
    # The first is one coordinate of the search, and the second mixes two.
    for name in ("copula.rho", "copula.serial"):
        limit = fit.profile_intervals([name], alpha=0.2).lower[name]
        best = optimize.minimize(
            lambda values: -gls_loglik(summed(*values)),
            estimates.mask(estimates.index == name, limit) * 0.99,
            method="SLSQP",
            bounds=[(limit, limit) if own == name else (0, 1) for own in estimates.index],
            constraints={"type": "ineq", "fun": lambda values: 1 - values[0] - values[1]},
        )
        assert limit > 0 and -best.fun == pytest.approx(floor, abs=2e-3)


@slow
def test_the_bootstrap_and_the_other_solver_agree_with_the_fit():
    fit = copula_fit()
    np.testing.assert_allclose(fit.bootstrap(200).std_errors, fit.std_errors, rtol=0.2)
    np.testing.assert_allclose(qc.fit(**LONG, solver="block").params, fit.params, rtol=1e-6)


@slow
def test_a_mean_needs_neither_groups_nor_times():
    fit, new = copula_fit("unstructured"), pd.DataFrame({"x": [0.0, 2.0]})
    expected = fit.coef["Intercept"] + fit.coef["x"] * new.x
    np.testing.assert_allclose(fit.predict(new), expected)
    with pytest.warns(qc.InputWarning, match="group_size=3 has no effect"):
        np.testing.assert_allclose(fit.predict(new, group_size=3), expected)
    effect = fit.marginal_effects(data=new).iloc[0]
    assert (effect.estimate, effect.std_error) == pytest.approx((fit.coef.x, fit.std_errors.x))


@slow
def test_the_advice_leads_to_the_copula_and_on_to_its_correlation():
    quasi = qc.fit("y ~ x + t", TABLE, "id", time="t")
    for notes in (quasi.summary().notes, quasi.check().messages):
        first, second = (note for note in notes if note.startswith("qc."))
        assert 'copula="gaussian", correlation="exchangeable+ar1", time="t"' in first
        assert "(1 | id)" in second
    assert eval(first, {"qc": qc, "data": TABLE}).aic < quasi.aic
    more_alike = TABLE.assign(y=TABLE.y + 8 * (TABLE.id % 2) - 4)
    assert 'correlation="exchangeable+ar1"' in copula_fit().check(more_alike).messages[-1]


@slow
def test_the_advice_for_traits_is_the_call_with_the_copula():
    table = trait_table(300, correlation=0.9).assign(b=lambda t: np.where(t.b, "up", "down"))
    apart = qc.fit_multivariate(
        "a + b ~ x", table, ["gaussian", "bernoulli"], covariance="independent", event={"b": "down"}
    )
    assert apart.check().messages[-1] == (
        'qc.fit_multivariate("a + b ~ x", data, families=["gaussian", "bernoulli"], '
        'event={"b": "down"}, copula="gaussian")'
    )


@slow
def test_discrete_traits_report_their_points_and_an_empty_cell():
    table = trait_table(300, correlation=0.8).assign(a=lambda t: 1 * (t.a > 1))
    both = functools.partial(
        qc.fit_multivariate, "a + b ~ 1", families="bernoulli", copula="gaussian"
    )
    fit = both(table)
    # The model is saturated, so it gives each cell its observed share.
    counts = pd.crosstab(table.a, table.b).to_numpy().ravel()
    assert 0 < fit.loglik_error < 0.1
    assert fit.loglik == pytest.approx(counts @ np.log(counts / 300), abs=3 * fit.loglik_error)
    name = "copula.corr[a,b]"
    np.testing.assert_allclose(
        fit.profile_intervals(name).loc[name], fit.conf_int().loc[name], atol=0.02
    )
    with pytest.warns(qc.FitWarning, match=r"push 'copula.corr\[a,b\]' towards -1 or 1"):
        apart = both(table.assign(b=table.b * table.a))
    assert apart.at_boundary == (name,) and apart.std_errors.drop(name).notna().all()


@slow
def test_arrays_give_the_fit_of_the_table(x64):
    from qcjax.interop.numpyro import QuasiCopula

    fit = copula_fit("exchangeable+ar1")
    batch, start = fit.pad(), qc.GaussianCopula(shared=0.1, serial=0.1, rho=0.1)
    found = qc.fit_arrays(qc.Gaussian(), start, batch.x, batch.y, batch.mask, time=batch.time)
    assert found.converged and float(found.loglik) == pytest.approx(fit.loglik)
    np.testing.assert_allclose(found.std_errors, fit.std_errors[:2], rtol=1e-5)
    eta = jnp.stack([batch.x @ found.coef] * 2)
    both = QuasiCopula(found.family, found.covariance, eta, batch.mask, time=batch.time)
    np.testing.assert_allclose(jax.jit(both.log_prob)(batch.y).sum(axis=1), fit.loglik)


@slow
@pytest.mark.parametrize(
    "copula", [qc.GaussianCopula(shared=0.2, serial=0.3, rho=0.5), qc.GaussianCopula(np.eye(3))]
)
def test_it_passes_the_check_of_a_covariance(copula):
    qc.testing.check_covariance(copula)
