"""The keys of the disk cache.

A stored kernel may be reused only if everything that it was compiled from is unchanged: qcjax's
source, the libraries, the processor, JAX's settings, and the structure and shapes of the arguments.
A key is a digest of all these.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib.version
import numpy as np
import scipy

_PACKAGE = Path(__file__).parents[1]
# Code from these libraries ends up in kernels too. Their versions are read from their metadata,
# since most fits need not import them.
_ALSO_TRACED = ("jaxopt", "ml_dtypes", "opt_einsum")
# These settings of JAX have no bearing on a kernel for the first CPU device.
_NOT_COMPILED = ("jax_default_device", "jax_num_cpu_devices", "jax_transfer_guard")


def _source() -> str | None:
    """A digest of qcjax's Python files as they are on disk now; None if they cannot be read."""
    total = hashlib.sha256()
    files = sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in files:
            total.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes())
    except OSError:
        return None
    return total.hexdigest() if files else None


_AS_IMPORTED = _source()


def source_is_unchanged() -> bool:
    """Whether qcjax's files are still as they were at import.

    Modules are imported lazily, so a process that runs through an upgrade may mix two releases. Its
    kernels must not be stored under the key of either.
    """
    return _source() == _AS_IMPORTED


def _installed_version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


@functools.cache
def _machine() -> str:
    """The processor, the platform, and the versions of Python and the libraries, as text."""
    kinds = "model name", "flags", "Features", "CPU part"
    features = set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = {line for line in lines if line.startswith(kinds)}
    # If the processor's features are unknown, the host's name is used instead, so that different
    # machines with one home folder do not share kernels.
    processor = sorted(features) or [platform.processor(), platform.node()]
    versions = [each.__version__ for each in (jax, jaxlib.version, equinox, np, scipy)]
    versions += map(_installed_version, _ALSO_TRACED)
    return repr([processor, platform.machine(), sys.platform, sys.version, versions])


def _is_ours(item: Any) -> bool:
    """Whether a class or function is qcjax's own, and neither a lambda nor defined locally."""
    return item.__module__.startswith("qcjax.") and "<" not in item.__qualname__


def _described(value: Any) -> Any:
    """What compiling depends on in an argument: arrays by shape and dtype, and the rest by value.

    Raises TypeError for anything that could hold a user's code. That code may change between
    sessions with no change in the key, so its kernels are never stored.
    """
    kind = type(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return value.shape, value.dtype.name, getattr(value, "weak_type", False)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is dict:
        return {_described(key): _described(item) for key, item in value.items()}
    if kind in (tuple, list) or (_is_ours(kind) and isinstance(value, tuple)):
        return kind.__qualname__, list(map(_described, value))
    if _is_ours(kind) and dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return kind.__module__, kind.__qualname__, _described(fields)
    raise TypeError(kind)


def key_of(function: Callable[..., Any], arguments: list[Any]) -> str | None:
    """The name of the cache's entry for this call, or None if the call must not be cached.

    It is two digests joined by a dash: one of the environment (source, machine and settings), and
    one of the function and its arguments.
    """
    try:
        described = _described(arguments)
    except TypeError:
        return None
    if _AS_IMPORTED is None or not _is_ours(function):
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if not name.startswith(_NOT_COMPILED)
    }
    environment = _AS_IMPORTED, _machine(), os.environ.get("XLA_FLAGS"), sorted(settings.items())
    own = function.__module__, function.__qualname__, described
    return "-".join(
        hashlib.sha256(repr(part).encode()).hexdigest()[:40] for part in (environment, own)
    )
