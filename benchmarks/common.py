"""What the benchmarks share: simulated tables, timing, and the report."""

import argparse
import os
import platform
import statistics
import time
from importlib.metadata import version

import numpy as np
import pandas as pd


def parser(description):
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    return made


def formula(coefficients):
    return "y ~ " + " + ".join(f"x{k}" for k in range(1, coefficients))


def covariates(rng, sizes, coefficients, spread=0.2):
    """The paper's design: normal covariates and uniform coefficients. Gives table, beta, eta."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.standard_normal((coefficients - 1, group.size))
    beta = rng.uniform(-spread, spread, coefficients)
    table = pd.DataFrame({"id": group, **{f"x{k}": column for k, column in enumerate(x, 1)}})
    return table, beta, beta[0] + beta[1:] @ x


def draw(rng, family, eta):
    """Independent responses, with the paper's nuisance parameters."""
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "negative_binomial":
        return rng.negative_binomial(10, 10 / (10 + np.exp(eta)))
    if family == "bernoulli":
        return rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return rng.normal(eta, 0.1)


def simulation_ii(sizes, coefficients=3, family="poisson", theta=0.05, seed=0):
    """A random-intercept GLMM with variance `theta`."""
    rng = np.random.default_rng(seed)
    table, _, eta = covariates(rng, sizes, coefficients)
    effects = rng.normal(0, np.sqrt(theta), len(sizes))
    return table.assign(y=draw(rng, family, eta + effects[table.id]))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(works, repeats, settle=0.2):
    """The first and the median later time of each work.

    They take turns, so a drift in the machine's speed touches all alike. The pause lets a BLAS
    thread that still spins after one contestant go to sleep before the next.
    """
    first = {name: seconds(work) for name, work in works.items()}
    later = {name: [] for name in works}
    for _ in range(repeats):
        for name, work in works.items():
            time.sleep(settle)
            later[name].append(seconds(work))
    return first, {name: statistics.median(times) for name, times in later.items()}


def print_table(header, rows):
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def at_most(name, value, limit):
    return [name, f"{value:.3g}", f"at most {limit:g}", "met" if value <= limit else "MISSED"]


def at_least(name, value, limit):
    return [name, f"{value:.3g}", f"at least {limit:g}", "met" if value >= limit else "MISSED"]


def print_targets(rows):
    print_table(["ratio", "measured", "target", "result"], rows)


def print_machine(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("qcjax", "jax", *packages))
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}"
    )
