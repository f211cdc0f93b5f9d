"""Inputs in the layouts of SAIGE, GMMAT, regenie, EPACTS, GEMMA and plink2."""

import bgen
import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.selection import select_variants
from qcjax.gwas.cohort.assembly import Variables, assemble
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.reports.log import Log
from tests.gwas.cohort.test_sample_matching import IDS, NAMED, ORDER, PHENO, SIZE, Y

FAMILIES = [f"f{k // 2}" for k in range(SIZE)]
JOINED = [f"{family}_{name}" for family, name in zip(FAMILIES, IDS, strict=True)]


def matched(genotypes, pheno, covar=None, keep=None, sample=None, rows=slice(None)):
    """The log. Each sample's dosage equals its trait, so that any wrong match shows."""
    log = Log(lambda line: None)
    variables = Variables(parse_traits("y:gaussian"), None, (), False, None, ())
    sources = open_sources(genotypes, sample)
    cohort = assemble(pheno, covar, sources, variables, keep, Codes(None, None, log), {})
    cohort.readers[0].read(np.array([0]), dosages := np.empty((1, len(cohort.table))))
    for column in [dosages[0], cohort.table.y, *(cohort.table[k] for k in cohort.covariates)]:
        np.testing.assert_allclose(column, Y[rows], atol=1e-3)
    return "\n".join(log.lines)


def written(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def bgen_with(folder, ids):
    with bgen.BgenWriter(path := folder / "g.bgen", SIZE, list(ids)) as writer:
        probabilities = np.maximum(1 - np.abs(Y[:, None] - np.arange(3)), 0)
        writer.add_variant("v", "v", "1", 1, ["A", "C"], probabilities, bit_depth=16)
    return path


@pytest.mark.parametrize(
    "name", ["id", "ID", "#ID", "sample", "sample.id", "eid", "f.eid", "IND_ID", "Subject_ID"]
)
def test_usual_names_for_the_id_column(name, tmp_path):
    table = PHENO.rename(columns={"IID": name}).iloc[ORDER]
    table.to_csv(path := tmp_path / "pheno", sep=" ", index=False)
    for pheno in (path, table, table.set_index(name)):
        log = matched(NAMED, pheno, table.rename(columns={"y": "x"})[::-1])
        assert log.count(f"the column {name!r} as IID") == 2


def test_a_family_column_beside_it_is_no_covariate():
    covar = pd.DataFrame({"#FAM_ID": FAMILIES, "IND_ID": IDS, "x": Y})
    assert "'#FAM_ID' as FID" in matched(NAMED, PHENO, covar)


def test_ids_that_look_like_decimals(tmp_path):
    ids = [f"1.{k}" for k in range(1, SIZE + 1)]
    matched(NAMED.set_axis(ids), written(tmp_path / "p", ["id y", *map("{} {}".format, ids, Y)]))


def test_the_id_column_is_chosen_by_what_it_holds():
    table = pd.DataFrame({"id": range(SIZE), "sample": IDS, "y": Y})
    assert "'sample' as IID" in matched(NAMED, table)
    numbered = NAMED.assign(IID=range(SIZE))
    for other in ("sample", "tube"):
        with pytest.raises(qc.InputError, match=f"'id', '{other}' could each"):
            matched(numbered, table[["id", "y"]].assign(**{other: ORDER}))


def test_rows_that_are_matched_by_position_stay_so():
    log = matched(NAMED.reset_index(drop=True), pd.DataFrame({"id": ORDER, "y": Y}))
    assert "Warning: The column 'id'" in log and "as IID" not in log


@pytest.mark.parametrize("line", ["{1}", "{1}\tNA\t{1}", "{0} {0} {1}", "0 {0} {1}"])
def test_phenotypes_with_no_header(line, tmp_path):
    with pytest.raises(qc.InputError, match=r"has no header.*name above each column"):
        matched(NAMED, written(tmp_path / "pheno", map(line.format, IDS, Y)))


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ([], "{1}"),
        ([], "{0} {1}"),
        ([], "{0}\t{1}\t0\t0\t1\t-9"),
        (["IID"], "{1}"),
        (["#FID IID SEX"], "{0} {1} 2"),
        (['"ID_1" "ID_2"', '"0" "0"'], '"{0}" "{1}"'),
        (["ID missing", "0 0"], "{1} 0"),
        (["who", "0"], "{1}"),
    ],
)
def test_layouts_of_a_bgens_samples(header, line, tmp_path):
    path, lines = bgen_with(tmp_path, map(str, range(SIZE))), list(map(line.format, FAMILIES, IDS))
    log = matched(path, PHENO.iloc[ORDER], sample=written(tmp_path / "s", header + lines))
    assert ("has no header" in log) == (not header)
    # Two further lines must not pass for a header, which would shift every ID.
    for wrong in (lines[:-1], [*lines, lines[0]], [*lines, *lines[:2]]):
        with pytest.raises(qc.InputError, match=f"lists {len(wrong)} samples"):
            matched(path, PHENO, sample=written(tmp_path / "s", header + wrong))


@pytest.mark.parametrize(
    ("ids", "pheno"),
    [
        (JOINED, PHENO.assign(FID=FAMILIES)),
        ([f"{name}_{name}" for name in IDS], PHENO),
        ([f"0_{name}" for name in IDS], PHENO.rename(columns={"IID": "id"})),
    ],
)
def test_a_bgens_ids_as_plink2_joins_them(ids, pheno, tmp_path):
    assert "as FID_IID" in matched(bgen_with(tmp_path, ids), pheno.iloc[ORDER])


def test_joined_ids_in_the_phenotypes_or_in_keep():
    assert "as FID_IID" in matched(NAMED.assign(FID=FAMILIES), PHENO.assign(IID=JOINED))
    assert "as FID_IID" in matched(NAMED, PHENO.assign(FID=FAMILIES), keep=JOINED[2:4], rows=[2, 3])


def test_joined_ids_whose_families_are_unknown(tmp_path):
    with pytest.raises(qc.InputError, match=r"FID_IID.*column FID.*--sample"):
        matched(bgen_with(tmp_path, ["s0_s0", *JOINED[1:]]), PHENO)


@pytest.mark.parametrize(
    "text", ["eid\ns2\ns5", "id,age\ns2,3\ns5,4", "f,s2\nf,s5", "age sample\n3 s2\n4 s5"]
)
def test_more_layouts_of_keep(text, tmp_path):
    log = matched(NAMED, PHENO, keep=written(tmp_path / "keep", [text]), rows=[2, 5])
    assert "no effect" not in log


def test_a_title_above_the_header_of_keep_does_not_turn_ages_into_ids(tmp_path):
    keep = written(tmp_path / "keep", ["Sample list,", "", "eid,age", "2,7", "5,8"])
    matched(NAMED.assign(IID=range(SIZE)), PHENO.assign(IID=range(SIZE)), keep=keep, rows=[2, 5])


def test_entries_of_keep_that_match_nobody():
    log = matched(NAMED, PHENO, keep=["s2", "s5", "S7"], rows=[2, 5])
    assert "1 of the 3 entries of --keep had no effect" in log and "Warning" not in log
    assert "Warning: 2 of the 3" in matched(NAMED, PHENO, keep=["s2", "S5", "S7"], rows=[2])
    with pytest.raises(qc.InputError, match="--keep lists 'S2'"):
        matched(NAMED, PHENO, keep=["S2"])


VARIANTS = pd.DataFrame(
    [
        ("1", 13, "rs1", "C", "A"),
        ("1", 13, "rs2", "G", "A"),
        ("1", 20, "insertion", "AT", "A"),
        ("1", 20, "deletion", "A", "AT"),
        ("2", 13, "1:20", "C", "A"),
        ("23", 5, "rs6;rs7", "T,G", "C"),
    ],
    columns=["CHROM", "POS", "ID", "EFFECT_ALLELE", "OTHER_ALLELE"],
)


@pytest.mark.parametrize(
    ("entry", "rows"),
    [
        *((name, [0]) for name in ("1:13:A:C", "1:13:C:A", "chr1:13_A/C", "1-13-a-c", "1:13:A>C")),
        ("chr1_13_A_G_b38", [1]),
        ("1:13", [0, 1]),
        ("1:20:A:AT", [2]),
        ("1:20:AT:A", [3]),
        ("1:20", [4]),
        ("chrX:5:C:G", [5]),
        ("rs6;rs7", [5]),
        ('"rs1","rs2"', [0, 1]),
    ],
)
def test_variants_by_position(entry, rows):
    log, tables = Log(lambda line: None), [VARIANTS[:2], VARIANTS[2:]]
    chosen = select_variants(tables, [entry, "1:13:A:T"], None, None, Genome(), log)
    assert list(pd.concat(chosen).index) == rows
    assert log.lines[-1].endswith("match no variant: '1:13:A:T'.")
    assert ("as positions" in log.lines[0]) == (entry[0] in "1c" and entry != "1:20")
