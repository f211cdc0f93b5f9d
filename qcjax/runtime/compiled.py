"""Calling jitted functions of modules from the host, with little overhead."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.runtime.forks import refuse_if_forked
from qcjax.runtime.meshes import no_mesh

_LOOKUP = threading.Lock()
_CPU_OPTIONS = {
    # XLA's older emitters compile these kernels in about half the time, and run them faster.
    "xla_cpu_use_fusion_emitters": False,
    # Cores take whole chunks. Splitting each small operation costs more in wake-ups than it saves.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The second pass unfuses sums, and the third drops the barriers that steer fusion.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
}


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


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """The options above, unless this release of XLA no longer takes them."""
    if platform != "cpu":
        return {}
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS)
    try:
        probe.lower(np.zeros(0, np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


class _Kernel:
    """A jitted function. Threads that need the same shapes wait for one compilation."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted = jitted
        self._compiling: dict[Hashable, threading.Lock] = {}
        self._ready: set[Hashable] = set()

    def __call__(self, *arguments: list[Any]) -> Any:
        shapes = tuple(array.shape for arrays in arguments for array in arrays)
        if shapes in self._ready:
            return self._jitted(*arguments)
        with self._compiling.setdefault(shapes, threading.Lock()):
            result = self._jitted(*arguments)
        self._ready.add(shapes)
        return result


@functools.lru_cache(maxsize=128)
def _kernel(
    function: Callable[..., Any], structures: tuple[Hashable, ...], platform: str
) -> _Kernel:
    @functools.wraps(function)
    def flat(*arrays: list[Any]) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*map(unpack, structures, arrays))

    return _Kernel(jax.jit(flat, compiler_options=compiler_options(platform)))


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
