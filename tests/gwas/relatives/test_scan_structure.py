"""Scans of cohorts with ancestry or with sex on X, and the sharing of their polygenic models."""

import json
import warnings
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same_results

import qcjax as qc
from qcjax.datasets.sibships import Sibships
from qcjax.genotypes.chromosomes import Genome
from qcjax.gwas.execution import related

N, COUNT = 1_000, 1_200


class Peoples:
    """Pairs of siblings from three populations. The first variant raises the trait `h`."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        self.group, self.male = np.repeat([0, 1, 2], [700, 200, 100]), rng.random(N) < 0.5
        common = np.r_[0.5, rng.uniform(0.1, 0.5, COUNT - 1)]
        self.g = np.hstack(
            [
                Sibships.of(size, 2, 0).genotypes(rng, rng.beta(9 * common, 9 * (1 - common)))
                for size in np.bincount(self.group)
            ]
        ).T.astype(float)
        one, other = rng.random((2, N, 600)) < rng.uniform(0.1, 0.5, 600)
        self.x = 1.0 * one + np.where(self.male[:, None], one, other)
        self.ids, self.chromosomes = np.array([f"s{k}" for k in range(N)]), np.arange(COUNT) // 100
        genes = self.g @ rng.normal(size=COUNT)
        self.table = pd.DataFrame(
            {
                "IID": self.ids,
                "group": self.group.astype(str),
                "gender": np.where(self.male, "m", "w"),
                "spread": rng.normal(size=N) * np.array([1, 2, 4])[self.group],
                "ill": 1 * (rng.random(N) < np.array([0.04, 0.4, 0.2])[self.group]),
                "bald": 1 * (rng.random(N) < np.where(self.male, 0.3, 0.04)),
                "h": genes / genes.std() + 0.7 * rng.normal(size=N) + 0.5 * self.g[:, 0],
            }
        )
        self.array = self.bed("array", self.g, 1 + self.chromosomes)

    def bed(self, name, g, chromosomes, rows=slice(None), sexes=True):
        names = np.broadcast_to(chromosomes, g.shape[1]).astype(str)
        properties = {
            "iid": self.ids[rows],
            "chromosome": names,
            "sex": sexes * (2 - self.male[rows]),
        }
        bed_reader.to_bed(path := self.folder / f"{name}.bed", g[rows].copy(), properties)
        return path

    def scan(self, genotypes, traits, **more):
        return qc.scan(genotypes, self.table, traits, **{"refit": "none", **more})


@pytest.fixture(scope="module")
def peoples(tmp_path_factory):
    return Peoples(tmp_path_factory.mktemp("peoples"))


def stratified_z(g, y, strata):
    """The score test within strata, each with its own mean and variance of the trait."""
    g = g - pd.DataFrame(g).groupby(strata).transform("mean").to_numpy()
    y = y - y.groupby(strata).transform("mean")
    return y.to_numpy() @ g / np.sqrt((y**2).groupby(strata).transform("mean").to_numpy() @ g**2)


def assert_tests_near(table, trait, z, within):
    own = np.sign(table[f"GLM_BETA_{trait}"]) * np.sqrt(table.CHISQ)
    for values in (own, table[f"GLM_BETA_{trait}"] / table[f"GLM_SE_{trait}"]):
        assert np.sqrt(np.mean((values - z) ** 2)) < within
        assert np.mean(values**2) == pytest.approx(np.mean(z**2), rel=0.08)


@pytest.mark.parametrize(("trait", "family"), [("ill", "bernoulli"), ("spread", "gaussian")])
@pytest.mark.slow
def test_related_finds_the_populations(peoples, trait, family):
    found = peoples.scan(peoples.array, {trait: family}, related=True)
    assert found.null.formula == f"{trait} ~ ancestry1 + ancestry2"
    z = stratified_z(peoples.g, peoples.table[trait], peoples.group)
    assert_tests_near(found.table, trait, z, 0.25)


def test_known_populations_families_and_inversions_add_no_component(peoples):
    found = peoples.scan(peoples.array, "spread:gaussian", related=True, covariates=["group"])
    assert found.null.formula == "spread ~ group"
    rng = np.random.default_rng(1)
    g = Sibships.of(N, 8, 0).genotypes(rng, rng.uniform(0.1, 0.5, COUNT)).T.astype(float)
    # Fifty variants in loose linkage have an eigenvalue of about 25, far above the families'.
    g[:, :50] = np.where(rng.random((N, 50)) < 0.75, rng.binomial(2, 0.4, (N, 1)), g[:, :50])
    file = peoples.bed("inversion", g, 1 + peoples.chromosomes)
    assert peoples.scan(file, "spread:gaussian", related=True).null.formula == "spread ~ 1"


def test_a_plain_scan_warns_of_unequal_variances(peoples):
    # With equal means in the populations, the median statistic shows nothing.
    y = peoples.table.spread
    table = peoples.table.assign(spread=y - y.groupby(peoples.group).transform("mean"))
    with pytest.warns(qc.FitWarning, match="variance differs between genetic groups.*--related"):
        assert qc.scan(peoples.array, table, "spread:gaussian", refit="none").inflation < 1.1
    assert "Warning" not in repr(
        peoples.scan(peoples.array, "spread:gaussian", covariates=["group"])
    )


@pytest.mark.parametrize("sexes", [True, False])
def test_x_is_tested_within_sexes(peoples, sexes):
    found = peoples.scan(peoples.bed("x", peoples.x, "X", sexes=sexes), "bald:bernoulli")
    z = stratified_z(peoples.x, peoples.table.bald, peoples.male)
    assert_tests_near(found.table, "bald", z, 0.1)


def test_sex_is_added_on_x_alone_and_only_once(peoples):
    names = np.tile(["1", "X", "XY"], 20)
    file, on_x = peoples.bed("mixed", peoples.x[:, :60], names), names == "X"
    both = peoples.scan(file, "bald:bernoulli").table
    given = peoples.scan(file, "bald:bernoulli", covariates=["gender"])
    plain = peoples.scan(peoples.bed("plain", peoples.x[:, :60], "1"), "bald:bernoulli").table
    assert "sex is added" not in repr(given)
    for column in ("CHISQ", "GLM_BETA_bald", "GLM_SE_bald"):
        wanted = np.where(on_x, given.table[column], plain[column])
        np.testing.assert_allclose(both[column], wanted, rtol=1e-3, atol=1e-5)


def test_x_among_relatives_for_a_trait_of_one_sex(peoples):
    table = peoples.table.assign(bald=peoples.table.bald * peoples.male)
    more = {"related": True, "model_genotypes": peoples.array}
    found = qc.scan(peoples.bed("x", peoples.x, "X"), table, "bald:bernoulli", **more).table
    assert (peoples.male.sum() == found.N).all()
    males = peoples.male
    z = stratified_z(peoples.x[males], table.bald[males], np.zeros(males.sum()))
    assert_tests_near(found, "bald", z, 0.25)


@pytest.fixture(scope="module")
def first_job(peoples):
    """Its array lacks three people. Gives its results, and a later job's options."""
    array = peoples.bed("fewer", peoples.g, 1 + peoples.chromosomes, slice(3, None))
    later = {"related": True, "model_file": peoples.folder / "shared.npz"}
    one = peoples.bed("one", peoples.g[:, :100], 1)
    return peoples.scan(one, "h:gaussian", model_genotypes=array, **later).table, later


def test_a_later_job_takes_the_models_people_in_any_order(peoples, first_job):
    wanted, later = first_job
    shuffled = peoples.bed(
        "shuffled", peoples.g[:, :100], 1, np.random.default_rng(0).permutation(N)
    )
    found = peoples.scan(shuffled, "h:gaussian", **later)
    assert (found.table.N == N - 3).all() and "3 samples of" in repr(found)
    assert_same_results(found.table, wanted)


def test_people_whom_a_later_file_lacks_have_no_calls(peoples, first_job):
    g, later = peoples.g[:, :100].copy(), first_job[1]
    lacking = peoples.bed("lacking", g, 1, slice(-21, None, -1))
    found = peoples.scan(lacking, "h:gaussian", **later)
    assert (found.table.N == N - 23).all() and "lacks 20 of the 997" in repr(found)
    g[-20:] = np.nan
    uncalled = peoples.scan(peoples.bed("uncalled", g, 1), "h:gaussian", **later)
    assert_same_results(found.table, uncalled.table)


def test_no_refusal_advises_deleting_a_shared_model(peoples, first_job):
    for more in [{"keep": list(peoples.ids[9:])}, {"covariates": ["gender"]}]:
        with pytest.raises(qc.InputError, match="name a new --model-file") as caught:
            peoples.scan(peoples.array, "h:gaussian", **first_job[1], **more)
        assert not {"remove", "delete"} & set(str(caught.value).lower().split())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("NC_000001.11", None),
        ("chr1_KI270706v1_random", None),
        ("LG_a", "LG_a as 1"),
        ("0", "0 as 1"),
    ],
)
def test_a_chromosome_is_left_out_under_another_name(peoples, first_job, name, words):
    (wanted, later), log = first_job, []
    file = peoples.bed("renamed", peoples.g[:, :100], name)
    found = peoples.scan(file, "h:gaussian", log=log.append, **later).table
    np.testing.assert_allclose(found.CHISQ, wanted.CHISQ, rtol=1e-4)
    assert [words in line for line in log if "Warning" in line] == [True] * bool(words)


def test_variants_of_unknown_chromosomes_draw_a_warning(peoples, first_job):
    frame = pd.DataFrame(peoples.g[:, ::10], index=pd.Index(peoples.ids, name="IID"))
    with pytest.warns(qc.FitWarning, match="Nothing is left out .* chromosome '0'"):
        peoples.scan(frame, "h:gaussian", **first_job[1])


def test_accessions():
    names = ["NC_000023.11", "NC_012920.1", "CM000684.2", "NC_060941.1", "Chr_07", "NC_000067.7"]
    assert list(map(Genome().code, names)) == ["X", "MT", "22", "17", "7", "NC_000067.7"]


def test_the_null_fit_advises_nothing_that_a_scan_lacks(peoples):
    table = peoples.table.assign(few=1.0 * (np.arange(N) < 2), twin=peoples.table.bald + 0.0)
    table["twin"] += np.linspace(0, 0.1, N)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        thin = qc.scan(peoples.g[:, :5], table, "h:gaussian", covariates=["few"])
        assert not caught and not thin.null.warnings and "cov_type" not in repr(thin)
    with (
        pytest.warns(qc.FitWarning, match="Separation.*--covariates"),
        pytest.raises(qc.InputError, match="--refit none"),
    ):
        qc.scan(peoples.g[:, :5], table, "bald:bernoulli", covariates=["twin"])


def test_a_model_of_format_1_that_missed_the_ancestry(peoples, tmp_path, monkeypatch):
    path, more = tmp_path / "run.model.npz", {"traits": "spread:gaussian", "related": True}
    with monkeypatch.context() as patch:
        patch.setattr(related, "ancestry_components", lambda *_: np.zeros((0, N)))
        peoples.scan(peoples.array, model_file=path, chromosomes="1", **more)
    with np.load(path) as stored:
        arrays = {name: stored[name] for name in set(stored) - {"ancestry", "IID", "FID"}}
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format_version": 1})
    np.savez(path, **arrays)
    with pytest.warns(qc.FitWarning, match="is of format 1.*Name a new --model-file"):
        peoples.scan(peoples.array, model_file=path, **more)
    # As the scan's own file, it is fitted again.
    found = peoples.scan(peoples.array, out=tmp_path / "run", chromosomes="1", **more)
    assert found.null.formula == "spread ~ ancestry1 + ancestry2"


def test_a_stored_model_of_format_2():
    folder = Path(__file__).parents[2] / "saved"
    more = {"covariates": ["x"], "related": True, "model_file": folder / "model-2.npz"}
    found = qc.scan(folder / "scan-2" / "g", folder / "scan-2" / "pheno.txt", "y:gaussian", **more)
    assert found.null.formula == "y ~ x + ancestry1"
    # Its heritability is 0, so the effects are those of least squares, with the stored component.
    people = pd.read_csv(folder / "scan-2" / "pheno.txt", sep="\t", index_col="IID")
    with (
        np.load(folder / "model-2.npz") as stored,
        bed_reader.open_bed(folder / "scan-2" / "g.bed") as bed,
    ):
        people, g = people.loc[stored["IID"]], pd.DataFrame(bed.read(), bed.iid).loc[stored["IID"]]
        terms = np.c_[np.ones(len(people)), people.x, stored["ancestry"].T]
    wanted = [np.linalg.lstsq(np.c_[g[k], terms], people.y)[0][0] for k in g.dropna(axis=1)]
    np.testing.assert_allclose(found.table.GLM_BETA_y[g.dropna(axis=1).columns], wanted, atol=0.01)


@pytest.mark.slow
def test_a_scans_own_model_is_fitted_again_for_another_species(peoples, tmp_path):
    """Chromosomes 23 to 26 are autosomes in sheep, but a first scan takes them for X, Y and MT."""
    sheep = peoples.bed("sheep", peoples.g, 15 + peoples.chromosomes)
    options = {"related": True, "chromosomes": "15", "overwrite": True}
    peoples.scan(sheep, "h:gaussian", out=tmp_path / "run", **options)
    again = peoples.scan(sheep, "h:gaussian", out=tmp_path / "run", autosomes=26, **options)
    fresh = peoples.scan(sheep, "h:gaussian", out=tmp_path / "new", autosomes=26, **options)
    assert_same_results(again.table, fresh.table)
    assert "on 12 chromosomes" in repr(again)

    resumed = peoples.scan(sheep, "h:gaussian", out=tmp_path / "run", autosomes=26, **options)
    assert "Polygenic model: read from" in repr(resumed)
    # A job that shares the model need not repeat the option.
    shared = peoples.scan(
        sheep, "h:gaussian", model_file=tmp_path / "run.model.npz", **options | {"overwrite": False}
    )
    assert_same_results(shared.table, fresh.table)
