"""The records of a VCF or a BCF (Danecek et al. 2011), parsed by htslib through cyvcf2.

htslib passes over some damage, such as surplus columns or a bgzip file that ends between blocks,
and cyvcf2 can crash on a blank line or an undeclared contig. So each record's layout is checked
here before they see it. They are never given the file's name, which they could take for a URL.
"""

import contextlib
import functools
import gzip
import itertools
import os
import re
import struct
import zlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qcjax.errors import InputError

# Every whole bgzip file ends in this empty block.
_LAST_BLOCK = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_COLUMNS = [b"#CHROM", b"POS", b"ID", b"REF", b"ALT", b"QUAL", b"FILTER", b"INFO", b"FORMAT"]
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# htslib takes no more FORMAT fields than this.
_MOST_FIELDS = 255
# htslib's levels of logging: none, and its default.
_SILENT, _WARNINGS = 0, 3
# BCF's code for the padding after a call of lower ploidy.
_END_OF_CALL = -(2**31) + 1
_COPY_AGAIN = "It is truncated or damaged. Copy it again."
# The values that htslib can parse, for finding the cell that it could not.
_VALUES = {
    "GT": r"(\d+|\.)([/|](\d+|\.))*",
    "DS": r"(\.|nan|[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|,)*",
}


class Record(NamedTuple):
    """One variant. A multiallelic one has neither alleles nor dosages, since it is not tested."""

    #: Where it is, for a message, such as "line 12".
    place: str
    chromosome: str
    position: int
    name: str
    alt: str
    ref: str
    #: Whether its FILTER is PASS, or missing.
    passes: bool
    #: The keys of its FORMAT.
    fields: list[str]
    #: The alleles of GT. A missing one is -1, and -2 pads a call of lower ploidy.
    alleles: Int[np.ndarray, "samples ploidy"] | None = None
    #: The values of DS, with NaN for missing.
    dosages: Float[np.ndarray, "samples values"] | None = None


class Contents(NamedTuple):
    #: The lines that begin with ##.
    header: bytes
    samples: list[str]
    records: Iterator[Record]


def fault(path: Path, place: str, what: str) -> InputError:
    """The error for a file that cannot be read. `what` has the cause and the remedy."""
    return InputError(f"Cannot read {path}, at {place}: {what}")


def _binding(path: Path) -> Any:
    try:
        import cyvcf2
    except ImportError:
        raise InputError(
            f"Reading {path} needs cyvcf2. In qcjax's folder, run: pip install '.[vcf]'. Or "
            "convert the file with plink2: --vcf FILE --make-pgen."
        ) from None
    return cyvcf2


def _decompressed(raw: Any) -> Any:
    """A stream of the file's contents from its start."""
    raw.seek(0)
    return gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw


def _check_last_block(path: Path, raw: Any) -> None:
    """Refuse a bgzip file that was cut, since a cut between blocks leaves valid gzip."""
    head, size = raw.read(16), os.fstat(raw.fileno()).st_size
    if head[:4] == _LAST_BLOCK[:4] and head[12:14] == b"BC":
        raw.seek(max(size - len(_LAST_BLOCK), 0))
        if raw.read() != _LAST_BLOCK:
            raise fault(path, f"byte {size}", f"it ends without bgzip's last block. {_COPY_AGAIN}")


@contextlib.contextmanager
def _inflating(path: Path, place: Callable[[], str]) -> Iterator[None]:
    """Turn the errors of decompression into a message."""
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise fault(path, place(), f"{str(error).rstrip('.')}. {_COPY_AGAIN}") from None


def _lines(path: Path, stream: Any) -> Iterator[tuple[str, bytes]]:
    """The lines that are not blank, each with its place."""
    number = 0
    with _inflating(path, lambda: f"line {number + 1}"):
        for number, line in enumerate(stream, 1):
            if not line.isspace():
                yield f"line {number}", line.removeprefix(_BYTE_ORDER_MARK)


def _header(path: Path, lines: Iterator[tuple[str, bytes]]) -> tuple[bytes, list[str]]:
    """The lines that begin with ##, and the samples' IDs from the line below them."""
    above, place = [], "line 1"
    for place, line in lines:
        if line.startswith(b"##"):
            above.append(line)
            continue
        names = line.rstrip().split(b"\t")
        if names[:8] != _COLUMNS[:8] or names[8:9] not in ([], _COLUMNS[8:]):
            raise fault(
                path,
                place,
                f"it has {line[:40].decode(errors='replace')!r} where a VCF has #CHROM, POS and so "
                "on up to FORMAT, separated by tabs. Give a VCF in UTF-8, plain or compressed with "
                "gzip or bgzip; or a BCF, .bed, .pgen or .bgen file.",
            )
        if len(names) <= len(_COLUMNS):
            raise fault(path, place, "it has no samples. Give the file with the genotypes.")
        return b"".join(above), [name.decode(errors="replace") for name in names[len(_COLUMNS) :]]
    raise fault(path, place, f"no line begins with #CHROM. {_COPY_AGAIN}")


def _with_calls(record: Record, parsed: Any, wanted: list[str], kind: str | None = None) -> Record:
    """The record with the `wanted` fields of what htslib has `parsed`.

    `kind` is the type of DS, if the binding cannot look it up in a file's header.
    """
    alleles = None
    if "GT" in wanted:
        # The binding's own array of alleles is much slower to get than BCF's codes for them. A code
        # is 2 * (allele + 1), plus 1 if phased; or 0 for missing.
        codes = parsed.format("GT", "Integer")
        alleles = np.maximum((codes >> 1) - 1, -1) - (codes == _END_OF_CALL)
    dosages = parsed.format("DS", kind) if "DS" in wanted else None
    if dosages is not None and dosages.dtype.kind != "f":
        # A BCF may declare DS as integers or as text. Missing integers are the lowest there are.
        missing = dosages < -(2**30) if dosages.dtype.kind == "i" else dosages.astype(str) == "."
        dosages = np.where(missing, "nan", dosages.astype(str)).astype(np.float32)
        dosages = dosages.reshape(len(dosages), -1)
    return record._replace(alleles=alleles, dosages=dosages)


def _wanted(record: Record, fields: tuple[str, ...]) -> list[str]:
    return [] if "," in record.alt else [key for key in fields if key in record.fields]


def _split(path: Path, place: str, line: bytes, samples: int) -> tuple[Record, bytes]:
    """A line's record without its calls, and the text of the samples' cells."""
    *fixed, cells = line.rstrip().split(b"\t", len(_COLUMNS))
    if line.startswith(b"#"):
        raise fault(path, place, "a header follows a variant. Join VCFs with bcftools concat.")
    if (count := len(fixed) + cells.count(b"\t") + 1) != len(_COLUMNS) + samples:
        raise fault(
            path,
            place,
            f"it has {count} columns, and the header has {len(_COLUMNS) + samples}. If the file is "
            "truncated, copy it again. Otherwise give each sample one cell, separated by tabs.",
        )
    # What is left of a cell that was cut, such as 0 of 0/1 or 0.1 of 0.19, may still be valid.
    if not line.endswith(b"\n") and not (
        fixed[8] == b"GT" and re.fullmatch(rb"[\d.][/|][\d.]", cells.rpartition(b"\t")[2])
    ):
        raise fault(
            path,
            place,
            "the last line has no line break, so it may be truncated. Copy the file again, or if "
            "it is whole, add one.",
        )
    chromosome, position, name, ref, alt, _, failed, _, keys = (
        each.strip().decode(errors="replace") for each in fixed
    )
    if not re.fullmatch("[0-9]{1,18}", position):
        raise fault(path, place, f"POS is {position!r}. Give a whole number.")
    if not (chromosome and name and ref and alt):
        raise fault(path, place, "CHROM, ID, REF or ALT is empty. Write . for a missing value.")
    passes = failed in ("PASS", ".")
    return Record(place, chromosome, int(position), name, alt, ref, passes, keys.split(":")), cells


def _bad_cell(record: Record, cells: str, samples: list[str], wanted: list[str]) -> str:
    """Which of the cells htslib has refused, as a clause for a message."""
    for sample, cell in zip(samples, cells.split("\t"), strict=True):
        values = dict(zip(record.fields, parts := cell.split(":"), strict=False))
        if len(parts) > len(values) or not all(
            re.fullmatch(_VALUES[key], values.get(key, "."), re.IGNORECASE) for key in wanted
        ):
            return f"the sample {sample!r} has {cell[:40]!r}, which does not fit"
    return "its cells do not fit"


def _text_records(
    path: Path,
    lines: Iterator[tuple[str, bytes]],
    samples: list[str],
    fields: tuple[str, ...],
    marks_phase: bool,
) -> Generator[Record]:
    """With `marks_phase`, a call may begin with / or |, as it may from VCF 4.4 on."""
    # htslib parses only the cells, under a header that declares all other fields as text. So
    # nothing depends on what the file's own header declares, or on fields that are not used.
    types = {"GT": "String", "DS": "Float"} | {f"F{k}": "String" for k in range(_MOST_FIELDS)}
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        *(
            f'##FORMAT=<ID={key},Number=1,Type={kind},Description="">'
            for key, kind in types.items()
        ),
        "\t".join([*(name.decode() for name in _COLUMNS), *map(str, range(len(samples)))]),
    ]
    writer = _binding(path).Writer.from_string(os.devnull, "\n".join(header) + "\n")
    with contextlib.closing(writer):
        for place, line in lines:
            record, cells = _split(path, place, line, len(samples))
            if wanted := _wanted(record, fields):
                # The binding takes the number of characters for the number of bytes.
                plain = cells.isascii() and b"\0" not in cells
                text = (cells if plain else re.sub(rb"[^\x01-\x7f]", b"?", cells)).decode()
                if marks_phase:
                    text = f"\t{text}".replace("\t|", "\t").replace("\t/", "\t")[1:]
                keys = ":".join(
                    key if key in wanted else f"F{k}" for k, key in enumerate(record.fields)
                )
                try:
                    parsed = writer.variant_from_string(f"1\t1\t.\tA\tC\t.\t.\t.\t{keys}\t{text}")
                    record = _with_calls(record, parsed, wanted, types["DS"])
                except Exception as error:
                    # The binding's errors have no class of their own.
                    if isinstance(error, MemoryError):
                        raise
                    raise fault(
                        path,
                        f"{place} ({record.chromosome}:{record.position})",
                        f"{_bad_cell(record, text, samples, wanted)} the FORMAT "
                        f"{':'.join(record.fields)}. Write calls such as 0/1, dosages such as "
                        "0.25, and . for missing.",
                    ) from None
            yield record


def _exactly(stream: Any, size: int) -> bytes:
    if len(content := stream.read(size)) < size:
        raise EOFError("it ends early")
    return content


def _count_binary_records(path: Path, stream: Any, header: bytes, samples: int) -> int:
    """Walk through a BCF's records, checking that each is whole and agrees with the header."""
    contigs = [re.search(rb"[<,]IDX=(\d+)", line) for line in re.findall(rb"##contig=.*", header)]
    declared = {int(stated[1]) if stated else k for k, stated in enumerate(contigs)}
    count = 0
    with _inflating(path, lambda: f"record {count + 1}"):
        while first := stream.read(1):
            shared, each, contig, sizes = struct.unpack("<IIi16xI", first + _exactly(stream, 31))
            if shared < 24 or contig not in declared or sizes & 0xFFFFFF != samples:
                raise fault(
                    path,
                    f"record {count + 1}",
                    "its chromosome or its number of samples is not in the header. Write the file "
                    "again with bcftools.",
                )
            _exactly(stream, shared - 24 + each)
            count += 1
    return count


def _binary_records(path: Path, raw: Any, count: int, fields: tuple[str, ...]) -> Generator[Record]:
    binding, place = _binding(path), "its header"
    os.lseek(raw.fileno(), 0, os.SEEK_SET)
    try:
        with contextlib.closing(binding.VCF(raw.fileno())) as file:
            for number in range(1, count + 1):
                place = f"record {number}"
                parsed = next(file)
                site = parsed.CHROM, parsed.POS, parsed.ID or ".", ",".join(parsed.ALT) or "."
                record = Record(place, *site, parsed.REF, parsed.FILTER is None, parsed.FORMAT)
                yield _with_calls(record, parsed, _wanted(record, fields))
    except Exception as error:
        if isinstance(error, MemoryError):
            raise
        advice = "Run `bcftools view` on it to see why, and write it again."
        raise fault(path, place, f"htslib refuses it. {advice}") from None


@contextlib.contextmanager
def open_vcf(path: Path, fields: tuple[str, ...]) -> Iterator[tuple[Contents, Callable[[], int]]]:
    """The file's contents, with these FORMAT `fields`, and a function that counts the bytes read.

    The format and the compression are recognized from the contents, whatever the file is called.
    """
    with open(path, "rb") as raw, contextlib.ExitStack() as stack:
        _check_last_block(path, raw)
        stream = _decompressed(raw)
        with _inflating(path, lambda: "its header"):
            if is_binary := stream.peek(4)[:4] == b"BCF\x02":
                text = _exactly(stream, struct.unpack("<5xI", _exactly(stream, 9))[0]).rstrip(b"\0")
                lines = zip(itertools.repeat("its header"), text.splitlines(keepends=True))
            else:
                lines = _lines(path, stream)
        header, samples = _header(path, lines)
        if is_binary:
            count = _count_binary_records(path, stream, header, len(samples))
            records = _binary_records(path, raw, count, fields)
        else:
            marks_phase = bool(re.match(rb"##fileformat=VCFv4\.[4-9]", header))
            records = _text_records(path, lines, samples, fields, marks_phase)
        # htslib's own messages would name the stand-in chromosome and position.
        set_log_level = _binding(path).cyvcf2.set_htslib_log_level
        set_log_level(_SILENT)
        stack.callback(set_log_level, _WARNINGS)
        stack.callback(records.close)
        yield (
            Contents(header, samples, records),
            functools.partial(os.lseek, raw.fileno(), 0, os.SEEK_CUR),
        )
