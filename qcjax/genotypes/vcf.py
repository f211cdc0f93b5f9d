"""VCF and BCF files as sources of genotypes. They are read through a copy, and need no index."""

import collections
import contextlib
import dataclasses
import hashlib
import shutil
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Num

from qcjax import __version__
from qcjax.errors import InputError, listing, unknown
from qcjax.genotypes.bed import empty_words
from qcjax.genotypes.logs import no_effect
from qcjax.genotypes.reader import FileReader, Source, Stored
from qcjax.genotypes.sample_file import read_sample_file
from qcjax.genotypes.sample_ids import joined_ids
from qcjax.genotypes.vcf_calls import remarks
from qcjax.genotypes.vcf_copy import Copy, Facts, write_copy

#: How the names of these files usually end.
VCF_ENDINGS = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bcf.gz")
# The copies that this process has had to make for readers from another machine, by their names.
_REMADE: dict[str, "_Place"] = {}
_REMAKING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class VcfOptions:
    """How a scan reads its VCFs."""

    #: The value of --vcf-field.
    field: str | None = None
    #: Where the copies are kept for a restart. Without it they are temporary.
    folder: Path | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.field not in (None, "GT", "DS"):
            raise unknown("--vcf-field", self.field, ["GT", "DS"])


class _Place:
    """The path of a copy. A temporary one lasts as long as this object does in its own process."""

    def __init__(self, name: str, folder: Path | None) -> None:
        if folder is None:
            folder = Path(tempfile.mkdtemp(prefix="qcjax-"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = folder.resolve() / name


@dataclasses.dataclass(frozen=True, eq=False)
class VcfReader(FileReader):
    """A reader of a VCF or a BCF. The effect allele is ALT."""

    copy: _Place
    #: The FORMAT fields that are read.
    fields: tuple[str, ...]
    dosages: bool
    #: For each chromosome on which some samples are haploid: its variants, and those samples.
    ploidy: list[tuple[Int[np.ndarray, "variants"], Int[np.ndarray, "haploid"]]]

    @property
    def dtype(self) -> type:
        return np.float32 if self.dosages else np.int8

    @property
    def stored_bytes(self) -> int:
        return super().stored_bytes if self.dosages else self.samples // 4

    @property
    def choices(self) -> tuple[str, ...]:
        return self.fields

    def _path_here(self) -> Path:
        """The copy's path. A worker that cannot see it makes a copy of its own, once."""
        if self.copy.path.exists():
            return self.copy.path
        name = self.copy.path.name
        with _REMAKING:
            if name not in _REMADE:
                place = _Place(name, None)
                write_copy(self.path, place.path, self.fields, progress=False)
                _REMADE[name] = place
            return _REMADE[name].path

    @contextlib.contextmanager
    def _open(self) -> Iterator[Copy]:
        with open(path := self._path_here(), "rb") as file:
            try:
                yield Copy(file)
            except (OSError, ValueError, struct.error) as error:
                raise InputError(
                    f"Cannot read {path}, the scan's copy of {self.path}: {error}. Delete the "
                    "copy, and run the same command again."
                ) from None

    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        everyone = np.array_equal(self.columns, np.arange(self.samples))
        with self._open() as copy:
            for row, variant in zip(out, variants.tolist(), strict=False):
                counts = copy.counts(variant, self.samples)
                row[: self.columns.size] = counts if everyone else counts.take(self.columns)

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        if self.dosages:
            return super().stored(variants, rows)
        words, own = empty_words(self.samples, variants.size, rows)
        with self._open() as copy:
            for row, variant in zip(own, variants.tolist(), strict=True):
                row[:] = copy.stored(variant, self.samples)
        return Stored(words, self.columns, True)

    def haploid(self, variant: int) -> Bool[np.ndarray, "people"]:
        """Those who are haploid on its chromosome. One record may lack their calls."""
        found = (samples for variants, samples in self.ploidy if variant in variants)
        return np.isin(self.columns, next(found, []))


def _contents(
    path: Path, copy: Path, fields: tuple[str, ...], progress: bool | None
) -> tuple[pd.DataFrame, Facts]:
    """The variants and other facts, from the copy. It is made unless an earlier run has left it."""
    with contextlib.suppress(OSError, ValueError, struct.error), open(copy, "rb") as file:
        return Copy(file).contents()
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        write_copy(path, copy, fields, progress)
    finally:
        # A failure should not leave an empty folder behind.
        with contextlib.suppress(OSError):
            copy.parent.rmdir()
    with open(copy, "rb") as file:
        return Copy(file).contents()


def _with_sexes(ids: pd.Series, path: Path, sample_file: Path) -> tuple[pd.DataFrame, str]:
    """The samples with their sexes from --sample, which are found by ID, and a line for the log."""
    listed = read_sample_file(sample_file, path, None)[0]
    if "SEX" not in listed:
        # It may be meant for a BGEN of the same scan. If not, the audit of options warns.
        return ids.to_frame(), f"{sample_file} gives no sexes for {path}."
    readings = [listed["IID"], *([joined_ids(listed)] if "FID" in listed else [])]
    keys = max(readings, key=lambda keys: ids.isin(keys).sum())
    pairs = pd.DataFrame({"IID": keys, "SEX": listed["SEX"]})[keys.isin(ids)].drop_duplicates()
    if pairs.empty:
        raise InputError(
            f"No sample is in both {sample_file} (IDs such as {listing(keys[:3])}) and {path} "
            f"({listing(ids[:3])}). Give the same IDs in both."
        )
    if len(twice := pairs["IID"][pairs["IID"].duplicated()]):
        raise InputError(f"{sample_file} gives {listing(twice, 3)} two sexes. Keep one for each.")
    sexes = ids.map(pairs.set_index("IID")["SEX"]).fillna(0).astype(np.int8)
    note = f"{sample_file} gives the sex of {np.count_nonzero(sexes)} of the samples of {path}."
    return pd.DataFrame({"IID": ids, "SEX": sexes}), note


def _check_field(path: Path, field: str | None, seen: collections.Counter[str]) -> list[str]:
    """Refuse a file that lacks the field to read. Give a line for the log if it had no choice."""
    if not seen["GT"] and not seen["DS"]:
        raise InputError(
            f"No record of {path} has the field GT or DS. If it has GP or HDS, convert it, as with "
            "plink2 --vcf FILE dosage=GP --make-pgen."
        )
    if field is not None and not seen[field]:
        raise InputError(f"No record of {path} has the field {field}. Leave out --vcf-field.")
    if field == "DS" or (field == "GT" and not seen["DS"]):
        return [no_effect("--vcf-field", f"{field} is read from {path} anyway.")]
    return []


def vcf_source(path: Path, sample_file: Path | None, options: VcfOptions) -> Source:
    """Read a VCF or a BCF through, and give its samples, its variants and a reader."""
    fields = ("GT",) if options.field == "GT" else ("GT", "DS")
    status = path.stat()
    if not path.is_file():
        raise InputError(f"{path} is a folder or a pipe. Save the VCF as a file, and give that.")
    key = repr((__version__, str(path.resolve()), status.st_size, status.st_mtime_ns, fields))
    place = _Place(f"vcf-{hashlib.sha256(key.encode()).hexdigest()[:16]}.calls", options.folder)
    variants, facts = _contents(path, place.path, fields, options.progress)
    seen = collections.Counter(facts.seen)
    notes = [*_check_field(path, options.field, seen), *remarks(str(path), seen)]
    ids = pd.Series(facts.samples, dtype="str", name="IID")
    samples = ids.to_frame()
    if sample_file is not None:
        samples, note = _with_sexes(ids, path, sample_file)
        notes.append(note)
    ploidy = [
        (np.flatnonzero(variants["CHROM"] == name), np.array(haploid, int))
        for name, haploid in facts.haploid.items()
    ]
    reader = VcfReader(path.resolve(), len(ids), place, fields, facts.has_dosages, ploidy)
    return Source(
        str(path), samples, variants, reader, facts.autosomes, facts.reference, notes=tuple(notes)
    )
