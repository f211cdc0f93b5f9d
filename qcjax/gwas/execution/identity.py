"""Describing everything that a scan's results depend on, so that two scans never get mixed.

An *identity* is a small dictionary that can be written as JSON. Checkpoints and model files store
one, and are used again only by a scan with the same identity. Its keys are worded for the user,
since an error lists those that differ.
"""

import dataclasses
from typing import Any

import jax
import pandas as pd

from qcjax.design.sample import LongSample
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.in_memory import ArrayReader
from qcjax.genotypes.partial import file_of
from qcjax.genotypes.reader import FileReader, Reader
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.execution.checkpoints import digest


def stamp(reader: Reader) -> Any:
    """What identifies a reader's genotypes: a file's name, size and time, or an array's digest."""
    reader = file_of(reader)
    if isinstance(reader, FileReader):
        status = reader.path.stat()
        return [reader.path.name, status.st_size, status.st_mtime_ns, *reader.choices]
    return digest(*reader.values.T) if isinstance(reader, ArrayReader) else None


def null_identity(scanner: Scanner, rows: pd.DataFrame) -> dict[str, Any]:
    """What the null scores depend on. `rows` is the table that the null model was fitted to."""
    fitted, sample, roles = scanner.fitted, scanner.sample, scanner.fitted.recipe.roles
    own = (
        sample.features.by_group.values()
        if isinstance(sample, LongSample)
        else [jax.tree.leaves(getattr(fitted.source, "components", ()))]
    )
    matrices = [matrix for each in own for matrix in each]
    families = [
        [
            m.name or type(m).__name__,
            m.transform.fingerprint(),
            float(getattr(m.without_excess_zeros(), "trials", 1)),
        ]
        for m in fitted.model.family.per_response()
    ]
    return {
        "phenotypes or covariates": digest(rows),
        "model": [roles.formula, fitted.recipe.terms, roles.time, families],
        "covariance": [fitted.covariance_name, fitted.source.labels(), digest(*matrices)],
        **({} if scanner.trend is None else {"by_time": True}),
    }


def identity_of(
    scanner: Scanner,
    rows: pd.DataFrame,
    variants: list[pd.DataFrame],
    jobs: dict[str, Any],
    genome: Genome,
) -> dict[str, Any]:
    """What the results of a scan's blocks depend on.

    Existing checkpoints store these keys, so they must not change. To keep those valid, a new key
    must either be present only when its option is used, or be listed in `checkpoints.ADDED_LATER`.
    """
    readers, options = scanner.readers, dataclasses.asdict(scanner.testing)
    filters = options.pop("filters")
    if not filters["min_info"]:
        del filters["min_info"]
    if scanner.polygenic is not None:
        options["related"] = digest(*scanner.polygenic.scores)
    return {
        "genotype files": list(map(stamp, readers)),
        "variants": digest(*variants, *(table.index for table in variants)),
        "samples": digest(*(reader.columns for reader in readers)),
        "sexes": digest(*(part for reader in readers for part in reader.sexes or ())),
        "autosomes": genome.autosomes,
        **null_identity(scanner, rows),
        "block_size": max(job.variants.size for job in jobs.values()),
        **options,
        **filters,
    }
