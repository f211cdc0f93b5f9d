"""--condition uses the people who have a call, as least squares and plink2 do."""

import re

import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, N, assert_same_results

import qcjax as qc


def least_squares(y, *columns):
    """The last column's slope and squared t, in the rows that are complete."""
    x = np.column_stack([np.ones(len(y)), *columns])
    rows = np.isfinite(x).all(axis=1)
    slopes, (squares,) = np.linalg.lstsq(x[rows], y[rows])[:2]
    variance = squares / (rows.sum() - x.shape[1]) * np.linalg.inv(x[rows].T @ x[rows])[-1, -1]
    return slopes[-1], slopes[-1] ** 2 / variance, rows.sum()


@pytest.mark.parametrize(("missing", "dosages"), [(0.04, False), (0.04, True), (0.4, False)])
def test_a_proxy_of_the_leads_has_no_signal_of_its_own(missing, dosages):
    rng = np.random.default_rng(0)
    causal = rng.binomial(2, 0.3, (2, N)).astype(float)
    if dosages:
        causal = np.clip(causal + rng.normal(0, 0.1, causal.shape), 0, 2)
    proxy = np.where(rng.random(N) < 0.03, rng.binomial(2, 0.3, N), causal[0])
    leads = np.where(rng.random(causal.shape) < missing, np.nan, causal)
    y, log = 2 * causal[0] + causal[1] + rng.normal(size=N), []
    g = pd.DataFrame({"one": leads[0], "two": leads[1], "proxy": proxy})
    found = qc.scan(g, pd.DataFrame({"y": y}), "y:gaussian", condition="one,two", log=log.append)
    slope, chisq, size = least_squares(y, *leads, proxy)
    row = found.table.iloc[2]
    assert size == row.N and row.GLM_BETA_y == pytest.approx(slope, abs=1e-3)
    assert pytest.approx(chisq, abs=0.5) == row.CHISQ
    (line,) = [line for line in log if f"leaves out {N - size} of {N} samples" in line]
    assert line.startswith("Warning") == (missing > 0.1)


@pytest.mark.parametrize("design", ["repeated", "related"])
@pytest.mark.slow
def test_conditioning_equals_a_covariate_with_the_same_gaps(cohort, design):
    table = cohort.table.assign(lead=cohort.g[:, HIT])
    if design == "repeated":
        noise = np.random.default_rng(0).normal(size=(3, N))
        table = pd.concat(table.assign(a=table.a + each) for each in noise)
    given = {"pheno": table, "covar": None, "traits": "a:gaussian", "refit": "none", design: True}
    given |= {"chromosomes": "2", "log": lambda line: None}
    found = cohort.scan(condition=f"chr1:{cohort.variants.POS[HIT]}:T:C", **given)
    assert_same_results(found.table, cohort.scan(covariates=["lead"], **given).table)
    assert f"leaves out {np.isnan(cohort.g[:, HIT]).sum()} of {N} samples" in repr(found)


def test_conditioned_jobs_share_a_model_of_their_own(cohort, tmp_path):
    given = {"covar": None, "traits": "a:gaussian", "related": True, "chromosomes": "2"}
    given |= {"model_file": tmp_path / "model.npz", "log": lambda line: None}
    first, second = (cohort.scan(condition=f"rs{HIT}", **given) for _ in range(2))
    assert "read from" in repr(second)
    assert_same_results(second.table, first.table)
    with pytest.raises(qc.InputError, match="--condition"):
        cohort.scan(**given)


def test_a_variant_on_y_is_conditioned_on_in_males(cohort):
    path, male = cohort.write_bed("with-y", columns=slice(3)), np.arange(N) % 2 == 0
    bim, fam = path.with_suffix(".bim"), path.with_suffix(".fam")
    bim.write_text(re.sub(r"^1\s", "Y\t", bim.read_text()))
    fam.write_text(
        "".join(f"{name} {name} 0 0 {2 - m} 0\n" for name, m in zip(cohort.ids, male, strict=True))
    )
    pheno = cohort.table.assign(male=male * 1.0)
    given = {"covar": None, "covariates": ["male"], "chromosomes": "1", "log": lambda line: None}
    with pytest.warns(qc.FitWarning, match="male"):
        row = cohort.scan(path, pheno, traits="a:gaussian", condition="rs0", **given).table.iloc[0]
    lead = np.where(male, cohort.g[:, 0], np.nan)
    slope, _, size = least_squares(pheno.a.to_numpy(), lead, cohort.g[:, 1])
    assert size == row.N and row.GLM_BETA_a == pytest.approx(slope, abs=2e-3)


def test_leads_that_leave_nothing_to_fit():
    half, y = np.arange(40) < 20, pd.DataFrame({"y": np.arange(40.0)})
    calls = np.arange(40) % 3
    g = pd.DataFrame({"a": np.where(half, calls, np.nan), "b": np.where(half, np.nan, calls)})
    g["c"] = np.where(half, 1, calls)
    for names, words in [("a,b", "None of the 40.*20 at a, 20 at b"), ("a,c", "'c'.*not vary")]:
        with pytest.raises(qc.InputError, match=words):
            qc.scan(g, y, "y:gaussian", condition=names, log=lambda line: None)


def test_a_later_job_conditions_on_a_variant_of_the_model_genotypes(cohort, tmp_path):
    array = cohort.write_bed("conditioning-array")
    own = cohort.write_bed("conditioning-own", columns=slice(HIT + 1, None))
    given = {"covar": None, "traits": "a:gaussian", "related": True, "condition": f"rs{HIT}"}
    given |= {"model_file": tmp_path / "model.npz", "log": lambda line: None}
    first = cohort.scan(own, model_genotypes=array, **given)
    with pytest.raises(qc.InputError, match=r"neither a file nor a variant.*--model-genotypes"):
        cohort.scan(own, **given)
    second = cohort.scan(own, model_genotypes=array, **given)
    assert_same_results(second.table, first.table)
    uncalled = np.isnan(cohort.g[:, HIT]).sum()
    assert f"{uncalled} not in the polygenic model" in repr(second)
