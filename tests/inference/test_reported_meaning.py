"""Linear predictions, marginal effects and Wald tests mean what they say."""

import functools
import json
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from simulated import long_table

import qcjax as qc

SAVED = Path(__file__).parents[1] / "saved"
TABLE = long_table().assign(
    sex=lambda t: np.where(t.id % 5 < 2, "F", "M"),
    w=lambda t: t.id % 2,
    k=lambda t: t.id % 4,
    grade=lambda t: t.y.clip(upper=3),
)


@functools.cache
def fit(terms, **options):
    return qc.fit(f"y ~ {terms}", TABLE, "id", "poisson", covariance="independent", **options)


def reopened(found, folder, variables=True):
    found.save(folder / "fit.json")
    loaded = qc.load(folder / "fit.json")
    if not variables:
        del loaded._derived["variables"]  # As in a file of format 1 or 2.
    return loaded


def test_an_ordinal_predictor_goes_with_the_reported_cuts(tmp_path, command):
    found = qc.fit("grade ~ x + offset(z)", TABLE, "id", "ordinal", covariance="independent")
    new = pd.DataFrame({"x": [0.0, 1.0, -2.0], "z": [0.0, 0.5, 1.0]})
    cuts, error = found.params.filter(like="cut").to_numpy(), found.std_errors.x * new.x.abs()
    for each in (found, reopened(found, tmp_path)):
        linear = each.predict(new, "linear", interval=True)
        np.testing.assert_allclose(linear.linear, found.coef.x * new.x + new.z, atol=1e-12)
        np.testing.assert_allclose(linear.std_error, error, atol=1e-12)
    below = found.predict(new, "probabilities").cumsum(axis=1).iloc[:, :-1]
    np.testing.assert_allclose(special.expit(cuts - linear[["linear"]].to_numpy()), below)
    new.to_csv(rows := tmp_path / "new.csv", index=False)
    command("predict", tmp_path / "fit.json", rows, "--kind=linear", "--out", tmp_path / "o.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o.csv").grade_linear, linear.linear, 0, 1e-5)


def test_only_the_ordinal_trait_loses_its_intercept():
    families = ["gaussian", "ordinal"]
    found = qc.fit_multivariate("z + grade ~ x", TABLE, families, covariance="independent")
    wanted = np.column_stack([np.ones(len(TABLE)), TABLE.x]) @ found.coef.fillna(0)
    np.testing.assert_allclose(found.predict(kind="linear"), wanted, atol=1e-12)


SUBSETS = {
    "one arm": TABLE[TABLE.arm == "c"],
    "no reference": TABLE[TABLE.arm != "a"],
    "one row with no group": TABLE.drop(columns="id").tail(1),
    "a count that is 0 or 1": TABLE[TABLE.k < 2],
    "constant": TABLE.assign(x=0.0, z=0.5, w=1),
    "beyond the range": TABLE.head(3).assign(x=[-9.0, 0.0, 7.0]),
    "categories in another order": TABLE.astype({"arm": pd.CategoricalDtype(list("cba"))}),
    "one category": TABLE[TABLE.arm == "b"].astype({"arm": "category"}),
}


@pytest.mark.parametrize("rows", SUBSETS.values(), ids=SUBSETS)
def test_marginal_effects_keep_the_contrasts_of_the_fit(rows, tmp_path):
    found = fit("arm + x + w + k + log(z + 1)")
    one, b, c, x, w, k, z = found.coef
    arm = rows.arm.astype(str).map({"a": 0, "b": b, "c": c})
    mean = np.exp(one + arm + x * rows.x + w * rows.w + k * rows.k) * (rows.z + 1) ** z
    wanted = [
        *(np.mean(mean / np.exp(arm)) * np.expm1([b, c])),
        x * mean.mean(),
        np.mean(mean / np.exp(w * rows.w)) * np.expm1(w),
        k * mean.mean(),
        z * np.mean(mean / (rows.z + 1)),
    ]
    for each in (found, reopened(found, tmp_path), reopened(found, tmp_path, variables=False)):
        effects = each.marginal_effects(data=rows)
        assert list(effects.contrast) == ["b vs a", "c vs a", "slope", "1 vs 0", "slope", "slope"]
        np.testing.assert_allclose(effects.estimate, wanted, rtol=1e-5)


def test_a_threshold_is_seen_from_rows_on_one_side_of_it(tmp_path):
    found, rows = fit("I(k >= 2):w"), TABLE[TABLE.k == 3]
    step = np.exp(found.coef.iloc[0]) * np.expm1(found.coef.iloc[1])
    for each in (found, reopened(found, tmp_path)):
        np.testing.assert_allclose(each.marginal_effects("k", rows).estimate, [0, step, step])
    with pytest.warns(qc.InputWarning, match="does not hold the values that 'k' took"):
        reopened(found, tmp_path, variables=False).marginal_effects("k", rows)


def test_a_factor_for_zeros_keeps_its_levels():
    table = TABLE.assign(y=TABLE.y * (np.arange(len(TABLE)) % 3 > 0))
    found = qc.fit("y ~ x", table, "id", "poisson", covariance="independent", zero="~ sex")
    men, (one, x, zero, male) = table[table.sex == "M"], found.params
    change = special.expit(-zero - male) - special.expit(-zero)
    wanted = change * np.exp(one + x * men.x).mean()
    assert found.marginal_effects("sex", men).estimate.tolist() == pytest.approx([wanted])


@pytest.mark.parametrize("name", ["longitudinal-1", "traits-1"])
def test_stored_fits_give_one_row_the_contrasts_of_all(name):
    assert "variables" not in json.loads((SAVED / f"{name}.json").read_text())["content"]["derived"]
    found, rows = qc.load(SAVED / f"{name}.json"), pd.read_csv(SAVED / f"{name}.csv")
    whole, one = (found.marginal_effects(data=some) for some in (rows, rows.head(1)))
    assert list(one.contrast) == list(whole.contrast) and np.isfinite(one.estimate).all()


@pytest.mark.parametrize(
    ("terms", "tested", "at", "whole"),
    [
        ("arm * sex", "arm", {"sex": "F"}, ["arm", "arm:sex"]),
        ("arm * sex", "arm[T.b] = 0", {"sex": "F"}, ["arm[T.b]", "arm:sex"]),
        ("arm * sex", ["arm", "arm:sex"], {}, []),
        ("arm * sex", "arm:sex", {}, []),
        ("arm * sex + x", "x", {}, []),
        ("x * C(sex, contr.treatment('M'))", "x", {"sex": "M"}, None),
        ("x * C(arm, levels=['c', 'a', 'b'])", "x", {"arm": "c"}, None),
        ("x * C(k, contr.SAS)", "x", {"k": 3}, None),
        *(
            (f"x * C(arm, contr.{coding})", "x", {"arm": "average"}, None)
            for coding in ("sum", "helmert", "diff", "poly")
        ),
        ("sex * center(z)", "sex", {"z": pytest.approx(TABLE.z.mean())}, None),
        ("sex * bs(z, df=3)", "sex", {"bs(z, df=3)": 0}, None),
        ("x + z + I(x * z)", "x", {"z": 0}, ["x", "I(x * z)"]),
        ("x * sex * z", "x", {"sex": "F", "z": 0}, ["x", "x:sex", "x:z", "x:sex:z"]),
        ("x * sex * z", ["x", "x:sex"], {"z": 0}, ["x", "x:sex", "x:z", "x:sex:z"]),
    ],
)
def test_a_term_in_an_interaction_says_where_it_is_tested(terms, tested, at, whole, tmp_path):
    found = fit(terms)
    test = found.wald_test(tested)
    assert test.at == at == reopened(found, tmp_path).wald_test(tested).at
    assert whole is None or list(test.with_interactions) == whole
    assert ("interaction" in str(test)) == bool(at)
    if at:
        assert f"wald_test({list(test.with_interactions)!r})" in str(test)
        joint = found.wald_test(test.with_interactions)
        assert joint.df > test.df and not joint.notes


def test_the_level_named_is_the_one_tested():
    test = fit("w * sex", cov_type="model").wald_test("w")
    women = TABLE[TABLE.sex == test.at["sex"]].groupby("w").y
    z = np.log(women.mean()).diff()[1] / np.sqrt((1 / women.sum()).sum())
    assert test.p_value == pytest.approx(2 * stats.norm.sf(abs(z))) and "sex = 'F'" in str(test)


def test_each_predictor_has_its_own_interactions():
    table = TABLE.assign(y=TABLE.y * (np.arange(len(TABLE)) % 3 > 0))
    found = qc.fit_multivariate(
        "z + y ~ x * sex",
        table,
        ["gaussian", "poisson"],
        covariance="independent",
        zero={"y": "~ x * w"},
    )
    assert found.wald_test("z:x").with_interactions == ("z:x", "z:x:sex")
    assert found.wald_test("y:zero:x").at == {"w": 0}


def test_a_term_is_found_in_any_order_and_suggested_whole():
    found = fit("arm * sex + C(k)")
    assert found.wald_test("sex:arm").df == 2
    assert found.wald_test("sex:arm").statistic == found.wald_test("arm:sex").statistic
    doses = qc.fit(
        "y ~ C(dose)", TABLE.assign(dose=5 * TABLE.k), "id", "poisson", covariance="independent"
    )
    with pytest.raises(qc.InputError, match=r"Did you mean 'C\(dose\)'\?"):
        doses.wald_test("dose")


def test_fits_to_other_groups_are_not_told_to_drop_rows():
    other = qc.fit("y ~ x + z", TABLE, "k", "poisson", covariance="independent")
    with pytest.raises(qc.InputError, match="responses or groups differ"):
        qc.lr_test(fit("x"), other)


def test_a_mixed_model_implies_a_correlation_without_higher_moments():
    class Counts(qc.Family):
        link: ClassVar[str] = "log"
        discrete: ClassVar[bool] = True

        def log_prob(self, y, eta):
            return qc.Poisson().log_prob(y, eta)

        def variance(self, mu):
            return mu

    own, built_in = (qc.fit("y ~ x + (1 | id)", TABLE, family=f) for f in (Counts(), "poisson"))
    np.testing.assert_allclose(own.implied_correlation, built_in.implied_correlation, rtol=1e-4)
