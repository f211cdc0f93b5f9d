"""Filters on haploid chromosomes, and variants that each lack their own calls."""

import numpy as np
import pandas as pd
import pytest
from cohorts import N
from scipy import special

import qcjax as qc
from qcjax.gwas.association.null.scores import Null
from tests.gwas.association.test_scan_effects import FAMILIES, assert_agrees, fitted, people, scan


@pytest.mark.slow
def test_patterns_from_the_same_call_rates_share_a_fit(monkeypatch):
    rng, table = people(8, n := 12_000)
    table["y"] = rng.binomial(1, special.expit(table.x - 1))
    genotypes = []
    for chance in (0.2, 0.6):
        for level, slope in [(0, 0), (-1, 1), (-6, 0), (5, 0), (-2, 0), (-1, 0), (1, 0), (-3, 0)]:
            g = rng.binomial(2, special.expit(level + slope * table.x + 0.08 * table.y))
            genotypes.append(np.where(rng.random(n) < chance * (1 - table.y), np.nan, g))
    monkeypatch.setattr(Null, "among", lambda *_: pytest.fail("A variant got its own null."))
    found = scan(genotypes, table, "y:bernoulli")
    for k, g in enumerate(genotypes):
        assert_agrees(found.iloc[k], "y", fit := fitted(g, table, "y", FAMILIES.Binomial()))
        assert np.sqrt(found.CHISQ[k]) == pytest.approx(abs(fit.tvalues[0]), abs=0.15)
        assert found.N[k] == fit.nobs


def test_filters_count_haploid_calls_once_and_males_alone_on_y(tmp_path):
    rng, table = people(9)
    table = table.assign(IID=[f"s{i}" for i in range(N)], y=rng.normal(size=N))
    males = N // 2
    # The chromosome; males and females who carry the allele; males with no call; and the note.
    cases = [
        ("X", 4, 0, 0, "LOW_MAC"),
        ("X", 3, 2, 7, ""),
        ("Y", 4, 0, 0, "LOW_MAC"),
        ("Y", 5, 0, males // 10, ""),
        ("Y", 50, 0, males // 10 + 1, "HIGH_MISSINGNESS"),
        ("MT", 4, 0, 0, "LOW_MAC"),
        ("MT", 5, 0, 0, ""),
    ]
    codes = np.full((len(cases), -(-N // 4) * 4), 3)
    for row, (_, men, women, uncalled, _) in zip(codes, cases, strict=True):
        row[:men], row[males : males + women], row[males - uncalled : males] = 0, 2, 1
    packed = (codes.reshape(-1, 4) @ [1, 4, 16, 64]).astype(np.uint8)
    (tmp_path / "g.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (tmp_path / "g.bim").write_text(
        "".join(f"{case[0]} v{k} 0 {k + 1} A C\n" for k, case in enumerate(cases))
    )
    (tmp_path / "g.fam").write_text(
        "".join(f"0 s{i} 0 0 {1 + (i >= males)} -9\n" for i in range(N))
    )
    found = qc.scan(
        tmp_path / "g.bed", table, "y:gaussian", covariates=["x"], max_missing=0.1, refit="none"
    ).table
    assert ["" if pd.isna(note) else note for note in found.NOTE] == [case[-1] for case in cases]
    assert found.EAF[1] == pytest.approx(5 / (2 * N - males - 7), rel=1e-9)
