"""Each trait's own test, its export, and variants that can be tested on some traits only."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import HIT, TRAITS, N
from scipy import stats

import qcjax as qc
from benchmarks.calibration import calibration
from tests.gwas.association.test_scan_effects import FAMILIES, assert_agrees, fitted, people, scan


def z_scores(log10p):
    return stats.norm.isf(10.0 ** -np.asarray(log10p, float) / 2)


def test_each_trait_is_tested_as_if_it_were_alone(cohort, scanned):
    """Rao's test in statsmodels, although the traits are dependent and one has a large effect."""
    assert scanned.table.LOG10P_a[HIT] > 20
    for k in range(HIT + 5):
        rows = cohort.table.assign(g=cohort.g[:, k]).dropna(subset="g")
        null = sm.GLM(rows.b, sm.add_constant(rows.x), FAMILIES.Binomial()).fit()
        statistic = null.score_test(exog_extra=rows[["g"]].to_numpy())[0]
        found = z_scores(scanned.table.LOG10P_b[k])
        assert found == pytest.approx(np.sqrt(np.ravel(statistic)[0]), abs=0.1)
    alone = cohort.scan(traits="a:gaussian", chromosomes="1", refit="none").table
    np.testing.assert_array_equal(alone.LOG10P_a, alone.LOG10P)


def test_the_tail_of_few_cases_beside_another_trait_is_the_hypergeometric_one(cohort):
    table, genotypes = cohort.table.assign(b=1.0 * (np.arange(N) < 20)), np.zeros((4, N))
    for g, cases in zip(genotypes, counts := np.arange(4, 8), strict=True):
        g[:cases] = g[100 : 130 - cases] = 1
    exact = -stats.hypergeom.logsf(counts - 1, N, 20, 30) / np.log(10)
    np.testing.assert_allclose(scan(genotypes, table, TRAITS).LOG10P_b, exact, atol=0.4)


@pytest.mark.parametrize("case", [calibration.EXPORTED_COMMON[0], calibration.EXPORTED_RARE[0]])
@pytest.mark.slow
def test_exported_p_values_and_errors_are_calibrated(case):
    score, wald = calibration.exported_cohort(case, N, 3_000, 0, None)
    assert np.isfinite(score).all() and calibration.rate(score, 1e-2) < 1.5 and score.max() < 5
    assert np.all(wald < np.maximum(score + 1e-3, 1))


@pytest.mark.slow
def test_an_effect_on_the_level_gives_no_slope_under_dropout(cohort, tmp_path):
    rng, g, t = np.random.default_rng(0), np.nan_to_num(cohort.g[:, 1]), np.arange(5.0)
    y = (0.7 * (g - g.mean()) + rng.normal(size=N))[:, None] + rng.normal(0, 0.3, (N, 1)) * t
    y += rng.normal(size=y.shape)
    seen = np.c_[np.ones(N, bool), np.cumprod(y[:, :-1] < 1, axis=1) > 0]
    seen[np.isnan(cohort.g[:, 1])] = False
    person, visit = np.nonzero(seen)
    rows = pd.DataFrame({"IID": np.array(cohort.ids)[person], "t": t[visit], "y": y[seen]})
    more = {"repeated": True, "time": "t", "by_time": True, "extract": ["rs1"], "refit": "none"}
    qc.scan(cohort.bed, rows, "y:gaussian", random="1 + t", out=tmp_path / "r", ssf=True, **more)
    centred = rows.assign(g=g[person], t=rows.t - rows.t.mean())
    peer = sm.MixedLM.from_formula("y ~ g * t", centred, groups="IID", re_formula="~t").fit()
    for effect, term in [("y", "g"), ("y_x_t", "g:t")]:
        ssf = pd.read_csv(tmp_path / f"r.{effect}.ssf.tsv", sep="\t").iloc[0]
        assert abs(ssf.beta - peer.params[term]) < 0.5 * peer.bse[term]
        wanted = pytest.approx(abs(peer.tvalues[term]), abs=0.5, rel=0.1)
        assert stats.norm.isf(ssf.p_value / 2) == wanted
    with pytest.warns(qc.FitWarning, match="drop out.*--random '1 . t'"):
        qc.scan(cohort.bed, rows, "y:gaussian", covariance="independent", **more)


@pytest.mark.parametrize("covariance", ["independent", None])
def test_a_variant_is_tested_on_the_traits_that_it_can_be(cohort, covariance):
    rng, table, rows = np.random.default_rng(0), cohort.table.copy(), np.arange(N)
    table.loc[500:, "c"] = np.nan
    common, rare = rng.binomial(2, 0.3, N), (rows >= 498) & (rng.random(N) < 0.3)
    genotypes = [np.where(rows < 500, np.nan, common), np.where(table.b, np.nan, common), 1 * rare]
    found = scan(genotypes, table, TRAITS, covariance=covariance, refit="all")
    few, constant = "FEW_CARRIERS_WITH_TRAIT", "CONSTANT_TRAIT"
    assert list(found.NOTE) == [few, constant, few] and list(found.DF) == [2, 2, 2]
    for name in ("", "LRT_"):
        wanted = stats.chi2.sf(found[f"{name}CHISQ"], 2)
        np.testing.assert_allclose(10 ** -found[f"{name}LOG10P"], wanted, equal_nan=False)
    for k, (g, lost) in enumerate(zip(genotypes, "cbc", strict=True)):
        row, fit = found.iloc[k], fitted(g, table, "a", FAMILIES.Gaussian())
        assert row.filter(regex=f"(BETA|SE|LOG10P)_{lost}$").isna().all()
        assert_agrees(row, "a", fit, se=0.1)
        # The tests also adjust for who has c, which the third variant follows.
        terms = ["x", "has"] if k else ["x"]
        fit_given_c = fitted(g, table.assign(has=1.0 * (rows < 500)), "a", fit.family, terms)
        assert z_scores(row.LOG10P_a) == pytest.approx(abs(fit_given_c.tvalues[0]), abs=0.15)
        if covariance and lost == "c":
            fits = fit, fitted(g, table, "b", FAMILIES.Binomial())
            nulls = (sm.GLM(f.model.endog, f.model.exog[:, 1:], f.family).fit() for f in fits)
            ratio = 2 * (sum(f.llf for f in fits) - sum(f.llf for f in nulls))
            assert pytest.approx(ratio, abs=1e-3) == row.LRT_CHISQ


def test_the_joint_test_of_the_other_traits_is_manovas():
    rng, table = people(0)
    z, g = calibration.latent(rng, N, 0.6), rng.binomial(2, 0.3, (40, N)).astype(float)
    men = np.arange(N) % 2 == 0
    table = table.assign(w=np.where(men, np.nan, z[:, 0]), a=z[:, 1] + 0.3 * g[0], b=z[:, 2])
    g[:, ~men] = np.nan
    more = {"covariates": ["x"], "covariance": "independent", "refit_threshold": 1e-3}
    found = qc.scan(g.T, table, "w:gaussian,a:gaussian,b:gaussian", **more)
    x = sm.add_constant(table.x[men].to_numpy())
    y, g = (sm.OLS(each, x).fit().resid for each in (table[["a", "b"]].to_numpy()[men], g.T[men]))
    pillai = np.array([sm.OLS(g[:, k], y).fit().rsquared for k in range(40)]) * (men.sum() - 2)
    np.testing.assert_allclose(found.table.CHISQ, pillai, rtol=0.05, atol=0.05)
    assert found.inflation == pytest.approx(np.median(pillai) / stats.chi2.median(2), rel=0.05)
    assert found.table.LRT_CHISQ.notna().equals(stats.chi2.isf(1e-3, 2) < found.table.CHISQ)


def test_a_refit_does_not_impute_what_the_covariates_predict():
    rng, table = people(1)
    lead = rng.binomial(2, 0.4, N)
    g = np.where(rng.random(N) < 0.05, rng.binomial(2, 0.4, N), lead).astype(float)
    table = table.assign(x=lead, y=0.8 * g + rng.normal(size=N))
    g[::40] = np.nan
    fit = fitted(g, table, "y", FAMILIES.Gaussian())
    null = sm.GLM(fit.model.endog, fit.model.exog[:, 1:]).fit()
    found = scan([g], table, "y:gaussian", refit="all").LRT_CHISQ[0]
    assert found == pytest.approx(2 * (fit.llf - null.llf), abs=1e-3)
