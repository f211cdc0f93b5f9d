"""Nested and crossed effects beside glmmTMB, lmer and GPBoost, from a table to standard errors.

The parts are the public sets, lme4's InstEval, and a million binary rows in two nested levels.
The peers come with: pip install gpboost; apt-get install r-cran-lme4 r-cran-glmmtmb
"""

import importlib.util
import json
import sys
import time
import warnings

import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared import many_effect_peers as peers
from benchmarks.shared import many_effect_sets as sets
from qcjax import fit as fit_table  # Loaded now, so that no first time holds an import.

HEADER = ["first, s", "warm, s", "warm, CPU s"]


def timed(work):
    """The seconds by the clock, and those of the CPU, which a busy machine changes less."""
    start = time.process_time()
    return c.seconds(work), time.process_time() - start


def first_and_warm(fit, repeats):
    def work():
        with warnings.catch_warnings(action="ignore"):
            found = fit()
        assert found.converged
        return found.std_errors

    return [c.seconds(work), *np.median([timed(work) for _ in range(repeats)], axis=0).tolist()]


def shown(values):
    return [f"{value:.3g}" for value in values]


def public_sets(names, repeats, device):
    rows, both = [], []
    for name in names:
        case = sets.CASES[name]
        if (table := case.table()) is None:
            continue
        times = first_and_warm(lambda c=case, t=table: c.fit(t, device=device), repeats)
        if theirs := peers.on_case("glmmTMB", case, table):
            both.append(times := [*times, theirs.seconds, theirs.cpu_seconds])
        rows.append([name, *shown(times), *[""] * (5 - len(times))])
    if both:
        rows.append([f"the {len(both)} that both fit", *shown(sums := np.sum(both, axis=0))])
    c.print_table(["data", *HEADER, "glmmTMB, s", "its CPU s"], rows)
    return [c.at_most("public sets, warm / glmmTMB", sums[1] / sums[3], 1)] if both else []


def apart(function, *arguments):
    """The function's times, from a process of its own, and that process's peak in gigabytes."""
    code = (
        "from benchmarks.speed import many_effects_speed as script\n"
        f"print(script.{function.__name__}(*{arguments!r}))"
    )
    _, peak, printed = c.process(sys.executable, "-c", code)
    return json.loads(printed.strip().splitlines()[-1]), peak


def insteval_times(device):
    table = sets.INSTEVAL.table()
    return first_and_warm(lambda: sets.INSTEVAL.fit(table, device=device), 1)


def insteval(device):
    times, peak = apart(insteval_times, device)
    rows, targets = [["qcjax", *shown(times)]], [c.at_most("InstEval's peak, GB", peak, 2)]
    if lmer := peers.on_case("lmer", sets.INSTEVAL, sets.INSTEVAL.table()):
        rows.append(["lmer", "", *shown([lmer.seconds, lmer.cpu_seconds])])
        targets.append(c.at_most("InstEval, warm / lmer", times[1] / lmer.seconds, 1))
    c.print_table(["InstEval", *HEADER], rows)
    return targets


def nested_times(rows, device):
    table = sets.large_nested(rows)
    return first_and_warm(
        lambda: fit_table(sets.NESTED_FORMULA, table, family="bernoulli", device=device), 1
    )


def nested(lengths, device):
    ours = [apart(nested_times, rows, device) for rows in lengths]
    rows = [[f"qcjax, {n}", *shown([*t, gb])] for n, (t, gb) in zip(lengths, ours, strict=True)]
    fewer, more = ours[0][0][1], ours[-1][0][1]
    targets = [c.at_most("ten times the nested rows", more / fewer, 12)] * (len(lengths) > 1)
    if importlib.util.find_spec("gpboost"):
        table, theirs = sets.large_nested(lengths[-1]), []
        peers.gpboost(sets.large_nested(2_000), "cholesky")
        for method in ("iterative", "cholesky"):
            theirs.append(timed(lambda m=method: peers.gpboost(table, m)))
            rows.append([f"GPBoost, {method}, {lengths[-1]}", "", *shown(theirs[-1]), ""])
        targets.append(c.at_most("nested rows, warm / GPBoost's best", more / min(theirs)[0], 1))
    else:
        print("Skipped GPBoost: it is not installed. Run: pip install gpboost")
    c.print_table(["nested binary rows", *HEADER, "peak, GB"], rows)
    return targets


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--only", choices=["sets", "insteval", "nested"], help="run one part")
    args = parser.parse_args()
    c.print_machine()
    names, repeats = (["Pastes"], 1) if args.quick else (sets.CASES, 3)
    parts = {
        "sets": lambda: public_sets(names, repeats, args.device),
        "insteval": lambda: [] if args.quick else insteval(args.device),
        "nested": lambda: nested([2_000] if args.quick else [100_000, 1_000_000], args.device),
    }
    c.print_targets(
        [row for name in ([args.only] if args.only else parts) for row in parts[name]()]
    )
