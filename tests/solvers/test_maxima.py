"""A fit reaches the highest maximum: above a peer's, and above that of any model nested in it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import base, log_base
from scipy import special, stats
from simulated import FAMILIES

import qcjax as qc
from qcjax.regression.fit_reports import contents_of
from qcjax.solvers import with_effects


def conflicting(seed, family="gaussian", groups=40):
    """Two covariates, each with one effect between groups and another within them."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(groups), rng.integers(2, 7, groups))
    table, eta = pd.DataFrame({"id": ids}), rng.choice([0, 0.1, 0.3]) * rng.normal(size=groups)[ids]
    for name in "xw":
        spread = rng.choice([0.5, 2, 5, 20])
        table[name] = spread * rng.normal(size=groups)[ids] + rng.normal(size=ids.size)
        usual = table.groupby("id")[name].transform("mean").to_numpy()
        eta += rng.choice([0, 0.5, -0.5]) * usual / spread
        eta += rng.choice([0, 0.2, -0.4]) * (table[name].to_numpy() - usual)
    made = qc.Gaussian(rng.choice([0.1, 0.3, 1])) if family == "gaussian" else FAMILIES[family][0]
    return table.assign(y=base(made, made.mean(eta)).rvs(random_state=rng))


def highest_by_brute_force(table):
    """A linear mixed model's profile likelihood, on a fine grid of the ratio of its two SDs."""
    columns = table.assign(one=1.0)[["one", "x", "w", "y"]]
    means, sizes = columns.groupby(table.id).transform("mean"), table.groupby("id").size()
    best, rows = -np.inf, len(table)
    for ratio in [0, *np.geomspace(1e-2, 1e3, 400)]:
        inflation = 1 + ratio**2 * sizes.to_numpy()
        white = columns.to_numpy() - means.to_numpy() * (1 - inflation[table.id, None] ** -0.5)
        squares = np.linalg.lstsq(white[:, :3], white[:, 3])[1][0]
        value = -rows * (np.log(2 * np.pi * squares / rows) + 1) / 2 - np.log(inflation).sum() / 2
        best = max(best, value)
    return best


@pytest.mark.slow
def test_a_linear_mixed_model_reaches_the_highest_peak():
    fits = [qc.fit("y ~ x + w + (1 | id)", conflicting(seed)) for seed in range(40)]
    right = [highest_by_brute_force(conflicting(seed)) for seed in range(40)]
    np.testing.assert_allclose([fit.loglik for fit in fits], right, atol=0.02)
    assert sum("several maxima" in fit.summary() for fit in fits) >= 3


def opposed(family, groups=40):
    """x raises y between people, and lowers it within them."""
    rng, ids = np.random.default_rng(1), np.repeat(np.arange(groups), 4)
    usual, within = 2 * rng.normal(size=groups), rng.normal(size=(groups, 4))
    within = (within - within.mean(axis=1, keepdims=True)).ravel()
    eta = 0.5 * usual[ids] - 0.3 * within + 0.1 * rng.normal(size=groups)[ids]
    y = base(family, family.mean(eta + 3 * (family.name == "negative_binomial")))
    return pd.DataFrame({"id": ids, "x": usual[ids] + within, "y": y.rvs(random_state=rng)})


def test_against_statsmodels():
    fit = qc.fit("y ~ x + (1 | id)", table := opposed(qc.Gaussian(0.25)))
    peer = smf.mixedlm("y ~ x", table, groups="id").fit(reml=False)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-4)
    assert fit.coef["x"] == pytest.approx(peer.params["x"], abs=1e-3) and fit.coef["x"] < 0


@pytest.mark.parametrize("family", [qc.Gamma(20.0), qc.Beta(100.0), qc.NegativeBinomial(100.0)])
@pytest.mark.slow
def test_other_families_pass_the_likelihood_at_the_within_slope(family):
    table, effects = opposed(family), np.linspace(-8, 8, 801)
    eta = 3 * (family.name == "negative_binomial") - 0.3 * table.x.to_numpy()[:, None] + effects
    rows = log_base(base(family, family.mean(eta)), table.y.to_numpy()[:, None])
    prior = stats.norm.logpdf(effects, 0, 1.6) + np.log(0.02)
    least = special.logsumexp(rows.reshape(40, 4, -1).sum(axis=1) + prior, axis=1).sum()
    fit = qc.fit("y ~ x + (1 | id)", table, family=family.name)
    assert fit.loglik > least and fit.coef["x"] < 0


@pytest.mark.parametrize(
    ("groups", "slope"), [(20, 80), pytest.param(4_000, 30_000, marks=pytest.mark.slow)]
)
def test_one_steep_subject(groups, slope):
    """In the larger table, further starts run on a subsample, which must hold that subject."""
    rng, ids = np.random.default_rng(9), np.repeat(np.arange(groups), 6)
    c = rng.lognormal(size=ids.size) * np.where(ids == 7, 0.05, 1)
    y = rng.normal(size=groups)[ids] + rng.normal(size=ids.size) + (ids == 7) * slope * c
    slopes = c.reshape(-1, 6)
    spread = 1 + np.eye(6) + slope**2 / groups * slopes[:, :, None] * slopes[:, None]
    gaps = (y - slope / groups * c).reshape(-1, 6, 1)
    terms = (
        np.linalg.slogdet(2 * np.pi * spread)[1] + (gaps.mT @ np.linalg.solve(spread, gaps)).ravel()
    )
    fit = qc.fit("y ~ c + (1 + c | id)", pd.DataFrame({"id": ids, "c": c, "y": y}))
    assert fit.loglik > -terms.sum() / 2


def test_a_large_table_has_the_maximum_of_the_small_one_that_it_repeats():
    table = opposed(qc.Gaussian(0.25))
    small = qc.fit("y ~ x + (1 | id)", table)
    large = pd.concat([table.assign(id=table.id + 40 * k) for k in range(200)])
    assert qc.fit("y ~ x + (1 | id)", large).loglik == pytest.approx(200 * small.loglik)


NESTED = {
    ("y ~ x + w + (1 | id)", "independent"): [
        ("y ~ x + w", "independent"),
        ("y ~ x + (1 | id)", "independent"),
    ],
    ("y ~ x + w + (1 + w | id)", "independent"): [("y ~ x + w + (1 | id)", "independent")],
    ("y ~ x + w", "random_intercept"): [
        ("y ~ x + w", "independent"),
        ("y ~ x", "random_intercept"),
    ],
    ("y ~ x + w", "ar1"): [("y ~ x + w", "random_intercept")],
    ("y ~ x + w + (1 | id)", "markov"): [
        ("y ~ x + w + (1 | id)", "independent"),
        ("y ~ x + w", "markov"),
    ],
}


@pytest.mark.filterwarnings("ignore::qcjax.FitWarning")
@pytest.mark.parametrize(
    ("family", "seeds"), [pytest.param("gaussian", 10, marks=pytest.mark.slow), ("poisson", 4)]
)
def test_no_model_is_below_one_nested_in_it(family, seeds):
    models = {*NESTED, *(model for smaller in NESTED.values() for model in smaller)}
    for seed in range(seeds):
        table = conflicting(100 + seed, family, groups=25)
        top = {m: qc.fit(m[0], table, "id", family, covariance=m[1]).loglik for m in models}
        for larger, smaller in NESTED.items():
            assert top[larger] > max(map(top.get, smaller)) - 0.01, (seed, larger)


def test_a_profile_that_meets_a_better_point_says_so(monkeypatch):
    table = opposed(qc.Gaussian(0.25))
    with monkeypatch.context() as patch:
        patch.setattr(with_effects, "scale_starts", lambda *_: [])
        stuck = qc.fit("y ~ x + (1 | id)", table)
    assert stuck.coef["x"] > 0
    # A search would have kept the other maximum among its rivals only if it were lower.
    best, analysis = qc.fit("y ~ x + (1 | id)", table), contents_of(stuck)
    fitted = dataclasses.replace(analysis.fitted, rivals=contents_of(best).fitted.x[None])
    with pytest.warns(qc.ConvergenceWarning, match="above the fit's"):
        qc.Fit(analysis._replace(fitted=fitted)).profile_intervals("x")
    assert best.profile_intervals("x").upper["x"] < 0


def two_visits(seed, groups=100):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(groups), 2)
    t = np.tile([0.0, 1.0], groups)
    y = rng.normal(size=groups)[ids] + 0.7 * rng.normal(size=groups)[ids] * t
    return pd.DataFrame({"id": ids, "t": t, "centred": t - 0.5, "y": y + rng.normal(size=t.size)})


@pytest.mark.parametrize("effects", ["1 + t | id", "0 + C(t) | id", "1 + centred || id"])
def test_two_visits_cannot_tell_slopes_from_noise(effects):
    with pytest.warns(qc.FitWarning, match="do not determine.*'family.sigma'"):
        fit = qc.fit(f"y ~ t + ({effects})", table := two_visits(0))
    assert fit.std_errors.iloc[2:].isna().all()
    # The mean change is determined all the same, with the error of a paired t test.
    assert fit.std_errors["t"] == pytest.approx(stats.sem(np.diff(table.y)[::2]), rel=0.01)
    if "||" not in effects:
        pairs = table.y.to_numpy().reshape(-1, 2)
        right = stats.multivariate_normal.logpdf(pairs, pairs.mean(0), np.cov(pairs.T, bias=True))
        assert fit.loglik == pytest.approx(right.sum())


def test_a_flat_ridge_that_ends_on_a_boundary():
    """Exchangeable binary pairs have two free probabilities, and this model has three."""
    table = two_visits(2, 600).assign(y=lambda rows: 1 * (rows.y > 0.3))
    with pytest.warns(qc.FitWarning, match="do not determine.*'cov.rho'"):
        qc.fit("y ~ 1", table, "id", "bernoulli", covariance="cs")


def test_the_block_solver_without_gamma():
    table = conflicting(0)
    fit = qc.fit("y ~ x + w + (1 | id)", table, solver="block")
    assert fit.loglik == pytest.approx(highest_by_brute_force(table), abs=0.02)
    plain = qc.fit("y ~ x + w", table, "id", covariance="independent", solver="block")
    assert plain.loglik == pytest.approx(smf.ols("y ~ x + w", table).fit().llf)
