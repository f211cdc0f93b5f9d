"""What XLA is told, for qcjax's own kernels alone."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
#: The cells in each chunk of a small table, before its groups are rounded up to whole vectors.
SMALL_CHUNK = 1_024
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS = {
    # XLA's older emitters compile these kernels in about half the time, and run them faster.
    "xla_cpu_use_fusion_emitters": False,
    # Cores take whole chunks. Splitting each small operation costs more in wake-ups than it saves.
    "xla_cpu_multi_thread_eigen": False,
    _LIBRARY: "",
    # Each part that is compiled by itself has a cost of its own, also when it is loaded.
    "xla_cpu_parallel_codegen_split_count": 4,
    # The second pass unfuses sums, and the third drops the barriers that steer fusion.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
}
_LEVEL, _SELDOM = "xla_backend_optimization_level", set()


def is_small(shape: tuple[int, ...]) -> bool:
    return math.prod(shape[-2:]) < 2 * SMALL_CHUNK


def seldom(function: Function) -> Function:
    """Mark a kernel that a small table runs about once, so that compiling is all it waits for."""
    _SELDOM.add(function)
    return function


def _takes(options: dict[str, Any]) -> bool:
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=options)
    try:
        probe.lower(np.zeros(0, np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _accepted() -> dict[str, Any]:
    """Those that this release of XLA still takes."""
    wanted = _CPU_OPTIONS | {_LEVEL: 1}
    if _takes(wanted):
        return wanted
    # Releases without the older emitters multiply matrices at half the speed, unless YNN does it.
    wanted[_LIBRARY] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: value for name, value in wanted.items() if _takes({name: value})}


def compiler_options(
    platform: str, function: Callable[..., Any], shapes: Iterable[tuple[int, ...]]
) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options = dict(_accepted())
    small = all(map(is_small, shapes))
    if small and _LIBRARY in options:
        # Small products gain nothing from YNN, and take longer to compile with it.
        options[_LIBRARY] = ""
    # The full level unrolls narrow chunks for seconds, and gains a tenth.
    if (
        options.pop(_LEVEL, None)
        and small
        and not jax.config.read("jax_disable_most_optimizations")
    ):
        options[_LEVEL] = int(function not in _SELDOM)
    return options
