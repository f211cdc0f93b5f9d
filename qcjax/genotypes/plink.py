"""Reading the formats of PLINK 1 and 2, .bed and .pgen (Chang et al. 2015), through pgenlib."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Num

from qcjax.errors import InputError
from qcjax.genotypes.bed import BedFile, read_words
from qcjax.genotypes.reader import (
    VARIANT_COLUMNS,
    FileReader,
    Source,
    Stored,
    damage_reported,
    read_packed,
)
from qcjax.genotypes.text_files import FAM, read_columns, read_samples

# The layouts of a variant file that has no header: with and without the genetic distance.
_BIM = [["CHROM", "ID", "CM", "POS", "ALT", "REF"], ["CHROM", "ID", "POS", "ALT", "REF"]]


@dataclasses.dataclass(frozen=True, eq=False)
class PlinkReader(FileReader):
    """A reader of a .bed or a .pgen. The effect allele is ALT, which in a .bim is column 5."""

    #: The number of variants in the file.
    variants: int
    #: Whether the file may hold dosages, and not only hard calls.
    dosages: bool
    #: The running total of the variants' alleles, which pgenlib needs if any has more than two.
    allele_offsets: Num[np.ndarray, "variants+1"] | None

    @property
    def dtype(self) -> type:
        return np.float32 if self.dosages else np.int8

    @property
    def stored_bytes(self) -> int:
        return self.samples // 4 if self.path.suffix == ".bed" else super().stored_bytes

    def _open(self) -> Any:
        """The file's handle, and the permutation that puts its samples in the subjects' order.

        The permutation is None if they are in that order already.
        """
        subset = (
            np.sort(self.columns).astype(np.uint32)
            if 0 < self.columns.size < self.samples
            else None
        )
        # pgenlib gives its subset in the file's order.
        order = None if np.all(np.diff(self.columns) > 0) else np.argsort(np.argsort(self.columns))
        try:
            import pgenlib
        except ImportError:
            if self.path.suffix == ".bed":
                return BedFile(self.path, self.samples, subset), order
            raise InputError(
                f"Reading {self.path} needs pgenlib. Run `pip install pgenlib`, or convert the "
                "file with plink2: --export bgen-1.2 ref-first, or --make-bed for hard calls."
            ) from None
        library: Any = pgenlib
        return library.PgenReader(
            os.fsencode(self.path), self.samples, self.variants, subset, self.allele_offsets
        ), order

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        with damage_reported(self.path):
            handle, order = self._handle()
            read = handle.read_dosages_list if self.dosages else handle.read_list
            read(variants.astype(np.uint32), out)
        if order is not None:
            out[: variants.size, : order.size] = out[: variants.size, order]

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        if self.dosages:
            return super().stored(variants, rows)
        with damage_reported(self.path):
            if self.path.suffix == ".bed":
                return Stored(
                    read_words(self.path, self.samples, variants, rows), self.columns, True
                )
            # pgenlib gives no calls in fewer bits than a byte, so they are packed again.
            handle, order = self._handle()
            numbers = variants.astype(np.uint32)
            return Stored(read_packed(handle.read_list, numbers, rows, self.columns.size), order)


def _beside(path: Path, suffixes: list[str]) -> Path:
    """The first companion file that exists, or else the first name, for the error to show.

    There can be several, since plink2 lets a .pgen go with a .bim and a .fam.
    """
    paths = [path.with_suffix(suffix) for suffix in suffixes]
    return next(filter(Path.exists, paths), paths[0])


def _content(path: Path) -> bytes:
    """The bytes of a file, decompressed if it is a .zst."""
    if path.suffix != ".zst":
        return path.read_bytes()
    import pyarrow

    with pyarrow.input_stream(str(path), compression="zstd") as stream:
        return stream.read()


def stated_autosomes(content: bytes) -> int | None:
    """The number of autosomes that plink2 states in the header of a .pvar that is not human."""
    header = content[: max(content.find(b"#CHROM"), 0)] if content.startswith(b"#") else b""
    stated = re.search(rb"##chrSet=<.*?autosomePairCt=(\d+)", header)
    return int(stated[1]) if stated else None


def _plink_variants(path: Path, content: bytes) -> pd.DataFrame:
    wanted = ["CHROM", "POS", "ID", "ALT", "REF"]
    table = read_columns(path, content, _BIM, wanted)
    if not (whole := table["POS"].str.fullmatch(r"-?[0-9]+")).all():
        raise InputError(
            f"{path} has the position {table['POS'][~whole].iloc[0]!r}. Give whole numbers."
        )
    table["POS"] = table["POS"].astype("int64[pyarrow]").to_numpy(np.int64)
    return table[wanted].set_axis(VARIANT_COLUMNS, axis=1)


def plink_source(path: Path) -> Source:
    """Open a .bed or a .pgen with its two companion files, and check that they belong together."""
    bed = path.suffix == ".bed"
    with open(path, "rb") as file:
        head = file.read(12)
    fam = _beside(path, [".fam"] if bed else [".psam", ".fam"])
    bim = _beside(path, [".bim", ".bim.zst"] if bed else [".pvar", ".pvar.zst", ".bim", ".bim.zst"])
    samples, content = read_samples(fam, fam.read_bytes(), FAM), _content(bim)
    variants = _plink_variants(bim, content)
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
    # The third byte is the storage mode. Modes 1 and 2 hold only hard calls. In modes 0x10 and
    # 0x11, the 12th byte may say that record types have 4 bits, which leaves no room for a dosage.
    hard = head[2] in (1, 2) or (head[2] in (0x10, 0x11) and head[-1] & 0x0F < 4)
    alleles = 2 + variants["EFFECT_ALLELE"].str.count(",").to_numpy()
    offsets = (
        np.r_[0, np.cumsum(alleles)].astype(np.uintp) if not bed and alleles.max() > 2 else None
    )
    reader = PlinkReader(path.resolve(), len(samples), len(variants), not hard, offsets)
    # Read the last biallelic variant now, so that a truncated file fails before the scan starts.
    if (plain := np.flatnonzero(alleles == 2)).size:
        reader.read(plain[-1:], np.empty((1, len(samples)), reader.dtype))
    # The top bits of the 12th byte are 1 if no REF allele is provisional.
    sure = head[2] > 1 and head[-1] >> 6 == 1
    return Source(
        str(path),
        samples,
        variants,
        reader,
        stated_autosomes(content),
        "other" if sure else "assumed",
    )
