"""Tests of terms, marginal means and contrasts, against R's results from emmeans.R."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcjax as qc

R = json.loads(Path(__file__).with_name("emmeans.json").read_text())
TRIAL = pd.read_csv(Path(__file__).with_name("trial.csv"))
TERMS = "arm * sex + arm * age"
INTERVAL = "estimate", "std_error", "lower", "upper"


def glm(formula, table=TRIAL, family="poisson", **more):
    return qc.fit(formula, table, "id", family, covariance="independent", cov_type="model", **more)


@functools.cache
def rates():
    return glm(f"count ~ {TERMS} + offset(log(days))")


def agree(table, expected, columns=INTERVAL, rtol=1e-5, atol=1e-7):
    for name in columns:
        np.testing.assert_allclose(
            table[name], np.array(expected[name], float), rtol, atol, err_msg=name
        )


def same_tests(table, expected, rtol=1e-5):
    """joint_tests rounds each statistic over its degrees of freedom to three decimals."""
    rows = zip(expected["term"], expected["df"], expected["statistic"], strict=True)
    for term, df, statistic in rows:
        if term != "(confounded)":
            assert table.df[term] == df
            assert table.statistic[term] == pytest.approx(statistic, rel=rtol, abs=6e-4 * df)


def test_terms_are_those_of_joint_tests_and_of_car():
    same_tests(glm(f"count ~ {TERMS}").anova(), R["poisson"]["joint_tests"])
    table, car = rates().anova(), R["poisson"]["car"]
    assert list(table.index) == [term.replace("centred", "age") for term in car["term"]]
    agree(table, car, ["statistic", "df", "p_value"], rtol=2e-5)


def test_means():
    means, expected = functools.partial(rates().marginal_means, at={"days": 10}), R["poisson"]
    agree(means("arm"), expected["equal"])
    agree(means("arm", weights="observed"), expected["observed"])
    agree(means("age", by="arm", at={"age": [40, 60], "days": 10}), expected["at"])
    agree(means("arm", by="sex", scale="response"), expected["cells"])
    agree(means("arm", scale="response"), expected["response"], INTERVAL[:2])


def test_contrasts():
    contrasts, expected = functools.partial(rates().contrasts, at={"days": 10}), R["poisson"]
    every = *INTERVAL, "p_value"
    agree(contrasts("arm", scale="response", adjust="none"), expected["differences"], every)
    agree(contrasts("arm", by="sex", adjust="holm"), expected["holm"], every)
    # R's own integral is random, with an error of about 0.001.
    pairs = contrasts("arm", by="sex")
    agree(pairs, expected["simultaneous"], every, atol=1e-3)
    assert list(pairs.contrast) == ["b - a", "c - a", "c - b"] * 2
    ratios = contrasts("arm", by="sex", reference="b", exponentiate=True)
    agree(ratios, expected["ratios"], every, atol=1e-3)
    agree(ratios, expected["ratios"], INTERVAL[:2])
    assert list(ratios.contrast) == ["a / b", "c / b"] * 2


def test_an_empty_cell():
    table = TRIAL[(TRIAL.arm != "c") | (TRIAL.sex != "M")].assign(visit=TRIAL.t.astype(str) + "st")
    with pytest.warns(qc.FitWarning, match="aliased"):
        fit = glm("count ~ arm * sex + visit", table)
    with pytest.warns(qc.InputWarning, match="Only 1 of the 2 contrasts of arm|sex has no test"):
        tests = fit.anova()
    same_tests(tests, R["empty"]["joint_tests"])
    assert np.isnan(tests.p_value["sex"])
    with pytest.warns(qc.InputWarning, match="1 of 3 estimates for count are NaN.*never saw"):
        agree(fit.marginal_means("arm"), R["empty"]["arm"])
    # No visit's mean is estimable, but their differences are.
    agree(fit.contrasts("visit", adjust="none"), R["empty"]["visits"])


def test_transforms_are_taken_of_the_mean():
    fit = glm("count ~ sex * bs(age, df=4) + log(days)")
    agree(fit.marginal_means("age", by="sex", at={"age": [40, 60]}), R["spline"]["means"])
    agree(fit.contrasts("sex"), R["spline"]["sex"])
    assert fit.anova().p_value["sex"] == pytest.approx(R["spline"]["sex"]["p_value"], rel=1e-5)


def test_a_transformed_response_stays_so_and_a_note_says_it():
    means = glm("log(days) ~ arm", family="gaussian").marginal_means("arm", scale="response")
    np.testing.assert_allclose(means.estimate, np.log(TRIAL.days).groupby(TRIAL.arm).mean())
    assert any("not transformed back" in note for note in means.attrs["notes"])


@pytest.mark.slow
def test_lmer_and_gls():
    """Their covariances leave out the estimation of the variances, which changes them a little."""
    fit = qc.fit("y ~ arm * sex + age + (1 | id)", TRIAL, cov_type="model")
    same_tests(fit.anova(), R["lmer"]["joint_tests"], rtol=5e-3)
    for scale in "link", "response":
        means = fit.marginal_means("arm", by="sex", scale=scale)
        agree(means, R["lmer"]["means"], ["estimate"], atol=1e-5)
        agree(means, R["lmer"]["means"], ["std_error"], rtol=2e-3)
    visits = {"correlation": "unstructured", "time": "t", "dispersion": "~ C(t)"}
    fit = qc.fit("y ~ arm * C(t)", TRIAL, "id", copula="gaussian", cov_type="model", **visits)
    for scale in "link", "response":
        found = fit.contrasts("arm", by="t", reference="a", scale=scale, adjust="none")
        agree(found, R["gls"]["contrasts"], ["estimate"], atol=1e-5)
        agree(found, R["gls"]["contrasts"], ["std_error"], rtol=1e-2)
    assert fit.anova().df["dispersion:C(t)"] == 2


@pytest.mark.slow
def test_excess_zeros():
    fit, expected = glm("zeros ~ arm + sex + age", zero="~ sex"), R["zeros"]
    same_tests(tests := fit.anova(), expected["joint_tests"], rtol=1e-3)
    assert tests.statistic["zero:sex"] == pytest.approx(expected["zero_sex"], rel=1e-3)
    agree(fit.marginal_means("arm"), expected["link"], rtol=1e-3)
    means = fit.marginal_means("arm", by="sex", scale="response")
    agree(means, expected["response"], INTERVAL[:2], rtol=1e-3)


def test_an_ordinal_response():
    fit, expected = glm("grade ~ arm * sex + age", family="ordinal"), R["ordinal"]
    same_tests(fit.anova(), expected["joint_tests"])
    agree(fit.marginal_means("arm"), expected["link"], atol=1e-6)
    agree(fit.marginal_means("arm", scale="response"), expected["response"], INTERVAL[:2])
    row = pd.DataFrame({"arm": ["b"], "sex": "M", "age": 60})
    found = fit.predict(row, "probabilities", interval=True).iloc[0].unstack()
    columns = "probability", *INTERVAL[1:]
    theirs = map(expected["probabilities"].get, ["fit", "se.fit", "lwr", "upr"])
    agree(found, dict(zip(columns, theirs, strict=True)), columns)
