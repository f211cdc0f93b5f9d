"""A scan of a VCF gives the results of the same genotypes in another format."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, N, assert_same_results

import qcjax as qc
from qcjax.genotypes import vcf
from qcjax.gwas.execution.checkpoints import Checkpoints
from qcjax.gwas.reports.files import read_results


@pytest.fixture(scope="module")
def calls(cohort):
    return cohort.write_vcf("all")


def test_the_command(cohort, scanned, calls, command, tmp_path):
    words = cohort.words(tmp_path / "r")
    words[1:3] = "--vcf", calls
    assert "read the calls (GT) of 300 variants" in command(*words).output
    found = read_results(tmp_path / "r.tsv")
    assert_same_results(found.drop(columns="NOTE"), scanned.table.drop(columns="NOTE"))
    assert not (tmp_path / "r.parts").exists()


def test_the_first_people_alone(cohort, calls):
    more = {"keep": cohort.ids[:-9], "refit": "none"}
    assert_same_results(cohort.scan(calls, **more).table, cohort.scan(**more).table)


def test_a_restart_does_not_parse_the_file_again(cohort, scanned, calls, tmp_path, monkeypatch):
    monkeypatch.setattr("qcjax.gwas.reports.destination.write_summaries", lambda *_: [])
    more = {"out": tmp_path / "r", "block_size": 100}
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "discard", lambda _: None)
        cohort.scan(calls, **more).files[0].unlink()
    (tmp_path / "r.parts" / "block-0-100.npz").unlink()
    with pytest.raises(qc.InputError, match="changed: genotype files"):
        cohort.scan(calls, vcf_field="GT", **more)
    monkeypatch.setattr(vcf, "write_copy", None)
    resumed = cohort.scan(calls, **more)
    assert "Resuming: 2 of 3" in repr(resumed) and not (tmp_path / "r.parts").exists()
    assert_same_results(resumed.table, scanned.table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_relatives_conditioning_and_a_worker(cohort, calls):
    # With so few variants the log warns that the polygenic model is rough, whatever the format.
    more = {"traits": "b:bernoulli", "related": True, "condition": f"rs{HIT}", "log": print}
    assert_same_results(cohort.scan(calls, workers=1, **more).table, cohort.scan(**more).table)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize("form", [["vcf", "bgz"], ["bcf", "vcf-dosage=DS"]])
def test_plink2s_export_of_dosages_and_of_haploid_males(cohort, form, tmp_path):
    male, g = np.arange(N) % 3 == 0, np.nan_to_num(cohort.g)
    g[male, 200:] = 2 * (g[male, 200:] > 1)
    source = cohort.write_vcf("soft", dosages=0.02 + 0.98 * g)
    sexes = cohort.write("sexes", pd.DataFrame({"#IID": cohort.ids, "SEX": 2 - male}))
    for words in (
        ["--vcf", source, "dosage=DS", "--psam", sexes, "--make-pgen"]
        + ([] if "bcf" in form else ["erase-dosage"]),
        ["--pfile", tmp_path / "p", "--export", *form],
    ):
        subprocess.run(["plink2", *words, "--out", tmp_path / "p"], check=True, capture_output=True)
    more = {"traits": "b:bernoulli", "refit": "none"}
    found = cohort.scan(tmp_path / ("p.bcf" if "bcf" in form else "p.vcf.gz"), **more)
    assert f"by their ploidy on X, {male.sum()} samples are male" in repr(found)
    assert_same_results(found.table, cohort.scan(tmp_path / "p.pgen", **more).table)
