"""A process forked after JAX has started inherits none of its threads, and would wait for them."""

import os
import sys

from qcjax.errors import InputError

_started = _orphaned = False


def _before_fork() -> None:
    global _started
    # JAX has no public way to ask this that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _started = _orphaned or getattr(bridge, "backends_are_initialized", bool)()


def _in_child() -> None:
    global _orphaned
    _orphaned = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    if _orphaned:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers by spawn: multiprocessing.get_context('spawn').Pool(), or "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
