"""Random effects and the Markov form on public repeated measures, beside lme4 and glmmTMB.

--store writes lme4's values for the tests.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared import peers
from benchmarks.shared.public_sets import CASES

STORED = Path(__file__).parents[2] / "tests" / "covariance" / "lme4_fits.json"


def study(name, device):
    case, gaps, stored = CASES[name], [], {}
    table, randoms = case.table(), ["1", "1 + t"][: 1 + case.slope]
    theirs = peers.mixed(case, table, [*randoms, "ar1"])
    with warnings.catch_warnings(action="ignore"):
        ours = {random: case.fit(table, random, device=device) for random in randoms}
        ours["markov"] = case.fit(table, "1", covariance="markov", device=device)
        paper = [
            case.fit(table, covariance=kind, device=device) for kind in ("random_intercept", "ar1")
        ]
    for random in randoms:
        values = [found[2] for (kind, _), found in theirs.items() if kind == random]
        gaps.append(ours[random].loglik - np.nanmax(values) if values else np.nan)
        found = theirs.get((random, "lme4"))
        if found is not None and (random == "1" or case.family == "gaussian"):
            stored[random] = {"loglik": found[2], "estimates": found[4:].tolist()}
    latent, base = theirs.get(("ar1", "glmmTMB"), np.full(4, np.nan)), ours["1"].aic
    laplace = theirs.get(("1", "glmmTMB"), np.full(4, np.nan))
    gains = [
        base - min(fit.aic for fit in paper),
        base - ours["markov"].aic,
        base - ours["1 + t"].aic if case.slope else np.nan,
        2 * (latent[1] - laplace[1] - latent[3] + laplace[3]),
    ]
    row = [name, case.family, f"{ours['1'].n_groups} of {np.mean(table.groupby('id').size()):.0f}"]
    row += [f"{ours['1'].loglik:.2f}", *("" if np.isnan(gain) else f"{gain:.0f}" for gain in gains)]
    # Laplace's approximation fails where the latent series of a binary response grows wide.
    if case.family == "bernoulli" and latent[-1] > 5:
        row[-1] = f"latent SD {latent[-1]:.0f}"
    row[-1] = row[-1] or ("failed" if theirs else "")
    fits = list(ours.values())
    return row, gaps, [fit.converged for fit in fits], max(fit.loglik_error for fit in fits), stored


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--store", action="store_true", help="rewrite the tests' lme4_fits.json")
    args = parser.parse_args()
    c.print_machine()
    names = list(CASES)[: 1 if args.quick else None]
    rows, gaps, converged, errors, stored = zip(
        *c.on_all_cores(study, [(name, args.device) for name in names]), strict=True
    )
    print("After the loglikelihood of (1 | id), each model's gain in AIC over that one.")
    header = ["data", "family", "groups", "(1 \\| id)", "the paper's", "+ markov", "+ slope"]
    c.print_table([*header, "glmmTMB's + ar1"], rows)
    converged = np.concatenate(converged)
    c.print_targets(
        [
            c.at_least(
                "loglikelihood less the best peer's exact one", np.min(np.concatenate(gaps)), -0.05
            ),
            c.at_least(
                f"fits that converged, of {converged.size}", converged.sum(), converged.size
            ),
            c.at_most("largest error of quadrature", max(errors), 0.01),
        ]
    )
    if args.store:
        kept = {name: values for name, values in zip(names, stored, strict=True) if values}
        STORED.write_text(json.dumps(kept, indent=1) + "\n")
