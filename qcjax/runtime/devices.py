"""Where a fit runs: the devices of this process, and the other processes."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from qcjax.errors import InputError, unknown
from qcjax.runtime.compiled import Packed, pack
from qcjax.runtime.forks import refuse_if_forked
from qcjax.runtime.hardware import Hardware, describe
from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.missing_devices import why_no_gpu
from qcjax.runtime.threads import Task, in_parallel
from qcjax.runtime.transfers import Placement, default_device, explaining_memory, reads_host_memory

#: A kind such as "gpu", "gpu:1" or "gpu:all"; one `jax.Device`; several; or a mesh.
DeviceSpec = Any
Item = TypeVar("Item")
Result = TypeVar("Result")

_IN_USE: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("devices", default=())
# While one thread waits for a device's kernel, a second prepares the next. Any more would only
# fill the device's memory.
_THREADS_PER_DEVICE = 2


def _named(name: str) -> list[Any]:
    """The devices meant by a name such as "gpu", "gpu:1", "gpu:all" or "all"."""
    kind, _, which = ("", "", "all") if name == "all" else name.partition(":")
    if kind not in ("", "cpu", "gpu", "cuda", "tpu") or not (kind or which):
        raise unknown("device", name, ["cpu", "gpu", "gpu:1", "gpu:all", "all"])
    try:
        found = jax.local_devices(backend=kind or None)
    except RuntimeError:
        cause = f" {why_no_gpu()}" if kind in ("gpu", "cuda") else ""
        raise InputError(
            f"device={name!r}: JAX finds no such device here.{cause} The device 'cpu' needs "
            "nothing more."
        ) from None
    if which == "all":
        return found
    if which and not (which.isdecimal() and int(which) < len(found)):
        raise InputError(f"device={name!r}: give a number from 0 to {len(found) - 1}, or 'all'.")
    return [found[int(which or 0)]]


@contextlib.contextmanager
def using(devices: Sequence[Any]) -> Iterator[None]:
    """Within this context, work that names no device runs on these."""
    token = _IN_USE.set(tuple(devices))
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _IN_USE.reset(token)


def find_devices(device: DeviceSpec) -> list[Any]:
    """The local devices that a user's `device` argument means.

    None means those of the enclosing `using`, or else JAX's default device.
    """
    refuse_if_forked()
    if device is None:
        first, in_use = default_device(), _IN_USE.get()
        return list(in_use) if first in in_use[:1] else [first]
    if isinstance(device, str):
        return _named(device)
    if isinstance(device, Mesh):
        return list(device.local_devices)
    devices = list(device) if isinstance(device, Sequence) else [device]
    if not devices or not all(item in jax.local_devices(backend=_kind(item)) for item in devices):
        raise InputError(
            f"Cannot use device={device!r}. Give 'cpu', 'gpu', 'all', or some of "
            "jax.local_devices()."
        )
    return devices


class DeviceChoice:
    """A user's `device` argument, as a fit keeps it.

    A device belongs to its process, so a pickled choice comes back as that of the default device.
    """

    def __init__(self, device: DeviceSpec = None) -> None:
        self._devices = None if device is None else find_devices(device)

    def site(self) -> "Site":
        return Site(find_devices(self._devices))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DeviceChoice, ()

    def __deepcopy__(self, _: object) -> "DeviceChoice":
        return self


def _kind(device: Any) -> str | None:
    return getattr(device, "platform", None)


@dataclasses.dataclass(frozen=True)
class Team:
    """The processes that share a fit, each with its own groups. By default, this one alone.

    The methods are collective operations: every process must call them, in the same order.
    """

    size: int = 1

    @staticmethod
    def of_all() -> "Team":
        """All the processes that `jax.distributed` has connected."""
        if not jax.distributed.is_initialized():
            raise InputError("distributed=True needs jax.distributed.initialize() to run first.")
        return Team(jax.process_count())

    def gather(self, values: Any) -> np.ndarray:
        """The arrays of all the processes, which have one shape, stacked on a new first axis."""
        if self.size == 1:
            return np.asarray(values)[None]
        from jax.experimental import multihost_utils

        with jax.enable_x64(True), jax.default_device(None), no_mesh():
            return np.asarray(multihost_utils.process_allgather(np.asarray(values)))

    def total(self, values: Any) -> Any:
        """The elementwise sum over the processes."""
        return values if self.size == 1 else self.gather(values).sum(axis=0)

    def mean(self, values: Any) -> Any:
        return self.total(values) / self.size

    def join(self, values: np.ndarray) -> np.ndarray:
        """The arrays of all the processes, concatenated. Their numbers of rows may differ."""
        if self.size == 1 or 0 in values.shape[1:]:
            return values
        counts = self.gather(len(values))
        padding = [(0, counts.max() - len(values))] + [(0, 0)] * (values.ndim - 1)
        parts = zip(self.gather(np.pad(values, padding)), counts, strict=True)
        return np.concatenate([part[:count] for part, count in parts])


ALONE = Team()


@dataclasses.dataclass(frozen=True)
class Site:
    """Where a fit runs: this process's devices, and the team of processes that it belongs to."""

    devices: list[Any]
    team: Team = ALONE

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def hardware(self) -> Hardware:
        """The description of the device with the least room, so that its sizes suit them all."""
        return min(map(describe, self.devices), key=lambda hardware: hardware.launch_bytes)

    def share_out(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`work` for each item, in order, spread over the devices or over the cores of one CPU.

        Each call has one of the devices to itself, as the default. It should wait for its kernels.
        """

        def on(device: Any, share: Sequence[Item]) -> list[Result]:
            with using([device]):
                return [work(item) for item in share]

        if len(self.devices) == 1 and not self.hardware.is_wide and self.platform == "cpu":
            return in_parallel(lambda share: on(self.devices[0], share), items)
        lanes = (self.devices * _THREADS_PER_DEVICE)[: len(items)]
        tasks = [
            Task(functools.partial(on, device), items[k :: len(lanes)])
            for k, device in enumerate(lanes)
        ]
        shares = [task.result() for task in tasks]
        return [shares[k % len(lanes)][k // len(lanes)] for k in range(len(items))]

    def place(self, tree: Any, split: bool = True, aligned: bool = False) -> Packed:
        """Move the arrays of a pytree to the devices.

        Args:
            tree: the arrays, with groups on their last axis.
            split: with several devices, shard the groups among them. Otherwise each device gets a
                whole copy.
            aligned: the arrays came from `aligned_zeros`, so a CPU need not copy them.
        """
        refuse_if_forked()
        structure, arrays, _ = pack(tree)
        placement = Placement(tuple(self.devices), split)
        if aligned and reads_host_memory(placement.devices):
            return Packed(structure, arrays, placement)
        with jax.enable_x64(True), no_mesh(), explaining_memory(self.devices[0]):
            return Packed(structure, placement.send(arrays), placement)

    def place_or_stream(
        self, trees: Iterable[Any], split: bool = True, aligned: bool = False
    ) -> list[Packed]:
        """`place` as many of the pytrees as may stay on the devices.

        The rest remain on the host, and `call` sends each for the one launch that needs it.
        """
        devices = tuple(self.devices)
        room = self.hardware.resident_bytes * (len(devices) if split else 1)
        room = math.inf if aligned and reads_host_memory(devices) else room
        placed = []
        for tree in trees:
            packed = pack(tree)
            room -= sum(array.nbytes for array in packed.arrays)
            if room >= 0:
                placed.append(self.place(tree, split, aligned))
            else:
                placed.append(packed._replace(placement=Placement(devices, split, streamed=True)))
        return placed
