import atexit
import os
import tempfile

import jax
import pytest
from hypothesis import settings

# The workers and subprocesses of one run share their kernels, and nothing outlasts it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _kernels = tempfile.TemporaryDirectory()
    atexit.register(_kernels.cleanup)
    os.environ["QCJAX_CACHE_DIR"] = _kernels.name
# Tests spend most of their time compiling. The variable is for their subprocesses.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version__.startswith("0.10."):
    # A third less compiling again. Later releases stop at a flag that they no longer know.
    quicker = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + quicker
jax.config.update("jax_disable_most_optimizations", True)
# The second CPU device stands in for a GPU; see second_device.py.
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# A worker takes a whole file at a time. These long ones go first, so that the short ones are left
# to even out the workers at the end.
LONG_FILES = {
    "test_devices.py",
    "test_docs.py",
    "test_docstrings.py",
    "test_markov.py",
    "test_maxima.py",
    "test_scan.py",
    "test_scan_runs.py",
    "test_zeros_and_scores.py",
}


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gets the name of each function compiled."""
    seen = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command():
    """Run `qcjax` in this process."""
    from typer.testing import CliRunner

    from qcjax.cli.app import app

    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    from cohorts import Cohort

    return Cohort(tmp_path_factory.mktemp("cohort"))


@pytest.fixture(scope="session")
def scanned(cohort):
    return cohort.scan()
