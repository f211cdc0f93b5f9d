"""Spreading the blocks of a scan over the devices of one process."""

import dataclasses
import math
import queue
from typing import Any, ClassVar, Protocol

from qcjax.gwas.association.variants.score_test import Found
from qcjax.runtime.hardware import describe


class Runner(Protocol):
    """A scanner of variants or of genes: a dataclass that turns a job into its results."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def device(self) -> Any: ...

    @property
    def counts_cases(self) -> bool: ...

    def __call__(self, job: Any, /) -> Found: ...


def _jobs_at_once(device: Any, threads: int) -> int:
    """How many of these threads may work on the device together, each with a launch in flight."""
    hardware = describe(device)
    return max(min(threads, hardware.resident_bytes // hardware.launch_bytes), 1)


class OnDevices:
    """A scanner that gives each job to the next device with room for it. Threads may share it.

    A whole block goes to one device, so the devices exchange nothing, and a faster one takes more
    of the blocks. Each holds its own copy of the null model.
    """

    def __init__(self, scanner: Runner, devices: list[Any], threads: int) -> None:
        share = math.ceil(threads / len(devices))
        room = {device: _jobs_at_once(device, share) for device in devices}
        copies = {device: dataclasses.replace(scanner, device=device) for device in room}
        #: How many jobs can run at once.
        self.capacity = sum(room.values())
        # A device's scanner is in the queue once for each further job that the device can take.
        self._free: queue.SimpleQueue[Runner] = queue.SimpleQueue()
        for turn in range(share):
            for device, copy in copies.items():
                if turn < room[device]:
                    self._free.put(copy)

    def __call__(self, job: Any) -> Found:
        scanner = self._free.get()
        try:
            return scanner(job)
        finally:
            self._free.put(scanner)
