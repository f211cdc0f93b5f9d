"""Opening genotype files: their samples, their variants, and a reader."""

import contextlib
import errno
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.reader import (
    ArrayReader,
    BgenReader,
    PlinkReader,
    Reader,
    damage_reported,
    open_bgen,
)
from qcjax.tables.reader import cell_text

_VARIANT_COLUMNS = ["CHROM", "POS", "ID", "EFFECT_ALLELE", "OTHER_ALLELE"]
SUFFIXES = (".bed", ".pgen", ".bgen")


class Source(NamedTuple):
    name: str
    #: The columns FID and IID; None for an array that has no IDs.
    samples: pd.DataFrame | None
    #: In file order, indexed by the reader's numbers. A multiallelic one has a comma.
    variants: pd.DataFrame
    reader: Reader


def _columns(path: Path, content: bytes, names: list[str], wanted: Sequence[str]) -> pd.DataFrame:
    """A file of PLINK's. A line that begins with one # gives the names."""
    stream, start = io.BytesIO(content.removeprefix(b"\xef\xbb\xbf")), 0
    while (line := stream.readline()).startswith(b"#"):
        names, start = names if line.startswith(b"##") else line[1:].decode().split(), stream.tell()
    stream.seek(start)
    try:
        width = min(len(names), len(line.split()))
        used = [k for k, name in enumerate(names) if name in wanted]
        if not line.strip() or not used or used[-1] >= width:
            raise ValueError(f"expected the columns {' '.join(names)}")
        table = pd.read_csv(
            stream, sep=r"\s+", header=None, usecols=used, dtype="str", na_filter=False, quoting=3
        )
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}. Write it again with plink2.") from None
    if (short := (table == "").any(axis=1)).any():
        raise InputError(f"Row {short.argmax() + 1} of {path} is cut short. Copy the file again.")
    return table.set_axis([names[k] for k in used], axis=1)


def _plink_samples(path: Path) -> pd.DataFrame:
    return _columns(path, path.read_bytes(), ["FID", "IID"], ["FID", "IID"])


def _plink_variants(path: Path) -> pd.DataFrame:
    if not path.exists() and (packed := Path(f"{path}.zst")).exists():
        import pyarrow

        with pyarrow.input_stream(str(packed), compression="zstd") as stream:
            content = stream.read()
    else:
        content = path.read_bytes()
    wanted = ["CHROM", "POS", "ID", "ALT", "REF"]
    table = _columns(path, content, ["CHROM", "ID", "CM", "POS", "ALT", "REF"], wanted)
    if not (whole := table["POS"].str.fullmatch(r"-?\d+")).all():
        raise InputError(
            f"{path} has the position {table['POS'][~whole].iloc[0]!r}. Give whole numbers."
        )
    table["POS"] = table["POS"].astype("int64[pyarrow]").to_numpy(np.int64)
    return table[wanted].set_axis(_VARIANT_COLUMNS, axis=1)


def _plink(path: Path) -> Source:
    bed = path.suffix == ".bed"
    with open(path, "rb") as file:
        head = file.read(12)
    samples = _plink_samples(path.with_suffix(".fam" if bed else ".psam"))
    variants = _plink_variants(path.with_suffix(".bim" if bed else ".pvar"))
    if len(head) < 3 or head[:2] != b"\x6c\x1b" or (bed and head[2] != 1):
        raise InputError(f"{path} is not a variant-major PLINK file. Write it again with plink2.")
    size, expected = path.stat().st_size, 3 + len(variants) * -(-len(samples) // 4)
    if bed and size != expected:
        raise InputError(
            f"{path} has {size} bytes, but {len(samples)} samples and {len(variants)} variants "
            "need "
            f"{expected}. It is truncated, or belongs with another .bim or .fam. "
            "Copy all three again."
        )
    # Record types of 4 bits, as the 12th byte says, leave no room for a dosage.
    hard = head[2] in (1, 2) or (head[2] in (0x10, 0x11) and head[-1] & 0x0F < 4)
    alleles = 2 + variants["EFFECT_ALLELE"].str.count(",").to_numpy()
    offsets = (
        np.r_[0, np.cumsum(alleles)].astype(np.uintp) if not bed and alleles.max() > 2 else None
    )
    reader = PlinkReader(path.resolve(), len(samples), len(variants), not hard, offsets)
    if (plain := np.flatnonzero(alleles == 2)).size:
        reader.read(plain[-1:], np.empty((1, len(samples)), reader.dtype))
    return Source(str(path), samples, variants, reader)


def _bgen_samples(path: Path, handle: Any, sample_file: Path | None) -> pd.DataFrame:
    embedded = pd.Series(handle.samples, dtype="str") if handle.header.has_sample_ids else None
    sample_file = sample_file or next(filter(Path.exists, [path.with_suffix(".sample")]), None)
    if sample_file is None:
        if embedded is None:
            raise InputError(f"{path} holds no sample IDs. Give its .sample file (--sample).")
        return pd.DataFrame({"IID": embedded})
    header, _, *rows = [*sample_file.read_bytes().splitlines(), b"", b""]
    names = ["FID", "IID"] if header.upper().split()[1:2] == [b"ID_2"] else ["IID"]
    samples = _columns(sample_file, b"\n".join(rows), names, names)
    if len(samples) != handle.header.nsamples:
        raise InputError(
            f"{sample_file} lists {len(samples)} samples, but {path} has "
            f"{handle.header.nsamples}. Give its own .sample file."
        )
    if (
        embedded is not None
        and set(embedded) == set(samples["IID"])
        and (embedded != samples["IID"]).any()
    ):
        raise InputError(
            f"{sample_file} and {path} list the same IDs in different orders. Remove the wrong one."
        )
    return samples


def _bgen_variants(path: Path, handle: Any) -> pd.DataFrame:
    rows, end = [], 0
    for index in range(len(handle)):
        variant = handle[index]
        name = variant.varid if variant.rsid in ("", ".") and variant.varid else variant.rsid
        first, *others = variant.alleles
        effect = ",".join(others) or ","
        rows.append((variant.chrom, variant.pos, name, effect, first, variant.fileoffset))
        end = max(end, variant.next_variant_offset)
    if len(rows) != handle.header.nvariants or end > path.stat().st_size:
        raise ValueError("its variants do not match its header or its .bgi index")
    # An index may number the variants in another order than the file's.
    variants = pd.DataFrame(rows, columns=[*_VARIANT_COLUMNS, "offset"]).sort_values("offset")
    return variants[_VARIANT_COLUMNS]


def _bgen(path: Path, sample_file: Path | None) -> Source:
    path.stat()
    with damage_reported(path), contextlib.closing(open_bgen(path)) as handle:
        samples, variants = _bgen_samples(path, handle, sample_file), _bgen_variants(path, handle)
    return Source(str(path), samples, variants, BgenReader(path.resolve(), len(samples)))


def _array(genotypes: Any) -> Source:
    values = np.asarray(genotypes)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "iufb":
        raise InputError(
            f"The genotypes have shape {values.shape} and type {values.dtype}. "
            "Give numbers, (samples, variants), or a file."
        )
    numbers, samples = np.arange(1, values.shape[1] + 1), None
    names = [f"v{number}" for number in numbers]
    if isinstance(genotypes, pd.DataFrame):
        names = list(map(str, genotypes.columns))
        if not isinstance(genotypes.index, pd.RangeIndex):
            samples = pd.DataFrame({"IID": list(map(cell_text, genotypes.index))})
    variants = pd.DataFrame(
        dict(zip(_VARIANT_COLUMNS, ["0", numbers, names, "ALT", "REF"], strict=True))
    )
    return Source("the genotypes", samples, variants, ArrayReader(values))


def _file(given: str | os.PathLike[str], sample_file: Path | None) -> Source:
    path = Path(given)
    if path.suffix not in SUFFIXES:
        found = [whole for suffix in SUFFIXES if (whole := Path(f"{path}{suffix}")).exists()]
        if not found:
            raise FileNotFoundError(errno.ENOENT, "No such .bed, .pgen or .bgen file", str(path))
        if len(found) > 1:
            raise InputError(f"Both {found[0]} and {found[1]} exist. Give one, with its suffix.")
        path = found[0]
    return _bgen(path, sample_file) if path.suffix == ".bgen" else _plink(path)


def open_sources(genotypes: Any, sample_file: Any = None) -> list[Source]:
    paths = list(genotypes) if isinstance(genotypes, list | tuple) else [genotypes]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        return [_array(genotypes)]
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("A genotype file is given twice. Give each once.")
    return [_file(path, sample_file and Path(sample_file)) for path in paths]
