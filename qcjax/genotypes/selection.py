"""Choosing variants by ID, chromosome and region."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.errors import InputError, listing
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.logs import Logger, no_effect
from qcjax.genotypes.reader import Source
from qcjax.genotypes.variant_lists import listed_variants
from qcjax.tables.decoding import decode, read_bytes
from qcjax.tables.digits import plain_digits
from qcjax.tables.reader import cell_text


def _text(path: Path) -> str:
    return decode(read_bytes(path), path, None)


def listed_words(given: Any) -> list[list[str]]:
    """The words on each line of a file that is not blank; or those of each item of a list."""
    if not isinstance(given, str | os.PathLike):
        return [
            list(map(cell_text, item if isinstance(item, list | tuple | np.ndarray) else [item]))
            for item in given
        ]
    return [words for line in _text(Path(given)).splitlines() if (words := line.split())]


def listed_ids(given: Any) -> list[str]:
    """All the words of a file or of a list, in order."""
    if isinstance(given, str | os.PathLike):
        # Split the whole text at once, since making a list for each of a million lines is slow.
        return _text(Path(given)).split()
    # A list for each item would be slow here too, and would keep the garbage collector busy.
    return [
        word
        for item in given
        for word in ([item] if type(item) is str else listed_words([item])[0])
    ]


def _on_chromosomes(
    tables: list[pd.DataFrame], given: str | int | Iterable[Any], genome: Genome, log: Logger
) -> list[pd.DataFrame]:
    """The variants on the chromosomes that --chr gives, as in "1-22,X" or a list."""
    parts = map(str, given) if np.iterable(given) and not isinstance(given, str) else [str(given)]
    spans = {
        part: genome.span(part) for part in plain_digits(",".join(parts)).split(",") if part.strip()
    }
    wanted = set().union(*spans.values())
    tables = [t[genome.codes(t["CHROM"]).isin(wanted)] for t in tables]
    present = {genome.code(name) for t in tables for name in t["CHROM"].unique()}
    if present and (absent := [part for part, codes in spans.items() if not codes & present]):
        log.warn(f"In --chr, {listing(absent)} had no effect: the files have no variant there.")
    return tables


def _in_region(tables: list[pd.DataFrame], region: str, genome: Genome) -> list[pd.DataFrame]:
    if not (match := re.fullmatch(r"(.+):(\d+)-(\d+)", plain_digits(region).replace(",", ""))):
        raise InputError(f"Cannot read the region {region!r}. Write it like 6:25000000-35000000.")
    code, ends = genome.code(match[1]), (int(match[2]), int(match[3]))
    return [t[(genome.codes(t["CHROM"]) == code) & t["POS"].between(*ends)] for t in tables]


def with_exclusions(
    tested: list[Source], others: list[Source], exclude: Any, genome: Genome, log: Logger
) -> tuple[list[Source], list[Source]]:
    """The `tested` sources and the polygenic model's `others`, each told what --exclude lists."""
    if exclude is None:
        return tested, others
    sources, entries = tested + others, listed_ids(exclude)
    if not entries:
        log(no_effect("--exclude", "it lists no variant."))
        return tested, others
    found = listed_variants([each.variants for each in sources], entries, "--exclude", genome, log)
    if count := sum(map(len, found)):
        log(f"--exclude leaves out {count} of {sum(len(s.variants) for s in sources)} variants.")
    else:
        ids = listing(sources[0].variants["ID"][:3])
        reason = f"it lists {listing(entries, 3)}, and the genotypes have IDs such as {ids}."
        log.warn(no_effect("--exclude", reason))
    sources = [s._replace(excluded=t.index.to_numpy()) for s, t in zip(sources, found, strict=True)]
    return sources[: len(tested)], sources[len(tested) :]


def select_variants(
    tables: list[pd.DataFrame],
    extract: Any,
    chromosomes: Any,
    region: str | None,
    genome: Genome,
    log: Logger,
    excluded: Sequence[Int[np.ndarray, "excluded"]] = (),
) -> list[pd.DataFrame]:
    """For each source's table of variants, the rows that pass all of the options that are given.

    `excluded` has each source's `Source.excluded`.
    """
    if negative := sum(int((t["POS"] < 0).sum()) for t in tables):
        log(f"Left out {negative} variants with a negative position, PLINK's mark for excluded.")
        tables = [t[t["POS"] >= 0] for t in tables]
    # Each option is judged against all the variants, so that it is not blamed for another's work.
    choices = {}
    if extract is not None:
        choices["--extract"] = listed_variants(
            tables, listed_ids(extract), "--extract", genome, log
        )
    if chromosomes is not None:
        choices["--chr"] = _on_chromosomes(tables, chromosomes, genome, log)
    if region is not None:
        choices["--region"] = _in_region(tables, region, genome)
    total = sum(map(len, tables))
    counts = {flag: sum(map(len, chosen)) for flag, chosen in choices.items()}
    for flag, chosen in choices.items():
        if counts[flag] == total:
            log(no_effect(flag, f"it takes all {total} variants."))
        tables = [t[t.index.isin(own.index)] for t, own in zip(tables, chosen, strict=True)]
    if excluded:
        tables = [t[~t.index.isin(own)] for t, own in zip(tables, excluded, strict=True)]
    if not sum(map(len, tables)):
        each = "".join(f" {flag} takes {count} of {total}." for flag, count in counts.items())
        if count := sum(map(len, excluded)):
            each += f" --exclude leaves out {count}."
        raise InputError(
            f"No variant is left.{each} Check the options against the file's IDs and chromosomes."
            + (" If X, Y or MT has a number, give --autosomes." if genome.autosomes is None else "")
        )
    return tables
