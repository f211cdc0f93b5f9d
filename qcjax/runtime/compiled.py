"""Calling compiled functions from the host, with little overhead.

`call` and `fetch` do the job of `equinox.filter_jit`: arrays are traced, and everything else is
static. They add float64, qcjax's compiler options and the disk cache, and they let an argument be
flattened once and then reused.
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

# Held while a `_Kernel` is looked up, so that two threads cannot each make their own.
_LOOKUP = threading.Lock()


class Packed(NamedTuple):
    """A pytree, split into its arrays and a hashable description of all the rest.

    Flattening Equinox modules at every call would take longer than computing a chunk, so callers
    pack once whatever they pass many times.
    """

    structure: Hashable
    arrays: list[Any]
    #: The kind of device that holds the arrays, once they are placed.
    platform: str | None = None


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def pack(tree: Any) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
    return Packed((treedef, static), [leaf for leaf in leaves if _is_array(leaf)])


def unpack(structure: Any, arrays: Sequence[Any]) -> Any:
    """The inverse of `pack`."""
    (treedef, static), remaining = structure, iter(arrays)
    return treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in static])


def default_device() -> Any:
    """JAX's default device. A user may have set it to the name of a platform, such as "cpu"."""
    return jax.default_device.value or jax.local_devices()[0]


def _default_platform() -> str:
    device = default_device()
    return getattr(device, "platform", device)


class _Kernel:
    """One function, for one structure of arguments, compiled for each set of shapes that it meets.

    Threads that need the same shapes wait for a single compilation.
    """

    def __init__(
        self, function: Callable[..., Any], structures: tuple[Hashable, ...], platform: str
    ) -> None:
        self._function, self._structures, self._platform = function, structures, platform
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

    def _load_or_compile(self, arguments: tuple[list[Any], ...]) -> Callable[..., Any]:
        """The executable for these shapes, from the disk cache if possible."""
        # A stored kernel is tied to the devices that it was compiled for, so the cache is used only
        # when a single CPU device is all that there is.
        alone = self._platform == jax.default_backend() == "cpu" and jax.device_count() == 1
        folder = cache.cache_folder() if alone else None
        key = folder and key_of(self._function, list(map(unpack, self._structures, arguments)))
        if not (folder and key):
            return self._jitted(arguments)
        if (compiled := cache.load(folder, key)) is not None:
            # A loaded kernel is linked only when it first runs, so a trial run is the only way to
            # learn whether it works. If it does not, it is compiled afresh.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.block_until_ready(compiled(*arguments))
                return compiled
        compiled = self._jitted(arguments).lower(*arguments).compile()
        # An executable that came from JAX's own persistent cache cannot be serialized again.
        if source_is_unchanged() and not jax.config.values["jax_compilation_cache_dir"]:
            cache.store(folder, key, compiled)
        return compiled

    def __call__(self, *arguments: list[Any]) -> Any:
        kinds = tuple((array.shape, array.dtype) for arrays in arguments for array in arrays)
        if (ready := self._ready.get(kinds)) is not None:
            return ready(*arguments)
        with self._compiling.setdefault(kinds, threading.Lock()):
            ready = self._ready.get(kinds) or self._load_or_compile(arguments)
            result = ready(*arguments)
            self._ready[kinds] = ready
        return result


_kernel = functools.lru_cache(maxsize=256)(_Kernel)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function` compiled, in float64. Arguments may be packed beforehand."""
    refuse_if_forked()
    packed = [item if isinstance(item, Packed) else pack(item) for item in arguments]
    platform = next((item.platform for item in packed if item.platform), None)
    # Arrays that are already on a device decide where the call runs. The thread's default device is
    # then cleared, since JAX would compile again for each different default.
    default = jax.default_device(None if platform else jax.default_device.value)
    platform = platform or _default_platform()
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), no_mesh(), default:
        with _LOOKUP:
            kernel = _kernel(function, tuple(item.structure for item in packed), platform)
        return kernel(*(item.arrays for item in packed))


def fetch(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `call`, but with the results as NumPy arrays."""
    return jax.tree.map(np.asarray, call(function, *arguments))
