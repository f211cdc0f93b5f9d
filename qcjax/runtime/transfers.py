"""Moving arrays between the host and the devices.

Every transfer is explicit, so that fits and scans run under `jax.transfer_guard("disallow")`, which
in turn shows that no array moves by accident.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qcjax.errors import InputError
from qcjax.runtime.hardware import MEMORY_VARIABLE, describe


class DeviceMemoryError(InputError):
    """A device ran out of memory. The message says which size to lower."""


def default_device() -> Any:
    """JAX's default device. A user may have set it to the name of a platform, such as "cpu"."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


@functools.cache
def reads_host_memory(devices: tuple[Any, ...]) -> bool:
    """Whether this is the first CPU device alone, which takes NumPy arrays as they are."""
    return devices[0].platform == "cpu" and devices == tuple(jax.local_devices(backend="cpu")[:1])


@contextlib.contextmanager
def explaining_memory(device: Any = None) -> Iterator[None]:
    """Turn XLA's error for a device that is out of memory into one that gives the remedy."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # JAX raises a ValueError for a failure on its fast path of dispatch.
        if isinstance(error, InputError) or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        device = device or default_device()
        # A launch may take a quarter of the allowance, so this one halves it.
        lower = max(2 * describe(device).launch_bytes >> 20, 1)
        raise DeviceMemoryError(
            f"The device {device} ran out of memory. Lower the memory that qcjax plans to use, "
            f"with the environment variable {MEMORY_VARIABLE}={lower}MB or less. It then works in "
            "smaller pieces, and gives the same results."
        ) from error


class Placement(NamedTuple):
    """Where arrays belong: on some devices, each of which has either a share or a whole copy."""

    devices: tuple[Any, ...]
    #: Whether the last axis, which runs over the groups, is divided among the devices.
    split: bool = False
    #: Whether the arrays stay on the host, and are sent anew for each launch.
    streamed: bool = False

    def _target(self, array: Any) -> Any:
        if len(self.devices) == 1:
            return self.devices[0]
        names = [None] * (array.ndim - 1) + ["groups"] if self.split and array.ndim else []
        return NamedSharding(Mesh(np.array(self.devices), ("groups",)), PartitionSpec(*names))

    def _holds(self, array: Any) -> bool:
        return isinstance(array, jax.Array) and array.sharding.device_set == set(self.devices)

    def send(self, arrays: Sequence[Any]) -> list[Any]:
        """The arrays on these devices. Any that are there already stay as they are."""
        away = [array for array in arrays if not self._holds(array)]
        sent = iter(jax.device_put(away, [self._target(array) for array in away]))
        return [array if self._holds(array) else next(sent) for array in arrays]


def to_host(tree: Any) -> Any:
    """Wait for the arrays of a pytree, and give them as NumPy arrays, which may be read-only."""
    # This is `jax.device_get`, without its overhead, which matters for small launches.
    with explaining_memory(), jax.transfer_guard_device_to_host("allow"):
        return jax.tree.map(np.asarray, tree)
