"""Output files, restarts and clusters."""

import errno
import functools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, TRAITS, assert_same_results
from scipy import stats

import qcjax as qc
from qcjax.gwas.association import block as scanner
from qcjax.gwas.execution import checkpoints
from qcjax.gwas.reports.statistics import lead_variants
from qcjax.plots.scans import manhattan

STORED = Path(__file__).parents[2] / "saved"


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"CHROM": "str", "NOTE": "str"})


@pytest.fixture(scope="module")
def whole(cohort, tmp_path_factory):
    return (
        cohort.scan(out=tmp_path_factory.mktemp("whole") / "scan", block_size=20)
        .files[0]
        .read_bytes()
    )


def test_the_command_and_its_files(cohort, scanned, command, tmp_path):
    result = command(*cohort.words(tmp_path / "new" / "r.1"), "--ssf")
    assert (
        result.exit_code == 0
        and f"{scanned.inflation:.3f}" in result.output
        and "unrelated" in result.output
    )
    endings = "a.ssf.tsv b.ssf.tsv c.ssf.tsv leads.tsv log manhattan.png qq.png tsv"
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == [
        f"r.1.{end}" for end in endings.split()
    ]
    assert_same_results(read(results := tmp_path / "new" / "r.1.tsv"), scanned.table)
    ssf = pd.read_csv(tmp_path / "new" / "r.1.a.ssf.tsv", sep="\t")
    assert (
        " ".join(ssf.columns[:8])
        == "chromosome base_pair_location effect_allele other_allele beta standard_error "
        "effect_allele_frequency p_value"
    )
    assert set(ssf.chromosome) == {1, 2, 23}
    np.testing.assert_allclose(ssf.p_value, 10**-scanned.table.LOG10P_a, rtol=1e-4)
    np.testing.assert_allclose(ssf.beta, scanned.table.GLM_BETA_a, rtol=1e-4)

    before, again = (
        results.read_bytes(),
        command(*cohort.words(tmp_path / "new" / "r.1"), "--refit", "none"),
    )
    assert again.exit_code == 2 and "--overwrite" in again.output and results.read_bytes() == before
    assert (
        command(*cohort.words(tmp_path / "new" / "r.1"), "--refit", "none", "--overwrite").exit_code
        == 0
    )
    assert read(results).LRT_CHISQ.isna().all()
    assert command("plot", results, "--out", tmp_path / "again").exit_code == 0
    assert list(read(tmp_path / "again.leads.tsv").ID) == [f"rs{HIT}"]
    assert (tmp_path / "again.qq.png").read_bytes().startswith(b"\x89PNG")


def test_leads_are_labelled_one_for_each_window():
    table = pd.DataFrame(
        {
            "CHROM": list("11112"),
            "POS": [1, 400_000, 850_000, 950_000, 400_000],
            "ID": ["a", "$b$", "c", "d", "e"],
            "LOG10P": [9, 900, 20, 8, 7.0],
        }
    )
    leads = lead_variants(table, 5e-8)
    assert list(leads.ID) == ["$b$", "d"]
    assert [text.get_text() for text in manhattan(table, leads, 5e-8).axes[0].texts] == [
        r"\$b\$",
        "d",
    ]


def interrupted(cohort, out, monkeypatch, after=6, **more):
    """Stop with a full disk, in the middle of writing a block."""
    save, count = np.savez, iter(range(1_000))

    def failing(file, **arrays):
        if next(count) == after:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(file, **arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(checkpoints.np, "savez", failing)
        cohort.scan(out=out, block_size=20, **more)


def test_resuming_after_a_full_disk(cohort, whole, tmp_path, monkeypatch):
    interrupted(cohort, tmp_path / "scan", monkeypatch)
    blocks = sorted((tmp_path / "scan.parts").glob("*.npz"))
    assert [path.name for path in tmp_path.iterdir()] == ["scan.parts"] and len(blocks) == 6
    blocks[0].write_bytes(blocks[0].read_bytes()[:100])
    work, calls = scanner.Scanner.__call__, []
    monkeypatch.setattr(scanner.Scanner, "__call__", lambda *args: calls.append(1) or work(*args))
    assert cohort.scan(out=tmp_path / "scan", block_size=20).files[0].read_bytes() == whole
    assert len(calls) == 15 - 5 and not (tmp_path / "scan.parts").exists()


@pytest.mark.slow
def test_resuming_after_a_kill(cohort, whole, command, tmp_path):
    code = (
        "import os, signal; from qcjax.gwas.execution.checkpoints import Checkpoints as C; "
        "save, n = C.save, iter(range(99))\n"
        "C.save = lambda *a: os.kill(os.getpid(), signal.SIGKILL) if next(n) == 4 else save(*a)\n"
        "from qcjax.cli.app import main; main()"
    )
    words = [*cohort.words(tmp_path / "scan"), "--block-size", "20"]
    assert (
        subprocess.run([sys.executable, "-c", code, *words], capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert "4 of 15 blocks" in command(*words).output
    assert (tmp_path / "scan.tsv").read_bytes() == whole


def test_changed_inputs_are_never_mixed(cohort, tmp_path, monkeypatch):
    bed, out = cohort.write_bed("changing"), tmp_path / "scan"
    interrupted(cohort, out, monkeypatch, genotypes=bed)
    other = cohort.table.assign(a=cohort.table.a[::-1].to_numpy())
    for change, words in [
        ({"min_mac": 9}, "min_mac"),
        ({"pheno": other}, "phenotypes"),
        ({"covariance": "independent"}, "covariance"),
        ({"chromosomes": "1"}, "variants"),
        ({"autosomes": 29}, "autosomes"),
    ]:
        with pytest.raises(qc.InputError, match=f"changed: .*{words}.*--overwrite"):
            cohort.scan(bed, out=out, block_size=20, **change)
    bed.write_bytes(bed.read_bytes()[:3] + b"\0" + bed.read_bytes()[4:])
    with pytest.raises(qc.InputError, match="genotype files"):
        cohort.scan(bed, out=out, block_size=20)
    assert_same_results(
        cohort.scan(bed, other, out=out, overwrite=True).table, cohort.scan(bed, other).table
    )


@pytest.mark.parametrize("version", [1, 2, 3])
def test_checkpoints_of_each_format_resume(tmp_path, version):
    folder = shutil.copytree(STORED / f"scan-{version}", tmp_path / "stored")
    os.utime(folder / "g.bed", ns=(0, 10**18))
    run = functools.partial(
        qc.scan, folder / "g", folder / "pheno.txt", "y:gaussian", covariates=["x"], block_size=4
    )
    resumed = run(out=folder / "scan")
    assert "Resuming: 1 of 2" in repr(resumed)
    assert ("computed again" in repr(resumed)) == (version < checkpoints.VERSION)
    assert_same_results(resumed.table, run().table)


def as_format_2(run, out, monkeypatch, **changes):
    """Leaves a scan's only block in format 2, with the `changes`, and returns the right table."""
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "discard", lambda _: None)
        patch.setattr(checkpoints, "VERSION", 2)
        fresh = run(out=out).table
    out.with_suffix(".tsv").unlink()
    block = dict(np.load(path := out.with_suffix(".parts") / "block-0-0.npz"))
    for key in ("df", "trait_chisq", "trait_beta", "trait_se"):
        del block[key]
    block.pop("by_status", None)
    np.savez(path, **block | {key: change(block[key]) for key, change in changes.items()})
    return fresh


def test_format_2_keeps_a_refit_only_if_the_score_test_stands(cohort, tmp_path, monkeypatch):
    genotypes = np.nan_to_num(cohort.g[:, [HIT, HIT]])
    run = functools.partial(qc.scan, genotypes, cohort.table, TRAITS, covariates=["x"])
    stale = {"chisq": lambda chisq: chisq * [1, 1.1], "lrt": lambda _: np.full(2, 123.0)}
    fresh = as_format_2(run, tmp_path / "scan", monkeypatch, **stale)
    fresh.loc[0, ["LRT_CHISQ", "LRT_LOG10P"]] = 123, -np.log10(stats.chi2.sf(123, 3))
    (notes := tmp_path / "scan.parts" / "notes.txt").write_text("The user's own.")
    assert_same_results(run(out=tmp_path / "scan").table, fresh)
    assert list(notes.parent.iterdir()) == [notes]


@pytest.mark.slow
def test_a_conditional_scan_in_format_2_resumes_with_other_people(cohort, tmp_path, monkeypatch):
    """That format's release kept the people who lack the call, so its null was another."""
    more = {"condition": f"rs{HIT}", "extract": ["rs0", "rs1"], "refit": "none"}
    run = functools.partial(cohort.scan, traits="a:gaussian", **more)
    as_format_2(functools.partial(run, keep=cohort.ids[5:]), tmp_path / "scan", monkeypatch)
    resumed = run(out=tmp_path / "scan")
    assert "1 of 1 blocks are computed again" in repr(resumed)
    assert_same_results(resumed.table, run().table)


def test_format_1_keeps_only_the_refits_that_still_hold(cohort, tmp_path, monkeypatch):
    genotypes = np.column_stack([np.nan_to_num(cohort.g[:, HIT]), cohort.g[:, HIT]])
    run = functools.partial(qc.scan, genotypes, cohort.table, TRAITS, covariates=["x"])
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "discard", lambda _: None)
        fresh = run(out=tmp_path / "scan").table
    (tmp_path / "scan.tsv").unlink()
    block = dict(np.load(path := tmp_path / "scan.parts" / "block-0-0.npz"))
    old = {
        key: values for key, values in block.items() if not key.startswith(("glm", "info", "trait"))
    }
    np.savez(path, **old | {"chisq": np.zeros(2), "lrt": np.full(2, 123.0)})
    fresh.loc[0, ["LRT_CHISQ", "LRT_LOG10P"]] = 123, -np.log10(stats.chi2.sf(123, 3))
    assert_same_results(run(out=tmp_path / "scan").table, fresh)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(cohort, whole, tmp_path, monkeypatch):
    import distributed

    local = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with local, distributed.Client(local) as client:
        victims, save = list(client.run(os.getpid).values())[:1], checkpoints.Checkpoints.save

        def killing(*args):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            save(*args)

        monkeypatch.setattr(checkpoints.Checkpoints, "save", killing)
        monkeypatch.setattr(scanner.Scanner, "__call__", None)
        found = cohort.scan(out=tmp_path / "scan", block_size=20, client=local.scheduler_address)
    assert not victims and found.files[0].read_bytes() == whole


@pytest.mark.slow
def test_workers_flag(cohort, whole, tmp_path):
    words = [*cohort.words(tmp_path / "scan"), "--block-size", "20", "--workers", "1"]
    done = subprocess.run([sys.executable, "-m", "qcjax", *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and (
        tmp_path / "scan.tsv"
    ).read_bytes() == whole


def test_without_dask(cohort, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(qc.InputError, match=r"\[cluster\]"):
        cohort.scan(workers=2)
    assert len(cohort.scan(chromosomes="1").table) == 100
