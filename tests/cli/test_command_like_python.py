"""The command gives the fit that Python gives, and says when a flag has no effect."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from simulated import long_table

import qcjax as qc
from qcjax.cli.fit import _by_trait
from qcjax.cli.process import plain_errors
from qcjax.cli.subject_ids import with_typed_ids

TABLE = long_table().assign(id=lambda table: pd.factorize(table.id)[0] + 1)
HOW = "--groups=id", "--family=poisson", "--covariance=independent"


@pytest.mark.parametrize("formula", ["y ~ x + id", "y ~ I(id > 9) + log(id)"])
def test_an_id_as_a_number(command, tmp_path, formula):
    padded = TABLE.assign(id=TABLE.id.map("{:04}".format))
    padded.to_csv(file := tmp_path / "t.csv", index=False)
    printed = command("fit", file, formula, *HOW, "--json", "--save", saved := tmp_path / "f.json")
    expected = qc.fit(formula, TABLE, "id", "poisson", covariance="independent")
    assert json.loads(printed.stdout)["params"] == pytest.approx(expected.params.to_dict())
    found = pd.read_csv(io.StringIO(command("predict", saved, file).stdout), dtype={"id": str})
    np.testing.assert_allclose(found.y_mean, expected.predict(TABLE))
    assert list(found.id) == list(padded.id)


@pytest.mark.parametrize(
    ("ids", "formula", "expected"),
    [
        (["007", "7"], "y ~ x + (1 | id)", ["007", "7"]),
        (["007", "7"], "y ~ id + (1 | id)", ["007", "7"]),
        (["1.1", "1.10"], "y ~ x", ["1.1", "1.10"]),
        (["007", "8"], "y ~ C(id) + (1 + x || id)", ["007", "8"]),
        (["7", "8"], "y ~ I(id == '7')", ["7", "8"]),
        (["7", "8"], "y ~ id.str.len()", ["7", "8"]),
        (["9", "10"], "y ~ C(id)", [9, 10]),
        (["007", None, "8.5"], "y ~ scale(ID)", [7, 8.5]),
    ],
)
def test_ids_become_numbers_only_if_nothing_is_lost(ids, formula, expected):
    table = with_typed_ids(pd.DataFrame({"id": ids}), ["id"], [formula], [])
    assert list(table.id.dropna()) == expected


def test_flags_with_no_effect_say_so(command, tmp_path):
    TABLE.to_parquet(file := tmp_path / "t.parquet")
    idle = "--sheet=a", "--separator=;", "--decimal=,", "--encoding=cp1250", "--missing=-99"
    fitted = command("fit", file, "y ~ x", *HOW, *idle, "--save", saved := tmp_path / "f.json")
    predicted = command("predict", saved, file, *idle, "--kind=conditional", "--group-size=3")
    for flag in idle:
        assert all(f"({flag.split('=')[0]}) had no effect" in r.stderr for r in (fitted, predicted))
    assert "--group-size had no effect" in predicted.stderr
    assert fitted.exit_code == predicted.exit_code == 0
    assert "no effect" not in command("predict", saved, file, "--alpha=0.1").stderr
    with pytest.warns(qc.InputWarning, match="a=log had no effect"):
        assert _by_trait(["a=log", "a=identity"]) == {"a": "identity"}


def test_a_label_that_the_terminal_lacks_is_spelled_out(monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    with plain_errors():
        print("Łódź", end="", flush=True)
    assert written.getvalue().decode("cp1252") == r"\u0141ód\u017a"


def test_tables_after_the_fit(command, tmp_path):
    table = TABLE.assign(sex=TABLE.id % 2)
    table.to_csv(file := tmp_path / "t.csv", index=False)
    fit = qc.fit(formula := "y ~ arm * sex + x", table, "id", "poisson", covariance="independent")
    flags = "--anova --means=arm --contrasts=arm --by=sex --at=x=0,1 --reference=b --adjust=holm"
    flags = [*HOW, *flags.split(), "--exponentiate", "--marginal-effects"]
    printed = json.loads(command("fit", file, formula, *flags, "--json").stdout)
    grid = {"variables": "arm", "by": "sex", "at": {"x": [0, 1]}}
    expected = {
        "anova": fit.anova().reset_index(),
        "means": fit.marginal_means(**grid),
        "contrasts": fit.contrasts(**grid, reference="b", adjust="holm", exponentiate=True),
        "marginal_effects": fit.marginal_effects(by="sex"),
        "ratios": fit.tidy(exponentiate=True).iloc[:, :-1],
    }
    for key, own in expected.items():
        pd.testing.assert_frame_equal(pd.DataFrame(printed[key]["rows"]), pd.DataFrame(own))
    text = command("fit", file, formula, *flags, "--plot-means", plot := tmp_path / "m.png").stdout
    assert "a / b" in text and "Averaged over x" in text and plot.exists()
    wrong = command("fit", file, formula, *HOW, "--means=arms", "--adjust=holm")
    assert wrong.exit_code == 2 and "Log-likelihood" in wrong.stdout
    assert "Did you mean 'arm'" in wrong.stderr and "--adjust had no effect" in wrong.stderr


def test_probabilities_come_first_and_then_their_intervals(command, tmp_path):
    (table := TABLE.assign(g=TABLE.y.clip(upper=2))).to_csv(file := tmp_path / "t.csv", index=False)
    fit = qc.fit("g ~ x", table, "id", "ordinal", covariance="independent")
    fit.save(saved := tmp_path / "f.json")
    found = pd.read_csv(io.StringIO(command("predict", saved, file, "--kind=probabilities").stdout))
    found = found.iloc[:, table.shape[1] :]
    assert list(found)[:6] == ["g_0", "g_1", "g_2", "g_0_std_error", "g_0_lower", "g_0_upper"]
    np.testing.assert_allclose(found.iloc[:, :3], fit.predict(kind="probabilities"))
