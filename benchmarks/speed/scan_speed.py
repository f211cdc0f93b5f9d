"""The scan beside plink2, at 80,000 samples, 7 covariates, a Gaussian and two binary traits.

The time for each further variant is the difference between a longer and a shorter run, over the
difference in their variants. On Debian, the peer comes with: apt-get install plink2
"""

import os
import tempfile
from pathlib import Path

import numpy as np

import qcjax as qc
from benchmarks.shared import biobank, peers
from benchmarks.shared import common as c
from qcjax.datasets.cohort import spaced_variants, write_bed
from qcjax.estimation.fitting import Options
from qcjax.genotypes.bgen import open_bgen
from qcjax.gwas.association.variants.refit import refit
from qcjax.runtime.settings import working


def first(folder, count):
    path = folder / f"first{count}.txt"
    path.write_text("\n".join(f"snp{k + 1}" for k in range(count)))
    return path


def each_variant(runs, repeats):
    """Milliseconds for each further variant. `runs` has a function of a count, and two counts."""
    works = {
        (name, n): lambda run=run, n=n: run(n)
        for name, (run, counts) in runs.items()
        for n in counts
    }
    t = c.race(works, repeats)[1]
    return {name: 1e3 * (t[name, b] - t[name, a]) / (b - a) for name, (_, (a, b)) in runs.items()}


def null_and_refit(table, repeats, device):
    terms, families = (
        " + ".join(biobank.COVARIATES),
        {"bmi": "gaussian", "sbp": "bernoulli", "dbp": "bernoulli"},
    )

    def null():
        return qc.fit_multivariate(f"bmi + sbp + dbp ~ {terms}", table, families, device=device)

    (_, fitted, sample), site = null()._analysis, Options(device=device).site()
    g = np.random.default_rng(1).binomial(2, 0.3 + 0.01 * np.tanh(table.bmi))

    def one_refit():
        with working(site):
            assert refit(fitted, sample, g, site, np.ones(3, bool)) is not None

    works = {
        "null": null,
        "refit": one_refit,
        "GLMs": lambda: [peers.glm(f"{y} ~ {terms}", table, f) for y, f in families.items()],
    }
    t = c.race(works, repeats)[1]
    print(
        f"Null fit {t['null']:.3g} s, with Gamma's share at "
        f"{fitted.model.strength(fitted.x):.2f}; one refit {t['refit']:.3g} s; "
        f"three GLMs {t['GLMs']:.3g} s"
    )
    return [
        c.at_most("null fit / three GLMs", t["null"] / t["GLMs"], 3),
        c.at_most("one refit / three GLMs", t["refit"] / t["GLMs"], 1),
    ]


def formats(folder, count, scan, repeats):
    def plink(*words):
        return c.process(
            "plink2",
            "--bfile",
            folder / "all",
            "--threads",
            os.cpu_count(),
            "--out",
            folder / "all",
            *words,
        )

    def glm(*words):
        return lambda n: plink(
            "--extract", first(folder, n), *biobank.inputs(folder), "--glm", "hide-covar", *words
        )

    def decode(n):
        with open_bgen(folder / "all.bgen") as reader:
            return [variant.alt_dosage[0] for _, variant in zip(range(n), reader, strict=False)]

    short, few = count // 100, count // 25
    runs = {".bed": (lambda n: scan("all.bed", n), (short, count // 2))}
    if c.installed("plink2"):
        plink("--make-pgen", "--extract", first(folder, count // 2))
        plink("--export", "bgen-1.2", "bits=8", "--extract", first(folder, 5 * few))
        runs |= {
            ".pgen": (lambda n: scan("all.pgen", n), (short, count // 2)),
            "BGEN": (lambda n: scan("all.bgen", n), (short, 5 * few)),
            "BGEN, decoding alone": (decode, (short, 5 * few)),
            # Its null Firth fit does not converge at this size.
            "plink2 cc-residualize": (glm("no-firth", "cc-residualize"), (short, few)),
            "plink2, Gaussian trait": (glm("--pheno-name", "bmi"), (short, 4 * few)),
        }
    t = each_variant(runs, repeats)
    c.print_table(
        ["each further variant", "ms"], [[name, f"{value:.3g}"] for name, value in t.items()]
    )
    return (
        []
        if len(t) == 1
        else [
            c.at_least("plink2 cc-residualize / scan", t["plink2 cc-residualize"] / t[".bed"], 10),
            c.at_most(
                "scan / plink2 on the Gaussian trait", t[".bed"] / t["plink2, Gaussian trait"], 1
            ),
            c.at_most(".pgen / .bed", t[".pgen"] / t[".bed"], 2),
        ]
    )


def special_cases(folder, table, count, repeats, device):
    """Each further variant's time in other kinds of data, over that with no missing call."""
    rng, samples, control = np.random.default_rng(2), len(table), table.sbp.to_numpy() == 0
    common = biobank.genotypes(rng, count, samples)

    def chance(shares):
        return rng.integers(2**16, size=common.shape, dtype=np.uint16) < 2**16 * shares

    def lacking(shares):
        return np.where(chance(shares), np.int8(-1), common)

    def run(name, g, chromosome="1"):
        prefix = folder / f"case{len(list(folder.glob('case*.bed')))}"
        write_bed(prefix, list(table.IID), spaced_variants(count).assign(CHROM=chromosome), [g])
        lines = (f"{each} {each} 0 0 {1 + k % 2} -9\n" for k, each in enumerate(table.IID))
        prefix.with_suffix(".fam").write_text("".join(lines))
        more = {
            "covariates": biobank.COVARIATES,
            "refit": "none",
            "progress": False,
            "device": device,
        }

        def scan(n):
            return qc.scan(prefix, table, biobank.TRAITS, extract=first(folder, n), **more)

        return name, (scan, (count // 8, count))

    runs = [
        run("no missing call", common),
        run("X, with known sexes", common, "X"),
        run("rare", chance(50 / samples).view(np.int8)),
        run("10% missing at random", lacking(0.1)),
        run("20% of controls missing, anew for each", lacking(0.2 * control)),
        run("60% of controls missing, anew for each", lacking(0.6 * control)),
    ]
    t = each_variant(dict(runs), repeats)
    rows = [[name, f"{value / t['no missing call']:.2f}"] for name, value in t.items()]
    c.print_table(["variants", "time, over that with no missing call"], rows)


def memory(folder, count):
    peaks = []
    for n in (count // 10, count):
        words = [
            "--bfile",
            folder / "all",
            "--extract",
            first(folder, n),
            "--traits",
            biobank.TRAITS,
            "--out",
            folder / f"m{n}",
        ]
        seconds, peak, _ = c.process(c.QCJAX, "gwas", *biobank.inputs(folder), *words)
        print(f"`qcjax gwas` on {n} variants: {seconds:.3g} s, {peak:.3g} GB")
        peaks.append(peak)
    return [
        c.at_most("peak memory, GB", max(peaks), 2),
        c.at_most("its growth with ten times the variants", peaks[1] / peaks[0], 1.1),
    ]


def workers(count, scan):
    import distributed

    times, cores = [], sorted(os.sched_getaffinity(0))
    for size in (1, 2):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with (
            distributed.LocalCluster(n_workers=size, **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            for pid, core in zip(client.run(os.getpid).values(), cores, strict=False):
                for thread in os.listdir(f"/proc/{pid}/task"):
                    os.sched_setaffinity(int(thread), [core])
            scan("all.bed", count // 20, client=client)
            times.append(c.seconds(lambda client=client: scan("all.bed", count, client=client)))
    print(f"{count} variants: {times[0]:.3g} s on one worker, {times[1]:.3g} s on two")
    return [c.at_least("one one-core worker / two", times[0] / times[1], 1.6)]


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine("statsmodels", "pgenlib", "bgen")
    samples, count, repeats = (1_000, 5_000, 1) if args.quick else (80_000, 100_000, 2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table, _ = biobank.write_biobank(folder, samples, count, hits=5)

        def scan(file, n, **more):
            more |= {
                "covariates": biobank.COVARIATES,
                "extract": first(folder, n),
                "device": args.device,
            }
            return qc.scan(folder / file, table, biobank.TRAITS, progress=False, **more).table

        fast, exact = (
            scan("all.bed", count // 10, precision=kind).LOG10P for kind in ("float32", "float64")
        )
        targets = [
            c.at_most(
                "error in LOG10P against float64",
                (abs(fast - exact) / np.maximum(exact, 1)).max(),
                1e-3,
            )
        ]
        targets += null_and_refit(table, 2 * repeats + 1, args.device) + formats(
            folder, count, scan, repeats
        )
        special_cases(folder, table, count // 16, 4 * repeats - 3, args.device)
        c.print_targets(targets + memory(folder, count) + workers(count, scan))
