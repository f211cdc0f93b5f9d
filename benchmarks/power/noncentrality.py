"""The share of a tailored test's noncentrality that a scan gets: skewed traits, repeated counts."""

import numpy as np
import pandas as pd
from scipy import special, stats

import qcjax as qc
from benchmarks.calibration.calibration import latent
from benchmarks.shared import common as c

CAUSAL = 40


def variants(rng, n):
    """The first are causal."""
    g = rng.binomial(2, 0.3, (n, 1_000))
    return g, (g[:, :CAUSAL] - 0.6) / np.sqrt(0.42)


def chisq(g, table, traits, **more):
    found = qc.scan(g, table, traits, refit="none", log=lambda _: None, progress=False, **more)
    return found.table.CHISQ.to_numpy()


def manova(g, scores):
    """The score test of each variant: n times its R squared on the scores."""
    basis, g = np.linalg.qr(scores - scores.mean(axis=0))[0], stats.zscore(g)
    return np.sum((basis.T @ g) ** 2, axis=0)


def skewed(rng, n):
    g, causal = variants(rng, n)
    y = np.exp(latent(rng, n, 0.5) + causal @ rng.normal(0, np.sqrt(6 / n), (CAUSAL, 3)))
    table, traits = (
        pd.DataFrame(y, columns=list("abc")).assign(IID=range(n)),
        dict.fromkeys("abc", "gaussian"),
    )
    theirs = manova(g, special.ndtri((stats.rankdata(y, axis=0) - 0.5) / n))
    return 3, chisq(g, table, traits, rank_normal=True), chisq(g, table, traits), theirs


def true_scores(y, eta, person, terms, factor):
    """Each person's score in the `terms` under the true GLMM, by a sum over a grid of effects."""
    axis = np.linspace(-4.5, 4.5, 37)
    grid = np.stack(np.meshgrid(*[axis] * len(factor)), -1).reshape(-1, len(factor))
    starts, total, sums = np.flatnonzero(np.diff(person, prepend=-1)), 0, 0
    for v in grid:
        mu = np.exp(eta + terms @ factor @ v)
        weight = np.exp(np.add.reduceat(y * np.log(mu / (y + 0.1)) + y - mu, starts) - v @ v / 2)[
            :, None
        ]
        total, sums = (
            total + weight,
            sums + weight * np.add.reduceat((y - mu)[:, None] * terms, starts),
        )
    return sums / total


def repeated(rng, n, effects):
    g, causal = variants(rng, n)
    person = np.repeat(np.arange(n), rng.integers(2, 9, n))
    t = pd.Series(person).groupby(person).cumcount().to_numpy() / 4
    terms, factor = np.c_[np.ones(t.size), t][:, :effects], np.diag([0.8, 0.4][:effects])
    genetic = causal @ rng.normal(0, np.sqrt(8 / n), (CAUSAL, effects))
    own = (0.96 * rng.normal(size=(n, effects)) + genetic) @ factor
    y = rng.poisson(np.exp((eta := 0.5 + 0.2 * t) + np.vecdot(terms, own[person])))
    table, g = pd.DataFrame({"IID": person, "t": t, "y": y}), pd.DataFrame(g, np.arange(n))
    more = {"repeated": True, "time": "t", "covariates": ["t"], "by_time": effects == 2}
    ours = chisq(g, table, "y:poisson", random=["1", "1 + t"][effects - 1], **more)
    theirs = manova(g.to_numpy(), true_scores(y, eta, person, terms, factor))
    return effects, ours, chisq(g, table, "y:poisson", **more), theirs


CASES = {
    "--rank-normal / MANOVA on normal scores": skewed,
    "--random 1 / the true GLMM's score": lambda rng, n: repeated(rng, n, 1),
    "--random '1 + t' --by-time / the same": lambda rng, n: repeated(rng, n, 2),
}


def study(case, n, replicates):
    found = [CASES[case](np.random.default_rng(seed), n) for seed in range(replicates)]
    df, tests = found[0][0], np.array([each[1:] for each in found])
    ours, plain, theirs = tests[..., :CAUSAL].mean(axis=(0, 2)) - df
    return ours / theirs, plain / theirs, np.median(tests[:, 0, CAUSAL:]) / special.chdtri(df, 0.5)


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    names, plan = (list(CASES)[:1], (500, 1)) if args.quick else (list(CASES), (5_000, 5))
    found = dict(zip(names, c.on_all_cores(study, [(name, *plan) for name in names]), strict=True))
    rows = [[name, *(f"{value:.2f}" for value in values)] for name, values in found.items()]
    c.print_table(["noncentrality", "with the flag", "without", "inflation, with"], rows)
    c.print_targets([c.at_least(name, values[0], 0.95) for name, values in found.items()])
