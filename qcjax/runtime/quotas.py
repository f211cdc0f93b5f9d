"""Reading the CPU quota that Linux's control groups (cgroups) impose, as in a container.

A container may see every core of its host but be allowed the time of only a few. Running a thread
for each visible core would then only get the process throttled.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's control groups for the CPU, keyed "cgroup" (version 1) or "cgroup2"."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    return groups


def _folders(root: Path) -> Iterator[Path]:
    """The folders of this process's control groups, and of every visible group above them."""
    groups = _own_groups(root)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        if (group := groups.get(system.partition(" ")[0])) is None:
            continue
        # A container may have only its own branch of the tree mounted.
        branch, place = mount.split()[3:5]
        own = group.relative_to(branch) if group.is_relative_to(branch) else PurePosixPath()
        yield from (root / place.lstrip("/") / each for each in (own, *own.parents))


def _quota(folder: Path) -> float:
    """The quota of one control group, in processors; infinite if it sets none.

    For no limit, version 2 writes "max" and version 1 writes -1.
    """
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            words = " ".join((folder / name).read_text() for name in names).split()
            time, period = map(int, words)
            if time > 0 and period > 0:
                return time / period
    return math.inf


def cpu_quota(root: Path = Path("/")) -> float:
    """How many processors' worth of time this process may use; infinite if there is no limit."""
    try:
        return min(map(_quota, _folders(root)), default=math.inf)
    except (OSError, ValueError):
        return math.inf
