"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

Nothing here may raise: whatever cannot be read or written is compiled as if there were no cache.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
from pathlib import Path
from typing import Any

import platformdirs
from jax.experimental import serialize_executable

MOST_BYTES = 2**28
_DIGEST = hashlib.sha256().digest_size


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


def load(folder: Path, key: str) -> Any:
    """None if the entry is absent or damaged."""
    with contextlib.suppress(Exception):
        with open(folder / key, "rb") as file:
            private, checksum, content = (
                _is_private(os.fstat(file.fileno())),
                file.read(_DIGEST),
                file.read(),
            )
        if private and checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(folder / key)
            return serialize_executable.deserialize_and_load(*pickle.loads(content))
    return None


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago."""
    entries = [
        (entry.stat().st_mtime, entry.stat().st_size, entry.path) for entry in os.scandir(folder)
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
