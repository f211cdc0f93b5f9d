"""Longitudinal fits: against peers, against the dense density, and against themselves."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import base, log_density
from scipy import optimize, stats
from simulated import FAMILIES, long_table, poisson_fit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import qcjax as qc
from qcjax.design import sample
from qcjax.runtime import padding

L = sm.families.links


def assert_same(fit, other, rtol=1e-6):
    assert fit.converged and other.converged
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.params, other.params, rtol=rtol, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, other.std_errors, rtol=10 * rtol)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("name", "link", "peer"),
    [
        ("poisson", None, sm.families.Poisson()),
        ("bernoulli", "probit", sm.families.Binomial(L.Probit())),
        ("bernoulli", "cloglog", sm.families.Binomial(L.CLogLog())),
        ("geometric", None, sm.families.NegativeBinomial(alpha=1)),
        ("gaussian", None, sm.families.Gaussian()),
        ("gamma", "inverse", sm.families.Gamma()),
    ],
)
def test_independence_is_the_glm(name, link, peer):
    table, formula = long_table(name).assign(o=lambda t: t.z / 10), "y ~ x * C(arm) + np.log(t)"
    fit = qc.fit(formula, table, "id", name, link=link, covariance="independent", offset="o")
    glm = smf.glm(formula, table, family=peer, offset=table.o)
    start = glm.fit().params
    clustered = glm.fit(
        start, method="newton", tol=1e-12, cov_type="cluster", cov_kwds={"groups": table.id}
    )
    order = fit.coef.index
    np.testing.assert_allclose(fit.coef, clustered.params[order], atol=1e-7)
    if name not in ("gaussian", "gamma"):
        assert fit.loglik == pytest.approx(clustered.llf)
        np.testing.assert_allclose(fit.std_errors, clustered.bse[order], rtol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_a_table_longer_than_one_strip_is_fitted_and_checked_whole(name):
    rng, rows = np.random.default_rng(0), 70_000
    x, n = rng.normal(size=rows), rng.integers(1, 9, rows)
    y = rng.binomial(n, stats.logistic.cdf(x / 2))
    table = pd.DataFrame({"id": np.arange(rows) // 5, "x": x, "n": n, "y": y})
    if name == "poisson":
        trials, glm = None, sm.GLM(y, sm.add_constant(x), sm.families.Poisson())
    else:
        trials, glm = "n", sm.GLM(np.c_[y, n - y], sm.add_constant(x), sm.families.Binomial())
    fit = qc.fit("y ~ x", table, "id", name, trials=trials, covariance="independent")
    peer = glm.fit(tol=1e-10)
    np.testing.assert_allclose(fit.coef, peer.params, atol=1e-7)
    assert fit.loglik == pytest.approx(peer.llf, rel=1e-9)
    table.loc[[3, rows - 1], "y"] = -1
    with pytest.raises(qc.InputError, match=r"'y' is -1 .*\(2 such in all\)"):
        qc.fit("y ~ x", table, "id", name, trials=trials)


def group_logliks(table, family, gamma_of, beta):
    """Dense, for groups stacked by size."""
    mu = family.mean(beta[0] + beta[1] * table.x.to_numpy())
    fitted, y = base(family, mu), table.y.to_numpy()
    logs = fitted.logpmf(y) if family.discrete else fitted.logpdf(y)
    r, found = (y - mu) / fitted.std(), []
    for rows in table.groupby("id").indices.values():
        gamma = gamma_of(rows)
        found.append(
            logs[rows].sum() + np.log((2 + r[rows] @ gamma @ r[rows]) / (2 + np.trace(gamma)))
        )
    return np.array(found)


@pytest.mark.parametrize("name", FAMILIES)
def test_maximum_and_standard_errors_match_numerical_ones(name):
    table, family = (
        long_table(name, groups=80, spread=0.45 if name != "beta" else 0.2),
        FAMILIES[name][0],
    )
    fit = qc.fit("y ~ x", table, "id", family)
    assert fit.converged and not fit.at_boundary

    def each(v):
        return group_logliks(
            table, family.with_values(list(v[3:])), lambda rows: np.full((rows.size,) * 2, v[2]), v
        )

    at = fit.params.to_numpy()
    assert each(at).sum() == pytest.approx(fit.loglik, abs=1e-8)
    scores, bread = (
        approx_fprime(at, each, centered=True),
        np.linalg.inv(-approx_hess(at, lambda v: each(v).sum())),
    )
    assert np.abs(bread @ scores.sum(0) / np.sqrt(np.diag(bread))).max() < 1e-5
    factor = 80 / 79 * (len(table) - 1) / (len(table) - 2)
    np.testing.assert_allclose(np.diag(fit.cov_params("model")), np.diag(bread), rtol=2e-3)
    np.testing.assert_allclose(
        fit.std_errors**2, np.diag(factor * bread @ scores.T @ scores @ bread), rtol=4e-3
    )


@pytest.mark.parametrize("unit", [1, 0.37])
def test_ar1_uses_the_gaps_in_time(unit):
    table = long_table(groups=60).assign(t=lambda t: t.t * unit)
    fit = qc.fit(
        "y ~ x", table.sample(frac=1, random_state=0), "id", "poisson", covariance="ar1", time="t"
    )
    t = table.t.to_numpy()

    def loss(v):
        return -group_logliks(
            table, qc.Poisson(), lambda rows: v[2] * v[3] ** np.abs(t[rows, None] - t[rows]), v
        ).sum()

    best = optimize.minimize(
        loss, [1, 0, 0.3, 0.5], bounds=[(None, None)] * 2 + [(0, None), (1e-6, 1)]
    )
    assert -loss(fit.params.to_numpy()) == pytest.approx(fit.loglik, abs=1e-8)
    assert fit.loglik >= -best.fun - 1e-7


def test_times_may_be_dates_or_have_any_origin():
    table = long_table(groups=60)
    dates = pd.Timestamp("2020-02-20 08:30") + pd.to_timedelta(table.t, "D")
    first, *others = (
        qc.fit("y ~ x", table.assign(t=t), "id", "poisson", covariance="ar1", time="t")
        for t in (table.t, table.t + 0.1, dates, dates.dt.strftime("%d.%m.%Y"), dates.dt.date)
    )
    for other in others:
        assert_same(first, other)


def test_users_matrices_equal_the_built_in_components():
    table = long_table(groups=100, spread=0.4)
    table["f"] = table.t > 4
    table.loc[[3, 10, 11], "x"] = np.nan
    built_in = qc.fit(
        "y ~ x", table, "id", "poisson", covariance=["intercept", "slope(z)", "nested(f)"]
    )
    slopes = {label: np.outer(rows.z, rows.z) for label, rows in table.groupby("id")}
    own = [np.ones((6, 6)), slopes, lambda rows: np.equal.outer(*2 * [rows.f.to_numpy()])]
    assert_same(built_in, qc.fit("y ~ x", table, "id", "poisson", covariance=own))


@pytest.mark.parametrize(
    ("name", "covariance", "solver"),
    [
        ("poisson", "cs", "lbfgs"),
        ("poisson", "cs", "block"),
        ("gaussian", "random_intercept", "block"),
        ("gaussian", "random_intercept", "lbfgs"),
    ],
)
def test_solvers_agree_before_and_after_the_finish(name, covariance, solver, monkeypatch):
    from qcjax.solvers.search import SOLVERS

    climb, gaps = SOLVERS[solver], []

    def watched(objective, x, bounds):
        found = climb(objective, x, bounds)
        gaps.append((objective, objective(x).value, objective(found).value))
        return found

    monkeypatch.setitem(SOLVERS, solver, watched)
    fits = [
        qc.fit("y ~ x + z", long_table(name), "id", name, covariance=covariance, solver=s)
        for s in ("newton", solver)
    ]
    assert_same(*fits)
    ((objective, before, after),) = gaps
    top = objective(fits[1]._fitted.x).value
    assert top - after < 0.02 * (top - before) + 1e-3


def test_block_ascent_never_lowers_the_likelihood():
    from qcjax.estimation.fitting import Options
    from qcjax.estimation.objectives import objective_of
    from qcjax.solvers.block import variance_step

    fit = qc.fit("y ~ x + z", long_table("gaussian"), "id")
    objective = objective_of(fit._fitted.model, fit._analysis.sample, Options().site())
    x, values = (
        fit._fitted.model.with_strength(fit._fitted.x + np.array([0, 0, 0, 0.7, 0, 0.1]), 0.9),
        [],
    )
    for _ in range(10):
        values.append(objective(x).loglik)
        x = variance_step(objective, x)
    assert np.all(np.diff(values) > -1e-9) and values[-1] > values[0] + 10


def test_row_order_units_and_frame_library_change_nothing():
    table, fit = long_table(), poisson_fit()
    shuffled = table.sample(frac=1, random_state=1).assign(id=lambda t: "p" + t.id.astype(str))
    assert_same(fit, qc.fit("y ~ x + z", shuffled.set_axis([7] * len(table)), "id", "poisson"))
    assert_same(fit, qc.fit("y ~ x + z", polars.DataFrame(table.to_dict("list")), "id", "poisson"))
    moved = qc.fit(
        "y ~ x + z", table.assign(x=1e6 * table.x + 1e9, z=1e-7 * table.z), "id", "poisson"
    )
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-7)
    for column in ("params", "std_errors"):
        np.testing.assert_allclose(
            getattr(moved, column)[1:] * [1e6, 1e-7, 1], getattr(fit, column)[1:], rtol=1e-6
        )


def test_padding_and_bucketing_change_nothing(monkeypatch):
    fit = poisson_fit()
    monkeypatch.setattr(sample, "shared_widths", lambda *_, **__: [3, 11])
    monkeypatch.setattr(padding, "SMALL_CHUNK", 64)
    assert_same(fit, qc.fit("y ~ x + z", long_table(), "id", "poisson"), rtol=1e-9)


def test_a_second_fit_compiles_nothing(compilations):
    poisson_fit().summary()
    compilations.clear()
    qc.fit("y ~ z + x", long_table(groups=190, seed=5), "id", "poisson").summary()
    assert not compilations


def test_threads_share_one_compilation_and_ar1_starts_near_its_maximum(compilations):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(7_000, 12))
    for k in range(1, 12):
        z[:, k] = 0.8 * z[:, k - 1] + 0.6 * z[:, k]
    table = pd.DataFrame(
        {"id": np.repeat(range(7_000), 12), "y": rng.poisson(np.exp(0.2 * z).ravel())}
    )
    fit = qc.fit("y ~ 1", table, "id", "poisson", covariance="ar1")
    assert compilations.count("jit(batch_sums)") == 1
    assert fit.params["cov.rho"] == pytest.approx(0.8, abs=0.08) and fit._record.evaluations < 7


def test_the_negative_binomial_is_never_below_the_poisson():
    """These simulated counts have a second maximum, 6.6 lower, at Gamma = 0 and r = 1.6."""
    table = pd.read_csv(Path(__file__).with_name("two_maxima.csv"))
    wide, plain = (qc.fit("y ~ x1 + x2", table, "id", f) for f in ("negative_binomial", "poisson"))
    assert wide.loglik > plain.loglik - 1e-6


def test_infinite_r_is_the_poisson():
    table = long_table("binomial", spread=0.2)
    fit = qc.fit("y ~ x", table, "id", "negative_binomial")
    assert fit.params["family.r"] == np.inf and "family.r" in fit.at_boundary
    assert fit.loglik == pytest.approx(qc.fit("y ~ x", table, "id", "poisson").loglik)
    assert fit.conf_int().loc["family.r"].isna().all()


def test_rho_stops_at_its_bound_for_the_largest_group():
    table = long_table("gaussian", sizes=(3, 4), spread=0)
    table["y"] -= 0.95 * table.groupby("id").y.transform("mean")
    fit = qc.fit("y ~ 1", table, "id", covariance="cs")
    assert fit.params["cov.rho"] == pytest.approx(-1 / 3) and "cov.rho" in fit.at_boundary


def test_incomplete_rows_are_dropped_and_counted():
    table = long_table().assign(o=0.1).astype({"id": float, "y": float, "t": float})
    holed = table.set_axis(table.index % 7)
    for row, column in enumerate(["y", "x", "id", "t", "o"]):
        holed.iloc[10 * row, holed.columns.get_loc(column)] = np.nan
    how = {"time": "t", "offset": "o", "covariance": "ar1"}
    fit = qc.fit("y ~ x + z", holed, "id", "poisson", **how)
    assert (fit.n_dropped, fit.nobs) == (5, len(table) - 5)
    assert_same(fit, qc.fit("y ~ x + z", table.drop(range(0, 50, 10)), "id", "poisson", **how))
    assert "Rows dropped: 5" in fit.summary()


def test_binomial_trials_from_a_column():
    rng, table = np.random.default_rng(0), long_table()
    table["n"] = rng.integers(1, 9, len(table))
    table["y"] = rng.binomial(table.n, 0.4)
    fit = qc.fit("y ~ x", table, "id", "binomial", trials="n", covariance="independent")
    glm = smf.glm("y + I(n - y) ~ x", table, family=sm.families.Binomial()).fit()
    np.testing.assert_allclose([*fit.coef, fit.loglik], [*glm.params, glm.llf], rtol=1e-6)


def test_implied_correlation_is_the_enumerated_one():
    fit = qc.fit(
        "y ~ 1", long_table("bernoulli", sizes=(2, 2), spread=1.5, groups=300), "id", "bernoulli"
    )
    points = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    bases = 2 * [stats.bernoulli(qc.Bernoulli().mean(fit.coef.iloc[0]))]
    mass = np.exp(log_density(bases, np.full((2, 2), fit.params["cov.theta"]), points))
    covariance = np.cov(points.T, aweights=mass, ddof=0)
    np.testing.assert_allclose(fit.implied_correlation, covariance[0, 1] / covariance[0, 0])


def test_a_search_cut_short_says_so(monkeypatch):
    from qcjax.solvers import newton, search

    monkeypatch.setattr(
        search, "newton", lambda *args, **kwargs: newton.newton(*args, maxiter=1, **kwargs)
    )
    with pytest.warns(qc.ConvergenceWarning, match="did not converge"):
        fit = qc.fit("y ~ x + z", long_table(), "id", "poisson")
    assert not fit.converged and "WARNING" in fit.summary()
