"""No work waits for a busy pool, quotas count, and only qcjax's own files are removed."""

import contextlib
import importlib.metadata
import math
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import qcjax
from qcjax.runtime import cache, cache_keys, threads
from qcjax.runtime.quotas import cpu_quota
from qcjax.tables.writing import atomically, remove_own_files


@contextlib.contextmanager
def busy_pool(monkeypatch):
    """A pool whose only thread is blocked until the test's work has ended."""
    ended = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        # The limit only turns a deadlock into a failure.
        blocked = pool.submit(ended.wait, 60)
        monkeypatch.setattr(threads, "_pool", lambda _: pool)
        for module in (threads, cache):
            monkeypatch.setattr(module, "cores", lambda: 64)
        try:
            yield
        finally:
            ended.set()
    assert blocked.result(), "The work waited for the pool."


def test_nested_work_ends_though_the_pool_is_blocked(monkeypatch):
    def squares(numbers):
        return [k * k for k in numbers]

    def sums(counts):
        return [sum(threads.in_parallel(squares, range(n))) for n in counts]

    with busy_pool(monkeypatch):
        found = threads.in_parallel(sums, range(70))
    assert found == [(n - 1) * n * (2 * n - 1) // 6 for n in range(70)]


def test_a_kernel_read_ahead_arrives_though_the_pool_is_blocked(monkeypatch, tmp_path):
    paths = [tmp_path / f"setting-{k}" for k in range(3)]
    for k, path in enumerate(paths):
        path.touch()
        os.utime(path, (k, k))
    monkeypatch.setattr(cache, "_read", lambda path: path.name)
    with busy_pool(monkeypatch):
        found = list(map(cache._ReadAhead().take, paths))
    assert found == [path.name for path in paths]


def test_no_other_module_makes_a_pool():
    """The two exceptions each own a pool whose tasks cannot reach it."""
    package = Path(qcjax.__file__).parent
    makers = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(r"PoolExecutor\((?!mp_context)|\b_pool\(", path.read_text(encoding="utf-8"))
    }
    assert makers == {"runtime/threads.py", "gwas/execution/workers.py", "tables/clean_text.py"}


V2 = "30 25 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "mount", "files", "expected"),
    [
        ("0::/", V2, {"cpu.max": "250000 100000"}, 2.5),
        ("0::/", V2, {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", V2, {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 0.5),
        ("0::/a/b", V2, {"a/cpu.max": "8 1", "a/b/cpu.max": "3 1", "c/cpu.max": "1 1"}, 3),
        ("4:cpu,cpuacct:/docker/a\n3:cpuset:/", V1, version_1("cpu,cpuacct", "400000"), 4),
        ("4:cpu,cpuacct:/docker/a/b", V1, version_1("cpu,cpuacct/b", "200000"), 2),
        ("4:cpu,cpuacct:/docker/a", V1, version_1("cpu,cpuacct", "-1"), math.inf),
        ("nonsense", V2, {}, math.inf),
    ],
)
def test_cpu_quota(tmp_path, groups, mount, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mount, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(("quota", "expected"), [(0.5, 1), (2.5, 3), (99, 64), (math.inf, 64)])
def test_cores_keep_within_the_quota(monkeypatch, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    assert threads.cores() == expected


def test_pruning_neither_removes_nor_counts_other_files(tmp_path, monkeypatch):
    old, new = (f"{'a' * 40}-{digit * 40}" for digit in "12")
    for age, name in enumerate(["kinship.grm.bin", new, old, f"{old}.bak", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(600))
        os.utime(tmp_path / name, (100 - age,) * 2)
    monkeypatch.setattr(cache, "MOST_BYTES", 1_000)
    cache._prune(tmp_path)
    assert set(os.listdir(tmp_path)) == {"kinship.grm.bin", new, f"{old}.bak", "notes.txt"}


def test_the_key_holds_the_solver_librarys_version(monkeypatch):
    before, real = cache_keys._machine.__wrapped__(), importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "99" if name == "jaxopt" else real(name)
    )
    assert cache_keys._machine.__wrapped__() != before


def test_a_folder_goes_only_with_its_last_file(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for name in ("block-1.npz", ".out.tsv.0123abcd.partial", "block-1.npz.txt"):
        (folder / name).touch()
    remove_own_files(folder, r"block-\d\.npz")
    assert os.listdir(folder) == ["block-1.npz.txt"]
    remove_own_files(folder, r".*\.txt")
    assert not folder.exists()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomically(pipe) as file:
            file.write(b"rows")
        assert reader.read() == b"rows" and pipe.is_fifo()


def test_the_demo_spares_a_users_log(command, tmp_path):
    (tmp_path / "scan.log").write_text("mine")
    assert command("demo", "gwas", "--out", tmp_path).exit_code == 2
    assert (tmp_path / "scan.log").read_text() == "mine"
