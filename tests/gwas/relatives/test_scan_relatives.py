"""Scans with relatives, against a dense mixed model."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same_results
from scipy import optimize
from second_device import second_device

import qcjax as qc
from qcjax.datasets.cohort import spaced_variants, write_bed
from qcjax.datasets.sibships import Sibships

N, COUNT = 1_000, 1_200


class Colony:
    """Families of eight in two populations, on six chromosomes. The first three are causal."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        frequency, families = rng.uniform(0.2, 0.8, COUNT), Sibships.of(N // 2, 8, 0.3)
        self.g = np.hstack(
            [families.genotypes(rng, frequency + rng.uniform(-0.15, 0.15, COUNT)) for _ in "ab"]
        )
        self.variants = spaced_variants(COUNT).assign(CHROM=1 + np.arange(COUNT) // 200)
        self.x = (self.g - self.g.mean(axis=1, keepdims=True)) / self.g.std(axis=1, keepdims=True)
        z = self.x[:600].T @ rng.normal(0, 600**-0.5, (600, 2)) + rng.normal(size=(N, 2))
        ids, age = list(map(str, range(N))), rng.normal(size=N)
        self.table = pd.DataFrame({"IID": ids, "age": age, "a": z[:, 0] + age, "b": z[:, 1] > 0.5})
        self.table.loc[::5, "a"] = np.nan
        write_bed(folder / "all", ids, self.variants, [self.g])
        write_bed(folder / "five", ids, self.variants[800:1_000], [self.g[800:1_000]])

    def scan(self, traits="a:gaussian", file="all", table=None, **more):
        table, more = self.table if table is None else table, {"related": True, **more}
        return qc.scan(self.folder / file, table, traits, covariates=["age"], **more)


@pytest.fixture(scope="module")
def colony(tmp_path_factory):
    return Colony(tmp_path_factory.mktemp("colony"))


@pytest.fixture(scope="module")
def found(colony):
    return colony.scan(out=colony.folder / "first", ssf=True)


@pytest.mark.slow
def test_a_model_does_without_what_is_removed_or_excluded(colony, found, tmp_path):
    ids, model = colony.variants.ID[::7].tolist(), tmp_path / "model.npz"
    kept = np.arange(COUNT) % 7 > 0
    write_bed(colony.folder / "fewer", colony.table.IID, colony.variants[kept], [colony.g[kept]])
    wanted = colony.scan(file="fewer").table
    # The scan's own model from an earlier run has those variants, so it must be fitted again.
    shutil.copy(earlier := colony.folder / "first.model.npz", tmp_path / "r.model.npz")
    assert_same_results(colony.scan(exclude=ids, out=tmp_path / "r").table, wanted)
    shutil.copy(tmp_path / "r.model.npz", model)
    assert "read from" in repr(colony.scan(exclude=ids, model_file=model))
    assert len(colony.scan(model_file=model).table) == COUNT
    other = colony.scan(file="five", exclude=colony.variants.ID[800:810], model_file=model)
    assert len(other.table) == 190 and "as it was fitted" in repr(other)
    with pytest.raises(qc.InputError, match="These differ: excluded variants"):
        colony.scan(exclude=ids, model_file=earlier)
    with pytest.raises(qc.InputError, match=r"drops 1 of its people.*--remove"):
        colony.scan(remove=["1"], model_file=earlier)


def test_against_generalized_least_squares(colony, found):
    seen = colony.table.a.notna().to_numpy()
    rest = np.linalg.svd(np.c_[np.ones(N), colony.table.age][seen])[0][:, 2:]
    x, g, y = colony.x[:, seen] @ rest, colony.g[:, seen] @ rest, colony.table.a[seen] @ rest
    values, vectors = np.linalg.eigh(x.T @ x / COUNT)

    def deviance(h2):
        variances = h2 * values + 1 - h2
        return np.log(np.sum((y @ vectors) ** 2 / variances)) + np.log(variances).mean()

    h2 = optimize.minimize_scalar(deviance, bounds=(0, 1)).x
    assert found.heritability["a"] == pytest.approx(h2, abs=0.03) and h2 > 0.3
    for chromosome in (1, 5):
        own = (chromosome == colony.variants.CHROM).to_numpy()
        inverse = np.linalg.inv(h2 * x[~own].T @ x[~own] / 1_000 + (1 - h2) * np.eye(y.size))
        information, table = np.vecdot(g[own] @ inverse, g[own]), found.table[own]
        beta, se = (
            g[own] @ inverse @ y / information,
            (y @ inverse @ y / y.size / information) ** 0.5,
        )
        # The scan solves no system for each variant. The largest of 200 errors is 3 typical ones.
        errors = np.abs(table.BETA_a - beta) / se
        assert np.mean(errors**2) ** 0.5 < 0.1 and errors.max() < 0.3
        np.testing.assert_allclose(table.SE_a, se, rtol=0.08)
        np.testing.assert_allclose(table.CHISQ**0.5, np.abs(beta / se), rtol=0.08, atol=0.25)
    ssf = pd.read_csv(colony.folder / "first.a.ssf.tsv", sep="\t")
    np.testing.assert_allclose(ssf.p_value, 10**-found.table.LOG10P_a, rtol=1e-4)
    np.testing.assert_allclose(ssf.standard_error, found.table.GLM_SE_a, rtol=0.01)
    assert found.table.LRT_CHISQ.isna().all() and "No variant is refitted" in repr(found)


@pytest.mark.parametrize("covariance", [None, "unstructured"])
@pytest.mark.slow
def test_null_chromosomes_are_calibrated_only_with_the_flag(colony, covariance):
    scan = functools.partial(colony.scan, "a:gaussian,b:bernoulli", covariance=covariance)
    with pytest.warns(qc.FitWarning, match="give --related"):
        assert scan(related=False, refit="none").table.CHISQ[600:].mean() > 3
    null = scan().table[600:]
    assert null.CHISQ.mean() == pytest.approx(2, abs=0.25)
    for kind in ("BETA_a / SE_a", "GLM_BETA_a / GLM_SE_a", "GLM_BETA_b / GLM_SE_b"):
        assert null.eval(kind).std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_gpus_sizes_and_streaming_change_no_result(colony, found):
    with second_device(resident_bytes=2**18) as device:
        there = colony.scan(device=device)
    assert there.heritability.equals(found.heritability)
    assert_same_results(there.table, found.table)


@pytest.mark.slow
def test_repeated_measures_of_relatives(colony):
    rng, rows = np.random.default_rng(1), colony.table.dropna().loc[lambda t: t.index.repeat(3)]
    rows = rows.assign(t=np.arange(len(rows)) % 3, y=rng.poisson(np.exp(0.5 * rows.a)))
    more = {"repeated": True, "time": "t", "random": "1", "by_time": True}
    found = colony.scan("y:poisson", table=rows, **more)
    assert found.table.CHISQ[600:].mean() == pytest.approx(2, abs=0.25)
    assert found.heritability["y"] > 0.2 > found.heritability["y_x_t"]


def test_jobs_share_a_model(colony, found, tmp_path):
    shared, wanted = (
        shutil.copy(colony.folder / "first.model.npz", tmp_path),
        found.table[800:1_000],
    )
    alone = colony.scan(file="five", model_file=shared)
    assert "read from" in repr(alone) and alone.heritability.equals(found.heritability)
    assert_same_results(alone.table, wanted)
    assert_same_results(
        colony.scan(file="five", model_genotypes=colony.folder / "all").table, wanted
    )
    for change, words in [
        ({"table": colony.table[1:].assign(a=1.0 * colony.table.b)}, "phenotypes"),
        ({"model_variants": list(colony.variants.ID[::2])}, "model variants"),
    ]:
        with pytest.raises(qc.InputError, match=f"differ: .*{words}"):
            colony.scan(model_file=shared, **change)
    Path(shared).write_bytes(Path(shared).read_bytes()[:5_000])
    with pytest.raises(qc.InputError, match="damaged"):
        colony.scan(model_file=shared)


def test_too_little_of_the_genome(colony):
    with pytest.raises(qc.InputError, match=r"on chromosome 5.*--model-genotypes"):
        colony.scan(file="five")
    with pytest.raises(qc.InputError, match=r"finds 60 .* at least 100"):
        colony.scan(model_variants=list(colony.variants.ID[::20]))
    with pytest.raises(qc.InputError, match="is for --related"):
        colony.scan(related=False, model_variants=["snp1"])


def test_a_stored_model_of_format_1():
    folder = Path(__file__).parents[2] / "saved"
    more = {"covariates": ["x"], "related": True, "model_file": folder / "model-1.npz"}
    found = qc.scan(folder / "scan-2" / "g", folder / "scan-2" / "pheno.txt", "y:gaussian", **more)
    np.testing.assert_allclose(found.table.CHISQ, np.loadtxt(folder / "model-1-chisq.txt"), 1e-4)
