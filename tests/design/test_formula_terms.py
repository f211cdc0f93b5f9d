"""Terms mean the same on any rows, whatever the columns' names, types and sizes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import long_table

import qcjax as qc

TABLE = long_table().assign(
    **{"a b": lambda t: 9 + t.z, "a_b": lambda t: t.x, "a-b": lambda t: t.t**0.5},
    pop=lambda t: (1e6 + 4e6 * t.z).astype(np.int64),
)
CONTEXT = {"zscore": lambda x: (x - x.mean()) / x.std(), "cube": lambda x: x**3}


def fit(terms, table=TABLE, response="y", family="poisson"):
    return qc.fit(f"{response} ~ {terms}", table, "id", family, context=CONTEXT)


SAME = {
    "I(x - x.mean())": lambda t: t.x - t.x.mean(),
    "I((x - np.mean(x)) / np.std(x))": lambda t: (t.x - t.x.mean()) / t.x.std(ddof=0),
    "I(x / max(x) + len(x))": lambda t: t.x / t.x.max() + len(t),
    "I(x > x.quantile(0.3))": lambda t: t.x > t.x.quantile(0.3),
    "I(x - x.iloc[0])": lambda t: t.x - t.x.iloc[0],
    "I(center(x) * center(x))": lambda t: (t.x - t.x.mean()) ** 2,
    "I(x.groupby(id).transform('mean'))": lambda t: t.x.groupby(t.id).transform("mean"),
    "I(`a b` * a_b)": lambda t: t["a b"] * t.a_b,
    "I(center(`a b`) + center(`a-b`) * center(a_b))": lambda t: (
        t["a b"] - t["a b"].mean() + (t["a-b"] - t["a-b"].mean()) * (t.x - t.x.mean())
    ),
    "I(pop ** 3)": lambda t: t["pop"] ** 3.0,
    "np.power(pop, 3)": lambda t: t["pop"] ** 3.0,
    "cube(pop)": lambda t: t["pop"] ** 3.0,
    "pop:I(pop * pop)": lambda t: t["pop"] ** 3.0,
    "I(t & 1)": lambda t: t.t % 2,
    "I((x > 0) + (z > 0.5))": lambda t: 1 * (t.x > 0) + 1 * (t.z > 0.5),
}


@pytest.mark.parametrize("term", SAME)
def test_a_term_equals_its_column_on_other_rows_and_after_saving(term, tmp_path):
    table = TABLE.assign(made=SAME[term])
    found, wanted = fit(term), fit("made", table)
    np.testing.assert_allclose(found.coef, wanted.coef, rtol=1e-6)
    found.save(tmp_path / "fit.json")
    for each in (found, qc.load(tmp_path / "fit.json", trust=True, context=CONTEXT)):
        some = table[table.id.isin([3, 8])]
        np.testing.assert_allclose(each.predict(some), wanted.predict(some), rtol=1e-6)


def test_marginal_effects_hold_summaries_fixed():
    found, wanted = (fit(term).marginal_effects() for term in ("I(x - x.mean())", "x"))
    pd.testing.assert_frame_equal(found.iloc[:, :5], wanted.iloc[:, :5], rtol=1e-5)


def test_a_response_keeps_its_scale():
    table = TABLE.assign(made=(TABLE.y - TABLE.y.mean()) / TABLE.y.std())
    found, wanted = (fit("x", table, response, "gaussian") for response in ("scale(y)", "made"))
    np.testing.assert_allclose(
        found.predict_conditional(table[:20], []), wanted.predict_conditional(table[:20], [])
    )


@pytest.mark.parametrize("term", ["x.rank()", "np.cumsum(x)", "zscore(x)", "I(x.diff().fillna(0))"])
def test_what_cannot_be_learned_serves_the_fitted_rows_alone(term):
    found = fit(term)
    np.testing.assert_allclose(found.predict(TABLE), found.predict())
    for other in (TABLE[:1], TABLE.assign(x=TABLE.x + 1)):
        with pytest.raises(qc.InputError, match=r"depends on the other rows.*as a column"):
            found.predict(other)
    with pytest.raises(qc.InputError, match="depends on the other rows"):
        found.marginal_effects()


def test_a_fit_that_learned_nothing_serves_its_own_rows_with_a_warning():
    found = fit("I(x - x.mean())")
    found._fitted.recipe.spec.transform_state.clear()  # As in a file of format 1.
    with pytest.warns(qc.InputWarning, match="only for the rows that were fitted"):
        np.testing.assert_allclose(found.predict(TABLE), found.predict())
    for work in (lambda: found.predict(TABLE[:9]), found.marginal_effects):
        with pytest.raises(qc.InputError, match="depends on the other rows"):
            work()


@pytest.fixture(scope="module")
def fits():
    formulas = ["scale(x) + I(z - z.mean()) + I(t / t.max())", "arm + I(x > np.median(x))"]
    formulas += ["bs(x, knots=np.quantile(x, [0.5]), degree=2)"]
    return [fit(terms) for terms in formulas]


@settings(max_examples=8)
@given(st.lists(st.integers(0, 149), min_size=1, max_size=5, unique=True))
def test_a_prediction_does_not_depend_on_the_other_groups(fits, groups):
    some = pd.concat(TABLE[TABLE.id == group] for group in groups)
    for each in fits:
        np.testing.assert_allclose(each.predict(some), each.predict()[some.index])
        given, whole = (each.predict_conditional(rows, []) for rows in (some, None))
        np.testing.assert_allclose(given, whole.loc[some.index])


@pytest.mark.parametrize(
    "terms",
    ["bs(x, df=50000)", "poly(x, 3000)", "cr(x, df=900):bs(z, 900)", "C(np.round(x, 4))"],
)
def test_too_many_columns_are_never_built(terms):
    table = long_table(groups=5000)
    tracemalloc.start()
    with pytest.raises(qc.InputError, match="limit is 1000"):
        fit(terms, table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize("label", ["3+", "many"])
def test_a_common_label_among_few_numbers_is_a_level(label):
    codes = np.minimum(TABLE.t // 3, 3)
    found = fit("kids", TABLE.assign(kids=codes.astype(str).replace("3", label)))
    np.testing.assert_allclose(found.coef, fit("C(kids)", TABLE.assign(kids=codes)).coef)
    assert f"kids is read as a factor, since it holds '{label}'" in found.summary()


def test_names_that_differ_only_in_case():
    table = TABLE[["id", "x", "y"]].rename(columns=str.upper)
    with pytest.warns(qc.InputWarning, match="'Y' is taken for 'y'"):
        found = fit(".", table)
    assert list(found.coef.index) == ["Intercept", "X"] and "'ID' is taken" in found.summary()
    with pytest.warns(qc.InputWarning, match="'ID' is taken for 'id'"):
        np.testing.assert_allclose(found.predict(table), fit("x").predict())
    with pytest.raises(qc.InputError, match="Unknown column 'ab'"):
        fit("ab", TABLE.assign(Ab=TABLE.x, AB=TABLE.z))


def test_a_threshold_has_contrasts_or_no_effect_but_a_hinge_has_a_slope():
    table = TABLE.assign(k=TABLE.t.clip(upper=5))
    found = fit("I(k >= 3) + I(x > 0) + I((z > 0.5) * (z - 0.5))", table, family="gaussian")
    with pytest.warns(qc.InputWarning, match="'x' has no marginal effect, since its terms jump"):
        effects = found.marginal_effects()
    step, hinge = found.coef.iloc[1], found.coef.iloc[3] * np.mean(table.z > 0.5)
    np.testing.assert_allclose(effects.estimate, [0, step, step, step, np.nan, hinge], 1e-5)


def test_terms_within_groups_have_no_effect_and_say_what_they_see():
    within = "z + I(x - x.groupby(id).transform('first'))"
    with pytest.warns(qc.InputWarning, match="'x' has no marginal effect"):
        assert list(fit(within).marginal_effects().contrast) == ["slope", "none"]
    with pytest.warns(qc.InputWarning, match="only the complete rows"):
        fit(within, TABLE.assign(y=TABLE.y[1:]))
    with pytest.warns(qc.FitWarning, match="Fewer than four groups"):
        rare = fit("I(x > x.groupby(arm).transform('mean') + 2.5)")
    with pytest.raises(qc.InputError, match="depends on the other rows"):
        rare.predict(TABLE[:3])


def test_a_date_has_a_slope_per_day():
    table = TABLE.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.t, "D"))
    found = fit("I((date - date.min()).dt.days)", table, family="gaussian")
    assert found.marginal_effects().estimate.tolist() == pytest.approx([found.coef.iloc[1]])


def test_value_labels_compare_as_their_codes(tmp_path):
    table, labels = TABLE[["id", "y"]].assign(k=TABLE.t.clip(upper=4)), dict(enumerate("vwxyz"))
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"k": labels})
    found = fit("I(k == 2) + I(k > 3) + I(k == 'w')", qc.read_table(tmp_path / "t.dta"))
    np.testing.assert_allclose(found.coef, fit("I(k == 2) + I(k > 3) + I(k == 1)", table).coef)
