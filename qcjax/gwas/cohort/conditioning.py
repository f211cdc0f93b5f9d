"""Taking some variants as covariates."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from qcjax.errors import InputError, listing
from qcjax.genotypes.reader import Source
from qcjax.genotypes.selection import listed_ids, with_ids
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.cohort.matching import SUBJECT


def _ids(given: Any) -> list[str]:
    if isinstance(given, str) and not os.path.isfile(given):
        given = given.replace(",", " ").split()
    if not (ids := list(dict.fromkeys(listed_ids(given)))):
        raise InputError(
            "--condition lists no variant. Give IDs, as in rs1,rs2, or a file of them."
        )
    return ids


def conditioned(
    cohort: Cohort, sources: list[Source], given: Any, log: Callable[[str], None]
) -> Cohort:
    """A variant may come from any of the `sources`, tested or not. Missing calls take the mean."""
    if given is None:
        return cohort
    ids, columns = _ids(given), {}
    tables = with_ids([source.variants for source in sources], ids)
    for name in ids:
        holders = [
            (source, reader, table[table["ID"] == name])
            for source, reader, table in zip(sources, cohort.readers, tables, strict=True)
            if (table["ID"] == name).any()
        ]
        if not holders:
            raise InputError(
                f"--condition names {name!r}, which is neither a file nor a variant of "
                f"{listing([source.name for source in sources], 3)}. Check the ID."
            )
        source, reader, rows = holders[0]
        if len(rows) > 1 or "," in rows["EFFECT_ALLELE"].iloc[0]:
            raise InputError(
                f"--condition names {name!r}, which in {source.name} is multiallelic or stands "
                "twice. Split it, and give each part its own ID."
            )
        reader.read(
            rows.index.to_numpy(), calls := np.empty((1, reader.columns.size), reader.dtype)
        )
        known = calls[0] >= 0
        if np.unique(calls[0, known]).size < 2:
            raise InputError(f"--condition names {name!r}, which does not vary here. Leave it out.")
        filled = np.where(known, calls[0], np.mean(calls[0, known], dtype=float)).astype(float)
        columns[f"variant {name}"] = filled[cohort.table[SUBJECT]]
        gaps = "" if known.all() else f" Its {np.sum(~known)} missing calls take the mean."
        log(f"Conditioned on {name}.{gaps}")
    table = cohort.table.assign(**columns)
    return cohort._replace(table=table, covariates=[*cohort.covariates, *columns])
