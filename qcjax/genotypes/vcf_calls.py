"""From the GT and DS of a VCF's records to counts of the ALT allele, as plink2 imports them.

That is `plink2 --vcf FILE dosage=DS --vcf-half-call missing`.
"""

import collections
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int, Num

from qcjax.errors import InputError, counted
from qcjax.genotypes.chromosomes import spelled
from qcjax.genotypes.reader import MISSING
from qcjax.genotypes.vcf_records import Record, fault

# What pads the alleles of a call of lower ploidy.
_NO_ALLELE = -2
# Programs round their dosages, which may then pass an end of their range by this much.
_ROUNDING = 0.01
# Ploidy tells a sample's sex only if at least this share of the chromosome's records have a haploid
# call. Fewer are more likely to be stray calls, as within a deletion.
_HAPLOID_SHARE = 0.1
# A sample is haploid if over this share of its calls in those records are. It is well below a half,
# since plink2 writes a male's heterozygous calls as diploid.
_HAPLOID_CALLS = 0.2
# Dosages without GT must run up to 2. They are refused if more than the second share of the samples
# never pass 1, although each should be homozygous for ALT at least the first number of times.
_LEAST_EXPECTED, _NEVER_ABOVE_ONE = 20, 0.1


class _Ploidies:
    """What one chromosome's records show of each sample's ploidy."""

    def __init__(self, samples: int) -> None:
        self.records = self.with_haploid = 0
        #: Each sample's calls and its haploid calls, in the records that have any of the latter.
        self.calls, self.haploid = np.zeros((2, samples), np.int32)
        #: In the records with DS and no GT: each sample's highest dosage, and its expected number
        #: of homozygous calls.
        self.highest, self.expected = np.zeros((2, samples), np.float32)


class Counter:
    """Turns records into allele counts, and gathers what the log should say of them."""

    def __init__(self, path: Path, samples: list[str]) -> None:
        self._path, self._samples = path, samples
        #: The numbers of records, and of calls, of each kind.
        self.seen: collections.Counter[str] = collections.Counter()
        self._ploidies: dict[str, _Ploidies | None] = {}

    def _refuse(self, record: Record, wrong: Bool[np.ndarray, "samples"], what: str) -> InputError:
        place = f"{record.place} ({record.chromosome}:{record.position})"
        return fault(self._path, place, f"the sample {self._samples[wrong.argmax()]!r} has {what}")

    def _of_alleles(
        self, record: Record, alleles: Int[np.ndarray, "samples ploidy"]
    ) -> tuple[
        Int[np.ndarray, "samples"], Bool[np.ndarray, "samples"], Bool[np.ndarray, "samples"]
    ]:
        """The counts, and which calls are haploid, and which lack just one of two alleles."""
        rows = np.ascontiguousarray(alleles.T)
        if len(rows) > 2 and (wrong := (rows[2] != _NO_ALLELE) & (rows.max(axis=0) >= 0)).any():
            what = "more than two alleles. Only haploid and diploid calls can be tested: remove it."
            raise self._refuse(record, wrong, what)
        if (highest := rows.max()) > (record.alt != "."):
            what = f"the allele {highest}, but ALT is {record.alt!r}. Mend or remove the record."
            raise self._refuse(record, rows.max(axis=0) == highest, what)
        first, second = rows[0], rows[1] if len(rows) > 1 else np.full_like(rows[0], _NO_ALLELE)
        if (haploid := second == _NO_ALLELE).any():
            second = np.where(haploid, first, second)
        counts = (first + second).astype(np.int8)
        counts[(first | second) < 0] = MISSING
        return counts, haploid, (first ^ second) < 0

    def _of_dosages(
        self,
        record: Record,
        values: Float[np.ndarray, "samples values"],
        haploid: Bool[np.ndarray, "samples"],
    ) -> Float[np.ndarray, "samples"]:
        """The dosages from 0 to 2, with NaN for missing."""
        if (wrong := np.isfinite(values[:, 1:]).sum(axis=1) > 0).any():
            what = "several values of DS for one ALT allele. Give one, or give --vcf-field GT."
            raise self._refuse(record, wrong, what)
        dosages = values[:, 0] * (1 + haploid.astype(np.float32))
        if (wrong := np.abs(dosages - 1) > 1 + _ROUNDING).any():
            raise self._refuse(
                record,
                wrong,
                f"the dosage {values[wrong.argmax(), 0]:g}. DS must run from 0 to 2, or to 1 where "
                "GT has one allele, with . for missing. Mend the file, or give --vcf-field GT.",
            )
        return dosages.clip(0, 2)

    def _watch_ploidy(
        self,
        record: Record,
        counts: Num[np.ndarray, "samples"],
        haploid: Bool[np.ndarray, "samples"],
    ) -> None:
        if record.chromosome not in self._ploidies:
            # Which number stands for X is settled later. Longer names are those of scaffolds.
            short = len(spelled(record.chromosome)) <= 2
            self._ploidies[record.chromosome] = _Ploidies(counts.size) if short else None
        if (own := self._ploidies[record.chromosome]) is None:
            return
        own.records += 1
        if record.alleles is None:
            if (called := counts >= 0).any():
                np.fmax(own.highest, counts, out=own.highest)
                own.expected += called * np.float32(counts[called].mean() / 2) ** 2
        elif haploid.any() and (haploid & (called := counts >= 0)).any():
            own.with_haploid += 1
            own.calls += called
            own.haploid += haploid & called

    def __call__(self, record: Record) -> Num[np.ndarray, "samples"] | None:
        """The counts, or None if the record has no calls to read.

        They are int8 if all are whole numbers, and otherwise float32. A missing one is negative.
        """
        seen, size = self.seen, len(self._samples)
        seen.update(["records", *(key for key in ("GT", "DS") if key in record.fields)])
        seen["failed"] += not record.passes
        if record.alleles is None and record.dosages is None:
            seen["empty"] += "," not in record.alt
            return None
        if record.alleles is None:
            counts, (haploid, halves) = np.full(size, MISSING, np.int8), np.zeros((2, size), bool)
            seen["unscaled"] += spelled(record.chromosome) in ("X", "Y", "MT")
        else:
            counts, haploid, halves = self._of_alleles(record, record.alleles)
        seen["from GT" if record.dosages is None else "from DS"] += 1
        if record.dosages is not None:
            dosages = self._of_dosages(record, record.dosages, haploid)
            lacking = np.isnan(dosages)
            dosages[lacking] = counts[lacking]
            halves &= lacking
            counts = whole if np.array_equal(whole := dosages.astype(np.int8), dosages) else dosages
        seen["halves"] += int(np.count_nonzero(halves))
        self._watch_ploidy(record, counts, haploid)
        return counts

    def check_scale(self) -> None:
        """Refuse dosages on X, Y or MT that run only to 1, with no GT to say who is haploid."""
        for name, own in self._ploidies.items():
            if own is None or spelled(name) not in ("X", "Y", "MT", "23", "24", "26"):
                continue
            low = (own.expected >= _LEAST_EXPECTED) & (own.highest <= 1 + _ROUNDING)
            if low.mean() > _NEVER_ABOVE_ONE:
                raise InputError(
                    f"On chromosome {name} of {self._path}, the dosages of {low.sum()} samples, "
                    f"such as {self._samples[low.argmax()]!r}, never pass 1, and no GT says that "
                    "they are haploid. Write the file with GT as well, or double their dosages."
                )

    def haploid(self) -> dict[str, list[int]]:
        """For each chromosome on which some samples are haploid, their positions."""
        return {
            name: np.flatnonzero(own.haploid > _HAPLOID_CALLS * own.calls).tolist()
            for name, own in self._ploidies.items()
            if own and own.with_haploid >= max(_HAPLOID_SHARE * own.records, 1)
        }


def remarks(name: str, seen: collections.Counter[str]) -> list[str]:
    """Lines for the log, on which fields were read and what was assumed."""
    dosages, calls = (counted(seen[f"from {key}"], "variant") for key in ("DS", "GT"))
    if not seen["from DS"]:
        read = f"read the calls (GT) of {calls}."
    else:
        read = f"read the dosages (DS) of {dosages}"
        read += f", and the calls (GT) of {calls} without DS." if seen["from GT"] else "."
        read += " For calls alone, give --vcf-field GT." if seen["GT"] else ""
    others = {
        "empty": ("variant", "with no field to read, and so with no calls."),
        "halves": ("call", "with one allele missing, as in 0/., taken as missing."),
        "unscaled": ("variant", "on X, Y or MT with no GT. Every DS there is taken to run to 2."),
        "failed": ("variant", "whose FILTER is not PASS. They are kept, unless in --exclude."),
    }
    found = [
        f"{counted(seen[key], noun)} {text}" for key, (noun, text) in others.items() if seen[key]
    ]
    return [f"{name}: {line}" for line in (read, *found)]
