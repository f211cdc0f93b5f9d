"""A scan's effects and its handling of missing values, beside statsmodels' complete-case fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import HIT, TRAITS, N
from scipy import special
from statsmodels.othermod.betareg import BetaModel

import qcjax as qc

LINKS, FAMILIES = sm.families.links, sm.families


def scan(genotypes, table, traits, covariates=("x",), **more):
    more = {"refit": "none", "covariates": list(covariates), **more}
    return qc.scan(np.column_stack(genotypes), table, traits, **more).table


def fitted(g, table, trait, family, covariates=("x",), **more):
    """The variant's coefficient comes first."""
    x = np.column_stack([g, np.ones(len(g)), table[list(covariates)]])
    return sm.GLM(table[trait].to_numpy(float), x, family, missing="drop").fit(**more)


def assert_agrees(row, trait, fit, se=0.03):
    assert abs(row[f"GLM_BETA_{trait}"] - fit.params[0]) < 0.05 * fit.bse[0]
    assert row[f"GLM_SE_{trait}"] == pytest.approx(fit.bse[0], rel=se)


def people(seed, n=N):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame({"x": rng.normal(size=n)})


def test_glm_effects_are_each_traits_own_whatever_the_dependence(cohort, scanned):
    kinds = {"a": FAMILIES.Gaussian(), "b": FAMILIES.Binomial(), "c": FAMILIES.Poisson()}
    for k in range(HIT + 5):
        for trait, family in kinds.items():
            robust = {} if trait == "b" else {"cov_type": "HC1"}
            fit = fitted(cohort.g[:, k], cohort.table, trait, family, **robust)
            assert_agrees(scanned.table.iloc[k], trait, fit, se=0.08)
            if trait == "a":
                assert scanned.table.GLM_BETA_a[k] == pytest.approx(fit.params[0], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "family", "draw"),
    [
        ("bernoulli:probit", FAMILIES.Binomial(LINKS.Probit()), lambda r, m: r.binomial(1, m)),
        ("gamma", FAMILIES.Gamma(LINKS.Log()), lambda r, m: r.gamma(3, m / 3)),
    ],
)
def test_other_links(name, family, draw):
    rng, table = people(1)
    genotypes = [rng.binomial(2, p, N) for p in (0.02, 0.1, 0.4, 0.97, 0.3)]
    eta = -0.5 + 0.4 * table.x + 0.8 * genotypes[0] + 0.3 * genotypes[2]
    table["y"] = draw(rng, family.link.inverse(eta.to_numpy()))
    found = scan(genotypes, table, f"y:{name}")
    for k, g in enumerate(genotypes):
        assert_agrees(found.iloc[k], "y", fitted(g, table, "y", family), se=0.15)
    np.testing.assert_array_equal(found.BETA_y, found.GLM_BETA_y)


def test_rounding_is_no_predictor_of_a_gamma_traits_variance():
    """With the log link, everyone's score has the same expected variance, apart from rounding."""
    rng, table = people(1)
    genotypes = np.array([rng.binomial(2, p, N) for p in (0.005, 0.01, 0.02, 0.1, 0.4)])
    table["y"] = rng.gamma(3, np.exp(0.4 * table.x + 0.5 * genotypes[2]) / 3)
    wanted = scan(genotypes, table, "y:gamma").LOG10P
    in_other_units = scan(genotypes, table.assign(x=170 + 2.54 * table.x), "y:gamma")
    order = rng.permutation(N)
    shuffled = scan(genotypes[:, order], table.iloc[order].reset_index(drop=True), "y:gamma")
    for found in (in_other_units, shuffled):
        np.testing.assert_allclose(found.LOG10P, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_dispersions_are_those_of_the_traits_own_fits():
    rng, table = people(2)
    g, shared = rng.binomial(2, 0.2, N), rng.normal(size=N)
    mean = special.expit(0.3 * table.x + 0.1 * g + 0.5 * shared)
    table["p"], table["k"] = rng.beta(5 * mean, 5 - 5 * mean), rng.poisson(rng.gamma(1, 8 * mean))
    row = scan([g], table, "p:beta,k:negative_binomial").iloc[0]
    x = np.column_stack([g, np.ones(N), table.x])
    assert_agrees(row, "p", BetaModel(table.p.to_numpy(), x).fit(disp=0), se=0.1)
    assert_agrees(row, "k", sm.NegativeBinomial(table.k.to_numpy(), x).fit(disp=0), se=0.1)


def test_rare_variants_get_the_maximum_or_firths():
    """In a two by two table, Firth's estimate adds a half to each cell."""
    table, cells = pd.DataFrame({"y": 1 * (np.arange(N) < 30)}), [(2, 10), (6, 40), (0, 12), (6, 0)]
    genotypes = np.zeros((4, N))
    for g, (cases, controls) in zip(genotypes, cells, strict=True):
        g[:cases] = g[30 : 30 + controls] = 1
    found = scan([*genotypes, *(2 - genotypes)], table, "y:bernoulli", ())
    for k, (a, b) in enumerate(cells):
        counts = np.array([a, b, 30 - a, N - 30 - b]) + 0.5 * (a * b == 0)
        wanted = np.log(counts) @ [1, -1, -1, 1]
        np.testing.assert_allclose(found.GLM_BETA_y[[k, k + 4]], [wanted, -wanted], atol=0.03)
        assert found.GLM_SE_y[k] == pytest.approx(np.sqrt(np.sum(1 / counts)), rel=0.1)


def test_joint_effects_of_rare_variants_stay_near_the_refit(cohort):
    table = cohort.table.assign(b=1.0 * (cohort.table.b * np.arange(N) > 900))
    g = np.zeros(N)
    g[np.flatnonzero(table.b)[:4]] = g[:8] = 1
    quick, full = (scan([g], table, TRAITS, refit=kind).iloc[0] for kind in ("none", "all"))
    assert abs(quick.BETA_b - full.BETA_b) < quick.SE_b and quick.BETA_b < 2 * quick.GLM_BETA_b


def test_gaussian_slopes_with_unequal_variances():
    rng, table = people(3)
    table["x"] = noisy = 1 * (table.x > 0)
    genotypes = [rng.binomial(2, np.where(noisy, *pair)) for pair in ((0.4, 0.02), (0.02, 0.4))]
    table["y"] = rng.normal(size=N) * (1 + noisy) + 0.2 * sum(genotypes)
    found = scan(genotypes, table, "y:gaussian")
    for k, g in enumerate(genotypes):
        fit = fitted(g, table, "y", FAMILIES.Gaussian(), cov_type="HC1")
        assert found.BETA_y[k] == pytest.approx(fit.params[0], abs=1e-5)
        assert found.GLM_SE_y[k] == pytest.approx(fit.bse[0], rel=0.05)


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli"])
def test_missing_calls_give_the_complete_case_analysis(kind):
    rng, table = people(4)
    table["male"] = male = np.arange(N) % 2
    latent = 0.7 * table.x + 0.5 * male + rng.logistic(size=N)
    table["y"] = latent if kind == "gaussian" else 1 * (latent > 1.5)
    family = FAMILIES.Gaussian() if kind == "gaussian" else FAMILIES.Binomial()
    chances = [0.03, 0.4, 0.9 * (latent < 1.5), 0.3 * (latent > 1.5), 0.8 * (table.x > 0), 1 - male]
    genotypes = [
        np.where(rng.random(N) < chance, np.nan, rng.binomial(2, special.expit(slope * table.x)))
        for chance in chances
        for slope in (0, 0.7)
    ]
    # Enough copies of one pattern for a tile of its own.
    found = scan(genotypes + 30 * genotypes[4:5], table, f"y:{kind}", ("x", "male"))
    pd.testing.assert_series_equal(
        *(found.iloc[k, 5:] for k in (4, -1)), check_names=False, check_exact=True
    )
    ratios = scan(genotypes, table, f"y:{kind}", ("x", "male"), refit="all").LRT_CHISQ
    for k, g in enumerate(genotypes):
        terms = ["x", "male"][: 1 if k >= 10 else 2]
        fit, row = fitted(g, table, "y", family, terms), found.iloc[k]
        assert_agrees(row, "y", fit, se=0.15)
        assert fit.nobs == row.N
        assert np.sqrt(row.CHISQ) == pytest.approx(abs(fit.tvalues[0]), abs=0.1, rel=0.08)
        if k > 1:
            null = sm.GLM(fit.model.endog, fit.model.exog[:, 1:], family).fit()
            assert ratios[k] == pytest.approx(2 * (fit.llf - null.llf), abs=1e-4)


def test_missing_calls_in_a_large_cohort():
    """There, stray missing calls take a short cut, alone or beside a whole array's."""
    rng, table = people(5, n := 12_000)
    table["y"] = rng.binomial(1, special.expit(table.x - 1))
    array = (table.y == 0) & (rng.random(n) < 0.7)
    strays = (0.01, 0.15, 0.1 * table.y, 0.2 * (table.y == (table.x > 0)))
    genotypes = [
        np.where(rng.random(n) < chance, np.nan, rng.binomial(2, special.expit(slope * table.x)))
        for chance in (*strays, array + 0.01, array + 0.2 * table.y)
        for slope in (0, 1)
    ]
    found = scan(genotypes, table, "y:bernoulli")
    for k, g in enumerate(genotypes):
        assert_agrees(found.iloc[k], "y", fit := fitted(g, table, "y", FAMILIES.Binomial()))
        assert np.sqrt(found.CHISQ[k]) == pytest.approx(abs(fit.tvalues[0]), abs=0.1)
        assert found.N[k] == fit.nobs


def test_notes_count_the_called_alone(cohort):
    table, rows = cohort.table.copy(), np.arange(N)
    table.loc[200:, "c"] = np.nan
    common = np.nan_to_num(cohort.g[:, 0])
    genotypes = [
        np.where(table.b == 1, np.nan, common),
        np.where(rows < 200, np.nan, common),
        # With the uncalled at the mean, those with the trait would seem to hold 35 alleles.
        np.where(rows < 150, np.nan, (rows >= 198) & (rows % 4 == 0)),
    ]
    assert list(scan(genotypes, table, TRAITS, covariance="independent").NOTE) == [
        "CONSTANT_TRAIT",
        *2 * ["FEW_CARRIERS_WITH_TRAIT"],
    ]


@pytest.mark.parametrize("shares", [(1, 0), (0.9, 0), (0.9, 0.2), (0, 1)])
def test_a_trait_measured_in_cases_leaves_the_diseases_signal(shares):
    rng, table = people(6)
    g = rng.binomial(2, 0.4, N)
    table["b"] = rng.binomial(1, special.expit(0.9 * g - 1.5 + 0.5 * table.x))
    measured = rng.random(N) < np.where(table.b, *shares)
    table["a"] = np.where(measured, rng.normal(size=N) + 0.3 * g, np.nan)
    row = scan([g], table, "a:gaussian,b:bernoulli", covariance="independent").iloc[0]
    a = fitted(g, table, "a", FAMILIES.Gaussian(), cov_type="HC1")
    b = fitted(g, table, "b", FAMILIES.Binomial())
    assert_agrees(row, "a", a, se=0.1)
    assert_agrees(row, "b", b)
    assert pytest.approx(a.tvalues[0] ** 2 + b.tvalues[0] ** 2, rel=0.15) == row.CHISQ


def test_repeated_measures_whose_number_follows_the_trait():
    rng, table = people(7, n := 400)
    g = rng.binomial(2, 0.3, n)
    level = 0.6 * g + rng.normal(size=n)
    person = np.repeat(np.arange(n), np.clip(np.round(3 + level), 1, 6).astype(int))
    rows = table.assign(IID=range(n), g=g).iloc[person].reset_index(drop=True)
    rows["t"] = rows.groupby("IID").cumcount()
    rows["y"] = level[person] + rng.normal(size=person.size)
    genotypes = pd.DataFrame({"all": g, "some": np.where(level < 0, np.nan, g)}, np.arange(n))
    found = qc.scan(
        genotypes,
        rows.sample(frac=1, random_state=0),
        "y:gaussian",
        covariates=["x", "t"],
        repeated=True,
        covariance="independent",
        refit="none",
    ).table
    for k, kept in enumerate([rows, rows[level[person] >= 0]]):
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": kept.IID}}
        fit = fitted(kept.g, kept, "y", FAMILIES.Gaussian(), ("x", "t"), **clusters)
        assert_agrees(found.iloc[k], "y", fit, se=0.15)
    assert pytest.approx((found.GLM_BETA_y[0] / found.GLM_SE_y[0]) ** 2, rel=0.3) == found.CHISQ[0]


@pytest.mark.parametrize("covariates", [[], ["age"]])
@pytest.mark.slow
def test_subtypes_that_share_their_controls(covariates):
    rng, n = np.random.default_rng(1), 4_000
    g, first = rng.binomial(2, 0.3, (n, 300)).astype(float), rng.random(n) < 0.5
    ill = 1.0 * (rng.logistic(size=n) < 0.6 * g[:, 0] - 1.4)
    table = pd.DataFrame({"IID": range(n), "age": rng.normal(size=n)})
    table["a"], table["b"] = (np.where((ill == 1) & (first == k), np.nan, ill) for k in (0, 1))
    found = qc.scan(g, table, "a:bernoulli,b:bernoulli", covariates=covariates, refit="none")
    # The three groups' analysis of variance, as a score test.
    means = pd.Series(g[:, 0]).groupby(ill * (1 + first)).transform("mean")
    assert found.table.CHISQ[0] == pytest.approx(n * means.var() / g[:, 0].var(), rel=0.15)
    assert 0.8 < found.inflation < 1.25
