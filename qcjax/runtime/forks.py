"""Raising an error, where JAX would hang, in a process that was forked after JAX started.

A forked child inherits none of its parent's threads. If JAX had started its own, the child would
wait for them forever.
"""

import os
import sys

from qcjax.errors import InputError

_started_before_fork = _lacks_threads = False


def _before_fork() -> None:
    global _started_before_fork
    # JAX has no public way to ask this that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _started_before_fork = _lacks_threads or getattr(bridge, "backends_are_initialized", bool)()


def _in_child() -> None:
    global _lacks_threads
    _lacks_threads = _started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    if _lacks_threads:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers by spawn: multiprocessing.get_context('spawn').Pool(), or "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
