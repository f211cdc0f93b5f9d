"""An afternoon's work: 20 fits to public tables, with their summaries, in one process.

It is timed with an empty cache, and again in later processes. Only the last column holds start-up,
and only the command's columns hold the reading. The peers come with:
apt-get install r-cran-glmmtmb; pip install glmm
"""

import importlib.util
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared import peers
from benchmarks.shared.public_sets import CASES
from qcjax import fit, read_table  # noqa: F401  Loaded now, so that no time holds an import.
from qcjax.cli.app import app


def from_python(names, random, check, device, folder):
    tables = {name: CASES[name].table() for name in names}
    warnings.simplefilter("ignore", qc.FitWarning)

    def work():
        for name, table in tables.items():
            found = CASES[name].fit(table, random, device=device)
            str(found.summary()), check and str(found.check())

    return c.seconds(work)


def commands(names, random, check, device, folder):
    more = ["--check"] * check + ["--device", device] * bool(device)
    return [CASES[name].command(f"{folder}/{k}.csv", random) + more for k, name in enumerate(names)]


def from_the_command(*arguments):
    """All the commands in one process, since starting one takes longer than any of its fits."""
    command = typer.main.get_command(app)
    # Typer imports more when it first reads an argument.
    command(["--version"], standalone_mode=False)

    def work():
        for words in commands(*arguments):
            assert not command(words, standalone_mode=False)

    return c.seconds(work)


def in_a_process(session, cache, *arguments):
    code = "import sys; from benchmarks.speed import afternoon\n"
    code += f"print(afternoon.{session.__name__}(*{arguments!r}), file=sys.stderr)"
    return float(c.process(sys.executable, "-uc", code, QCJAX_CACHE_DIR=cache)[2].split()[-1])


def qcjax_times(cases, repeats, apart):
    """A row for each case's arguments. Their later processes take turns, since speed drifts."""
    with tempfile.TemporaryDirectory() as folder:
        runs = [(f"{folder}/{k}", *arguments) for k, arguments in enumerate(cases)]
        first = [in_a_process(from_python, *run) for run in runs]
        later = [
            [[in_a_process(each, *run) for run in runs] for each in (from_python, from_the_command)]
            for _ in range(repeats)
        ]
        words = commands(*cases[0]) if apart else []
        whole = sum(c.process(c.QCJAX, *each, QCJAX_CACHE_DIR=runs[0][0])[0] for each in words)
    return np.column_stack([first, *np.median(later, axis=0), [whole, 0][: len(runs)]])


def glmmtmb(names, folder):
    if not peers.has_r("glmmTMB"):
        return np.nan
    pd.DataFrame([CASES[name] for name in names]).to_csv(f"{folder}/cases.csv")
    return float(subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), folder]))


def with_glmm(names):
    tables = {name: CASES[name].table() for name in names}
    return c.seconds(
        lambda: [peers.rust_glmm(t, CASES[n].family, CASES[n].terms) for n, t in tables.items()]
    )


def report(names, folder, args):
    rows, targets, peer_times = [], [], [glmmtmb(names, folder)]
    whens = ["empty cache", "later process", "later, by the command"]
    models = [("the paper's", "", 1), ("(1 \\| id)", "1", 1.5)][: 2 - args.quick]
    for model, random, limit in models:
        checks = (False, True)[: 2 - args.quick]
        cases = [(names, random, check, args.device, folder) for check in checks]
        times = qcjax_times(cases, 1 if args.quick else 3, args.apart)
        for check, own in zip(checks, times, strict=True):
            rows.append([model + ", with check()" * check, *(f"{t:.3g}" * bool(t) for t in own)])
        # The machine's speed drifts, so the peer runs both before and after.
        peer_times.append(peer_times[0] if args.quick else glmmtmb(names, folder))
        peer = np.mean(peer_times[-2:])
        for k, (when, most) in enumerate(zip(whens, (limit, 0.15, 0.15), strict=True)):
            targets.append(c.at_most(f"{model}, {when} / glmmTMB", times[0][k] / peer, most))
            targets.append(c.at_most("with check() / without", times[-1][k] / times[0][k], 2))
    rows.append(["glmmTMB", f"{np.mean(peer_times):.3g}", "", "", ""])
    if importlib.util.find_spec("glmm"):
        rows.append(["glmm", f"{with_glmm(names):.3g}", "", "", ""])
    c.print_table(["seconds", *whens, "a process for each command"], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--apart", action="store_true", help="also time each command as a process")
    args = parser.parse_args()
    c.print_machine()
    names = list(CASES)[: 1 if args.quick else None]
    with tempfile.TemporaryDirectory() as folder:
        for k, name in enumerate(names):
            CASES[name].table().to_csv(f"{folder}/{k}.csv", index=False)
        report(names, folder, args)
