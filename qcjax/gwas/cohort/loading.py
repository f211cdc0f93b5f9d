"""Loading the phenotypes and the covariates, and settling which column holds their IDs."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.logs import Logger, no_effect
from qcjax.genotypes.reader import Source
from qcjax.genotypes.sample_ids import id_role, id_text
from qcjax.gwas.cohort.id_columns import id_columns
from qcjax.gwas.cohort.id_tables import check_header, id_table, read_file
from qcjax.gwas.cohort.lookup import Named, sample_ids
from qcjax.tables.idle_options import Idle


def _is_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _load(given: Any, what: str, reading: Mapping[str, Any]) -> tuple[Named, Idle | None]:
    """A table from a file or from memory, and the reading options that had no effect on it.

    The latter is None for a table in memory. `what` is the name that such a table gets.
    """
    if _is_file(given):
        table, idle = read_file(given, reading)
        return Named(str(given), id_table(table)), idle
    labels = given.index if isinstance(given, pd.DataFrame) else None
    return Named(what, id_table(given), labels), None


def _log_idle(reading: Mapping[str, Any], idle: list[Idle | None], log: Logger) -> None:
    """Warn of the reading options that had no effect on any of the tables."""
    files = [each for each in idle if each is not None]
    if reading and not files:
        log.warn(no_effect("read_options", "they are for files, and the tables are in memory."))
    elif reading.get("missing") and len(files) < len(idle):
        log.warn(
            "read_options had no effect on the table that is in memory. Make its codes for "
            "missing NaN yourself."
        )
    for option in files[0] if files else ():
        if all(option in each for each in files):
            log.warn(" ".join(dict.fromkeys(each[option] for each in files)))


def _with_iid(
    table: Named,
    given: Any,
    reading: Mapping[str, Any],
    known: pd.Series,
    used: Collection[Any],
    log: Logger,
) -> Named:
    """The table with a column IID, taken if need be from a column or an index of another name.

    `given` is the user's file or table, and `known` has the IDs of the genotypes.
    """
    name, frame, labels = table
    if "IID" in frame:
        return table
    if labels is not None:
        for level, label in enumerate(labels.names):
            if id_role(label) and label not in frame:
                frame = frame.assign(**{str(label): labels.get_level_values(level)})
    try:
        roles = id_columns(frame, name, known, used)
    except InputError:
        if _is_file(given):
            check_header(given)
        raise
    if _is_file(given) and os.path.isfile(given) and any(frame[k].dtype.kind == "f" for k in roles):
        # Read as numbers, the IDs 1.1 and 1.10 have become the same. So read them again as text.
        as_text = read_file(given, reading, *roles)[0]
        frame = frame.assign(**{label: as_text[label] for label in roles})
    read = ", and ".join(f"the column {label!r} as {role}" for label, role in roles.items())
    log(f"In {name}, read {read}.")
    return Named(name, id_table(frame.rename(columns=roles)), labels)


def _check_position(pheno: Named, source: Source, log: Logger) -> None:
    """Warn if rows are matched by position although a column of IDs suggests another order.

    The genotypes' row numbers may be IDs, but only a column called IID says that they are.
    """
    if source.labels is None or "IID" in pheno.table:
        return
    labels = list(id_text(source.labels))
    for name, column in pheno.table.items():
        ids = list(id_text(column)) if id_role(name) == "IID" else labels
        if ids != labels and set(ids) == set(labels):
            log.warn(
                f"The column {name!r} holds the genotypes' row labels in another order, but the "
                "rows are matched by position. To match by it, call it and the genotypes' index "
                "IID."
            )


def load_tables(
    pheno: Any,
    covar: Any,
    sources: list[Source],
    traits: list[str],
    used: Collection[Any],
    reading: Mapping[str, Any],
    log: Logger,
) -> list[Named]:
    """The table of phenotypes, followed by that of covariates if there is one.

    `used` names the columns of the model, which cannot be IDs. `reading` has the user's options for
    `read_table`.
    """
    inputs = [(pheno, "the phenotypes", {**reading, "needs": traits})]
    inputs += [] if covar is None else [(covar, "the covariates", dict(reading))]
    loaded = [_load(*each) for each in inputs]
    _log_idle(reading, [idle for _, idle in loaded], log)
    tables = [table for table, _ in loaded]
    if (samples := sample_ids(tables[0], sources[0])) is None:
        _check_position(tables[0], sources[0], log)
        return tables
    return [
        _with_iid(table, given, options, samples["IID"], used, log)
        for table, (given, _, options) in zip(tables, inputs, strict=True)
    ]
