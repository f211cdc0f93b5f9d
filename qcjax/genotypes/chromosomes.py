"""What the chromosomes' names and numbers mean.

Files spell one chromosome in many ways, and PLINK gives X, Y, XY and MT the four numbers after the
autosomes. So 23 is X in humans, but an autosome in cattle. A chromosome's *code* is its one
standard spelling, once the species is allowed for.
"""

import dataclasses
import re
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from qcjax.errors import InputError, listing
from qcjax.genotypes.reader import Source

#: The number of human autosomes.
HUMAN = 22
# PLINK numbers these in this order, after the autosomes.
_NAMED = ("X", "Y", "XY", "MT")
_SPELLINGS = {"0X": "X", "0Y": "Y", "0M": "MT", "M": "MT", "NC_012920": "MT", "J01415": "MT"}
# Human chromosomes have consecutive accessions: in RefSeq and GenBank, and in RefSeq for CHM13.
_SPELLINGS |= {
    f"{archive}{first + k:06}": name
    for archive, first in [("NC_", 1), ("CM", 663), ("NC_", 60925)]
    for k, name in enumerate([*map(str, range(1, HUMAN + 1)), "X", "Y"])
}
#: The codes of variants whose chromosome is not known.
UNPLACED = {"0", "UN", "", "."}


def spelled(name: Any) -> str:
    """One spelling for 1, 01, chr1, Chr_01 and NC_000001.11. A number stays a number."""
    text = re.sub(r"^CHR(OMOSOME|OM)?[_ ]?", "", str(name).strip().upper())
    if text.isdecimal():
        return str(int(text))
    # An accession ends in its version.
    return _SPELLINGS.get(re.sub(r"\.[0-9]+$", "", text), text)


def is_numbered(code: str) -> bool:
    """Whether a code is a chromosome's number, as opposed to a name or the 0 for unknown."""
    return code.isdecimal() and code not in UNPLACED


def whole_chromosome(name: Any) -> str:
    """The chromosome that a contig is named after, as chr6_GL000250v2_alt is after 6."""
    match = re.fullmatch(r"([0-9]+)_.*(ALT|RANDOM|FIX|HAP[0-9]+)", text := spelled(name))
    return match[1] if match else text


@dataclasses.dataclass(frozen=True)
class Genome:
    """A species, as far as it decides what the chromosomes' numbers mean."""

    #: The number of autosomes. If it is None, every number is taken for an autosome.
    autosomes: int | None = HUMAN

    @property
    def _numbered(self) -> dict[str, str]:
        """The numbers that stand for X, Y, XY and MT, each with that name."""
        if self.autosomes is None:
            return {}
        return {str(number): name for number, name in enumerate(_NAMED, self.autosomes + 1)}

    def code(self, name: Any) -> str:
        """A chromosome's code: "1" for chr1, 01 and 1; and in humans, "X" for X, 0X and 23."""
        return self._numbered.get(text := spelled(name), text)

    def codes(self, column: pd.Series) -> pd.Series:
        return column.map({name: self.code(name) for name in column.unique()})

    def span(self, text: str) -> set[str]:
        """The codes of one chromosome, or of a range such as 1-22 or 1-X."""
        numbers = {name: number for number, name in self._numbered.items()}
        ends = [numbers.get(end, end) for end in map(spelled, text.split("-"))]
        if len(ends) == 2 and all(end.isdecimal() for end in ends):
            return set(map(self.code, range(int(ends[0]), int(ends[1]) + 1)))
        return {self.code(text)}


def _twice_named(names: set[str]) -> bool:
    """Whether these hold a number and a name that in humans are one chromosome, as 23 and X."""
    return any(name.isdecimal() and Genome().code(name) in names - {name} for name in names)


def _stated(sources: Sequence[Source], autosomes: int | None) -> int | None:
    """The number of autosomes that the user gives, or else that the files state, or else None."""
    if autosomes is not None:
        if not isinstance(autosomes, Integral) or autosomes < 1:
            raise InputError(f"--autosomes is {autosomes!r}. Give their number: 29 for cattle.")
        return int(autosomes)
    counts = {source.autosomes for source in sources if source.autosomes}
    if len(counts) > 1:
        raise InputError(
            f"The genotype files state {listing(sorted(counts))} autosomes. Give --autosomes."
        )
    return min(counts, default=None)


def find_genome(
    sources: Sequence[Source], autosomes: int | None, log: Callable[[str], None]
) -> Genome:
    """The genome that the user or the files state; or else human, unless the names rule it out."""
    each = [set(map(spelled, source.variants["CHROM"].unique())) for source in sources]
    names = set().union(*each)
    highest = max((int(name) for name in names if name.isdecimal()), default=0)
    if (stated := _stated(sources, autosomes)) is not None:
        if highest > stated + len(_NAMED):
            raise InputError(
                f"The genotypes have a chromosome {highest}, too high for {stated} autosomes. "
                "Give their number with --autosomes."
            )
        genome, advice = Genome(stated), f", after {stated} autosomes."
    elif highest > HUMAN + len(_NAMED) or any(map(_twice_named, each)):
        log(
            "The chromosomes are not a human's, so every number is read as an autosome. "
            "If X, Y or MT has a number, give --autosomes."
        )
        return Genome(None)
    elif highest > HUMAN + 1 and _twice_named(names):
        raise InputError(
            f"Some genotype files number chromosomes up to {highest}, and others name "
            f"{listing(sorted(names & set(_NAMED)))}. Give --autosomes: 22 for humans."
        )
    else:
        genome, advice = Genome(), ", as in humans. For another species, give --autosomes."
    aliases = sorted(name for name in names if genome.code(name) != name)
    if read := ", ".join(f"{name} as {genome.code(name)}" for name in aliases):
        log(f"Read chromosome {read}{advice}")
    return genome
