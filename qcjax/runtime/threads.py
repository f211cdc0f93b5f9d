"""Sharing work among the cores, through one pool of threads.

Threads are enough, since compiled kernels and NumPy release Python's global interpreter lock.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import threadpoolctl

from qcjax.runtime.quotas import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

_quota = functools.cache(cpu_quota)


def cores() -> int:
    """How many threads can run at once, within the process's affinity and its CPU quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _quota()))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since threads do not survive a fork. The extra threads read kernels ahead.
    return ThreadPoolExecutor(cores() + 2, "qcjax")


def _on(device: Any, work: Callable[[Item], Result], item: Item) -> Result:
    with jax.default_device(device):
        return work(item)


class Task(Generic[Result]):
    """Work that is offered to the shared pool, and whose result one caller takes.

    This is the only way into the pool, and it never waits for a thread to come free: if no thread
    has begun the work when the result is wanted, the caller does it. So a task may start further
    tasks, or wait for one while it holds a lock that all the pool's threads want.

    The work keeps the default device of the thread that offers it.
    """

    def __init__(self, work: Callable[[Item], Result], item: Item) -> None:
        self._work = functools.partial(_on, jax.default_device.value, work, item)
        self._future: Future[Result] | None
        try:
            self._future = _pool(os.getpid()).submit(self._work)
        except RuntimeError:
            # A pool takes no work once the interpreter is closing.
            if threading.main_thread().is_alive():
                raise
            self._future = None

    def result(self) -> Result:
        if self._future is None or self._future.cancel():
            return self._work()
        return self._future.result()


def in_parallel(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
) -> list[Result]:
    """Give each core a consecutive share of the items, and concatenate the results in order.

    `work` takes a whole share and returns a list. The calling thread does the first share itself.
    """
    if len(items) < 2:
        return work(items)
    shares = min(cores(), len(items))
    edges = [len(items) * share // shares for share in range(shares + 1)]
    runs = [items[start:stop] for start, stop in itertools.pairwise(edges)]
    others = [Task(work, run) for run in runs[1:]]
    return work(runs[0]) + [result for other in others for result in other.result()]


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


class _OneBlasThread:
    """A context in which BLAS runs on a single thread.

    After a matrix product, BLAS's idle threads busy-wait on the cores that the kernels need. The
    limit applies to the whole process, so with fits in several threads it is lifted only when the
    last of them has left the context.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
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


ONE_BLAS_THREAD = _OneBlasThread()
