"""Fits with random effects beside GPBoost and glmmTMB, each from a table to standard errors.

The peers come with: pip install gpboost glmm; apt-get install r-cran-glmmtmb
"""

import importlib.util
from pathlib import Path

import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared import peers
from qcjax import fit as fit_table  # Loaded now, so that no cold time holds an import.

SD = 0.7


def table_of(groups, family="poisson", slope=0.0):
    rng = np.random.default_rng(0)
    table, _, eta = c.covariates(rng, np.full(groups, 25), 3)
    first, second = rng.normal(0, [SD, slope], (groups, 2))[table.id].T
    return table.assign(y=c.draw(rng, family, eta + first + second * table.x1))


def fitting(table, device, family="poisson", random="1", **more):
    def work():
        formula = f"{c.formula(3)} + ({random} | id)"
        fit = fit_table(formula, table, family=family, device=device, **more)
        assert fit.converged and not fit.warnings
        return fit.std_errors

    return work


def warm_fits(groups, repeats, device, with_r):
    counts, binary = table_of(groups), table_of(groups, "bernoulli")
    works = {
        "Poisson": fitting(counts, device),
        "Bernoulli": fitting(binary, device, "bernoulli"),
        "Poisson, markov": fitting(counts, device, covariance="markov"),
        "Bernoulli, markov": fitting(binary, device, "bernoulli", covariance="markov"),
        "Bernoulli, slope": fitting(table_of(groups, "bernoulli", 0.3), device, "bernoulli", "x1"),
    }
    if importlib.util.find_spec("gpboost"):
        works["GPBoost, Poisson"] = lambda: peers.gpboost(counts, "poisson")
        works["GPBoost, Bernoulli"] = lambda: peers.gpboost(binary, "bernoulli")
    else:
        print("Skipped GPBoost: it is not installed. Run: pip install gpboost")
    if importlib.util.find_spec("glmm"):
        works["glmm, Poisson"] = lambda: peers.rust_glmm(counts, "poisson", "x1 + x2")
        works["glmm, Bernoulli"] = lambda: peers.rust_glmm(binary, "bernoulli", "x1 + x2")
    cold, t = c.race(works, repeats)
    if with_r and peers.has_r("glmmTMB"):
        t["glmmTMB, Poisson"] = peers.glmm("glmmTMB", c.formula(3), [counts])[0, 0]
    rows = [[name, f"{cold[name]:.3g}" if name in cold else "", f"{t[name]:.3g}"] for name in t]
    c.print_table(["case", "cold, s", "warm, s"], rows)
    ratios = [
        (c.at_most, "Poisson", "GPBoost, Poisson", 0.5),
        (c.at_least, "glmmTMB, Poisson", "Poisson", 40),
        (c.at_most, "Bernoulli", "GPBoost, Bernoulli", 1),
        (c.at_most, "Poisson, markov", "Bernoulli", 4),
        (c.at_most, "Bernoulli, markov", "Bernoulli", 4),
        (c.at_most, "Bernoulli, slope", "Bernoulli", 8),
    ]
    return [
        judge(f"{a} / {b}", t[a] / t[b], limit) for judge, a, b, limit in ratios if {a, b} <= {*t}
    ]


def two_lengths(rows, device):
    works = {n: fitting(table_of(n // 25), device) for n in (rows // 10, rows)}
    return c.race(works, 2)[1].values()


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--no-r", action="store_true", help="skip glmmTMB")
    args = parser.parse_args()
    c.print_machine()
    groups, repeats, rows = (200, 1, 100_000) if args.quick else (10_000, 5, 10_000_000)
    targets = warm_fits(groups, repeats, args.device, not args.no_r)
    c.print_targets([*targets, *c.scaling(Path(__file__), rows, args.device)])
