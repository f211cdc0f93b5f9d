"""One trait under `independent` is plink2's analysis, and redundant covariates stop nothing."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qcjax as qc

N, CHROMOSOMES = 1_000, ["1"] * 4 + ["X"] * 2 + ["Y"] * 2 + ["MT"] * 2
EXPORTS = {"pgen": "--make-pgen", "bed": "--make-bed", "bgen": "--export bgen-1.2 ref-first"}


def plink2(folder, words):
    command = ["plink2", "--threads", "1", "--memory", "700", *words.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def write_cohort(folder, seed, binary, calls, traits):
    rng, ids = np.random.default_rng(seed), [f"s{k}" for k in range(N)]
    male, x = rng.random(N) < 0.5, rng.normal(size=N)
    g = rng.binomial(2, rng.uniform(0.25, 0.6, (10, 1)), (10, N))
    haploid = np.array([male & (c == "X") | (c in ("Y", "MT")) for c in CHROMOSOMES])
    g = np.where(haploid, 2 * (rng.random(g.shape) < 0.4), g)
    y = 0.4 * x + 0.15 * g[0] + 0.1 * g[6] * male + rng.normal(size=N)
    chance = {"none": 0, "random": 0.1, "by trait": 0.6 * (y < 0.5), "by covariate": 0.5 * (x > 0)}
    text = np.where(haploid, (g // 2).astype(str), np.array(["0/0", "0/1", "1/1"])[g])
    text[rng.random(g.shape) < chance[calls]] = "."
    lines = [
        "\t".join([c, str(5_000_000 + k), f"v{k}", "A", "G", ".", ".", ".", "GT", *row])
        for k, (c, row) in enumerate(zip(CHROMOSOMES, text, strict=True))
    ]
    head = "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids])
    (folder / "a.vcf").write_text("\n".join(["##fileformat=VCFv4.2", head, *lines, ""]))
    y = np.where(rng.random(N) < chance[traits] / 2, np.nan, 1 + (y > 0.8) if binary else y)
    table = pd.DataFrame({"#IID": ids, "SEX": 2 - male, "y": y, "x": x})
    table[["#IID", "SEX"]].to_csv(folder / "sex", sep="\t", index=False)
    table.drop(columns="SEX").to_csv(folder / "pheno", sep="\t", index=False, na_rep="NA")


PATTERNS = st.sampled_from(["none", "random", "by trait", "by covariate"])


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from(list(EXPORTS)), st.booleans(), PATTERNS, PATTERNS)
@example(0, "bgen", True, "by trait", "random")
@example(1, "bed", False, "by covariate", "by covariate")
def test_counts_effects_and_tests(tmp_path_factory, seed, kind, binary, calls, traits):
    write_cohort(folder := tmp_path_factory.mktemp("plink"), seed, binary, calls, traits)
    plink2(folder, f"--vcf a.vcf --psam sex {EXPORTS[kind]} --out a")
    plink2(
        folder,
        "--vcf a.vcf --psam sex --pheno pheno --pheno-name y --covar pheno --covar-name x "
        "--require-pheno --freq --glm hide-covar omit-ref no-firth --out p",
    )
    wanted = pd.read_table(next(folder.glob("p.y.glm.*")))
    trait = {"y": "bernoulli" if binary else "gaussian"}
    found = qc.scan(folder / f"a.{kind}", folder / "pheno", trait, covariates=["x"]).table
    assert list(found.N) == list(wanted.OBS_CT) and set(found.EFFECT_ALLELE) == {"G"}
    np.testing.assert_allclose(found.EAF, pd.read_table(folder / "p.afreq").ALT_FREQS, atol=1e-5)
    beta, se = (np.log(wanted.OR), wanted["LOG(OR)_SE"]) if binary else (wanted.BETA, wanted.SE)
    assert np.all(np.abs(found[["BETA_y", "GLM_BETA_y"]].sub(beta, axis=0)).max(axis=1) < 0.1 * se)
    # The scan may also adjust for a curve in x, which moves a deviate by about 3 / sqrt(N).
    deviates = [stats.norm.isf(p / 2) for p in (10**-found.LOG10P, wanted.P)]
    np.testing.assert_allclose(*deviates, rtol=0.03, atol=0.25)
    assert np.median(np.abs(deviates[0] - deviates[1])) < 0.1


@pytest.mark.filterwarnings("ignore::qcjax.FitWarning")
@pytest.mark.parametrize(
    ("traits", "covariates", "words"),
    [
        ("women:bernoulli", ["sex", "age"], "Dropped 'sex'"),
        ("q:gaussian,women:bernoulli", ["sex", "age"], "Dropped 'sex'.*have 'women'"),
        ("q:gaussian", ["batch", "array"], r"Dropped 'array\[T.a1\]'"),
        ("b:bernoulli", ["centre"], "b: left out 6 values where centre is 'tiny'"),
        ("q:gaussian,b:bernoulli", ["centre"], "b: left out 6 values"),
    ],
)
@pytest.mark.slow
def test_each_trait_drops_what_is_redundant(traits, covariates, words):
    rng, k = np.random.default_rng(0), np.arange(N)
    g = rng.binomial(2, 0.4, (N, 2))
    table = pd.DataFrame({"IID": k, "sex": k // 7 % 2, "age": rng.normal(55, 8, N)})
    table = table.assign(q=rng.normal(size=N), b=rng.binomial(1, 0.12 + 0.1 * g[:, 0]))
    table = table.assign(women=table.b.where(table.sex == 0), batch=[f"b{i % 2}{i % 3}" for i in k])
    table = table.assign(array="a" + table.batch.str[1], centre=table.batch.str[2] + "c")
    table.loc[table.index[table.b == 0][:6], "centre"] = "tiny"
    found = qc.scan(g, table, traits, covariates=covariates, refit="all")
    assert pd.Series(found.log).str.contains(words).any() and found.table.LRT_CHISQ.notna().all()
    for name, family in (part.split(":") for part in traits.split(",")):
        rows = table[name].notna() & ((table.centre != "tiny") | (name != "b"))
        x = np.c_[g[:, 0], np.ones(N), pd.get_dummies(table[covariates])].astype(float)[rows]
        x = np.c_[x[:, 0], np.linalg.svd(x[:, 1:], False)[0][:, : np.linalg.matrix_rank(x[:, 1:])]]
        peer = (sm.OLS if family == "gaussian" else sm.Logit)(table[name][rows].to_numpy(), x).fit()
        gap = found.table[f"GLM_BETA_{name}"][0] - peer.params[0]
        assert abs(gap) < 0.1 * peer.bse[0]
