"""The interface that every format of genotypes provides.

A reader of a file is small and can be pickled, so it can be sent to a worker. It opens its file on
first use.
"""

import abc
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Num

from qcjax.errors import InputError
from qcjax.genotypes.on_device import PER_WORD, packed, padded_width
from qcjax.runtime.batches import aligned_zeros

#: The code for a missing call, as in pgenlib.
MISSING = -9
#: PLINK's codes for sex. An unknown sex is 0.
MALE, FEMALE = 1, 2
VARIANT_COLUMNS = ["CHROM", "POS", "ID", "EFFECT_ALLELE", "OTHER_ALLELE"]
# Calls are packed a few variants at a time, while they are still in the processor's cache.
_PACKED_AT_ONCE = 8
# Each thread's open file, and the reader that it belongs to.
_handles = threading.local()


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn a library's errors in reading the file into a message for the user."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"Cannot read {path}: {error}. It may be truncated; copy it again."
        ) from None


class Sexes(NamedTuple):
    """Who is male, and the variants for which that matters."""

    male: Bool[np.ndarray, "people"]
    #: The sorted numbers of the variants on X, and on Y.
    x: Int[np.ndarray, "x_variants"]
    y: Int[np.ndarray, "y_variants"]


class Stored(NamedTuple):
    """A batch of variants on the host, as it is sent to a device."""

    #: Words of hard calls, or dosages. The padding has no calls, except at the end of a .bed's row.
    values: Num[np.ndarray, "rows columns"]
    #: Each subject's position in a row of hard calls, or -1. None if they are in order already.
    columns: Int[np.ndarray, "people"] | None = None
    #: Whether the hard calls have the codes of a .bed, and are not counts.
    is_bed: bool = False


def read_packed(
    read: Callable[[Int[np.ndarray, "few"], Int[np.ndarray, "few columns"]], None],
    variants: Int[np.ndarray, "variants"],
    rows: int,
    people: int,
) -> Num[np.ndarray, "rows words"]:
    """Pack the hard calls that `read` writes at a byte each."""
    calls = np.full((_PACKED_AT_ONCE, padded_width(people)), MISSING, np.int8)
    words = aligned_zeros((rows, calls.shape[1] // PER_WORD), np.dtype(np.uint32))
    words[variants.size :] = ~np.uint32(0)
    for start in range(0, variants.size, len(calls)):
        read(few := variants[start : start + len(calls)], calls)
        words[start : start + few.size] = packed(calls[: few.size])
    return words


def _among(
    variants: Int[np.ndarray, "variants"], numbers: Int[np.ndarray, "numbers"]
) -> Int[np.ndarray, "found"]:
    """The positions in `variants` of those that are among the sorted `numbers`."""
    first, last = (np.searchsorted(numbers, variants, side) for side in ("left", "right"))
    return np.flatnonzero(first < last)


@dataclasses.dataclass(frozen=True, eq=False)
class Reader(abc.ABC):
    """Reads the calls of chosen subjects. A format implements `_read`."""

    #: Each subject's position among the source's samples.
    columns: Int[np.ndarray, "people"] = dataclasses.field(
        default_factory=lambda: np.zeros(0, int), kw_only=True
    )
    #: None if no sex is known, or none is needed.
    sexes: Sexes | None = dataclasses.field(default=None, kw_only=True)
    #: The sorted numbers of the variants on Y and MT, of which nobody has two copies.
    single: Int[np.ndarray, "haploid_variants"] = dataclasses.field(
        default_factory=lambda: np.zeros(0, int), kw_only=True
    )

    @property
    def dtype(self) -> type:
        """The type of the array to read into: int8 if all calls are hard, or else float32."""
        return np.float32

    @property
    def stored_bytes(self) -> int:
        """About how many bytes `stored` gives for each variant."""
        return self.columns.size // 4 if self.dtype is np.int8 else self.columns.size * 4

    @abc.abstractmethod
    def _read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None: ...

    def read(
        self, variants: Int[np.ndarray, "variants"], out: Num[np.ndarray, "rows columns"]
    ) -> None:
        """Write the counts of the effect allele into the top left of `out`, a row for each variant.

        A missing call is negative or NaN, so `out >= 0` finds the others. A haploid call is 0 or 2.
        On Y, if sexes are known, all but the males are missing.
        """
        self._read(variants, out)
        if self.sexes is not None and (rows := self.on_y(variants)).size:
            others = np.flatnonzero(~self.sexes.male)
            for row in rows:
                out[row][others] = MISSING

    def stored(self, variants: Int[np.ndarray, "variants"], rows: int) -> Stored:
        """The variants in the most compact form that the format gives, padded to these `rows`."""
        people = self.columns.size
        if self.dtype is np.int8:
            return Stored(read_packed(self.read, variants, rows, people))
        values = aligned_zeros((rows, padded_width(people)), np.dtype(self.dtype))
        values[:, people:] = values[variants.size :] = MISSING
        self.read(variants, values)
        return Stored(values)

    def on_y(self, variants: Int[np.ndarray, "variants"]) -> Int[np.ndarray, "found"]:
        """The positions of the variants at which only the known males can have a call."""
        return variants[:0] if self.sexes is None else _among(variants, self.sexes.y)

    def ploidies(
        self, variants: Int[np.ndarray, "variants"]
    ) -> tuple[Bool[np.ndarray, "variants"], Bool[np.ndarray, "variants"]]:
        """For each variant, whether everyone is haploid, and whether only the known males are."""
        everyone, males = np.zeros((2, variants.size), bool)
        everyone[_among(variants, self.single)] = True
        if self.sexes is not None:
            males[_among(variants, self.sexes.x)] = True
        return everyone, males

    def eligible(self, variants: Int[np.ndarray, "variants"]) -> Int[np.ndarray, "variants"]:
        """For each variant, how many subjects could have a call."""
        counts = np.full(variants.size, self.columns.size)
        if self.sexes is not None:
            counts[self.on_y(variants)] = self.sexes.male.sum()
        return counts

    def haploid(self, variant: int) -> Bool[np.ndarray, "people"]:
        """The subjects whom the file itself marks as haploid at a variant."""
        return np.zeros(self.columns.size, bool)


@dataclasses.dataclass(frozen=True, eq=False)
class FileReader(Reader):
    """A reader of a file, which each thread opens for itself."""

    path: Path
    #: The number of samples in the file, used or not.
    samples: int

    @property
    def choices(self) -> tuple[str, ...]:
        """What was chosen to be read, if the file offers a choice. Checkpoints store it."""
        return ()

    @abc.abstractmethod
    def _open(self) -> Any: ...

    def _handle(self) -> Any:
        """What `_open` gives, kept for as long as this thread goes on using this reader."""
        # The handles of pgenlib and of bgen must not be shared between threads.
        if getattr(_handles, "owner", None) is not self:
            _handles.handle, _handles.owner = self._open(), self
        return _handles.handle


class Source(NamedTuple):
    """One file or array of genotypes: its samples, its variants, and a reader."""

    name: str
    #: The columns IID and perhaps FID and SEX; None for an array that has no IDs.
    samples: pd.DataFrame | None
    #: The `VARIANT_COLUMNS`, in file order and indexed by the numbers that the reader takes. A
    #: multiallelic variant has a comma in EFFECT_ALLELE.
    variants: pd.DataFrame
    reader: Reader
    #: The number of autosomes, if the file states it.
    autosomes: int | None = None
    #: Which allele is the reference genome's. It is "other" if the file says that the other allele
    #: is, "assumed" if that is only the format's custom, or else "unknown".
    reference: str = "unknown"
    #: A data frame's index if it is a range, and so may hold either IDs or row numbers.
    labels: pd.RangeIndex | None = None
    #: Lines for the log, on what was assumed in reading it.
    notes: tuple[str, ...] = ()
    #: What the log calls it, when it counts the people who are not in it.
    role: str = "the genotypes"
    #: The numbers of the variants that --exclude lists. No test or polygenic model uses them.
    excluded: Int[np.ndarray, "excluded"] = np.zeros(0, int)
