"""A compact copy of a VCF's allele counts, in which any variant can be read at once.

A VCF can be read only in order, and parsing it takes far longer than testing it. So it is parsed
once, as plink2 does too, and every later step reads the copy. The copy has four parts:

1. Each variant's counts, compressed by themselves. They follow a byte that says whether they are a
   row of a .bed, or float32. A variant that has no calls to read takes no bytes.
2. The offsets at which the variants start, and at which the last one ends.
3. The table of variants, in Arrow's format, with the `Facts` in its metadata.
4. The offsets of parts 2 and 3.
"""

import array
import json
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Num

from qcjax.genotypes.bed import bed_calls, bed_row
from qcjax.genotypes.plink import stated_autosomes
from qcjax.genotypes.reader import MISSING, VARIANT_COLUMNS
from qcjax.genotypes.vcf_calls import Counter
from qcjax.genotypes.vcf_records import fault, open_vcf
from qcjax.progress import progress_bar
from qcjax.tables.writing import atomically

#: The names of copies, as a regular expression.
COPIES = r"vcf-[0-9a-f]{16}\.calls"
_HARD, _DOSAGES = b"h", b"d"
_TWO_OFFSETS = struct.Struct("<2q")
# The variants' details are gathered as Python tuples, which are large, so only this many are held
# before they are turned into a table.
_ROWS = 20_000


class Facts(NamedTuple):
    """What a VCF holds, apart from its variants and their calls."""

    samples: list[str]
    #: Whether any count is not a whole number.
    has_dosages: bool
    #: `Counter.seen` and `Counter.haploid`.
    seen: dict[str, int]
    haploid: dict[str, list[int]]
    #: These two are as in `Source`.
    autosomes: int | None
    reference: str


def _table(rows: list[tuple[Any, ...]]) -> Any:
    return pa.table(list(map(pa.array, zip(*rows, strict=True))), VARIANT_COLUMNS)


def write_copy(path: Path, copy: Path, fields: tuple[str, ...], progress: bool | None) -> None:
    """Read these FORMAT `fields` of a VCF or a BCF, and write the `copy`, whole or not at all."""
    codec, offsets, tables, rows = pa.Codec("zstd", 1), array.array("q", [0]), [], []
    has_dosages, shown = False, 0
    with (
        open_vcf(path, fields) as ((header, samples, records), bytes_read),
        atomically(copy) as file,
        progress_bar(f"Bytes of {path.name}", path.stat().st_size, progress) as advance,
    ):
        counter = Counter(path, samples)
        for record in records:
            if (counts := counter(record)) is not None:
                hard = counts.dtype == np.int8
                has_dosages |= not hard
                file.write(_HARD if hard else _DOSAGES)
                file.write(codec.compress(bed_row(counts) if hard else counts))
            offsets.append(file.tell())
            if len(rows) == _ROWS:
                tables.append(_table(rows))
                rows = []
            rows.append((record.chromosome, record.position, record.name, record.alt, record.ref))
            advance(-shown + (shown := bytes_read()))
        if not rows:
            raise fault(path, "the end of its header", "it has no variants. Check what made it.")
        counter.check_scale()
        # plink2 declares the flag PR if it has had to guess which allele is REF.
        reference = "assumed" if b"##INFO=<ID=PR,Number=0" in header else "other"
        autosomes = stated_autosomes(header + b"#CHROM")
        facts = Facts(samples, has_dosages, counter.seen, counter.haploid(), autosomes, reference)
        table = pa.concat_tables([*tables, _table(rows)])
        table = table.replace_schema_metadata({"facts": json.dumps(facts)})
        file.write(offsets)
        parts = _TWO_OFFSETS.pack(offsets[-1], file.tell())
        with pa.ipc.new_stream(file, table.schema) as stream:
            stream.write_table(table)
        file.write(parts)


class Copy:
    """An open copy. Opening one costs next to nothing, and each thread needs its own."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._codec = file, pa.Codec("zstd")
        file.seek(-_TWO_OFFSETS.size, 2)
        self._offsets, self._table = _TWO_OFFSETS.unpack(file.read())

    def contents(self) -> tuple[pd.DataFrame, Facts]:
        """The table of variants, and the other facts."""
        self._file.seek(self._table)
        table = pa.ipc.open_stream(self._file).read_all()
        return table.to_pandas(), Facts(*json.loads(table.schema.metadata[b"facts"]))

    def stored(self, variant: int, samples: int) -> Num[np.ndarray, "values"]:
        """A variant's dosages, or the bytes of its row of a .bed."""
        self._file.seek(self._offsets + 8 * variant)
        start, end = _TWO_OFFSETS.unpack(self._file.read(_TWO_OFFSETS.size))
        if start == end:
            return bed_row(np.full(samples, MISSING, np.int8))
        self._file.seek(start)
        hard = self._file.read(1) == _HARD
        size = -(-samples // 4) if hard else 4 * samples
        content = self._codec.decompress(self._file.read(end - start - 1), size, asbytes=True)
        return np.frombuffer(content, np.uint8 if hard else np.float32)

    def counts(self, variant: int, samples: int) -> Num[np.ndarray, "samples"]:
        """A variant's allele counts. A missing one is negative."""
        values = self.stored(variant, samples)
        return bed_calls(values)[:samples] if values.dtype == np.uint8 else values
