"""The files that define genes and masks, and how their variants are found."""

import gzip

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.reader import Source
from qcjax.gwas.execution.setup import Inputs
from qcjax.gwas.genes.lists import read_lists
from qcjax.gwas.genes.matching import find_genes, make_gene_jobs
from qcjax.gwas.reports.log import Log

VARIANTS = pd.DataFrame(
    {
        "CHROM": list("1111122XX"),
        "POS": 10 * np.arange(1, 10),
        "ID": list("abcdefghi"),
        "EFFECT_ALLELE": [*"TTTT", "T,G", *"TTTT"],
        "OTHER_ALLELE": "C",
    }
)
INPUTS = Inputs([Source("file", None, VARIANTS, None)], [], Genome(), [VARIANTS])
SETS = "B 2 60 g,f\nA 1 10 a,b,c\n"
ANNOTATIONS = "a A lof\nb A missense\nc A synonymous\nf B missense\ng B lof\na B lof\n"
MASKS = "M1 lof\nM2 lof,missense\n"
GROUPS = "A var a 1:20:C:T c\nA anno lof missense synonymous\nB anno missense lof\nB var f g\n"
WANTED = {("A", "M1"): "a", ("A", "M2"): "ab", ("B", "M1"): "g", ("B", "M2"): "fg"}


@pytest.fixture
def read(tmp_path):
    """Gives the genes for the texts of up to three files, and the log."""

    def run(*texts):
        given, lines = [*texts, None, None][:3], []
        for k, text in enumerate(texts):
            if isinstance(text, str | bytes):
                given[k] = tmp_path / f"file{k}"
                given[k].write_bytes(text.encode() if isinstance(text, str) else text)
        log = Log(lines.append)
        return find_genes(read_lists(*given, log), INPUTS, log), "\n".join(lines)

    return run


def contents(genes):
    names = genes.parts.GENE[genes.members.part].to_numpy()
    ids = VARIANTS.ID[genes.members.number].to_numpy()
    return {
        (gene, mask): "".join(ids[(names == gene) & taken])
        for gene in names
        for mask, taken in zip(genes.masks, genes.in_mask.T, strict=True)
    }


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: "\ufeff# made today\r\n\r\n" + text.replace(" ", "\t").replace("\n", " \r\n"),
        lambda text: "\n".join(f'"{line}"'.replace(" ", '" "') for line in text.splitlines()),
        lambda text: text.replace(",", ", "),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_regenies_files(read, saved):
    genes, _ = read(*map(saved, (SETS, ANNOTATIONS, MASKS)))
    assert contents(genes) == WANTED
    assert genes.parts.to_numpy().tolist() == [["A", "1", 10], ["B", "2", 60]]


def test_python_objects_stand_for_the_files(read):
    annotations = pd.DataFrame(map(str.split, ANNOTATIONS.splitlines()))
    masks = {"M1": "lof", "M2": ["lof", "missense"]}
    assert contents(read({"A": "a,b,c", "B": ["f", "g"]}, annotations, masks)[0]) == WANTED


def test_saiges_group_file(read):
    assert contents(read(GROUPS, None, MASKS)[0]) == WANTED
    genes, _ = read(GROUPS + "B weight 2 0.5\n")
    assert [contents(genes)["A", mask] for mask in genes.masks] == ["a", "ab", "abc"]
    assert list(genes.masks) == ["lof", "lof+missense", "all"]
    np.testing.assert_array_equal(genes.members.weight, [np.nan, np.nan, np.nan, 2, 0.5])


def test_domains_and_variants_with_several_categories_or_none(read):
    annotations = "a A head lof\n1:20 A tail missense\nb A tail lof\nf B head missense\n"
    genes, log = read(SETS, annotations, "M1 lof\nM2 missense,NULL\nM3 splice\n")
    assert list(contents(genes).values()) == ["ab", "bc", "", "fg"]
    assert genes.domains == ["head", "tail"] and list(genes.members.domain) == [0, 1, -1, 0, -1]
    assert "2 of the genes' 5 variants have no annotation" in log and "left out: 'M3'" in log


def test_a_misspelled_annotation_is_pointed_out(read):
    annotations = ANNOTATIONS.replace("a A lof", "a A LoF").replace("f B", "f b")
    _, log = read(SETS, annotations, MASKS)
    assert "No mask takes 'LoF'" in log and "The first is 'f' in 'B'" in log


def test_what_is_repeated_or_absent_is_logged(read):
    sets = "gene chr pos ids\nA 1 1 a,a,1:10:C:T,e,zz\nB 1 1 a,b\nC 1 1 yy\nA 1 1 c\nD 1 1 d,f,h\n"
    genes, log = read(sets)
    assert list(contents(genes).values()) == ["ac", "ab", "dfh"]
    assert list(genes.parts.GENE + genes.parts.CHROM) == ["A1", "B1", "D1", "DX"]
    for words in [
        "as a header",
        "2 of the 10 listed variants were not found",
        "2 repeats",
        "1 multiallelic",
        "1 of the 4 genes have no variant to test: 'C'",
        "several chromosomes: 'D'",
    ]:
        assert words in log


def test_a_missing_id_names_no_variant():
    table, lines = VARIANTS.assign(ID=list("ab..e.ghi")), []
    inputs, log = (
        Inputs([Source("file", None, table, None)], [], Genome(), [table]),
        Log(lines.append),
    )
    genes = find_genes(read_lists({"A": "a,.,1:40"}, None, None, log), inputs, log)
    assert list(genes.members.number) == [0, 3]
    assert "Left out 1 variant that --set-list names '.'" in "".join(lines)


def test_no_mask_takes_a_variant_of_condition():
    log = Log(None)
    lists = read_lists({"A": "a,b,c", "B": "b"}, None, None, log)
    assert contents(find_genes(lists, INPUTS, log, "1:20,g")) == {("A", "all"): "ac"}
    assert "No mask takes the variants of --condition: 'b'." in log.lines
    with pytest.raises(qc.InputError, match="names every variant"):
        find_genes(lists, INPUTS, log, "a,b,c")


def test_a_job_has_whole_genes_of_one_ploidy_and_loco_group(read):
    genes, _ = read("A 1 1 a,b,c\nB 1 1 b\nC 1 1 c\nD 1 1 d,f\nE 2 1 f,g\nF X 1 h,i\n")

    def jobs(size, loco):
        made = make_gene_jobs(genes, INPUTS, 100, size, loco).values()
        return [("".join(genes.parts.GENE[np.unique(j.parts)]), j.loco_group) for j in made]

    assert [names for names, _ in jobs(2, None)] == ["A", "BC", "D", "E", "F"]
    groups = [np.array([0, 0, 0, 0, 0, 1, 1, 2, 2])]
    assert jobs(99, (groups, 2)) == [("ABC", 0), ("D", 2), ("E", 1), ("F", 2)]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["\n"], "is empty"),
        ([SETS + "C 1 a,b\n"], "Line 3 .* not a line of a set list"),
        (["A a b c d\n"], "no position"),
        (["A 1 1 rs1,rs2\n"], "None of the 2 variants .* 'rs1', 'rs2', and they have 'a', 'b'"),
        (["A 1 1 e\n"], "multiallelic"),
        ([SETS, ANNOTATIONS], "needs --mask-def"),
        ([SETS, None, MASKS], "needs annotations"),
        ([SETS, "a A\n", MASKS], "not an annotation"),
        ([SETS, "a A lof\nb A head lof\n", MASKS], "Line 2 .* another number of columns"),
        ([SETS, "A a lof\n", MASKS], "Put the variant first"),
        ([SETS, "a A head lof\na A tail lof\n", MASKS], "two domains"),
        ([SETS, ANNOTATIONS, "M1 LoF\n"], "in the same case"),
        ([SETS, ANNOTATIONS, "M1,lof\n"], "not a mask"),
        ([SETS, ANNOTATIONS, MASKS + MASKS], "Line 3 .* repeats a mask's name"),
        ([GROUPS, ANNOTATIONS, MASKS], "its own annotations"),
        ([GROUPS + "A weight 1 2\n"], "one value for each"),
        ([GROUPS + "A weight 1 NA 2\n"], "Line 5 .* not a number"),
        ([GROUPS + "C anno lof\n"], "no line of variants"),
        ([GROUPS + "A var d\n"], "a second one"),
        ([GROUPS + "A score 1 2 3\n"], "no known kind"),
    ],
)
def test_faults_are_named(read, texts, message):
    with pytest.raises(qc.InputError, match=message):
        read(*texts)
