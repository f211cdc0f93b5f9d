"""Giving a scan the people of a stored polygenic model, whatever people its own files hold.

Jobs that share a model often read different files, such as one for each chromosome. The model's
scores belong to particular people in a particular order, so each job must use that same cohort.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.in_memory import ArrayReader
from qcjax.genotypes.partial import PartialReader
from qcjax.genotypes.reader import Reader, Source
from qcjax.genotypes.sample_ids import IDS
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.cohort.lookup import Named, check_distinct, in_source
from qcjax.gwas.execution.model_file import another_model
from qcjax.gwas.reports.log import Log

# If a file lacks more than this share of the model's people, it may well be the wrong file.
_MOST_ABSENT = 0.05


def has_ids(source: Source) -> bool:
    """Whether the source surely names its samples.

    A data frame whose index is a range does not, since the range may be mere row numbers.
    """
    return source.samples is not None and source.labels is None


def ids_of(source: Source, reader: Reader) -> pd.DataFrame | None:
    """The IDs of the reader's people, in its order, or None if the source has no IDs."""
    if source.samples is None or not has_ids(source):
        return None
    ids = source.samples[[name for name in IDS if name in source.samples]]
    return ids.iloc[reader.columns].reset_index(drop=True)


def stand_in(name: str, people: pd.DataFrame | None, chromosomes: list[str]) -> Source:
    """A source with the model's people and chromosomes, and no genotypes.

    With it, the ordinary code can match the phenotypes to the model, and judge the species.
    """
    reader = ArrayReader(np.zeros((0 if people is None else len(people), 0)))
    variants = pd.DataFrame({"CHROM": chromosomes})
    return Source(name, people, variants, reader, role="the polygenic model")


def _reader_for(people: Named, source: Source, log: Log) -> Reader:
    """A reader of the source that gives the model's `people`, in the model's order."""
    places = in_source(people, source, False)
    for note in filter(None, [*source.notes, places.note]):
        log(note)
    present = places.rows >= 0
    check_distinct(people, places, present, False)
    assert source.samples is not None
    if extra := len(source.samples) - present.sum():
        log(f"{extra} samples of {source.name} are not in {people.name}, and are left out.")
    if present.all():
        return dataclasses.replace(source.reader, columns=places.rows)
    (log.warn if np.mean(~present) > _MOST_ABSENT else log)(
        f"{source.name} lacks {np.sum(~present)} of the {present.size} people in {people.name}. "
        f"Its variants are tested in the other {present.sum()}."
    )
    return PartialReader(source.reader, columns=places.rows)


def model_cohort(
    model: Source, sources: list[Source], assemble: Callable[[list[Source]], Cohort], log: Log
) -> Cohort:
    """The model's people in the model's order, with a reader of them for each of the `sources`.

    Someone whom a source lacks stays in the null model, which must be the one that the polygenic
    model was fitted to, and has no call at any of that source's variants.
    """
    assert model.samples is not None
    cohort = assemble([model])
    if lost := len(model.samples) - cohort.readers[0].columns.size:
        why = f"samples, phenotypes or covariates, for this scan drops {lost} of its people"
        raise InputError(another_model(model.name, why))
    people = Named(model.name, model.samples)
    return cohort._replace(readers=[_reader_for(people, source, log) for source in sources])
