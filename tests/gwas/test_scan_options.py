"""Normal scores, conditioning, random effects, trends, INFO and streaming."""

import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, N, assert_same_results
from scipy import stats

import qcjax as qc
from tests.gwas.cohort.test_scan_inputs import write_bgen


@pytest.mark.slow
def test_rank_normal(cohort):
    skewed, more = (
        cohort.table.assign(a=np.exp(cohort.table.a)),
        {"traits": "a:gaussian,b:bernoulli"},
    )
    assert "--rank-normal may gain" in repr(cohort.scan(pheno=skewed, refit="none", **more))
    by_hand = skewed.assign(a=stats.norm.ppf((stats.rankdata(skewed.a) - 0.375) / (N + 0.25)))
    assert_same_results(
        cohort.scan(pheno=skewed, rank_normal=True, **more).table,
        cohort.scan(pheno=by_hand, covariance="independent", **more).table,
    )
    with pytest.raises(qc.InputError, match="for Gaussian traits"):
        cohort.scan(traits="b:bernoulli", rank_normal=True)


def test_conditioning_equals_a_covariate(cohort):
    g, more = pd.Series(cohort.g[:, HIT]), {"traits": "a:gaussian", "covar": None}
    table = cohort.table.assign(lead=g)
    wanted = cohort.scan(pheno=table, covariates=["lead"], **more).table
    assert wanted.NOTE[HIT] == "COLLINEAR"
    found = cohort.scan(condition=f"rs{HIT}", chromosomes="2", **more)
    assert_same_results(found.table, wanted[100:200])
    with pytest.raises(qc.InputError, match="'rs1x', which is neither"):
        cohort.scan(condition="rs1,rs1x")


@pytest.mark.slow
def test_level_and_slope_beside_the_mixed_model():
    rng, n = np.random.default_rng(0), 500
    g, person = rng.binomial(2, 0.3, (n, 400)), np.repeat(np.arange(n), rng.integers(1, 7, n))
    t = 50 + pd.Series(person).groupby(person).cumcount()
    own = rng.normal(0, [1, 0.3], (n, 2)) + g[:, :1] * [0.3, 0.15]
    y = own[person, 0] + (t - 52) * own[person, 1] + rng.normal(size=t.size)
    rows = pd.DataFrame({"IID": person, "t": t, "y": y}).sample(frac=1, random_state=0)
    more = {"repeated": True, "time": "t", "random": "1 + t", "by_time": True}
    found = qc.scan(pd.DataFrame(g, np.arange(n)), rows, "y:gaussian", refit_threshold=0.01, **more)
    assert list(found.table)[-8:-3] == [
        "INFO",
        "BETA_y_x_t",
        "SE_y_x_t",
        "GLM_BETA_y_x_t",
        "GLM_SE_y_x_t",
    ]
    assert f"t = {t.mean():.6g}" in repr(found) and 0.8 < found.inflation < 1.2
    for k in (0, 1, 2):
        table, row = rows.assign(g=g[rows.IID, k], t=rows.t - t.mean()), found.table.iloc[k]
        full = qc.fit("y ~ t * g + (1 + t | IID)", table)
        errors, ratio = (
            full.std_errors[["g", "t:g"]].to_numpy(),
            2 * (full.loglik - found.null.loglik),
        )
        gaps = row[["BETA_y", "BETA_y_x_t"]].to_numpy(float) - full.coef[["g", "t:g"]]
        assert np.all(np.abs(gaps) < 0.1 * errors) and pytest.approx(ratio, 0.2, 0.2) == row.CHISQ
        np.testing.assert_allclose(row[["SE_y", "SE_y_x_t"]].astype(float), errors, rtol=0.15)
        assert k or pytest.approx(ratio, abs=0.01) == row.LRT_CHISQ
        terms = np.c_[np.ones(t.size), table.t, table.g * table.t]
        assert row.GLM_BETA_y_x_t == pytest.approx(np.linalg.lstsq(terms, table.y)[0][2], abs=0.005)


@pytest.mark.parametrize("more", [{"random": "1"}, {"repeated": True, "by_time": True}])
def test_options_that_need_others(cohort, more):
    with pytest.raises(qc.InputError, match=r"--repeated|--time"):
        cohort.scan(traits="a:gaussian", **more)


def test_info_is_the_share_of_variance_that_dosages_keep(cohort, scanned):
    assert (scanned.table.INFO == 1).all()
    g, kept = np.nan_to_num(cohort.g), np.linspace(0.3, 0.95, cohort.g.shape[1])
    dosages = g.mean(axis=0) + kept * (g - g.mean(axis=0))
    wanted = dosages.var(axis=0) / (dosages.mean(axis=0) * (1 - dosages.mean(axis=0) / 2))
    for source in (pd.DataFrame(dosages, cohort.ids), write_bgen(cohort, "dosed", dosages)):
        table = cohort.scan(source, min_info=0.5, refit="none").table[:200]
        np.testing.assert_allclose(table.INFO, np.minimum(wanted, 1)[:200], atol=0.01)
        assert (table.NOTE == "LOW_INFO").equals(table.INFO < 0.5) and table.CHISQ.count() > 5


@pytest.mark.slow
def test_streamed_results_and_each_traits_own_counts(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("qcjax.gwas.execution.jobs._STRIP", 50)
    pheno = cohort.table.assign(a=cohort.table.a.where(cohort.table.x > 0))
    more = {"pheno": pheno, "block_size": 20, "refit": "algorithm1"}
    found = cohort.scan(out=tmp_path / "r", stream=True, ssf=True, **more)
    assert "table" not in vars(found)
    assert_same_results(
        found.table.drop(columns="NOTE"), cohort.scan(**more).table.drop(columns="NOTE")
    )
    ssf, own = pd.read_csv(tmp_path / "r.a.ssf.tsv", sep="\t"), cohort.g[pheno.a.notna()]
    np.testing.assert_array_equal(ssf.n, np.isfinite(own).sum(axis=0))
    np.testing.assert_allclose(ssf.effect_allele_frequency, np.nanmean(own, axis=0) / 2, 1e-5)


def test_a_few_strong_variants_are_not_taken_for_inflation():
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (400, 3))
    found = qc.scan(g, {"y": g.sum(axis=1) + rng.normal(size=400)}, "y:gaussian", refit="none")
    assert found.inflation > 10 and "--related" not in repr(found)
