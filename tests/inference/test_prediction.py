import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import log_density
from scipy import stats
from simulated import long_table, poisson_fit, trait_fit
from statsmodels.tools.numdiff import approx_fprime

import qcjax as qc

NEW = pd.DataFrame(
    {"id": "p", "x": [0.5, -1, 0.2], "z": [0.1, 0.9, 0.4], "y": [6, 4, np.nan]}, index=[9, 9, 4]
)
COUNTS = np.arange(35)


def joint(params):
    bases = [stats.poisson(np.exp(params[:3] @ [1, x, z])) for x, z in NEW[["x", "z"]].to_numpy()]
    points = np.stack(np.meshgrid(*3 * [COUNTS], indexing="ij"), axis=-1)
    return np.exp(log_density(bases, np.full((3, 3), params[3]), points))


def marginal_means(params):
    mass = joint(params)
    return np.array([mass.sum(axis=others) @ COUNTS for others in ((1, 2), (0, 2), (0, 1))])


def test_the_mean_and_its_error_are_the_enumerated_ones():
    fit = poisson_fit()
    found, params = fit.predict(NEW, interval=True), fit.params.to_numpy()
    slopes = approx_fprime(params, marginal_means, centered=True)
    np.testing.assert_allclose(found["mean"], marginal_means(params))
    np.testing.assert_allclose(
        found.std_error**2, np.diag(slopes @ fit.cov_params() @ slopes.T), rtol=1e-5
    )
    assert (
        found.index.equals(NEW.index)
        and (found.lower < found["mean"]).all()
        and (found["mean"] < found.upper).all()
    )
    np.testing.assert_allclose(fit.predict(NEW[["x", "z"]], group_size=3), found["mean"])
    np.testing.assert_allclose(np.exp(fit.predict(NEW, "linear")), fit.predict(NEW, "base_mean"))


def test_the_next_visit():
    fit = poisson_fit()
    mass, found = (
        joint(fit.params.to_numpy())[6, 4],
        fit.predict_conditional(NEW, [0.1, 0.9]).iloc[2],
    )
    mean = mass @ COUNTS / mass.sum()
    wanted = [
        mean,
        np.sqrt(mass @ (COUNTS - mean) ** 2 / mass.sum()),
        *np.searchsorted(np.cumsum(mass) / mass.sum(), [0.1, 0.9]),
    ]
    np.testing.assert_allclose(found, wanted)
    hidden = fit.predict_conditional(NEW.assign(y=[np.nan, 4, np.nan]), [0.1, 0.9]).iloc[0]
    np.testing.assert_allclose(fit.predict_conditional(NEW, [0.1, 0.9]).iloc[0], hidden)


def test_new_rows_are_read_as_the_fitted_ones():
    table = long_table().assign(o=lambda t: t.z)
    fit = qc.fit("y ~ scale(x) + C(arm) + bs(t, df=4)", table, "id", "poisson", offset="o")
    some = table[table.id.isin([3, 8])]
    np.testing.assert_allclose(fit.predict(some), fit.predict()[some.index])
    np.testing.assert_allclose(
        fit.predict(some.assign(o=some.o + 1), "linear"), fit.predict(some, "linear") + 1
    )
    assert list(fit.predict(some.assign(x=some.x.shift())).isna()) == [True] + [False] * (
        len(some) - 1
    )
    for change, words in [({"arm": "d"}, "'arm' has the level 'd'"), ({"t": 99}, "Cannot compute")]:
        with pytest.raises(qc.InputError, match=words):
            fit.predict(some.assign(**change))
    with pytest.raises(qc.InputError, match="column 'o'"):
        fit.predict(some.drop(columns="o"))
    with pytest.raises(qc.InputError, match="held numbers"):
        poisson_fit().predict(NEW.assign(x="low"))


def test_a_fit_keeps_its_own_copy_of_the_rows():
    table = long_table().astype({"y": float})
    fit = qc.fit("y ~ x + z", table, "id", "poisson")
    table.loc[:, ["x", "y"]] = 0.0
    pd.testing.assert_frame_equal(fit.check().table, poisson_fit().check().table)


def test_marginal_effects_match_statsmodels_under_independence():
    table = long_table("bernoulli").assign(w=lambda t: 1 * (t.z > 0.5))
    ours = qc.fit(
        "y ~ x + w", table, "id", "bernoulli", covariance="independent", cov_type="model"
    ).marginal_effects()
    theirs = (
        sm.Logit(table.y, sm.add_constant(table[["x", "w"]])).fit(disp=0).get_margeff(dummy=True)
    )
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]].T, [theirs.margeff, theirs.margeff_se], rtol=1e-5
    )
    assert list(ours.contrast) == ["slope", "1 vs 0"]


def test_marginal_effects_are_on_the_exact_mean():
    fit, table = poisson_fit(), long_table()
    slope = (
        fit.predict(table.assign(x=table.x + 1e-4)) - fit.predict(table.assign(x=table.x - 1e-4))
    ).mean() / 2e-4
    assert fit.marginal_effects("x").estimate[0] == pytest.approx(slope, rel=1e-6)


def test_simulate_is_seeded_and_has_the_implied_moments():
    fit = poisson_fit()
    assert fit.simulate(seed=1).equals(fit.simulate(seed=1)) and not fit.simulate(seed=1).equals(
        fit.simulate(seed=2)
    )
    draws = np.array([fit.simulate(seed) for seed in range(200)])
    scaled = (draws - fit.predict().to_numpy()) / draws.std(axis=0)
    together = np.diff(long_table().id) == 0
    assert abs(scaled.mean()) < 0.015
    assert np.mean((scaled[:, 1:] * scaled[:, :-1])[:, together]) == pytest.approx(
        fit.implied_correlation["mean"], abs=0.015
    )


@pytest.mark.slow
def test_check_flags_nhefs_and_says_when_correlation_is_out_of_reach():
    data = qc.datasets.nhefs()
    poisson, wide = (
        qc.fit("smoke ~ sex + age + price", data, "seqn", name).check()
        for name in ("poisson", "negative_binomial")
    )
    assert (
        poisson.flagged
        and poisson.table.flagged["variance"]
        and "negative binomial" in " ".join(poisson.messages)
    )
    advice = " ".join(wide.messages)
    assert "beyond what a quasi-copula can express" in advice and "GLMM" in advice
    assert wide.table.flagged["variance"] and "negative binomial" not in advice


def test_reach_is_one_half_for_two_gaussians():
    """With c = 0 and Gamma = 11', E[r1 r2] = 1 and E[r^2] = 2."""
    check = qc.fit("y ~ x", long_table("gaussian", sizes=(2, 2), spread=3), "id").check()
    assert check.table.reach["correlation of neighbours"] == pytest.approx(0.5) and check.flagged


@pytest.mark.parametrize("kind", ["longitudinal", "traits"])
@pytest.mark.slow
def test_check_passes_data_from_the_model(kind):
    fit, table = (poisson_fit("ar1"), long_table()) if kind == "longitudinal" else trait_fit()
    flags, residuals = [], []
    for seed in range(40):
        draws = pd.DataFrame(fit.simulate(seed))
        data = table.assign(**draws.where(table[draws.columns].notna()))
        check = fit.check(data, seed=seed)
        flags.append(check.flagged)
        residuals.append(np.ravel(check.residuals))
    residuals = np.concatenate(residuals)
    residuals = residuals[np.isfinite(residuals)]
    assert sum(flags) <= 4 and stats.kstest(residuals, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 3 / np.sqrt(residuals.size)


def test_plot(tmp_path):
    figure = trait_fit()[0].plot()
    figure.savefig(tmp_path / "check.png")
    assert len(figure.axes) == 10 and figure._repr_png_().startswith(b"\x89PNG")
