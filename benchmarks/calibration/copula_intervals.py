"""Coverage of the default 95% intervals of the Gaussian copula, on data drawn from it by SciPy.

The designs are three traits (normal, binary and count), and four binary visits with AR(1).
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import qcjax as qc
from benchmarks.shared import common as c

INTERCEPT, SLOPE, RHO = 0.3, 0.4, 0.6
R = np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]])


def traits(rng, groups, device):
    x, z = rng.standard_normal(groups), rng.multivariate_normal(np.zeros(3), R, groups).T
    eta, u = INTERCEPT + SLOPE * x, special.ndtr(z)
    columns = {"a": eta + z[0], "b": 1 * (eta + special.logit(u[1]) > 0)}
    table = pd.DataFrame({"x": x, **columns, "c": stats.poisson.ppf(u[2], np.exp(eta))})
    families = ["gaussian", "bernoulli", "poisson"]
    fit = qc.fit_multivariate("a + b + c ~ x", table, families, copula="gaussian", device=device)
    return fit, np.r_[[INTERCEPT, SLOPE] * 3, R[np.triu_indices(3, 1)]]


def visits(rng, groups, device):
    matrix = RHO ** np.abs(np.subtract.outer(range(4), range(4)))
    u = special.ndtr(rng.multivariate_normal(np.zeros(4), matrix, groups).ravel())
    table = pd.DataFrame({"id": np.repeat(range(groups), 4), "x": rng.standard_normal(u.size)})
    table["y"] = 1 * (INTERCEPT + SLOPE * table.x + special.logit(u) > 0)
    model = {"copula": "gaussian", "correlation": "ar1", "device": device}
    return qc.fit("y ~ x", table, "id", "bernoulli", **model), np.array([INTERCEPT, SLOPE, RHO])


def cell(design, groups, replicates, device):
    """The coverage of each coefficient and of each correlation, and the fits that failed."""
    rng, covered, failed = np.random.default_rng([groups, *design.__name__.encode()]), [], 0
    warnings.simplefilter("ignore", qc.FitWarning)
    for _ in range(replicates):
        fit, truth = design(rng, groups, device)
        ends = fit.conf_int().iloc[: truth.size]
        covered.append((ends.lower <= truth) & (ends.upper >= truth))
        failed += not fit.converged
    shares = 100 * pd.concat(covered, axis=1).mean(axis=1)
    is_correlation = shares.index.str.startswith("copula.")
    return shares[~is_correlation], shares[is_correlation], failed


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--groups", type=int, nargs="+", default=[100, 400])
    args = parser.parse_args()
    c.print_machine()
    grid = [(visits, 100)] if args.quick else list(itertools.product([traits, visits], args.groups))
    replicates = 3 if args.quick else args.replicates
    found = c.on_all_cores(cell, [(*case, replicates, args.device) for case in grid])
    print(f"\nCoverage in %, over {replicates} replicates:")
    c.print_table(
        ["design", "groups", "coefficients", "correlations"],
        [
            [design.__name__, groups, *(", ".join(f"{v:.1f}" for v in part) for part in own[:2])]
            for (design, groups), own in zip(grid, found, strict=True)
        ],
    )
    shares = np.concatenate([part for own in found for part in own[:2]])
    c.print_targets(
        [
            c.at_least("lowest coverage", shares.min(), 93),
            c.at_most("highest coverage", shares.max(), 97),
            c.at_most("fits that did not converge", sum(own[2] for own in found), 0),
        ]
    )
