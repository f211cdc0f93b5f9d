"""Reading VCF and BCF, against counts by hand and against plink2's import."""

import dataclasses
import gc
import gzip
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cyvcf2
import numpy as np
import pytest

import qcjax as qc
from qcjax.genotypes import vcf
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.ploidy import with_sexes

NA = np.nan
HEADER = """\
##fileformat=VCFv4.2
##FILTER=<ID=low,Description="">
##contig=<ID=chr1>
##contig=<ID=chrX>
##contig=<ID=chrY>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT m1 m2 f1 f2 f3
"""
# Each record, with its counts by default and from GT alone.
RECORDS = {
    "chr1 1 a A C . . . GT 0/0 1|0 0|1 1/1 ./.": ([0, 1, 1, 2, NA],) * 2,
    "chr1 2 . A C . low . GT:DP 0/.:3 ./1 . 1|1:9 .|.": ([NA, NA, NA, 2, NA],) * 2,
    "chr1 3 c A C . PASS . GT:DP:DS 0/1:3:. 1/1 ./.:.:0.5 0/.:1:0.75 0/0:2:0.25": (
        [1, 2, 0.5, 0.75, 0.25],
        [1, 2, NA, NA, 0],
    ),
    "chr1 4 d AT A . . . DS 1 0.25 . 2 0": ([1, 0.25, NA, 2, 0], [NA] * 5),
    "chr1 5 e A . . . . GT 0/0 0/0 0/0 0/0 ./.": ([0, 0, 0, 0, NA],) * 2,
    "chr1 6 f A C,G . . . GT 0/2 1/2 0/0 0/1 2/2": ([NA] * 5,) * 2,
    "chr1 7 g A C . . . DP 1 2 3 4 5": ([NA] * 5,) * 2,
    "chrX 5000001 h A C . . . GT 1 0 0/1 1/1 0/0": ([2, 0, 1, 2, 0],) * 2,
    "chrX 5000002 i A C . . . GT ./. 1 . 0/1 1/1": ([NA, 2, NA, 1, 2],) * 2,
    "chrX 5000003 j A C . . . GT:DS 1:0.875 .:0.25 0/1:1 1/1:1.75 0/0:0": (
        [1.75, 0.5, 1, 1.75, 0],
        [2, NA, 1, 2, 0],
    ),
    "chrY 5000001 k A C . . . GT 0 1 . . .": ([0, 2, NA, NA, NA],) * 2,
}
TEXT = (HEADER + "".join(f"{line}\n" for line in RECORDS)).replace(" ", "\t")
PLAIN = "chr1 9 z A C . . . "


def written(folder, form, text=TEXT):
    """The text as a file: plain, by gzip, or in one of htslib's modes of writing."""
    if form == "wbu":
        # The binding would wrap even an uncompressed BCF in blocks, which bcftools -Ou does not.
        path = written(folder, "wb", text)
        path.write_bytes(gzip.decompress(path.read_bytes()))
        return path
    (plain := folder / "plain.vcf").write_bytes(text.encode())
    path = folder / f"calls.{form}"
    if form in ("text", "gzip"):
        path.write_bytes(gzip.compress(text.encode()) if form == "gzip" else text.encode())
    else:
        reader = cyvcf2.VCF(plain)
        writer = cyvcf2.Writer(path, reader, mode=form)
        for record in reader:
            writer.write_record(record)
        writer.close()
        reader.close()
    return path


def with_lines(*lines):
    return (HEADER + "".join(f"{line}\n" for line in lines)).replace(" ", "\t")


def opened(path, sample=None, field=None, folder=None):
    return open_sources(path, sample, vcf.VcfOptions(field, folder))[0]


def counts(source, rows=None, columns=None):
    rows = source.variants.index.to_numpy() if rows is None else np.array(rows)
    columns = np.arange(len(source.samples)) if columns is None else np.array(columns)
    out = np.empty((rows.size, columns.size), source.reader.dtype)
    dataclasses.replace(source.reader, columns=columns).read(rows, out)
    return np.where(out >= 0, out, NA)


@pytest.mark.parametrize("form", ["text", "gzip", "wz", "wb", "wbu"])
@pytest.mark.parametrize("field", [None, "GT"])
def test_every_kind_of_call_in_every_container(tmp_path, form, field, capfd):
    source = opened(written(tmp_path, form), field=field)
    wanted = np.array([each[field == "GT"] for each in RECORDS.values()])
    np.testing.assert_array_equal(counts(source), wanted)
    rows, columns = [9, 0, 9, 2], [4, 0, 2]
    np.testing.assert_array_equal(counts(source, rows, columns), wanted[rows][:, columns])
    assert source.reader.dtype is (np.int8 if field else np.float32)
    sites = [line.split() for line in RECORDS]
    assert source.variants.to_numpy(str).tolist() == [[*s[:3], s[4], s[3]] for s in sites]
    said = "\n".join(source.notes)
    read = "(GT) of 8 variants." if field else "(DS) of 3 variants, and the calls (GT) of 6"
    assert read in said and f"{3 if field else 2} calls with one allele missing" in said
    assert "1 variant whose FILTER" in said and source.reference == "other"
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize("field", [None, "GT"])
def test_beside_plink2s_import(tmp_path, field):
    # plink2 refuses a record that has neither field.
    lines = [line for line in RECORDS if line.split()[2] not in "fg"]
    path = written(tmp_path, "text", with_lines(*lines))
    (sexes := tmp_path / "sexes.psam").write_text("#IID SEX\nm1 1\nm2 1\nf1 2\nf2 2\nf3 2\n")
    words = ["plink2", "--vcf", path, *([] if field else ["dosage=DS"]), "--psam", sexes]
    words += ["--vcf-half-call", "missing", "--make-pgen", "--out", tmp_path / "p"]
    subprocess.run(words, check=True, capture_output=True)
    ours, theirs = opened(path, field=field), opened(tmp_path / "p.pgen")
    np.testing.assert_array_equal(counts(ours), counts(theirs))
    assert ours.variants.drop(columns="CHROM").equals(theirs.variants.drop(columns="CHROM"))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\t\n\n"),
        lambda text: text[text.index("#CHROM") :],
        lambda text: text.replace(":9\t", ":né\t"),
        lambda text: text.replace("v4.2", "v4.4").replace("1|0", "|1|0"),
    ],
)
def test_harmless_departures(tmp_path, change):
    found = counts(opened(written(tmp_path, "text", change(TEXT))))
    np.testing.assert_array_equal(found, [each[0] for each in RECORDS.values()])


@pytest.mark.parametrize("kind", ["Integer", "String"])
def test_a_bcf_whose_dosages_are_not_floats(tmp_path, kind):
    text = with_lines(PLAIN + "DS 1 0 . 2 0").replace("Float", kind)
    np.testing.assert_array_equal(counts(opened(written(tmp_path, "wb", text))), [[1, 0, NA, 2, 0]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (PLAIN + "GT 0/0 0/1 0/1 0/0", "13 columns, and the header has 14"),
        (PLAIN + "GT 0/0 0/1 0/1 0/0 0/0 1/1", "15 columns"),
        ("chr1 9", "2 columns"),
        ("chr9 9 z A C . . . GT 0/0 A/C 0/1 0/0 0/0", "'m2' has 'A/C'"),
        (PLAIN + "GT 0/0 0/1  0/0 0/0", "'f1' has ''"),
        (PLAIN + "GT 0/0 0/1 0/1 0/0 0/", "'f3' has '0/'"),
        (PLAIN + "GT 0/0 0/1 0/2 0/0 0/0", "'f1' has the allele 2"),
        (PLAIN + "GT 0/0 0/1 0/65536 0/0 0/0", "'f1' has the allele 65536"),
        (PLAIN + "GT 0/0 0/1 0/1 0/0/1 0/0", "'f2' has more than two alleles"),
        (PLAIN + "DS 0 1 NA 0 0", "'f1' has 'NA'"),
        (PLAIN + "DS 0 1 0,5 0 0", "'f1' has several values"),
        (PLAIN + "DS 0 1 -1 0 0", "'f1' has the dosage -1"),
        (PLAIN + "GT:DS 1:2 0:0 0/0:0 0/0:0 0/0:0", "'m1' has the dosage 2.*--vcf-field GT"),
        ("chr1 1e3 z A C . . . GT 0 0 0 0 0", "POS is '1e3'"),
        ("##fileformat=VCFv4.2", "bcftools concat"),
    ],
)
def test_a_malformed_line_is_named(tmp_path, line, message):
    path = written(tmp_path, "text", with_lines(*list(RECORDS)[:2], line, *RECORDS))
    with pytest.raises(qc.InputError, match=f"calls.text, at line 12.*{message}"):
        opened(path, folder=tmp_path / "parts")
    assert not (tmp_path / "parts").exists()


@pytest.mark.parametrize("form", ["text", "gzip", "wz", "wb", "wbu"])
def test_a_cut_never_gives_wrong_or_fewer_calls(tmp_path, form):
    """Only an uncompressed file can be cut between records and still look whole."""
    path, accepted = written(tmp_path, form), 0
    content, wanted = path.read_bytes(), counts(opened(path))
    records = {"text": TEXT.index("chrX\t5000003"), "wbu": len(content) - 200}.get(
        form, len(content) - 60
    )
    for size in [*range(0, records, 23), *range(records, len(content))]:
        path.write_bytes(content[:size])
        try:
            found = counts(opened(path))
        except qc.InputError as error:
            assert "calls." in str(error) and ", at " in str(error)
        else:
            accepted += 1
            assert form != "text" or b"\n" in content[size - 1 : size + 1]
            np.testing.assert_array_equal(found, wanted[: len(found)])
    assert bool(accepted) == (form in ("text", "wbu"))


def test_other_damage(tmp_path):
    content = bytearray((path := written(tmp_path, "wb")).read_bytes())
    # This byte is in the checksum of the last block of records.
    content[-34] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(qc.InputError, match=r"at (record|its header).*Copy it again"):
        opened(path)
    content = (path := written(tmp_path, "wbu")).read_bytes()
    path.write_bytes(content.replace(b"##contig=<ID=chrX", b"##absent=<ID=chrX"))
    with pytest.raises(qc.InputError, match="record 8: its chromosome"):
        opened(path)


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        (with_lines(), None, "no variants"),
        (with_lines().partition("\tFORMAT")[0] + "\n", None, "no samples"),
        (TEXT.replace("\t", " "), None, "separated by tabs"),
        (with_lines(PLAIN + "DP 1 1 1 1 1"), None, "field GT or DS"),
        (with_lines(PLAIN + "DS 1 1 1 1 1"), "GT", "field GT. Leave out"),
        (with_lines(PLAIN + "GT 1 1 1 1 1"), "DS", "field DS. Leave out"),
        (with_lines(*400 * ["chrX 9 z A C . . . DS 1 0 2 1 1.5"]), None, "never pass 1"),
        (TEXT, "GP", "--vcf-field"),
    ],
    ids=range(8),
)
def test_files_that_cannot_be_scanned(tmp_path, text, field, message):
    with pytest.raises(qc.InputError, match=message):
        opened(written(tmp_path, "text", text), field=field)


def males(source):
    reader = dataclasses.replace(source.reader, columns=np.arange(5)[::-1])
    sexes = with_sexes(reader, source, source.variants, Genome(), print).sexes
    return sexes and sexes.male[::-1].tolist()


def test_sexes_come_from_ploidy_or_by_id(tmp_path):
    path, sample = written(tmp_path, "text"), tmp_path / "sexes"
    assert males(opened(path)) == [True, True, False, False, False]
    sample.write_text("#IID SEX\nother 1\nf3 1\nm1 2\n")
    assert males(opened(path, sample)) == [False, False, False, False, True]
    for text, message in [("#IID SEX\nother 1\n", "No sample"), ("#IID SEX\nm1 1\nm1 2", "two")]:
        sample.write_text(text)
        with pytest.raises(qc.InputError, match=message):
            opened(path, sample)
    sample.write_text("a m2 0 0 1 -9\n")
    joined = written(tmp_path, "text", TEXT.replace("\tm2", "\ta_m2"))
    assert males(opened(joined, sample)) == [False, True, False, False, False]
    stray = ["chrX 9 z A C . . . GT 0/0 1/1 0/1 . 0/0"] * 20 + list(RECORDS)[7:8]
    assert males(opened(written(tmp_path, "text", with_lines(*stray)))) is None


def test_a_temporary_copy_goes_and_a_worker_makes_its_own(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(vcf, "_REMADE", {})
    source = opened(written(tmp_path, "gzip"))
    wanted = counts(source)
    source = source._replace(reader=pickle.loads(pickle.dumps(source.reader)))
    gc.collect()
    assert not list(scratch.iterdir())
    for _ in range(2):
        np.testing.assert_array_equal(counts(source), wanted)
    assert len(list(scratch.iterdir())) == 1


def test_a_damaged_copy_is_made_again(tmp_path):
    wanted = counts(source := opened(path := written(tmp_path, "text"), folder=tmp_path / "parts"))
    source.reader.copy.path.write_bytes(source.reader.copy.path.read_bytes()[:100])
    with pytest.raises(qc.InputError, match="Delete the copy"):
        counts(source)
    np.testing.assert_array_equal(counts(opened(path, folder=tmp_path / "parts")), wanted)


def test_urls_and_a_missing_binding(tmp_path, monkeypatch):
    path = written(tmp_path, "text")
    # Without the binding, nothing could make a connection even if the check failed.
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    for url in ("http://127.0.0.1/a.vcf", Path("https://127.0.0.1/a.bcf"), "s3+http://127.0.0.1/a"):
        with pytest.raises(qc.InputError, match="only local files"):
            opened(url)
    with pytest.raises(qc.InputError, match=r"\[vcf\]"):
        opened(path)
    with pytest.raises(FileNotFoundError):
        opened(tmp_path / "absent.vcf.gz")
