import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from simulated import long_table, poisson_fit, trait_fit

import qcjax as qc
from tests.estimation.test_fit import group_logliks


def fit(formula="y ~ x + z", table=None, **more):
    return qc.fit(
        formula, long_table() if table is None else table, "id", **{"family": "poisson", **more}
    )


def test_wald_tests_match_statsmodels():
    ours = fit("y ~ x + C(arm)", covariance="independent", cov_type="model")
    theirs = smf.glm("y ~ x + C(arm)", long_table(), family=sm.families.Poisson()).fit(tol=1e-12)
    pairs = [
        ("C(arm)", "C(arm)[T.b] = 0, C(arm)[T.c] = 0"),
        ([0, 1, 0, 0], "x = 0"),
        2 * ["2 * x - C(arm)[T.b] = 0.3"],
    ]
    for given, spelled in pairs:
        found, wanted = ours.wald_test(given), theirs.wald_test(spelled, scalar=True)
        np.testing.assert_allclose(
            [found.statistic, found.p_value], [wanted.statistic, wanted.pvalue], rtol=1e-4
        )
    assert poisson_fit().wald_test("z").p_value == pytest.approx(poisson_fit().pvalues["z"])
    for given, words in [
        ("xx = 1", "Did you mean 'x'"),
        (["x", "2 * x"], "not independent"),
        ([1, 0], "shape"),
    ]:
        with pytest.raises(qc.InputError, match=words):
            ours.wald_test(given)


def test_likelihood_ratio_references():
    plain, intercept, cs = (poisson_fit(name) for name in ("independent", "random_intercept", "cs"))
    boundary = qc.lr_test(intercept, plain)
    assert boundary.statistic == pytest.approx(2 * (intercept.loglik - plain.loglik))
    assert boundary.p_value == pytest.approx(stats.chi2.sf(boundary.statistic, 1) / 2)
    interior = qc.lr_test(fit("y ~ x"), intercept)
    assert interior.p_value == pytest.approx(stats.chi2.sf(interior.statistic, 1))
    both = qc.lr_test(fit("y ~ x"), cs)
    assert both.p_value == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())
    assert "mixture" in qc.lr_test(intercept, fit(family="negative_binomial")).reference


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: fit("y ~ x", long_table()[1:]), "different rows"),
        (
            lambda: fit("y ~ x", long_table().assign(y=lambda t: t.y[::-1].to_numpy())),
            "different rows",
        ),
        (lambda: fit("y ~ t"), "not nested.*terms"),
        (lambda: fit("y ~ x", offset="t"), "not nested.*offset"),
        (lambda: fit("y ~ x + t"), "as many parameters"),
        (lambda: fit("y ~ x", family="geometric"), "not nested.*family"),
        (lambda: fit("y ~ x", family="gaussian"), "different units"),
        (lambda: fit("y ~ x", ridge=1), "ridge"),
    ],
)
def test_likelihood_ratio_refusals(other, words):
    with pytest.raises(qc.InputError, match=words):
        qc.lr_test(other(), poisson_fit())


def test_compare_and_tidy():
    fits = {name: poisson_fit(name) for name in ("independent", "random_intercept")}
    table, best = qc.compare(fits), fits["random_intercept"]
    assert list(table.index) == ["random_intercept", "independent"] and table.delta_aic.iloc[0] == 0
    np.testing.assert_allclose(
        table.iloc[0][["aic", "bic"]].astype(float),
        np.array([2, np.log(best.nobs)]) * 4 - 2 * best.loglik,
    )
    assert list(best.tidy()) == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "lower",
        "upper",
    ]


def test_profile_limits_lower_the_dense_likelihood_by_the_cutoff():
    table = long_table(groups=40, spread=0.4).assign(x=lambda t: 3 + 2 * t.x)
    found = fit("y ~ x", table)
    for place, (_, ends) in enumerate(found.profile_intervals().iterrows()):
        for end in ends:

            def loss(free, place=place, end=end):
                v = np.insert(free, place, end)
                return -group_logliks(
                    table, qc.Poisson(), lambda rows: np.full((rows.size,) * 2, abs(v[2])), v
                ).sum()

            best = optimize.minimize(loss, np.delete(found.params.to_numpy(), place))
            assert 2 * (found.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_profiles_reach_the_boundary():
    weak = fit(
        "y ~ x", long_table("binomial", spread=0), family="negative_binomial"
    ).profile_intervals()
    assert weak.loc["cov.theta", "lower"] == 0 < weak.loc["cov.theta", "upper"] < 1
    assert 1 < weak.loc["family.r", "lower"] < weak.loc["family.r", "upper"] == np.inf


def test_cluster_bootstrap_refits_resampled_groups():
    from qcjax.inference.prediction import seed_words

    original, table = poisson_fit(), long_table()
    boot = original.bootstrap(300, seed=3, progress=True)
    chosen = np.random.default_rng([*seed_words(3), 11]).integers(150, size=150)
    resampled = pd.concat(table[table.id == old].assign(id=new) for new, old in enumerate(chosen))
    np.testing.assert_allclose(boot.samples.loc[11], fit(table=resampled).params, rtol=1e-6)
    np.testing.assert_allclose(boot.std_errors[:3], original.std_errors[:3], rtol=0.15)
    assert boot.n_failed == 0 and (boot.conf_int().lower < original.params).all()


def test_parametric_bootstrap_matches_the_observed_information():
    original = poisson_fit()
    boot = original.bootstrap(300, "parametric")
    np.testing.assert_allclose(
        boot.std_errors[:3], np.sqrt(np.diag(original.cov_params("model")))[:3], rtol=0.15
    )


def test_failed_replicates_are_counted():
    table = long_table().assign(z=lambda t: 1.0 * (t.id == 0))
    with pytest.warns(qc.FitWarning, match="groups decide 'z'"):
        thin = fit(table=table)
    with pytest.warns(qc.ConvergenceWarning, match="of 30 bootstrap"):
        boot = thin.bootstrap(30)
    assert 3 < boot.n_failed == 30 - len(boot.samples) < 20


def test_users_text_stays_text():
    hostile = long_table().assign(
        arm=lambda t: t.arm.map({"a": "a", "b": "b<script>x</script>", "c": "z\x1b[31m"})
    )
    found = fit("y ~ arm", hostile)
    assert "&lt;script&gt;" in found._repr_html_() and "<script>" not in found._repr_html_()
    assert "\x1b" not in str(found.summary()) + repr(found.wald_test("arm"))
    assert "<table" in trait_fit()[0]._repr_html_()
