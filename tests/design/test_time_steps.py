"""A negative rho survives any equal steps in time, and a positive one keeps its unit."""

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.design.time_steps import common_step

VISIT = np.tile(np.arange(4), 200)
DAY = pd.Series(pd.Timestamp("2024-03-29") + pd.to_timedelta(VISIT, "D"))


def table(rho):
    y = np.random.default_rng(0).normal(size=(200, 4))
    for j in (1, 2, 3):
        y[:, j] = rho * y[:, j - 1] + np.sqrt(1 - rho**2) * y[:, j]
    data = pd.DataFrame({"id": np.repeat(range(200), 4), "t": VISIT, "y": y.ravel()})
    # Shuffled, and with some visits missed.
    return data.sample(frac=0.9, random_state=0)


def fit(data):
    return qc.fit("y ~ 1", data, "id", covariance="ar1", time="t")


def retimed(data, time):
    return data.assign(t=pd.Series(time))


@pytest.fixture(scope="module")
def plain():
    data = table(-0.5)
    return data, fit(data)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (VISIT * 14, "per step of 14 in 't'"),
        (VISIT / 2, "per step of 0.5 "),
        (DAY[0] + pd.to_timedelta(VISIT, "h"), "per step of 0.0416667 "),
        (pd.date_range("2023-01-01", periods=4, freq="MS")[VISIT], "rounded to whole steps"),
    ],
)
def test_equal_steps(plain, time, words, tmp_path):
    data, expected = retimed(plain[0], time), plain[1]
    with pytest.warns(qc.FitWarning, match=words):
        found = fit(data)
    assert expected.params["cov.rho"] < -0.3
    np.testing.assert_allclose([*found.params, found.loglik], [*expected.params, expected.loglik])
    found.save(tmp_path / "fit.json")
    with pytest.warns(qc.FitWarning, match=words):
        loaded = qc.load(tmp_path / "fit.json")
    np.testing.assert_allclose(
        loaded.predict_conditional(data[:50]),
        expected.predict_conditional(plain[0][:50]),
    )


def test_a_clock_change_loses_no_day(plain):
    local = DAY.dt.tz_localize("Europe/Oslo")
    for time in (local, local.map(pd.Timestamp.isoformat)):
        np.testing.assert_allclose(fit(retimed(plain[0], time)).params, plain[1].params)


def test_value_labels_count_by_their_codes(plain, tmp_path):
    data = plain[0][plain[0].t != 1]
    labels = {"t": {0: "start", 2: "middle", 3: "end"}}
    data.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    np.testing.assert_allclose(fit(qc.read_table(tmp_path / "t.dta")).params, fit(data).params)


def test_new_times_must_fall_on_the_steps(plain):
    with pytest.warns(qc.FitWarning):
        found = fit(retimed(plain[0], VISIT * 14))
    with pytest.raises(qc.InputError, match="steps of 14 in 't', but row 2 and row 1 are 7 apart"):
        found.predict_conditional(pd.DataFrame({"id": 1, "t": [7, 0], "y": [np.nan, 1]}))


def test_rho_keeps_its_unit_where_it_can(plain):
    weekly = fit(retimed(plain[0], VISIT * 7)).params["cov.rho"]
    assert weekly**7 == pytest.approx(plain[1].params["cov.rho"], rel=1e-4)
    data = table(0.5)
    fortnightly = fit(retimed(data, VISIT * 14)).params["cov.rho"]
    assert fortnightly**14 == pytest.approx(fit(data).params["cov.rho"], rel=1e-4)


@pytest.mark.parametrize("whole", [False, True])
def test_uneven_gaps_say_what_they_miss(plain, whole):
    time = 7 * (VISIT + np.random.default_rng(1).uniform(0, 0.8, VISIT.size))
    with pytest.warns(qc.FitWarning) as caught:
        fit(retimed(plain[0], time.round() if whole else time))
    assert any("too uneven" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("gaps", "step"),
    [
        ([28, 42], 14),
        ([7, 7, 7 - 1 / 24], 1),
        ([0.5, 0.5, 11 / 24], 0.5),
        ([365, 365, 366, 731], 365.25),
        ([1, 2**0.5], None),
    ],
)
def test_common_step(gaps, step):
    assert common_step(np.array(gaps, float)) == step
