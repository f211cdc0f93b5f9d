"""Sharing work among the cores."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

Item = TypeVar("Item")


Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since threads do not survive a fork.
    return ThreadPoolExecutor(thread_name_prefix="qcjax")


def in_background(work: Callable[[Item], Result], item: Item) -> Future[Result]:
    return _pool(os.getpid()).submit(work, item)


def in_parallel(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
) -> list[Result]:
    """Give each core a run of the items, and join the results in order."""
    if len(items) < 2:
        return work(items)
    shares = min(cores(), len(items))
    edges = [len(items) * share // shares for share in range(shares + 1)]
    runs = [items[start:stop] for start, stop in itertools.pairwise(edges)]
    others = [in_background(work, run) for run in runs[1:]]
    return work(runs[0]) + [result for other in others for result in other.result()]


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


ONE_BLAS_THREAD = _OneBlasThread()
