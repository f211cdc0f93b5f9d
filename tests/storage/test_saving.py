import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulated import long_table, poisson_fit, trait_fit

import qcjax as qc
from qcjax.storage import fit_file as saving

STORED = Path(__file__).parents[1] / "saved"


def again(fit, folder, **more):
    fit.save(folder / "fit.json")
    return qc.load(folder / "fit.json", **more)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(x) * C(arm, contr.sum) + np.log(t) + poly(z, 2)",
        "y ~ bs(x, df=4) + cr(z, df=3, constraints='center') + `the arm` + I(t > 3) + ordered",
    ],
)
def test_learned_transforms_and_levels_survive(formula, tmp_path):
    table = long_table().assign(
        **{"the arm": lambda t: t.arm, "ordered": lambda t: pd.Categorical(t.t % 2, [1, 0])}
    )
    fit, some = qc.fit(formula, table, "id", "poisson"), table[table.id == 4]
    loaded = again(fit, tmp_path)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(
        loaded.predict(some, interval=True), fit.predict(some, interval=True)
    )
    assert qc.lr_test(loaded, qc.fit("y ~ 1", table, "id", "poisson")).df == len(fit.coef) - 1
    with pytest.raises(qc.InputError, match="holds no rows"):
        loaded.predict()


def test_traits_and_users_matrices_survive(tmp_path):
    fit, table = trait_fit()
    pd.testing.assert_frame_equal(again(fit, tmp_path).predict(table), fit.predict())
    table, own = long_table(), {"own": lambda rows: np.outer(rows.z, rows.z)}
    fit = qc.fit(
        "y ~ x",
        table,
        "id",
        "poisson",
        covariance=qc.VarianceComponents({"all": np.ones((6, 6)), **own}),
    )
    with pytest.raises(qc.InputError, match="matrices="):
        again(fit, tmp_path).predict(table)
    pd.testing.assert_series_equal(again(fit, tmp_path, matrices=own).predict(table), fit.predict())


@pytest.mark.parametrize("name", ["longitudinal", "traits"])
def test_format_1(name):
    fit, rows = qc.load(STORED / f"{name}-1.json"), pd.read_csv(STORED / f"{name}-1.csv")
    predicted = pd.DataFrame(fit.predict(rows))
    np.testing.assert_allclose(predicted, rows.filter(like="predicted"), rtol=1e-9)
    stored = pd.read_csv(STORED / f"{name}-1-params.csv", index_col=0)
    pd.testing.assert_frame_equal(pd.concat([fit.params, fit.std_errors], axis=1), stored)
    assert "Implied correlation" in fit.summary()


def rewritten(path, change):
    whole = json.loads(path.read_text())
    change(whole["content"])
    path.write_text(json.dumps(whole | {"sha256": saving._checksum(whole["content"])}))


@pytest.mark.parametrize(
    "code",
    [
        "I(open('{}', 'w').close() or x)",
        "{{open('{}', 'w').close() or x}}",
        "np.save('{}', x)",
        "I(x.to_csv('{}'))",
        "I([open('{}', 'w') for _ in x])",
        "C(x, (lambda: open('{}', 'w'))())",
        "I(`open`('{}', 'w'))",
        "np.lib.format.open_memmap('{}', 'w+')",
    ],
)
@pytest.mark.parametrize("side", ["terms", "response"])
def test_no_code_runs_from_a_file(code, side, tmp_path):
    def change(content):
        if side == "terms":
            content["recipe"]["spec"]["terms"][1] = [[code.format(tmp_path / "ran"), "python"]]
        else:
            content["recipe"]["roles"]["formula"] = f"{code.format(tmp_path / 'ran')} ~ x + z"

    poisson_fit().save(tmp_path / "fit.json")
    rewritten(tmp_path / "fit.json", change)
    with pytest.raises(qc.InputError, match="trust=True"):
        qc.load(tmp_path / "fit.json").predict_conditional(long_table())
    assert os.listdir(tmp_path) == ["fit.json"]


def test_the_caller_can_opt_in(tmp_path):
    table, context = long_table(), {"cube": lambda x: x**3}
    for formula, how in [
        ("y ~ cube(x)", {"context": context}),
        ("y ~ I(x.abs())", {"trust": True}),
    ]:
        fit = qc.fit(formula, table, "id", "poisson", context=context)
        with pytest.raises(qc.InputError, match="known transforms"):
            again(fit, tmp_path)
        pd.testing.assert_series_equal(again(fit, tmp_path, **how).predict(table), fit.predict())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: text.replace('"nobs": ', '"nobs": 1'), "damaged"),
        (lambda text: "[1, 2]", "not a saved"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "newer qcjax"),
    ],
)
def test_damaged_and_newer_files(spoil, words, tmp_path):
    poisson_fit().save(path := tmp_path / "fit.json")
    path.write_text(spoil(path.read_text()))
    with pytest.raises(qc.InputError, match=words):
        qc.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "fit.json").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"fit\.json"):
        poisson_fit().save(path)
    assert os.listdir(tmp_path) == ["fit.json"] and path.read_text() == "old"


def test_format_2():
    fit, rows = qc.load(STORED / "mixed-2.json"), pd.read_csv(STORED / "mixed-2.csv")
    np.testing.assert_allclose(fit.predict(rows), rows.predicted, rtol=1e-7)
    assert {"zero:z", "random.sd[Intercept]", "cov.theta"} <= set(fit.params.index)
