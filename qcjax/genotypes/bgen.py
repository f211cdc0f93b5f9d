"""BGEN files."""

import contextlib
import dataclasses
import logging
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.reader import MISSING, VARIANT_COLUMNS, FileReader, Source, damage_reported
from qcjax.genotypes.text_files import read_columns

# bgen holds the interpreter's lock as it decodes. Taking turns lets one thread multiply meanwhile.
_DECODING = threading.Lock()


def open_bgen(path: Path) -> Any:
    import bgen

    # It logs to the root logger, which would configure the caller's logging if that had no handler.
    logging.root.addHandler(quiet := logging.NullHandler())
    try:
        return bgen.BgenReader(str(path), delay_parsing=True)
    finally:
        logging.root.removeHandler(quiet)


@dataclasses.dataclass(frozen=True, eq=False)
class BgenReader(FileReader):
    """Counts the second allele."""

    def _open(self) -> Any:
        everyone = np.array_equal(self.columns, np.arange(self.samples))
        return open_bgen(self.path), slice(None) if everyone else self.columns

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        with damage_reported(self.path), _DECODING:
            handle, chosen = self._handle()
            for row, index in zip(out, variants, strict=False):
                variant = handle[int(index)]
                dosage, ploidy = variant.alt_dosage, variant.ploidy
                if ploidy.min() < 2:
                    dosage = np.where(ploidy > 0, dosage * (3 - ploidy), MISSING)
                row[: self.columns.size] = dosage[chosen]


def _bgen_samples(path: Path, handle: Any, sample_file: Path | None) -> pd.DataFrame:
    embedded = pd.Series(handle.samples, dtype="str") if handle.header.has_sample_ids else None
    sample_file = sample_file or next(filter(Path.exists, [path.with_suffix(".sample")]), None)
    if sample_file is None:
        if embedded is None:
            raise InputError(f"{path} holds no sample IDs. Give its .sample file (--sample).")
        return pd.DataFrame({"IID": embedded})
    header, _, *rows = [*sample_file.read_bytes().splitlines(), b"", b""]
    names = ["FID", "IID"] if header.upper().split()[1:2] == [b"ID_2"] else ["IID"]
    samples = read_columns(sample_file, b"\n".join(rows), names, names)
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
    variants = pd.DataFrame(rows, columns=[*VARIANT_COLUMNS, "offset"]).sort_values("offset")
    return variants[VARIANT_COLUMNS]


def bgen_source(path: Path, sample_file: Path | None) -> Source:
    path.stat()
    with damage_reported(path), contextlib.closing(open_bgen(path)) as handle:
        samples, variants = _bgen_samples(path, handle, sample_file), _bgen_variants(path, handle)
    return Source(str(path), samples, variants, BgenReader(path.resolve(), len(samples)))
