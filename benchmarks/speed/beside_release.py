"""A scan's time on the CPU, beside that of commit 529e61d, which did most of its work in NumPy.

Each version runs in a process of its own, and they take turns. The time for each further variant is
the difference between a longer and a shorter scan, over the difference in their variants. It is CPU
time on one core, unless --all-cores asks for elapsed time on all. The older version is taken from
git's history, so this needs a full clone.
"""

import contextlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.shared import biobank
from benchmarks.shared import common as c
from benchmarks.shared import workloads as w

COMMIT, ROOT = "529e61d", Path(__file__).parents[2]
# For each line that it reads, this scans a cohort's first variants and prints the seconds taken.
_SCANS = f"""
import sys, time, pandas as pd, qcjax
clock = getattr(time, sys.argv[1])
assert qcjax.__file__.startswith(sys.argv[2]), qcjax.__file__
for line in sys.stdin:
    count, folder = line.rstrip().split(" ", 1)
    table, ids = pd.read_parquet(folder + "/pheno.parquet"), range(1, int(count) + 1)
    how = dict(covariates={biobank.COVARIATES}, extract=[f"snp{{k}}" for k in ids], device="cpu")
    start = clock()
    qcjax.scan(folder + "/all.bed", table, {biobank.TRAITS!r}, progress=False, log=len, **how)
    print(clock() - start, flush=True)
"""


def unpack_release(folder):
    """Write the older package into the folder. False if git or the commit is not at hand."""
    try:
        words = ["git", "-C", ROOT, "archive", COMMIT, "qcjax"]
        archive = subprocess.run(words, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


@contextlib.contextmanager
def version_in(root, clock):
    """A function that times a scan by the package in this folder."""
    with subprocess.Popen(
        [sys.executable, "-c", _SCANS, clock, str(root)],
        cwd=root,
        env=os.environ | {"PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as child:

        def seconds(folder, count):
            print(count, folder.resolve(), file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise SystemExit(f"The scan by the package in {root} failed.")
            return float(answer)

        yield seconds


def each_variant(versions, folder, count, repeats):
    """Each version's median milliseconds for a further variant, after a run that compiles."""
    few, times = count // 8, [[] for _ in versions]
    for seconds in versions:
        seconds(folder, count)
    for _ in range(repeats):
        for seconds, own in zip(versions, times, strict=True):
            own.append(1e3 * (seconds(folder, count) - seconds(folder, few)) / (count - few))
    return map(statistics.median, times)


def main():
    limits = {"common": 1.1, "realistic": 1}
    parser = c.parser(__doc__, device=False)
    parser.add_argument("--only", choices=limits, help="one kind of variant")
    parser.add_argument("--all-cores", action="store_true", help="elapsed time on all the cores")
    parser.add_argument("--repeats", type=int, default=3)
    w.add_folder_option(parser)
    args = parser.parse_args()
    people, fewer, repeats = (2_000, 8, 1) if args.quick else (40_000, 1, args.repeats)
    clock = "perf_counter" if args.all_cores else "process_time"
    if not args.all_cores:
        c.on_one_core()
    with contextlib.ExitStack() as stack:
        older = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        if not unpack_release(older):
            return print(f"Skipped: commit {COMMIT} is not here. It needs git and a full clone.")
        c.print_machine()
        parent = stack.enter_context(w.data_folder(args.data))
        versions = [stack.enter_context(version_in(root, clock)) for root in (ROOT, older)]
        rows, targets = [], []
        for kind in [args.only] if args.only else limits:
            count = (32_768 if kind == "common" else 8_192) // fewer
            now, then = each_variant(
                versions, w.cohort(parent, kind, people, count), count, repeats
            )
            rows.append([kind, f"{now:.3g}", f"{then:.3g}"])
            targets.append(c.at_most(f"{kind}: now / {COMMIT}", now / then, limits[kind]))
    c.print_table(["ms for each further variant", "now", COMMIT], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
