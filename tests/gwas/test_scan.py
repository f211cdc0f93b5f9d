"""The scan's statistics."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, N, assert_same_results
from scipy import stats
from simulated import TRAITS, long_table

import qcjax as qc
from benchmarks.calibration import calibration
from qcjax.gwas.association.null.shifts import shift_scores
from qcjax.gwas.association.variants import score_test
from qcjax.gwas.reports.statistics import log10p

FAMILIES = dict(zip("abc", TRAITS, strict=True))


def imputed(g):
    return np.where(np.isnan(g), np.nanmean(g, axis=0), g)


def test_layout_and_counts(cohort, scanned):
    table = scanned.table
    assert (
        " ".join(table)
        == "CHROM POS ID EFFECT_ALLELE OTHER_ALLELE EAF N CHISQ LOG10P LRT_CHISQ LRT_LOG10P "
        "BETA_a SE_a BETA_b SE_b BETA_c SE_c NOTE "
        "GLM_BETA_a GLM_SE_a GLM_BETA_b GLM_SE_b GLM_BETA_c GLM_SE_c INFO "
        "DF LOG10P_a LOG10P_b LOG10P_c N_CASES_b N_CONTROLS_b EAF_CASES_b EAF_CONTROLS_b"
    )
    pd.testing.assert_frame_equal(table[["CHROM", "POS", "ID"]], cohort.variants)
    np.testing.assert_allclose(table.EAF, np.nanmean(cohort.g, axis=0) / 2)
    np.testing.assert_array_equal(table.N, np.isfinite(cohort.g).sum(axis=0))
    assert list(table.LRT_CHISQ.dropna().index) == list(scanned.leads.index) == [HIT]
    assert_same_results(table, cohort.scan(precision="float64").table)


def test_against_the_full_alternative_model(cohort, scanned, x64):
    """Its gradient is the score, and the efficient sandwich test agrees within sampling error."""
    (_, fitted, sample), g, y = (
        scanned.null._analysis,
        imputed(cohort.g)[:, :40],
        cohort.table[list("abc")].to_numpy(),
    )

    def each(theta, g):
        beta, family, c, covariance, _ = fitted.model.at(theta[3:])
        eta = sample.basis.T @ beta.reshape(3, -1).T + jnp.outer(g, theta[:3])
        return qc.group_log_prob(list(family.members), covariance, eta, y, c=c)

    at = np.r_[np.zeros(3), fitted.x]
    both = jax.jit(
        lambda g: (
            jax.grad(lambda t: each(t, g).sum())(at),
            jax.jacfwd(each)(at, g),
            jax.hessian(lambda t: each(t, g).sum())(at),
        )
    )
    scores, sandwich = shift_scores(fitted, sample).scores, []
    for column in g.T:
        gradient, parts, hessian = map(np.asarray, both(column))
        np.testing.assert_allclose(scores @ column, gradient[:3], atol=1e-8)
        efficient = (
            parts[:, :3]
            - parts[:, 3:] @ np.linalg.pinv(hessian[3:, 3:], rcond=1e-9) @ hessian[3:, :3]
        )
        sandwich.append(gradient[:3] @ np.linalg.solve(efficient.T @ efficient, gradient[:3]))
    ratio = np.delete(scanned.table.CHISQ[:40] / sandwich, HIT)
    assert abs(np.median(ratio) - 1) < 0.03 and np.quantile(np.abs(ratio - 1), 0.9) < 0.2


def test_refit_equals_the_fit_with_the_variant(cohort, scanned):
    fit = qc.fit_multivariate(
        "a + b + c ~ x + g", cohort.table.assign(g=imputed(cohort.g)[:, HIT]), TRAITS
    )
    row = scanned.table.iloc[HIT]
    assert pytest.approx(2 * (fit.loglik - scanned.null.loglik), abs=1e-5) == row.LRT_CHISQ
    np.testing.assert_allclose(
        row[["BETA_a", "BETA_b", "BETA_c"]].astype(float), fit.coef.loc["g"], atol=1e-5
    )
    np.testing.assert_allclose(
        row[["SE_b", "SE_c"]].astype(float), fit.std_errors[["b:g", "c:g"]], rtol=0.01
    )


def test_refit_all_and_algorithm_1(cohort, scanned):
    some = list(cohort.variants.ID[:20])
    every = cohort.scan(extract=some, refit="all").table
    assert every.LRT_CHISQ.notna().all()
    one_step = scanned.table[:20].drop(HIT)
    np.testing.assert_allclose(
        one_step.filter(like="BETA"), every.drop(HIT).filter(like="BETA"), atol=0.02
    )
    np.testing.assert_allclose(
        one_step.filter(like="SE_"), every.drop(HIT).filter(like="SE_"), rtol=0.15
    )
    _, fitted, sample = scanned.null._analysis
    order = np.argsort(
        -np.abs(shift_scores(fitted, sample).scores @ imputed(cohort.g)[:, :20]).sum(axis=0)
    )
    stop = np.argmax(every.LRT_LOG10P[order] < -np.log10(0.4))
    found = cohort.scan(extract=some, refit="algorithm1", refit_threshold=0.4).table
    assert 1 < stop < 19 and set(found.LRT_CHISQ.dropna().index) == set(order[: stop + 1])


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_effects_beside_plink2(cohort, tmp_path):
    people = cohort.table.assign(FID=cohort.ids, b=cohort.table.b + 1)
    pheno, covar = (
        cohort.write("p2", people[["FID", "IID", "a", "b"]]),
        cohort.write("c2", people[["FID", "IID", "x"]]),
    )
    words = [
        "--bfile",
        cohort.folder / "all",
        "--chr",
        "1,2",
        "--pheno",
        pheno,
        "--covar",
        covar,
        "--glm",
        "hide-covar",
        "omit-ref",
    ]
    subprocess.run(["plink2", *words, "--out", tmp_path / "p"], check=True, capture_output=True)
    ours = cohort.scan(chromosomes="1-2", covariance="independent").table
    for trait, effect in (("a", lambda t: t.BETA), ("b", lambda t: np.log(t.OR))):
        theirs = pd.read_csv(next(tmp_path.glob(f"p.{trait}.glm*")), sep="\t")
        assert (theirs.A1 == ours.EFFECT_ALLELE).all()
        np.testing.assert_allclose(ours[f"BETA_{trait}"], effect(theirs), atol=0.02)


def test_untestable_variants_get_a_note(cohort):
    table = cohort.table.assign(snp=imputed(cohort.g)[:, 0])
    table.loc[:199, "c"] = np.nan
    rows, g = np.arange(N), cohort.g[:, 1]
    cases = {
        "MONOMORPHIC": [0 * g, 0 * g + 1, 0 * g + 2],
        "HIGH_MISSINGNESS": [g * np.nan, np.where(rows % 2, np.nan, g)],
        "LOW_MAC": [1.0 * (rows % 500 == 1), 2.0 - (rows % 500 == 1)],
        "FEW_CARRIERS_WITH_TRAIT": [1.0 * (rows < 202), 2.0 * (rows >= 201)],
        "COLLINEAR": [table.snp, 2 - table.snp],
        None: [g, 2 - g],
    }
    genotypes = np.column_stack([column for columns in cases.values() for column in columns])
    found = qc.scan(
        genotypes, table, FAMILIES, covariates=["x", "snp"], max_missing=0.2, refit="none"
    ).table
    assert list(found.NOTE.fillna("")) == [
        note or "" for note, columns in cases.items() for _ in columns
    ]
    # Too few carriers have c, so two of the variants are tested on a and b.
    assert list(found.DF) == [0] * 7 + [2, 2, 0, 0, 3, 3]
    assert found.LOG10P.isna().equals(found.DF == 0)
    assert found.LOG10P_c.isna().equals(found.NOTE.notna())
    assert found.CHISQ.iloc[-1] == pytest.approx(found.CHISQ.iloc[-2], rel=1e-4)
    assert found.BETA_a.iloc[-1] == pytest.approx(-found.BETA_a.iloc[-2], rel=1e-4)


def test_a_failed_refit_does_not_stop_the_scan(cohort):
    controls = 1.0 * ((cohort.table.b == 0) & (np.arange(N) < 30))
    genotypes = np.column_stack([controls, cohort.g[:, 0]])
    found = qc.scan(
        genotypes, cohort.table, FAMILIES, covariates=["x"], covariance="independent", refit="all"
    ).table
    assert (
        found.NOTE[0] == "REFIT_FAILED"
        and list(found.LRT_CHISQ.isna()) == [True, False]
        and found.LOG10P.notna().all()
    )


@pytest.mark.parametrize("df", [1, 3, 10])
def test_log10p_far_in_the_tail(df):
    statistics = np.array([0, 1, 50, 1250, 1400, 5000, 1e6])
    wanted = [-mpmath.log10(mpmath.gammainc(df / 2, s / 2, regularized=True)) for s in statistics]
    np.testing.assert_allclose(
        log10p(statistics, df), np.array(wanted, float), rtol=1e-10, atol=1e-14
    )


def test_the_tail_is_the_hypergeometric_one():
    rng, case = np.random.default_rng(0), np.arange(10_000) < 100
    genotypes = np.zeros((10_000, 7))
    for cases in range(7):
        genotypes[np.r_[:cases, 100 + rng.choice(9_900, 40 - cases, replace=False)], cases] = 1
    found = qc.scan(
        genotypes, pd.DataFrame({"y": case}), {"y": "bernoulli"}, refit="none"
    ).table.LOG10P
    exact = -stats.hypergeom.logsf(np.arange(7) - 1, 10_000, 100, 40) / np.log(10)
    np.testing.assert_allclose(found[3:], exact[3:], atol=0.25)
    assert found[0] < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["the model", "Gaussian, 0.9", "30% missing", "ancestry", "repeated measures"]
)
def test_calibration(case):
    score, scaled, _ = calibration.one_cohort(case, 1_500, 10_000, 0, 0, None)
    assert 0.95 < np.median(scaled) < 1.05
    assert 0.7 < calibration.rate(score, 1e-2) < 1.3 and calibration.rate(score, 1e-3) < 2


@pytest.mark.slow
def test_ancestry_with_a_curved_and_wild_count(monkeypatch):
    """One count holds two thirds of its trait's variance, and its mean is far from log-linear."""
    # Effects are a third of the cost here, and no p-value depends on them.
    monkeypatch.setattr(score_test, "batch_effects", lambda *_: {})
    score, _, _ = calibration.one_cohort("ancestry", 5_000, 8_000, 0, 6, None)
    assert calibration.rate(score, 1e-3) < 2


@pytest.mark.parametrize("case", calibration.RARE)
@pytest.mark.slow
def test_calibration_for_rare_variants(case):
    score, _, _ = calibration.one_cohort(case, 10_000, 8_000, 0, 0, None)
    assert np.isfinite(score).mean() > 0.95
    assert calibration.rate(score, 1e-3) < 2 and np.nanmax(score) < 5.5


def test_repeated_measures(cohort):
    table = long_table(groups=400).assign(IID=lambda t: np.array(cohort.ids)[t.id])
    table["g"] = imputed(cohort.g[:400])[table.id, HIT]
    table["y"] = np.random.default_rng(0).poisson(np.exp(0.3 * table.g) * (1 + table.y / 4))
    shuffled = table.sample(frac=1, random_state=0)
    found = qc.scan(
        cohort.bed,
        shuffled,
        "y:poisson",
        covariates=["z"],
        repeated=True,
        covariance="ar1",
        time="t",
    ).table
    null, full = (
        qc.fit(f, table, "id", "poisson", covariance="ar1", time="t")
        for f in ("y ~ z", "y ~ z + g")
    )
    assert found.LOG10P.idxmax() == HIT
    np.testing.assert_allclose(
        found.loc[HIT, ["LRT_CHISQ", "BETA_y"]].astype(float),
        [2 * (full.loglik - null.loglik), full.coef["g"]],
        rtol=1e-4,
    )
    np.testing.assert_allclose(10**-found.LOG10P, stats.chi2.sf(found.CHISQ, 1))
