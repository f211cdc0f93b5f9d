"""Calling compiled functions from the host, with little overhead.

`call` and `fetch` do the job of `equinox.filter_jit`: arrays are traced, and everything else is
static. They add float64, qcjax's compiler options and the disk cache, and they let an argument be
flattened once and then reused.

A call runs where its placed arguments are. If it has none, it runs where the results of earlier
calls among its arguments are, and otherwise on JAX's default device, which `working` sets.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.runtime import cache
from qcjax.runtime.cache_keys import key_of, source_is_unchanged
from qcjax.runtime.forks import refuse_if_forked
from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.options import compiler_options
from qcjax.runtime.transfers import (
    Placement,
    default_device,
    explaining_memory,
    reads_host_memory,
    to_host,
)

# Held while a `_Kernel` is looked up, so that two threads cannot each make their own.
_LOOKUP = threading.Lock()
# JAX's type comes last, since the test for it is the slowest.
_ARRAYS = np.ndarray, np.generic, jax.Array


class Packed(NamedTuple):
    """A pytree, split into its arrays and a hashable description of all the rest.

    Flattening Equinox modules at every call would take longer than computing a chunk, so callers
    pack once whatever they pass many times.
    """

    structure: Hashable
    arrays: list[Any]
    #: Where the arrays belong, once they are placed.
    placement: Placement | None = None


def pack(tree: Any) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple([None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves])
    arrays = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None]
    return Packed((treedef, static), arrays)


def unpack(structure: Any, arrays: Sequence[Any]) -> Any:
    """The inverse of `pack`."""
    (treedef, static), remaining = structure, iter(arrays)
    return treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in static])


class _Kernel:
    """One function, for one structure of arguments, compiled for each set of shapes that it meets.

    Threads that need the same shapes wait for a single compilation. A kernel is tied to the device
    that it was compiled for, so only those of the first CPU device are `stored` in the disk cache.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        structures: tuple[Hashable, ...],
        platform: str,
        stored: bool = False,
    ) -> None:
        self._function, self._structures, self._platform = function, structures, platform
        self._stored = stored
        self._compiling: dict[Hashable, threading.Lock] = {}
        self._ready: dict[Hashable, Callable[..., Any]] = {}

    def _jitted(self, arguments: tuple[list[Any], ...]) -> Any:
        @functools.wraps(self._function)
        def flat(*arrays: list[Any]) -> Any:
            with jax.default_matmul_precision("highest"):
                return self._function(*map(unpack, self._structures, arrays))

        shapes = (array.shape for arrays in arguments for array in arrays)
        return jax.jit(
            flat, compiler_options=compiler_options(self._platform, self._function, shapes)
        )

    def _first_call(self, arguments: tuple[list[Any], ...]) -> tuple[Callable[..., Any], Any]:
        """The executable for these shapes, from the disk cache if possible, and its result."""
        folder = cache.cache_folder() if self._stored and jax.process_count() == 1 else None
        key = folder and key_of(self._function, list(map(unpack, self._structures, arguments)))
        if not (folder and key):
            jitted = self._jitted(arguments)
            return jitted, jitted(*arguments)
        if (compiled := cache.load(folder, key)) is not None:
            # A loaded kernel is linked only when it first runs, so that run is the only way to
            # learn whether it works. If it does not, it is compiled afresh.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return compiled, jax.block_until_ready(compiled(*arguments))
        compiled = self._jitted(arguments).lower(*arguments).compile()
        # An executable that came from JAX's own persistent cache cannot be serialized again.
        if source_is_unchanged() and not jax.config.values["jax_compilation_cache_dir"]:
            cache.store(folder, key, compiled)
        return compiled, compiled(*arguments)

    def __call__(self, *arguments: list[Any]) -> Any:
        kinds = tuple((array.shape, array.dtype) for arrays in arguments for array in arrays)
        if (ready := self._ready.get(kinds)) is not None:
            return ready(*arguments)
        with self._compiling.setdefault(kinds, threading.Lock()):
            if (ready := self._ready.get(kinds)) is not None:
                return ready(*arguments)
            self._ready[kinds], result = self._first_call(arguments)
        return result


_kernel = functools.lru_cache(maxsize=256)(_Kernel)


def _devices_of(arguments: Sequence[Packed]) -> tuple[Any, ...]:
    """The devices on which a call with these arguments runs."""
    for item in arguments:
        if item.placement:
            return item.placement.devices
    for item in arguments:
        for array in item.arrays:
            if isinstance(array, jax.Array) and array.committed:
                mesh = getattr(array.sharding, "mesh", None)
                return tuple(array.devices() if mesh is None else mesh.devices.flat)
    return (default_device(),)


def _sent(item: Packed, devices: tuple[Any, ...]) -> list[Any]:
    """An argument's arrays, in the form in which a kernel on these devices takes them."""
    if item.placement and not item.placement.streamed:
        return item.arrays
    if reads_host_memory(devices):
        return item.arrays
    return (item.placement or Placement(devices)).send(item.arrays)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function` compiled, in float64. Arguments may be packed or placed beforehand.

    The results stay on the device, and may not be ready yet. `to_host` waits for them.
    """
    refuse_if_forked()
    packed = [item if isinstance(item, Packed) else pack(item) for item in arguments]
    devices = _devices_of(packed)
    in_place = reads_host_memory(devices)
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        no_mesh(),
        jax.default_device(devices[0]),
        # JAX counts it as a transfer when a CPU reads a NumPy array where it lies.
        jax.transfer_guard_host_to_device("allow") if in_place else contextlib.nullcontext(),
        explaining_memory(devices[0]),
    ):
        structures = tuple(item.structure for item in packed)
        with _LOOKUP:
            kernel = _kernel(function, structures, devices[0].platform, in_place)
        result = kernel(*(_sent(item, devices) for item in packed))
        if any(item.placement and item.placement.streamed for item in packed):
            # Otherwise the arguments of many launches could pile up on the device.
            jax.block_until_ready(result)
        return result


def fetch(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `call`, but with the results as NumPy arrays."""
    return to_host(call(function, *arguments))
