"""The settings under which table-level work runs. All are undone when it ends."""

import contextlib
from collections.abc import Iterator

import jax

from qcjax.runtime.devices import Site
from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.threads import ONE_BLAS_THREAD


@contextlib.contextmanager
def working(site: Site | None = None) -> Iterator[None]:
    """float64 throughout, since a user's family may compute with `jnp` on the host too."""
    device = contextlib.nullcontext() if site is None else jax.default_device(site.devices[0])
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        no_mesh(),
        device,
        ONE_BLAS_THREAD,
    ):
        yield
