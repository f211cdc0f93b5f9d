"""Calling jitted functions of modules from the host, with little overhead."""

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

_LOOKUP = threading.Lock()


class Packed(NamedTuple):
    """A pytree as its arrays and a key. Flattening modules at each call costs more than a chunk."""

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
    (treedef, static), remaining = structure, iter(arrays)
    return treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in static])


def default_device() -> Any:
    """A device, or the name of a platform."""
    return jax.default_device.value or jax.local_devices()[0]


def _default_platform() -> str:
    device = default_device()
    return getattr(device, "platform", device)


class _Kernel:
    """A function of some pytrees. Threads that need the same shapes wait for one compilation."""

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

    def _made(self, arguments: tuple[list[Any], ...]) -> Callable[..., Any]:
        # A stored kernel is tied to its devices, so it is kept only where there is no choice.
        alone = self._platform == jax.default_backend() == "cpu" and jax.device_count() == 1
        folder = cache.cache_folder() if alone else None
        key = folder and key_of(self._function, list(map(unpack, self._structures, arguments)))
        if not (folder and key):
            return self._jitted(arguments)
        if (compiled := cache.load(folder, key)) is not None:
            # Its code is linked only when it first runs.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.block_until_ready(compiled(*arguments))
                return compiled
        compiled = self._jitted(arguments).lower(*arguments).compile()
        # What comes out of JAX's own cache cannot be stored again.
        if source_is_unchanged() and not jax.config.values["jax_compilation_cache_dir"]:
            cache.store(folder, key, compiled)
        return compiled

    def __call__(self, *arguments: list[Any]) -> Any:
        kinds = tuple((array.shape, array.dtype) for arrays in arguments for array in arrays)
        if (ready := self._ready.get(kinds)) is not None:
            return ready(*arguments)
        with self._compiling.setdefault(kinds, threading.Lock()):
            ready = self._ready.get(kinds) or self._made(arguments)
            result = ready(*arguments)
            self._ready[kinds] = ready
        return result


_kernel = functools.lru_cache(maxsize=256)(_Kernel)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function` compiled, in float64. Arguments may be packed beforehand."""
    refuse_if_forked()
    packed = [item if isinstance(item, Packed) else pack(item) for item in arguments]
    platform = next((item.platform for item in packed if item.platform), None)
    # Placed arrays settle the device. A thread's own default would only make it compile again.
    default = jax.default_device(None if platform else jax.default_device.value)
    platform = platform or _default_platform()
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), no_mesh(), default:
        with _LOOKUP:
            kernel = _kernel(function, tuple(item.structure for item in packed), platform)
        return kernel(*(item.arrays for item in packed))


def fetch(function: Callable[..., Any], *arguments: Any) -> Any:
    """`call`, with the results brought to the host."""
    return jax.tree.map(np.asarray, call(function, *arguments))
