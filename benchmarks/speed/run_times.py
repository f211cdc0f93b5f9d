"""The paper's run-time grid: simulation II with theta = 0.01, in seconds.

Cold is the first fit of a cell with nothing compiled. The peers skip the cells in which they
take minutes. On Debian, R's come with: apt-get install r-cran-lme4 r-cran-glmmtmb
"""

import itertools

import jax
import numpy as np

from benchmarks.shared import common as c
from benchmarks.shared import peers
from benchmarks.speed.fit_speed import fitting


def cell(n, size, device, most):
    row, f = [n, size], c.formula(3)
    for family in ("poisson", "negative_binomial"):
        table = c.simulation_ii(np.full(n, size), family=family, theta=0.01)
        jax.clear_caches()
        cold, warm = c.race({"fit": fitting(table, device, family)}, 5, 0)
        times = [cold["fit"], warm["fit"]]
        if family == "poisson":
            times.append(
                c.seconds(lambda table=table: peers.gee(f, table))
                if len(table) <= 2 * most
                else np.nan
            )
        for peer in ("glmmTMB", "lme4")[: 1 + (family == "poisson")]:
            times.append(
                peers.glmm(peer, f, [table], family)[0, 0]
                if len(table) <= most and size in (2, 10, 25)
                else np.nan
            )
        row += ["" if np.isnan(t) else f"{t:.2g}" if t < 10 else f"{t:.0f}" for t in times]
    return row


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine("statsmodels")
    grid = (
        [(100, 2)]
        if args.quick
        else itertools.product([100, 1_000, 10_000], [2, 5, 10, 15, 20, 25])
    )
    header = [
        "n",
        "d",
        "Poisson, cold",
        "warm",
        "GEE",
        "glmmTMB",
        "lme4",
        "NB, cold",
        "warm",
        "glmmTMB",
    ]
    c.print_table(header, [cell(n, size, args.device, 25_000) for n, size in grid])
