"""The simulated work on which the benchmarks of devices agree: three fits and three cohorts."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.shared import biobank
from benchmarks.shared import common as c
from qcjax.datasets.cohort import spaced_variants, write_bed

# The genotypes are one stock of this many variants, rotated among the people for each further run
# of variants, since drawing them all would take longer than scanning them.
_STOCK = 512


def add_folder_option(parser):
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="keep the simulated files here, and reuse them"
    )


@contextlib.contextmanager
def data_folder(kept):
    """The folder that the user named, or else a temporary one."""
    if kept is not None:
        kept.mkdir(parents=True, exist_ok=True)
        yield kept
    else:
        with tempfile.TemporaryDirectory() as name:
            yield Path(name)


def _genotypes(rng, kind, people, count):
    """Runs of variants, as (variants, people) with -1 for a missing call."""

    stock = min(_STOCK, count)

    def chance(shares, columns=people):
        return rng.integers(2**16, size=(stock, columns), dtype=np.uint16) < 2**16 * shares

    lowest = 0.05 if kind == "common" else 0.0003
    frequency = np.exp(rng.uniform(np.log(lowest), np.log(0.5), (stock, 1)))
    alleles = [chance(frequency), chance(frequency)]
    missing = chance(0.0 if kind == "common" else 0.01)
    pairs = people // 20 if kind == "related" else 0
    for start in range(0, count, _STOCK):
        one, other, lacking = (np.roll(a, rng.integers(people), 1) for a in [*alleles, missing])
        for each in (one, other):
            # Siblings have the same allele from a parent half of the time.
            first, second = each[:, :pairs], each[:, pairs : 2 * pairs]
            second[:] = np.where(chance(0.5, columns=pairs), first, second)
        g = one.view(np.int8) + other.view(np.int8)
        g[lacking] = -1
        yield g[: count - start]


def _write_cohort(folder, kind, people, count):
    rng, ids = np.random.default_rng(0), [f"s{k}" for k in range(people)]
    background = np.zeros((people, 3))

    def runs():
        for g in _genotypes(rng, kind, people, count):
            background[:] += np.maximum(g[::8], 0).T @ rng.normal(size=(len(g[::8]), 3))
            yield g

    write_bed(folder / "all", ids, spaced_variants(count), runs())
    x = rng.normal(size=(people, len(biobank.COVARIATES)))
    latent = np.sqrt(0.4) * rng.normal(size=(people, 1))
    latent = latent + np.sqrt(0.6) * rng.normal(size=(people, 3))
    if kind == "related":
        background = (background - background.mean(axis=0)) / background.std(axis=0)
        latent = np.sqrt(0.7) * latent + np.sqrt(0.3) * background
    latent += x @ rng.normal(0, 0.1, (x.shape[1], 3))
    table = pd.DataFrame(x, columns=biobank.COVARIATES).assign(
        IID=ids, bmi=latent[:, 0], sbp=1 * (latent[:, 1] > 0.3), dbp=1 * (latent[:, 2] > 0.8)
    )
    table.to_parquet(folder / "pheno.parquet")


def cohort(parent, kind, people, count):
    """The folder of a cohort with the traits of `biobank`. It is simulated unless it exists.

    The variants of a "common" cohort have frequencies from 0.05, and no missing call. Those of a
    "realistic" one have frequencies that are log-uniform from 0.0003, and 1% of the calls missing.
    A "related" one is realistic, with heritable traits and a tenth of its people in sibling pairs.
    """
    folder = parent / f"{kind}-{people}-{count}"
    if not folder.exists():
        # The folder gets its name last, so that an interrupted run leaves nothing to be reused.
        partial = Path(tempfile.mkdtemp(dir=parent))
        _write_cohort(partial, kind, people, count)
        try:
            os.rename(partial, folder)
        except OSError:
            shutil.rmtree(partial)
    return folder


def scanning(folder, count=None, **options):
    """A function that scans a cohort, or only its first `count` variants."""
    table = pd.read_parquet(folder / "pheno.parquet")
    if count is not None:
        options["extract"] = [f"snp{k + 1}" for k in range(count)]
    options = {"covariates": biobank.COVARIATES, "progress": False, "log": len, **options}
    return lambda: qc.scan(folder / "all.bed", table, biobank.TRAITS, **options)


def counts(rows, coefficients=3, size=25):
    """Groups of counts with a weak random intercept."""
    return c.simulation_ii(np.full(rows // size, size), coefficients)


def slope_fit(rows):
    """A function that fits a random intercept and slope to groups of 25 binary responses."""
    rng = np.random.default_rng(0)
    table, _, eta = c.covariates(rng, np.full(rows // 25, 25), 3)
    first, second = rng.normal(0, [0.7, 0.3], (rows // 25, 2))[table.id].T
    table["y"] = c.draw(rng, "bernoulli", eta + first + second * table.x1)
    return lambda: qc.fit(f"{c.formula(3)} + (x1 | id)", table, family="bernoulli")


def joint_fit(people):
    """A function that fits a Gaussian, a binary and a count trait jointly, with seven terms."""
    rng = np.random.default_rng(0)
    table, _, eta = c.covariates(rng, np.ones(people, int), 7)
    eta = eta + 0.5 * rng.normal(size=people)
    table["a"] = rng.normal(eta)
    table["b"], table["c"] = c.draw(rng, "bernoulli", eta), c.draw(rng, "poisson", eta)
    formula = c.formula(7).replace("y", "a + b + c")
    return lambda: qc.fit_multivariate(formula, table, ["gaussian", "bernoulli", "poisson"])


def bootstrapping(rows, replicates, kind="cluster"):
    """A function that bootstraps the paper's model for counts, with ten coefficients."""
    fit = qc.fit(c.formula(10), counts(rows, 10), "id", "poisson")
    return lambda: fit.bootstrap(replicates, kind, progress=False)
