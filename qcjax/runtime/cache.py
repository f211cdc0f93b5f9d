"""A cache of compiled kernels on disk, so that a later process neither traces nor compiles them.

JAX's own persistent cache is keyed by the traced program, so it saves compiling but not tracing.
This one is keyed by qcjax's source and the arguments' shapes; see `cache_keys`. An entry is one
file, which holds a checksum and then the serialized executable.

Nothing here may raise: whatever cannot be read or written is compiled as if there were no cache.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import secrets
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import platformdirs
from jax.experimental import serialize_executable

from qcjax.runtime.meshes import no_mesh
from qcjax.runtime.threads import Task, cores

# When the entries exceed this size in all, the least recently used are removed.
MOST_BYTES = 2**28
# At most this many entries are loaded ahead of need: those that were last used within this many
# seconds after the entry that is wanted now.
_ENTRIES_AHEAD = 2
_FOLLOWS_WITHIN_SECONDS = 60
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The name of an entry, or of one that a killed process left unfinished.
_OUR_NAME = re.compile(r"[0-9a-f]{40}-[0-9a-f]{40}(\.[0-9a-f]{8})?")


def _is_private(status: os.stat_result) -> bool:
    """Whether this user owns the file and nobody else has access to it.

    An entry is machine code that will be run, so nobody else may be able to write one.
    """
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o077
    )


def cache_folder() -> Path | None:
    """The cache's folder, created if need be. None if the cache is off or cannot be made private.

    `QCJAX_CACHE_DIR` chooses the place, and an empty value turns the cache off.
    """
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


class _Entry(NamedTuple):
    kernel: Any
    calls_lapack: bool


@functools.cache
def _link_lapack() -> None:
    """Make jaxlib look up LAPACK's routines, which it does only when it lowers a call of one.

    A process that has lowered none would crash in a loaded kernel that calls them.
    """
    with no_mesh():
        traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32"))
        traced.lower(lowering_platforms=("cpu",))


def _read(path: Path) -> _Entry | None:
    """The kernel in this file, or None if the file is absent, damaged or not private."""
    with contextlib.suppress(Exception):
        with open(path, "rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if private and checksum == _checksum(path.name, content):
            with jax.enable_x64(True), no_mesh():
                kernel = serialize_executable.deserialize_and_load(
                    *pickle.loads(content),
                    backend="cpu",
                    execution_devices=jax.local_devices(backend="cpu")[:1],
                )
            return _Entry(kernel, b"lapack_" in content)
    return None


class _ReadAhead:
    """Loads in the background the kernels that are likely to be wanted next.

    Loading a kernel takes as long as a small fit, and sessions tend to use kernels in the same
    order. A file's modification time records its last use, so the entries that followed the wanted
    one last time are known, and a spare thread starts on those.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used: set[Path] = set()
        self._coming: dict[Path, Task[Any]] = {}

    def _following(self, path: Path) -> list[Path]:
        """The entries, not yet used by this process, that were last used just after this one."""
        # The first half of a name identifies the code and the machine. Only entries that share it
        # are safe to load.
        start = path.stat().st_mtime
        alike = path.parent.glob(path.name.split("-")[0] + "-*")
        times = [(other.stat().st_mtime, other) for other in alike if other not in self._used]
        return [
            other for time, other in sorted(times) if 0 <= time - start < _FOLLOWS_WITHIN_SECONDS
        ][:_ENTRIES_AHEAD]

    def take(self, path: Path) -> _Entry | None:
        """Load this entry, or collect it if it was read ahead, and start on its successors."""
        with self._lock:
            self._used.add(path)
            own = self._coming.pop(path, None)
            earlier, self._coming = self._coming, {}
            # Another process may remove an entry, and the system may refuse a thread.
            with contextlib.suppress(OSError, RuntimeError):
                for other in self._following(path) if cores() > 1 else ():
                    self._coming[other] = earlier.get(other) or Task(_read, other)
        return (own and own.result()) or _read(path)


_READ_AHEAD = _ReadAhead()


def load(folder: Path, key: str) -> Any:
    """The kernel stored under `key`, which is marked as just used. None if absent or damaged."""
    if (entry := _READ_AHEAD.take(folder / key)) is None:
        return None
    with contextlib.suppress(OSError):
        os.utime(folder / key)
    # That imports scipy.linalg, which is slow, so it waits until a kernel needs it.
    if entry.calls_lapack:
        _link_lapack()
    return entry.kernel


def _prune(folder: Path) -> None:
    """Remove the least recently used entries until the rest fit in `MOST_BYTES`.

    Files that are not entries are neither removed nor counted.
    """
    # Another process may remove an entry meanwhile. The error must not leave the listing open.
    with os.scandir(folder) as listing:
        entries = [
            (entry.stat().st_mtime, entry.stat().st_size, entry.path)
            for entry in listing
            if _OUR_NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
        ]
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def store(folder: Path, key: str, compiled: Any) -> None:
    """Write a kernel under a temporary name and then rename it, so no reader sees half of it."""
    partial = folder / f"{key}.{secrets.token_hex(4)}"
    with contextlib.suppress(Exception):
        try:
            content = pickle.dumps(serialize_executable.serialize(compiled))
            # The file is not synced to the disk, since the checksum reveals a write that was lost.
            with open(
                partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)
            ) as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, folder / key)
        finally:
            partial.unlink(missing_ok=True)
        _prune(folder)
