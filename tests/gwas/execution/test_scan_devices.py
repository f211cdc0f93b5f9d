"""A scan on other devices than the first, on several, and on one that runs out of memory."""

import dataclasses
import functools
import os
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from cohorts import assert_same_results
from second_device import launches, no_implicit_transfers, out_of_memory, second_device

import qcjax as qc
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null.fitting import NullModel
from qcjax.gwas.execution import workers
from qcjax.gwas.execution.spreading import OnDevices
from qcjax.runtime.hardware import ACCELERATOR, MEMORY_VARIABLE, described_as
from qcjax.runtime.transfers import DeviceMemoryError


def devices_of_jobs(monkeypatch):
    """A list that gets the device of each job, as the job starts."""
    seen, work = [], Scanner.__call__

    def watched(scanner, job):
        seen.append(scanner.device)
        return work(scanner, job)

    monkeypatch.setattr(Scanner, "__call__", watched)
    return seen


@pytest.mark.slow
def test_every_step_runs_on_the_scans_device(cohort, scanned):
    with second_device() as device:
        assert_same_results(cohort.scan(device=device).table, scanned.table)


@pytest.mark.slow
def test_blocks_are_spread_over_the_devices(cohort, scanned, monkeypatch):
    seen = devices_of_jobs(monkeypatch)
    with described_as(jax.devices()[1], ACCELERATOR), no_implicit_transfers(), launches() as ran:
        found = cohort.scan(device="all", block_size=50, chromosomes="1,2")
    assert_same_results(found.table, scanned.table[:200])
    assert len(seen) == 4 and set(seen) == set(jax.devices())
    assert {frozenset(ids) for _, ids in ran} >= {frozenset([0]), frozenset([1])}


@pytest.mark.parametrize(("free_gb", "jobs"), [(60, 32 + 10), (12, 32 + 2), (1, 32 + 2)])
def test_a_device_takes_only_the_jobs_that_its_memory_allows(free_gb, jobs):
    scanner = dataclasses.make_dataclass("Scanner", ["device"])(None)
    with described_as(jax.devices()[1], ACCELERATOR.within(free_gb * 2**30)):
        assert OnDevices(scanner, jax.devices(), threads=64).capacity == jobs


def until_memory_runs_out(scan, blocks):
    """Run a scan on a device that fails in every launch after the first few blocks."""
    work, count = Scanner.__call__, iter(range(blocks))

    def failing(scanner, job):
        if next(count, None) is not None:
            return work(scanner, job)
        with out_of_memory():
            return work(scanner, job)

    with (
        mock.patch.object(workers, "cores", lambda: 1),
        mock.patch.object(Scanner, "__call__", failing),
        pytest.raises(DeviceMemoryError, match=f"{MEMORY_VARIABLE}=.*same command") as caught,
    ):
        scan()
    return re.search(r"=(\d+MB)", str(caught.value))[1]


@pytest.mark.slow
def test_checkpoints_survive_a_lack_of_memory(cohort, scanned, tmp_path, monkeypatch):
    scan = functools.partial(cohort.scan, out=tmp_path / "scan", block_size=50, chromosomes="1,2")
    monkeypatch.setenv(MEMORY_VARIABLE, until_memory_runs_out(scan, blocks=3))
    seen = devices_of_jobs(monkeypatch)
    resumed = scan()
    assert len(seen) == 4 - int(re.search(r"Resuming: ([123]) of 4", repr(resumed))[1])
    assert_same_results(resumed.table, scanned.table[:200])


@pytest.mark.slow
def test_a_scan_with_relatives_resumes_on_another_device(cohort, tmp_path, monkeypatch):
    scan = functools.partial(cohort.scan, traits="a:gaussian", related=True, log=len)
    with second_device() as device:
        until_memory_runs_out(lambda: scan(out=tmp_path / "s", block_size=100, device=device), 2)
    monkeypatch.setenv(MEMORY_VARIABLE, "100MB")
    resumed = scan(out=tmp_path / "s", block_size=100)
    assert re.search("Resuming: [12] of 3", repr(resumed))
    assert_same_results(resumed.table, scan().table, atol=1e-3)


def test_a_lack_of_memory_never_changes_the_model_on_x(cohort, monkeypatch):
    bed, fit = cohort.write_bed("sexes"), NullModel.fit
    sexes = np.arange(len(cohort.ids)) % 2 + 1
    lines = (f"{name} {name} 0 0 {sex} -9\n" for name, sex in zip(cohort.ids, sexes, strict=True))
    bed.with_suffix(".fam").write_text("".join(lines))

    def failing_with_sex(model, people, *rest):
        if "male" not in people.covariates:
            return fit(model, people, *rest)
        with out_of_memory():
            return fit(model, people, *rest)

    monkeypatch.setattr(NullModel, "fit", failing_with_sex)
    with pytest.raises(DeviceMemoryError):
        cohort.scan(bed, chromosomes="X", log=len)


def test_too_few_workers_for_the_devices_draw_a_warning(cohort, monkeypatch):
    monkeypatch.setattr(NullModel, "fit", mock.Mock(side_effect=InterruptedError))
    with pytest.warns(qc.FitWarning, match="only 1 of the 2"), pytest.raises(InterruptedError):
        cohort.scan(device="all", workers=1)


# A worker is a new process, which runs this as it starts. It notes the device of each job, and the
# job that begins with variant 6 finds its device full.
WATCHER = """
import os
from second_device import out_of_memory
from qcjax.gwas.association.block import Scanner


# Dask may run this module twice, so each run keeps its own `work`.
def watched(scanner, job, work=Scanner.__call__):
    with open("jobs.txt", "a") as file:
        print(os.getpid(), scanner.device.id, file=file)
    if job.variants[0] != 6 or "QCJAX_DEVICE_MEMORY" in os.environ:
        return work(scanner, job)
    with out_of_memory():
        return work(scanner, job)


Scanner.__call__ = watched
"""
SCRIPT = """
import os, numpy as np, pandas as pd, qcjax as qc
from qcjax.runtime.transfers import DeviceMemoryError

rng = np.random.default_rng(0)
g, table = rng.binomial(2, 0.3, (200, 8)), pd.DataFrame({"y": rng.normal(size=200)})
how = {"device": "all", "workers": 2, "block_size": 1, "refit": "none", "out": "scan"}
try:
    qc.scan(g, table, "y:gaussian", **how)
except DeviceMemoryError as error:
    print(error)
os.environ["QCJAX_DEVICE_MEMORY"] = "100MB"
found = qc.scan(g, table, "y:gaussian", log=print, **how | {"workers": None, "device": "cpu"})
slopes = [np.polyfit(x, table.y, 1)[0] for x in g.T]
np.testing.assert_allclose(found.table.BETA_y, slopes, rtol=1e-3)
"""


@pytest.mark.slow
def test_local_workers_take_a_device_each_and_report_a_full_one(tmp_path, monkeypatch, request):
    (tmp_path / "watcher.py").write_text(WATCHER)
    monkeypatch.syspath_prepend(request.config.rootpath / "tests")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "watcher.py")]))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("JAX_TRANSFER_GUARD", "disallow")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, timeout=180
    )
    assert done.returncode == 0, done.stderr
    assert f"{MEMORY_VARIABLE}=" in done.stdout and "Resuming: " in done.stdout
    pairs = {tuple(line.split()) for line in (tmp_path / "jobs.txt").read_text().splitlines()}
    assert sorted(device for _, device in pairs) == ["0", "1"] and len(dict(pairs)) == 2
