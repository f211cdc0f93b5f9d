"""Compiling a kernel for an NVIDIA A100, on a machine that has no GPU and no driver."""

import functools
from typing import NamedTuple

import jax
from jax.experimental import topologies

from benchmarks.gpu.costs import cost_of

#: The bytes a second between an A100 (SXM4, 80 GB) and its memory, and over its PCIe 4.0 x16 link.
BANDWIDTH, LINK_BANDWIDTH = 2_039e9, 32e9
_FACTS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": int(BANDWIDTH),
}


class Compiled(NamedTuple):
    #: The optimized HLO.
    text: str
    #: The bytes of its arguments, results and temporaries.
    memory: int

    def cost(self, passes=1):
        """The cost of a call, if each loop of unknown length makes this many passes."""
        return cost_of(self.text, passes)


@functools.cache
def sharding():
    """A place on an A100 that exists only for the compiler."""
    facts = " ".join(f"{name}: {value}" for name, value in _FACTS.items())
    target = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {facts} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


@functools.cache
def compile_call(call):
    """Compile a recorded `Call`, under the settings that qcjax gives its own."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        shapes = call.shapes(sharding())
        program = call.jitted("gpu").lower(*shapes).compile()
    text, sizes = program.as_text(), program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return Compiled(text, memory - sizes.alias_size_in_bytes)
