"""Mean squared error in the paper's simulations I and II and its AR(1) and CS studies.

It also counts fits that did not converge, and silent failures: fits that claim a maximum while
the true parameters have a higher likelihood.
"""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared import peers
from benchmarks.shared.model_draws import FAMILIES, with_random_intercepts, with_responses

STUDIES = {
    "I": qc.RandomIntercept(0.1),
    "II": None,
    "AR(1)": qc.AR1(0.5, 0.5),
    "CS": qc.CompoundSymmetry(0.5, 0.5),
}


def true_logliks(family, covariance, designs, tables, size):
    run, total = jax.jit(lambda eta, y: qc.group_log_prob(FAMILIES[family], covariance, eta, y)), []
    with jax.enable_x64(True):
        eta, y = (
            np.concatenate(parts).reshape(-1, 100, size)
            for parts in ([d[2] for d in designs], [t.y for t in tables])
        )
        total = np.array([np.sum(np.asarray(run(*pair))) for pair in zip(eta, y, strict=True)])
    return np.add.reduceat(total, np.cumsum([0, *(len(t) // (100 * size) for t in tables[:-1])]))


def cell(study, family, size, plan, glmms, device):
    rng, truth = np.random.default_rng([size, *f"{study}{family}".encode()]), STUDIES[study]
    counts = np.repeat(list(plan), list(plan.values()))
    designs = [
        c.covariates(rng, np.full(n, size), 3, 0.2 if study in ("I", "II") else 2) for n in counts
    ]
    if truth is None:
        tables, floors = (
            with_random_intercepts(rng, designs, family, 0.05),
            np.full(counts.size, -np.inf),
        )
    else:
        tables = with_responses(rng, designs, family, truth, size)
        floors = true_logliks(family, truth, designs, tables, size)
    rows = []
    for n, (_, beta, _), table, floor in zip(counts, designs, tables, floors, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = qc.fit(
                c.formula(3),
                table,
                "id",
                family,
                covariance=truth or "random_intercept",
                device=device,
            )
        gamma = [
            (fit.params[f"cov.{name}"] - value) ** 2
            for name, value in (truth.report() if truth else {}).items()
        ]
        silent = fit.loglik < floor - 1e-6 if fit.converged else not caught
        rows.append(
            [
                study,
                family,
                size,
                n,
                np.mean((fit.coef - beta) ** 2),
                np.mean(gamma or [np.nan]),
                fit.converged,
                silent,
                np.nan,
            ]
        )
    found = pd.DataFrame(
        rows,
        columns=["study", "family", "size", "n", "beta", "gamma", "converged", "silent", "glmm"],
    )
    if chosen := [k for n, count in glmms.items() for k in np.flatnonzero(counts == n)[:count]]:
        estimates = peers.glmm("glmmTMB", c.formula(3), [tables[k] for k in chosen], family)[:, 1:]
        found.loc[chosen, "glmm"] = np.mean(
            (estimates - [designs[k][1] for k in chosen]) ** 2, axis=1
        )
    return found


def show(table):
    table = table.map(lambda value: "" if np.isnan(value) else f"{value:.2g}")
    c.print_table(
        [*table.index.names, *table.columns],
        [[*key, *row] for key, row in zip(table.index, table.to_numpy(), strict=True)],
    )


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument(
        "--sizes",
        type=int,
        nargs="+",
        default=[2, 10, 25],
        help="of the groups; the paper has 2 5 10 15 20 25",
    )
    args = parser.parse_args()
    c.print_machine()
    plan, grid = (
        {100: 100, 1_000: 30, 10_000: 10},
        list(itertools.product(STUDIES, FAMILIES, args.sizes)),
    )
    beside = {100: 30, 1_000: 5}
    if args.quick:
        plan, grid, beside = (
            {100: 5, 1_000: 3},
            [("I", "poisson", 10), ("II", "gaussian", 2)],
            {100: 2},
        )
    jobs = [
        (
            *case,
            plan,
            beside
            if case[0] in ("I", "II") and case[1:] in (("poisson", 10), ("bernoulli", 10))
            else {},
            args.device,
        )
        for case in grid
    ]
    fits = pd.concat(c.on_all_cores(cell, jobs))
    print(f"\nReplicates by n: {plan}. Mean squared error of beta, by group size and n:")
    show(
        fits.pivot_table("beta", ["study", "family"], ["size", "n"], sort=False).pipe(
            lambda t: t.set_axis([f"d={d}, n={n}" for d, n in t.columns], axis=1)
        )
    )
    print(
        "\nMedian squared error of Gamma's parameters, which can be infinite, over all group sizes:"
    )
    show(fits.pivot_table("gamma", ["study", "family"], "n", "median", sort=False))
    if fits.glmm.notna().any():
        print(f"\nBeside glmmTMB on the same tables, with groups of 10 and replicates {beside}:")
        show(fits.dropna(subset="glmm").groupby(["study", "family", "n"])[["beta", "glmm"]].mean())
    errors = (
        fits[fits.study != "II"].groupby(["study", "family", "size", "n"]).beta.mean().unstack()
    )
    slopes = pd.Series(
        np.polyfit(np.log(errors.columns.astype(float)), np.log(errors.T), 1)[0], errors.index
    )
    print(f"\n{len(fits)} fits. Those that did not converge, or failed silently:")
    print(
        fits[~fits.converged | fits.silent]
        .groupby(["study", "family", "size", "n", "converged"])
        .size()
        .to_string()
    )
    c.print_targets(
        [
            *(
                c.within(f"slope of log error on log n, {study}", part.mean(), -1.15, -0.85)
                for study, part in slopes.groupby("study")
            ),
            c.at_least("converged, %", 100 * fits.converged.mean(), 99.9),
            c.at_most("silent failures", fits.silent.sum(), 0),
        ]
    )
