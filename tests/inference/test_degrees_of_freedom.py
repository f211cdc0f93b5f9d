"""Satterthwaite's degrees of freedom for the sandwich."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import long_table

import qcjax as qc
from benchmarks.calibration import intervals
from qcjax.likelihood.directional import directional_derivatives
from qcjax.likelihood.marginal import Nodes


def test_degrees_of_freedom_against_reweighting_each_group():
    table = long_table(groups=30)
    found = qc.fit("y ~ x + z", table, "id", "poisson", covariance="independent")
    x = table.assign(one=1)[["one", "x", "z"]].to_numpy()
    mu = np.exp(x @ found.coef)
    scores = pd.DataFrame(x * (table.y.to_numpy() - mu)[:, None]).groupby(table.id).sum().to_numpy()

    def sandwich(weights):
        bread = np.linalg.inv(x.T * mu * weights[table.id] @ x)
        return np.diag(bread @ (scores.T * weights) @ scores @ bread)

    influence = np.array([sandwich(1 + d) - sandwich(1 - d) for d in 1e-5 * np.eye(30)]) / 2e-5
    df = np.minimum(2 * sandwich(np.ones(30)) ** 2 / (30 * influence.var(axis=0)), 29)
    np.testing.assert_allclose(found.df_inference, df, rtol=1e-5)
    np.testing.assert_allclose(
        found.pvalues, 2 * stats.t.sf(abs(found.coef / found.std_errors), df), rtol=1e-4
    )


@pytest.mark.slow
def test_intervals_cover_among_few_groups_far_off_the_model():
    """The correlation is 0.83, and the plain sandwich covers x2 72% of the time."""
    assert intervals.cell("GLMM", "gaussian", 30, 150, 0, None)[0][2] > 88


def hardly_clustered(seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(50), 4)
    x = rng.normal(size=200)
    y = 1 + 0.3 * x + 0.15 * rng.normal(size=50)[group] + rng.normal(size=200)
    return pd.DataFrame({"id": group, "x": x, "y": y})


@pytest.mark.parametrize("seed", [59, 183])
def test_an_sd_near_0_gives_what_its_variance_would(seed, x64):
    fit = qc.fit("y ~ x + (1 | id)", table := hardly_clustered(seed))
    x, y = (table[name].to_numpy().reshape(50, 4) for name in "xy")

    def logliks(p):
        gaps, spread = y - p[0] - p[1] * x, p[2] + p[3] * jnp.eye(4)
        return jax.scipy.stats.multivariate_normal.logpdf(gaps, jnp.zeros(4), spread)

    point = fit.params.to_numpy() ** [1, 1, 2, 2]
    scores, hessians = (np.asarray(jax.jit(d(logliks))(point)) for d in (jax.jacfwd, jax.hessian))
    own = scores @ (bread := np.linalg.inv(-hessians.sum(axis=0)))
    curves = np.einsum("pi,gij,jp->gp", bread, hessians, own.T @ own)
    curves -= scores[:, 2:] @ np.linalg.lstsq(scores[:, 2:], curves)[0]
    df = 2 * np.sum(own**2, axis=0) ** 2 / (50 * np.var(own**2 + 2 * curves, axis=0))
    assert 0 < fit.params.iloc[2] < 0.04 and fit.pvalues["x"] < 1e-5
    # The SD's own curvature is so slight here that the solver's tolerance shows in it.
    assert (abs(fit.df_inference / np.minimum(df, 49) - 1) < [0.03, 0.03, 0.25, 0.08]).all()
    assert "within one standard error of 0" in fit.summary()


def test_a_tiny_share_of_excess_zeros_costs_none():
    table, found = hardly_clustered(0), 0
    for seed in range(12):
        table["y"] = np.random.default_rng(seed).poisson(np.exp(1 + 0.3 * table.x))
        plain, inflated = (
            qc.fit("y ~ x", table, "id", "poisson", covariance="independent", zero=zero)
            for zero in (None, "~ 1")
        )
        found += not inflated.at_boundary
        assert (inflated.df_inference[:2] > plain.df_inference / 2).all()
    assert found > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "weights"),
    [("y ~ x + (1 | id)", "negative_binomial", "w"), ("y ~ x + z + (x | id)", "poisson", None)],
)
def test_each_groups_curvature_against_the_hessian_of_its_own_integral(
    formula, family, weights, x64
):
    """The fit uses Louis's identities, and plain autodiff of the integral does not."""
    table = long_table(groups=30).assign(w=lambda table: 1.0 + table.id % 3)
    _, fitted, sample = qc.fit(formula, table, family=family, weights=weights)._analysis
    model, rng = fitted.model.with_nodes(21), np.random.default_rng(0)
    chunk = jax.tree.map(jnp.asarray, sample.chunk(next(sample.blocks()), model.family))
    a, b = rng.normal(size=(2, 4, fitted.x.size)) * (np.arange(fitted.x.size) < model.c_index)
    # Away from the maximum, no term vanishes for being a multiple of the total score.
    x = fitted.x + 0.1 * a[0]

    def logliks(x):
        return Nodes(model, x, chunk).values() * (1 if weights is None else chunk.weights)

    scores, hessians = jax.jit(
        lambda x: (jax.jacfwd(logliks)(x), jax.jacfwd(jax.jacfwd(logliks))(x))
    )(x)
    wanted = a @ scores.T, np.einsum("di,gij,dj->dg", a, hessians, b)
    found = jax.jit(lambda x: directional_derivatives(model, x, chunk, a, b))(x)
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


def test_a_mixed_fit_compiles_no_kernel_for_them(monkeypatch):
    monkeypatch.delattr("qcjax.inference.degrees_of_freedom.directional_derivatives")
    assert np.isfinite(qc.fit("y ~ x + (1 | id)", hardly_clustered(59)).df_inference).all()
