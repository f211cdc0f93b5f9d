"""Joint fits of public tables of mixed traits: the two copulas' times, and their maxima.

Each fit is timed warm, with its standard errors, in CPU time on one core. Beside it stand the same
fit under independence, and the quasi-copula of commit 529e61d, which needs a full clone.
The Gaussian copula's loglikelihood is checked against benchmarks/shared/copula_peer.py.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared import copula_peer as peer
from benchmarks.shared.trait_sets import CASES
from benchmarks.speed.beside_release import COMMIT, unpack_release

MODELS = {
    "independent": {"covariance": "independent"},
    "quasi": {},
    "gaussian": {"copula": "gaussian"},
}
# The older fit takes minutes, so its kernel is compiled by a fit that stops after one evaluation.
_OLDER = """
import sys, time, warnings
sys.path[:0] = sys.argv[1:3]
import qcjax
from benchmarks.shared.trait_sets import CASES
from qcjax.solvers.objective import Objective
assert qcjax.__file__.startswith(sys.argv[1])
warnings.simplefilter("ignore")
case, evaluate = CASES[sys.argv[3]], Objective.__call__
table = case.table()
Objective.__call__ = lambda *arguments: (evaluate(*arguments), 1 / 0)
try:
    case.fit(table)
except ZeroDivisionError:
    Objective.__call__ = evaluate
start = time.process_time()
fit = case.fit(table)
print(time.process_time() - start, fit.loglik)
"""


def older_fit(folder, name):
    """The seconds and the loglikelihood of the older version's quasi-copula."""
    printed = c.process(sys.executable, "-c", _OLDER, folder, Path(__file__).parents[2], name)[2]
    return [float(word) for word in printed.split()[-2:]]


def warm_fit(case, table, **model):
    case.fit(table, **model)
    start = time.process_time()
    fit = case.fit(table, **model)
    return time.process_time() - start, fit


def accuracy(case, table, independent, fit):
    """The gain over a two-stage fit; the error by the peer; and the estimates' error in SEs."""
    _, ends, densities = peer.trait_scores(case, table, independent)
    two_stage = densities + peer.log_probability(ends, peer.pairwise_correlations(ends), 512)
    names, ends, densities = peer.trait_scores(case, table, fit)
    matrix = np.eye(len(names))
    for j, k in np.ndindex(matrix.shape):
        if (label := f"copula.corr[{names[j]},{names[k]}]") in fit.params:
            matrix[j, k] = matrix[k, j] = fit.params[label]
    exact = densities + peer.log_probability(ends, matrix, 2_048)
    return fit.loglik - two_stage, abs(fit.loglik - exact), peer.largest_shift(fit, 2_048)


def main():
    parser = c.parser(__doc__)
    parser.add_argument("tables", nargs="*", default=list(CASES), help="by default, all")
    parser.add_argument("--no-older", action="store_true", help=f"leave out commit {COMMIT}")
    args = parser.parse_args()
    c.on_one_core()
    warnings.simplefilter("ignore", qc.FitWarning)
    c.print_machine()
    rows, failed = {}, 0
    with tempfile.TemporaryDirectory() as folder:
        has_older = not (args.quick or args.no_older) and unpack_release(folder)
        for name in ["mroz"] if args.quick else args.tables:
            case, table = CASES[name], CASES[name].table()
            timed = [warm_fit(case, table, device=args.device, **m) for m in MODELS.values()]
            seconds, (independent, quasi, gaussian) = zip(*timed, strict=True)
            then, loglik = older_fit(folder, name) if has_older else (np.nan, np.nan)
            failed += not (quasi.converged and gaussian.converged)
            checks = accuracy(case, table, independent, gaussian)
            gains = quasi.loglik - loglik, quasi.aic - gaussian.aic
            rows[name] = [*seconds, then, *gains, *checks, gaussian.loglik_error]
            print(name, len(table), *(f"{value:.4g}" for value in rows[name]), flush=True)
    header = [*(f"{name}, s" for name in MODELS), f"quasi at {COMMIT}, s", "quasi: gain on that"]
    header += ["Gaussian: lead in AIC", "gain on two stages", "error", "in SEs", "stated error"]
    c.print_table(["table", *header], [[k, *(f"{v:.4g}" for v in row)] for k, row in rows.items()])
    values = np.array(list(rows.values()))
    independent, quasi, gaussian, then = values[:, :4].sum(axis=0)
    c.print_targets(
        [
            c.at_most("quasi-copula / independence", quasi / independent, 30),
            c.at_least(f"its least gain in loglikelihood on {COMMIT}", values[:, 4].min(), -1e-3),
            c.at_most(f"Gaussian copula / quasi-copula at {COMMIT}", gaussian / then, 0.5),
            c.at_least("its least gain on two stages", values[:, 6].min(), 0),
            c.at_most("its largest error in the loglikelihood", values[:, 7].max(), 0.1),
            c.at_most("in an estimate, in standard errors", values[:, 8].max(), 0.05),
            c.at_most("tables on which a fit did not converge", failed, 0),
        ]
    )


if __name__ == "__main__":
    main()
