"""Cutting a scan into jobs, and running those that no checkpoint holds."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.gwas.association.block import Job, Scanner
from qcjax.gwas.association.variants.products import VARIANTS
from qcjax.gwas.association.variants.score_test import Found
from qcjax.gwas.execution.checkpoints import Checkpoints, is_current
from qcjax.gwas.execution.workers import Cluster, results_of
from qcjax.progress import progress_bar
from qcjax.runtime.threads import ONE_BLAS_THREAD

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


def _run_blocks(
    scanner: Scanner,
    jobs: dict[str, Job],
    checkpoints: Checkpoints,
    cluster: Cluster,
    progress: bool | None,
    log: Callable[[str], None],
) -> Found:
    blocks = {name: found for name in jobs if (found := checkpoints.load(name))}
    if blocks:
        log(f"Resuming: {len(blocks)} of {len(jobs)} blocks are already done.")
    older = {name: blocks.pop(name) for name in list(blocks) if not is_current(blocks[name])}
    if older:
        log(
            f"{len(older)} of them are in format 1, so their tests and effects are computed again. "
            "Their refits are kept for variants with no missing call."
        )
    waiting = {
        name: job._replace(older=older.get(name))
        for name, job in jobs.items()
        if name not in blocks
    }
    total = sum(job.variants.size for job in waiting.values())
    with (
        # Only the thread that first limited BLAS can do so again, and that is this one.
        ONE_BLAS_THREAD,
        results_of(scanner, waiting, cluster) as results,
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


def _refit_in_order(
    scanner: Scanner, jobs: dict[str, Job], found: Found, checkpoints: Checkpoints
) -> None:
    """Algorithm 1: refit by falling l1 norm of the gradient, until one is not significant."""
    sources = np.concatenate([np.full(job.variants.size, job.source) for job in jobs.values()])
    variants = np.concatenate([job.variants for job in jobs.values()])
    tested = np.count_nonzero(~np.isnan(found["gradient"]))
    for row in np.argsort(-found["gradient"], kind="stable")[:tested]:
        if (stored := checkpoints.load(f"refit-{row}")) and is_current(stored):
            for key, value in stored.items():
                found[key][row] = value
        else:
            scanner.refit_into(found, row, int(sources[row]), int(variants[row]))
            checkpoints.save(f"refit-{row}", {key: values[row] for key, values in found.items()})
        if found["lrt"][row] < scanner.critical:
            break


def run_jobs(
    scanner: Scanner,
    jobs: dict[str, Job],
    checkpoints: Checkpoints,
    cluster: Cluster,
    progress: bool | None,
    log: Callable[[str], None],
) -> Found:
    found = _run_blocks(scanner, jobs, checkpoints, cluster, progress, log)
    if scanner.testing.refit == "algorithm1":
        _refit_in_order(scanner, jobs, found, checkpoints)
    return found
