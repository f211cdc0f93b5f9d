"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

Nothing here may raise: whatever cannot be read or written is compiled as if there were no cache.
"""

import contextlib
import hashlib
import os
import pickle
import re
import secrets
import threading
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.threads import Task, cores

MOST_BYTES = 2**28
# How many entries are read ahead, and within how many seconds they must have followed.
_AHEAD, _SOON = 2, 60
_DIGEST = hashlib.sha256().digest_size
# The name of an entry, or of one that a killed process left unfinished.
_OUR_NAME = re.compile(r"[0-9a-f]{40}-[0-9a-f]{40}(\.[0-9a-f]{8})?")


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so nobody else may be able to write one."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o077
    )


def cache_folder() -> Path | None:
    """None if the cache is off, or cannot be made private."""
    if (chosen := os.environ.get("QCJAX_CACHE_DIR")) == "":
        return None
    try:
        parent = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("qcjax")
        (folder := parent / "kernels").mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.lstat()) else None
    except (OSError, RuntimeError, ValueError):
        return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _read(path: Path) -> Any:
    with contextlib.suppress(Exception):
        with open(path, "rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(_DIGEST), file.read()
        if private and checksum == _checksum(path.name, content):
            with jax.enable_x64(True), no_mesh():
                return serialize_executable.deserialize_and_load(*pickle.loads(content))
    return None


class _ReadAhead:
    """Loading a kernel takes as long as a small fit, and work tends to repeat its order. So a
    spare thread loads the entries that were used soon after the one that is wanted now."""

    def __init__(self) -> None:
        self._lock, self._used = threading.Lock(), set()
        self._coming: dict[Path, Task[Any]] = {}

    def _following(self, path: Path) -> list[Path]:
        # Only entries of this code, on this machine, are safe to load.
        start, alike = path.stat().st_mtime, path.parent.glob(path.name.split("-")[0] + "-*")
        times = [(other.stat().st_mtime, other) for other in alike if other not in self._used]
        return [other for time, other in sorted(times) if 0 <= time - start < _SOON][:_AHEAD]

    def take(self, path: Path) -> Any:
        with self._lock:
            self._used.add(path)
            own, earlier, self._coming = self._coming.pop(path, None), self._coming, {}
            # Another process may remove an entry, and the system may refuse a thread.
            with contextlib.suppress(OSError, RuntimeError):
                for other in self._following(path) if cores() > 1 else ():
                    self._coming[other] = earlier.get(other) or Task(_read, other)
        return (own and own.result()) or _read(path)


_READ_AHEAD = _ReadAhead()


def load(folder: Path, key: str) -> Any:
    """None if the entry is absent or damaged."""
    if (compiled := _READ_AHEAD.take(folder / key)) is not None:
        with contextlib.suppress(OSError):
            os.utime(folder / key)
    return compiled


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago. Other files neither go nor count."""
    entries = [
        (entry.stat().st_mtime, entry.stat().st_size, entry.path)
        for entry in os.scandir(folder)
        if _OUR_NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
    ]
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def store(folder: Path, key: str, compiled: Any) -> None:
    partial = folder / f"{key}.{secrets.token_hex(4)}"
    with contextlib.suppress(Exception):
        try:
            content = pickle.dumps(serialize_executable.serialize(compiled))
            # The checksum stands in for a sync to the disk.
            with open(
                partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)
            ) as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, folder / key)
        finally:
            partial.unlink(missing_ok=True)
        _prune(folder)
