"""Conditional analysis: taking some variants as covariates, to look for further signals."""

import os
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.errors import InputError, listing
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.ploidy import with_sexes
from qcjax.genotypes.reader import Reader, Source
from qcjax.genotypes.selection import listed_ids
from qcjax.genotypes.variant_lists import find_variants
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.cohort.matching import SUBJECT

# Losing more than this share of the samples draws a warning.
_MOST_LOST = 0.1


def condition_names(given: Any) -> list[str]:
    """The distinct entries of --condition, which is a file, a list, or text such as "rs1,rs2"."""
    if isinstance(given, str) and (not os.path.exists(given) or os.path.isdir(given)):
        given = given.replace(",", " ").split()
    if not (names := list(dict.fromkeys(name.strip('"') for name in listed_ids(given)))):
        raise InputError(
            "--condition lists no variant. Give IDs, as in rs1,rs2, or a file of them."
        )
    return names


def _spelled_out(rows: pd.DataFrame) -> list[str]:
    """Each variant as CHROM:POS:OTHER:EFFECT."""
    columns = rows[["CHROM", "POS", "OTHER_ALLELE", "EFFECT_ALLELE"]]
    return [":".join(map(str, row)) for row in columns.to_numpy()]


def _locate(name: str, sources: list[Source], found: list[pd.Series]) -> tuple[int, pd.DataFrame]:
    """The number of the first source that has the variant, and the variant's row there.

    `found` is what `find_variants` gave for the sources.
    """
    for place, (source, entries) in enumerate(zip(sources, found, strict=True)):
        rows = source.variants.loc[entries.index[entries == name]]
        if len(rows) > 1:
            raise InputError(
                f"--condition names {name!r}, which fits {len(rows)} variants of {source.name}: "
                f"{listing(_spelled_out(rows), 4)}. Name one in that form, or by an ID of its own."
            )
        if len(rows) and "," in rows["EFFECT_ALLELE"].iloc[0]:
            raise InputError(
                f"--condition names {name!r}, which in {source.name} is multiallelic. Split it, "
                "and give each part its own ID."
            )
        if len(rows):
            return place, rows
    first = sources[0].variants[:1]
    raise InputError(
        f"--condition names {name!r}, which is neither a file nor a variant of "
        f"{listing([source.name for source in sources], 3)}. Give an ID such as "
        f"{first['ID'].iloc[0]!r}, or a position and alleles such as {_spelled_out(first)[0]!r}. "
        "If it is in another file, give that file too: among the genotypes, with --chr to choose "
        "what is tested, or with --related to --model-genotypes."
    )


def _calls(
    reader: Reader, source: Source, row: pd.DataFrame, genome: Genome
) -> Float[np.ndarray, "people"]:
    """Each subject's call as a test would see it, or NaN. On Y only males have one."""
    reader = with_sexes(reader, source, row, genome, lambda line: None)
    reader.read(row.index.to_numpy(), calls := np.empty((1, reader.columns.size), reader.dtype))
    return np.where(calls[0] >= 0, calls[0].astype(float), np.nan)


def _log_left_out(calls: pd.DataFrame, log: Logger) -> None:
    """Say how many people lack a call. It is an error if all do."""
    lacking, total = calls.isna().any(axis=1).sum(), len(calls)
    counts = ", ".join(f"{n} at {name}" for name, n in calls.isna().sum().items() if n)
    if lacking == total:
        raise InputError(
            f"None of the {total} samples has a call at every variant of --condition (missing: "
            f"{counts}). Condition on fewer variants, or on imputed dosages."
        )
    line = (
        f"--condition leaves out {lacking} of {total} samples, who lack a call ({counts}). "
        f"Every variant is tested in the other {total - lacking}."
    )
    if lacking > _MOST_LOST * total:
        log.warn(f"{line} To keep more, condition on a better-called proxy or on imputed dosages.")
    elif lacking:
        log(line)


def conditioned(
    cohort: Cohort, sources: list[Source], given: Any, log: Logger, genome: Genome
) -> Cohort:
    """The subjects who have a call at every `given` variant, with those calls as covariates.

    A variant may come from any of the `sources`, tested or not. Missing calls are not filled in:
    the variant's effect would stay in those people's traits, and its proxies would pick it up.
    """
    if given is None:
        return cohort
    names, columns = condition_names(given), {}
    found = find_variants([source.variants for source in sources], names, genome)
    for name in names:
        place, row = _locate(name, sources, found)
        columns[name] = _calls(cohort.readers[place], sources[place], row, genome)
        own = row["ID"].iloc[0]
        read_as = "" if own == name else f", read as the position of {own} ({_spelled_out(row)[0]})"
        log(f"Conditioned on {name}{read_as}.")
    calls = pd.DataFrame(columns)
    _log_left_out(calls, log)
    if constant := [name for name, count in calls.dropna().nunique().items() if count < 2]:
        raise InputError(
            f"--condition names {constant[0]!r}, which does not vary among the "
            f"{len(calls.dropna())} samples that are used. Leave it out."
        )
    added = {f"variant {name}": column[cohort.table[SUBJECT]] for name, column in columns.items()}
    table = cohort.table.assign(**added)
    cohort = cohort._replace(table=table, covariates=[*cohort.covariates, *added])
    return cohort.with_rows(table[list(added)].notna().all(axis=1))
