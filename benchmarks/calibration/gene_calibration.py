"""How often the tests of genes reject null genes, with frequencies and linkage from a coalescent.

Each case draws its genes once, and tests them against many draws of the traits.
"""

import contextlib
import functools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import qcjax as qc
from benchmarks.calibration.calibration import latent
from benchmarks.calibration.relatives import write_variants
from benchmarks.shared import common as c
from benchmarks.shared import exomes
from qcjax.datasets.sibships import Sibships
from qcjax.gwas.association.variants import score_test
from qcjax.gwas.genes.block import GeneScanner

MIXED = {"a": "gaussian", "b": "bernoulli", "c": "poisson"}
CASES = {
    "gaussian": dict.fromkeys("abc", "gaussian"),
    "skewed": MIXED,
    "1% cases": {"b": "bernoulli"},
    "sibships": MIXED,
    "missing calls": MIXED,
}
LEVELS = (1e-3, 1e-4)
# The draws of the traits for each case.
DRAWS = dict(zip(CASES, [30, 15, 10, 15, 8], strict=True))


def traits_of(case, rng, families, x, poorly_called):
    n = families.family.size
    z = latent(rng, n, 0.3)
    if case == "sibships":
        home = rng.normal(size=(n, 3))[families.family]
        z = (2 * z + 2 * families.background(rng, 3) + home) / 3
    z = (z + 0.3 * x[:, None]) / np.hypot(1, 0.3)
    if case == "missing calls":
        # Calls fail in a batch that holds more than its share of cases, and is no covariate.
        z = z + 0.5 * (poorly_called - poorly_called.mean())[:, None]
    y = pd.DataFrame(z, columns=list("abc"))
    if case != "gaussian":
        cases = 0.01 if case == "1% cases" else 0.05
        y = y.assign(b=1 * (y.b > -special.ndtri(cases)), c=rng.poisson(np.exp(0.7 * y.c)))
    if case == "skewed":
        y["a"] = np.exp(y.a)
    if case == "missing calls":
        y["c"] = y.c.mask(rng.random(n) < 0.3)
    return y.assign(IID=range(n), x=x)


@contextlib.contextmanager
def shortcuts():
    """Build each block's masks for the first draw alone, and skip the burdens' effects."""
    built, build = {}, GeneScanner.masks_of

    def masks_of(scanner, job):
        if job.parts[0] not in built:
            masks = build(scanner, job)
            built[job.parts[0]] = masks._replace(linkage=functools.cache(masks.linkage))
        return built[job.parts[0]]

    with (
        mock.patch.object(GeneScanner, "masks_of", masks_of),
        mock.patch.object(score_test, "batch_effects", lambda *_: {}),
    ):
        yield


def null_tests(case, people, genes, draws, device):
    """-log10 p of the burden tests, of SKAT, of their combinations, and of the genes."""
    rng, found = np.random.default_rng(list(case.encode())), []
    families = Sibships.of(people, 4 if case == "sibships" else 1, 0)
    x, poorly_called = rng.normal(size=people), rng.random(people) < 0.2

    def gene(size):
        if case == "sibships":
            return exomes.siblings(rng, families, size)
        g = exomes.unrelated(rng, people, size)
        rates = np.where(poorly_called, 0.1, 0.01)
        return exomes.with_gaps(rng, g, rates) if case == "missing calls" else g

    with tempfile.TemporaryDirectory() as name, shortcuts():
        exome, model = Path(name) / "exome", Path(name) / "model"
        sizes = np.ceil(rng.lognormal(np.log(20), 0.8, genes)).astype(int)
        more = {"set_list": exomes.write_exome(exome, people, sizes, map(gene, sizes))}
        more |= {"covariates": ["x"], "device": device, "progress": False, "log": lambda _: None}
        if case == "sibships":
            write_variants(model, rng, families, 3_000, [0.05, 0.5])
            more |= {"related": True, "model_genotypes": model}
        for _ in range(draws):
            result = qc.scan_genes(
                exome, traits_of(case, rng, families, x, poorly_called), CASES[case], **more
            )
            # Two cut-offs that take the same variants are one test.
            rows = result.table.drop_duplicates(["GENE", "N_VARIANTS"])
            found.append([rows.BURDEN_LOG10P, rows.SKAT_LOG10P, rows.LOG10P, result.genes.LOG10P])
    return [pd.concat(each).dropna().to_numpy() for each in zip(*found, strict=True)]


def rate(log10p, level):
    """The rate over the nominal one, and its text with the count and a 95% Poisson interval."""
    count, expected = np.sum(log10p > -np.log10(level)), level * log10p.size
    low, high = np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [count, count + 1])) / expected
    return count / expected, f"{count / expected:.2f} ({count}; {low:.2f} to {high:.2f})"


def main():
    parser = c.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--draws", type=int, help="of the traits, for each case's 4,000 genes")
    given = parser.parse_args()
    cases = ["1% cases"] if given.quick else given.cases
    c.print_machine()
    rows, targets = [], []
    for case in cases:
        sizes = (2_000, 100, 2) if given.quick else (6_000, 4_000, given.draws or DRAWS[case])
        tests = null_tests(case, *sizes, given.device)
        for name, log10p in zip(["burden", "SKAT", "both", "gene"], tests, strict=True):
            rates = [rate(log10p, level)[1] for level in (0.05, *LEVELS)]
            rows.append([case, name, log10p.size, *rates])
        for level in LEVELS:
            lowest = 0.5 if case == "gaussian" else 0
            targets.append(c.within(f"{case}, {level:g}", rate(tests[-1], level)[0], lowest, 1.5))
    c.print_table(["case", "test", "tests", "0.05", *(f"{level:g}" for level in LEVELS)], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
