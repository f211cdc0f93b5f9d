"""Cutting a scan into jobs, running those that have no checkpoint, and reading the results back."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.errors import InputError
from qcjax.gwas.association.block import Job, Scanner
from qcjax.gwas.association.tiling import block_size
from qcjax.gwas.association.variants.score_test import Found
from qcjax.gwas.execution.checkpoints import Checkpoints, is_current
from qcjax.gwas.execution.spreading import Runner
from qcjax.gwas.execution.workers import Cluster, results_of
from qcjax.progress import progress_bar
from qcjax.runtime.threads import ONE_BLAS_THREAD
from qcjax.runtime.transfers import DeviceMemoryError

# The results are read back from the checkpoints in strips of about this many variants.
_STRIP = 16_000


def make_jobs(
    variants: list[pd.DataFrame],
    samples: int,
    size: int | None,
    loco_groups: list[Int[np.ndarray, "variants"]] | None,
) -> dict[str, Job]:
    """A job for each block of `size` variants, under the name of its checkpoint.

    `variants` and `loco_groups` have an item for each genotype source. The default size is a whole
    number of the test's tiles, and is smaller for a larger number of `samples`. It must not depend
    on the device, so that a scan can resume on another, or with less memory.
    """
    if size is None:
        size = block_size(samples)
    if size < 1:
        raise InputError(f"block_size is {size}. Give 1 or more.")
    jobs = {}
    for source, table in enumerate(variants):
        numbers = table.index.to_numpy()
        multiallelic = table["EFFECT_ALLELE"].str.contains(",").to_numpy(bool)
        for start in range(0, len(table), size):
            part = slice(start, start + size)
            own = None if loco_groups is None else loco_groups[source][part]
            jobs[f"block-{source}-{start}"] = Job(
                source, numbers[part], multiallelic[part], loco_groups=own
            )
    return jobs


def run_blocks(
    scanner: Runner,
    jobs: dict[str, Any],
    checkpoints: Checkpoints,
    cluster: Cluster,
    progress: bool | None,
    log: Callable[[str], None],
) -> None:
    """Give every job a current checkpoint, by running those that lack one.

    A job is whatever the scanner takes. Its `variants` measure the progress.
    """
    done, older = set(), {}
    for name in jobs:
        if (found := checkpoints.load(name)) and is_current(found, scanner.counts_cases):
            done.add(name)
        elif found:
            older[name] = found
    if done or older:
        log(f"Resuming: {len(done) + len(older)} of {len(jobs)} blocks are already done.")
    if older:
        log(
            f"{len(older)} of them are in an older format, so their tests and effects are computed "
            "again. Their refits are kept where they still hold."
        )
    if unusable := sum(map(checkpoints.exists, jobs.keys() - done - older.keys())):
        log(
            f"Resuming: {unusable} of {len(jobs)} blocks are computed again, since they are "
            "damaged or come from an older release's null model."
        )
    waiting = {name: job for name, job in jobs.items() if name not in done}
    waiting |= {name: jobs[name]._replace(older=found) for name, found in older.items()}
    total = sum(job.variants.size for job in waiting.values())
    with (
        # Only the thread that first limited BLAS can do so again, and that is this one.
        ONE_BLAS_THREAD,
        results_of(scanner, waiting, cluster) as results,
        progress_bar("Variants", total, progress) as advance,
    ):
        for name, found in results:
            checkpoints.save(name, found)
            advance(jobs[name].variants.size)


def _refit_in_order(
    scanner: Scanner, jobs: dict[str, Job], checkpoints: Checkpoints
) -> dict[int, Found]:
    """The refits of the paper's Algorithm 1, by the variant's row in the whole scan.

    Variants are taken in falling order of the l1 norm of their gradient under the null. The search
    stops at the first whose likelihood ratio is not significant. Each refit is saved as a
    checkpoint of its own.
    """
    gradient = np.concatenate([checkpoints.finished(name)["gradient"] for name in jobs])
    starts = np.cumsum([0, *(job.variants.size for job in jobs.values())])
    names, refits = list(jobs), {}
    # Untested variants have a gradient of NaN, and sort last.
    for row in np.argsort(-gradient, kind="stable")[: np.count_nonzero(~np.isnan(gradient))]:
        if not ((stored := checkpoints.load(f"refit-{row}")) and is_current(stored)):
            number = np.searchsorted(starts, row, "right") - 1
            job, place = jobs[names[number]], row - starts[number]
            found = checkpoints.finished(names[number])
            scanner.refit_into(found, place, job.source, int(job.variants[place]))
            stored = {key: values[place] for key, values in found.items()}
            checkpoints.save(f"refit-{row}", stored)
        refits[int(row)] = stored
        if stored["lrt"] < scanner.testing.critical(stored["df"]):
            break
    return refits


class Results(NamedTuple):
    """The results of a finished scan. They stay in its checkpoints, so memory does not grow."""

    jobs: dict[str, Job]
    checkpoints: Checkpoints
    #: The refits of Algorithm 1, by the variant's row in the whole scan.
    refits: dict[int, Found]

    def strips(self, variants: list[pd.DataFrame]) -> Iterator[tuple[pd.DataFrame, Found]]:
        """Runs of variants, indexed by their rows in the whole scan, each with its results."""
        first = 0
        for source, table in enumerate(variants):
            names = [name for name, job in self.jobs.items() if job.source == source]
            start = 0
            step = -(-_STRIP // self.jobs[names[0]].variants.size) if names else 1
            for k in range(0, len(names), step):
                blocks = list(map(self.checkpoints.finished, names[k : k + step]))
                found = {key: np.concatenate([each[key] for each in blocks]) for key in blocks[0]}
                rows = range(first, first + found["n"].size)
                for row in filter(rows.__contains__, self.refits):
                    for key, value in self.refits[row].items():
                        found[key][row - first] = value
                yield table.iloc[start : start + len(rows)].set_axis(rows), found
                first, start = rows.stop, start + len(rows)


@contextlib.contextmanager
def advising_to_resume(checkpoints: Checkpoints) -> Iterator[None]:
    """If a device runs out of memory, say that the finished blocks are not lost."""
    try:
        yield
    except DeviceMemoryError as error:
        if checkpoints.folder is None:
            raise
        raise DeviceMemoryError(
            f"{error} The finished blocks are kept in {checkpoints.folder}, so the same command "
            "will resume from them."
        ) from error


def run_jobs(
    scanner: Scanner,
    jobs: dict[str, Job],
    checkpoints: Checkpoints,
    cluster: Cluster,
    progress: bool | None,
    log: Callable[[str], None],
) -> Results:
    """Test all the variants, resuming from any checkpoints."""
    in_order = scanner.testing.refit == "algorithm1"
    with advising_to_resume(checkpoints):
        run_blocks(scanner, jobs, checkpoints, cluster, progress, log)
        refits = _refit_in_order(scanner, jobs, checkpoints) if in_order else {}
    return Results(jobs, checkpoints, refits)
