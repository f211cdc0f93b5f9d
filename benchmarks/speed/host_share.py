"""The share of CPU time, on one core, that is spent outside compiled kernels.

No GPU can shorten that part. Each piece of work is run once to compile it, and then measured.

XLA runs an executable on threads of its own. Only the CPU time of those threads, between a kernel's
launch and its end, counts as time in kernels. All else counts as the host's: Python and NumPy,
reading files, dispatch, copying arrays to and from the device, and this measurement itself. So does
a kernel so small that XLA runs it on the caller's thread. It needs Linux.
"""

import collections
import contextlib
import os
import sys
import threading
import time
from unittest import mock

import jax
import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared import workloads as w
from qcjax.runtime import compiled
from qcjax.runtime.batches import aligned_zeros

# XLA copies a NumPy argument that it cannot read in place, and from about this size it does so on
# its own threads.
_LARGE_BYTES = 2**16


def _clocks_outside_python():
    """The CPU clocks of the threads that are not Python's, in Linux's encoding of a thread's ID."""
    own = {thread.native_id for thread in threading.enumerate()}
    return [~k << 3 | 6 for k in map(int, os.listdir("/proc/self/task")) if k not in own]


def _read(clocks):
    times = {}
    for clock in clocks:
        # A thread may have ended since the list was made.
        with contextlib.suppress(OSError):
            times[clock] = time.clock_gettime(clock)
    return times


def _copied_if_xla_would(array):
    """Make any copy of an argument here, so that it counts as the host's time."""
    if not isinstance(array, np.ndarray) or array.nbytes < _LARGE_BYTES:
        return array
    if array.flags.c_contiguous and array.ctypes.data % 64 == 0:
        return array
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def measure(work):
    """The CPU seconds of `work` in all, as "total", and in each kernel, by its name."""
    seconds, launch = collections.Counter(), compiled._Kernel.__call__
    clocks, alone = _clocks_outside_python(), threading.Lock()

    def timed(kernel, *arguments, **options):
        with alone:
            arguments = [list(map(_copied_if_xla_would, arrays)) for arrays in arguments]
            jax.block_until_ready(arguments)
            before = _read(clocks)
            result = jax.block_until_ready(launch(kernel, *arguments, **options))
            spent = sum(now - before[clock] for clock, now in _read(before).items())
            seconds[kernel._function.__name__] += spent
        return result

    with mock.patch.object(compiled._Kernel, "__call__", timed):
        start = time.process_time()
        work()
        seconds["total"] = time.process_time() - start
    return seconds


def whole(work):
    work()
    return measure(work)


def further_variants(folder, count):
    """A scan of all the variants, less one of the first eighth of them."""
    longer, shorter = w.scanning(folder, count), w.scanning(folder, count // 8)
    longer(), shorter()
    seconds = measure(longer)
    seconds.subtract(measure(shorter))
    return seconds


def cases(folder, quick):
    """For each case, the most that its host share may be, in percent, and how it is measured."""
    people, fewer = (2_000, 8) if quick else (40_000, 1)

    def further(kind, count):
        return lambda: further_variants(w.cohort(folder, kind, people, count), count)

    def related():
        return whole(w.scanning(w.cohort(folder, "related", people, 20_480 // fewer), related=True))

    return {
        "realistic": (10, further("realistic", 8_192 // fewer)),
        "common": (None, further("common", 32_768 // fewer)),
        "related": (15, related),
        "slope": (5, lambda: whole(w.slope_fit(25_000 if quick else 500_000))),
        "joint": (5, lambda: whole(w.joint_fit(5_000 if quick else 500_000))),
        "bootstrap": (5, lambda: whole(w.bootstrapping(5_000 if quick else 250_000, 20))),
    }


def main():
    names = list(cases(None, False))
    parser = c.parser(__doc__, device=False)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(names)}; by default, all")
    w.add_folder_option(parser)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(names):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if sys.platform != "linux":
        return print("Skipped: this benchmark reads the clocks of Linux's threads.")
    c.on_one_core()
    jax.config.update("jax_platforms", "cpu")
    c.print_machine()
    rows, targets = [], []
    with w.data_folder(args.data) as folder:
        for name in args.cases or names:
            limit, run = cases(folder, args.quick)[name]
            seconds = run()
            total = seconds.pop("total")
            share = 100 * (1 - seconds.total() / total)
            longest = ", ".join(f"{key} {value:.2f}" for key, value in seconds.most_common(4))
            rows.append([name, f"{total:.2f}", f"{total * share / 100:.2f}", f"{share:.1f}%"])
            print(f"{name}: {share:.1f}% on the host. Seconds in kernels: {longest}", flush=True)
            if limit is not None:
                targets.append(c.at_most(f"{name}, % on the host", share, limit))
    c.print_table(["work", "CPU seconds", "on the host", "share"], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
