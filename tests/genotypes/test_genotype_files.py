"""Sex chromosomes, other species, and the rarer layouts of genotype files, against plink2."""

import dataclasses
import shutil
import struct
import subprocess
import sys
import zlib

import jax
import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.genotypes.chromosomes import Genome, find_genome
from qcjax.genotypes.on_device import Genotypes, flags_of
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.ploidy import Ploidy, with_sexes
from qcjax.genotypes.reader import Source
from qcjax.genotypes.selection import select_variants
from qcjax.genotypes.sending import send
from qcjax.gwas.association.variants.calls import count_calls
from qcjax.gwas.reports.ssf import Study, write_ssf
from qcjax.runtime.compiled import fetch
from qcjax.runtime.devices import Site

SIZE, CHROMOSOMES = 203, ["1", "X", "Y", "XY", "MT"]
FILES = ["a.pgen", "a.bed", "a.bgen", "v2.bgen", "old.bgen", "both.pgen"]


def plink2(folder, words):
    command = ["plink2", "--threads", "1", "--memory", "700", *words.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Females have calls on Y, some sexes are unknown, and some calls are missing. REF is A."""
    if not shutil.which("plink2"):
        pytest.skip("needs plink2")
    folder, rng = tmp_path_factory.mktemp("sexes"), np.random.default_rng(0)
    ids, sex = [f"s{k}" for k in range(SIZE)], rng.choice(["1", "2", "NA"], SIZE, p=[0.5, 0.4, 0.1])
    lines = [
        "##fileformat=VCFv4.2",
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(ids),
    ]
    for name in CHROMOSOMES:
        alleles = rng.binomial(1, np.where(sex == "1", 0.5, 0.2), (2, SIZE))
        haploid = np.full(SIZE, name in ("Y", "MT")) | ((sex == "1") & (name == "X"))
        calls = [f"{a}/{a if one else b}" for a, b, one in zip(*alleles, haploid, strict=True)]
        calls = np.where(rng.random(SIZE) < 0.03, "./.", calls)
        lines.append(f"{name} 5000000 v{name} A G . . . GT " + " ".join(calls))
    (folder / "a.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    table = pd.DataFrame({"#IID": ids, "SEX": sex, "y": rng.normal(size=SIZE)})
    table.to_csv(folder / "pheno", sep="\t", index=False)
    plink2(folder, "--vcf a.vcf --psam pheno --make-pgen --out a")
    for words in [
        "--make-bed --out a",
        "--make-bpgen --out both",
        "--export bgen-1.2 ref-first --out a",
        "--export bgen-1.3 ref-first sample-v2 --out v2",
        "--export bgen-1.1 ref-first --out old",
    ]:
        plink2(folder, f"--pfile a {words}")
    return folder


def read(path, columns=None):
    """The calls, with NaN for missing; the EAF; and the log."""
    (source,), log = open_sources(path), []
    columns = np.arange(len(source.samples)) if columns is None else columns
    reader = dataclasses.replace(source.reader, columns=columns)
    reader = with_sexes(reader, source, source.variants, Genome(), log.append)
    numbers = source.variants.index.to_numpy()
    reader.read(numbers, tile := np.zeros((numbers.size + 1, columns.size + 5), reader.dtype))
    calls = np.where(tile >= 0, tile, np.nan)[: numbers.size, : columns.size]
    male = reader.sexes.male if reader.sexes else np.zeros(columns.size, bool)
    known = np.isfinite(calls)
    # The device must get the same calls, whether it takes the people in turn or all together.
    for together in (False, True):
        sent = send(reader, numbers, 384, Site(jax.local_devices()[:1]), together)
        counts, called = fetch(Genotypes.decoded, sent, "float32")
        assert called.sum() == known.sum()
        found = np.where(called, counts, np.nan)[: numbers.size, : columns.size]
        np.testing.assert_array_equal(found, calls)
    flags = [flags_of(people, sent.width) for people in (np.ones_like(male), male)]
    alleles = fetch(count_calls, sent, Ploidy.of(reader, np.resize(numbers, 384)), *flags).alleles
    assert (reader.eligible(numbers) >= np.isfinite(calls).sum(axis=1)).all()
    return calls, alleles.frequency[: numbers.size], " ".join(log)


def test_counts_and_frequencies_are_those_of_plink2(folder):
    columns = np.random.default_rng(1).permutation(SIZE)[:150]
    (folder / "keep").write_text("".join(f"s{k}\n" for k in columns))
    plink2(folder, "--pfile a --keep keep --freq --glm allow-no-covars no-x-sex --out some")
    counts, frequencies = (
        pd.read_csv(folder / f"some.{end}", sep="\t") for end in ("y.glm.linear", "afreq")
    )
    for name in FILES:
        calls, eaf, log = read(folder / name, columns)
        assert list(np.isfinite(calls).sum(axis=1)) == list(counts.OBS_CT), name
        np.testing.assert_allclose(eaf, frequencies.ALT_FREQS, atol=1e-5, err_msg=name)
        assert "alone are tested on Y" in log


def test_without_sexes(folder, tmp_path):
    for end in ("pgen", "pvar", "bgen"):
        shutil.copy(folder / f"a.{end}", tmp_path)
    (tmp_path / "a.psam").write_text("#IID\n" + "".join(f"s{k}\n" for k in range(SIZE)))
    calls, _, log = read(tmp_path / "a.pgen")
    assert "no sample's sex" in log and np.isfinite(calls[2]).mean() > 0.9
    calls, eaf, log = read(tmp_path / "a.bgen")
    assert "by their ploidy" in log
    np.testing.assert_allclose(eaf, read(folder / "a.pgen")[1], atol=1e-5)


@pytest.mark.slow
def test_a_scan_gives_effects_for_each_allele_and_exports_them(folder, tmp_path):
    plink2(folder, "--pfile a --freq --glm allow-no-covars no-x-sex omit-ref --out all")
    alt = pd.read_csv(folder / "all.afreq", sep="\t").ALT_FREQS
    plink2(folder, "--pfile a --export bgen-1.2 --out last")
    wanted = pd.read_csv(folder / "all.y.glm.linear", sep="\t")
    # On X the scan adjusts for being male. Left to itself, plink2 would drop the unknown sexes.
    people = pd.read_csv(folder / "pheno", sep="\t")
    males = people[["#IID"]].assign(male=1 * (people.SEX == 1))
    males.to_csv(folder / "males", sep="\t", index=False)
    plink2(folder, "--pfile a --covar males --chr X --glm hide-covar no-x-sex omit-ref --out x")
    wanted.loc[1, "BETA"] = pd.read_csv(folder / "x.y.glm.linear", sep="\t").BETA[0]
    ids = [f"{code}_5000000_A_G" for code in (1, 23, 24, 23, 25)]
    for name, ref_allele, sign, variant_ids, note in [
        ("a.pgen", None, 1, ids, False),
        ("a.bed", None, 1, ids, True),
        ("last.bgen", "effect", -1, ids, False),
        ("last.bgen", None, -1, ["NA"] * 5, True),
    ]:
        how = {"out": tmp_path / "r", "ssf": True, "overwrite": True, "ref_allele": ref_allele}
        found = qc.scan(folder / name, folder / "pheno", "y:gaussian", refit="none", **how)
        ssf = pd.read_csv(tmp_path / "r.y.ssf.tsv", sep="\t", keep_default_na=False)
        assert list(found.table.N) == list(ssf.n) == list(wanted.OBS_CT)
        np.testing.assert_allclose(found.table.EAF, alt if sign > 0 else 1 - alt, atol=1e-5)
        for beta in (found.table.BETA_y, ssf.beta):
            np.testing.assert_allclose(sign * beta, wanted.BETA, rtol=0.02)
        assert list(ssf.variant_id) == variant_ids and ("--ref-allele" in repr(found)) == note


def test_a_bed_needs_no_pgenlib(cohort, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    for columns in (np.arange(len(cohort.g)), np.random.default_rng(0).permutation(900)[:700]):
        np.testing.assert_array_equal(read(cohort.bed, columns)[0], cohort.g[columns].T)
    with pytest.raises(qc.InputError, match="pip install pgenlib"):
        open_sources(folder / "a.pgen")


def test_five_columns_and_negative_positions(folder, tmp_path):
    for end in ("bed", "fam"):
        shutil.copy(folder / f"a.{end}", tmp_path)
    lines = [f"{name} v{name}\t{-1 if name == 'X' else 7}  G A\r\n" for name in CHROMOSOMES]
    (tmp_path / "a.bim").write_text("".join(lines), newline="")
    plink2(tmp_path, "--bfile a --write-snplist --out a")
    (source,), log = open_sources(tmp_path / "a.bed"), []
    (table,) = select_variants([source.variants], None, None, None, Genome(), log.append)
    assert list(table.ID) == (tmp_path / "a.snplist").read_text().split()
    assert list(table.loc[2]) == ["Y", 7, "vY", "G", "A"] and "Left out 1 " in log[0]


def test_bgen_1_1_is_rescaled(tmp_path):
    shares = np.array(
        [[1, 0, 0], [0.1, 0, 0], [0, 0.1, 0], [0, 0, 0], [0.2, 0.3, 0.3], [0, 0.5, 1]]
    )
    packed = zlib.compress(np.rint(32768 * shares).astype("<u2").tobytes())
    header = struct.pack("<4I4sI", 20, 20, 1, 6, b"bgen", 0b101)
    variant = struct.pack(
        "<IHcHcHcIIcIcI", 6, 1, b"v", 1, b"v", 1, b"1", 9, 1, b"A", 1, b"G", len(packed)
    )
    (path := tmp_path / "a.bgen").write_bytes(header + variant + packed)
    (tmp_path / "a.sample").write_text("ID\n0\n" + "\n".join("abcdef"))
    np.testing.assert_allclose(read(path)[0][0], [0, 0, 1, np.nan, 9 / 8, 5 / 3], atol=1e-4)
    for content in (b"", b"not an index" * 20):
        (tmp_path / "a.bgen.bgi").write_bytes(content)
        with pytest.raises(qc.InputError, match=r"a\.bgen\.bgi.*Delete it"):
            open_sources(path)


def sources_of(*files):
    tables = [pd.DataFrame({"CHROM": names.split(), "POS": 5}) for names in files]
    return [Source("file", None, table, None) for table in tables]


@pytest.mark.parametrize(
    ("names", "autosomes", "asked", "wanted"),
    [
        ("1 22 23 24", None, "X", "23"),
        ("01 0X 0Y 0M", None, "1,23,chrM", "01 0X 0M"),
        ("chr1 chr22 chrX chrY", None, "22-X", "chr22 chrX"),
        ("23 24 29 X", None, "X", "X"),
        ("23 24 X Y", None, "1-29", "23 24"),
        ("23 29 30 31", 29, "X", "30"),
        ("19 20 21", 19, "Y", "21"),
        ("23 26 27", 26, "23", "23"),
    ],
)
def test_chromosomes_of_any_species(names, autosomes, asked, wanted):
    (source,) = sources = sources_of(names)
    genome = find_genome(sources, autosomes, print)
    ways = [(asked, None)] + [(None, f"{asked}:1-9")] * asked.isalnum()
    for chromosomes, region in ways:
        (table,) = select_variants([source.variants], None, chromosomes, region, genome, print)
        assert list(table.CHROM) == wanted.split()


def test_a_count_of_autosomes_is_asked_for_or_read(cohort, tmp_path):
    for files, autosomes in [(("23 24 25 26", "X"), None), (("29",), 22), (("1",), 0)]:
        with pytest.raises(qc.InputError, match="--autosomes"):
            find_genome(sources_of(*files), autosomes, print)
    if shutil.which("plink2"):
        plink2(tmp_path, f"--bfile {cohort.folder / 'all'} --cow --make-pgen --out cow")
        assert find_genome(open_sources(tmp_path / "cow"), None, print) == Genome(29)


def test_ssf_holds_only_what_the_standard_allows(tmp_path):
    table = pd.DataFrame(
        {
            "CHROM": ["23", "25", "26", "0M", "0", "1", "1", "1", "1", "1", "1"],
            "POS": [5, 5, 5, 5, 5, 0, 5, 5, 5, 5, 5],
            "EFFECT_ALLELE": ["G", "g", "GT", "G", "G", "G", "I", "*", "<CN0>", "N", "G"],
            "BETA_y": [0.5] * 10 + [np.nan],
        }
    ).assign(
        **{"EAF y": 0.3, "N y": 90}, ID="rs1", OTHER_ALLELE="A", CHISQ=4.0, SE_y=0.25, LOG10P_y=1.3
    )

    def exported(table, genome):
        study, log = Study(["y"], genome, pd.Categorical(["other"] * len(table))), []
        (path,) = write_ssf([table.reset_index(drop=True)], tmp_path / "r", study, None, log.append)
        return list(pd.read_csv(path, sep="\t").variant_id), " ".join(log)

    ids, log = exported(table, Genome())
    assert ids == ["23_5_A_G", "23_5_A_G", "25_5_A_GT", "25_5_A_G"]
    assert "2 variants with no chrom" in log and "4 variants whose" in log and "1 variants" in log
    ids, log = exported(table[:4], Genome(29))
    assert ids == ["23_5_A_G", "25_5_A_G", "26_5_A_GT", "MT_5_A_G"] and "only human" in log
    assert exported(table[4:6], Genome())[0] == []
