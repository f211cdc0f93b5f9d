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
from simulated import FAMILIES, mixed_fit, poisson_fit, trait_fit

import qcjax as qc
from qcjax.runtime.batches import batches
from qcjax.runtime.compiled import _kernel, pack, unpack
from qcjax.runtime.hardware import ACCELERATOR
from qcjax.solvers.objective import batch_sums


def assert_exports(function, *arguments):
    structure, arrays, _ = pack(arguments)
    flat = jax.jit(lambda arrays: jax.tree.leaves(function(*unpack(structure, arrays))))
    exported = jax.export.export(flat, platforms=["cuda"])(arrays)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
    return [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]


def assert_exports_in_full_precision(function, *arguments):
    """At the default precision, a GPU multiplies float32 as TF32."""
    products = assert_exports(function, *arguments)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    return products


@pytest.mark.parametrize("make", [lambda: poisson_fit("ar1"), lambda: trait_fit()[0], mixed_fit])
def test_derivative_kernels_export(make, x64):
    _, fitted, sample = make()._analysis
    stacks = batches(
        sample.blocks(ACCELERATOR), lambda block: sample.chunk(block, fitted.model.family)
    )
    packed = [pack(item) for item in (fitted.model, fitted.x, stacks[0])]
    kernel = _kernel(batch_sums, tuple(item.structure for item in packed), "gpu")
    products = assert_exports_in_full_precision(kernel, *(item.arrays for item in packed))
    # With few coefficients and short chunks, every product is a fused sum.
    assert products or fitted.model.n_coefficients <= 6


def test_array_kernels_export():
    families, eta, terms = (
        [family for family, _ in FAMILIES.values()],
        np.zeros((8, 9), np.float32),
        np.ones((8, 2), np.float32),
    )
    assert_exports_in_full_precision(
        lambda eta, y: qc.group_log_prob(families, qc.AR1(1, 0.5), eta, y), eta, eta
    )
    assert_exports_in_full_precision(
        lambda eta: qc.group_sample(jax.random.key(0), families, qc.AR1(1, 0.5), eta), eta
    )
    assert_exports_in_full_precision(
        lambda theta, b: qc.mm_fixed_point(qc.mm_update(theta, b, b), b, b), terms[0], terms
    )


class OwnMatrix(qc.Covariance):
    def matrix(self, slots):
        return slots.time[:, None] @ slots.time[None]


def test_products_and_their_gradients_export_in_full_precision():
    eta, gamma, family = np.ones((8, 3), np.float32), np.eye(3) + 0.3, qc.Gaussian()
    given = {"family": family, "time": np.arange(3.0)}
    terms = [
        lambda e: qc.QuasiCopula(family, e[0], gamma).conditional([0], e[1, :1]).log_prob(e[:, 1:]),
        lambda e: qc.Unstructured(e[:3]).gamma,
        lambda e: qc.fit_arrays(qc.Poisson(), qc.RandomIntercept(), e[..., None], eta).coef,
    ]
    for own in (qc.VarianceComponents([gamma]), OwnMatrix()):
        terms.append(lambda e, own=own: qc.group_log_prob(covariance=own, eta=e, y=eta, **given))
    for term in terms:
        assert assert_exports_in_full_precision(jax.grad(lambda e, f=term: f(e).sum()), eta)
    assert assert_exports_in_full_precision(
        lambda e: qc.group_sample(jax.random.key(0), covariance=OwnMatrix(), eta=e, **given), eta
    )
    assert_exports_in_full_precision(jax.grad(lambda b: qc.mm_fixed_point(b[0], b, eta)[0]), eta)


def start(code, *arguments, **environment):
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[1]),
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
    for line, fit in zip(output.splitlines()[-2:], (poisson_fit("cs"), mixed_fit()), strict=True):
        wanted = [*fit.params, *fit.std_errors, fit.loglik, fit.nobs]
        np.testing.assert_allclose(
            json.loads(line), wanted, rtol=1e-6 + 1e-4 * (fit is mixed_fit())
        )


FIT = """
import json, sys, jax, qcjax as qc
from simulated import long_table
table = long_table()
def report(table, **how):
    for formula, kind in (("y ~ x + z", "cs"), ("y ~ x + (1 | id)", "markov")):
        fit = qc.fit(formula, table, "id", "poisson", covariance=kind, **how)
        print(json.dumps([*fit.params, *fit.std_errors, fit.loglik, fit.nobs]))
"""


@pytest.mark.slow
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
with jax.set_mesh(mesh := jax.make_mesh((4,), ("groups",))):
    report(table, device="all")
    assert jax.sharding.get_mesh() == mesh
assert spread == [{0.25}] * 2
"""
    )
    assert_gives_the_plain_fit(start(code, XLA_FLAGS="--xla_force_host_platform_device_count=4"))


SHARDED = """
import contextlib, multiprocessing, warnings
import jax, numpy as np, qcjax as qc
from jax.sharding import NamedSharding, PartitionSpec as P
from simulated import long_table

mesh, rng = jax.make_mesh((2, 2), ("groups", "other")), np.random.default_rng(0)
eta, y, time = rng.normal(size=(3, 8, 3)).astype(np.float32)
plain = eta, y, rng.random((8, 3)) < 0.8, time, np.linspace(0.1, 1, 8, dtype=np.float32)
sharded = jax.device_put(plain, NamedSharding(mesh, P("groups")))

def work(eta, y, mask, time, sigma2):
    model = qc.Gaussian(), qc.AR1(sigma2, 0.5)
    each = lambda eta: qc.group_log_prob(*model, eta, y, mask, time=time)
    return each(eta), jax.grad(lambda eta: each(eta).sum())(eta)

wanted = jax.jit(work)(*plain)
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        for found, right in zip(jax.jit(work)(*sharded), wanted):
            np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5)
            assert found.sharding.spec[0] == "groups"
draw = lambda eta: qc.group_sample(jax.random.key(0), qc.Gaussian(), qc.RandomIntercept(), eta)
np.testing.assert_allclose(draw(sharded[0]), draw(eta), atol=1e-4)

def fit():
    return qc.fit("y ~ x", long_table(), "id", "poisson").loglik

def sample():
    return draw(eta)

warnings.simplefilter("ignore")
if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for job in (fit, sample):
            try:
                pool.apply_async(job).get(60)
            except qc.InputError as error:
                assert "spawn" in str(error)
            else:
                raise SystemExit("A forked worker ran.")
"""


@pytest.mark.slow
def test_explicit_mesh_axes_then_a_fork():
    """One process serves both, since starting it is most of the cost."""
    process = start(SHARDED, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    process.communicate(timeout=240)
    assert process.returncode == 0


def test_a_fit_and_a_scan_ignore_the_callers_mesh(cohort, scanned):
    fit = poisson_fit()
    with jax.set_mesh(jax.make_mesh((1,), ("groups",))):
        predicted, scan = fit.predict(), cohort.scan()
    np.testing.assert_array_equal(predicted, fit.predict())
    assert scan.table.equals(scanned.table)


@pytest.mark.slow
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
