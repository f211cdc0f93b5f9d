"""`qcjax demo gpu`, with the second CPU device in the place of a GPU."""

import jax
import numpy as np
import pandas as pd
import pytest
from second_device import launches

from qcjax.cli import demo_gpu
from qcjax.runtime.hardware import ACCELERATOR, described_as


def numbers(*values):
    table = pd.DataFrame({"estimate": values})
    return demo_gpu.Numbers(table, pd.DataFrame({"estimate": [2.0] * len(values)}))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="There is a GPU.")
def test_with_no_gpu_it_says_so_and_why(command):
    result = command("demo", "gpu")
    assert result.exit_code == 0 and "No GPU" in result.stdout
    assert "cuda" in result.stdout or "driver" in result.stdout
    assert command("demo", "gpu", "--device", "gpu:1").exit_code == 2


def test_differences_are_in_standard_errors_and_a_lost_result_counts():
    assert demo_gpu.largest_difference(numbers(1, np.nan, 3), numbers(1, np.nan, 4)) == 0.5
    for first, second in [((1, 2), (1, np.nan)), ((1, 2), (1,)), ((np.nan,), (np.nan,))]:
        assert demo_gpu.largest_difference(numbers(*first), numbers(*second)) == np.inf


def test_a_device_that_disagrees_is_reported(command, monkeypatch):
    task = demo_gpu.Task("task", "", lambda device: numbers(1.0 if device == "cpu" else 1.1))
    for name in ("_fit_task", "_bootstrap_task", "_scan_task"):
        monkeypatch.setattr(demo_gpu, name, lambda *_, **__: task)
    result = command("demo", "gpu", "--device", "cpu:1")
    assert result.exit_code == 1 and "DISAGREE" in result.stdout


@pytest.mark.slow
def test_the_second_device_agrees_with_the_first(command, monkeypatch):
    monkeypatch.setattr(demo_gpu, "_REPLICATES", 4)
    with described_as(jax.devices()[1], ACCELERATOR), launches() as ran:
        result = command("demo", "gpu", "--device", "cpu:1", "--scale", "0.01")
    assert result.exit_code == 0 and result.stderr == "", result.output
    assert result.stdout.count("The results agree") == 3 and result.stdout.count("warm  ") == 6
    assert {device for _, devices in ran for device in devices} == {0, 1}
