"""Coverage of the default 95% intervals, and how often `fit.check()` flags a true model.

Groups have 5 rows. x1 varies within them and x2 only between them. Under the GLMM, both have
the coefficient 0.
"""

import itertools
import warnings

import numpy as np

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared.model_draws import FAMILIES, with_random_intercepts, with_responses


def design(rng, groups, null):
    table, beta, _ = c.covariates(rng, np.full(groups, 5), 3)
    table["x2"], beta[1:] = rng.normal(size=groups)[table.id], beta[1:] * (not null)
    return table, beta, beta[0] + table[["x1", "x2"]].to_numpy() @ beta[1:]


def cell(source, family, groups, replicates, checks, device):
    rng = np.random.default_rng([groups, *f"{source}{family}".encode()])
    designs = [design(rng, groups, source == "GLMM") for _ in range(replicates)]
    if source == "GLMM":
        tables = with_random_intercepts(rng, designs, family, 0.05)
    else:
        tables = with_responses(rng, designs, family, qc.RandomIntercept(0.1), 5)
    covered, flagged = [], []
    warnings.simplefilter("ignore", qc.FitWarning)
    for number, ((_, beta, _), table) in enumerate(zip(designs, tables, strict=True)):
        fit = qc.fit(c.formula(3), table, "id", family, device=device)
        lower, upper = fit.conf_int().to_numpy()[:3].T
        covered.append((lower <= beta) & (beta <= upper))
        flagged += [fit.check(seed=number).flagged] if source == "model" and number < checks else []
    return 100 * np.mean(covered, axis=0), flagged


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    plan, checks = ({30: 20}, 5) if args.quick else ({30: 2_000, 100: 1_500, 1_000: 600}, 100)
    grid = list(itertools.product(["model", "GLMM"], ["poisson"] if args.quick else FAMILIES, plan))
    results = c.on_all_cores(cell, [(*case, plan[case[2]], checks, args.device) for case in grid])
    # The GLMM's intercept is another quantity.
    shown = {
        case: covered[case[0] == "GLMM" :] for case, (covered, _) in zip(grid, results, strict=True)
    }
    print(
        f"\nReplicates by groups: {plan}. Coverage in %, of the intercept (under the model), x1 "
        "and x2:"
    )
    c.print_table(
        ["data", "family", *(f"{n} groups" for n in plan)],
        [
            [*row, *(", ".join(f"{v:.1f}" for v in shown[*row, n]) for n in plan)]
            for row in dict.fromkeys(case[:2] for case in grid)
        ],
    )
    few, many = (
        np.concatenate([v for case, v in shown.items() if (case[2] == 30) == small] or [[np.nan]])
        for small in (True, False)
    )
    flagged = [flag for _, flags in results for flag in flags]
    c.print_targets(
        [
            c.at_least("lowest coverage at 30 groups", few.min(), 92),
            c.at_least("lowest from 100 groups up", many.min(), 93),
            c.at_most("highest from 100 groups up", many.max(), 97),
            c.at_most(f"true models flagged, % of {len(flagged)}", 100 * np.mean(flagged), 5),
        ]
    )
