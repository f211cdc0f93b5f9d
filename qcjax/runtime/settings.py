"""The settings under which table-level work runs. All are undone when it ends."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import threadpoolctl

from qcjax.runtime.devices import Site


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


class _OneBlasThread:
    """After each product, BLAS threads spin on the cores that the kernels need.

    The limit belongs to the process, so it is lifted only when the last fit has left.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


@contextlib.contextmanager
def working(site: Site | None = None) -> Iterator[None]:
    """float64 throughout, since a user's family may compute with `jnp` on the host too."""
    device = contextlib.nullcontext() if site is None else jax.default_device(site.devices[0])
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), device, _ONE_BLAS_THREAD:
        yield
