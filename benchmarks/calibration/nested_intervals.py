"""The bias of the SDs and the coverage of 95% intervals on sparse binary data, beside Laplace's.

There are 100 clusters of 5 groups of 2 rows, and their intercepts have SDs of 1 and 1.5. x1 varies
within the groups, and x2 only between the clusters. qcjax's intervals are its default ones.
glmmTMB's are Wald's, for an SD on the log scale.
"""

import warnings

import numpy as np

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared.many_effect_peers import in_r
from benchmarks.shared.many_effect_sets import NESTED_BETA, NESTED_FORMULA, nested_binary

SDS = {"Intercept|top": 1.0, "Intercept|sub": 1.5}
NAMES = ["Intercept", "x1", "x2", *(f"random.sd[{name}]" for name in SDS)]
TRUTH = np.r_[NESTED_BETA, list(SDS.values())]


def table_of(seed):
    return nested_binary(100, 5, 2, list(SDS.values()), seed)


def ours(seeds, device):
    """For each replicate: the estimates, their lower and upper limits, and whether it converged."""
    warnings.simplefilter("ignore", qc.FitWarning)
    found = []
    for seed in seeds:
        fit = qc.fit(NESTED_FORMULA, table_of(seed), family="bernoulli", device=device)
        limits = fit.conf_int().loc[NAMES].to_numpy().T
        found.append((fit.params[NAMES].to_numpy(), *limits, fit.converged))
    return found


def laplace(seeds):
    found = []
    for fit in in_r("glmmTMB", NESTED_FORMULA, "bernoulli", [table_of(seed) for seed in seeds]):
        assert list(fit.sds) == list(SDS)
        beta, sds = fit.coefficients, np.array(list(fit.sds.values()))
        with np.errstate(over="ignore"):
            limits = [
                np.r_[beta + z * fit.std_errors, sds * np.exp(z * fit.effect_errors)]
                for z in (-1.96, 1.96)
            ]
        found.append((np.r_[beta, sds], *limits, fit.converged))
    return found


def summarize(label, found):
    """Prints a table, and gives the coverages and the failures. A missing interval is a miss."""
    estimates, lower, upper, converged = map(np.array, zip(*found, strict=True))
    coverage = 100 * np.mean((lower <= TRUTH) & (upper >= TRUTH), axis=0)
    errors = estimates.std(axis=0, ddof=1) / np.sqrt(len(found))
    columns = zip(NAMES, TRUTH, estimates.mean(axis=0) - TRUTH, errors, coverage, strict=True)
    c.print_table(
        [f"{label}, {len(found)} replicates", "true", "bias", "coverage, %"],
        [[name, true, f"{b:.3f} ± {e:.3f}", f"{share:.1f}"] for name, true, b, e, share in columns],
    )
    return coverage, np.sum(~converged)


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--laplace", type=int, default=300, help="how many of them glmmTMB fits")
    args = parser.parse_args()
    c.print_machine()
    seeds = range(3 if args.quick else args.replicates)
    coverage, failed = summarize("qcjax", ours(seeds, args.device))
    if args.laplace and (theirs := laplace(seeds[: args.laplace])):
        summarize("glmmTMB", theirs)
    c.print_targets(
        [
            *(
                c.within(f"coverage of {n}", v, 93, 97)
                for n, v in zip(NAMES, coverage, strict=True)
            ),
            c.at_most("fits that did not converge", failed, 0),
        ]
    )
