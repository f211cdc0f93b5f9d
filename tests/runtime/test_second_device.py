"""A device and its sizes choose a schedule, never a result. A second CPU stands in for a GPU."""

import copy
import dataclasses
import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from second_device import launches, no_implicit_transfers, out_of_memory, second_device
from simulated import long_table, poisson_fit

import qcjax as qc
from qcjax.runtime import compiled, missing_devices, padding, random_keys, threads
from qcjax.runtime.devices import Site
from qcjax.runtime.hardware import ACCELERATOR, CPU, Hardware, described_as


def assert_close(found, wanted, rtol=1e-6):
    assert found.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], rtol=rtol, atol=1e-8, err_msg=name)


def large_table(groups=4_100):
    """Just too many rows for the chunks of a small table, in groups of 2 to 4."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(groups), rng.integers(2, 5, groups))
    x, shared = rng.normal(size=ids.size), 0.4 * rng.normal(size=groups)[ids]
    return pd.DataFrame({"id": ids, "x": x, "y": rng.poisson(np.exp(0.3 + 0.2 * x + shared))})


def test_a_fit_keeps_its_device_until_it_is_pickled():
    wanted = poisson_fit()
    # Nothing may stay on the device, so the data are streamed.
    with second_device(resident_bytes=0) as device:
        fit = qc.fit("y ~ x + z", long_table(), "id", "poisson", device=device)
        predicted = copy.deepcopy(fit).predict()
    np.testing.assert_allclose(fit.params, wanted.params, rtol=1e-9)
    with launches() as seen:
        np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), predicted)
    assert seen and all(devices == {0} for _, devices in seen)


def test_no_method_of_a_fit_works_outside_its_devices():
    for path in (Path(qc.__file__).parent / "regression").glob("*.py"):
        # qc.pad has no fit, and so no devices of its own.
        assert " working()" not in path.read_text() or path.name == "padding.py", path


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | id)"])
def test_all_that_is_done_with_a_fit_agrees_with_the_cpu(formula):
    def results(**how):
        fit = qc.fit(formula, large_table(), "id", "poisson", **how)
        check = fit.check(seed=1)
        found = {
            "estimates": fit.tidy().select_dtypes("number"),
            "correlation": fit.implied_correlation,
            "draws": fit.simulate(2),
            "residuals": check.residuals,
            "tests": check.table.p_value,
        }
        if "|" in formula:
            return found | {"effects": fit.random_effects()}
        return found | {
            "predictions": fit.predict(interval=True),
            "conditional": fit.predict_conditional(quantiles=()),
            "slopes": fit.marginal_effects().select_dtypes("number"),
            "profile": fit.profile_intervals(["x"]),
        }

    with second_device() as device:
        found = results(device=device)
    assert_close(found, results())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cluster", "parametric"])
def test_every_schedule_of_the_bootstrap_gives_the_same_replicates(kind, monkeypatch):
    wanted = poisson_fit().bootstrap(3, kind).samples
    # Side by side in one kernel, over a stack of chunks; then with too little memory for that.
    stacks, streamed = {"chunk_cells": 256}, {"launch_bytes": 2**20, "resident_bytes": 0}
    monkeypatch.setattr(Hardware, "is_wide", True)
    for sizes, kernel in [(stacks, "_refits"), (streamed, None)]:
        with second_device(**sizes) as device, launches() as seen:
            found = poisson_fit().bootstrap(3, kind, device=device).samples
        assert ("_refits" in dict(seen)) == bool(kernel)
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.slow
def test_two_devices_share_all_the_work(monkeypatch):
    def results(fit):
        return {"draws": fit.simulate(0), "refits": fit.bootstrap(12).samples}

    monkeypatch.setattr(threads, "cores", lambda: 1)
    wanted = results(poisson_fit())
    with no_implicit_transfers():
        fit = qc.fit("y ~ x + z", long_table(), "id", "poisson", device="cpu:all")
        with launches() as seen:
            assert_close(results(fit), wanted)
        for kernel in ("drawn_responses", "_refits"):
            assert set().union(*(at for name, at in seen if name == kernel)) == {0, 1}
        with described_as(jax.devices()[0], dataclasses.replace(CPU, resident_bytes=0)):
            np.testing.assert_allclose(fit.bootstrap(2).samples, wanted["refits"][:2], rtol=1e-5)


def test_a_groups_draws_ignore_its_place_and_its_padding(x64):
    def drawn(groups, slots, purpose=0):
        keys = random_keys.GroupKeys.of(np.uint32([1, 2]), purpose, np.uint32(groups))
        return np.asarray(random_keys.draw(jax.random.bits, keys, (2, slots, 3), np.uint32))

    narrow = drawn([4, 5, 6], 3)
    np.testing.assert_array_equal(drawn([6, 0, 4], 8)[:, :3, [2, 0]], narrow[..., [0, 2]])
    assert np.unique([narrow, drawn([4, 5, 6], 3, purpose=1)]).size == 2 * narrow.size


def test_groups_draw_independently_from_splitmix(x64):
    # Written from the generator's definition, in Python's integers.
    z = 1234567 + 0x9E3779B97F4A7C15
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        z = (z ^ z >> shift) * factor % 2**64
    assert int(random_keys._splitmix(np.uint64(1234567), 0)) == z == 6457827717110365317
    keys = random_keys.GroupKeys.of(np.uint32([0, 0]), 0, np.arange(50_000))
    parts = random_keys.split(keys)
    z = np.vstack([random_keys.draw(jax.random.normal, own, (3, 50_000), float) for own in parts])
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    neighbours = np.corrcoef(np.vstack([z[:, 1:], z[:, :-1]]))
    np.testing.assert_allclose(neighbours, np.eye(12), atol=4 / 50_000**0.5)


@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.parametrize("groups", [2_401, 50_000, 53_000, 300_000])
def test_chunks_fit_the_table_and_divide_evenly(groups, devices):
    cells = padding.chunk_cells(5 * groups, 3, 4, ACCELERATOR)
    blocks = list(padding.blocks(np.full(groups, 5), [5], cells, devices))
    shares = [share for block in blocks for share in block.shares(devices)]
    np.testing.assert_array_equal(np.concatenate([s.groups for s in shares]), np.arange(groups))
    assert len(shares) == devices * -(-5 * groups // (cells * devices))
    assert sum(block.mask.size for block in blocks) <= 1.125 * 5 * groups


def test_running_out_of_memory_names_a_size_that_shrinks_everything(monkeypatch):
    site = Site(jax.devices()[1:])
    with described_as(site.devices[0], ACCELERATOR):
        before = site.hardware
        with out_of_memory(), pytest.raises(qc.InputError, match="ran out of memory") as caught:
            qc.fit("y ~ x", long_table(), "id", "poisson", device=site.devices)
        setting = next(word for word in str(caught.value).split() if "=" in word)
        monkeypatch.setenv(*setting.split("="))
        after = site.hardware
        assert setting.startswith("QCJAX_DEVICE_MEMORY=")
        assert all(np.less(dataclasses.astuple(after), dataclasses.astuple(before)))
    monkeypatch.setenv("QCJAX_DEVICE_MEMORY", "8")
    with pytest.raises(qc.InputError, match=r"QCJAX_DEVICE_MEMORY is '8'.* 8GB"):
        qc.fit("y ~ x", long_table(), "id", "poisson")


def test_another_default_device_leaves_the_cpus_disk_cache_on(monkeypatch, compilations):
    def fit():
        # Kernels that other tests have in memory are kept, so that those need not load them again.
        monkeypatch.setattr(compiled, "_kernel", functools.cache(compiled._Kernel))
        qc.fit("y ~ x", long_table(), "id", "poisson", covariance="independent", device="cpu")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices()[1]):
        fit()
        compilations.clear()
        fit()
    assert not compilations


@pytest.mark.parametrize(
    ("plugins", "driver", "words"),
    [
        ([], 13, r"plugin is not installed.*\.\[cuda\].*V100"),
        ([], 12, r"plugin is not installed.*\.\[cuda12\]"),
        ([], None, "plugin is not installed.*driver is missing too"),
        ([13], None, "plugin is installed, but NVIDIA's driver is missing"),
        ([13], 12, r"supports only 12.*\.\[cuda12\]"),
        ([12], 11, "only CUDA 11"),
        ([12], 13, "CUDA_VISIBLE_DEVICES|JAX_PLATFORMS"),
    ],
)
def test_a_missing_driver_is_told_from_a_missing_extra(monkeypatch, plugins, driver, words):
    monkeypatch.setattr(missing_devices, "_plugins", lambda: plugins)
    monkeypatch.setattr(missing_devices, "_driver", lambda: driver)
    with pytest.raises(qc.InputError, match=words):
        qc.fit("y ~ x", long_table(), "id", "poisson", device="gpu")
