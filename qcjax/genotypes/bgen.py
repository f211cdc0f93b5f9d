"""Reading BGEN files (Band and Marchini 2018) as dosages, through the `bgen` package."""

import contextlib
import dataclasses
import logging
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Num

from qcjax.errors import InputError
from qcjax.genotypes.reader import MISSING, VARIANT_COLUMNS, FileReader, Source, damage_reported
from qcjax.genotypes.sample_file import read_sample_file
from qcjax.genotypes.sample_ids import joined_ids

# The package holds Python's global lock while it decodes, so two threads gain nothing by decoding
# at once. If they take turns, one can do its matrix products while the other decodes.
_DECODING = threading.Lock()
# The variants' details are gathered as Python tuples, which are large, so only this many are held
# before they are turned into a table.
_ROWS = 20_000


def open_bgen(path: Path) -> Any:
    """The package's reader for the file. The caller must close it."""
    import bgen

    # The package logs to the root logger. If that has no handler, Python would add one, and so
    # change the caller's logging.
    logging.root.addHandler(quiet := logging.NullHandler())
    try:
        return bgen.BgenReader(str(path), delay_parsing=True)
    finally:
        logging.root.removeHandler(quiet)


@contextlib.contextmanager
def _faults_reported(path: Path) -> Iterator[None]:
    """Turn the errors from a damaged file or a damaged .bgi index into messages for the user."""
    try:
        with damage_reported(path):
            yield
    except sqlite3.Error as error:
        raise InputError(
            f"Cannot read the index {path}.bgi: {error}. Delete it, or make it again with bgenix."
        ) from None


def _rescaled_dosage(probabilities: Float[np.ndarray, "samples 3"]) -> Float[np.ndarray, "samples"]:
    """The dosage from the genotype probabilities of BGEN 1.1, or NaN for a missing call.

    In that version the three probabilities need not sum to 1, and all are 0 if the call is missing.
    """
    first, both, second = probabilities.T
    with np.errstate(invalid="ignore"):
        return (both + 2 * second) / (first + both + second)


@dataclasses.dataclass(frozen=True, eq=False)
class BgenReader(FileReader):
    """A reader of a BGEN file. The effect allele is the file's second."""

    def _open(self) -> Any:
        everyone = np.array_equal(self.columns, np.arange(self.samples))
        return open_bgen(self.path), slice(None) if everyone else self.columns

    def haploid(self, variant: int) -> Bool[np.ndarray, "people"]:
        with _faults_reported(self.path), contextlib.closing(open_bgen(self.path)) as handle:
            return handle[variant].ploidy[self.columns] == 1

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        with _faults_reported(self.path), _DECODING:
            handle, chosen = self._handle()
            old = handle.header.layout == 1
            for row, index in zip(out, variants, strict=False):
                variant = handle[int(index)]
                if old:
                    row[: self.columns.size] = _rescaled_dosage(variant.probabilities)[chosen]
                    continue
                dosage, ploidy = variant.alt_dosage, variant.ploidy
                if ploidy.min() < 2:
                    # Double the haploid dosages, so that they too run from 0 to 2.
                    dosage = np.where(ploidy > 0, dosage * (3 - ploidy), MISSING)
                row[: self.columns.size] = dosage[chosen]


def _bgen_samples(
    path: Path, handle: Any, sample_file: Path | None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The samples' IDs, and lines for the log. A .sample file overrides the IDs in the BGEN."""
    embedded = pd.Series(handle.samples, dtype="str") if handle.header.has_sample_ids else None
    sample_file = sample_file or next(filter(Path.exists, [path.with_suffix(".sample")]), None)
    if sample_file is None:
        if embedded is None:
            raise InputError(f"{path} holds no sample IDs. Give its .sample file (--sample).")
        return pd.DataFrame({"IID": embedded}), ()
    samples, notes = read_sample_file(sample_file, path, handle.header.nsamples)
    for ids in [samples["IID"], *([joined_ids(samples)] if "FID" in samples else [])]:
        if embedded is not None and set(embedded) == set(ids) and (embedded != ids).any():
            raise InputError(
                f"{sample_file} and {path} list the same IDs in different orders. Remove the "
                "wrong one."
            )
    return samples, notes


def _bgen_variants(path: Path, handle: Any) -> pd.DataFrame:
    """The table of variants in file order, indexed by the package's numbers for them."""
    count = len(handle)
    parts, rows, end = [], [], 0
    for index in range(count):
        variant = handle[index]
        name = variant.varid if variant.rsid in ("", ".") and variant.varid else variant.rsid
        first, *others = variant.alleles
        # A comma marks a variant that is not biallelic, even one with a single allele.
        effect = ",".join(others) or ","
        rows.append((variant.chrom, variant.pos, name, effect, first, variant.fileoffset))
        end = max(end, variant.next_variant_offset)
        if len(rows) == _ROWS or index == count - 1:
            parts.append(pd.DataFrame(rows, columns=[*VARIANT_COLUMNS, "offset"]))
            rows = []
    if not count or count != handle.header.nvariants or end > path.stat().st_size:
        raise ValueError("its variants do not match its header or its .bgi index")
    # An index may number the variants in another order than the file's.
    return pd.concat(parts, ignore_index=True).sort_values("offset")[VARIANT_COLUMNS]


def bgen_source(path: Path, sample_file: Path | None) -> Source:
    """Open a BGEN file, and read its samples and its list of variants."""
    # A missing file should raise Python's usual error, and not be reported as damaged.
    path.stat()
    with _faults_reported(path), contextlib.closing(open_bgen(path)) as handle:
        samples, notes = _bgen_samples(path, handle, sample_file)
        variants = _bgen_variants(path, handle)
    reader = BgenReader(path.resolve(), len(samples))
    return Source(str(path), samples, variants, reader, notes=notes)
