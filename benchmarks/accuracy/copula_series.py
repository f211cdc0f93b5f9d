"""The Gaussian copula on public repeated measures, beside nlme's gls and a two-stage fit.

Gaussian responses are fitted with each correlation that gls has. The others are fitted with
"exchangeable+ar1", and checked against benchmarks/shared/copula_peer.py.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, special

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared import copula_peer as peer
from benchmarks.shared.peers import has_r
from benchmarks.shared.public_sets import CASES


def gls(case, table):
    """Its loglikelihood for each correlation. Its "exchangeable+ar1" lacks the shared part."""
    if not has_r("nlme"):
        return {"ar1": np.nan}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/t.csv")
        words = [Path(__file__).with_name("copula_peers.R"), f"{folder}/t.csv", case.formula("")]
        printed = subprocess.run(["Rscript", *words], capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in map(str.split, printed.stdout.splitlines())}


def peer_loglik(case, table, fit):
    """The loglikelihood at the fit's margins, as a function of the correlation's parameters."""
    own = {name.removeprefix("family."): value for name, value in fit.params.items()}
    eta, y = np.ravel(fit.predict(table, kind="linear")), table.y.to_numpy(float)
    scores, densities = peer.margin(case.family, y, eta, own, table.get("size", 1))
    slot = table.groupby("id").cumcount()
    ends, times = np.full((3, table.id.max() + 1, slot.max() + 1), np.nan), table.t.to_numpy()
    ends[:, table.id, slot] = [*scores, times]
    gaps = np.nan_to_num(np.abs(ends[2, :, None] - ends[2, ..., None]))

    def loglik(shared, serial, rho, points):
        matrix = np.where(np.eye(gaps.shape[1]), 1, shared + serial * rho**gaps)
        return densities + peer.log_probability(ends[:2], matrix, points)

    return loglik


def two_stage(loglik):
    def parameters(x):
        shared, share, rho = special.expit(x)
        return shared, (1 - shared) * share, rho

    found = optimize.minimize(lambda x: -loglik(*parameters(x), 16), np.zeros(3), tol=1e-2)
    return loglik(*parameters(found.x), 2_048)


def one_table(name, device):
    """Rows of: correlation, convergence, gain on gls, gain on two stages, error, error in SEs."""
    warnings.simplefilter("ignore", qc.FitWarning)
    case, table = CASES[name], CASES[name].table()

    def fit(correlation):
        return case.fit(table, copula="gaussian", correlation=correlation, device=device)

    if case.family == "gaussian":
        pairs = [(kind, fit(kind), value) for kind, value in gls(case, table).items()]
        rows = [
            [kind, own.converged, own.loglik - value, *[np.nan] * 3] for kind, own, value in pairs
        ]
    else:
        own = fit(kind := "exchangeable+ar1")
        values = own.params[["copula.shared", "copula.serial", "copula.rho"]]
        with np.errstate(all="ignore"):
            exact = peer_loglik(case, table, own)(*values, 8_192)
            staged = two_stage(peer_loglik(case, table, case.fit(table, covariance="independent")))
        errors = abs(own.loglik - exact), peer.largest_shift(own, 8_192)
        rows = [[kind, own.converged, np.nan, own.loglik - staged, *errors]]
    print(name, *rows, sep="\n  ", flush=True)
    return [[name, *row] for row in rows]


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("tables", nargs="*", default=list(CASES), help="by default, all")
    args = parser.parse_args()
    c.print_machine()
    names = ["Orthodont", "cbpp"] if args.quick else args.tables
    rows = [
        row for own in c.on_all_cores(one_table, [(n, args.device) for n in names]) for row in own
    ]
    header = [
        "table",
        "correlation",
        "converged",
        "gain on gls",
        "on two stages",
        "error",
        "in SEs",
    ]
    c.print_table(header, [[*row[:3], *(f"{value:.3g}" for value in row[3:])] for row in rows])
    values = np.array([row[3:] for row in rows])
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    c.print_targets(
        [
            c.at_least("least gain on gls", lowest[0], -0.002),
            c.at_least("least gain on two stages", lowest[1], 0),
            c.at_most("largest error in the loglikelihood", highest[2], 0.1),
            c.at_most("in an estimate, in standard errors", highest[3], 0.05),
            c.at_most("fits that did not converge", sum(not row[2] for row in rows), 0),
        ]
    )
