"""The cache of compiled kernels never changes an answer, and never raises."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from simulated import long_table

import qcjax as qc
from qcjax.runtime import cache, cache_keys, compiled

TABLE = long_table()


@pytest.fixture
def afresh(tmp_path, monkeypatch, compilations):
    """Fit as a new process would. Gives the loglikelihood, and how many kernels were compiled."""
    monkeypatch.setenv("QCJAX_CACHE_DIR", str(tmp_path))

    def fit(family="poisson", formula="y ~ x"):
        compiled._kernel.cache_clear()
        compilations.clear()
        found = qc.fit(formula, TABLE, "id", family, covariance="independent")
        return found.loglik, compilations.count("jit(batch_sums)")

    return fit


def test_a_later_process_compiles_nothing_and_damage_is_mended(afresh, tmp_path, monkeypatch):
    settings = dict(jax.config.values)
    loglik, count = afresh()
    assert count == 1 and afresh() == (loglik, 0) and afresh(formula="y ~ x + arm")[1] == 0
    (entry,) = (tmp_path / "kernels").iterdir()
    assert not (entry.stat().st_mode | entry.parent.stat().st_mode) & 0o077
    entry.write_bytes(entry.read_bytes()[:-500] + bytes(500))
    assert afresh() == (loglik, 1) and afresh() == (loglik, 0)
    assert afresh(qc.Poisson(link="identity"))[0] != loglik
    monkeypatch.setattr(cache_keys, "_AS_IMPORTED", "another release")
    assert afresh() == (loglik, 1) and len(list(entry.parent.iterdir())) == 2
    assert jax.config.values == settings


@pytest.mark.parametrize("fault", ["read-only", "shared", "full"])
def test_a_folder_that_cannot_serve(afresh, tmp_path, monkeypatch, fault):
    if fault == "read-only":
        # Permissions do not bind root, but nobody can make a folder under a file.
        (tmp_path / "home").touch()
        monkeypatch.delenv("QCJAX_CACHE_DIR")
        for name in ("HOME", "XDG_CACHE_HOME"):
            monkeypatch.setenv(name, str(tmp_path / "home"))
    elif fault == "shared":
        (tmp_path / "kernels").mkdir()
        (tmp_path / "kernels").chmod(0o777)
    else:
        monkeypatch.setattr(cache, "MOST_BYTES", 1_000)
    assert np.isfinite(afresh()[0]) and not list(tmp_path.glob("kernels/*"))


def test_a_users_edited_class_is_never_stale(afresh):
    def made(shift):
        class Mine(qc.Poisson):
            def log_kernel(self, y, eta):
                return super().log_kernel(y, eta) + shift

        Mine.__qualname__ = "Mine"
        return Mine()

    with pytest.warns(qc.FitWarning, match="total probability should be 1.* 2.718"):
        shifted = afresh(made(1))[0]
    assert shifted - afresh(made(0))[0] == pytest.approx(len(TABLE))


def test_a_new_process_can_run_a_loaded_kernel_that_calls_lapack(tmp_path):
    kernel = jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(3, dtype="float32")).compile()
    cache.store(tmp_path, "a-b", kernel)
    code = (
        "import pathlib, sys, numpy; from qcjax.runtime import cache;"
        "kernel = cache.load(pathlib.Path(sys.argv[1]), 'a-b');"
        "print(kernel(4 * numpy.eye(3, dtype='float32'))[0, 0])"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "2.0\n")


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_third(tmp_path):
    TABLE.to_csv(file := tmp_path / "t.csv", index=False)
    words = [sys.executable, "-m", "qcjax", "fit", file, "y ~ x", "--groups=id", "--family=poisson"]
    how = {"env": os.environ | {"QCJAX_CACHE_DIR": str(tmp_path)}, "stdout": -1, "stderr": -1}
    printed = [
        run.communicate() for run in [subprocess.Popen([*words, "--json"], **how) for _ in "ab"]
    ]
    entries = {path: path.stat().st_ino for path in (tmp_path / "kernels").iterdir()}
    printed.append(subprocess.Popen([*words, "--json"], **how).communicate())
    assert len(set(printed)) == 1 and not printed[0][1] and json.loads(printed[0][0])["converged"]
    assert entries and entries == {
        path: path.stat().st_ino for path in (tmp_path / "kernels").iterdir()
    }


def test_kernels_that_followed_one_another_are_read_ahead(afresh, tmp_path, monkeypatch):
    expected = [afresh(family)[0] for family in ("poisson", "geometric", "gaussian")]
    first, second, third = sorted((tmp_path / "kernels").iterdir(), key=os.path.getmtime)[:3]
    written = third.stat().st_mtime
    third.write_bytes(b"damaged")
    os.utime(third, (written, written))
    foreign = second.with_name("other-" + second.name.split("-")[1])
    foreign.write_bytes(second.read_bytes())
    os.utime(foreign, (first.stat().st_mtime,) * 2)
    read, plain = [], cache._read
    monkeypatch.setattr(cache, "_READ_AHEAD", cache._ReadAhead())
    monkeypatch.setattr(cache, "cores", lambda: 2)
    monkeypatch.setattr(cache, "_read", lambda path: read.append(path) or plain(path))
    assert afresh() == (expected[0], 0) and list(cache._READ_AHEAD._coming) == [second, third]
    assert [afresh("geometric"), afresh("gaussian")] == [(expected[1], 0), (expected[2], 1)]
    assert read.count(second) == 1 and foreign not in read
