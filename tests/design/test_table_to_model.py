"""Dots, constants, rows with no trials, rounded times and slips in labels."""

import numpy as np
import pandas as pd
import pytest
from simulated import long_table

import qcjax as qc
from qcjax.design.grouping import group_rows
from qcjax.design.label_slips import slip_note
from qcjax.design.reading import read_sample
from qcjax.design.rounded_times import rounded_steps
from qcjax.design.sample import Roles
from qcjax.design.time_steps import calendar_step
from qcjax.families import make_family
from qcjax.runtime.devices import ALONE

RNG = np.random.default_rng(0)
SMALL = pd.DataFrame(
    {
        "id": np.repeat(range(40), 4),
        "y": RNG.poisson(2, 160),
        "x": RNG.normal(size=160),
        "w w": RNG.uniform(1, 2, 160),
        "arm": RNG.choice(["a", "b"], 160),
    }
)
TABLE = long_table()


def sample(formula, table=SMALL, family="poisson", zero=None, **roles):
    made = make_family(family, None, None, zero, None)
    return read_sample(table, Roles(formula, "id", **roles), made, qc.Independent())


def fit(formula, table=TABLE, family="poisson", **more):
    return qc.fit(formula, table, "id", family, **{"covariance": "independent", **more})


def reloaded(found, folder, **more):
    found.save(folder / "fit.json")
    return qc.load(folder / "fit.json", **more)


@pytest.mark.parametrize(
    ("mean", "zero", "expected"),
    [
        ("x + log(`w w`) + offset(x) + (1 | id)", "~ .", ["Intercept", "x", "log(`w w`)"]),
        ("x", "~.+`w w`", ["Intercept", "x", "w w"]),
        ("x * arm", "~ . - x:arm", ["Intercept", "x", "arm[T.b]"]),
        ("{x + 0.5} + np.exp(x)", "~ . - np.exp(x) - 1", ["x + 0.5"]),
        ("0 + C(arm)", ".", ["C(arm)[a]", "C(arm)[b]"]),
        ("1", "~ .", ["Intercept"]),
        ("x", "~ .:arm", ["Intercept", "x:arm[a]", "x:arm[b]"]),
        (". - arm + (1 | id)", "~ . - x", ["Intercept", "w w"]),
    ],
)
def test_a_dot_for_the_zeros_is_the_means_fixed_terms(mean, zero, expected):
    assert sample(f"y ~ {mean}", zero=zero).recipe.seconds["y"][0].names == expected


def test_a_fit_with_a_dot_for_the_zeros(tmp_path):
    table = SMALL.assign(y=SMALL.y * (SMALL.x < np.random.default_rng(1).logistic(size=160) + 1))
    found, expected = (fit("y ~ x", table, zero=zero) for zero in ("~ .", "~ x"))
    pd.testing.assert_series_equal(found.params, expected.params)
    new = table[["x"]]
    np.testing.assert_allclose(reloaded(found, tmp_path).predict(new), expected.predict(new))


def test_other_dots():
    terms = sample("log(y + 1) ~ . + (1 | id)", family="gaussian").recipe.terms
    assert terms == ["Intercept", "x", "w w", "arm[T.b]"]
    with pytest.warns(qc.InputWarning, match="dot in a random term had no effect"):
        sample("y ~ x + (1 + . | id)")


@pytest.mark.parametrize(
    ("formula", "more", "value"),
    [
        ("y ~ offset(log(14))", {}, np.log(14)),
        ("y ~ offset(-2) + offset(np.pi)", {}, np.pi - 2),
        ("y ~ offset(k)", {"context": {"k": 3}}, 3),
        ("y ~ offset(log(k))", {"context": {"k": 3}}, np.log(3)),
        ("y ~ offset(x.max())", {}, TABLE.x.max()),
        ("y ~ 1", {"offset": 1.5}, 1.5),
    ],
)
def test_a_constant_offset(formula, more, value, tmp_path):
    found = fit(formula, **more)
    assert found.coef["Intercept"] == pytest.approx(np.log(TABLE.y.mean()) - value, abs=1e-6)
    loaded = reloaded(found, tmp_path, trust=True, context=more.get("context"))
    np.testing.assert_allclose(loaded.predict(TABLE[:3]), TABLE.y.mean(), rtol=1e-6)


@pytest.mark.parametrize("term", ["I(2)", "k", "I(x.mean() * 0 + 2)"])
def test_a_constant_term(term):
    found = fit(f"y ~ 0 + {term}", context={"k": 2})
    assert found.coef.iloc[0] == pytest.approx(np.log(TABLE.y.mean()) / 2, abs=1e-6)
    np.testing.assert_allclose(found.predict(TABLE[:3]), TABLE.y.mean(), rtol=1e-6)


TRIED = SMALL.assign(n=SMALL.y, k=np.random.default_rng(2).binomial(SMALL.y, 0.4), weight=2.0)


@pytest.mark.parametrize(
    ("formula", "more"),
    [("cbind(k, n - k) ~ 1", {}), ("k ~ 1", {"trials": "n", "weights": "weight"})],
)
def test_rows_with_no_trials_are_left_out(formula, more):
    found, empty = fit(formula, TRIED, "binomial", **more), TRIED.n == 0
    share = TRIED.k.sum() / TRIED.n.sum()
    assert found.coef["Intercept"] == pytest.approx(np.log(share / (1 - share)), abs=1e-6)
    assert found.n_dropped == empty.sum() > 0
    assert f"{empty.sum()} rows with no trials" in str(found.summary())
    np.testing.assert_allclose(found.predict(TRIED), share * TRIED.n.mask(empty), rtol=1e-6)
    with pytest.raises(qc.InputError, match="outside the support"):
        fit(formula, TRIED.assign(k=TRIED.k + empty), "binomial", **more)


def test_a_trait_with_no_trials_is_missing():
    how = {"families": ["binomial", "gaussian"], "covariance": "independent"}
    found = qc.fit_multivariate("cbind(k, n - k) + x ~ 1", TRIED, **how)
    share = TRIED.k.sum() / TRIED.n.sum()
    assert found.nobs == len(TRIED)
    for predicted in (found.predict(), found.predict(TRIED)):
        np.testing.assert_allclose(predicted.k, share * TRIED.n.mask(TRIED.n == 0), rtol=1e-6)
        np.testing.assert_allclose(predicted.x, TRIED.x.mean(), atol=1e-6)


IDS, VISIT = np.repeat(range(60), 6), np.tile(range(6), 60)
ENTRY = np.random.default_rng(3).uniform(20, 70, 60)[IDS]
ROUNDINGS = {
    "single": lambda t: t.astype(np.float32),
    "single years as text": lambda t: (t + 1970).astype(np.float32).astype(str).astype(float),
    "two decimals": lambda t: t.round(2),
    "three decimals": lambda t: t.round(3),
    "two decimals in single": lambda t: t.round(2).astype(np.float32),
}


def steps_of(time, kept=slice(None)):
    return rounded_steps(group_rows(pd.Series(IDS[kept]), pd.Series(time[kept])), ALONE)


def test_a_few_uneven_gaps_are_not_taken_for_rounded_steps():
    # Sitka's days, in hundreds. Their gaps are within rounding of 4, 5, 5 and 6 steps of 0.0534.
    time = np.array([1.52, 1.74, 2.01, 2.27, 2.58, np.nan])[VISIT]
    assert steps_of(time, VISIT < 5) is None


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("step", [1 / 12, 1 / 3, 30 / 365.25, 13 / 12])
@pytest.mark.parametrize("visits", [VISIT, np.array([0, 1, 3, 6, 12, 36])[VISIT]])
def test_the_step_behind_rounded_times(rounding, step, visits):
    found = steps_of(ROUNDINGS[rounding](ENTRY + step * visits))
    assert found.step == pytest.approx(step, rel=0.015)


@pytest.mark.parametrize(
    "gaps", [[7, 8], [1, 1.1], [0.2, 0.3], [0.08, 0.09], [0.5, 0.52], [0.25, 0.5], [1, 2**0.5]]
)
def test_truly_unequal_gaps_stay(gaps):
    assert steps_of(np.random.default_rng(4).choice(gaps, (60, 6)).cumsum(axis=1).ravel()) is None


def test_months_in_years():
    days = np.array([31, 28, 31, 30, 61])
    assert calendar_step(days / 365.25) == pytest.approx(1 / 12)
    assert calendar_step(np.array([31, 20, 45]) / 365.25) is None


@pytest.mark.parametrize(("covariance", "share"), [("markov", 1), ("markov", 0.8), ("ar1", 0.8)])
@pytest.mark.slow
def test_rounded_times_give_the_fit_of_exact_ones(covariance, share, tmp_path):
    y = np.random.default_rng(5).normal(size=(60, 6)).cumsum(axis=1).ravel() / np.sqrt(VISIT + 1)
    exact = pd.DataFrame({"id": IDS, "t": ENTRY + VISIT / 12, "y": y})
    exact, how = exact.sample(frac=share, random_state=0), {"covariance": covariance, "time": "t"}
    expected = fit("y ~ 1", exact, "gaussian", **how)
    for rounding in ("single", "two decimals"):
        table = exact.assign(t=ROUNDINGS[rounding](exact.t))
        found = fit("y ~ 1", table, "gaussian", **how)
        pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-5)
    loaded = reloaded(found, tmp_path)
    np.testing.assert_allclose(loaded.predict(table), expected.predict(exact), rtol=1e-5)
    off_the_steps = pd.DataFrame({"id": 0, "t": [40, 40.125]})
    np.testing.assert_allclose(*(f.predict(off_the_steps) for f in (loaded, expected)), rtol=1e-5)


PEOPLE = [f"P{k:02}" for k in range(9)]


@pytest.mark.parametrize(
    ("labels", "is_id", "named"),
    [
        (["Cold", "cold", "cold.", "warm"], False, "'Cold', 'cold', 'cold.'"),
        (["a", "a ", "b"], False, "'a', 'a '"),
        (["F", "M", "m"], False, "'M', 'm'"),
        (["No", "no", "yes"], False, "'No', 'no'"),
        (["A", "a", "B", "b"], False, None),
        (["AA", "Aa", "aa"], False, None),
        (["AB", "Ab", "aB", "ab"], False, None),
        (["1.5", "15", ".5", "5"], False, None),
        ([*PEOPLE, "p03"], True, "'P03', 'p03'"),
        ([*PEOPLE, "P03 "], True, "'P03', 'P03 '"),
        (["aB", "Ab", "xY", "Qr", "zz"], True, None),
        (["a1", "A1", "b1", "B1", "c1", "D1"], True, None),
    ],
)
def test_slips_in_labels(labels, is_id, named):
    for dtype in ("str", "category"):
        note = slip_note(pd.Series(labels, name="c", dtype=dtype), is_id)
        assert note is None if named is None else f"stop: {named}. They" in note


def test_slips_are_named_and_never_merged():
    table = TABLE.assign(air=np.resize(["Cold", "cold", "warm"], len(TABLE)))
    with pytest.warns(qc.InputWarning, match="'air'.*'Cold', 'cold'.*spell them alike"):
        found = fit("y ~ air", table)
    assert len(found.coef) == 3 and len(fit("y ~ C(air.str.lower())", table).coef) == 2
    with pytest.raises(qc.InputError, match="'Warm' differs from 'warm' only in case"):
        found.predict(pd.DataFrame({"air": ["Warm"]}))
    with pytest.raises(qc.InputError, match="'Cold' differs from 'cold'"):
        sample("air ~ x", table, "bernoulli")
    ordered = pd.Categorical(table.air, ordered=True)
    with pytest.warns(qc.InputWarning, match="'air'.*separate levels"):
        sample("air ~ x", table.assign(air=ordered), "ordinal")
    with pytest.warns(qc.InputWarning, match="'id'.*separate groups"):
        sample("y ~ x", table.assign(id=np.resize([*PEOPLE, "p03"], len(table))))


@pytest.mark.parametrize("rows", [20, 5_000])
def test_a_term_that_looks_at_other_rows_is_caught_wherever_it_does(rows):
    x = np.arange(rows, dtype=float)
    x[5] = x[2]
    table = pd.DataFrame({"id": np.arange(rows) // 2, "x": x, "y": np.arange(rows) % 3})
    found = sample("y ~ I(x.duplicated() * 1.0)", table)
    assert "rows of I(x.duplicated() * 1.0)" in found.recipe.spec.transform_state


@pytest.mark.parametrize("style", ["({:.2f})", "{:.2f}-"])
def test_an_accountants_negatives_are_no_factor(style):
    cells = [f"{x:.2f}" if x > 0 else style.format(-x) for x in SMALL.x - 1]
    with pytest.raises(qc.InputError, match=r"'x' holds numbers, but .* sign first"):
        sample("y ~ x", SMALL.assign(x=cells))


def test_a_quoted_name_is_no_constant():
    with pytest.raises(qc.InputError, match="without quotes"):
        sample("y ~ offset('x')")
