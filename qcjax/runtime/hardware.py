"""A small description of a device, from which the sizes of all tiles and chunks are derived.

A CPU is fastest when the working arrays of a step stay in its cache, whereas a GPU is fastest with
few, large launches. The kernels are the same for both. They differ only in the sizes that they are
given, and a size never changes a result by more than rounding.
"""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from typing import Any

from qcjax.errors import InputError

#: The environment variable with which a user limits the memory that qcjax plans to use on a device.
MEMORY_VARIABLE = "QCJAX_DEVICE_MEMORY"
# For each cell, a kernel of derivatives holds up to this many temporary numbers, and this many
# copies of what the cell carries. Both are bounds on what XLA reports when it compiles for a GPU.
_WORKING_NUMBERS, _COPIES = 128, 8


def working_bytes(depth: int) -> int:
    """The memory that a kernel of derivatives needs for a cell that carries `depth` numbers."""
    return 8 * (_WORKING_NUMBERS + _COPIES * depth)


@dataclasses.dataclass(frozen=True)
class Hardware:
    """What qcjax needs to know about a device."""

    #: The cells (slots times groups) in one chunk of a large table.
    chunk_cells: int
    #: The numbers in one working array of a scan, such as variants times people.
    tile_cells: int
    #: The bytes that one launch of a kernel may take, with its arguments and its temporaries.
    launch_bytes: int
    #: The bytes that may stay on the device between launches. What does not fit is streamed.
    resident_bytes: int

    @property
    def is_wide(self) -> bool:
        """Whether the device gains from launches larger than those that suit a CPU's cache."""
        return self.chunk_cells > CPU.chunk_cells

    def cells_in_a_launch(self, depth: int) -> int:
        """The most cells whose derivatives fit in one launch, if each carries `depth` numbers."""
        return max(self.launch_bytes // working_bytes(depth), 1)

    def within(self, free_bytes: int) -> "Hardware":
        """These sizes, lowered if need be for a device with this much free memory."""
        launch = min(self.launch_bytes, free_bytes // 4)
        # Halving keeps the shapes to a few, so that small changes in free memory compile nothing.
        halvings = (-(-self.launch_bytes // max(launch, 1)) - 1).bit_length()
        return Hardware(
            max(self.chunk_cells >> halvings, min(self.chunk_cells, CPU.chunk_cells)),
            max(self.tile_cells >> halvings, min(self.tile_cells, CPU.tile_cells)),
            self.launch_bytes >> halvings,
            min(self.resident_bytes, free_bytes // 2),
        )


CPU = Hardware(chunk_cells=2**13, tile_cells=2**16, launch_bytes=2**28, resident_bytes=2**62)
ACCELERATOR = Hardware(
    chunk_cells=2**18, tile_cells=2**26, launch_bytes=3 * 2**30, resident_bytes=2**62
)
_described: dict[Any, Hardware] = {}


def _allowed_bytes() -> int | None:
    """The user's limit on each device's memory, if there is one."""
    if not (text := os.environ.get(MEMORY_VARIABLE, "").strip()):
        return None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([MG])(I?B)?", text.upper())
    if not found or (size := int(float(found[1]) * {"M": 2**20, "G": 2**30}[found[2]])) < 2**20:
        raise InputError(
            f"{MEMORY_VARIABLE} is {text!r}. Give a size of 1MB or more with its unit, such as "
            "8GB or 500MB."
        )
    return size


def _as_found(device: Any) -> Hardware:
    """A device's own description. It is made once, from the memory that is free by then."""
    if device not in _described:
        hardware = CPU if device.platform == "cpu" else ACCELERATOR
        memory = device.memory_stats() or {}
        if "bytes_limit" in memory:
            hardware = hardware.within(memory["bytes_limit"] - memory.get("bytes_in_use", 0))
        _described[device] = hardware
    return _described[device]


def describe(device: Any) -> Hardware:
    """The description of a JAX device, within the memory that is free and that the user allows."""
    allowed = _allowed_bytes()
    return _as_found(device) if allowed is None else _as_found(device).within(allowed)


@contextlib.contextmanager
def described_as(device: Any, hardware: Hardware) -> Iterator[None]:
    """Give a device another's sizes for a while, so that a CPU can run a GPU's schedule."""
    before = _as_found(device)
    _described[device] = hardware
    try:
        yield
    finally:
        _described[device] = before
