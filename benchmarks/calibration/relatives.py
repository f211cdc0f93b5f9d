"""Scans with relatives, ancestry or sex on X: how often they reject null variants. Also the mice's
peaks beside GEMMA's.

On Debian, the mice and the peer come with: apt-get install gemma gemma-doc
"""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import qcjax as qc
from benchmarks.calibration.calibration import latent, mixed, rate
from benchmarks.shared import common as c
from benchmarks.shared import mice
from qcjax.datasets.cohort import spaced_variants, write_bed
from qcjax.datasets.sibships import Sibships

MIXED = {"a": "gaussian", "b": "bernoulli", "c": "poisson"}


def scanned(*inputs, **more):
    return qc.scan(*inputs, refit="none", progress=False, log=lambda _: None, **more)


def write_variants(prefix, rng, families, count, frequencies):
    draws = (
        families.genotypes(rng, rng.uniform(*frequencies, min(2_000, count - start)))
        for start in range(0, count, 2_000)
    )
    write_bed(prefix, map(str, range(families.family.size)), spaced_variants(count), draws)


def family_traits(case, rng, families):
    """Heritable, with genes that correlate the traits where their surroundings do not."""
    n = families.family.size
    genes = families.background(rng, 3) @ np.linalg.cholesky(0.3 * np.eye(3) + 0.7).T
    home = rng.normal(size=(n, 3))[families.family] * ("home" in case)
    z = 0.75 * genes + 0.45 * home + 0.5 * latent(rng, n, -0.2)
    y = mixed(rng, z / z.std(axis=0), 2.326 if "rare" in case else 0.5)
    y[rng.random(y.shape) < 0.2 * ("missing" in case)] = np.nan
    return pd.DataFrame(y, columns=list(MIXED)).assign(IID=range(n), x=rng.normal(size=n))


def in_families(case, samples, count, replicates, seed):
    """LOG10P of null variants. The traits' genes are not among the model's variants."""
    rng, found = np.random.default_rng([seed, *case.encode()]), []
    families = Sibships.of(samples, 1 if "unrelated" in case else 4, 0.3)
    with tempfile.TemporaryDirectory() as name:
        tested, model = Path(name) / "tested", Path(name) / "model"
        frequencies = [20 / samples] * 2 if "rare" in case else [0.02, 0.5]
        write_variants(tested, rng, families, count, frequencies)
        write_variants(model, rng, families, 4_000, [0.05, 0.5])
        more = {} if "unrelated" in case else {"related": True, "model_genotypes": model}
        more |= {"covariance": "unstructured"} if "unstructured" in case else {}
        traits = {"b": "bernoulli"} if "alone" in case else MIXED
        for _ in range(replicates):
            table = family_traits(case, rng, families)
            found.append(scanned(tested, table, traits, covariates=["x"], **more).table.LOG10P)
    return np.concatenate(found).astype(np.float32), len(traits)


def in_mice(case, _, __, replicates, seed):
    """Traits come from the odd chromosomes, and the even ones are tested."""
    rng, found = np.random.default_rng(seed), []
    with tempfile.TemporaryDirectory() as name:
        people, variants, g = mice.unpack(Path(name))
        odd = g[:, (variants.CHROM % 2 == 1) & (g.std(axis=0) > 0)].astype(np.float32)
        for _ in range(replicates):
            z = odd @ rng.normal(size=(odd.shape[1], 2))
            z = (z - z.mean(axis=0)) / z.std(axis=0) + latent(rng, len(z), 0.3, 2)
            table = people.assign(a=z[:, 0], b=1 * (z[:, 1] > 0.7))
            more = {"related": True, "chromosomes": range(2, 20, 2)}
            found.append(
                scanned(Path(name) / "mice", table, "a:gaussian,b:bernoulli", **more).table
            )
    return pd.concat(found).LOG10P.to_numpy(), 2


def ancestry_shares(case, rng, families):
    """Each family's shares of three populations, of which two are minorities."""
    count = families.family[-1] + 1
    if "admixed" in case:
        return rng.dirichlet([0.7, 0.2, 0.1], count)
    return np.eye(3)[rng.choice(3, count, p=[0.7, 0.2, 0.1])]


def write_ancestries(prefix, rng, families, shares, count, lowest):
    """The populations' frequencies follow Balding and Nichols's model, with an Fst of 0.1."""

    def block(size):
        common = rng.uniform(lowest, 0.5, (size, 1))
        frequency = rng.beta(9 * common, 9 * (1 - common), (size, 3)) @ shares.T
        g = np.zeros((size, families.family.size), np.int8)
        for _ in ("mother", "father"):
            one, other = (rng.random((2, *frequency.shape)) < frequency)[..., families.family]
            g += np.where(rng.integers(2, size=g.shape, dtype=bool), one, other)
        return g

    draws = (block(min(1_000, count - start)) for start in range(0, count, 1_000))
    write_bed(prefix, map(str, range(families.family.size)), spaced_variants(count), draws)


def in_ancestries(case, samples, count, replicates, seed):
    """No principal component is given, so the scan must find the ancestry itself."""
    rng, found = np.random.default_rng([seed, *case.encode()]), []
    families = Sibships.of(samples, 4 if "sibships" in case else 1, 0)
    shares = ancestry_shares(case, rng, families)
    own, traits = shares[families.family], MIXED if "three" in case else {"b": "bernoulli"}
    traits = {"a": "gaussian"} if "variance" in case else traits
    with tempfile.TemporaryDirectory() as name:
        tested, model = Path(name) / "tested", Path(name) / "model"
        write_ancestries(tested, rng, families, shares, count, 0.02)
        write_ancestries(model, rng, families, shares, min(count, 4_000), 0.05)
        for _ in range(replicates):
            z = 0.6 * families.background(rng, 3) + 0.8 * latent(rng, samples, 0.3)
            table = pd.DataFrame(
                {
                    "IID": range(samples),
                    "a": z[:, 0] * (own @ [1, 2, 3]),
                    "b": 1 * (z[:, 1] < special.ndtri(own @ [0.03, 0.3, 0.15])),
                    "c": rng.poisson(np.exp(0.5 * z[:, 2]) * (own @ [1, 2, 5])),
                }
            )
            found.append(scanned(tested, table, traits, related=True, model_genotypes=model).table)
    return tests_of(case, pd.concat(found), traits)


def on_x(case, samples, count, replicates, seed):
    """Males have the disease more often, and their sex is in the .fam but is no covariate."""
    rng, found = np.random.default_rng([seed, *case.encode()]), []
    families = Sibships.of(samples, 4 if "sibships" in case else 1, 0)
    male, ids = rng.random(samples) < 0.5, list(map(str, range(samples)))

    def block(size):
        frequency = rng.uniform(0.05, 0.5, (size, 1))
        parents = rng.random((3, size, families.family[-1] + 1)) < frequency
        father, one, other = parents[..., families.family].astype(np.int8)
        mother = np.where(rng.integers(2, size=one.shape, dtype=bool), one, other)
        return mother + np.where(male, mother, father)

    with tempfile.TemporaryDirectory() as name:
        tested, model = Path(name) / "tested", Path(name) / "model"
        draws = (block(min(1_000, count - start)) for start in range(0, count, 1_000))
        write_bed(tested, ids, spaced_variants(count).assign(CHROM="X"), draws)
        fam = pd.DataFrame({"FID": ids, "IID": ids, "PAT": 0, "MAT": 0, "SEX": 2 - male, "y": -9})
        fam.to_csv(f"{tested}.fam", sep="\t", header=False, index=False)
        more = {"related": True, "model_genotypes": model} if "sibships" in case else {}
        if more:
            write_variants(model, rng, families, 4_000, [0.05, 0.5])
        for _ in range(replicates):
            z = 0.6 * families.background(rng, 1)[:, 0] + 0.8 * rng.normal(size=samples)
            table = fam[["IID"]].assign(b=1 * (z < special.ndtri(np.where(male, 0.2, 0.03))))
            found.append(scanned(tested, table, "b:bernoulli", **more).table)
    return tests_of(case, pd.concat(found), ["b"])


def tests_of(case, table, traits):
    """LOG10P of the scan's own test, or of the first trait's effect over its standard error."""
    if "GLM_BETA" not in case:
        return table.LOG10P.to_numpy(), len(traits)
    name = next(iter(traits))
    wald = (table[f"GLM_BETA_{name}"] / table[f"GLM_SE_{name}"]).to_numpy() ** 2
    return -np.log10(special.chdtrc(1, wald)), 1


def null_tests(case, *plan):
    designs = {"the mice": in_mice, "ancestry": in_ancestries, "X without sex": on_x}
    return designs.get(case.split(",")[0], in_families)(case, *plan)


def gemma_without(folder, chromosome, variants, g):
    """GEMMA's score tests of one chromosome for each trait, with the others as the kinship."""
    others = g[:, chromosome != variants.CHROM].astype(np.float32)
    others -= others.mean(axis=0)
    np.savetxt(folder / f"k{chromosome}", others @ others.T / others.shape[1], "%.5f", "\t")
    variants.ID[chromosome == variants.CHROM].to_csv(
        folder / f"s{chromosome}", index=False, header=False
    )
    found = {}
    for trait, column in {"CD8": 1, "MCH": 6}.items():
        words = f"gemma -bfile mice -k k# -snps s# -n {column} -lmm 3 -outdir . -o out#"
        subprocess.run(
            words.replace("#", str(chromosome)).split(), cwd=folder, check=True, capture_output=True
        )
        table = pd.read_csv(folder / f"out{chromosome}.assoc.txt", sep="\t", index_col="rs")
        found[trait] = -np.log10(table.p_score)
    return pd.DataFrame(found)


def peaks():
    with tempfile.TemporaryDirectory() as name:
        traits, variants, g = mice.unpack(folder := Path(name))
        jobs = [(folder, k, variants, g) for k in range(1, 20)]
        theirs, rows, agree = pd.concat(c.on_all_cores(gemma_without, jobs)), [], []
        for trait in theirs:
            ours = scanned(folder / "mice", traits, {trait: "gaussian"}, related=True).table
            both = ours.join(theirs[trait].dropna(), on="ID", how="inner")
            print(f"{trait}: LOG10P correlates by {both.LOG10P.corr(both[trait]):.3f}")
            for chromosome, part in both.groupby("CHROM", sort=False):
                if (tops := part[["LOG10P", trait]].max()).max() > 7.30103:
                    places = part.POS[part[["LOG10P", trait]].idxmax()] / 1e6
                    rows.append([trait, chromosome, *(f"{v:.1f}" for v in (*tops, *places))])
                    agree.append(tops.min() > 7.30103 and np.ptp(places) < 2)
    c.print_table(["trait", "chromosome", "LOG10P", "GEMMA's", "Mb", "GEMMA's"], rows)
    return [c.at_least(f"peaks that both find, of {len(agree)}", sum(agree), len(agree))]


#: Samples, variants and replicates, for each of two seeds.
PLANS = {
    "sibships": (4_000, 25_000, 2),
    "sibships, a shared home, 20% missing": (4_000, 25_000, 2),
    "sibships, unstructured": (4_000, 25_000, 2),
    "rare variants, 1% cases": (12_000, 50_000, 2),
    "rare variants, 1% cases, that trait alone": (12_000, 50_000, 2),
    "ancestry, unequal prevalence": (4_000, 25_000, 2),
    "ancestry, unequal prevalence, by GLM_BETA": (4_000, 25_000, 2),
    "ancestry, unequal variance": (4_000, 25_000, 2),
    "ancestry, admixed sibships, three traits": (4_000, 25_000, 2),
    "X without sex": (4_000, 25_000, 2),
    "X without sex, sibships": (4_000, 25_000, 2),
    "the mice": (0, 0, 12),
    "the far tail, sibships": (2_000, 500_000, 20),
    "the far tail, unrelated": (2_000, 500_000, 20),
}
QUICK = ["sibships", "ancestry, unequal prevalence", "ancestry, unequal variance", "X without sex"]


def calibration(plans):
    jobs = [(case, *plan, seed) for case, plan in plans.items() for seed in range(2)]
    results, rows, targets = c.on_all_cores(null_tests, jobs), [], []
    for case, (first, df), (second, _) in zip(plans, results[::2], results[1::2], strict=True):
        values = np.r_[first, second]
        inflation = special.chdtri(df, 10 ** -float(np.nanmedian(values))) / special.chdtri(df, 0.5)
        rates = [rate(values, level) for level in (1e-3, 1e-4, 1e-6)]
        rows.append([case, np.sum(values >= 0), *(f"{v:.2f}" for v in (inflation, *rates))])
        if "rare" in case or "far" in case:
            level = 1 + ("far" in case)
            targets.append(c.at_most(f"{case}: at {('1e-4', '1e-6')[level - 1]}", rates[level], 2))
        else:
            targets.append(c.within(f"{case}: inflation", inflation, 0.95, 1.05))
            targets.append(c.within(f"{case}: at 1e-3", rates[0], 0.7, 1.3))
    c.print_table(["design", "tests", "inflation", "at 1e-3", "at 1e-4", "at 1e-6"], rows)
    return targets


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--only", default="", help="a pattern for the designs to run, or `peaks`")
    args = parser.parse_args()
    c.print_machine()
    plans = dict.fromkeys(QUICK, (500, 1_000, 1)) if args.quick else PLANS
    plans = {case: plan for case, plan in plans.items() if re.search(args.only, case)}
    if "the mice" in plans and not mice.available():
        del plans["the mice"]
    targets = calibration(plans) if plans else []
    if (
        re.search(args.only, "peaks")
        and not args.quick
        and mice.available()
        and c.installed("gemma")
    ):
        targets += peaks()
    c.print_targets(targets)
