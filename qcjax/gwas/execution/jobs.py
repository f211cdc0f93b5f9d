"""The two stages that can resume: the blocks, and the paper's ordered refits."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from qcjax.design.sample import LongSample
from qcjax.errors import InputError
from qcjax.families.mixed import members_of
from qcjax.genotypes.reader import ArrayReader, FileReader, Reader
from qcjax.gwas.association.block import Job, Scanner
from qcjax.gwas.association.products import VARIANTS
from qcjax.gwas.association.score_test import Found
from qcjax.gwas.execution.checkpoints import Checkpoints, digest
from qcjax.gwas.execution.workers import results_of
from qcjax.progress import progress_bar
from qcjax.regression.fit_reports import Results

_BLOCK_CELLS = 2**26


def make_jobs(variants: list[pd.DataFrame], samples: int, size: int | None) -> dict[str, Job]:
    if size is None:
        size = VARIANTS * int(np.clip(_BLOCK_CELLS // (samples * VARIANTS), 2, 16))
    if size < 1:
        raise InputError(f"block_size is {size}. Give 1 or more.")
    jobs = {}
    for source, table in enumerate(variants):
        numbers, several = (
            table.index.to_numpy(),
            table["EFFECT_ALLELE"].str.contains(",").to_numpy(bool),
        )
        for start in range(0, len(table), size):
            jobs[f"block-{source}-{start}"] = Job(
                source, numbers[start : start + size], several[start : start + size]
            )
    return jobs


def _stamp(reader: Reader) -> Any:
    if isinstance(reader, FileReader):
        status = reader.path.stat()
        return [reader.path.name, status.st_size, status.st_mtime_ns]
    return digest(*reader.values.T) if isinstance(reader, ArrayReader) else None


def identity_of(
    readers: list[Reader],
    variants: list[pd.DataFrame],
    jobs: dict[str, Job],
    rows: str,
    null: Results,
) -> dict[str, Any]:
    """What a block's results depend on, besides the options."""
    fitted = null._fitted
    sample = null._analysis.sample
    own = (
        sample.features.by_group.values()
        if isinstance(sample, LongSample)
        else [jax.tree.leaves(getattr(fitted.source, "components", ()))]
    )
    matrices = [matrix for each in own for matrix in each]
    families = [
        [m.name or type(m).__name__, m.link, float(getattr(m, "trials", 1))]
        for m in members_of(fitted.model.family)
    ]
    return {
        "genotype files": list(map(_stamp, readers)),
        "variants": digest(*variants, *(table.index for table in variants)),
        "samples": digest(*(reader.columns for reader in readers)),
        "phenotypes or covariates": rows,
        "model": [null.formula, fitted.recipe.terms, fitted.recipe.roles.time, families],
        "covariance": [null._covariance_name, fitted.source.labels(), digest(*matrices)],
        "block_size": max(job.variants.size for job in jobs.values()),
    }


def run_blocks(
    scanner: Scanner,
    jobs: dict[str, Job],
    checkpoints: Checkpoints,
    client: Any,
    workers: int | None,
    progress: bool | None,
    log: Callable[[str], None],
) -> Found:
    blocks = {name: found for name in jobs if (found := checkpoints.load(name))}
    if blocks:
        log(f"Resuming: {len(blocks)} of {len(jobs)} blocks are already done.")
    waiting = {name: job for name, job in jobs.items() if name not in blocks}
    total = sum(job.variants.size for job in waiting.values())
    with (
        results_of(scanner, waiting, client, workers) as results,
        progress_bar("Variants", total, progress) as advance,
    ):
        for name, found in results:
            checkpoints.save(name, found)
            blocks[name] = found
            advance(jobs[name].variants.size)
    return {
        key: np.concatenate([blocks[name][key] for name in jobs])
        for key in blocks[next(iter(jobs))]
    }


def refit_in_order(
    scanner: Scanner, jobs: dict[str, Job], found: Found, checkpoints: Checkpoints, least: float
) -> None:
    """Algorithm 1: refit by falling l1 norm of the gradient, until a statistic is under `least`."""
    sources = np.concatenate([np.full(job.variants.size, job.source) for job in jobs.values()])
    variants = np.concatenate([job.variants for job in jobs.values()])
    tested = np.count_nonzero(~np.isnan(found["gradient"]))
    for row in np.argsort(-found["gradient"], kind="stable")[:tested]:
        if stored := checkpoints.load(f"refit-{row}"):
            for key, value in stored.items():
                found[key][row] = value
        else:
            scanner.refit_into(found, row, int(sources[row]), int(variants[row]))
            checkpoints.save(f"refit-{row}", {key: values[row] for key, values in found.items()})
        if found["lrt"][row] < least:
            break
