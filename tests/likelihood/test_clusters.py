"""The likelihood of many effects, against dense matrices, plain quadrature and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from second_device import second_device

import qcjax as qc
from qcjax.design import cluster_parts
from qcjax.estimation.objectives import cluster_objective
from qcjax.regression.fit_reports import contents_of
from qcjax.runtime.devices import Site, find_devices
from qcjax.solvers import with_many_effects


def crossed(clusters, first, second, rows, seed=0):
    """Clusters of unequal sizes, in each of which two factors are partly crossed."""
    rng = np.random.default_rng(seed)
    cluster = rng.choice(clusters, rows, p=rng.dirichlet(np.full(clusters, 4)))
    a, b = cluster * first + rng.integers(first, size=rows), rng.integers(second, size=rows)
    b = cluster * second + b % (second - cluster % 3)
    x = rng.normal(size=rows)
    level, slope = rng.normal(size=(2, clusters * second))
    eta = 0.4 * x + 0.8 * rng.normal(size=clusters * first)[a] + 0.7 * level[b]
    eta += x * (0.3 * level + 0.4 * slope)[b]
    return pd.DataFrame({"a": a, "b": b, "x": x, "eta": eta, "y": eta + rng.normal(size=rows)})


def dense_loglik(values, table):
    intercept, slope, sd_a, sd_level, sd_slope, correlation, sigma = values
    z = np.column_stack([np.full(len(table), sd_level), sd_slope * table.x])
    shared = z @ [[1, correlation], [correlation, 1]] @ z.T
    same_a, same_b = (np.equal.outer(*[table[name].to_numpy()] * 2) for name in "ab")
    root = np.linalg.cholesky(sd_a**2 * same_a + shared * same_b + sigma**2 * np.eye(len(table)))
    white = np.linalg.solve(root, table.y - intercept - slope * table.x)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()


def objective_at(fit):
    """The fit's objective with its sites held, at a point near the maximum."""
    _, fitted, sample = contents_of(fit)
    objective = cluster_objective(fitted.model, sample, Site(find_devices(None)))
    objective.sites(fitted.x)
    objective.holds_sites = True
    free = fitted.bounds.lower < fitted.bounds.upper
    return objective, fitted.x + 0.03 * free * np.cos(np.arange(free.size)), np.flatnonzero(free)


def check_derivatives(objective, x, free):
    found, step = objective(x), 1e-5
    for k in free:
        up, down = (
            objective.first_order(x + h * np.eye(x.size)[k], objective.sizes) for h in (step, -step)
        )
        assert found.gradient[k] == pytest.approx((up.value - down.value) / (2 * step), abs=1e-4)
        change = (up.gradient - down.gradient)[free] / (2 * step)
        np.testing.assert_allclose(found.hessian[k, free], change, rtol=1e-5, atol=1e-3)
        scores = (up.weights.value - down.weights.value) / (2 * step)
        np.testing.assert_allclose(objective.cluster_scores(x)[k], scores, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "pair_cost"),
    [((8, 14, 4, 300), 10**9), ((2, 70, 20, 300), 0)],
    ids=["small matrices, dense links", "large matrices, sparse links"],
)
def test_linear_model_has_the_dense_likelihood_and_information(design, pair_cost, monkeypatch):
    monkeypatch.setattr(cluster_parts, "PAIR_COST", pair_cost)
    table = crossed(*design)
    fit = qc.fit("y ~ x + (1 | a) + (1 + x | b)", table, cov_type="model")
    values = fit.params.to_numpy()
    assert fit.converged and not fit.at_boundary
    assert fit.loglik == pytest.approx(dense_loglik(values, table), abs=1e-7)

    def gradient(at):
        return optimize.approx_fprime(at - 5e-5, dense_loglik, 1e-4, table)

    information = -optimize.approx_fprime(values, gradient, 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(fit.std_errors, errors, rtol=5e-3)
    assert np.abs(gradient(values) * errors).max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["a", "b"])
def test_the_maximum_at_large_effects_is_found(factor, monkeypatch):
    # Between the factor's levels the slope is -2.5, and within them it is 0.5.
    monkeypatch.setattr(cluster_parts, "PAIR_COST", 10**9)
    table, rng = crossed(8, 14, 4, 300), np.random.default_rng(3)
    level, own = rng.normal(size=(2, table[factor].max() + 1))[:, table[factor]]
    table["x"] = level + 0.15 * table.x
    table["y"] = 0.5 * table.x - 3 * level + 0.05 * own + 0.04 * (table.y - table.eta)
    fit = qc.fit("y ~ x + (1 | a) + (1 + x | b)", table, cov_type="model")
    sds = [3, 0] if factor == "a" else [0, 3]
    assert fit.loglik > dense_loglik([0, 0.5, *sds, 0, 0, 0.04], table)
    assert fit.coef["x"] == pytest.approx(0.5, abs=0.1)


@pytest.fixture(scope="module")
def counts():
    table = crossed(6, 14, 4, 400)
    means = np.exp(0.7 * table.eta)
    table["y"] = np.random.default_rng(1).negative_binomial(3, 3 / (3 + means))
    return table


def fit_counts(table, **more):
    formula = "y ~ x + (1 | a) + (1 + x | b)"
    return qc.fit(formula, table, family="negative_binomial", cov_type="model", **more)


@pytest.fixture(scope="module")
def counts_fit(counts):
    return fit_counts(counts)


@pytest.mark.slow
@pytest.mark.parametrize("reweighted", [True, False])
def test_derivatives_are_those_of_the_sampled_value(counts_fit, reweighted):
    objective, x, free = objective_at(counts_fit)
    objective.use(objective.sizes._replace(inner=5, outer=16, reweighted=reweighted))
    check_derivatives(objective, x, free)


@pytest.mark.slow
def test_degenerate_weights_give_a_stated_lower_bound(counts, counts_fit, monkeypatch):
    monkeypatch.setattr(with_many_effects, "_DEGENERATE_VARIANCE", 0)
    monkeypatch.setattr(with_many_effects, "_DEGENERATE_EFFICIENCY", 2)
    fit = fit_counts(counts)
    assert fit.converged and "approximat" in str(fit.summary())
    assert "approximat" not in str(counts_fit.summary())
    assert 0 < counts_fit.loglik - fit.loglik < 2 * fit.loglik_error
    assert np.abs((fit.params - counts_fit.params) / fit.std_errors).max() < 0.2


@pytest.mark.slow
def test_neither_the_device_nor_the_order_of_rows_changes_a_fit(counts, counts_fit, monkeypatch):
    monkeypatch.setattr(cluster_parts, "FEWEST_CELLS_IN_A_PART", 50)
    with second_device(chunk_cells=128) as device:
        fit = fit_counts(counts.sample(frac=1, random_state=0), device=device)
    assert fit.loglik == pytest.approx(counts_fit.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.params, counts_fit.params, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, counts_fit.std_errors, rtol=1e-5)


def visits():
    """A Gaussian and a binary outcome, which share a subject's effects and a visit's noise."""
    rng = np.random.default_rng(2)
    subject = np.repeat(np.arange(60), 4)
    effects = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 60)[subject]
    t, noise = rng.normal(size=(2, subject.size))
    a = effects[:, 0] + 0.5 * t + noise
    b = 1.0 * (effects[:, 1] + 0.6 * noise + rng.logistic(size=t.size) > 0)
    a[::7], b[1::7] = np.nan, np.nan
    return pd.DataFrame({"id": subject, "t": t, "a": a, "b": b})


@pytest.mark.slow
def test_gamma_among_the_outcomes_of_a_visit_against_quadrature():
    table = visits()
    families = ["gaussian", "bernoulli"]
    fit = qc.fit_multivariate("a + b ~ t + (1 | id)", table, families, covariance="cs")
    assert fit.converged
    own = fit.params
    sds = own.filter(like="random.sd").to_numpy()
    correlation, rho, scale = (
        own.filter(like="random.corr").item(),
        own["cov.rho"],
        own["cov.sigma2"],
    )
    assert 0 < scale < np.inf

    nodes, weights = special.roots_hermitenorm(80)
    u, v = np.meshgrid(nodes, nodes)
    v = correlation * u + np.sqrt(1 - correlation**2) * v
    total = 0
    for _, rows in table.groupby("id"):
        density = np.outer(weights, weights) / (2 * np.pi)
        for row in rows.itertuples():
            eta = fit.coef.T @ [1, row.t]
            sigma, p = own["family.sigma[a]"], special.expit(eta["b"] + sds[1] * v)
            r = (row.a - eta["a"] - sds[0] * u) / sigma
            s = (row.b - p) / np.sqrt(np.maximum(p * (1 - p), 1e-300))
            first, second = stats.norm.pdf(r) / sigma, np.where(row.b == 1, p, 1 - p)
            if np.isnan(row.a):
                base, form = second, 1 + s * s
            elif np.isnan(row.b):
                base, form = first, r * r + 1
            else:
                base, form = first * second, r * r + s * s + 2 * rho * r * s
            density = density * base * (1 + scale * form / 2) / (1 + scale)
        total += np.log(density.sum())
    assert fit.loglik == pytest.approx(total, abs=0.05)
    objective, x, free = objective_at(fit)
    objective.use(objective.sizes._replace(inner=5))
    check_derivatives(objective, np.clip(x, *contents_of(fit).fitted.bounds), free)


@pytest.mark.slow
def test_effects_that_predict_perfectly_do_not_converge():
    people, items = np.indices((30, 20)).reshape(2, -1)
    table = pd.DataFrame({"a": people, "b": items, "y": 1 * (people / 30 > (items + 0.5) / 20)})
    with pytest.warns(qc.ConvergenceWarning, match="fit the response exactly"):
        assert not qc.fit("y ~ 1 + (1 | a) + (1 | b)", table, family="bernoulli").converged


def test_too_large_a_dense_matrix_is_refused_before_any_compiling(compilations):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(6_000, size=30_000) for name in "aby"})
    with pytest.raises(qc.InputError, match="5,000 levels of the smaller factor"):
        qc.fit("y ~ 1 + (1 | a) + (1 | b)", table)
    assert not compilations
