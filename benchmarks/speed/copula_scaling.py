"""The Gaussian copula's warm time on ten times the people, for five traits of mixed kinds."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import qcjax as qc
from benchmarks.shared import common as c

FAMILIES = ["gaussian", "gaussian", "bernoulli", "poisson", "ordinal"]


def traits(people):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, people))
    z = np.sqrt(0.4) * rng.standard_normal(people) + np.sqrt(0.6) * rng.standard_normal((5, people))
    eta, u = 0.3 * x[0] - 0.2 * x[1], special.ndtr(z)
    logistic = eta + special.logit(u)
    columns = {"a": eta + z[0], "b": z[1] - eta, "c": 1 * (logistic[2] > 1)}
    columns |= {
        "d": stats.poisson.ppf(u[3], np.exp(eta)),
        "e": np.digitize(logistic[4], [-1, 0, 1]),
    }
    return pd.DataFrame({"x1": x[0], "x2": x[1], **columns})


def fit(table, device):
    formula = "a + b + c + d + e ~ x1 + x2"
    found = qc.fit_multivariate(formula, table, FAMILIES, copula="gaussian", device=device)
    assert found.converged
    return found


def two_lengths(people, device):
    """The CPU seconds for a tenth of the people and for all, with their shared kernel warm."""
    tables, times = [traits(people // 10), traits(people)], []
    fit(tables[0], device)
    for table in tables:
        start = time.process_time()
        fit(table, device)
        times.append(time.process_time() - start)
    return times


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    c.print_targets(c.scaling(Path(__file__), 2_000 if args.quick else 100_000, args.device))
