"""Nested and crossed effects, and several outcomes, on public data.

Gaussian fits, by ML and by REML, are set beside lmer's. The others are set beside the exact
likelihood of benchmarks/shared/exact_likelihood.py, and Laplace's approximation to it.
"""

import warnings

import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared.exact_likelihood import judge
from benchmarks.shared.many_effect_peers import on_case
from benchmarks.shared.many_effect_sets import CASES, GAUSSIAN


def fitted(name, table, **more):
    with warnings.catch_warnings(action="ignore"):
        fit = CASES[name].fit(table, **more)
    for warning in fit.warnings:
        print(f"{name}: {warning}")
    return fit


def beside_lmer(names, device):
    rows, shortfalls, converged = [], [], []
    for name in names:
        table = CASES[name].table()
        rows.append([name, len(table)])
        for peer, more in {"lmer": {}, "reml": {"reml": True}}.items():
            fit = fitted(name, table, device=device, **more)
            converged.append(fit.converged)
            if theirs := on_case(peer, CASES[name], table):
                shortfalls.append(theirs.loglik - fit.loglik)
            rows[-1] += [f"{fit.loglik:.3f}", f"{-shortfalls[-1]:.5f}" if theirs else ""]
    c.print_table(["data", "rows", "ML", "over lmer's", "REML", "over lmer's"], rows)
    targets = [c.at_most("Gaussian fits that did not converge", converged.count(False), 0)]
    if shortfalls:
        targets.append(c.at_most("furthest below lmer", max(shortfalls), 0.002))
    return targets


def beside_exact(names, device, draws):
    rows, measures = [], []
    for name in names:
        case = CASES[name]
        if (table := case.table()) is None:
            continue
        fit = fitted(name, table, device=device)
        exact = judge(case, table, fit, draws)
        laplace = on_case("clmm" if case.families == "ordinal" else "glmmTMB", case, table)
        maximum, furthest = exact.loglik + exact.gain, exact.distances.abs()
        # The reported error is about the integral, so it is judged at the fit's own estimates.
        ratio = abs(fit.loglik - exact.loglik) / np.hypot(fit.loglik_error, exact.error + 1e-3)
        measures.append([not fit.converged, abs(fit.loglik - maximum), furthest.max(), ratio])
        rows.append(
            [
                name,
                exact.method,
                f"{maximum:.3f} ± {exact.error:.3f}",
                f"{fit.loglik - maximum:.3f}",
                f"{fit.loglik_error:.3f}",
                f"{furthest.max():.3f} ± {exact.distance_error:.3f}, {furthest.idxmax()}",
                f"{laplace.loglik - maximum:.2f}" if laplace else "",
                ", ".join(fit.at_boundary),
            ]
        )
    header = ["data", "reference", "its maximum", "qcjax, less that", "loglik_error"]
    c.print_table([*header, "furthest estimate, SEs", "Laplace, less that", "on a boundary"], rows)
    failed, gaps, distances, ratios = np.transpose(measures)
    return [
        c.at_most("other fits that did not converge", failed.sum(), 0),
        c.at_most("furthest from the exact loglikelihood", gaps.max(), 0.2),
        c.at_most("furthest from the exact estimates, in SEs", distances.max(), 0.05),
        c.at_most("largest error of a loglikelihood, over the reported one", ratios.max(), 3),
    ]


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(CASES)}")
    parser.add_argument("--draws", type=int, default=2**15, help="the reference's; a power of 2")
    args = parser.parse_args()
    c.print_machine()
    names = args.names or (["Pastes", "cbpp"] if args.quick else list(CASES))
    targets = []
    if gaussian := [name for name in names if name in GAUSSIAN]:
        targets += beside_lmer(gaussian, args.device)
    if others := [name for name in names if name not in GAUSSIAN]:
        targets += beside_exact(others, args.device, args.draws)
    c.print_targets(targets)
