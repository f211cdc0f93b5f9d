"""`workers=` from a script as people write it."""

import os
import subprocess
import sys

import pytest

from qcjax.gwas.execution.workers import Cluster

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
SCRIPT = """
import jax, numpy as np, pandas as pd, qcjax as qc

print("started")


class Own(qc.Gaussian):
    pass


rng = np.random.default_rng(0)
g, y = rng.binomial(2, 0.3, (200, 3)), rng.normal(size=200)
how = {"workers": 1, "device": jax.devices()[0], "refit": "none"}
found = qc.scan(g, pd.DataFrame({"y": y}), {"y": Own()}, **how)
np.testing.assert_allclose(found.table.BETA_y, [np.polyfit(x, y, 1)[0] for x in g.T], rtol=1e-3)
"""


@pytest.mark.slow
def test_no_main_guard_a_device_and_a_family_of_the_script(tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "started\n", "")


def test_local_workers_reserve_no_gpu_memory_unless_the_user_asks(monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    for workers, wanted in [(2, "false"), (None, None)]:
        with Cluster(None, workers).sharing_gpus():
            assert os.environ.get(PREALLOCATE) == wanted
        assert PREALLOCATE not in os.environ
    monkeypatch.setenv(PREALLOCATE, "true")
    with Cluster(None, 2).sharing_gpus():
        assert os.environ[PREALLOCATE] == "true"
