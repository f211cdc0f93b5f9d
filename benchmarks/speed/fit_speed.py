"""Longitudinal fits beside their peers, on the paper's simulation II.

A fit goes from a DataFrame to standard errors. Cold is the first of its kind in the process.
On Debian, the R peers come with: apt-get install r-cran-lme4 r-cran-glmmtmb
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import qcjax as qc
from benchmarks.shared import common as c
from benchmarks.shared import peers
from qcjax import fit as fit_table  # Loaded now, so that no cold time holds an import.


def fitting(table, device, family="poisson", coefficients=3, **more):
    def work():
        fit = fit_table(c.formula(coefficients), table, "id", family, device=device, **more)
        assert fit.converged
        return fit.std_errors

    return work


def warm_fits(groups, repeats, device, with_r):
    table, wide = (c.simulation_ii(np.full(groups, 25), p) for p in (3, 50))
    sizes = np.r_[np.random.default_rng(0).integers(2, 6, 5 * groups), groups // 5]
    small, f = c.simulation_ii(np.full(100, 5)), c.formula(3)
    overdispersed = c.simulation_ii(np.full(groups, 25), family="negative_binomial")
    strong = c.simulation_ii(np.full(groups, 25), theta=0.49)
    main = {
        "Poisson": fitting(table, device),
        "AR(1)": fitting(table, device, covariance="ar1"),
        "CS": fitting(table, device, covariance="cs"),
        "negative binomial": fitting(overdispersed, device, "negative_binomial"),
        "GLM": lambda: peers.glm(f, table),
        "SD 0.7": fitting(strong, device),
        "GLM, SD 0.7": lambda: peers.glm(f, strong),
        "ragged": fitting(c.simulation_ii(sizes), device),
        "balanced": fitting(c.simulation_ii(np.full(sizes.sum() // 4, 4)), device),
    }
    slow = {
        "50 coefficients": fitting(wide, device, coefficients=50),
        "GLM, 50 coefficients": lambda: peers.glm(c.formula(50), wide),
        "GEE": lambda: peers.gee(f, table),
    }
    tiny = {
        "100 groups of 5": fitting(small, device),
        "GLM, 100 groups of 5": lambda: peers.glm(f, small),
    }
    cold, t = {}, {}
    for works, count, settle in (
        (main, 5 * repeats, 0.2),
        (slow, repeats - 1, 0.2),
        (tiny, 100 * repeats, 0),
    ):
        first, later = c.race(works, max(count, 1), settle)
        cold, t = cold | first, t | later
    if with_r:
        t |= {
            peer: peers.glmm(peer, f, [table])[0, 0]
            for peer in ("glmmTMB", "lme4")
            if peers.has_r(peer)
        }
    c.print_table(
        ["case", "cold, s", "warm, s"],
        [[name, f"{cold[name]:.3g}" if name in cold else "", f"{t[name]:.3g}"] for name in t],
    )
    return [
        c.at_most("Poisson fit / GLM", t["Poisson"] / t["GLM"], 0.5),
        c.at_most("the same at an SD of 0.7", t["SD 0.7"] / t["GLM, SD 0.7"], 1),
        *(
            c.at_least(f"{peer} / Poisson fit", t[peer] / t["Poisson"], least)
            for peer, least in (("GEE", 20), ("glmmTMB", 150), ("lme4", 150))
            if peer in t
        ),
        *(
            c.at_most(f"{name} / Poisson fit", t[name] / t["Poisson"], most)
            for name, most in (("AR(1)", 2), ("CS", 2), ("negative binomial", 3))
        ),
        c.at_most("50 coefficients / GLM", t["50 coefficients"] / t["GLM, 50 coefficients"], 1),
        c.at_most("ragged / balanced", t["ragged"] / t["balanced"], 3),
    ]


def whole_process(repeats, device):
    with tempfile.TemporaryDirectory() as folder:
        qc.datasets.nhefs().to_csv(table := Path(folder, "nhefs.csv"), index=False)
        fit = [
            c.QCJAX,
            "fit",
            table,
            "smoke ~ sex + age + price",
            "--groups",
            "seqn",
            "--family",
            "poisson",
            *(["--device", device] if device else []),
        ]

        def once():
            cache = {"QCJAX_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            imports = c.process(sys.executable, "-c", "import jax, pandas, formulaic")
            return imports[0], c.process(*fit, **cache)[0], c.process(*fit, **cache)[0]

        imports, first, again = np.median([once() for _ in range(repeats)], axis=0)
    c.print_table(
        ["process", "s"],
        [
            [name, f"{t:.3g}"]
            for name, t in (("imports", imports), ("qcjax fit", first), ("again", again))
        ],
    )
    return [
        c.at_most("`qcjax fit` / imports", first / imports, 2),
        c.at_most("the same, repeated", again / imports, 1.5),
    ]


def two_lengths(rows, device):
    works = {n: fitting(c.simulation_ii(np.full(n // 25, 25)), device) for n in (rows // 10, rows)}
    return c.race(works, 3)[1].values()


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument(
        "--no-r", action="store_true", help="skip glmmTMB and lme4, which take minutes"
    )
    args = parser.parse_args()
    c.print_machine("statsmodels")
    groups, repeats, rows = (200, 1, 100_000) if args.quick else (10_000, 3, 10_000_000)
    targets = warm_fits(groups, repeats, args.device, not args.no_r)
    c.print_targets(
        [
            *targets,
            *whole_process(3 * repeats - 2, args.device),
            *c.scaling(Path(__file__), rows, args.device),
        ]
    )
