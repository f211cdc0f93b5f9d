"""The six fits by QuasiCopula.jl: three from the paper, three from that package's manual."""

import numpy as np
import pytest
from public_data import table

import qcjax as qc
from qcjax.estimation.fitting import Options
from qcjax.estimation.objectives import objective_of

NHEFS = ("nhefs", "seqn")
FITS = [
    (*NHEFS, "smoke ~ sex + age + price", "poisson", "random_intercept", 0,
     [2.50875170, -0.20958388, -0.00877150, 0.43386042], {"cov.theta": 7.080475}, -20690.797427),
    (*NHEFS, "smoke ~ sex + age + price", "negative_binomial", "random_intercept", 0,
     [2.58026349, -0.18738860, -0.00879839, 0.40172233],
     {"cov.theta": 0, "family.r": 1.140665}, -12037.587443),
    (*NHEFS, "heavy ~ sex + age + price", "bernoulli", "random_intercept", 0,
     [-1.76790978, -0.79333291, -0.04037411, 2.23849558], {"cov.theta": 0.665845}, -1938.711890),
    ("epilepsy", "id", "counts ~ visit + trt", "poisson", "ar1", 1,
     [3.47447558, -1.32338471, -0.04366460], {"cov.sigma2": 0.534886, "cov.rho": 1}, -2196.430342),
    ("respiratory", "id", "outcome ~ center + age + baseline", "bernoulli", "cs", 1,
     [-0.83464542, 0.80916686, -0.02475969, 1.92866621],
     {"cov.sigma2": 0.170381, "cov.rho": 1}, -250.278751),
    ("mmmec", "region", "deaths ~ uvb", "poisson", ["intercept", "identity"], 0,
     [3.26736639, -0.07503868],
     {"cov.theta[intercept]": np.inf, "cov.theta[identity]": np.inf}, -5811.08344),
]  # fmt: skip


@pytest.mark.parametrize("published", FITS, ids=lambda fit: f"{fit[0]}-{fit[3]}")
def test_published_fit(published):
    data, groups, formula, family, covariance, ridge, coef, others, objective = published
    fit = qc.fit(formula, table(data), groups, family, covariance=covariance, ridge=ridge)
    assert fit.converged
    assert fit.objective == pytest.approx(objective, abs=2e-4)
    np.testing.assert_allclose(fit.coef, coef, atol=1e-3)
    np.testing.assert_allclose(fit.params[list(others)], list(others.values()), rtol=1e-3)
    assert set(fit.at_boundary) == {
        name for name, value in others.items() if value in (0, 1, np.inf)
    }
    assert fit.std_errors.isna().tolist() == [name in fit.at_boundary for name in fit.params.index]
    if data == "mmmec":
        np.testing.assert_allclose(fit.cov_shape, [0.733, 0.267], atol=1e-3)


def test_the_better_of_two_maxima_is_kept():
    fit = qc.fit("counts ~ visit + trt", table("epilepsy"), "id", "poisson")
    fitted = fit._fitted
    assert len(fitted.rivals)
    rival = objective_of(fitted.model, fit._analysis.sample, Options().site())
    gaps = [rival(fitted.x).value - rival(x).value for x in fitted.rivals]
    assert min(gaps) == pytest.approx(0.58, abs=0.01)
    assert "best of" in fit.summary()
