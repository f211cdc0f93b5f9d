"""A scan with relatives beside BOLT-LMM: time, memory and power. Also what streaming saves.

On Debian, the peer comes with: apt-get install bolt-lmm
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.speed.scan_speed import each_variant
from qcjax.datasets.cohort import spaced_variants, write_bed
from qcjax.datasets.sibships import Sibships

TRAITS, PLANTED = "a:gaussian,b:bernoulli,c:poisson", 100


def write_families(folder, samples, count):
    """Pairs of siblings. Every tenth variant is causal, and some have a far larger effect."""
    rng, families, variants = (
        np.random.default_rng(0),
        Sibships.of(samples, 2, 0.05),
        spaced_variants(count),
    )
    planted, latent = np.arange(PLANTED) * (count // PLANTED), np.zeros((samples, 3))
    effects = rng.normal(0, np.sqrt(4 / count), (count, 3)) * (np.arange(count) % 10 == 0)[:, None]
    effects[planted] = rng.choice([-1, 1], (PLANTED, 3)) * np.sqrt(0.1 / PLANTED)

    def blocks():
        for start in range(0, count, 500):
            own = effects[start : start + 500]
            g = families.genotypes(rng, frequency := rng.uniform(0.05, 0.5, len(own)))
            causal, sizes = own.any(axis=1), np.sqrt(2 * frequency * (1 - frequency))[:, None]
            latent[:] += (g[causal] - 2 * frequency[causal, None]).T @ (own / sizes)[causal]
            yield g

    folder.mkdir()
    write_bed(folder / "all", ids := [f"s{k}" for k in range(samples)], variants, blocks())
    x = rng.normal(size=samples)
    z = latent + np.sqrt(0.5) * rng.normal(size=latent.shape) + 0.2 * x[:, None]
    traits = {"a": z[:, 0], "b": 1 * (z[:, 1] > 0.8), "c": rng.poisson(np.exp(0.5 + z[:, 2] / 2))}
    table = pd.DataFrame({"FID": ids, "IID": ids, **traits, "x": x})
    table.to_csv(folder / "pheno.txt", sep="\t", index=False)
    return planted


def command(folder, *words):
    inputs = ["--bfile", folder / "all", "--pheno", folder / "pheno.txt", "--covariates", "x"]
    (folder / "scan.model.npz").unlink(missing_ok=True)
    words = [*inputs, "--traits", TRAITS, "--out", folder / "scan", "--overwrite", *words]
    return c.process(c.QCJAX, "gwas", *words, QCJAX_CACHE_DIR="")


def bolt(folder):
    table, out = folder / "pheno.txt", folder / "bolt.txt"
    files = {"bfile": folder / "all", "phenoFile": table, "covarFile": table, "statsFile": out}
    words = [f"--{name}={path}" for name, path in files.items()]
    words += ["--phenoCol=a", "--qCovarCol=x", f"--numThreads={os.cpu_count()}", "--verboseStats"]
    # It has threads of its own, which those of BLAS would fight.
    seconds, peak, _ = c.process("bolt", *words, "--lmmInfOnly", OPENBLAS_NUM_THREADS="1")
    return seconds, peak, pd.read_csv(out, sep="\t").CHISQ_BOLT_LMM_INF


def beside_bolt(folder, planted, ours):
    if not c.installed("bolt"):
        return []
    seconds, peak, theirs = bolt(folder)
    # The scan holds each trait's own test too.
    wald = pd.read_csv(folder / "scan.tsv", sep="\t").eval("(GLM_BETA_a / GLM_SE_a) ** 2")
    print(f"BOLT-LMM, one trait: {seconds:.3g} s, {peak:.3g} GB")
    gain = (wald[planted].mean() - 1) / (theirs[planted].mean() - 1)
    return [
        c.at_most("three traits / BOLT's one", ours / seconds, 1),
        c.at_least("noncentrality / BOLT's", gain, 0.95),
    ]


def further_variants(folder, count):
    """With the model at hand. Both runs take variants of every chromosome."""

    def run(**more):
        def scan(n):
            ids = [f"snp{k + 1}" for k in range(0, count, count // n)]
            inputs = folder / "all", folder / "pheno.txt", TRAITS
            qc.scan(
                *inputs, covariates=["x"], extract=ids, refit="none", log=lambda _: None, **more
            )

        return scan, (count // 10, count)

    runs = {"plain": run(), "related": run(related=True, model_file=folder / "scan.model.npz")}
    t = each_variant(runs, 3)
    print(f"Each further variant: {t['plain']:.3g} ms plain, {t['related']:.3g} ms with relatives")
    return [c.at_most("each further variant / a plain scan's", t["related"] / t["plain"], 1.5)]


def streaming(folder, count):
    peaks = []
    for n in (count // 10, count):
        write_families(folder / f"v{n}", 1_000, n)
        peaks.append(command(folder / f"v{n}", "--refit", "none", "--ssf")[1])
    print(f"Peak memory with {count // 10} and {count} variants: {peaks[0]:.3g}, {peaks[1]:.3g} GB")
    return [c.at_most("memory with ten times the variants", peaks[1] / peaks[0], 1.2)]


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--no-larger", action="store_true", help="skip four times the samples")
    args = parser.parse_args()
    c.print_machine()
    samples, count, many = (500, 1_000, 2_000) if args.quick else (20_000, 50_000, 1_000_000)
    with tempfile.TemporaryDirectory() as name:
        times, targets = [], []
        for n in [samples, 4 * samples][: 2 - (args.no_larger or args.quick)]:
            planted = write_families(folder := Path(name) / f"n{n}", n, count)
            seconds, peak, printed = command(folder, "--related")
            print(f"{printed}\n{n} samples, {count} variants: {seconds:.3g} s, {peak:.3g} GB")
            targets.append(c.at_most(f"GB beyond the packed, at {n}", peak - n * count / 4e9, 2))
            times.append(seconds)
            if n == samples:
                targets += beside_bolt(folder, planted, seconds) if not args.quick else []
                targets += further_variants(folder, count)
        targets += [c.at_most("four times the samples", b / times[0], 4) for b in times[1:]]
        c.print_targets(targets + streaming(Path(name), many))
