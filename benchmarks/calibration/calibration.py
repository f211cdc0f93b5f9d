"""How often the scan's tests reject null variants, under traits that follow the model or not."""

import tempfile
import warnings
from pathlib import Path

import bed_reader
import jax
import numpy as np
import pandas as pd
from scipy import special

import qcjax as qc
from benchmarks.shared import common as c

MIXED = ["gaussian", "bernoulli", "poisson"]


def latent(rng, n, correlation, size=3):
    lags = np.abs(np.subtract.outer(*2 * [np.arange(size)]))
    return rng.multivariate_normal(np.zeros(size), correlation**lags, n)


def from_the_model(rng, x):
    families, eta = [qc.Gaussian(), qc.Bernoulli(), qc.Poisson()], np.outer(x, [0.5, 0.3, 0.2])
    return np.array(
        qc.group_sample(jax.random.key(rng.integers(2**31)), families, qc.AR1(1.0, 0.5), eta), float
    )


def mixed(rng, z, cut=0.5):
    return np.column_stack([z[:, 0], z[:, 1] > cut, rng.poisson(np.exp(0.5 + 0.8 * z[:, 2]))])


def traits(case, rng, x):
    """The traits, as (samples, traits), and their families."""
    z = latent(rng, x.size, 0.9 if "0.9" in case else 0.5) + 0.3 * x[:, None]
    if case == "the model":
        return from_the_model(rng, x), MIXED
    if case.startswith("Gaussian"):
        return z, ["gaussian"] * 3
    if case == "thresholded":
        return np.column_stack([z[:, 0], z[:, 1] > 0.5, z[:, 2] > 1]), [
            "gaussian",
            "bernoulli",
            "bernoulli",
        ]
    if case == "ordinal and zero-inflated":
        counts = (rng.random(x.size) < 0.7) * rng.poisson(np.exp(1 + 0.5 * z[:, 1]))
        cost = (z[:, 2] > -0.5) * rng.gamma(2, np.exp(z[:, 2] / 2))
        y = np.column_stack([np.digitize(z[:, 0], [-1, 0, 0.5, 1.5]), counts, cost])
        return y, ["ordinal", qc.ZeroInflated(qc.Poisson()), qc.ZeroInflated(qc.Gamma())]
    if case == "30% missing":
        return np.where(rng.random(z.shape) < 0.3, np.nan, mixed(rng, z)), MIXED
    if case == "ancestry":
        return mixed(rng, z * np.exp(0.2 * x[:, None]) + 0.3 * x[:, None], cut=1.2), MIXED
    if case == "a trait measured in cases":
        y = mixed(rng, z)
        y[rng.random(x.size) > np.where(y[:, 1], 0.9, 0.05), 0] = np.nan
        return y, MIXED
    if case.startswith("40 carriers, 1% cases"):
        return np.column_stack([z[:, 0], z[:, 1] > np.quantile(z[:, 1], 0.99), z[:, 2] > 0.5]), [
            "gaussian",
            "bernoulli",
            "bernoulli",
        ]
    if case == "40 carriers, two alike 1% traits":
        z[:, 2] = z[:, 1] + 0.2 * rng.normal(size=x.size)
        return np.column_stack([z[:, 0], z[:, 1:] > np.quantile(z[:, 1], 0.99)]), [
            "gaussian",
            "bernoulli",
            "bernoulli",
        ]
    return mixed(rng, z), MIXED


def null_variants(case, rng, x, count, lacking):
    """(variants, samples)"""
    if "carriers" in case:
        g = np.zeros((count, x.size), np.int8)
        pools = [(np.arange(x.size), 40)]
        if "missing" in case:
            pools = [(np.flatnonzero(lacking), 54), (np.flatnonzero(~lacking), 6)]
        for row in g:
            for pool, size in pools:
                row[pool[rng.choice(pool.size, size, replace=False)]] = 1
        return g
    odds = special.logit(rng.uniform(0.05, 0.5, (count, 1))).astype(np.float32)
    if "ancestry" in case:
        odds = odds + rng.normal(0, 0.7, (count, 1)).astype(np.float32) * x.astype(np.float32)
    levels = (65_536 * special.expit(odds)).astype(np.uint16)
    return sum(
        (rng.integers(65_536, size=(count, x.size), dtype=np.uint16) < levels).view(np.int8)
        for _ in range(2)
    )


def drop_calls(case, rng, g, y, x):
    """Calls go missing whatever the genotype: for each variant anew, or for 500 at a time."""
    chance, run = {
        "calls missing in 90% of controls": (0.9 * (y[:, 1] == 0), 500),
        "calls missing in 8% of cases, by ancestry": (0.08 * y[:, 1], 1),
        "calls missing at high values, by ancestry": (0.8 * (y[:, 0] > 0.5), 500),
        "calls missing in 60% of controls, anew, by ancestry": (0.6 * (y[:, 1] == 0), 1),
        "40 carriers, 1% cases, 20% of controls uncalled anew": (0.2 * (y[:, 1] == 0), 1),
        "calls missing in one half": (1.0 * (x > 0), len(g)),
        "40 carriers, 1% cases, 60% of controls uncalled": (0.6 * (y[:, 1] == 0), 500),
    }[case]
    for start in range(0, len(g), run):
        g[start : start + run, rng.random(x.size) < chance] = -9


def repeated_measures(rng, x, follow):
    """Counts from a GLMM with a heavy random intercept, whose 1 to 6 visits may `follow` it."""
    visits = rng.integers(1, 7, x.size)
    visit, level = rng.normal(size=visits.sum()), rng.normal(0, 0.6, x.size)
    if follow:
        visits = np.sort(visits)[np.argsort(np.argsort(level + rng.normal(0, 0.3, x.size)))]
    person = np.repeat(np.arange(x.size), visits)
    y = rng.poisson(np.exp(0.3 + (0.3 * x + level)[person] + 0.2 * visit))
    return pd.DataFrame({"IID": person, "x": x[person], "visit": visit, "y": y})


def one_cohort(case, samples, count, refits, seed, device):
    """LOG10P and CHISQ of `count` null variants, and the likelihood ratio's LOG10P for some."""
    rng = np.random.default_rng([seed, *case.encode()])
    x, more = rng.normal(size=samples), {"covariates": ["x"]}
    lacking = rng.random(samples) < 0.3
    if case.startswith("repeated measures"):
        table, families, more = (
            repeated_measures(rng, x, "follow" in case),
            {"y": "poisson"},
            {"covariates": ["x", "visit"], "repeated": True},
        )
    else:
        y, kinds = traits(case, rng, x)
        y[lacking & ("trait missing in" in case), 1] = np.nan
        table, families = (
            pd.DataFrame(y, columns=list("abc")).assign(x=x, IID=range(samples)),
            dict(zip("abc", kinds, strict=True)),
        )
    g = null_variants(case, rng, x, count, lacking)
    if "call" in case:
        drop_calls(case, rng, g, table[list("abc")].to_numpy(), x)
    g = pd.DataFrame(g.T, index=np.arange(samples), copy=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.FitWarning)
        found = qc.scan(
            g, table, families, refit="none", progress=False, device=device, **more
        ).table
        ratio = (
            qc.scan(
                g.iloc[:, :refits],
                table,
                families,
                refit="all",
                progress=False,
                device=device,
                **more,
            ).table.LRT_LOG10P
            if refits
            else []
        )
    return (
        found.LOG10P.to_numpy(),
        found.CHISQ.to_numpy() / special.chdtri(len(families), 0.5),
        np.asarray(ratio),
    )


def dropout(rng, g):
    """Five visits, and people leave after a high value. Each of `g` moves the level alone.

    The variants explain half of the levels' variance, so each is a strong one if they are few.
    """
    count, samples = g.shape
    genetic = rng.choice([-1.0, 1.0], count) @ (g - g.mean(axis=1, keepdims=True))
    level, t = genetic / genetic.std() + rng.normal(size=samples), np.arange(5.0)
    y = level[:, None] + rng.normal(0, 0.3, (samples, 1)) * t + rng.normal(size=(samples, 5))
    seen = np.c_[np.ones(samples, bool), np.cumprod(y[:, :-1] < 1.3, axis=1) > 0]
    person, visit = np.nonzero(seen)
    return pd.DataFrame({"IID": person, "t": t[visit], "y": y[seen]})


def exported_design(case, rng, samples, count):
    """The genotypes, the table, the scan's options, and the effect that is truly 0."""
    x, z = rng.normal(size=samples), latent(rng, samples, 0.5, 2)
    frequencies = rng.uniform(*((0.011, 0.03) if "1% to 3%" in case else (0.05, 0.5)), (count, 1))
    g = sum(rng.random((count, samples), np.float32) < frequencies for _ in range(2)).astype("i1")
    if "dropout" in case:
        options = {"repeated": True, "time": "t", "random": "1 + t", "by_time": True}
        return g, dropout(rng, g), {"traits": "y:gaussian", **options}, "y_x_t"
    z += 0.3 * x[:, None]
    table, family = pd.DataFrame({"IID": range(samples), "x": x, "a": z[:, 0]}), "gaussian"
    if "skewed" in case:
        table["y"] = np.exp(1.5 * z[:, 1])
    elif "cases" in case:
        table["y"], family = 1 * (z[:, 1] > np.quantile(z[:, 1], 0.99)), "bernoulli"
    else:
        # Genotypes follow the part of `a` that `y` does not share, so every variant has a large
        # effect on `a`, and none on `y`.
        own = rng.normal(size=samples).astype(np.float32)
        chances = frequencies * 2 * special.expit(rng.choice([-0.5, 0.5], (count, 1)) * own)
        g = sum(rng.random(g.shape, np.float32) < chances for _ in range(2)).astype("i1")
        table["a"], table["y"] = z[:, 1] + own, z[:, 1]
    return g, table, {"traits": f"a:gaussian,y:{family}", "covariates": ["x"]}, "y"


def exported_cohort(case, samples, count, seed, device):
    """-log10 of the p-values that GWAS-SSF gives a null effect, and of those from beta / error."""
    rng = np.random.default_rng([seed, *case.encode()])
    g, table, options, effect = exported_design(case, rng, samples, count)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.FitWarning)
        folder, ids = Path(name), [str(k) for k in range(samples)]
        labels = {"iid": ids, "chromosome": ["1"] * count, "bp_position": 1 + np.arange(count)}
        alleles = {"allele_1": ["A"] * count, "allele_2": ["C"] * count}
        bed_reader.to_bed(folder / "g.bed", g.T, labels | alleles)
        options |= {"refit": "none", "progress": False, "device": device, "ssf": True}
        qc.scan(folder / "g.bed", table, out=folder / "scan", **options)
        ssf = pd.read_csv(folder / f"scan.{effect}.ssf.tsv", sep="\t")
    wald = special.chdtrc(1, (ssf.beta / ssf.standard_error) ** 2)
    missing = (0, count - len(ssf))
    return [np.pad(-np.log10(p), missing, constant_values=np.nan) for p in (ssf.p_value, wald)]


COMMON = [
    "the model",
    "Gaussian, 0.5",
    "Gaussian, 0.9",
    "thresholded",
    "overdispersed counts",
    "ordinal and zero-inflated",
    "30% missing",
    "ancestry",
    "repeated measures",
    "repeated measures, visits follow the trait",
    "a trait measured in cases",
    "calls missing in 90% of controls",
    "calls missing in 8% of cases, by ancestry",
    "calls missing at high values, by ancestry",
    "calls missing in one half",
    "calls missing in 60% of controls, anew, by ancestry",
]
RARE = [
    "40 carriers, 1% cases",
    "40 carriers, two alike 1% traits",
    "trait missing in 54 of 60 carriers",
    "40 carriers, 1% cases, 60% of controls uncalled",
    "40 carriers, 1% cases, 20% of controls uncalled anew",
]
EXPORTED_COMMON = [
    "--ssf: a null trait beside an affected one",
    "--ssf: the slope under dropout, with an effect on the level",
]
EXPORTED_RARE = ["--ssf: a skewed trait, frequency 1% to 3%", "--ssf: 1% cases, frequency 1% to 3%"]


def rate(log10p, level):
    tested = log10p[~np.isnan(log10p)]
    return np.mean(tested > -np.log10(level)) / level if tested.size else np.nan


def limits(case, score, inflation, common):
    if common:
        return [
            c.within(f"{case}: inflation", inflation, 0.95, 1.05),
            c.within(f"{case}: rate at 1e-3", rate(score, 1e-3), 0.7, 1.3),
        ]
    return [
        c.at_most(f"{case}: rate at 1e-4", rate(score, 1e-4), 2),
        c.at_least(f"{case}: share tested", np.mean(~np.isnan(score)), 0.95),
        c.at_most(f"{case}: hits at 5e-8", np.sum(score > 7.30103), 0),
    ]


def pooled(cohort, plans, args):
    """Each chosen design, and its results over its cohorts, whose number ends its plan."""
    for case, (*sizes, cohorts) in plans.items():
        if args.only in case:
            jobs = [(case, *sizes, seed, args.device) for seed in range(cohorts)]
            yield case, map(np.concatenate, zip(*c.on_all_cores(cohort, jobs), strict=True))


def study_exports(args):
    """Prints the rates of GWAS-SSF's p-values, and returns their targets."""
    # Samples and variants in each cohort, and cohorts.
    plans = dict.fromkeys(EXPORTED_COMMON + EXPORTED_RARE, (5000, 25000, 4))
    # One cohort's variants all follow the same trait, so their tests are correlated.
    plans[EXPORTED_COMMON[0]] = (5000, 5000, 20)
    # Many variants cannot all be strong in one cohort, so this design has many small scans.
    plans[EXPORTED_COMMON[1]] = (5000, 500, 200)
    if args.quick:
        plans = dict.fromkeys([EXPORTED_COMMON[1], EXPORTED_RARE[0]], (1000, 250, 1))
    rows, targets = [], []
    for case, (score, wald) in pooled(exported_cohort, plans, args):
        inflation = special.chdtri(1, 10 ** -np.nanmedian(score)) / special.chdtri(1, 0.5)
        rates = [*(rate(score, level) for level in (1e-2, 1e-3, 1e-4)), rate(wald, 1e-4)]
        rows.append([case, score.size, *(f"{value:.2f}" for value in (inflation, *rates))])
        targets += limits(case, score, inflation, case in EXPORTED_COMMON)
    levels = ["at 1e-2", "at 1e-3", "at 1e-4", "beta / error at 1e-4"]
    c.print_table(["exported effect", "variants", "inflation", *levels], rows)
    return targets


def study_joint_tests(args):
    """Prints the rates of the joint test and the likelihood ratio, and returns their targets."""
    # Samples, variants and refits in each cohort, and cohorts.
    plans = dict.fromkeys(COMMON, (5000, 25000, 250, 4)) | dict.fromkeys(
        RARE, (20000, 25000, 50, 8)
    )
    # Only large cohorts share a null among patterns.
    plans[COMMON[-1]] = (12000, 25000, 250, 4)
    if args.quick:
        plans = {"ancestry": (1_000, 1_000, 5, 1), RARE[0]: (5_000, 1_000, 0, 1)}
    rows, targets = [], []
    for case, (score, scaled, ratio) in pooled(one_cohort, plans, args):
        figures = [np.nanmedian(scaled), *(rate(score, level) for level in (1e-2, 1e-3, 1e-4))]
        rows.append(
            [
                case,
                score.size,
                *(f"{v:.2f}" for v in figures),
                np.sum(~np.isnan(ratio)),
                *(f"{rate(ratio, level):.1f}" for level in (0.05, 0.01)),
            ]
        )
        targets += limits(case, score, figures[0], case in COMMON)
    c.print_table(
        [
            "traits",
            "variants",
            "inflation",
            "at 1e-2",
            "at 1e-3",
            "at 1e-4",
            "LRTs",
            "LRT at 0.05",
            "LRT at 0.01",
        ],
        rows,
    )
    return targets


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--only", default="", help="run the designs whose names hold this")
    args = parser.parse_args()
    c.print_machine()
    print("\nRates are multiples of the nominal one.")
    c.print_targets(study_joint_tests(args) + study_exports(args))
