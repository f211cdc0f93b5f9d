"""There is no GPU to run on, so: kernels export for CUDA, and sharded fits equal plain ones."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from simulated import FAMILIES, poisson_fit, trait_fit

import qcjax as qc
from qcjax.runtime.batches import batches
from qcjax.runtime.compiled import pack, unpack
from qcjax.solvers.objective import batch_sums


def assert_exports(function, *arguments):
    structure, arrays, _ = pack(arguments)
    flat = jax.jit(lambda arrays: jax.tree.leaves(function(*unpack(structure, arrays))))
    exported = jax.export.export(flat, platforms=["cuda"])(arrays)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize("make", [lambda: poisson_fit("ar1"), lambda: trait_fit()[0]])
def test_derivative_kernels_export(make, x64):
    _, fitted, sample = make()._analysis
    stacks = batches(sample.blocks("gpu"), lambda block: sample.chunk(block, fitted.model.family))
    assert_exports(batch_sums, fitted.model, fitted.x, stacks[0])


def test_array_kernels_export():
    families, eta, terms = (
        [family for family, _ in FAMILIES.values()],
        np.zeros((8, 9), np.float32),
        np.ones((8, 2), np.float32),
    )
    assert_exports(lambda eta, y: qc.group_log_prob(families, qc.AR1(1, 0.5), eta, y), eta, eta)
    assert_exports(
        lambda eta: qc.group_sample(jax.random.key(0), families, qc.AR1(1, 0.5), eta), eta
    )
    assert_exports(
        lambda theta, b: qc.mm_fixed_point(qc.mm_update(theta, b, b), b, b), terms[0], terms
    )
    assert_exports(
        lambda x, y: qc.fit_arrays(qc.Poisson(), qc.RandomIntercept(), x, y), eta[..., None], eta
    )


def start(code, *arguments, **environment):
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parent),
        "JAX_PLATFORMS": "cpu",
        **environment,
    }
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_gives_the_plain_fit(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0
    fit = poisson_fit("cs")
    found = json.loads(output.splitlines()[-1])
    np.testing.assert_allclose(
        found, [*fit.params, *fit.std_errors, fit.loglik, fit.nobs], rtol=1e-6
    )


FIT = """
import json, sys, jax, qcjax as qc
from simulated import long_table
table = long_table()
def report(table, **how):
    fit = qc.fit("y ~ x + z", table, "id", "poisson", covariance="cs", **how)
    print(json.dumps([*fit.params, *fit.std_errors, fit.loglik, fit.nobs]))
"""


def test_four_host_devices():
    code = (
        FIT
        + """
from qcjax.runtime.devices import Site
place, spread = Site.place, []
def watched(*args, **kwargs):
    placed = place(*args, **kwargs)
    whole = placed.arrays[0]
    spread.append({shard.data.shape[-1] / whole.shape[-1] for shard in whole.addressable_shards})
    return placed
Site.place = watched
report(table, device="all")
assert spread == [{0.25}]
"""
    )
    assert_gives_the_plain_fit(start(code, XLA_FLAGS="--xla_force_host_platform_device_count=4"))


def test_two_processes_with_half_of_the_groups_each():
    code = (
        FIT
        + """
import functools
from jax._src.lib import _jax
# Gloo would listen on the machine's own name.
gloo = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
half = table[table.id % 2 == rank]
for formula, rows, words in [
    ("y ~ x", table, "several processes"),
    ("y ~ scale(x)", half, "differently"),
    (f"y ~ {'xq'[rank]}", half, ["Process 1", "Unknown"][rank]),
]:
    try:
        qc.fit(formula, rows, "id", "poisson", distributed=True)
    except qc.InputError as error:
        assert words in str(error), error
    else:
        raise SystemExit(formula)
report(half, distributed=True)
"""
    )
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    processes = [start(code, port, rank, no_proxy="127.0.0.1") for rank in range(2)]
    try:
        for process in processes:
            assert_gives_the_plain_fit(process)
    finally:
        for process in processes:
            process.kill()
