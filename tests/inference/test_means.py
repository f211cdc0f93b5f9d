"""What tests of terms and marginal means must satisfy in models that R does not have."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import long_table, trait_fit

import qcjax as qc
from qcjax.inference.multiplicity import adjust_family
from qcjax.tables.frames import ValueLabel

TABLE = long_table().assign(
    sex=lambda t: np.where(t.id % 3, "F", "M"), w=lambda t: 1.0 + t.id % 4, age=lambda t: t.id % 37
)
LABELS = pd.Index([ValueLabel("no", 1), ValueLabel("yes", 5)], object)
SAVED = Path(__file__).parents[1] / "saved"


def plain(formula, table=TABLE, **more):
    return qc.fit(formula, table, "id", "poisson", covariance="independent", **more)


@functools.cache
def crossed_fit():
    return qc.fit("y ~ arm * sex + arm * x", TABLE, "id", "poisson")


def close(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "table"),
    [
        ("y ~ arm * sex + arm * x", TABLE.replace({"arm": {"a": "z"}, "sex": {"F": "W"}})),
        ("y ~ C(arm, contr.sum) * (C(sex, contr.helmert) + scale(x))", TABLE),
        (
            "y ~ 0 + arm * sex + arm * x",
            TABLE.assign(sex=1 + (TABLE.sex == "F"), x=9 * TABLE.x + 1e4),
        ),
        ("y ~ C(arm, levels=['c', 'a', 'b']) * (I(sex == 'F') + x)", TABLE),
    ],
)
def test_terms_do_not_depend_on_labels_contrasts_or_centring(formula, table):
    close(qc.fit(formula, table, "id", "poisson").anova(), crossed_fit().anova(), rtol=1e-5)


def test_tests_agree_with_tidy_and_wald_test():
    fit = plain("y ~ arm + sex + x + bs(z, df=4)")
    tests, tidy = fit.anova(), fit.tidy().set_index("term")
    close(tests.p_value[["sex", "x"]], tidy.p_value[["sex[T.M]", "x"]])
    close(tests.p_value["bs(z, df=4)"], fit.wald_test("bs(z, df=4)").p_value)
    close(tests.statistic["arm"], fit.wald_test("arm").statistic)
    columns = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    pairs = fit.contrasts("arm", adjust="none")
    close(pairs[columns][:2], tidy.loc[["arm[T.b]", "arm[T.c]"], columns])
    close(pairs.p_value[2], fit.wald_test("arm[T.c] = arm[T.b]").p_value)
    ratios = fit.tidy(exponentiate=True).set_index("term")
    close(ratios[["estimate", "lower", "upper"]], np.exp(tidy[["estimate", "lower", "upper"]]))
    close(ratios.std_error, np.exp(tidy.estimate) * tidy.std_error)
    close(ratios.p_value, tidy.p_value)
    assert list(crossed_fit().tidy(exponentiate=True).exponentiated[-2:]) == [True, False]


def test_a_term_takes_over_the_lower_ones_that_the_formula_lacks():
    fit = plain("y ~ sex + sex:arm + arm:center(x)")
    tests = fit.anova()
    assert tests.df.to_dict() == {"sex": 1, "sex:arm": 4, "arm:center(x)": 3}
    close(tests.statistic[1:], [fit.wald_test(term).statistic for term in tests.index[1:]])


def test_terms_that_need_the_fitted_rows_or_their_groups():
    fit = plain("y ~ arm * I(x.groupby(id).transform('mean')) + I(z.rank()) + I(age > 20)")
    tests = fit.anova()
    close(tests.statistic[2:4], np.square(fit.tidy().statistic[4:6]))
    with pytest.raises(qc.InputError, match=r"z\.rank.*column"):
        fit.marginal_means("arm")
    with pytest.warns(qc.InputWarning, match=r"arm has no test.*z\.rank"):
        assert list(plain("y ~ arm * I(z.rank())").anova().p_value.isna()) == [True, False, False]
    fit = plain("y ~ arm + I(x.groupby(id).transform('mean'))")
    close(fit.marginal_means("arm").estimate[0], fit.coef.iloc[[0, -1]] @ [1, TABLE.x.mean()])


def test_the_mean_response_is_that_of_predict():
    fit = crossed_fit()
    cells = pd.DataFrame(itertools.product("FM", "abc"), columns=["sex", "arm"])
    expected = fit.predict(cells.assign(x=TABLE.x.mean()), interval=True)
    found = fit.marginal_means("arm", by="sex", scale="response")
    close(found[["estimate", "std_error"]], expected[["mean", "std_error"]])
    assert found[["sex", "arm"]].equals(cells)
    shares = TABLE.sex.value_counts(normalize=True)[["F", "M"]].to_numpy()
    observed = fit.marginal_means("arm", scale="response", weights="observed")
    close(observed.estimate, shares @ expected["mean"].to_numpy().reshape(2, 3))
    assert "Averaged over sex, with their observed" in repr(observed.round(2))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["markov", "unstructured", ["intercept", "slope(t)"]])
def test_a_visit_has_the_mean_of_its_place_in_a_whole_group(covariance, tmp_path):
    table = TABLE.assign(t=TABLE.groupby("id").cumcount()).query("t < 3")
    timed = {} if isinstance(covariance, list) else {"time": "t"}
    fit = qc.fit("y ~ arm + C(t)", table, "id", "poisson", covariance=covariance, **timed)
    rows = pd.DataFrame(itertools.product("abc", range(3)), columns=["arm", "t"])
    # With no `time`, every row of a group has its cell's value of t.
    rows = rows.assign(id=rows.arm) if timed else pd.concat([rows.assign(id=rows.index)] * 3)
    expected = fit.predict(rows, interval=True)[:9]
    fit.save(tmp_path / "fit.json")
    found = qc.load(tmp_path / "fit.json").marginal_means("t", by="arm", scale="response")
    close(found[["estimate", "std_error"]], expected[["mean", "std_error"]])


@pytest.mark.slow
def test_weights_act_as_repeats():
    repeated = TABLE.loc[TABLE.index.repeat(TABLE.w)]
    fits = plain("y ~ arm + sex + x", weights="w"), plain("y ~ arm + sex + x", repeated)
    close(*(fit.marginal_means("arm", weights="observed").estimate for fit in fits))


def test_many_factors_need_not_be_crossed():
    flags = np.random.default_rng(0).integers(0, 2, (len(TABLE), 20))
    table = TABLE.join(pd.DataFrame(flags).add_prefix("f"))
    fit = plain("y ~ arm + " + " + ".join(f"f{k}" for k in range(20)), table)
    close(fit.marginal_means("arm").estimate[0], fit.coef.iloc[0] + fit.coef.iloc[3:].sum() / 2)
    with pytest.raises(qc.InputError, match="weights='observed'"):
        fit.marginal_means("arm", scale="response")


@pytest.mark.slow
def test_traits():
    fit = trait_fit()[0]
    tests = fit.anova()
    assert tests.df.to_dict() == {"a:x": 1, "b:x": 1, "c:x": 1, "x": 3}
    across = fit.wald_test(["a:x", "b:x", "c:x"])
    close(tests.loc["x", ["statistic", "p_value"]], [across.statistic, across.p_value])
    means = fit.marginal_means("x", at={"x": [0, 1]}, scale="response")
    close(means.estimate, fit.predict(pd.DataFrame({"x": [0, 1]})).to_numpy().T.ravel())
    steps = fit.contrasts("x", at={"x": [0, 1]}, exponentiate=True)
    assert list(steps.contrast) == ["1 - 0", "1 / 0", "1 / 0"]
    close(steps.estimate, [fit.params["a:x"], *np.exp(fit.params[["b:x", "c:x"]])])
    assert len(fit.plot_means("x", at={"x": [0, 1]}).axes) == 3


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("f", TABLE.age.mod(3).map({0: "0", 1: "1", 2: "2+"})),
        ("f", pd.cut(TABLE.age, [-1, 10, 20, 40])),
        ("f", pd.Categorical(TABLE.age % 3, [2, 0, 1, 7])),
        ("f", TABLE.age > 9),
        ("C(f)", TABLE.age % 3 / 2),
        ("C(f)", pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.age % 3, "D")),
        ("I(f > 'low')", pd.Categorical.from_codes(TABLE.age % 2, ["low", "high"], True)),
        ("I(2 * f)", pd.Categorical.from_codes(TABLE.age % 2, LABELS)),
    ],
)
def test_a_saved_fit_gives_the_same_for_any_type_of_factor(term, column, tmp_path):
    table = TABLE.assign(f=column)
    fit = plain(f"y ~ {term} * sex", table)
    fit.save(tmp_path / "fit.json")
    loaded = qc.load(tmp_path / "fit.json")
    cells = loaded.marginal_means("f", by="sex", scale="response")
    close(cells.estimate, table.groupby(["sex", "f"], observed=True).y.mean())
    close(loaded.anova(), fit.anova(), 1e-12)
    pairs = (own.contrasts("sex", weights="observed").iloc[:, 1:] for own in (loaded, fit))
    close(*pairs, 1e-12)


@pytest.mark.parametrize("name", ["longitudinal-1", "traits-1"])
def test_a_fit_saved_by_a_release_asks_for_its_table(name):
    fit = qc.load(SAVED / f"{name}.json")
    table = trait_fit()[1] if name == "traits-1" else long_table()
    with pytest.raises(qc.InputError, match="Give the table that was fitted, as data="):
        fit.anova()
    term = next(name for name in fit.params.index if name.endswith(("x", "(x)")))
    close(fit.anova(data=table).p_value[term], fit.pvalues[term])
    step = fit.contrasts("x", at={"x": [0, 1]}, data=table)
    close(step.p_value[0], fit.pvalues[term])


def test_marginal_effects_within_subgroups():
    fit = crossed_fit()
    found = fit.marginal_effects(["arm", "x"], by="sex")
    for sex, rows in TABLE.groupby("sex"):
        expected = fit.marginal_effects(["arm", "x"], rows)
        close(found[found.sex == sex].iloc[:, 4:], expected.iloc[:, 3:])


@pytest.mark.parametrize(("levels", "df"), [(3, 5), (4, np.inf), (8, 30)])
def test_balanced_pairs_get_tukeys_test(levels, df):
    unit = np.eye(levels)
    slopes = np.array([a - b for a, b in itertools.combinations(unit, 2)])
    t = np.linspace(0.3, 5.5, len(slopes))
    given = 2 * stats.t.sf(t, df), slopes, np.full(t.size, df), 0.05
    p, level = adjust_family("simultaneous", *given)
    tukey = stats.studentized_range(levels, df)
    np.testing.assert_allclose(p, tukey.sf(t * 2**0.5), rtol=5e-3)
    assert tukey.sf(stats.t.isf(level / 2, df) * 2**0.5) == pytest.approx(0.05, rel=3e-3)
    assert np.array_equal(p, adjust_family("simultaneous", *given)[0])
