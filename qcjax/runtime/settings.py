"""The settings of JAX and BLAS under which fits and scans run, and which are undone afterwards."""

import contextlib
from collections.abc import Iterator

import jax

from qcjax.runtime.devices import Site, using
from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.threads import ONE_BLAS_THREAD
from qcjax.runtime.transfers import explaining_memory


@contextlib.contextmanager
def working(site: Site | None = None) -> Iterator[None]:
    """Within this context JAX uses float64 and the site's devices, and BLAS uses one thread.

    Whatever names no device of its own then runs on those: `find_devices(None)` gives them, and a
    lone kernel runs on the first. Without a site, the devices stay as they were.

    Compiled kernels set float64 for themselves. It is set here as well because a user's family may
    compute with `jnp` outside any kernel.
    """
    device = contextlib.nullcontext() if site is None else using(site.devices)
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        no_mesh(),
        device,
        ONE_BLAS_THREAD,
        explaining_memory(),
    ):
        yield
