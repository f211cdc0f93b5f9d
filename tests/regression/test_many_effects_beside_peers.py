"""Public data with many effects, against lmer and against an independent exact likelihood."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.shared import exact_likelihood
from benchmarks.shared.exact_model import MixedModel
from benchmarks.shared.many_effect_sets import CASES

slow = pytest.mark.slow

# lme4 1.1.31, through `on_case` in benchmarks/shared/many_effect_peers.py. By the set and whether
# the fit is by REML: the loglikelihood, the coefficients and the SDs.
LMER = {
    ("Pastes", False): (
        -123.9972,
        [60.05333],
        {"Intercept|cask:batch": 2.9041, "Intercept|batch": 1.0951},
    ),
    ("Penicillin", False): (
        -166.0942,
        [22.97222],
        {"Intercept|plate": 0.8456, "Intercept|sample": 1.7706},
    ),
    ("Pixel", True): (
        -412.6051,
        [1073.33919, 6.12958, -0.36735],
        {"Intercept|Dog:Side": 16.824, "Intercept|Dog": 28.372, "day|Dog": 1.8437},
    ),
}


def by_name(sds):
    return pd.Series({f"random.sd[{name}]": value for name, value in sds.items()})


@pytest.mark.parametrize(
    ("name", "reml"),
    [
        ("Pastes", False),
        pytest.param("Penicillin", False, marks=slow),
        pytest.param("Pixel", True, marks=slow),
    ],
)
def test_beside_lmer(name, reml):
    loglik, coefficients, sds = LMER[name, reml]
    fit = CASES[name].fit(CASES[name].table(), reml=reml)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=0.002)
    np.testing.assert_allclose(fit.params[: len(coefficients)], coefficients, 1e-3)
    np.testing.assert_allclose(fit.params[by_name(sds).index], by_name(sds), 2e-3)


@pytest.mark.parametrize("name", ["guImmun", pytest.param("epil", marks=slow)])
def test_beside_the_exact_likelihood(name):
    table = CASES[name].table()
    fit = CASES[name].fit(table)
    exact = exact_likelihood.judge(CASES[name], table, fit, draws=2**12)
    assert fit.converged and fit.loglik == pytest.approx(exact.loglik + exact.gain, abs=0.2)
    assert exact.distances.abs().max() < 0.05
    assert abs(fit.loglik - exact.loglik) < 3 * np.hypot(fit.loglik_error, exact.error + 1e-3)


def test_the_exact_likelihood_itself():
    loglik, (mean,), sds = LMER["Pastes", False]
    model = MixedModel(CASES["Pastes"], CASES["Pastes"].table())
    params = pd.Series({"Intercept": mean, "family.sigma": 0.8234, **by_name(sds)})
    steps = pd.Series(1e-5, params.index)
    top = exact_likelihood.by_quadrature(model, params, steps)
    assert top.loglik == pytest.approx(loglik, abs=1e-4) and np.abs(top.gradient).max() < 0.01
    # Away from the maximum, the two methods must agree with each other.
    grid = exact_likelihood.by_quadrature(model, params + 0.5, steps)
    sampled = exact_likelihood.by_sampling(model, params + 0.5, steps, 2**12)
    assert sampled.loglik == pytest.approx(grid.loglik, abs=0.01)
    np.testing.assert_allclose(sampled.gradient, grid.gradient, atol=0.03)
