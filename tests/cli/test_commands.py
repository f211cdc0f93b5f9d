import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from simulated import long_table, poisson_fit, trait_fit


@pytest.fixture
def file(tmp_path):
    table = long_table().rename(columns={"z": "dose à jeun"})
    table["id"] = [f"{k // 2:0{3 if k % 2 else 1}d}" for k in table.id]
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    return tmp_path / "t.csv"


FIT = ["y ~ x + `dose à jeun`", "--groups", "id", "--family", "poisson"]


def test_fit_save_and_predict(file, command, tmp_path):
    fit, saved = poisson_fit(), tmp_path / "fit.json"
    found = json.loads(command("fit", file, *FIT, "--json", "--check", "--save", saved).stdout)
    np.testing.assert_allclose(
        [*found["params"].values(), *found["std_errors"].values(), found["loglik"]],
        [*fit.params, *fit.std_errors, fit.loglik],
    )
    assert (found["nobs"], found["n_groups"], found["converged"], found["check"]["flagged"]) == (
        fit.nobs,
        150,
        True,
        False,
    )
    predicted = pd.read_csv(io.StringIO(command("predict", saved, file).stdout), dtype={"id": str})
    np.testing.assert_allclose(predicted.y_mean, fit.predict())
    assert list(predicted.id.unique()[:2]) == ["0", "000"]
    assert (
        command(
            "predict", saved, file, "--kind", "conditional", "--out", tmp_path / "p.csv"
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv")["y_q0.975"], fit.predict_conditional()["q0.975"]
    )


def test_multivariate(command, tmp_path):
    fit, table = trait_fit()
    table.to_csv(tmp_path / "t.csv", index=False)
    result = command(
        "multivariate",
        tmp_path / "t.csv",
        "a + b + c ~ x",
        "--families",
        "gaussian,bernoulli,poisson",
    )
    assert result.stdout.strip() == str(fit.summary())


def test_errors_are_one_line(file, command, tmp_path):
    cases = [
        (["fit", file, "y ~ xx", *FIT[1:]], "Did you mean 'x'"),
        (["fit", tmp_path / "absent.csv", *FIT], "absent.csv"),
        (["fit", tmp_path, *FIT], "directory"),
        (["fit", file, *FIT, "--save", file], "replace the table"),
        (["predict", file, file], "not a saved"),
        (["plot", file], "qcjax gwas"),
        (["gwas", "--pheno", file, "--traits", "y:poisson", "--out", tmp_path / "o"], "--bfile"),
    ]
    for words, wanted in cases:
        result = command(*words)
        assert result.exit_code == 2 and wanted in result.stderr and result.stderr.count("\n") == 1


def test_a_fit_that_did_not_converge_exits_with_3(command, tmp_path):
    long_table("bernoulli").assign(m=lambda t: t.y).to_csv(tmp_path / "t.csv", index=False)
    result = command(
        "fit", tmp_path / "t.csv", "y ~ x + m", "--groups", "id", "--family", "bernoulli", "--json"
    )
    assert (
        result.exit_code == 3
        and "Separation: 'm'" in result.stderr
        and not json.loads(result.stdout)["converged"]
    )


def test_demo(command):
    printed = command("demo").stdout
    assert all(figure in printed for figure in ("-20690.797", "-12037.587", "-1938.712"))


@pytest.mark.slow
def test_gwas_demo_finds_what_it_planted(command, tmp_path):
    result = command("demo", "gwas", "--out", tmp_path)
    planted = result.stdout.split("effects at ")[1].split(".")[0].split(", ")
    assert list(pd.read_csv(tmp_path / "scan.leads.tsv", sep="\t").ID) == planted
    assert "scan.manhattan.png" in result.stdout.splitlines()[-1]


@pytest.mark.slow
def test_genes_demo_finds_what_it_planted(command, tmp_path):
    planted = command("demo", "genes", "--out", tmp_path).stdout.split("effects in ")[1]
    genes = pd.read_csv(tmp_path / "result.genes.tsv", sep="\t")
    assert " and ".join(genes.GENE[genes.LOG10P > 5.6]) == planted.split(".")[0]


def test_help_needs_no_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qcjax", "gwas", "--help"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "--bfile" in done.stdout
    assert not {"jax", "pandas", "matplotlib"} & set(done.stderr.split())
