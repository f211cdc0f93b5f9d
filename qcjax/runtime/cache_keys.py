"""What a compiled kernel depends on: the code, the libraries, the processor and the arguments."""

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
# Libraries whose code is traced too, but which most fits need not import.
_ALSO_TRACED = ("jaxopt", "ml_dtypes", "opt_einsum")


def _source() -> str | None:
    total, files = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in files:
            total.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes())
    except OSError:
        return None
    return total.hexdigest() if files else None


_AS_IMPORTED = _source()


def source_is_unchanged() -> bool:
    """After an upgrade under a running process, its kernels belong to neither release."""
    return _source() == _AS_IMPORTED


def _installed_version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


@functools.cache
def _machine() -> str:
    kinds, features = ("model name", "flags", "Features", "CPU part"), set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = {line for line in lines if line.startswith(kinds)}
    # Where the features are unknown, machines that share a home do not share kernels.
    processor = sorted(features) or [platform.processor(), platform.node()]
    versions = [each.__version__ for each in (jax, jaxlib.version, equinox, np, scipy)]
    versions += map(_installed_version, _ALSO_TRACED)
    return repr([processor, platform.machine(), sys.platform, sys.version, versions])


def _is_ours(item: Any) -> bool:
    return item.__module__.startswith("qcjax.") and "<" not in item.__qualname__


def _described(value: Any) -> Any:
    """Raises TypeError for what could hold a user's code, which may change at any time."""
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
    """A digest of the setting, a dash, and one of the kernel; None if it cannot be told apart."""
    try:
        described = _described(arguments)
    except TypeError:
        return None
    if _AS_IMPORTED is None or not _is_ours(function):
        return None
    settings = {
        name: value for name, value in jax.config.values.items() if name != "jax_default_device"
    }
    setting = _AS_IMPORTED, _machine(), os.environ.get("XLA_FLAGS"), sorted(settings.items())
    own = function.__module__, function.__qualname__, described
    return "-".join(hashlib.sha256(repr(part).encode()).hexdigest()[:40] for part in (setting, own))
