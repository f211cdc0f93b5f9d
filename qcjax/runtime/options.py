"""The options that XLA gets when it compiles qcjax's kernels for a CPU.

They are passed with each kernel, so the user's own JAX code is unaffected. They change only speed,
and any that the installed XLA rejects is dropped.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from qcjax.schedules import SMALL_CHUNK

Function = TypeVar("Function", bound=Callable[..., Any])
# Chooses which operations XLA hands to the YNNPACK library. An empty value means none.
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS = {
    # XLA's older emitters compile these kernels in about half the time, and run them faster.
    "xla_cpu_use_fusion_emitters": False,
    # Each core already works on chunks of its own. Splitting every small operation among threads as
    # well would cost more in waking them than it saves.
    "xla_cpu_multi_thread_eigen": False,
    _LIBRARY: "",
    # XLA splits a kernel into parts to compile in parallel. Each part has a fixed cost, which is
    # paid again whenever the kernel is loaded, so there are few.
    "xla_cpu_parallel_codegen_split_count": 4,
    # The first of these passes splits loops among threads. The second takes sums out of fused
    # loops, and the third removes the optimization barriers with which kernels steer fusion.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
}
_LEVEL = "xla_backend_optimization_level"
# The functions that are decorated with `seldom`.
_SELDOM: set[Callable[..., Any]] = set()
# The functions that are decorated with `multiplying`, and the choice that gives YNN their products.
_MULTIPLYING: set[Callable[..., Any]] = set()
_PRODUCTS = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether an array, whose last axes are (slots, groups), is no larger than a small table's
    chunk.
    """
    return math.prod(shape[-2:]) < 2 * SMALL_CHUNK


def seldom(function: Function) -> Function:
    """Mark a kernel that runs only about once in a fit.

    For a small table nearly all of its time is then spent compiling, so it is not optimized.
    """
    _SELDOM.add(function)
    return function


def multiplying(function: Function) -> Function:
    """Mark a kernel whose time goes to large matrix products, which YNN does faster on a CPU."""
    _MULTIPLYING.add(function)
    return function


def _compiles_with(options: dict[str, Any]) -> bool:
    """Whether XLA accepts these options, as found by compiling a trivial function."""
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=options)
    try:
        probe.lower(np.zeros(0, np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _accepted() -> dict[str, Any]:
    """The CPU options that the installed release of XLA accepts."""
    wanted = _CPU_OPTIONS | {_LEVEL: 1}
    if _compiles_with(wanted):
        return wanted
    # Releases without the older emitters multiply matrices at half the speed, unless YNN does it.
    wanted[_LIBRARY] = _PRODUCTS
    return {name: value for name, value in wanted.items() if _compiles_with({name: value})}


@functools.cache
def _multiplies_with_ynn() -> bool:
    return _compiles_with({_LIBRARY: _PRODUCTS})


def compiler_options(
    platform: str, function: Callable[..., Any], shapes: Iterable[tuple[int, ...]]
) -> dict[str, Any]:
    """The options for compiling `function` on arguments of these shapes."""
    if platform != "cpu":
        return {}
    options = dict(_accepted())
    if function in _MULTIPLYING and options.get(_LIBRARY) == "" and _multiplies_with_ynn():
        options[_LIBRARY] = _PRODUCTS
    small = all(map(is_small, shapes))
    if small and _LIBRARY in options:
        # Small products gain nothing from YNN, and take longer to compile with it.
        options[_LIBRARY] = ""
    # Full optimization spends seconds unrolling the loops over narrow chunks, to make them only a
    # tenth faster. So small tables get level 1, or level 0 for a kernel that seldom runs.
    if (
        options.pop(_LEVEL, None)
        and small
        and not jax.config.read("jax_disable_most_optimizations")
    ):
        options[_LEVEL] = 0 if function in _SELDOM else 1
    return options
