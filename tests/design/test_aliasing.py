"""Columns that follow from others are dropped, and what they leave open is never guessed."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from simulated import long_table, trait_table

import qcjax as qc

TABLE = long_table().assign(
    visit=lambda t: np.where((t.t > 3) | (t.arm == "c"), "post", "pre"),
    site=lambda t: t.arm + (t.id % 2).astype(str),
    w=lambda t: 1e6 + t.x - 2 * t.z,
    three=3,
)
TABLE["cell"] = TABLE.arm + TABLE.visit


def fit(terms):
    return qc.fit(f"y ~ {terms}", TABLE, "id", "poisson")


@pytest.mark.parametrize(
    ("terms", "plain", "named"),
    [
        ("arm * visit", "cell", r"arm\[T.c\]:visit\[T.pre\]"),
        ("arm / site", "site", r"arm\[b\]:site|arm\[T.b\]:site|site\[T"),
        ("x + z + w + t", "x + z + t", "'w'.*collinear with 'x', 'z'"),
        ("three + x", "x", "'three'.*constant"),
        ("three + x + z + w + t", "x + z + t", "'three', 'w'.*constant or collinear with 'x'"),
    ],
)
def test_aliased_columns_are_dropped(terms, plain, named, tmp_path):
    with pytest.warns(qc.FitWarning, match=named):
        found = fit(terms)
    wanted = fit(plain)
    assert (found.loglik, found.aic) == pytest.approx((wanted.loglik, wanted.aic))
    found.save(tmp_path / "fit.json")
    with pytest.warns(qc.FitWarning, match=named):
        loaded = qc.load(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.predict(TABLE), wanted.predict(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::qcjax.FitWarning")
def test_an_empty_cell_has_no_prediction_and_no_effect():
    found, new = fit("arm * visit"), TABLE[:2].assign(arm="c", visit=["post", "pre"])
    with pytest.warns(qc.InputWarning, match="row 2"):
        assert found.predict(new).isna().tolist() == [False, True]
    with pytest.warns(qc.InputWarning, match="never saw"):
        effects = found.marginal_effects().set_index("contrast").estimate
    assert effects.isna().to_dict() == {"b vs a": False, "c vs a": True, "pre vs post": True}
    with pytest.warns(qc.InputWarning, match="'x'"):
        assert fit("x + z + w + t").marginal_effects(["x", "t"]).estimate.count() == 1


@pytest.mark.parametrize("sex", [0, 1])
def test_each_trait_drops_what_is_aliased_for_it(sex):
    table = trait_table().assign(sex=np.arange(600) % 2)
    table["a"] = table.a.where(table.sex == sex)
    with pytest.warns(qc.FitWarning, match="'sex'.*rows that have 'a'"):
        found = qc.fit_multivariate(
            "a + b ~ sex + x", table, ["gaussian", "bernoulli"], covariance="independent"
        )
    a, b = smf.ols("a ~ x", table).fit(), smf.logit("b ~ sex + x", table).fit(disp=0)
    np.testing.assert_allclose(found.coef.a, np.insert(a.params, 1, np.nan), rtol=1e-6)
    np.testing.assert_allclose(found.coef.b, b.params, rtol=1e-6)
    assert found.converged and not found.at_boundary
    assert found.aic == pytest.approx(a.aic + 2 + b.aic)
    np.testing.assert_allclose(np.sqrt(found.cov_params("model").loc["b:x", "b:x"]), b.bse.x, 1e-5)
    np.testing.assert_allclose(found.predict().a, a.fittedvalues.reindex(table.index), rtol=1e-6)
    assert found.marginal_effects("x").estimate[0] == pytest.approx(a.params.x, rel=1e-5)
    np.testing.assert_allclose(found.profile_intervals("a:x").mean(axis=1), a.params.x, rtol=1e-5)
    assert "'sex'" in found.summary() and "nan" not in found.summary()
