"""Running on a second CPU device, which stands in for a GPU.

    with second_device() as device:
        found = qc.fit(..., device=device)

Within the block the device has a GPU's sizes, and an implicit transfer raises an error in every
thread. On leaving it, every kernel must have run on that device.
"""

import contextlib
import dataclasses
from unittest import mock

import jax

from qcjax.runtime import compiled
from qcjax.runtime.hardware import ACCELERATOR, described_as


@contextlib.contextmanager
def launches():
    """A list that gets, for each launch, the kernel's name and the ids of its devices."""
    seen, run = [], compiled._Kernel.__call__

    def watched(kernel, *arguments):
        result = run(kernel, *arguments)
        devices = {device.id for leaf in jax.tree.leaves(result) for device in leaf.devices()}
        seen.append((kernel._function.__name__, devices))
        return result

    with mock.patch.object(compiled._Kernel, "__call__", watched):
        yield seen


@contextlib.contextmanager
def no_implicit_transfers():
    """Like `jax.transfer_guard("disallow")`, which would hold for the calling thread alone."""
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        yield
    finally:
        jax.config.update("jax_transfer_guard", "allow")


@contextlib.contextmanager
def second_device(**sizes):
    """The second CPU device with a GPU's sizes, of which `sizes` may replace some."""
    device = jax.devices("cpu")[1]
    hardware = dataclasses.replace(ACCELERATOR, **sizes)
    with described_as(device, hardware), no_implicit_transfers(), launches() as seen:
        yield device
    assert seen, "No kernel ran."
    elsewhere = {name for name, devices in seen if devices != {device.id}}
    assert not elsewhere, f"These kernels ran on another device: {sorted(elsewhere)}"


@contextlib.contextmanager
def out_of_memory(after=0):
    """Make every launch after the first few fail, as it would on a full GPU."""
    count, run = iter(range(after)), compiled._Kernel.__call__

    def failing(kernel, *arguments):
        if next(count, None) is None:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating.")
        return run(kernel, *arguments)

    with mock.patch.object(compiled._Kernel, "__call__", failing):
        yield
