"""The time of the tests of genes, beside a scan of their variants and R's SKAT; and their memory.

Times are CPU seconds, once the kernels are compiled. The peer is r-skat on conda-forge, or SKAT on
CRAN.
"""

import itertools
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.calibration.calibration import latent
from benchmarks.shared import common as c
from benchmarks.shared import exomes

TRAITS = "a:gaussian,b:bernoulli,c:bernoulli"
COVARIATES = [f"x{k}" for k in range(7)]
WIDTH = 50
# Each kind of gene: how its variants are drawn, and the share of missing calls.
KINDS = {
    "coalescent": (exomes.unrelated, 0),
    "coalescent, 1% missing": (exomes.unrelated, 0.01),
    "log-uniform": (exomes.log_uniform, 0),
}


def traits(rng, people):
    z, x = latent(rng, people, 0.4), rng.normal(size=(people, len(COVARIATES)))
    z += x @ rng.normal(0, 0.1, (len(COVARIATES), 3))
    table = pd.DataFrame(x.round(3), columns=COVARIATES)
    return table.assign(IID=range(people), a=z[:, 0], b=1 * (z[:, 1] > 0.5), c=1 * (z[:, 2] > 1.6))


def stock(rng, kind, people, count=10):
    draw, missing = KINDS[kind]
    genes = [draw(rng, people, WIDTH) for _ in range(count)]
    return [exomes.with_gaps(rng, g, missing) for g in genes] if missing else genes


def write(prefix, genes, count):
    """A few genes are rotated among the people, since drawing each would take long."""
    blocks = (np.roll(g, 83 * k, axis=1) for k, g in zip(range(count), itertools.cycle(genes)))
    return exomes.write_exome(prefix, genes[0].shape[1], [WIDTH] * count, blocks)


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def skat_seconds(folder, genes):
    check = ["Rscript", "-e", "library(SKAT)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("Skipped R's SKAT: it is not installed. It is r-skat on conda-forge.")
        return np.nan
    np.vstack(genes).astype(np.int8).tofile(folder / "genes")
    words = [Path(__file__).with_suffix(".R"), folder / "people.csv", folder / "genes", str(WIDTH)]
    return float(subprocess.run(["Rscript", *words], capture_output=True, check=True).stdout)


def times(folder, rng, table, kind, count, device):
    """The seconds of the whole call for genes and for variants, and of SKAT for as many genes."""
    genes = stock(rng, kind, len(table))
    sets, given = write(folder / "g", genes, count), (folder / "g", table, TRAITS)
    more = {"covariates": COVARIATES, "device": device, "progress": False, "log": lambda _: None}
    works = [
        lambda: qc.scan_genes(*given, set_list=sets, **more),
        lambda: qc.scan(*given, refit="none", **more),
    ]
    own, plain = np.min([list(map(cpu_seconds, works)) for _ in range(2)], axis=0)
    return own, plain, count * skat_seconds(folder, genes[:1])


def peak(folder, sets):
    """The gigabytes of the command."""
    words = ["--bfile", folder / "g", "--set-list", sets, "--pheno", folder / "people.csv"]
    words += ["--traits", TRAITS, "--covariates", ",".join(COVARIATES), "--out", folder / "out"]
    return c.process(c.QCJAX, "genes", *words, "--overwrite", QCJAX_CACHE_DIR=str(folder))[1]


def memory(folder, rng, people, count):
    genes = stock(rng, "coalescent", people)
    # The first run compiles the kernels, which takes memory of its own.
    peak(folder, write(folder / "g", genes, count // 10))
    few, many = (peak(folder, write(folder / "g", genes, each)) for each in (count // 10, count))
    blocks = (exomes.log_uniform(rng, people, 500) for _ in range(10))
    large = peak(folder, exomes.write_exome(folder / "g", people, [5_000], blocks))
    rows = [[f"{count // 10} genes", few], [f"{count} genes", many], ["5,000 variants", large]]
    c.print_table(["input", "peak, GB"], [[name, f"{size:.2f}"] for name, size in rows])
    return [
        c.at_most("memory for ten times the genes", many / few, 1.2),
        c.at_most("a gene of 5,000 variants, GB", large, 4),
    ]


def main():
    parser = c.parser(__doc__)
    parser.add_argument("--only", choices=["time", "memory"])
    given, rng = parser.parse_args(), np.random.default_rng(0)
    people, count = (2_000, 20) if given.quick else (80_000, 400)
    kinds = [] if given.only == "memory" else list(KINDS)[: 1 if given.quick else None]
    c.print_machine()
    rows, targets, table = [], [], traits(rng, people)
    with tempfile.TemporaryDirectory() as name:
        table.to_csv(Path(name) / "people.csv", index=False, float_format="%.5g")
        for kind in kinds:
            own, plain, peer = times(Path(name), rng, table, kind, count, given.device)
            rows.append([kind, *(f"{each:.3g}" for each in (own, plain, peer))])
            targets.append(c.at_most(f"{kind}: over a scan", own / plain, 3))
            if np.isfinite(peer):
                targets.append(c.at_least(f"{kind}: SKAT over it", peer / own, 20))
        c.print_table([f"{count} genes of {WIDTH}", "genes, s", "scan, s", "SKAT, s"], rows)
        if given.only != "time" and not given.quick:
            targets += memory(Path(name), rng, people, 1_000)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
