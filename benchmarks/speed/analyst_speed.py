"""The bootstrap beside single fits, and how reading and fitting a file grow with its length."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from pyarrow import csv

import qcjax as qc
from benchmarks.shared import common as c


def bootstrap(response, family, replicates, repeats, device):
    data = qc.datasets.nhefs()

    def single():
        return qc.fit(f"{response} ~ sex + age + price", data, "seqn", family, device=device)

    fit = single()
    cold, t = c.race(
        {
            "fit": single,
            "bootstrap": lambda: fit.bootstrap(replicates, progress=False, device=device),
        },
        repeats,
    )
    print(
        f"{family}: one fit {t['fit']:.3g} s; "
        f"the bootstrap {t['bootstrap']:.3g} s warm, {cold['bootstrap']:.3g} s cold"
    )
    return c.at_most(f"{replicates} refits / one fit, {family}", t["bootstrap"] / t["fit"], 50)


def long_files(rows, repeats, device):
    with tempfile.TemporaryDirectory() as folder:
        works, peaks = {}, {}
        for n in (rows // 10, rows):
            c.simulation_ii(np.full(n // 25, 25)).to_csv(
                path := Path(folder, f"{n}.csv"), index=False
            )
            works[n] = lambda path=path: qc.fit(
                c.formula(3), qc.read_table(path), "id", "poisson", device=device
            )
            whole = c.process(
                c.QCJAX, "fit", path, c.formula(3), "--groups", "id", "--family", "poisson"
            )
            works[n]()
            tracemalloc.start()
            works[n]()
            peaks[n] = whole[1], tracemalloc.get_traced_memory()[1] / 1e9
            tracemalloc.stop()
        t = c.race(works, repeats)[1]
    c.print_table(
        ["rows", "warm, s", "process, GB", "Python and NumPy, GB"],
        [[n, *(f"{v:.3g}" for v in (t[n], *peaks[n]))] for n in t],
    )
    growth = np.divide([t[rows], *peaks[rows]], [t[rows // 10], *peaks[rows // 10]])
    names = ("time", "memory of the process", "memory of Python and NumPy")
    return [
        c.at_most(f"ten times the file: {name}", ratio, 12)
        for name, ratio in zip(names, growth, strict=True)
    ]


def reading(rows, repeats):
    """Numbers alone, and with an ID and a factor in text."""
    table = c.simulation_ii(np.full(rows // 25, 25))
    words = table.assign(
        id="s" + table.id.astype(str), arm=np.where(table.id % 2, "drug", "placebo")
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, each in {"numbers": table, "with text": words}.items():
            each.to_csv(path := Path(folder, "t.csv"), index=False)
            works = {
                read: lambda read=read, path=path: read(path)
                for read in (qc.read_table, csv.read_csv)
            }
            ours, theirs = c.race(works, 3 * repeats, 0)[1].values()
            print(f"{rows} rows, {name}: read_table {ours:.3g} s, pyarrow {theirs:.3g} s")
            yield c.at_most(f"read_table / pyarrow, {name}", ours / theirs, 3)


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    replicates, repeats, rows = (20, 1, 20_000) if args.quick else (200, 5, 1_000_000)
    fits = [("smoke", "poisson"), ("smoke", "negative_binomial"), ("heavy", "bernoulli")]
    targets = [
        bootstrap(*fit, replicates, repeats, args.device) for fit in fits[: 1 if args.quick else 3]
    ]
    targets += reading(rows // 4, repeats)
    c.print_targets([*targets, *long_files(rows, min(repeats, 3), args.device)])
