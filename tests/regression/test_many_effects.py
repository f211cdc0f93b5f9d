"""All that a fit with many effects does, against the dense algebra of a Gaussian mixed model."""

import functools
import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import long_table
from typer.testing import CliRunner

import qcjax as qc
from qcjax.cli.app import app

NESTED = "y ~ x + (1 | school/pupil)"
CROSSED = "y ~ x + (1 | school) + (1 | item)"
SDS = ["random.sd[Intercept|school]", "random.sd[Intercept|pupil:school]"]


@functools.cache
def table():
    """Sixteen schools of six pupils, numbered within their school, who answer some of 5 items."""
    rng, row = np.random.default_rng(3), np.arange(480)
    rows = pd.DataFrame({"school": row // 30, "pupil": row // 5 % 6, "item": row % 5})
    rows["id"], rows["x"] = row // 5, rng.normal(size=480)
    school, pupil, item = 0.8 * rng.normal(size=16), rng.normal(size=96), rng.normal(size=5) / 2
    rows["y"] = 1 + rows.x / 2 + school[rows.school] + pupil[rows.id] + rng.normal(size=480)
    rows["y"] += item[rows.item]
    own = 0.3 * pupil + 0.4 * rng.normal(size=96)
    rows["k"] = np.where(rng.random(480) < 0.2, np.nan, rng.poisson(np.exp(0.5 + own[rows.id])))
    return rows.sample(frac=0.85, random_state=1)


@functools.cache
def fitted(formula=NESTED):
    return qc.fit(formula, table())


@functools.cache
def joint():
    families = ["gaussian", "poisson"]
    return qc.fit_multivariate("y + k ~ x + (1 | id)", table(), families)


def dense(fit, columns=("school", "id")):
    """X, the residuals, each factor's Z and variance, and the covariance V of all the rows."""
    rows = table()
    x = np.column_stack([np.ones(len(rows)), rows.x])
    designs = [pd.get_dummies(rows[name]).to_numpy(float) for name in columns]
    parts = list(zip(designs, fit.params.filter(like="random.sd") ** 2, strict=True))
    v = fit.params["family.sigma"] ** 2 * np.eye(len(rows)) + sum(s * z @ z.T for z, s in parts)
    return x, rows.y.to_numpy() - x @ fit.coef.to_numpy(), parts, v


def test_one_factor_predicts_at_its_fitted_effects(tmp_path):
    rows = long_table()
    fit = qc.fit("y ~ x + (1 | id)", rows, family="poisson")
    first, effect = fit.random_effects()["Intercept"].reset_index().iloc[0]
    new = pd.DataFrame({"x": 1.0, "id": [first, -1, np.nan]})
    with pytest.warns(qc.InputWarning, match="2 rows.*did not see, first '-1'.*1 with no level"):
        found = fit.predict(new, effects=True)
    eta, variance = fit.coef.sum(), fit.params["random.sd[Intercept]"] ** 2
    assert found.to_numpy() == pytest.approx(np.exp(eta + np.r_[effect, [variance / 2] * 2]))

    fit.save(path := tmp_path / "fit.json")
    as_text = pd.DataFrame({"x": [1.0], "id": [f"{first:.0f}"]})
    assert qc.load(path).predict(as_text, effects="id")[0] == pytest.approx(found[0])
    pd.testing.assert_frame_equal(qc.load(path).random_effects(), fit.random_effects())
    fit.save(path, effects=False)
    assert "effects" not in json.loads(path.read_text())["content"]["derived"]
    with pytest.raises(qc.InputError, match="no fitted effects"):
        qc.load(path).predict(as_text, effects=True)


@pytest.mark.slow
def test_a_nested_fit_has_a_sandwich_by_its_schools():
    fit, rows = fitted(), table()
    x, residuals, _, v = dense(fit)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=v).logpdf(residuals), abs=1e-6)
    assert (fit.cov_type, fit.n_groups, fit.nobs) == ("robust", 16, len(rows))
    # The coefficients and the variances are nearly orthogonal, so GLS gives almost the same.
    weighted = np.linalg.solve(v, x)
    scores = pd.DataFrame(weighted * residuals[:, None]).groupby(rows.school.to_numpy()).sum()
    shares = np.linalg.solve(x.T @ weighted, scores.T) ** 2
    factor = 16 / 15 * (len(rows) - 1) / (len(rows) - 2)
    assert fit.std_errors[:2].tolist() == pytest.approx(np.sqrt(factor * shares.sum(1)), rel=0.03)
    df = np.minimum(2 * shares.sum(1) ** 2 / (16 * shares.var(1)), 15)
    assert fit.df_inference[:2].tolist() == pytest.approx(df, rel=0.2)
    summary = fit.summary()
    assert ("Factor", "pupil:school: 96 levels") in summary.facts
    assert ("Integral", "exact") in summary.facts
    assert "In these rows, pupil:school is nested in school." in summary.notes


@pytest.mark.slow
def test_a_crossed_fit_has_the_models_errors_and_says_so():
    fit = fitted(CROSSED)
    x, _, _, v = dense(fit, ["school", "item"])
    expected = np.sqrt(np.diag(np.linalg.inv(x.T @ np.linalg.solve(v, x))))
    assert (fit.cov_type, fit.n_groups) == ("model", 1)
    assert fit.std_errors[:2].tolist() == pytest.approx(expected, rel=0.01)
    notes = " ".join(fit.summary().notes)
    assert "school is crossed with item" in notes and "errors are the model's" in notes
    for refused in (lambda: fit.cov_params("robust"), fit.bootstrap):
        with pytest.raises(qc.InputError, match="single cluster"):
            refused()
    for refused in (lambda: fit.model, fit.pad):
        with pytest.raises(qc.InputError, match="no sum over padded groups"):
            refused()


@pytest.mark.slow
def test_effects_and_predictions_are_those_of_the_joint_normal(tmp_path):
    fit, rows = fitted(), table()
    x, residuals, parts, v = dense(fit)
    precision, tables, moves = np.linalg.inv(v), fit.random_effects(), []
    assert list(tables) == ["school", "pupil:school"]
    by_id = [f"{k % 6}:{k // 6}" for k in range(96)]
    for own, (z, s) in zip(
        [tables["school"], tables["pupil:school"].loc[by_id]], parts, strict=True
    ):
        means = s * z.T @ precision @ residuals
        sds = np.sqrt(s - s**2 * np.diag(z.T @ precision @ z))
        assert own.to_numpy() == pytest.approx(np.column_stack([means, sds]), abs=1e-6)
        moves.append(z @ means)

    fixed, new = x @ fit.coef.to_numpy(), rows.drop(columns="y")
    fit.save(tmp_path / "fit.json")
    for each in (fit, qc.load(tmp_path / "fit.json")):
        assert each.predict(new[["x"]]).to_numpy() == pytest.approx(fixed)
        assert each.predict(new, effects=True).to_numpy() == pytest.approx(fixed + sum(moves))
        assert each.predict(new, effects="school").to_numpy() == pytest.approx(fixed + moves[0])
        with pytest.warns(qc.InputWarning, match="'pupil:school' are unknown"):
            alone = each.predict(new.head(1).assign(pupil=99), effects=True)
        assert alone.item() == pytest.approx(fixed[0] + moves[0][0])
        assert str(each.summary()) == str(fit.summary())

    found = fit.predict_conditional(quantiles=[0.9])
    mean, sd = rows.y - precision @ residuals / np.diag(precision), np.diag(precision) ** -0.5
    expected = np.column_stack([mean, sd, stats.norm.ppf(0.9, mean, sd)])
    assert found.to_numpy() == pytest.approx(expected, abs=2e-3)
    # A row of a new school has nothing to learn from the others.
    forecast = fit.predict_conditional(new.head(1).assign(school=99, y=np.nan), quantiles=[0.9])
    assert forecast.iloc[0, :2].tolist() == pytest.approx([fixed[0], v[0, 0] ** 0.5], abs=1e-4)
    shares = np.cumsum([s for _, s in parts]) / v[0, 0]
    assert fit.implied_correlation["mean"].to_numpy() == pytest.approx(shares)
    assert fit.marginal_effects(data=new[["x"]]).estimate.item() == pytest.approx(fit.coef["x"])


@pytest.mark.slow
def test_draws_share_the_effects_of_their_levels():
    fit = fitted()
    x, _, _, v = dense(fit)
    draws = np.array([fit.simulate(seed) for seed in range(150)]) - x @ fit.coef.to_numpy()
    products = draws.T @ draws / len(draws)
    for value in np.unique(v.round(9)):
        assert products[np.isclose(v, value)].mean() == pytest.approx(value, abs=0.08)
    assert fit.simulate(1).to_numpy() == pytest.approx(fit.simulate(1, table()).to_numpy())


@pytest.mark.slow
def test_the_bootstraps_and_profiles_agree_with_wald():
    fit = fitted()
    names = ["Intercept", "x", SDS[1]]
    for kind, cov_type in (("cluster", "robust"), ("parametric", "model")):
        errors = np.sqrt(np.diag(fit.cov_params(cov_type).loc[names, names]))
        found = fit.bootstrap(60, kind).std_errors[names]
        assert found.to_numpy() == pytest.approx(errors, rel=0.3)
    limits = fit.profile_intervals(names)
    assert ((limits.upper - limits.lower) / 3.92).to_numpy() == pytest.approx(errors, rel=0.1)


@pytest.mark.slow
def test_the_check_passes_the_model_and_finds_a_missing_factor():
    fit, rows = fitted(), table()
    good = fit.check(rows.assign(y=fit.simulate(5)))
    assert not good.flagged and "distribution of the effects of school" in good.table.index
    # That model lacks the pupils, whose rows are neighbours once they are sorted.
    bad = fitted(CROSSED).check(rows.sort_index())
    assert bad.table.flagged["correlation of neighbours in school given the effects"]
    assert "further grouping factor" in " ".join(bad.messages)
    assert fit.plot().get_axes()


@pytest.mark.slow
def test_fits_with_different_factors_are_compared(tmp_path):
    nested, crossed, shuffled = fitted(), fitted(CROSSED), table().sort_index()
    pupils = qc.fit("y ~ x + (1 | id)", shuffled)
    none = qc.fit("y ~ x", shuffled, "item", covariance="independent")
    test = qc.lr_test(pupils, nested)
    assert test.statistic == pytest.approx(2 * (nested.loglik - pupils.loglik))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert "several restrictions" in qc.lr_test(none, crossed).reference
    with pytest.raises(qc.InputError, match="'random effects' is no special case"):
        qc.lr_test(pupils, crossed)
    assert qc.compare(none, crossed, nested, pupils).index[0] == 2
    with pytest.raises(qc.InputError, match="different rows"):
        qc.compare(nested, qc.fit("y ~ x + (1 | id)", shuffled.iloc[1:]))

    def loaded(fit):
        fit.save(tmp_path / "fit.json")
        return qc.load(tmp_path / "fit.json")

    schools = qc.fit("y ~ x + (1 | school)", shuffled)
    expected = qc.lr_test(schools, crossed).p_value
    assert qc.lr_test(loaded(schools), loaded(crossed)).p_value == expected
    with pytest.raises(qc.InputError, match="not nested"):
        qc.lr_test(loaded(pupils), loaded(crossed))


@pytest.mark.slow
def test_traits_over_time_have_their_closed_form_moments():
    fit, rows = joint(), table()
    assert (fit.n_groups, fit.nobs) == (96, len(rows))
    assert not fit.params.index.str.startswith("cov.").any()
    a, b, rho = fit.params.filter(like="random.")
    mean = np.exp(fit.coef["k"] @ [np.ones(len(rows)), rows.x] + b**2 / 2)
    assert fit.predict(rows[["x"]])["k"].to_numpy() == pytest.approx(mean)
    # By Stein's lemma, Cov(y, k) is the covariance of their effects times E[k].
    sigma = fit.params.filter(like="sigma").item()
    variances = (a**2 + sigma**2) * (mean + mean**2 * np.expm1(b**2))
    expected = np.mean(rho * a * b * mean / np.sqrt(variances))
    assert fit.implied_correlation.loc["y", "k"] == pytest.approx(expected)
    effects = fit.random_effects().loc[rows.id]
    moved = fit.predict(kind="linear", effects=True) - fit.predict(kind="linear")
    assert moved.to_numpy() == pytest.approx(effects[["y:Intercept", "k:Intercept"]].to_numpy())
    assert fit.predict_conditional(quantiles=()).notna().all(axis=None)
    assert not fit.check(rows.assign(**fit.simulate(2))).flagged
    assert "Multivariate mixed model" in fit.summary()


@pytest.mark.slow
def test_the_effects_given_one_visit_are_those_of_a_plain_sum():
    fit, visit = joint(), table().dropna().head(1)
    a, b, rho = fit.params.filter(like="random.")
    u, v = np.meshgrid(*[np.linspace(-6, 6, 201)] * 2)
    effects = np.array([a * u, b * (rho * u + np.sqrt(1 - rho**2) * v)])
    eta = (fit.coef.T @ [1, visit.x.item()]).to_numpy()[:, None, None] + effects
    weights = stats.norm.pdf(visit.y.item(), eta[0], fit.params.filter(like="sigma").item())
    weights *= stats.poisson.pmf(visit.k.item(), np.exp(eta[1])) * np.exp(-(u * u + v * v) / 2)
    means, squares = (np.sum(effects**k * weights, (1, 2)) / weights.sum() for k in (1, 2))
    expected = [*means, *np.sqrt(squares - means**2)]
    assert fit.random_effects(visit).iloc[0].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_commands_fit_and_predict(tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)))
        assert result.exit_code == 0, result.output
        return result.stdout

    # As numbers, these labels would be two pupils and not six.
    rows = table().assign(pupil=lambda t: np.array(["1", "01", "001", "2", "02", "002"])[t.pupil])
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    saved, fit = tmp_path / "fit.json", fitted()
    text = run("fit", path, NESTED, "--family", "gaussian", "--json", "--save", saved)
    assert json.loads(text)["loglik"] == pytest.approx(fit.loglik)
    found = pd.read_csv(io.StringIO(run("predict", saved, path, "--effects")))
    assert found["y_mean"].to_numpy() == pytest.approx(
        fit.predict(effects=True).to_numpy(), abs=1e-4
    )
