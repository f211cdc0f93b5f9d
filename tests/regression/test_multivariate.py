import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import base, log_density, nodes
from scipy import optimize
from simulated import TRAITS, trait_fit, trait_table

import qcjax as qc


def gamma_of(fit):
    names = fit.traits
    return np.array(
        [
            [
                fit.params.get(f"cov.gamma[{j},{k}]", fit.params.get(f"cov.gamma[{k},{j}]"))
                for k in names
            ]
            for j in names
        ]
    )


def bases_of(fit, x):
    families = [qc.Gaussian(fit.params["family.sigma[a]"]), qc.Bernoulli(), qc.Poisson()]
    return [
        base(family, family.mean(eta))
        for family, eta in zip(families, [1, x] @ fit.coef.to_numpy(), strict=True)
    ]


def test_missing_traits_are_integrated_out():
    fit, table = trait_fit()
    assert (fit.nobs, fit.n_dropped, fit.coef.shape) == (600, 0, (2, 3))
    total = 0
    for x, *y in table.to_numpy():
        bases = bases_of(fit, x)
        axes, weights = zip(
            *(nodes(b, 40) if np.isnan(v) else ([v], [1]) for b, v in zip(bases, y, strict=True)),
            strict=True,
        )
        density = np.exp(
            log_density(bases, gamma_of(fit), np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        )
        total += np.log(np.einsum("ijk,i,j,k", density, *weights))
    assert fit.loglik == pytest.approx(total, abs=1e-4)


def test_implied_correlation_and_conditional_prediction():
    fit, table = trait_fit()
    found = fit.predict_conditional(pd.DataFrame({"x": [0.4], "a": 2.5, "b": np.nan, "c": np.nan}))[
        "c"
    ].iloc[0]
    bases, counts = bases_of(fit, 0.4), np.arange(40)
    mass = np.exp(
        log_density(bases, gamma_of(fit), [[[2.5, b, c] for c in counts] for b in (0, 1)])
    ).sum(0)
    assert found["mean"] == pytest.approx(mass @ counts / mass.sum())
    assert list(found[2:]) == list(
        np.searchsorted(np.cumsum(mass / mass.sum()), [0.025, 0.5, 0.975])
    )
    draws = fit.simulate(0, pd.concat([table] * 50, ignore_index=True))
    residuals = (draws - np.tile(fit.predict(), (50, 1))) / np.sqrt(
        np.tile(fit.predict(table, "base_mean").assign(a=1, b=lambda t: t.b * (1 - t.b)), (50, 1))
    )
    np.testing.assert_allclose(residuals.corr(), fit.implied_correlation, atol=0.02)


def test_independence_is_three_glms():
    _, table = trait_fit()
    fit = qc.fit_multivariate("a + b + c ~ x", table, TRAITS, covariance="independent")
    peers = {"a": sm.families.Gaussian(), "b": sm.families.Binomial(), "c": sm.families.Poisson()}
    glms = [
        smf.glm(f"{name} ~ x", table, family=family).fit(tol=1e-12)
        for name, family in peers.items()
    ]
    np.testing.assert_allclose(fit.coef.T, [glm.params for glm in glms], rtol=1e-6)
    assert fit.loglik == pytest.approx(sum(glm.llf for glm in glms))


def test_structured_traits_equal_the_longitudinal_fit():
    wide = trait_table().assign(
        d=lambda t: t.a + np.random.default_rng(0).normal(size=len(t)), id=lambda t: t.index
    )
    wide["b"], wide["d"] = wide.b.astype(int), (wide.d > 1).astype(int)
    long = wide.melt(["id", "x"], ["b", "d"])
    one = qc.fit_multivariate("b + d ~ x", wide, "bernoulli", covariance="random_intercept")
    other = qc.fit("value ~ 0 + variable + variable:x", long, "id", "bernoulli")
    assert one.loglik == pytest.approx(other.loglik)
    np.testing.assert_allclose(one.coef.to_numpy().ravel(), other.coef, rtol=1e-6)


def test_low_rank_is_a_singular_gamma_and_is_marked():
    full, table = trait_fit()
    low = qc.fit_multivariate("a + b + c ~ x", table, TRAITS, rank=1)
    assert np.linalg.matrix_rank(gamma_of(low), 1e-8) == 1 and low.loglik <= full.loglik + 1e-8
    assert bool(full.at_boundary) == (np.linalg.matrix_rank(gamma_of(full), 1e-8) < 3)
    assert (
        full.std_errors[list(full.at_boundary)].isna().all() and full.std_errors[:6].notna().all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [1_500, 12_000])
def test_the_maximum_at_infinite_gamma_is_found(n):
    rng = np.random.default_rng(0)
    z = np.sqrt(0.65) * rng.normal(size=(n, 1)) + np.sqrt(0.35) * rng.normal(size=(n, 3))
    table = pd.DataFrame({"a": z[:, 0], "b": z[:, 1] > 0.5, "c": z[:, 2] > 1})
    fit = qc.fit_multivariate("a + b + c ~ 1", table, ["gaussian", "bernoulli", "bernoulli"])
    assert (
        fit.converged
        and np.isinf(fit.params["cov.gamma[b,b]"])
        and np.isfinite(fit.cov_shape).all()
    )
    y = table.to_numpy(float)

    def loss(v):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = v[4:]
        bases = [
            base(qc.Gaussian(np.exp(v[3])), v[0]),
            *(base(qc.Bernoulli(), qc.Bernoulli().mean(e)) for e in v[1:3]),
        ]
        return -log_density(bases, factor @ factor.T, y).mean()

    local = optimize.minimize(loss, [0, -0.8, -1.7, 0, 0.7, 0.5, 0.1, 0.5, 0.1, 0.1], tol=1e-4)
    assert fit.loglik / n > -local.fun + 0.005
