"""Coverage of the default 95% intervals with (1 | id), on data from a GLMM.

Groups have 5 rows and an SD of 0.7. x1 varies within them and x2 only between them.
"""

import itertools
import warnings

import numpy as np

import qcjax as qc
from benchmarks.shared import common as c

BETA = np.array([0.3, 0.4, -0.5])


def cell(family, groups, replicates, device):
    rng, covered, failed = np.random.default_rng([groups, *family.encode()]), [], 0
    warnings.simplefilter("ignore", qc.FitWarning)
    for _ in range(replicates):
        table = c.covariates(rng, np.full(groups, 5), 3)[0]
        table["x2"], effects = rng.normal(0, [[1], [0.7]], (2, groups))[:, table.id]
        table["y"] = c.draw(rng, family, BETA[0] + table[["x1", "x2"]] @ BETA[1:] + effects)
        fit = qc.fit(f"{c.formula(3)} + (1 | id)", table, family=family, device=device)
        lower, upper = fit.conf_int().to_numpy()[:3].T
        covered.append((lower <= BETA) & (upper >= BETA))
        failed += not fit.converged
    return 100 * np.mean(covered, axis=0), failed


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    plan = {30: 10, 100: 10} if args.quick else {30: 1_500, 100: 1_200, 300: 800}
    families = ["poisson"] if args.quick else ["poisson", "bernoulli", "gaussian"]
    grid = list(itertools.product(families, plan))
    found = c.on_all_cores(cell, [(*case, plan[case[1]], args.device) for case in grid])
    shown = np.reshape([covered for covered, _ in found], (len(families), len(plan), 3))
    print(f"\nReplicates by groups: {plan}. Coverage in %, of the intercept, x1 and x2:")
    c.print_table(
        ["family", *(f"{n} groups" for n in plan)],
        [
            [name, *(", ".join(f"{v:.1f}" for v in values) for values in row)]
            for name, row in zip(families, shown, strict=True)
        ],
    )
    c.print_targets(
        [
            c.at_least("lowest coverage at 30 groups", shown[:, 0].min(), 92),
            c.at_least("lowest from 100 groups up", shown[:, 1:].min(), 93),
            c.at_most("highest from 100 groups up", shown[:, 1:].max(), 97),
            c.at_most("fits that did not converge", sum(failed for _, failed in found), 0),
        ]
    )
