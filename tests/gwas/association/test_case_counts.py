"""The numbers and allele frequencies of cases and controls, against counts by hand."""

import numpy as np
import pandas as pd
import pytest
from cohorts import HIT, N, assert_same_results

import qcjax as qc
from qcjax.gwas.execution.checkpoints import Checkpoints


def assert_counted(table, g, y, trait="b", copies=2.0):
    """`g` runs from 0 to 2, and `copies` has each person's ploidy at each variant."""
    copies = np.where(np.isnan(g), 0, copies)
    for name, people in [("CASES", y == 1), ("CONTROLS", y == 0)]:
        own = copies[np.asarray(people)]
        alleles = np.nansum(g[np.asarray(people)] * own / 2, axis=0)
        np.testing.assert_array_equal(table[f"N_{name}_{trait}"], np.count_nonzero(own, axis=0))
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(
                table[f"EAF_{name}_{trait}"], alleles / own.sum(axis=0), 1e-5
            )


def test_with_missing_calls(cohort, scanned):
    assert_counted(scanned.table, cohort.g, cohort.table.b)


def test_dosages_and_variants_that_are_not_tested(cohort):
    g, y = 0.1 + 0.9 * cohort.g[:, :4], cohort.table.b
    g[:, 1], g[:, 2], g[y == 1, 3] = 0, np.nan, np.nan
    table = qc.scan(g, cohort.table, "b:bernoulli", refit="none").table
    assert table.CHISQ.count() == 1
    assert_counted(table, g, y)


@pytest.mark.slow
def test_sex_chromosomes_two_traits_and_conditioning(cohort):
    path, male = cohort.write_bed("sexed", columns=slice(12)), np.arange(N) % 3 == 0
    fam = pd.read_csv(path.with_suffix(".fam"), sep=r"\s+", header=None, dtype="str")
    fam[4] = np.where(male, 1, 2)
    fam.to_csv(path.with_suffix(".fam"), sep=" ", header=False, index=False)
    bim = pd.read_csv(path.with_suffix(".bim"), sep=r"\s+", header=None, dtype="str")
    bim[0] = names = np.array([*"11111111XXY", "MT"])
    bim.to_csv(path.with_suffix(".bim"), sep=" ", header=False, index=False)
    pheno = cohort.table.assign(d=np.where(np.arange(N) % 5, cohort.table.c > 1, np.nan))
    traits = "d:bernoulli,a:gaussian,b:bernoulli"
    table = cohort.scan(path, pheno[::-1], traits=traits, condition=f"rs{HIT}", refit="none").table
    copies = np.select(
        [names == "X", names == "Y", names == "MT"], [2 - male[:, None], male[:, None], 1], 2
    )
    for trait in "db":
        y = pheno[trait].mask(np.isnan(cohort.g[:, HIT]))
        g = np.where(copies > 0, cohort.g[:, :12], np.nan)
        assert_counted(table, g, y, trait, copies)


@pytest.mark.slow
def test_with_relatives_and_not_with_repeated_measures(cohort):
    table = cohort.scan(traits="b:bernoulli", related=True).table
    assert_counted(table, cohort.g, cohort.table.b)
    rows = pd.concat([cohort.table, cohort.table.assign(b=cohort.table.c > 1)]).astype({"b": int})
    visits = cohort.scan(pheno=rows, traits="b:bernoulli", repeated=True, refit="none").table
    assert visits.filter(like="CASES").empty


def test_a_block_without_the_counts_is_computed_again(cohort, scanned, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoints, "discard", lambda _: None)
    monkeypatch.setattr("qcjax.gwas.reports.destination.write_summaries", lambda *_: [])
    cohort.scan(out=tmp_path / "r").files[0].unlink()
    block = dict(np.load(path := tmp_path / "r.parts" / "block-0-0.npz"))
    del block["by_status"]
    np.savez(path, **block)
    assert_same_results(cohort.scan(out=tmp_path / "r").table, scanned.table)
