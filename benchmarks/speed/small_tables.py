"""The time for small tables, beside that of commit 529e61d, which had more special cases for them.

Each version fits the 20 public tables and makes their summaries, in a process of its own that
begins with an empty cache. They take turns table by table, and CPU time is counted. The first pass
compiles, and the later ones are warm. The older version is taken from git's history, so this needs
a full clone.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared.public_sets import CASES
from benchmarks.speed.beside_release import COMMIT, ROOT, unpack_release

# For each line that it reads, this prints the seconds for a fit, and for it with its summary.
_FITS = """
import json, sys, time, warnings, pandas as pd, qcjax
from qcjax import fit
assert qcjax.__file__.startswith(sys.argv[1]), qcjax.__file__
warnings.simplefilter("ignore")
for line in sys.stdin:
    file, formula, family = json.loads(line)
    table, trials = pd.read_parquet(file), "size" if family == "binomial" else None
    start = time.process_time()
    found = fit(formula, table, "id", family, time="t", trials=trials, device="cpu")
    fitted = time.process_time()
    str(found.summary())
    print(fitted - start, time.process_time() - start, flush=True)
"""


@contextlib.contextmanager
def version_in(root):
    """A function that times a fit by the package in this folder."""
    with (
        tempfile.TemporaryDirectory() as cache,
        subprocess.Popen(
            [sys.executable, "-c", _FITS, str(root)],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root), "QCJAX_CACHE_DIR": cache},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as child,
    ):

        def seconds(*job):
            print(json.dumps(job), file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise SystemExit(f"The fit by the package in {root} failed.")
            return list(map(float, answer.split()))

        yield seconds


def totals(older, jobs, repeats):
    """The first and the median warm pass, each as (now or then, without or with the summary)."""
    with version_in(ROOT) as now, version_in(older) as then:
        first, *warm = (
            np.sum([[now(*job), then(*job)] for job in jobs], axis=0) for _ in range(1 + repeats)
        )
    return {"first": first, "warm": np.median(warm, axis=0)}


def main():
    models = {"paper": ("the paper's", ""), "mixed": ("(1 \\| id)", "1")}
    parser = c.parser(__doc__, device=False)
    parser.add_argument("--only", choices=models, help="one model")
    args = parser.parse_args()
    cases = list(CASES.values())[: 1 if args.quick else None]
    only = args.only or ("mixed" if args.quick else None)
    c.on_one_core()
    rows, targets = [], []
    with tempfile.TemporaryDirectory() as folder:
        if not unpack_release(older := Path(folder).resolve()):
            return print(f"Skipped: commit {COMMIT} is not here. It needs git and a full clone.")
        c.print_machine()
        files = [f"{older}/{number}.parquet" for number in range(len(cases))]
        for case, file in zip(cases, files, strict=True):
            case.table().to_parquet(file)
        for model, random in [models[only]] if only else models.values():
            jobs = [
                (file, case.formula(random), case.family)
                for case, file in zip(cases, files, strict=True)
            ]
            for when, seconds in totals(older, jobs, 1 if args.quick else 3).items():
                for what, (now, then) in zip(("fits", "with summaries"), seconds.T, strict=True):
                    name = f"{model}, {when}, {what}"
                    rows.append([name, f"{now:.3g}", f"{then:.3g}"])
                    targets.append(c.at_most(f"{name}: now / {COMMIT}", now / then, 1.25))
    c.print_table(["CPU seconds", "now", COMMIT], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
