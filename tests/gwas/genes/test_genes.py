"""Tests of genes: against R's SKAT, a scan of the masks, and permutation; and how they are run."""

import errno
import inspect
import json
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
from cohorts import TRAITS, N, assert_same_results
from second_device import second_device
from simulated import trait_table

import qcjax as qc
from qcjax.cli.genes import genes as genes_command
from qcjax.cli.gwas import gwas
from qcjax.datasets.sibships import Sibships
from qcjax.gwas.execution.checkpoints import Checkpoints
from qcjax.runtime.hardware import MEMORY_VARIABLE

# make.R in this folder wrote these: 12 genes of 12 variants, with linkage.
STORED, WIDTH = Path(__file__).parent / "skat", 12
G = np.array(
    [
        np.bincount(np.array(line.split(), int) - 1, minlength=N)
        for line in (STORED / "carriers.txt").read_text().splitlines()
    ],
    float,
).T
PEOPLE = pd.read_csv(STORED / "people.csv")
IDS = np.array([f"v{k + 1}" for k in range(G.shape[1])])
SETS = {f"g{k}": list(ids) for k, ids in enumerate(IDS.reshape(-1, WIDTH))}
TABLE = trait_table(N)[["a", "b", "c", "x"]].assign(IID=list(map(str, range(N))))
TABLE["a"] += 1.5 * G[:, :WIDTH].max(axis=1)
P_VALUES = ["BURDEN_LOG10P", "SKAT_LOG10P", "LOG10P", "GENE_LOG10P"]


def one_trait(g=G, people=PEOPLE, **more):
    more = {"set_list": SETS, "max_af": 0.1, "covariates": ["x"], **more}
    return qc.scan_genes(g, people, "y:gaussian", **more).table


def joint(g=G, table=TABLE, **more):
    more = {"set_list": SETS, "max_af": [0.01, 0.1], "covariates": ["x"], **more}
    return qc.scan_genes(g, table, TRAITS, **more)


def with_gaps(g, share=0.02):
    return np.where(np.random.default_rng(0).random(g.shape) < share, np.nan, g)


def masks(g):
    return np.fmax.reduce(g.reshape(N, -1, WIDTH), axis=2)


def write_bed(path, g, chromosomes="1", columns=slice(None), male=False):
    properties = {
        "iid": TABLE.IID,
        "sex": np.where(np.broadcast_to(male, N), 1, 2),
        "sid": IDS[columns],
        "chromosome": np.broadcast_to(chromosomes, IDS.size)[columns],
        "bp_position": np.arange(1, IDS.size + 1)[columns],
    }
    bed_reader.to_bed(path, np.ascontiguousarray(g[:, columns]), properties)
    return path


@pytest.fixture(scope="module")
def plain():
    return joint(with_gaps(G))


def test_one_gaussian_trait_agrees_with_r(tmp_path):
    wanted = -np.log10(pd.read_csv(STORED / "expected.csv", comment="#"))
    weights = " ".join(map(str, range(1, WIDTH + 1)))
    lines = [f"{gene} var {' '.join(ids)}\n{gene} weight {weights}\n" for gene, ids in SETS.items()]
    (groups := tmp_path / "groups").write_text("".join(lines))
    usual = one_trait()
    found = {
        "burden": usual.BURDEN_LOG10P,
        "collapsed": usual.SKAT_LOG10P,
        "skat": one_trait(collapse_mac=0).SKAT_LOG10P,
        "weighted": one_trait(collapse_mac=0, set_list=groups).SKAT_LOG10P,
    }
    # R takes the trait as exactly normal, where the saddlepoint takes it as it is.
    for name, values in found.items():
        np.testing.assert_allclose(values, wanted[name], rtol=0.04, atol=0.02, err_msg=name)


def test_a_burden_test_is_a_scan_of_the_mask(plain):
    g = with_gaps(G)
    scanned = qc.scan(masks(g), TABLE, TRAITS, covariates=["x"], refit="none").table
    found = plain.table.drop_duplicates("GENE", keep="last")
    shared = scanned.columns.drop(["CHROM", "POS", "LOG10P"]).intersection(found.columns)
    assert {"BETA_a", "GLM_SE_c", "EAF", "N_CASES_b"} < set(shared)
    assert_same_results(found[shared], scanned[shared])
    for name in ("LOG10P", "LOG10P_b"):
        np.testing.assert_allclose(found[f"BURDEN_{name}"], scanned[name], atol=1e-4)
    alleles, rare = np.nansum(g, axis=0), np.nanmean(g, axis=0) <= 0.02
    narrow = plain.table[plain.table.MAX_AF == 0.01]
    for name, each in {"MAC": alleles, "N_VARIANTS": 1, "N_COLLAPSED": alleles <= 10}.items():
        assert list(narrow[name]) == list((rare * each).reshape(-1, WIDTH).sum(axis=1))


def test_joint_skat_agrees_with_permutation():
    # The saddlepoint changes the statistic itself where scores are skewed, so these are not.
    table = trait_table(N)
    table["c"] = np.round(30 + 3 * table.a + np.random.default_rng(1).normal(0, 3, N))
    y = table[["a", "b", "c"]].to_numpy(float)
    more = {"covariates": [], "covariance": "independent", "collapse_mac": 0, "max_af": 0.1}
    found = 10 ** -joint(table=table, **more).table.SKAT_LOG10P
    u = np.linalg.qr(y - y.mean(axis=0))[0]
    weighted = G * (1 - G.mean(axis=0) / 2) ** 24
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(N), (4_000, 1)), axis=1)
    squares = (weighted.T @ u[np.vstack([np.arange(N), orders])]) ** 2
    statistics = squares.reshape(len(squares), len(SETS), -1).sum(axis=2)
    wanted = np.mean(statistics[1:] >= statistics[0], axis=0)
    assert (np.abs(found - wanted) < 0.001 + 0.08 * np.sqrt(wanted * (1 - wanted))).all()


@pytest.mark.slow
def test_skat_of_skewed_traits_is_uniform_over_permutations():
    rng, count = np.random.default_rng(0), 2_000
    g = np.hstack([G[rng.permutation(N), WIDTH : 2 * WIDTH].astype(np.int8) for _ in range(count)])
    sets = {k: [f"v{k * WIDTH + j + 1}" for j in range(WIDTH)] for k in range(count)}
    p = 10 ** -joint(g, set_list=sets, max_af=0.1).table.SKAT_LOG10P
    for level in (0.01, 0.05, 0.2, 0.5):
        assert np.mean(p < level) == pytest.approx(level, abs=3.5 * np.sqrt(level / count))


def test_the_minor_allele_counts_whichever_it_is(plain):
    g = with_gaps(G)
    g[:, ::3] = 2 - g[:, ::3]
    assert_same_results(joint(g).table, plain.table)


def test_the_rows_and_the_combined_p_values(plain):
    annotations = pd.DataFrame({"id": IDS[:24], "gene": np.repeat(["g0", "g1"], WIDTH)})
    annotations["domain"] = ["head"] * 4 + ["tail"] * 20
    annotations["category"] = ["lof", "missense"] * 6 + ["missense"] * 12
    sets = {"g1": SETS["g1"][::-1], "g0": SETS["g0"]}
    definitions = {"both": "lof,missense", "lof": "lof"}
    found = joint(with_gaps(G), set_list=sets, anno_file=annotations, mask_def=definitions)
    table = found.table
    assert list(table.GENE) == ["g0"] * 12 + ["g1"] * 8
    assert list(table.MASK[12::2]) == ["tail.lof", "lof", "tail.both", "both"]
    assert set(table.NOTE[12:16]) == {"NO_VARIANTS"} and table.LOG10P[12:16].isna().all()
    columns = ["N_VARIANTS", "BURDEN_LOG10P", "SKAT_LOG10P", "LOG10P"]
    assert_same_results(table.loc[[10, 11, 18, 19], columns], plain.table[:4][columns])
    deviates = np.tan(np.pi * (0.5 - 10 ** -table[12:][["BURDEN_LOG10P", "SKAT_LOG10P"]]))
    wanted = 0.5 - np.arctan([deviates.iloc[-1].mean(), deviates.mean(axis=None)]) / np.pi
    np.testing.assert_allclose(10 ** -table[["LOG10P", "GENE_LOG10P"]].iloc[-1], wanted)
    assert (
        list(found.hits.GENE) == ["g0"] == [t.get_text() for t in found.manhattan().axes[0].texts]
    )


@pytest.mark.slow
def test_a_gene_may_span_panels_and_share_its_variants():
    g, rng = with_gaps(np.tile(G, 3)), np.random.default_rng(1)
    g[:, 144:] = g[rng.permutation(N), 144:]
    ids = [f"v{k + 1}" for k in range(g.shape[1])]
    sets = {"first": ids[:30], "long": ids[20:], "last": ids[400:]}
    found = one_trait(g, set_list=sets, collapse_mac=0)
    # Linkage and its tail, from dense matrices and by simulation.
    x = np.column_stack([np.ones(N), PEOPLE.x])
    z = np.nan_to_num(g - np.nanmean(g, axis=0)) * (1 - np.nanmean(g, axis=0) / 2) ** 24
    z, y = (each - x @ np.linalg.lstsq(x, each)[0] for each in (z, PEOPLE.y.to_numpy()))
    for row, own in [(1, z[:, 20:]), (2, z[:, 400:])]:
        draws = rng.chisquare(1, (20_000, own.shape[1])) @ np.linalg.eigvalsh(own.T @ own)
        wanted = np.mean(draws > np.sum((y @ own) ** 2) / (y @ y / (N - 2)))
        assert 10 ** -found.SKAT_LOG10P[row] == pytest.approx(wanted, abs=0.02)


@pytest.mark.slow
def test_conditioning_removes_a_variants_signal():
    people = PEOPLE.assign(y=PEOPLE.y + 3 * G[:, (hit := 48 + G[:, 48:60].sum(axis=0).argmax())])
    before, after = (one_trait(people=people, condition=each) for each in (None, IDS[hit]))
    assert before.SKAT_LOG10P[4] > 10 and after.LOG10P[4] < 1.5
    assert before.MAC[4] - after.MAC[4] == G[:, hit].sum()


def test_a_null_that_has_lost_its_cases_is_named_and_leaves_the_glm_alone():
    rng, burden = np.random.default_rng(0), masks(G)[:, 0]
    b, x = 1 * (rng.random(N) < np.where(burden > 0, 0.08, 0.02)), rng.integers(0, 2, N)
    with pytest.warns(qc.SeparationWarning):
        found = joint(table=TABLE.assign(b=b, x=x), log=lambda _: None)
    assert any("Warning: The joint test keeps" in line and " on b," in line for line in found.log)
    design, beta = np.c_[np.ones(N), x, burden], np.zeros(3)
    for _ in range(20):
        mean = 1 / (1 + np.exp(-design @ beta))
        beta += np.linalg.solve(design.T * mean * (1 - mean) @ design, design.T @ (b - mean))
    assert found.table.GLM_BETA_b[1] == pytest.approx(beta[2], abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_af": "1%"}, "--max-af is '1%'"),
        ({"max_af": [0.01, 5]}, "--max-af"),
        ({"collapse_mac": -1}, "--collapse-mac is -1"),
        ({"relatd": True}, "Did you mean 'related'"),
        ({"extract": ["v1"], "set_list": {"g": ["v2"]}}, "left out by"),
        ({"out": "a", "set_list": "a.genes.tsv"}, "is an input"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qc.InputError, match=message):
        one_trait(**options)


def test_options_have_their_effect_or_say_so(tmp_path):
    for option in [{"ssf": True}, {"refit": "all"}, {"refit_threshold": 0.1}, {"stream": True}]:
        with pytest.warns(qc.FitWarning, match="had no effect"):
            one_trait(**option)
    with pytest.warns(qc.FitWarning, match="No gene could be tested"):
        assert set(one_trait(max_af=1e-4, out=tmp_path / "none").NOTE) == {"NO_VARIANTS"}
    table = one_trait(min_mac=300)
    assert list(table.SKAT_LOG10P.isna()) == list(table.MAC < 300)
    g = G.copy()
    g[:300, 0] = np.nan
    assert_same_results(
        one_trait(g, max_missing=0.2)[P_VALUES], one_trait(exclude=["v1"])[P_VALUES]
    )


def test_the_command_has_every_flag_of_gwas():
    flags = set(inspect.signature(genes_command).parameters)
    own = flags - set(inspect.signature(gwas).parameters)
    assert flags - own == set(inspect.signature(gwas).parameters)
    assert own == {"set_list", "anno_file", "mask_def", "max_af", "collapse_mac"}
    assert own < set(inspect.signature(qc.scan_genes).parameters)


def test_the_command_resumes_unless_the_genes_have_changed(plain, command, tmp_path, monkeypatch):
    write_bed(tmp_path / "g.bed", with_gaps(G))
    TABLE.to_csv(tmp_path / "pheno", index=False)
    text = "".join(f"{gene} 1 1 {','.join(ids)}\n" for gene, ids in SETS.items())
    (sets := tmp_path / "sets").write_text(text)
    shared = ["--bfile", tmp_path / "g", "--pheno", tmp_path / "pheno", "--traits", TRAITS]
    shared += ["--covariates", "x", "--block-size", 40, "--out", tmp_path / "r", "--refit", "none"]
    words = ["genes", *shared, "--set-list", sets, "--max-af", "0.1,0.01"]
    save, count = Checkpoints.save, iter(range(9))

    def failing(*arguments):
        if next(count) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", failing)
        assert command(*words).exit_code != 0
    manifest = json.loads((tmp_path / "r.parts" / "scan.json").read_text())
    assert (manifest["format"], manifest["format_version"]) == ("qcjax genes", 1)
    assert "changed: collapse_mac" in command(*words, "--collapse-mac", 3).output
    assert "one of the two tests genes" in command("gwas", *shared).output
    sets.write_text(text.replace("v12\n", "v13\n").replace(" v13,", " v12,"))
    assert "genes or masks" in command(*words).output
    sets.write_text(text)
    assert "Resuming: 2 of 4 blocks" in command(*words).output
    endings = sorted(path.name[2:] for path in tmp_path.glob("r.*"))
    assert endings == ["genes.tsv", "log", "manhattan.png", "qq.png", "tsv"]
    written = pd.read_csv(tmp_path / "r.tsv", sep="\t", dtype={"NOTE": "str"})
    assert_same_results(written.drop(columns="CHROM"), plain.table.drop(columns="CHROM"))
    assert list(pd.read_csv(tmp_path / "r.genes.tsv", sep="\t").GENE) == list(SETS)


@pytest.mark.slow
def test_dosages(plain):
    g = with_gaps(G)
    g[:, ::3] = 2 - g[:, ::3]
    # Only the first panel has dosages, so the second is one of hard calls among them.
    g[0, 0] = np.abs(g[0, 0] - 1e-5)
    assert_same_results(joint(g).table, plain.table, atol=1e-3)
    soft = G * np.where(np.arange(IDS.size) % WIDTH < 2, 0.5, 1)
    kept = one_trait(exclude=IDS[np.arange(IDS.size) % WIDTH < 2])
    assert_same_results(one_trait(soft, min_info=0.7)[P_VALUES], kept[P_VALUES])


@pytest.mark.slow
def test_calls_that_fail_in_cases_make_no_signal():
    rng, size = np.random.default_rng(0), 4_000
    g, y = rng.binomial(2, 0.001, (size, 1_000)).astype(float), rng.random(size) < 0.5
    g[rng.random(g.shape) < 0.3 * y[:, None]] = np.nan
    sets = {k: [f"v{j + 1}" for j in range(k, 1_000, 5)] for k in range(5)}
    more = {"set_list": sets, "max_af": 0.01, "collapse_mac": 30}
    assert qc.scan_genes(g, {"y": y}, "y:bernoulli", **more).table[P_VALUES].max(axis=None) < 2
    naive = np.nanmax(g.reshape(size, -1, 5), axis=1)
    assert qc.scan(naive, {"y": y}, "y:bernoulli", refit="none").table.LOG10P.min() > 5


@pytest.mark.slow
def test_a_trait_that_no_carrier_has_is_left_out():
    table = TABLE.assign(c=TABLE.c.mask(G[:, 24:36].any(axis=1)))
    found = joint(table=table, covariance="independent", max_af=0.1).table
    assert list(found.DF == 2) == list(found.GENE == "g2") and found[P_VALUES].notna().all(
        axis=None
    )
    assert found.NOTE[2] == "FEW_CARRIERS_WITH_TRAIT"


@pytest.mark.slow
def test_repeated_measures():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"IID": np.repeat(TABLE.IID.to_numpy(), 3), "t": np.tile([0, 1, 2], N)})
    visits["y"] = np.repeat(PEOPLE.y.to_numpy(), 3) + rng.normal(size=3 * N)
    more = {"repeated": True, "time": "t", "by_time": True}
    g, burdens = (pd.DataFrame(each, TABLE.IID, IDS[: each.shape[1]]) for each in (G, masks(G)))
    found = qc.scan_genes(g, visits, "y:gaussian", set_list=SETS, max_af=0.1, **more).table
    scanned = qc.scan(burdens, visits, "y:gaussian", refit="none", **more).table
    assert_same_results(found[["BETA_y", "BETA_y_x_t"]], scanned[["BETA_y", "BETA_y_x_t"]])
    np.testing.assert_allclose(found.BURDEN_LOG10P, scanned.LOG10P, atol=1e-4)
    assert np.isfinite(found.SKAT_LOG10P).all()


@pytest.mark.slow
def test_very_small_p_values():
    rng, size = np.random.default_rng(0), 4_000
    g = rng.binomial(2, 0.15, (size, 2))
    y = 9 * g.max(axis=1) + rng.normal(size=size)
    found = qc.scan_genes(g, {"y": y}, "y:gaussian", set_list={"A": "v1,v2"}, max_af=0.5)
    row = found.table[P_VALUES].iloc[0]
    assert row[P_VALUES].min() > 320 and np.isfinite(row.SKAT_LOG10P)
    assert pytest.approx(row[P_VALUES[:2]].max() - np.log10(2)) == row.LOG10P


@pytest.mark.slow
def test_sex_chromosomes_and_a_gene_in_two_files(tmp_path):
    male, chromosomes = np.arange(N) % 2 == 0, np.repeat(["1", "X", "Y", "MT"], 3 * WIDTH)
    haploid = male[:, None] & (chromosomes != "1") | (chromosomes == "MT")
    g = np.where(haploid, 2 * (G > 0), G)
    g[np.ix_(~male, chromosomes == "Y")] = np.nan
    files = [write_bed(tmp_path / f"{k}.bed", g, chromosomes, np.s_[k::2], male) for k in (0, 1)]
    found = joint(files, max_af=0.3).table
    together = write_bed(tmp_path / "all.bed", g, chromosomes, male=male)
    assert_same_results(found, joint(together, max_af=0.3).table)
    bed = write_bed(tmp_path / "masks.bed", np.repeat(masks(g), WIDTH, 1), chromosomes, male=male)
    scanned = qc.scan(bed, TABLE, TRAITS, covariates=["x"], refit="none").table[::WIDTH]
    columns = ["CHROM", "N", "EAF", "BETA_a", "GLM_BETA_c"]
    assert_same_results(found[columns], scanned[columns])
    np.testing.assert_allclose(found.BURDEN_LOG10P, scanned.LOG10P, atol=1e-4)


@pytest.mark.slow
def test_with_relatives_a_burden_test_is_still_a_scan(tmp_path):
    rng, families = np.random.default_rng(0), Sibships.of(N, 4, 0)
    chromosomes = np.repeat(["1", "2"], IDS.size // 2)
    g = families.genotypes(rng, np.full(IDS.size, 0.01)).T
    markers = families.genotypes(rng, np.full(1_200, 0.3)).T
    properties = {"iid": TABLE.IID, "chromosome": np.repeat(["1", "2", "3"], 400)}
    bed_reader.to_bed(tmp_path / "model.bed", np.ascontiguousarray(markers), properties)
    table = TABLE.assign(a=TABLE.a + 2 * families.background(rng, 1)[:, 0])
    more = {"related": True, "model_genotypes": tmp_path / "model.bed"}
    more |= {"model_file": tmp_path / "model.npz", "covariates": ["x"]}
    found = joint(write_bed(tmp_path / "g.bed", g, chromosomes), table, max_af=0.1, **more)
    bed = write_bed(tmp_path / "masks.bed", np.repeat(masks(g), WIDTH, 1), chromosomes)
    scanned = qc.scan(bed, table, TRAITS, **more).table[::WIDTH]
    np.testing.assert_allclose(found.table.BURDEN_LOG10P, scanned.LOG10P, atol=1e-4)
    assert found.heritability["a"] > 0.3 and found.table.SKAT_LOG10P.max() < 3


@pytest.mark.slow
def test_the_device_and_its_memory_change_nothing(plain, monkeypatch):
    with second_device() as device:
        assert_same_results(joint(with_gaps(G), device=device).table, plain.table)
    monkeypatch.setenv(MEMORY_VARIABLE, "1MB")
    assert_same_results(joint(with_gaps(G)).table, plain.table)


@pytest.mark.slow
def test_dask(plain):
    from distributed import Client, LocalCluster

    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=1, dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same_results(joint(with_gaps(G), client=client, block_size=50).table, plain.table)
